//! From `ckb.yaml` to a checked pipeline.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use ckb_analysis::mention::Findings;
use ckb_analysis::{shell, spark_sql, sql};
use ckb_model::{Digest, RESERVED_NAMES, is_name, spark_setting, suffix_of};
use fs_err as fs;

use crate::infer::Inference;
use crate::outs::Outs;
use crate::python::Python;
use crate::spec::{Kind, SourceSpec, Spec, StageSpec};
use crate::yaml::{Document, decode_text};
use crate::{
    Action, Declared, Error, FileInput, FileSet, Glob, Ignored, Inferred, Input, Meaning, Pipeline, Probe, Programs,
    Result, Role, Source, SourceId, Stage, StageId, TableName, WrittenQuery, paths, spark_defaults, spec,
};

/// Where a stage finds the sources that are URLs, in its own folder.
const COPIES: &str = "_remote";
/// For the pipeline file and a query's. 100,000 stages take about 10 MB.
const LARGEST_FILE: u64 = 64 << 20;
const FILE_NAMES: [&str; 2] = ["ckb.yaml", "ckb.yml"];

/// The pipeline file in `folder`, if it has one.
pub fn find_pipeline_file(folder: &Path) -> Option<PathBuf> {
    FILE_NAMES.iter().map(|name| folder.join(name)).find(|path| path.exists())
}

/// `file` lies in a canonical folder. `probe` is asked only about interpreters that stages use.
pub fn load(file: &Path, cache: &Path, probe: Probe) -> Result<Pipeline> {
    let root = file.parent().unwrap_or(file);
    let name = PathBuf::from(file.file_name().unwrap_or_default());
    from_document(root, Document { text: read_text(root, &name)?.0, name }, cache, probe)
}

/// The `remote` of a pipeline file that can be read, with no code analysed.
pub fn remote_in(file: &Path) -> Option<String> {
    spec::read(&Document { text: read_text(file.parent()?, file).ok()?.0, name: file.to_owned() }).ok()?.remote
}

/// A place as the user wrote it, as a URL or an absolute path.
pub fn remote_url(root: &Path, given: &str) -> Result<String> {
    match given.split_once("://") {
        Some((_, rest)) if rest.split('/').next().is_some_and(|host| host.contains('@')) => {
            Err(Error::new("a URL may not hold credentials")
                .hint("use the AWS_* variables or a profile, or HADOOP_USER_NAME"))
        }
        Some(("s3" | "s3a" | "hdfs", _)) => Ok(given.trim_end_matches('/').to_owned()),
        None if ["s3:", "s3a:", "hdfs:"].iter().any(|scheme| given.starts_with(scheme)) => {
            Err(Error::new(format!("{given} is not a URL")).hint("put two slashes after the colon"))
        }
        Some((scheme, _)) if scheme != "file" => Err(Error::new(format!("ckb cannot use {scheme}://"))
            .hint("name a local path, s3://BUCKET/PATH or hdfs://HOST:PORT/PATH")),
        _ => Ok(paths::normalize(&root.join(paths::from_text(given.trim_start_matches("file://"))))
            .to_string_lossy()
            .into_owned()),
    }
}

/// For a folder whose scripts keep checkpoints, and that has no pipeline file.
pub fn without_stages(root: &Path, cache: &Path) -> Result<Pipeline> {
    from_document(
        root,
        Document { name: FILE_NAMES[0].into(), text: String::new() },
        cache,
        &|_| Ok(Default::default()),
    )
}

