//! Follows a stage's code into all that it runs, and turns what it mentions into inputs.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use ckb_model::{Digest, Params, nearest, suffix_of};
use fs_err as fs;

use crate::mention::{Findings, Mention, Piece, PythonEntry, Run, Usage};
use crate::python::Analyzer;
use crate::resolve::{Named, Spelling};
use crate::{Error, FileInput, FileSet, Input, Pipeline, Result, Role, Stage, StageId, Warning, paths, shell};

/// Scripts in these languages are searched for the variables that they read.
const FOREIGN_SCRIPTS: [&str; 8] = [".r", ".jl", ".js", ".mjs", ".pl", ".rb", ".awk", ".ipynb"];
/// A larger file is taken for a compiled program, and keyed by its bytes.
const MAX_SCRIPT_SIZE: u64 = 8 << 20;
/// Code that builds code can go on without end.
const MAX_RUNS: usize = 1000;

pub struct Inference<'a, 'b> {
    pub pipeline: &'a Pipeline,
    pub python: &'a mut Analyzer<'b>,
    pub id: StageId,
    pub stage: &'a mut Stage,
    pub findings: Findings,
}

impl Inference<'_, '_> {
    /// An entry of `uses`: a name, a path or a glob.
    pub fn declare(&mut self, entry: &str) -> Result<()> {
        let pipeline = self.pipeline;
        if pipeline.params.contains_key(entry) {
            self.stage.params.insert(entry.to_owned());
            return Ok(());
        }
        let path = paths::from_text(entry);
        let path = paths::within(&pipeline.root, &path).unwrap_or(path);
        if let Some(input) = self.pipeline.input_named_exactly(entry).or(pipeline.outs.owner(&path).map(Input::Stage)) {
            self.add_input(input, true);
            return Ok(());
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
        let own = self.id;
        stages.into_iter().filter(|id| *id != own).for_each(|id| self.add_input(Input::Stage(id), true));
        match suffix_of(&path).as_str() {
            ".py" if self.stage.sees_paths() => self.findings.runs.push(Run::Python(PythonEntry::Script(path), None)),
            ".sh" if self.stage.sees_paths() => self.findings.runs.push(Run::ShellScript(path)),
            _ => {}
        }
        if exists {
            self.add_file(files, Role::Data);
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        let mut done = Vec::new();
        while let Some(run) = self.findings.runs.pop().filter(|_| done.len() < MAX_RUNS) {
            if !done.contains(&run) {
                self.follow(&run)?;
                done.push(run);
            }
        }
        self.add_paths();
        self.add_variables();
        for (path, digest) in std::mem::take(&mut self.findings.code_files) {
            self.add_file(FileSet::Path(path), Role::Code(digest));
        }
        self.stage.code.append(&mut self.findings.code);
        self.stage.runtime.append(&mut self.findings.runtime);
        self.stage.imports_in_place =
            self.findings.imports_in_place || (self.stage.in_project && !self.stage.runtime.is_empty());
        self.stage.changes_folder = !self.findings.folders.is_empty();
        // Neither can go stale unseen: the one runs anyway, and the other was named in `uses`.
        let (is_always, files) = (self.stage.always.is_some(), &self.stage.files);
        self.stage.warnings.retain(|warning| match warning {
            Warning::OutsideFolder(folder) => !is_always && !files.iter().any(|file| file.files.covers(folder)),
            Warning::Url(_) => !is_always,
            Warning::Misspelt(..) => true,
        });
        Ok(())
    }

    fn follow(&mut self, run: &Run) -> Result<()> {
        match run {
            // Its text is part of the code that holds it, which is in the key already.
            Run::Shell(text) => drop(shell::analyze(text, &mut self.findings)),
            Run::ShellScript(path) => {
                for (path, bytes) in self.scripts_at(path)? {
                    self.shell_script(path, &bytes);
                }
            }
            Run::Program(path) => {
                for (path, bytes) in self.scripts_at(path)? {
                    self.program(path, &bytes);
                }
            }
            Run::Python(PythonEntry::Script(path), interpreter) => {
                for (path, _) in self.scripts_at(path)? {
                    let entry = PythonEntry::Script(path);
                    self.python.analyze(self.pipeline, &entry, interpreter.as_deref(), &mut self.findings)?;
                }
            }
            Run::Python(entry, interpreter) => {
                self.python.analyze(self.pipeline, entry, interpreter.as_deref(), &mut self.findings)?;
            }
        }
        Ok(())
    }

    /// The scripts that a path may mean, from any folder that the command enters. Anything else
    /// that it may mean (a result, a compiled program) is treated as a path like any other.
    fn scripts_at(&mut self, written: &Path) -> Result<Vec<(PathBuf, Vec<u8>)>> {
        let mut scripts = Vec::new();
        let spelling = Spelling { text: String::new(), has_gaps: false, has_variables: false };
        for path in self.readings(written) {
            for named in self.pipeline.resolve(self.id, &spelling, &path, Usage::Path) {
                match named {
                    Named::Files(FileSet::Path(path)) if self.is_small_file(&path) => {
                        let bytes = fs::read(self.pipeline.root.join(&path))?;
                        scripts.push((path, bytes));
                    }
                    other => self.add_named(other, false),
                }
            }
        }
        Ok(scripts)
    }

    fn is_small_file(&self, path: &Path) -> bool {
        self.pipeline.root.join(path).metadata().is_ok_and(|found| found.is_file() && found.len() <= MAX_SCRIPT_SIZE)
    }

    fn shell_script(&mut self, path: PathBuf, bytes: &[u8]) {
        let digest = shell::analyze(&String::from_utf8_lossy(bytes), &mut self.findings);
        if str::from_utf8(bytes).is_err() {
            return self.add_file(FileSet::Path(path), Role::Data);
        }
        self.findings.code.push((format!("script {}", path.display()), digest));
        self.findings.code_files.push((path, Digest::of(bytes)));
    }

    fn program(&mut self, path: PathBuf, bytes: &[u8]) {
        let first_line = bytes.split(|byte| *byte == b'\n').next().unwrap_or_default();
        let launcher = str::from_utf8(first_line).ok().and_then(|line| line.strip_prefix("#!")).unwrap_or_default();
        let mut words = launcher.split_whitespace().filter(|word| !word.ends_with("/env") && !word.starts_with('-'));
        let interpreter = words.next().unwrap_or_default();
        let name = interpreter.rsplit('/').next().unwrap_or_default();
        // This line is a comment to the language, but it says what runs the rest.
        self.findings.code.push((format!("first line of {}", path.display()), Digest::of(launcher)));
        if name.starts_with("python") {
            self.findings.runs.push(Run::Python(PythonEntry::Script(path), Some(interpreter.to_owned())));
        } else if ["bash", "sh", "dash"].contains(&name) || (launcher.is_empty() && suffix_of(&path) == ".sh") {
            self.shell_script(path, bytes);
        } else {
            if !launcher.is_empty() {
                self.findings.add_foreign_variables(&String::from_utf8_lossy(bytes));
            }
            self.add_file(FileSet::Path(path), Role::Data);
        }
    }

    /// A path as seen from the project, for each folder that it may be relative to.
    fn readings(&self, path: &Path) -> Vec<PathBuf> {
        let folders = self.findings.folders.iter().flatten().filter(|_| !path.is_absolute());
        let mut readings: Vec<_> = folders.map(|folder| paths::normalize(&folder.join(path))).collect();
        readings.push(path.to_owned());
        readings
    }

    fn add_paths(&mut self) {
        let mut spelled = Vec::new();
        for mention in std::mem::take(&mut self.findings.mentions) {
            if !self.is_about_a_name(&mention)
                && let Some(spelling) = Spelling::of(&mention, &Params::new())
            {
                spelled.extend(self.readings(&spelling.path()).into_iter().map(|path| (path, mention.clone())));
            }
        }
        let with_usage = |wanted: &[Usage]| -> BTreeSet<PathBuf> {
            spelled
                .iter()
                .filter(|(_, mention)| wanted.contains(&mention.usage))
                .map(|(path, _)| path.clone())
                .collect()
        };
        let (written, read) = (with_usage(&[Usage::Written]), with_usage(&[Usage::Read, Usage::Edited]));
        let managed = with_usage(&[Usage::Managed]);
        self.stage.written.extend(with_usage(&[Usage::Written, Usage::Edited, Usage::Managed]));
        for (path, mention) in &spelled {
            // `OUT = Path("plots")` before `OUT.mkdir()` is no read; `cat a; rm a` is.
            let is_ours = written.contains(path) || (managed.contains(path) && !read.contains(path));
            let is_read = matches!(mention.usage, Usage::Read | Usage::Edited);
            if (is_ours && !(is_read && self.pipeline.is_in_source(path))) || mention.usage == Usage::Managed {
                continue;
            }
            let Some(spelling) = Spelling::of(mention, &Params::new()) else { continue };
            for named in self.pipeline.resolve(self.id, &spelling, path, mention.usage) {
                self.add_named(named, mention.is_guess);
            }
        }
    }

    /// Deals with a mention that starts with `$out`, a source or a stage, or that holds a param.
    fn is_about_a_name(&mut self, mention: &Mention) -> bool {
        if let Some(Piece::Variable(name)) = mention.pieces.first() {
            let input = self.pipeline.input_named_exactly(name);
            if matches!(mention.usage, Usage::Written | Usage::Edited | Usage::Managed) {
                self.stage.written.extend(input.into_iter().flat_map(|input| match input {
                    Input::Stage(id) => self.pipeline[id].possible_outs(),
                    Input::Source(id) => vec![self.pipeline[id].files.written().to_owned()],
                }));
            }
            if input.is_some() || name == "out" {
                return true;
            }
        }
        let is_param =
            |piece: &Piece| matches!(piece, Piece::Variable(name) if self.pipeline.params.contains_key(name));
        let has_param = mention.pieces.iter().any(is_param);
        if has_param && mention.usage != Usage::Managed && !self.stage.param_paths.contains(mention) {
            self.stage.param_paths.push(mention.clone());
        }
        has_param
    }

    fn add_named(&mut self, named: Named, is_guess: bool) {
        match named {
            Named::Result(..) | Named::Unwatched(_) if is_guess => {}
            Named::Result(id, is_in_place) => {
                self.add_input(Input::Stage(id), true);
                self.stage.reads_placed.extend(is_in_place.then_some(id));
            }
            Named::Files(files) => {
                if FOREIGN_SCRIPTS.contains(&suffix_of(files.written()).as_str())
                    && self.is_small_file(files.written())
                    && let Ok(bytes) = fs::read(self.pipeline.root.join(files.written()))
                {
                    self.findings.add_foreign_variables(&String::from_utf8_lossy(&bytes));
                }
                self.add_file(files, Role::Data);
            }
            Named::Virtualenv(folder) => drop(self.stage.virtualenvs.insert(folder)),
            Named::Unwatched(warning) => drop(self.stage.warnings.insert(warning)),
        }
    }

    fn add_variables(&mut self) {
        let certain = std::mem::take(&mut self.findings.variables).into_iter().map(|name| (name, true));
        let possible = std::mem::take(&mut self.findings.possible_variables).into_iter().map(|name| (name, false));
        for (name, is_certain) in certain.chain(possible).filter(|(name, _)| name != "out") {
            // Only a command gets params and inputs as variables.
            if !matches!(self.stage.action, crate::Action::Run { .. }) {
                self.stage.env.insert(name);
            } else if self.pipeline.params.contains_key(&name) {
                self.stage.params.insert(name);
            } else if let Some(input) = self.pipeline.input_named_exactly(&name).filter(|_| is_certain) {
                self.add_input(input, false);
            } else {
                // Bash puts nothing in its place, and the command may well succeed.
                if is_certain && name.len() > 3 && std::env::var_os(&name).is_none() {
                    let others = self.pipeline.all_names().filter(|other| other.len().abs_diff(name.len()) <= 1);
                    let near = nearest(&name, others.filter(|other| *other != self.stage.name));
                    self.stage.warnings.extend(near.map(|near| Warning::Misspelt(name.clone(), near.to_owned())));
                }
                self.stage.env.insert(name);
            }
        }
    }

    fn add_input(&mut self, input: Input, is_by_path: bool) {
        self.stage.inputs.insert(input);
        if let Input::Stage(id) = input
            && is_by_path
            && self.stage.in_project
        {
            self.stage.reads_placed.insert(id);
        }
    }

    fn add_file(&mut self, files: FileSet, role: Role) {
        let file = FileInput { files, role };
        if !self.stage.files.contains(&file) {
            self.stage.files.push(file);
        }
    }
}
