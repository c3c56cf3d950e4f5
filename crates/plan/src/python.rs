//! Has Python code analysed, with the pipeline's files, names and interpreters.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::{Arc, PoisonError};

use ckb_analysis::Loader;
use ckb_analysis::mention::{Findings, PythonEntry};
use ckb_analysis::python::{Analyzer, Context, PythonCall, PythonEnvironment};

use crate::binding::Scope;
use crate::{Error, Glob, Pipeline, Result, paths};

/// Describes the interpreter at a path, or says why it cannot.
pub type Probe<'a> = &'a dyn Fn(&Path) -> std::result::Result<PythonEnvironment, String>;

/// Asks about each interpreter once, however many stages use it.
pub struct Python<'a> {
    probe: Probe<'a>,
    environments: HashMap<PathBuf, Result<Rc<PythonEnvironment>>>,
    analyzer: Analyzer,
}

impl<'a> Python<'a> {
    pub fn new(probe: Probe<'a>) -> Self {
        Self { probe, environments: HashMap::new(), analyzer: Analyzer::default() }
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
        findings.installed_folders = installed_in_project(pipeline, &environment);
        let folders = [relative_python_path(), findings.installed_folders.clone()].concat();
        let context = Context { loader: pipeline, environment: &environment, folders: &folders };
        self.analyzer.analyze_script(context, entry, findings)
    }

    /// `entry` is `file.py:function` or `package.module:function`.
    pub fn analyze_call(&mut self, scope: Scope, entry: &str, findings: &mut Findings) -> Result<PythonCall> {
        let pipeline = scope.pipeline;
        let environment = self.environment(pipeline.programs.python.clone());
        let problem = environment.as_ref().err().cloned();
        let environment = environment.unwrap_or_default();
        let folders = [relative_python_path(), installed_in_project(pipeline, &environment)].concat();
        let context = Context { loader: pipeline, environment: &environment, folders: &folders };
        self.analyzer.analyze_call(context, &scope, entry, problem.as_ref(), findings)
    }

    /// Checks that there is an interpreter, and for Spark that it has pyspark, whose version it adds.
    pub fn require(&mut self, pipeline: &Pipeline, needs_spark: bool, findings: &mut Findings) -> Result<()> {
        let environment = self.environment(pipeline.programs.python.clone())?;
        if !needs_spark {
            return Ok(());
        }
        let versions = environment.versions(["pyspark"].into_iter());
        if versions.is_empty() {
            let (python, extra) =
                (pipeline.programs.python()?.display(), if pipeline.spark.remote.is_some() { "[connect]" } else { "" });
            return Err(Error::new("this stage runs on Spark, and pyspark is not installed")
                .hint(format!("install it: {python} -m pip install 'pyspark{extra}'")));
        }
        findings.runtime.extend(versions);
        Ok(())
    }

    /// The folder of the pyspark that Spark stages run with.
    pub fn pyspark_folder(&mut self, pipeline: &Pipeline) -> Option<PathBuf> {
        let environment = self.environment(pipeline.programs.python.clone()).ok()?;
        let (_, package) = environment.providers("pyspark").next()?;
        Some(package.folder.join("pyspark"))
    }

    /// What the project's interpreter has installed, if some stage has made that known.
    pub fn known_environment(&self, pipeline: &Pipeline) -> Option<PythonEnvironment> {
        let known = self.environments.get(pipeline.programs.python().ok()?)?;
        known.as_deref().ok().cloned()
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

impl Pipeline {
    /// What the project's interpreter has installed. Nothing, if there is none that works.
    pub fn python_environment(&self, probe: Probe) -> Arc<PythonEnvironment> {
        let mut known = self.environment.lock().unwrap_or_else(PoisonError::into_inner);
        let ask = || self.programs.python().ok().and_then(|python| probe(python).ok()).unwrap_or_default();
        known.get_or_insert_with(|| Arc::new(ask())).clone()
    }

    /// For when a stage has installed or removed packages.
    pub fn forget_python_environment(&self) {
        self.environment.lock().unwrap_or_else(PoisonError::into_inner).take();
    }
}

impl Loader for Pipeline {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        fs_err::read(self.root.join(path))
    }

    fn is_file(&self, path: &Path) -> bool {
        self.root.join(path).is_file()
    }

    fn is_folder(&self, path: &Path) -> bool {
        self.root.join(path).is_dir()
    }

    fn in_project(&self, path: &Path) -> Option<PathBuf> {
        paths::within(&self.root, path)
    }

    fn python_files(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        let skip = |path: &Path, is_folder: bool| {
            self.is_never_data(path, is_folder)
                || path.strip_prefix(&self.root).is_ok_and(|inner| self.stage_at(inner).is_some())
        };
        match Glob::new(Path::new("**/*.py")) {
            Some(glob) => glob.expand(&self.root.join(folder), &skip),
            None => Ok(Vec::new()),
        }
    }
}

/// These entries of `PYTHONPATH` lead into the stage's own folder.
fn relative_python_path() -> Vec<PathBuf> {
    let path = std::env::var_os("PYTHONPATH").filter(|path| !path.is_empty());
    let folders = path.iter().flat_map(std::env::split_paths).filter(|folder| folder.is_relative());
    folders.map(|folder| paths::normalize(&folder)).collect()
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
        |folder: &Path| folder.ancestors().any(|above| paths::is_virtualenv(&pipeline.root.join(above)));
    inner
        .filter(|folder| !is_in_virtualenv(folder) && pipeline.root.join(folder).is_dir())
        .map(Path::to_owned)
        .collect()
}