fn from_document(root: &Path, document: Document, cache: &Path, probe: Probe) -> Result<Pipeline> {
    let spec = spec::read(&document)?;
    check_names(&document, &spec)?;
    let Spec { params, sources, stages, python, remote, mut spark, ignore } = spec;
    Ignored::new(root, ignore.iter()).map_err(|error| document.blame(&["ignore"], error))?;
    let store = spark.store.as_deref().map(|store| remote_url(root, store)).transpose();
    let store = store.map_err(|error| document.blame(&["spark", "store"], error))?;
    spark.store = store.map(|store| if paths::is_url(&store) { store } else { format!("file://{store}") });
    let mut pipeline = Pipeline {
        root: root.to_owned(),
        programs: Programs::new(root, python.as_deref()),
        cache: cache.to_owned(),
        params,
        remote,
        spark,
        sources: Vec::new(),
        stages: Vec::with_capacity(stages.len()),
        names: HashMap::with_capacity(sources.len() + stages.len()),
        outs: Outs::default(),
        document,
        site: Default::default(),
        environment: Default::default(),
    };
    for source in sources {
        let name = source.name.clone();
        pipeline.add_source(source).map_err(|error| pipeline.blame(&["sources", &name], error))?;
    }
    // Every name and `out` must be known before any code is read.
    for stage in &stages {
        pipeline.add_stage(stage).map_err(|error| pipeline.blame(&["stages", &stage.name, "out"], error))?;
    }
    let mut python = Python::new(probe);
    for (id, stage) in pipeline.stage_ids().zip(stages) {
        pipeline.stages[id.0] = pipeline.analyze(id, stage, &ignore, &mut python)?;
    }
    pipeline.environment = Mutex::new(python.known_environment(&pipeline).map(Arc::new));
    pipeline.break_cycles()?;
    Ok(pipeline)
}

/// The text, and the digest of the bytes that it came from.
fn read_text(root: &Path, path: &Path) -> Result<(String, Digest)> {
    if fs::metadata(root.join(path)).is_ok_and(|found| found.len() > LARGEST_FILE || !found.is_file()) {
        return Err(Error::new(format!("it must be a file of at most {} MiB", LARGEST_FILE >> 20)).at(path, None));
    }
    let bytes = fs::read(root.join(path))?;
    let text = decode_text(&bytes).map_err(|error| Error { file: Some(path.to_owned()), ..error })?;
    Ok((text, Digest::of(bytes)))
}

fn check_names(document: &Document, spec: &Spec) -> Result<()> {
    let params = spec.params.keys().map(|name| ("param", name));
    let sources = spec.sources.iter().map(|source| ("source", &source.name));
    let stages = spec.stages.iter().map(|stage| ("stage", &stage.name));
    let mut taken = HashMap::new();
    for (kind, name) in params.chain(sources).chain(stages) {
        let lower = name.to_ascii_lowercase();
        let error = if !is_name(name) {
            Error::new(format!("`{name}` cannot be the name of a {kind}"))
                .hint("use ASCII letters, digits and `_`, and no digit first, so that SQL and the shell can name it")
        } else if RESERVED_NAMES.contains(&lower.as_str()) {
            Error::new(format!("the name `{name}` is reserved")).hint(format!("give the {kind} another name"))
        } else if let Some((other_kind, other)) = taken.insert(lower, (kind, name)) {
            Error::new(format!("{kind} `{name}` has the same name as {other_kind} `{other}`"))
                .hint("params, sources and stages share one set of names, in which case does not count")
        } else {
            continue;
        };
        return Err(document.blame(&[&format!("{kind}s"), name], error));
    }
    Ok(())
}

impl Pipeline {
    fn add_source(&mut self, SourceSpec { name, path, options }: SourceSpec) -> Result<()> {
        let (files, url) = if paths::is_url(&path) && !path.starts_with("file://") {
            let url = remote_url(&self.root, &path)?;
            let (origin, rest) = url.split_once("://").unwrap_or_default();
            let folder = Path::new(COPIES).join(&name);
            match Glob::new(Path::new(rest)) {
                Some(glob) => {
                    let pattern = folder.join(glob.pattern().strip_prefix(glob.base()).unwrap_or(glob.pattern()));
                    (FileSet::new(&self.root, pattern), Some(format!("{origin}://{}", glob.base().display())))
                }
                None => (FileSet::Path(folder.join(Path::new(rest).file_name().unwrap_or_default())), Some(url)),
            }
        } else {
            let path = paths::from_text(path.trim_start_matches("file://"));
            (FileSet::new(&self.root, paths::within(&self.root, &path).unwrap_or(path)), None)
        };
        self.names.insert(name.to_ascii_lowercase(), Input::Source(SourceId(self.sources.len())));
        self.sources.push(Source { name, files, url, options });
        Ok(())
    }

