//! The environment that stages see: `PATH`, the Python interpreter that leads it, and the locale.

use std::env;
use std::ffi::OsString;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use fs_err as fs;

use crate::{Error, Result, paths};

/// Where stages find the interpreter and other programs.
#[derive(Debug)]
pub struct Programs {
    folders: Vec<PathBuf>,
    /// Not resolved through links: that would leave a virtualenv.
    pub(crate) python: Result<PathBuf>,
}

impl Programs {
    pub(crate) fn new(root: &Path, python_setting: Option<&str>) -> Self {
        let path = std::env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
        // A relative entry would mean something else in each private folder.
        let (absolute, relative): (Vec<_>, Vec<_>) = env::split_paths(&path).partition(|folder| folder.is_absolute());
        let mut programs = Self { folders: absolute, python: Ok(PathBuf::new()) };
        let in_virtualenv = |folder: PathBuf| Some(folder.join("bin/python")).filter(|python| is_program(python));
        let chosen = match python_setting {
            Some(setting) => {
                in_virtualenv(root.join(paths::from_text(setting))).or_else(|| programs.find(root, setting))
            }
            None => std::env::var_os("VIRTUAL_ENV")
                .and_then(|folder| in_virtualenv(root.join(folder)))
                .or_else(|| in_virtualenv(root.join(".venv"))),
        };
        // Plain `python3` is first on PATH already, and moving its folder up would hide other programs.
        if let Some(folder) = chosen.as_deref().and_then(Path::parent) {
            programs.folders.insert(0, folder.to_owned());
        }
        programs.python = match (chosen, python_setting) {
            (Some(python), _) => Ok(python),
            (None, Some(setting)) => Err(Error::new(format!("the Python interpreter `{setting}` was not found"))
                .hint("install it, or correct `python:`; `python3 -m venv .venv` makes a virtualenv")),
            (None, None) => programs.find(root, "python3").ok_or_else(|| {
                Error::new("no Python interpreter was found")
                    .hint("install python3, or name one with `python:` in ckb.yaml")
            }),
        };
        programs.folders.extend(relative);
        programs
    }

    pub fn python(&self) -> Result<&Path> {
        self.python.as_deref().map_err(Error::clone)
    }

    /// A program as a shell in `root` would find it.
    pub fn find(&self, root: &Path, name: &str) -> Option<PathBuf> {
        if name.contains('/') {
            return Some(paths::normalize(&root.join(paths::from_text(name)))).filter(|path| is_program(path));
        }
        self.folders.iter().map(|folder| root.join(folder).join(name)).find(|path| is_program(path))
    }

    pub(crate) fn path_variable(&self) -> OsString {
        // A folder with a colon in its name cannot be on PATH.
        let usable = self.folders.iter().filter(|folder| !folder.as_os_str().as_encoded_bytes().contains(&b':'));
        env::join_paths(usable).unwrap_or_default()
    }
}

/// `PYTHONPATH` without its relative entries, which belong to the project, and are followed as its code.
pub fn absolute_python_path() -> OsString {
    let path = env::var_os("PYTHONPATH").unwrap_or_default();
    env::join_paths(env::split_paths(&path).filter(|folder| folder.is_absolute())).unwrap_or_default()
}

pub fn is_locale_variable(name: &str) -> bool {
    name == "LANG" || name == "LANGUAGE" || name.starts_with("LC_")
}

fn is_program(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|found| found.is_file() && found.permissions().mode() & 0o111 != 0)
}
