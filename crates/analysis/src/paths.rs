//! Paths as ckb holds them: relative to the project unless they are absolute, with no `.`
//! and with `..` only at the start. The project itself is the empty path.

use std::path::{Component, Path, PathBuf};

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