    /// Enters as much of a stage as other stages need to know.
    fn add_stage(&mut self, spec: &StageSpec) -> Result<()> {
        let id = StageId(self.stages.len());
        let action = match spec.kind {
            Kind::Sql => Action::Sql {
                query: String::new(),
                written: WrittenQuery::default(),
                tables: Vec::new(),
                on_spark: None,
            },
            Kind::Python => Action::Python(Box::default()),
            Kind::Run => Action::default(),
        };
        let declared = Declared { out: self.declared_out(spec)?, ..Declared::default() };
        self.names.insert(spec.name.to_ascii_lowercase(), Input::Stage(id));
        self.stages.push(Stage { name: spec.name.clone(), action, declared, inferred: Inferred::default() });
        self[id].possible_outs().into_iter().try_for_each(|path| self.claim_out(id, path))
    }

    fn analyze(&self, id: StageId, spec: StageSpec, ignore: &[String], python: &mut Python) -> Result<Stage> {
        let blame = |key: &str, error: Error| self.blame(&["stages", &spec.name, key], error);
        let ignored =
            Ignored::new(&self.root, ignore.iter().chain(&spec.ignore)).map_err(|error| blame("ignore", error))?;
        let state = self.declared_state(&spec).map_err(|error| blame("state", error))?;
        let declared = Declared {
            out: self[id].declared.out.clone(),
            uses: spec.uses.clone(),
            columns: spec.columns,
            tools: spec.tools,
            always: spec.always,
            cpus: spec.cpus,
            in_project: spec.in_project,
            is_unwatched: spec.is_unwatched,
            ignored: Arc::new(ignored),
            state,
        };
        let inferred =
            Inferred { env: spec.env.into_iter().collect(), uses_spark: spec.on_spark, ..Inferred::default() };
        let mut stage = Stage { name: spec.name.clone(), action: Action::default(), declared, inferred };
        let place = ["stages", &spec.name, spec.kind.key()];
        let mut findings = Findings::default();
        match spec.kind {
            Kind::Sql => {
                self.analyze_sql(&spec.code, &mut stage).map_err(|error| self.document.blame_within(&place, error))?
            }
            Kind::Python => {
                let call =
                    python.analyze_call(self, &spec.code, &mut findings).map_err(|error| self.blame(&place, error))?;
                stage
                    .inferred
                    .inputs
                    .extend(call.arguments.iter().filter_map(|argument| self.input_named_exactly(&argument.name)));
                stage.inferred.named_inputs = stage.inferred.inputs.clone();
                stage.inferred.params.extend(
                    call.arguments
                        .iter()
                        .map(|argument| argument.name.clone())
                        .filter(|name| self.params.contains_key(name)),
                );
                let tables = || {
                    call.arguments
                        .iter()
                        .filter(|argument| argument.meaning == Meaning::Input)
                        .map(|argument| argument.name.as_str())
                };
                if let Some(name) = stage.declared.columns.keys().find(|name| !tables().any(|table| table == *name)) {
                    let error = Error::new(format!("`columns` names `{name}`, which is no input of {}", call.entry));
                    return Err(
                        self.blame(&["stages", &spec.name, "columns", name], error.suggest(name, "inputs", tables()))
                    );
                }
                stage.action = Action::Python(Box::new(call));
                stage.check_returned_out().map_err(|error| self.blame(&["stages", &spec.name, "out"], error))?;
            }
            Kind::Run => {
                stage.inferred.code.push(("command".to_owned(), shell::analyze(&spec.code, None, &mut findings)));
                stage.action = Action::Run { command: spec.code };
            }
        }
        stage.inferred.uses_spark |= findings.uses_spark;
        if stage.inferred.uses_spark || spec.kind == Kind::Python {
            stage.inferred.problem = python.require(self, stage.inferred.uses_spark, &mut findings).err();
        }
        if stage.inferred.uses_spark {
            stage.inferred.runtime.extend(self.spark_settings(python));
        }
        let mut inference = Inference { pipeline: self, python, id, stage: &mut stage, findings };
        for entry in &spec.uses {
            inference.declare(entry).map_err(|error| self.blame(&["stages", &spec.name, "uses"], error))?;
        }
        inference.finish().map_err(|error| self.blame(&place, error))?;
        Ok(stage)
    }

