//! From `ckb.yaml` to a checked pipeline.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use ckb_model::Pattern;

use crate::outs::Outs;
use crate::python::Python;
use crate::spec::{Kind, SourceSpec, Spec, StageSpec};
use crate::yaml::{Document, read_text};
use crate::{
    Action, Declared, Dialect, Error, FileSet, Glob, Ignored, Input, Pipeline, Probe, Programs, Result, Source,
    SourceId, Stage, StageId, WrittenQuery, each, include, paths, spec,
};

/// Where a stage finds the sources that are URLs, in its own folder.
const COPIES: &str = "_remote";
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
    with_no_python(root, cache, String::new())
}

/// For a pipeline file that has yet to be saved.
pub(crate) fn from_text(root: &Path, text: String) -> Result<Pipeline> {
    with_no_python(root, &root.join(".ckb"), text)
}

fn with_no_python(root: &Path, cache: &Path, text: String) -> Result<Pipeline> {
    from_document(root, Document { name: FILE_NAMES[0].into(), text }, cache, &|_| Ok(Default::default()))
}

fn from_document(root: &Path, document: Document, cache: &Path, probe: Probe) -> Result<Pipeline> {
    let include::Joined { spec, params, params_files, documents } = include::read_all(root, document)?;
    let Spec { sources, stages, python, remote, mut spark, ignore, dialect, .. } = spec;
    let document = documents.with(&[]);
    Ignored::new(root, ignore.iter()).map_err(|error| document.blame(&["ignore"], error))?;
    let store = spark.store.as_deref().map(|store| remote_url(root, store)).transpose();
    let store = store.map_err(|error| document.blame(&["spark", "store"], error))?;
    spark.store = store.map(|store| if paths::is_url(&store) { store } else { format!("file://{store}") });
    let mut pipeline = Pipeline {
        root: root.to_owned(),
        programs: Programs::new(root, python.as_deref()),
        cache: cache.to_owned(),
        params,
        params_files,
        remote,
        spark,
        dialect,
        sources: Vec::new(),
        stages: Vec::with_capacity(stages.len()),
        names: HashMap::with_capacity(sources.len() + stages.len()),
        outs: Outs::default(),
        documents,
        site: Default::default(),
        environment: Default::default(),
    };
    let source_checks = Vec::from_iter(sources.iter().map(|source| source.checks.clone()));
    for source in sources {
        let name = source.name.clone();
        pipeline.add_source(source).map_err(|error| pipeline.blame(&["sources", &name], error))?;
    }
    // Every name and `out` must be known before any code is read.
    for stage in &stages {
        pipeline.add_stage(stage).map_err(|error| pipeline.blame(&["stages", &stage.name, "out"], error))?;
    }
    let source_checks =
        source_checks.iter().enumerate().map(|(id, specs)| pipeline.checks_of_source(SourceId(id), specs));
    let source_checks = source_checks.collect::<Result<Vec<_>>>()?.concat();
    let mut python = Python::new(probe);
    for (id, mut stage) in pipeline.stage_ids().zip(stages) {
        let own_dialect = if stage.on_spark { Some(Dialect::Spark) } else { stage.dialect };
        let own = std::mem::take(&mut stage.checks);
        pipeline.stages[id.0] = pipeline.analyze(id, stage, &ignore, &mut python)?;
        let own = pipeline.checks_of_stage(id, &own, own_dialect.unwrap_or(dialect))?;
        let stage = &mut pipeline.stages[id.0];
        let of_sources = source_checks.iter().filter(|check| stage.inferred.inputs.contains(&check.subject));
        stage.checks = of_sources.cloned().chain(own).collect();
    }
    pipeline.environment = Mutex::new(python.known_environment(&pipeline).map(Arc::new));
    pipeline.break_cycles()?;
    Ok(pipeline)
}

impl Pipeline {
    fn add_source(&mut self, SourceSpec { name, path, options, .. }: SourceSpec) -> Result<()> {
        let is_remote = paths::is_url(&path) && !path.starts_with("file://");
        if let Some(pattern) = Pattern::parse(&path, true).map_err(Error::new)?
            && (is_remote || !self.finds_files_at(&path))
        {
            self.add_source(SourceSpec {
                name,
                path: pattern.spelled(|_| None).to_string_lossy().into_owned(),
                options,
                checks: Vec::new(),
            })?;
            return self.add_pattern(&path);
        }
        let (files, url) = if is_remote {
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
        self.sources.push(Source { name, files, pattern: None, url, options });
        Ok(())
    }

    /// Whether a path with braces finds a file as it is written or as a glob, which is all that ckb 0.1 took it for.
    fn finds_files_at(&self, path: &str) -> bool {
        match FileSet::new(&self.root, paths::from_text(path.trim_start_matches("file://"))) {
            FileSet::Path(path) => self.root.join(path).exists(),
            FileSet::Glob(glob) => glob.expand(&self.root, &|_, _| false).is_ok_and(|found| !found.is_empty()),
        }
    }

    /// Gives the newest source, which was entered as a glob, its axes. They lie in as many names as the glob has below its base.
    fn add_pattern(&mut self, written: &str) -> Result<()> {
        let Some(Source { files: FileSet::Glob(glob), pattern, .. }) = self.sources.last_mut() else {
            return Err(Error::new(format!("`{written}` is no valid pattern")));
        };
        let below = glob.pattern().iter().count() - glob.base().iter().count();
        let names = Vec::from_iter(written.split('/').filter(|name| !["", "."].contains(name)));
        let path = glob.base().join(names[names.len().saturating_sub(below)..].join("/"));
        *pattern = Pattern::parse(&path.to_string_lossy(), true).map_err(Error::new)?;
        Ok(())
    }

    /// Enters as much of a stage as other stages need to know.
    fn add_stage(&mut self, spec: &StageSpec) -> Result<()> {
        let id = StageId(self.stages.len());
        let action = match spec.kind {
            Kind::Sql => Action::Sql {
                dialect: self.dialect,
                query: String::new(),
                written: WrittenQuery::default(),
                tables: Vec::new(),
                on_spark: None,
            },
            Kind::Python => Action::Python(Box::default()),
            Kind::Run => Action::default(),
        };
        let (out, members) = self.declared_outs(spec)?;
        let declared = Declared { out, members, each: each::axes_named(spec)?, ..Declared::default() };
        self.names.insert(spec.name.to_ascii_lowercase(), Input::Stage(id));
        self.stages.push(Stage { name: spec.name.clone(), action, declared, ..Stage::default() });
        for input in self.inputs_made_by(id) {
            let Some(out) = self.out(input) else { continue };
            match out.pattern()? {
                Some(pattern) => self.claim_pattern(input, pattern)?,
                None => out.claimed_paths().into_iter().try_for_each(|path| self.claim_out(input, path))?,
            }
        }
        Ok(())
    }
}
