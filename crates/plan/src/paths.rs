//! What only the disk can tell of a path. The rest is in `ckb_analysis::paths`, which this passes on.

use std::path::{Path, PathBuf};

pub use ckb_analysis::paths::{from_text, is_inside, normalize};
use fs_err as fs;

/// The project-relative form of a path that leaves the project and comes back, or is absolute.
pub fn within(root: &Path, path: &Path) -> Option<PathBuf> {
    if is_inside(path) {
        return Some(path.to_owned());
    }
    let absolute = normalize(&root.join(path));
    if let Ok(inner) = absolute.strip_prefix(root) {
        return Some(inner.to_owned());
    }
    // The project may be reached through a link, as `/tmp` is on macOS.
    let is_root = |above: &&Path| fs::canonicalize(above).is_ok_and(|real| real == root);
    Some(absolute.strip_prefix(absolute.ancestors().find(is_root)?).ok()?.to_owned())
}

pub fn is_virtualenv(folder: &Path) -> bool {
    folder.join("pyvenv.cfg").exists() || folder.join("conda-meta").exists()
}

pub fn is_url(text: &str) -> bool {
    text.split_once("://").is_some_and(|(scheme, rest)| {
        scheme.len() > 1 && scheme.chars().all(|c| c.is_ascii_alphanumeric() || "+:".contains(c)) && !rest.is_empty()
    })
}
