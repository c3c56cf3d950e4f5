//! The paths that `ignore` keeps out of a stage's reads.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::{Error, FileSet, Glob, Result, paths};

/// The entries of `ignore`, from the stage and from the top of the pipeline.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Ignored(Vec<Pattern>);

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Pattern {
    written: PathBuf,
    files: FileSet,
    /// As in `.gitignore`, `*.log` holds in every folder.
    is_for_any_folder: bool,
}

impl Ignored {
    pub(crate) fn new<'a>(root: &Path, entries: impl Iterator<Item = &'a String>) -> Result<Self> {
        let mut patterns = Vec::new();
        for entry in entries {
            let path = paths::from_text(entry);
            let path = paths::within(root, &path).unwrap_or_else(|| paths::normalize(&root.join(path)));
            if path.as_os_str().is_empty() {
                return Err(Error::new(format!("`ignore` has `{entry}`, which is the whole project"))
                    .hint("name paths or globs; to have a stage not watched at all, set `watch: false`"));
            }
            let glob = Glob::new(&path);
            let is_for_any_folder = glob.is_some() && !entry.contains('/');
            patterns.push(Pattern {
                written: entry.into(),
                files: glob.map_or(FileSet::Path(path), FileSet::Glob),
                is_for_any_folder,
            });
        }
        Ok(Self(patterns))
    }

    /// The entry that covers a path, which is relative to the project at `root`, starts with `~`, or is absolute.
    pub fn entry_for(&self, root: &Path, path: &Path) -> Option<&Path> {
        if self.0.is_empty() {
            return None;
        }
        let outside = match path.strip_prefix("~").ok().zip(std::env::home_dir()) {
            Some((inner, home)) => Some(home.join(inner)),
            None => (!paths::is_inside(path)).then(|| paths::normalize(&root.join(path))),
        };
        let path = outside.as_deref().unwrap_or(path);
        let covers = |pattern: &&Pattern| match pattern.is_for_any_folder {
            true => path.iter().any(|name| pattern.files.covers(Path::new(name))),
            false => pattern.files.covers(path),
        };
        self.0.iter().find(covers).map(|pattern| pattern.written.as_path())
    }

    pub fn has_entry(&self, entry: &Path) -> bool {
        self.0.iter().any(|pattern| pattern.written == entry)
    }
}
