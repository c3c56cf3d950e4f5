//! The one way by which analysis sees files.

use std::io;
use std::path::{Path, PathBuf};

/// A project's files. A path is relative to the project, unless it is absolute.
pub trait Loader {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>>;

    fn is_file(&self, path: &Path) -> bool;

    fn is_folder(&self, path: &Path) -> bool;

    /// The same path from the project's root, if it leads into the project.
    fn in_project(&self, path: &Path) -> Option<PathBuf>;

    /// The Python files at any depth below a folder, by their paths from it. Results and virtualenvs are left out.
    fn python_files(&self, folder: &Path) -> io::Result<Vec<PathBuf>>;
}
