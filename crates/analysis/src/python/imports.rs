//! Finds a module as the interpreter would.

use std::path::{Path, PathBuf};

use super::PythonEnvironment;
use crate::Loader;

/// Paths are relative when the stage finds them in its own folder, and absolute otherwise.
#[derive(Clone, Debug, Default)]
pub struct Location {
    /// `None` for a namespace package.
    pub file: Option<PathBuf>,
    /// Where its submodules are.
    pub folders: Vec<PathBuf>,
}

pub enum Origin {
    Code(Location),
    Standard,
    /// In an installed package, or nowhere.
    Elsewhere,
}

pub struct Finder<'a> {
    pub loader: &'a dyn Loader,
    pub environment: &'a PythonEnvironment,
    /// The script's own folder, and those that the code adds.
    pub folders: Vec<PathBuf>,
}

impl Finder<'_> {
    pub fn top_level(&self, name: &str) -> Origin {
        let environment = self.environment;
        let is_standard = environment.standard_modules.contains(name);
        let late_folders = if is_standard { &[][..] } else { &environment.late_folders };
        let folders = self.folders.iter().chain(&environment.early_folders).chain(late_folders);
        let is_installed_in = |folder: &Path| environment.providers(name).any(|(_, package)| package.folder == folder);
        let mut portions = Vec::new();
        for folder in folders {
            match self.at(&folder.join(name)) {
                Some(found) if found.file.is_some() && is_installed_in(folder) => return Origin::Elsewhere,
                Some(found) if found.file.is_some() => return Origin::Code(found),
                Some(found) if !is_installed_in(folder) => portions.extend(found.folders),
                _ => {}
            }
        }
        match environment.redirected_modules.get(name).and_then(|path| self.at(path)) {
            _ if is_standard => Origin::Standard,
            Some(found) => Origin::Code(found),
            None if portions.is_empty() => Origin::Elsewhere,
            None => Origin::Code(Location { file: None, folders: portions }),
        }
    }

    pub fn submodule(&self, package: &Location, name: &str) -> Option<Location> {
        let found: Vec<Location> = package.folders.iter().filter_map(|folder| self.at(&folder.join(name))).collect();
        let portions = || Location { file: None, folders: found.iter().flat_map(|one| one.folders.clone()).collect() };
        found.iter().find(|one| one.file.is_some()).cloned().or_else(|| (!found.is_empty()).then(portions))
    }

    /// `path` lacks the extension.
    fn at(&self, path: &Path) -> Option<Location> {
        let is_file = |file: &PathBuf| self.loader.is_file(file);
        let folders = || vec![path.to_owned()];
        if let Some(file) = Some(path.join("__init__.py")).filter(is_file) {
            return Some(Location { file: Some(file), folders: folders() });
        }
        let extensions = self.environment.compiled_suffixes.iter().map(String::as_str).chain([".py"]);
        let mut files = extensions.map(|extension| path.with_added_extension(&extension[1..]));
        match files.find(is_file) {
            Some(file) => Some(Location { file: Some(file), folders: Vec::new() }),
            None => self.loader.is_folder(path).then(|| Location { file: None, folders: folders() }),
        }
    }
}
