//! A folder that is filled for one run, and can tell afterwards what the run wrote there.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use fs_err as fs;

/// The name of a private folder, and of each folder that stands for one above the project.
pub(crate) const LEVEL: &str = "_ckb";

/// What is at each path, in enough detail to see that it was written.
type Listing = BTreeMap<PathBuf, (u64, u64, i64, i64)>;

/// The working folder of one run. Paths in it are given from its top, and may start with `..`.
pub struct PrivateFolder {
    path: PathBuf,
    /// The folders that are known to be there, and to be no links.
    plain_folders: HashSet<PathBuf>,
    /// Where the run is meant to write.
    outputs: Vec<PathBuf>,
    as_filled: Listing,
}

impl PrivateFolder {
    /// It lies so deep in `scratch` that a path with `climbs` times `..` stays in there. The caller makes it.
    pub fn inside(scratch: &Path, climbs: usize) -> Self {
        let mut path = scratch.to_owned();
        path.extend(std::iter::repeat_n(LEVEL, climbs + 1));
        Self { path, plain_folders: HashSet::new(), outputs: Vec::new(), as_filled: Listing::new() }
    }

    /// One for a watched run, with a folder above it for each that the project at `root` has.
    pub fn mirroring(scratch: &Path, root: &Path) -> Self {
        Self::inside(scratch, root.iter().count() - 1)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// False if the way to `at` leads through a link, behind which nothing may be made.
    pub fn make_parents(&mut self, at: &Path) -> io::Result<bool> {
        let mut folder = self.path.clone();
        for name in at.parent().into_iter().flatten() {
            folder.push(name);
            if !self.plain_folders.contains(&folder) {
                match folder.symlink_metadata() {
                    Ok(found) if !found.is_dir() => return Ok(false),
                    Ok(_) => {}
                    Err(_) => fs::create_dir(&folder)?,
                }
                self.plain_folders.insert(folder.clone());
            }
        }
        Ok(true)
    }

    /// From here on, any write other than to `outputs` is a change.
    pub fn mark_filled(&mut self, outputs: Vec<PathBuf>) -> io::Result<()> {
        self.outputs = outputs;
        self.as_filled = self.list()?;
        Ok(())
    }

    /// The files that have been made or written since it was filled.
    pub fn changed_files(&self) -> Vec<PathBuf> {
        let mut now = self.list().unwrap_or_default();
        now.retain(|path, stamp| self.as_filled.get(path) != Some(stamp));
        now.into_keys().collect()
    }

    fn list(&self) -> io::Result<Listing> {
        let mut listing = Listing::new();
        let mut folders = vec![PathBuf::new()];
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(self.path.join(&folder))? {
                let entry = entry?;
                let path = folder.join(entry.file_name());
                if self.outputs.contains(&path) || entry.file_name() == "__pycache__" {
                    continue;
                }
                let found = entry.metadata()?;
                if found.is_dir() {
                    folders.push(path);
                } else {
                    listing.insert(path, (found.ino(), found.size(), found.mtime(), found.mtime_nsec()));
                }
            }
        }
        Ok(listing)
    }
}
