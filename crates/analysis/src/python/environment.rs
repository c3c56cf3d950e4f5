//! What an interpreter has installed.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use serde::Deserialize;

/// An interpreter's version, its packages, and where it looks for modules.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct PythonEnvironment {
    /// Such as `3.11`.
    pub version: String,
    pub standard_modules: BTreeSet<String>,
    /// How the names of compiled modules end.
    pub compiled_suffixes: Vec<String>,
    /// Where modules are looked for before the standard library, and after it.
    pub early_folders: Vec<PathBuf>,
    pub late_folders: Vec<PathBuf>,
    /// Modules that an editable install finds by a table of its own, with their paths less `.py`.
    pub redirected_modules: BTreeMap<String, PathBuf>,
    /// By normalized name. Editable installs are not among them: they count as code.
    pub packages: BTreeMap<String, Package>,
}

/// An installed distribution.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct Package {
    pub version: String,
    pub folder: PathBuf,
    /// The top-level modules that it provides.
    pub modules: Vec<String>,
    pub requires: Vec<String>,
}

impl PythonEnvironment {
    pub fn providers<'a>(&'a self, module: &'a str) -> impl Iterator<Item = (&'a String, &'a Package)> {
        self.packages.iter().filter(move |(_, package)| package.modules.iter().any(|name| name == module))
    }

    /// The version of every package that provides one of `modules`, and of all that those require.
    pub fn versions<'a>(&'a self, modules: impl Iterator<Item = &'a str>) -> BTreeSet<(String, String)> {
        let mut waiting: Vec<&String> =
            modules.flat_map(|module| self.providers(module)).map(|(name, _)| name).collect();
        let mut versions = BTreeSet::new();
        while let Some(name) = waiting.pop() {
            if let Some(package) = self.packages.get(name)
                && versions.insert((format!("package {name}"), package.version.clone()))
            {
                waiting.extend(&package.requires);
            }
        }
        versions
    }
}