    /// The settings that can change a Spark stage's result, as its key holds them.
    fn spark_settings(&self, python: &mut Python) -> Vec<(String, String)> {
        let mut settings = match python.pyspark_folder(self) {
            // A Connect server was started with defaults of its own.
            Some(package) if self.spark.remote.is_none() => spark_defaults::read(&self.root, &package),
            _ => BTreeMap::new(),
        };
        settings.extend(self.spark.conf.clone());
        settings.iter().filter_map(|(name, value)| spark_setting(name, value)).collect()
    }

    fn analyze_sql(&self, code: &str, stage: &mut Stage) -> Result<()> {
        let path = paths::from_text(code.trim());
        // A query may end in a comment that names a file, or in a table called `sql`.
        let is_file = suffix_of(&path) == ".sql"
            && (self.root.join(&path).exists()
                || !code.trim().contains(char::is_whitespace)
                || (!stage.inferred.uses_spark && sql::analyze(code).is_err()));
        if !is_file {
            return self.analyze_query(WrittenQuery { text: code.to_owned(), file: None }, stage);
        }
        if !self.root.join(&path).is_file() {
            return Err(Error::new(format!("the query file `{}` does not exist", path.display())));
        }
        let (text, digest) = read_text(&self.root, &path)?;
        stage.inferred.files.push(FileInput { files: FileSet::Path(path.clone()), role: Role::Code(digest) });
        self.analyze_query(WrittenQuery { text, file: Some(path.clone()) }, stage)
            .map_err(|error| Error { file: Some(path), ..error })
    }

    /// A query that is in no file, as a stage.
    pub fn lone_query(&self, text: &str) -> Result<Stage> {
        let mut stage = Stage::default();
        let analyzed = self.analyze_query(WrittenQuery { text: text.to_owned(), file: None }, &mut stage);
        analyzed.map(|()| stage).map_err(|error| Error { cause: error.cause.replace(" in stage ``", ""), ..error })
    }

    fn analyze_query(&self, query: WrittenQuery, stage: &mut Stage) -> Result<()> {
        let text = &query.text;
        let (analysis, on_spark) = match stage.inferred.uses_spark {
            true => spark_sql::analyze(text).map(|(analysis, segments)| (analysis, Some(segments)))?,
            false => (sql::analyze(text)?, None),
        };
        let mut tables = Vec::new();
        for sql::TableUse { mut parts, written, line } in analysis.tables {
            let input = parts.first().and_then(|name| self.input_named(name)).filter(|_| parts.len() <= 2);
            let input = input.ok_or_else(|| {
                let error = Error::new(format!("unknown table `{written}` in stage `{}`", stage.name));
                let error = match self.root.join(&written).is_file() {
                    true => {
                        error.hint("a query cannot read a path: declare the file under `sources`, and use its name")
                    }
                    false => error.suggest(&written, "tables", self.input_names().filter(|name| *name != stage.name)),
                };
                Error { line: Some(line), ..error }
            })?;
            let table = TableName { member: parts.get(1).cloned(), name: parts.swap_remove(0), input };
            stage.inferred.inputs.insert(input);
            if !tables.contains(&table) {
                tables.push(table);
            }
        }
        for (name, line) in analysis.params {
            if !self.params.contains_key(&name) {
                let error = Error::new(format!("unknown param `{name}` in stage `{}`", stage.name));
                let error = match self.input_named(&name) {
                    Some(_) => error.hint(format!("`{name}` is a table: write it without `$`")),
                    None => error.suggest(&name, "params", self.params.keys().map(String::as_str)),
                };
                return Err(Error { line: Some(line), ..error });
            }
            stage.inferred.params.insert(name);
        }
        stage.inferred.clock = analysis.clock.map(|call| format!("the query uses {call}"));
        stage.inferred.code.push(("query".to_owned(), Digest::of(&analysis.canonical)));
        stage.action = Action::Sql { query: analysis.canonical, written: query, tables, on_spark };
        Ok(())
    }
}
