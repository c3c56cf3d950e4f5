//! What the project's git repository holds. Where there is none, or no git, it holds nothing.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// Keeps a command line short.
const PATHS_AT_ONCE: usize = 256;

/// Whether git's index has a file at or below the project path `at`.
pub fn tracks(root: &Path, at: &Path) -> bool {
    !index_below(root, at).is_empty()
}

/// Whether the index has each of `files`, which lie at or below `at`, just as it is now.
pub fn holds(root: &Path, at: &Path, files: &[PathBuf]) -> bool {
    let index = index_below(root, at);
    let Some(ids) = files.iter().map(|file| index.get(file)).collect::<Option<Vec<_>>>() else { return false };
    // `git status` would pass over a file that is marked as unchanged, so each is hashed.
    files.chunks(PATHS_AT_ONCE).zip(ids.chunks(PATHS_AT_ONCE)).all(|(files, ids)| {
        let hashed = git(root, &["hash-object", "--"], files).unwrap_or_default();
        hashed.trim_ascii_end().split(|byte| *byte == b'\n').eq(ids.iter().map(|id| id.as_slice()))
    })
}

/// The id of the object for each path.
fn index_below(root: &Path, at: &Path) -> HashMap<PathBuf, Vec<u8>> {
    let listed = git(root, &["--literal-pathspecs", "ls-files", "--stage", "-z", "--"], &[at.to_owned()]);
    let entry = |line: &[u8]| {
        let (facts, path) = line.split_at(line.iter().position(|byte| *byte == b'\t')?);
        Some((OsStr::from_bytes(&path[1..]).into(), facts.split(|byte| *byte == b' ').nth(1)?.to_vec()))
    };
    listed.unwrap_or_default().split(|byte| *byte == 0).filter_map(entry).collect()
}

fn git(root: &Path, words: &[&str], paths: &[PathBuf]) -> Option<Vec<u8>> {
    let mut command = Command::new("git");
    let output = command.args(words).args(paths).current_dir(root).stdin(Stdio::null()).output().ok()?;
    output.status.success().then_some(output.stdout)
}
