//! Turns what a stage declares and what its code mentions into its inputs.

use ckb_analysis::mention::Findings;
use ckb_analysis::spark_sql;
use ckb_model::{nearest, suffix_of};
use fs_err as fs;

use crate::python::Python;
use crate::{Binding, Error, FileInput, FileSet, Input, Pipeline, Result, Role, Stage, StageId, Warning, paths};

/// Each stage of a huge pipeline could otherwise go through the names of all.
const MOST_NAMES_COMPARED: usize = 500;

pub struct Inference<'a, 'b> {
    pub pipeline: &'a Pipeline,
    pub python: &'a mut Python<'b>,
    pub id: StageId,
    pub stage: &'a mut Stage,
    pub findings: Findings,
}

impl Inference<'_, '_> {
    /// An entry of `uses`: a name, a path or a glob.
    pub fn declare(&mut self, entry: &str) -> Result<()> {
        let pipeline = self.pipeline;
        let path = paths::from_text(entry);
        let path = paths::within(&pipeline.root, &path).unwrap_or(path);
        // `train.py` may be a file beside the stage `train`.
        let is_path = entry.contains('.')
            && (pipeline.root.join(&path).exists() || pipeline.stage_at(&path).is_some() || entry.contains(['/', '*']));
        let named = if is_path { None } else { pipeline.binding_written(self.stage, entry)? };
        match named.or(pipeline.outs.owner(&path).map(|input| Binding::Input(input, None))) {
            Some(Binding::Param(path)) if path == [entry] && !self.stage.declared.with.contains_key(entry) => {
                pipeline.take(&mut self.stage.inferred, entry, Binding::Param(path), None);
                return Ok(());
            }
            Some(Binding::Param(path)) => {
                self.stage.inferred.use_param(&path);
                return Ok(());
            }
            // A file that is missing is likelier than an entry of a folder, which `uses` could not narrow to anyway.
            Some(Binding::Input(_, Some(_))) | None => {}
            Some(binding) => {
                pipeline.inputs_of(&binding).into_iter().for_each(|input| self.add_listed_input(input));
                return Ok(());
            }
        }
        let files = FileSet::new(&pipeline.root, path.clone());
        let stages = match &files {
            FileSet::Glob(glob) => pipeline.outs.matching(glob),
            FileSet::Path(_) if path.as_os_str().is_empty() => Vec::new(),
            FileSet::Path(_) => pipeline.outs.under(&path).map(|(_, id)| id).collect(),
        };
        let exists = match &files {
            FileSet::Glob(glob) => pipeline.root.join(glob.base()).exists(),
            FileSet::Path(_) => pipeline.root.join(&path).exists(),
        };
        if stages.is_empty() && !exists {
            return Err(Error::new(format!(
                "stage `{}` uses `{entry}`, which is neither a name nor a path that exists",
                self.stage.name
            ))
            .suggest(entry, "names", pipeline.all_names()));
        }
        let own = Some(self.id);
        stages.into_iter().filter(|input| input.stage() != own).for_each(|input| self.add_listed_input(input));
        if self.stage.sees_paths() {
            self.run_if_script(path);
        }
        if exists {
            self.stage.inferred.listed_files.push(files.clone());
            self.add_file(files, Role::Data);
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        self.follow_runs()?;
        self.add_paths();
        self.add_variables();
        self.add_clock();
        for (path, digest) in std::mem::take(&mut self.findings.code_files) {
            self.add_file(FileSet::Path(path), Role::Code(digest));
        }
        self.stage.inferred.code.append(&mut self.findings.code);
        if self.findings.whole_python_code != self.findings.python_code {
            self.stage.inferred.whole_code =
                Some([&self.stage.inferred.code[..], &self.findings.whole_python_code].concat());
        }
        self.stage.inferred.code.append(&mut self.findings.python_code);
        self.stage.inferred.loads = (!self.findings.may_rewind_files).then(|| std::mem::take(&mut self.findings.loads));
        self.stage.inferred.runtime.append(&mut self.findings.runtime);
        self.stage.inferred.paths.imports_in_place = self.findings.imports_in_place
            || (self.stage.declared.in_project && !self.stage.inferred.runtime.is_empty());
        self.stage.inferred.paths.installed_folders = std::mem::take(&mut self.findings.installed_folders);
        self.stage.inferred.paths.unquoted_variables = std::mem::take(&mut self.findings.unquoted_variables);
        self.stage.inferred.paths.changes_folder = !self.findings.folders.is_empty();
        let warnings = std::mem::take(&mut self.stage.inferred.warnings);
        self.stage.inferred.warnings = warnings.into_iter().filter(|warning| self.stage.deserves(warning)).collect();
        Ok(())
    }

    /// Spark's clock makes a Spark stage `always`, as it does a query. Any other gets a warning.
    fn add_clock(&mut self) {
        let mut sql_clock = self.findings.sql_clock.take();
        if self.stage.inferred.uses_spark && self.stage.inferred.clock.is_none() {
            let call = sql_clock.take().or_else(|| self.clock_in_query_files());
            self.stage.inferred.clock = call.map(|call| format!("the code uses {call}"));
        }
        if let Some(call) = self.findings.python_clock.take().or(sql_clock) {
            self.stage.inferred.warnings.insert(Warning::Clock(call));
        }
    }

    /// For code such as `spark.sql(open("daily.sql").read())`.
    fn clock_in_query_files(&self) -> Option<String> {
        let (pipeline, mut paths) = (self.pipeline, Vec::new());
        for file in self.stage.inferred.files.iter().filter(|file| file.role == Role::Data) {
            match &file.files {
                files if suffix_of(files.written()) != ".sql" => {}
                FileSet::Path(path) => paths.push(path.clone()),
                // A computed name, as in `f"sql/{name}.sql"`, may be any of the matches.
                FileSet::Glob(glob) => {
                    let matches =
                        glob.expand(&pipeline.root, &|path, is_folder| pipeline.is_never_data(path, is_folder));
                    paths.extend(matches.unwrap_or_default());
                }
            }
        }
        paths.iter().filter(|path| self.is_small_file(path)).find_map(|path| {
            let bytes = fs::read(pipeline.root.join(path)).ok()?;
            spark_sql::clock_in(&String::from_utf8_lossy(&bytes))
        })
    }

    fn add_variables(&mut self) {
        let certain = std::mem::take(&mut self.findings.variables).into_iter().map(|name| (name, true));
        let possible = std::mem::take(&mut self.findings.possible_variables).into_iter().map(|name| (name, false));
        for (name, is_certain) in certain.chain(possible) {
            let scope = self.pipeline.scope(self.stage);
            if scope.is_out(&name) {
                continue;
            }
            let binding = scope
                .binding(&name)
                .filter(|binding| is_certain || matches!(binding, Binding::Param(_) | Binding::Axis));
            // Only a command gets params and inputs as variables.
            if !matches!(self.stage.action, crate::Action::Run { .. }) {
                self.stage.inferred.env.insert(name);
            } else if let Some(binding) = binding {
                self.stage.inferred.by_path.extend(self.pipeline.inputs_of(&binding));
                self.pipeline.take(&mut self.stage.inferred, &name, binding, None);
            } else {
                // Bash puts nothing in its place, and the command may well succeed.
                if is_certain && name.len() > 3 && std::env::var_os(&name).is_none() {
                    let others = self
                        .pipeline
                        .all_names()
                        .take(MOST_NAMES_COMPARED)
                        .filter(|other| other.len().abs_diff(name.len()) <= 1);
                    let near = nearest(&name, others.filter(|other| *other != self.stage.name));
                    self.stage
                        .inferred
                        .warnings
                        .extend(near.map(|near| Warning::Misspelt(name.clone(), near.to_owned())));
                }
                self.stage.inferred.env.insert(name);
            }
        }
    }

    fn add_listed_input(&mut self, input: Input) {
        self.add_input_by_path(input);
        self.stage.inferred.named_inputs.insert(input);
    }

    pub(crate) fn add_input_by_path(&mut self, input: Input) {
        self.stage.inferred.doubtful_inputs.remove(&input);
        self.stage.inferred.inputs.insert(input);
        self.stage.inferred.by_path.insert(input);
        if input.stage().is_some() && self.stage.declared.in_project {
            self.stage.inferred.reads_placed.insert(input);
        }
    }

    pub(crate) fn add_file(&mut self, files: FileSet, role: Role) {
        let file = FileInput { files, role };
        if !self.stage.inferred.files.contains(&file) {
            self.stage.inferred.files.push(file);
        }
    }
}
