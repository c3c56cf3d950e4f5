//! Paths as the plan holds them: relative to the project unless they are absolute, with no `.`
//! and with `..` only at the start. The project itself is the empty path.

use std::path::{Component, Path, PathBuf};

use fs_err as fs;

pub fn normalize(path: &Path) -> PathBuf {
    let mut normal = PathBuf::new();
    for part in path.components() {
        match (part, normal.components().next_back()) {
            (Component::CurDir, _) | (Component::ParentDir, Some(Component::RootDir)) => {}
            (Component::ParentDir, Some(Component::Normal(_))) => drop(normal.pop()),
            _ => normal.push(part),
        }
    }
    normal
}

/// Normalizes a path as a user wrote it, with `~` for their home.
pub fn from_text(text: &str) -> PathBuf {
    let in_home = text.strip_prefix("~/").or((text == "~").then_some(""));
    match in_home.and_then(|rest| Some((rest, std::env::home_dir()?))) {
        Some((rest, home)) => normalize(&home.join(rest)),
        None => normalize(Path::new(text)),
    }
}

pub fn is_inside(path: &Path) -> bool {
    !path.is_absolute() && !path.starts_with("..")
}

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dots_are_resolved_as_far_as_the_text_allows() {
        for (written, normal) in
            [("./a/./b/", "a/b"), ("a/../b", "b"), ("a/../../b", "../b"), ("/../a", "/a"), (".", "")]
        {
            assert_eq!(from_text(written), Path::new(normal));
        }
    }
}
