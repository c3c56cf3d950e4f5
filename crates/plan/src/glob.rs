//! Globs as a shell reads them: `*` stays within one name and passes over hidden ones, and `**`
//! is any number of folders. A folder that matches stands for everything in it.

use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};

use fs_err as fs;
use globset::{GlobBuilder, GlobMatcher};
use serde::{Deserialize, Serialize};

/// A path with wildcards.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(into = "PathBuf", try_from = "PathBuf")]
pub struct Glob {
    pattern: PathBuf,
    /// The names before the first wildcard.
    base: PathBuf,
    steps: Vec<Step>,
}

#[derive(Clone, Debug)]
enum Step {
    Name { matcher: GlobMatcher, takes_hidden: bool },
    AnyFolders,
}

impl PartialEq for Glob {
    fn eq(&self, other: &Self) -> bool {
        self.pattern == other.pattern
    }
}

impl From<Glob> for PathBuf {
    fn from(glob: Glob) -> Self {
        glob.pattern
    }
}

impl TryFrom<PathBuf> for Glob {
    type Error = String;

    fn try_from(pattern: PathBuf) -> Result<Self, String> {
        Self::new(&pattern).ok_or_else(|| format!("{} is not a glob", pattern.display()))
    }
}

fn has_wildcard(name: &str) -> bool {
    name.contains(['*', '?'])
        || (name.contains('[') && name.contains(']'))
        || (name.contains('{') && (name.contains(',') || name.contains("..")))
}

/// Bash's `{2020..2023}` becomes `*`, which matches more and so misses nothing.
fn without_ranges(name: &str) -> String {
    let range = name.split_once('{').and_then(|(before, rest)| Some((before, rest.split_once('}')?)));
    match range {
        Some((before, (inner, after))) if inner.contains("..") => format!("{before}*{}", without_ranges(after)),
        _ => name.to_owned(),
    }
}

fn is_hidden(name: &OsStr) -> bool {
    name.as_encoded_bytes().starts_with(b".")
}

impl Glob {
    /// `None` if the path has no wildcard, or is not a valid glob.
    pub fn new(pattern: &Path) -> Option<Self> {
        let (mut base, mut steps) = (PathBuf::new(), Vec::new());
        for name in pattern {
            let name = name.to_str()?;
            if steps.is_empty() && !has_wildcard(name) {
                base.push(name);
            } else if name == "**" {
                steps.push(Step::AnyFolders);
            } else {
                let matcher = GlobBuilder::new(&without_ranges(name)).build().ok()?.compile_matcher();
                steps.push(Step::Name { matcher, takes_hidden: name.starts_with('.') });
            }
        }
        (!steps.is_empty()).then(|| Self { pattern: pattern.to_owned(), base, steps })
    }

    pub fn pattern(&self) -> &Path {
        &self.pattern
    }

    pub fn base(&self) -> &Path {
        &self.base
    }

    /// Whether `path`, or a folder above it, matches.
    pub fn covers(&self, path: &Path) -> bool {
        self.follows(path, false)
    }

    /// Whether anything in a folder at `path` could match.
    pub(crate) fn enters(&self, path: &Path) -> bool {
        self.base.starts_with(path) || (!matches!(self.steps[..], [Step::AnyFolders, ..]) && self.follows(path, true))
    }

    fn follows(&self, path: &Path, may_go_on: bool) -> bool {
        fn follows(steps: &[Step], names: &[&OsStr], may_go_on: bool) -> bool {
            match (steps.split_first(), names.split_first()) {
                (None, _) => true,
                (_, None) => may_go_on,
                (Some((Step::AnyFolders, later)), Some((name, inner))) => {
                    follows(later, names, may_go_on) || (!is_hidden(name) && follows(steps, inner, may_go_on))
                }
                (Some((step, later)), Some((name, inner))) => step.takes(name) && follows(later, inner, may_go_on),
            }
        }
        path.strip_prefix(&self.base).is_ok_and(|rest| follows(&self.steps, &Vec::from_iter(rest), may_go_on))
    }

    /// The matches in order, in the form of the pattern: relative to `root`, or absolute.
    /// `skip` gets a full path and whether it is a folder.
    pub fn expand(&self, root: &Path, skip: &dyn Fn(&Path, bool) -> bool) -> io::Result<Vec<PathBuf>> {
        let mut found = Vec::new();
        if root.join(&self.base).is_dir() {
            expand(root, &self.base, &self.steps, skip, &mut found)?;
        }
        found.sort();
        found.dedup_by(|later, earlier| later.starts_with(earlier));
        Ok(found)
    }
}

impl Step {
    fn takes(&self, name: &OsStr) -> bool {
        match self {
            Self::Name { matcher, takes_hidden } => (*takes_hidden || !is_hidden(name)) && matcher.is_match(name),
            Self::AnyFolders => !is_hidden(name),
        }
    }
}

fn expand(
    root: &Path,
    folder: &Path,
    steps: &[Step],
    skip: &dyn Fn(&Path, bool) -> bool,
    found: &mut Vec<PathBuf>,
) -> io::Result<()> {
    let Some((step, later)) = steps.split_first() else { return Ok(()) };
    let is_any = matches!(step, Step::AnyFolders);
    if is_any {
        expand(root, folder, later, skip, found)?;
    }
    for entry in fs::read_dir(root.join(folder))? {
        let entry = entry?;
        let name = &entry.file_name();
        if !step.takes(name) {
            continue;
        }
        let kind = match entry.file_type() {
            // It was deleted after the folder was listed.
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            kind => kind?,
        };
        let full = entry.path();
        let is_folder = kind.is_dir() || (kind.is_symlink() && full.is_dir());
        if skip(&full, is_folder) || (kind.is_symlink() && !full.exists()) {
            continue;
        }
        if later.is_empty() {
            found.push(folder.join(name));
        } else if is_any && kind.is_dir() {
            // Links are not followed here, so a loop of them cannot hold the walk.
            expand(root, &folder.join(name), steps, skip, found)?;
        } else if !is_any && is_folder {
            expand(root, &folder.join(name), later, skip, found)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use fs_err as fs;

    use super::*;

    #[test]
    fn matching_and_expanding_agree_with_a_shell() {
        let root = tempfile::tempdir().unwrap();
        let files = ["d/.h.csv", "d/a.csv", "d/b.txt", "d/e/c.csv", "top.csv"];
        fs::create_dir_all(root.path().join("d/e")).unwrap();
        files.iter().for_each(|file| fs::write(root.path().join(file), "").unwrap());
        for (pattern, expected) in [
            ("*.csv", &["top.csv"][..]),
            ("d/*.csv", &["d/a.csv"]),
            ("d/.*.csv", &["d/.h.csv"]),
            ("d/*/*.csv", &["d/e/c.csv"]),
            ("**/*.csv", &["d/a.csv", "d/e/c.csv", "top.csv"]),
            ("d/{a,b}.*", &["d/a.csv", "d/b.txt"]),
            ("missing/*.csv", &[]),
        ] {
            let glob = Glob::new(Path::new(pattern)).unwrap();
            let expanded = glob.expand(root.path(), &|_, _| false).unwrap();
            assert_eq!(expanded, Vec::from_iter(expected.iter().map(PathBuf::from)), "{pattern}");
            assert_eq!(Vec::from_iter(files.into_iter().filter(|file| glob.covers(Path::new(file)))), expected);
        }
    }
}
