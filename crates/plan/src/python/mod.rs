//! What Python code depends on, read from its syntax tree without importing anything.
//!
//! A module is a list of top-level statements. Those with effects count as soon as the module
//! is imported; the others count when something that counts refers to them.

mod call;
mod clock;
mod digest;
mod environment;
mod facts;
mod flow;
mod imports;
mod members;
mod module;
mod narrow;
mod nesting;
mod purity;
mod queries;
mod reach;
mod scope;
mod settings;
mod summary;
mod text;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use fs_err as fs;

pub use environment::{Probe, PythonEnvironment};
use module::Module;
use reach::Reach;
use summary::CodeKey;

use crate::mention::{Findings, PythonEntry};
use crate::{Error, Pipeline, Result};

/// Parses each file and asks about each interpreter once, however many stages use it.
pub struct Analyzer<'a> {
    probe: Probe<'a>,
    environments: HashMap<PathBuf, Result<Rc<PythonEnvironment>>>,
    modules: Modules,
}

#[derive(Default)]
struct Modules(HashMap<PathBuf, Rc<Module>>);

impl Modules {
    fn get(&mut self, full_path: &Path) -> Result<Rc<Module>> {
        if let Some(module) = self.0.get(full_path) {
            return Ok(module.clone());
        }
        let module = Rc::new(Module::parse(&fs::read(full_path)?));
        self.0.insert(full_path.to_owned(), module.clone());
        Ok(module)
    }
}

impl<'a> Analyzer<'a> {
    pub fn new(probe: Probe<'a>) -> Self {
        Self { probe, environments: HashMap::new(), modules: Modules::default() }
    }

    /// Code that a command runs, with the word that names the interpreter if it has one.
    pub fn analyze(
        &mut self,
        pipeline: &Pipeline,
        entry: &PythonEntry,
        interpreter: Option<&str>,
        findings: &mut Findings,
    ) -> Result<()> {
        // A launcher such as `uv run` may supply an interpreter that is not on PATH.
        let named = interpreter.and_then(|word| pipeline.programs.find(&pipeline.root, word));
        // With no interpreter the command fails by itself, and says so in its own words.
        let environment =
            self.environment(named.map_or_else(|| pipeline.programs.python.clone(), Ok)).unwrap_or_default();
        let first_folder = match entry {
            PythonEntry::Script(path) | PythonEntry::HandedOver(path) => path.parent().unwrap_or(path),
            _ => Path::new(""),
        };
        let mut folders = vec![first_folder.to_owned()];
        folders.extend(findings.folders.iter().flatten().cloned());
        folders.extend(findings.module_folders.iter().cloned());
        folders.extend(relative_python_path());
        findings.installed_folders = installed_in_project(pipeline, &environment);
        folders.extend(findings.installed_folders.iter().cloned());
        let mut reach = Reach::new(pipeline, &environment, &mut self.modules, folders.clone());
        reach.run_as_main(entry)?;
        reach.settle()?;
        summary::summarize(&reach, findings);
        let (whole, mut narrowed) = (CodeKey::of(&reach), None);
        if narrow::may_leave_out(&reach) {
            reach = Reach::new(pipeline, &environment, &mut self.modules, folders).narrowed();
            reach.run_as_main(entry)?;
            reach.settle()?;
            narrowed = reach.can_narrow().then(|| CodeKey::of(&reach));
        }
        whole.add_to(narrowed, findings);
        Ok(())
    }

    fn environment(&mut self, interpreter: Result<PathBuf>) -> Result<Rc<PythonEnvironment>> {
        let probe = self.probe;
        let known = self.environments.entry(interpreter?).or_insert_with_key(|interpreter| {
            probe(interpreter).map(Rc::new).map_err(|cause| {
                Error::new(format!("the Python interpreter {} does not work: {cause}", interpreter.display()))
                    .hint("ckb needs Python 3.10 or later; name one with `python:` in ckb.yaml")
            })
        });
        known.clone()
    }
}

/// These entries of `PYTHONPATH` lead into the stage's own folder.
fn relative_python_path() -> Vec<PathBuf> {
    let path = std::env::var_os("PYTHONPATH").filter(|path| !path.is_empty());
    let folders = path.iter().flat_map(std::env::split_paths).filter(|folder| folder.is_relative());
    folders.map(|folder| crate::paths::normalize(&folder)).collect()
}

/// The folders of the project that the interpreter imports from, as after `pip install -e .`. A stage
/// imports from their private copies, where `__file__` leads to nothing that is not in its key.
fn installed_in_project(pipeline: &Pipeline, environment: &PythonEnvironment) -> Vec<PathBuf> {
    let redirected = environment
        .redirected_modules
        .iter()
        .filter(|(name, path)| path.ends_with(name))
        .filter_map(|(_, path)| path.parent());
    let folders =
        environment.early_folders.iter().chain(&environment.late_folders).map(PathBuf::as_path).chain(redirected);
    let holds_packages = |folder: &Path| environment.packages.values().any(|package| package.folder == folder);
    let inner =
        folders.filter(|folder| !holds_packages(folder)).filter_map(|folder| folder.strip_prefix(&pipeline.root).ok());
    let is_in_virtualenv =
        |folder: &Path| folder.ancestors().any(|above| crate::paths::is_virtualenv(&pipeline.root.join(above)));
    inner
        .filter(|folder| !is_in_virtualenv(folder) && pipeline.root.join(folder).is_dir())
        .map(Path::to_owned)
        .collect()
}
