//! *Keepers*: the files that people and their tools put in a folder of results, and that stay when it is replaced.

use std::io;
use std::path::{Path, PathBuf};

use fs_err as fs;

use crate::{Content, Modes, copy_content, publish};

const NAMES: [&str; 3] = [".gitkeep", ".gitignore", ".DS_Store"];

fn is_keeper(path: &Path) -> bool {
    path.file_name().is_some_and(|name| NAMES.iter().any(|keeper| name == *keeper))
}

impl Content {
    /// The keepers in a folder, at any depth, by their paths in it.
    pub(crate) fn keepers(&self) -> Vec<(PathBuf, &Self)> {
        let mut leaves = self.leaves(Path::new(""));
        leaves.retain(|(path, _)| is_keeper(path));
        leaves
    }

    /// Also without the inner folders that held nothing else.
    pub(crate) fn without_keepers(&self) -> Self {
        let Self::Folder { entries, stamp } = self else { return self.clone() };
        let is_empty = |content: &Self| matches!(content, Self::Folder { entries, .. } if entries.is_empty());
        let mut kept = Vec::new();
        for (name, entry) in entries {
            let rest = entry.without_keepers();
            let is_dropped = match entry {
                Self::Folder { .. } => is_empty(&rest) && !is_empty(entry),
                _ => is_keeper(name.as_ref()),
            };
            if !is_dropped {
                kept.push((name.clone(), rest));
            }
        }
        Self::Folder { entries: kept, stamp: *stamp }
    }
}

/// Copies the keepers of `content`, which is at `from`, into the folder `to`, in the place of any that it has.
pub(crate) fn copy(content: &Content, from: &Path, to: &Path) -> io::Result<()> {
    for (inner, keeper) in content.keepers() {
        let copy = to.join(&inner);
        fs::create_dir_all(copy.parent().unwrap_or(to))?;
        if copy.symlink_metadata().is_ok() {
            publish::remove(&copy)?;
        }
        copy_content(keeper, &from.join(&inner), &copy, Modes::Kept, &|_| false)?;
    }
    Ok(())
}

/// Removes `content`, which is at `path`, but for its keepers.
pub(crate) fn remove_all_else(content: &Content, path: &Path) -> io::Result<()> {
    match content {
        Content::Folder { entries, .. } if !content.keepers().is_empty() => {
            entries.iter().try_for_each(|(name, entry)| remove_all_else(entry, &path.join(name)))
        }
        _ if is_keeper(path) => Ok(()),
        _ => publish::remove(path),
    }
}
