//! The private folder as a mirror of the project, and of the folders above it, that is filled on demand.
//!
//! A file that is only listed or asked about gets a *placeholder*: a sparse file with its size, mode and time. Its
//! bytes are copied into that when it is opened, so the inode stays the one that `stat` showed.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File, FileTimes, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use super::zones::{Zones, is_within};
use crate::ProjectFiles;
use crate::private_folder::LEVEL;
use crate::spawn::wait_for_starting_children;

/// A larger file is linked and not copied, unless the stage writes to it or could tell a link from a file.
const COPIED_UP_TO: u64 = 16 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stand {
    Placeholder { may_link: bool },
    Link,
    Copy,
}

pub struct Mirror {
    files: ProjectFiles,
    /// What stands for the project.
    pub folder: PathBuf,
    /// What stands for `/`.
    pub top: PathBuf,
    /// The paths for which the project has been consulted. What the stage does there afterwards is final.
    settled: HashSet<PathBuf>,
    /// The files that were brought on demand, as long as the stage has not written to them.
    brought: HashMap<PathBuf, Stand>,
    /// The links that were brought.
    links: HashSet<PathBuf>,
    complete_folders: HashSet<PathBuf>,
    /// The bytes that had to be written out for each large file.
    pub copied: Vec<(PathBuf, u64)>,
}

impl Mirror {
    /// `folder` lies in as many folders named [`LEVEL`] as the project has folders above it.
    pub fn new(files: ProjectFiles, folder: &Path) -> Self {
        let depth = files.root.iter().count() - 1;
        Self {
            top: folder.ancestors().nth(depth).unwrap_or(folder).to_owned(),
            folder: folder.to_owned(),
            files,
            settled: HashSet::new(),
            brought: HashMap::new(),
            links: HashSet::new(),
            complete_folders: HashSet::new(),
            copied: Vec::new(),
        }
    }

    pub fn holds(&self, path: &Path) -> bool {
        is_within(path, &self.top)
    }

    /// How a read names a path in here: from the project, with `..` for the folders above it.
    pub fn name_of(&self, path: &Path) -> PathBuf {
        let mut climbs = PathBuf::new();
        for base in self.folder.ancestors() {
            match path.strip_prefix(base) {
                Ok(inner) if inner.starts_with("~") && base == self.folder => return Path::new(".").join(inner),
                Ok(inner) => return climbs.iter().chain(inner).collect(),
                Err(_) => climbs.push(".."),
            }
        }
        path.to_owned()
    }

    /// The real path that a path in here stands for.
    pub fn original(&self, path: &Path) -> PathBuf {
        super::zones::normalized(&self.files.root.join(self.name_of(path)))
    }

    /// Puts at `path` what stands for the project's entry, unless that has been done or something is there.
    /// The folder that holds it must be there.
    pub fn provide(&mut self, path: &Path, zones: &mut Zones) -> io::Result<()> {
        if !self.settled.insert(path.to_owned()) || path.symlink_metadata().is_ok() {
            return Ok(());
        }
        let (name, real) = (self.name_of(path), self.original(path));
        if self.files.out_at(&name).is_some() || self.files.is_hidden(&name) {
            return Ok(());
        }
        if self.files.holds_outs(&name) {
            return fs::create_dir(path);
        }
        // As in `../project/data`.
        if self.files.root.starts_with(&real) {
            return symlink(LEVEL, path);
        }
        let Ok(mut found) = real.symlink_metadata() else {
            // The stage may be waiting for it.
            self.settled.remove(path);
            return Ok(());
        };
        if found.is_symlink() {
            if self.files.is_placed_link(&real) {
                return Ok(());
            }
            match real.canonicalize() {
                // A link out of the project stands for what it leads to, so that no write can go through it.
                Ok(target) if self.is_data_outside(&real, &target, zones) => found = target.metadata()?,
                _ => return self.link(&self.in_here(fs::read_link(&real)?), path),
            }
        }
        if zones.is_system(&real) || (found.is_dir() && zones.is_software(&real)) {
            self.link(&real, path)
        } else if found.is_dir() {
            fs::create_dir(path)?;
            fs::set_permissions(path, Permissions::from_mode(found.mode() | 0o700))
        } else if found.is_file() {
            self.brought.insert(path.to_owned(), Stand::Placeholder { may_link: found.len() > COPIED_UP_TO });
            placeholder(path, &found)
        } else {
            self.link(&real, path)
        }
    }

    pub fn would_be_folder(&self, path: &Path) -> bool {
        self.original(path).symlink_metadata().is_ok_and(|found| found.is_dir())
            || self.files.holds_outs(&self.name_of(path))
    }

    /// An empty folder stands for `.git`, so that a search for the project's root ends here and not above the cache.
    pub fn provide_git_marker(&mut self, path: &Path) -> io::Result<()> {
        if path.symlink_metadata().is_err() && self.original(path).exists() {
            fs::create_dir(path)?;
        }
        Ok(())
    }

    fn is_data_outside(&self, link: &Path, target: &Path, zones: &mut Zones) -> bool {
        let leads_back =
            link.parent().and_then(|folder| folder.canonicalize().ok()).is_some_and(|own| own.starts_with(target));
        let is_software = target.ancestors().any(|above| zones.is_software(above));
        !(target.starts_with(&self.files.root) || leads_back || is_software || zones.is_system(target))
    }

    /// An absolute path into the project, as one into the mirror.
    fn in_here(&self, target: PathBuf) -> PathBuf {
        target.strip_prefix(&self.files.root).map(|inner| self.folder.join(inner)).unwrap_or(target)
    }

    fn link(&mut self, target: &Path, path: &Path) -> io::Result<()> {
        self.links.insert(path.to_owned());
        symlink(target, path)
    }

    /// Provides every entry of a folder, the first time that it is asked to. Returns their paths.
    pub fn complete(&mut self, folder: &Path, zones: &mut Zones) -> io::Result<Vec<PathBuf>> {
        let name = self.name_of(folder);
        if !self.complete_folders.insert(folder.to_owned()) || self.files.out_at(&name).is_some() {
            return Ok(Vec::new());
        }
        let paths = Vec::from_iter(self.files.names_in(&name).keys().map(|entry| folder.join(entry)));
        paths.iter().try_for_each(|path| self.provide(path, zones))?;
        Ok(paths)
    }

    /// Whether it is a link that only stands for a large file.
    pub fn is_linked_file(&self, path: &Path) -> bool {
        self.brought.get(path) == Some(&Stand::Link)
    }

    /// Prepares for a call that follows links and writes nothing, so that a link serves as well as the file.
    pub fn link_if_large(&mut self, path: &Path) -> io::Result<()> {
        if self.brought.get(path) == Some(&Stand::Placeholder { may_link: true }) {
            fs::remove_file(path)?;
            symlink(self.original(path), path)?;
            self.brought.insert(path.to_owned(), Stand::Link);
        }
        Ok(())
    }

    /// Prepares for any other call. The file is never linked after that.
    pub fn keep_as_file(&mut self, path: &Path) -> io::Result<()> {
        match self.brought.get(path) {
            None | Some(Stand::Copy) => return Ok(()),
            Some(Stand::Placeholder { .. }) => {}
            Some(Stand::Link) => {
                fs::remove_file(path)?;
                placeholder(path, &self.original(path).metadata()?)?;
            }
        }
        self.brought.insert(path.to_owned(), Stand::Placeholder { may_link: false });
        Ok(())
    }

    /// Gives a placeholder its bytes.
    pub fn fill(&mut self, path: &Path) -> io::Result<()> {
        if !matches!(self.brought.get(path), Some(Stand::Placeholder { .. })) {
            return Ok(());
        }
        let mut original = File::open(self.original(path))?;
        let found = original.metadata()?;
        fs::set_permissions(path, Permissions::from_mode(0o600))?;
        let mut copy = File::options().write(true).open(path)?;
        // Within one file system, the kernel shares the blocks where it can.
        let started = std::time::Instant::now();
        let length = io::copy(&mut original, &mut copy)?;
        if length > COPIED_UP_TO && started.elapsed().as_millis() > 50 {
            self.copied.push((self.name_of(path), length));
        }
        copy.set_len(length)?;
        take_mode_and_time(&copy, &found)?;
        drop(copy);
        if found.mode() & 0o111 != 0 {
            wait_for_starting_children();
        }
        self.brought.insert(path.to_owned(), Stand::Copy);
        Ok(())
    }

    /// The stage is about to change or remove what is there.
    pub fn give_up(&mut self, path: &Path) {
        self.settled.insert(path.to_owned());
        self.brought.remove(path);
        self.links.remove(path);
    }

    pub fn placeholders(&self) -> Vec<PathBuf> {
        let empty = self.brought.iter().filter(|(_, stand)| matches!(stand, Stand::Placeholder { .. }));
        empty.map(|(path, _)| path.clone()).collect()
    }

    /// Whether it was brought on demand, and the stage has not written to it.
    pub fn is_as_brought(&self, path: &Path) -> bool {
        self.brought.contains_key(path) || self.links.contains(path)
    }

    /// Bringing an entry changes its folder's time, so that is put back when the stage asks for it.
    pub fn restore_time(&self, folder: &Path) {
        if let Ok(time) = self.original(folder).metadata().and_then(|found| found.modified()) {
            let _ = File::open(folder).and_then(|folder| folder.set_modified(time));
        }
    }
}

fn placeholder(path: &Path, original: &Metadata) -> io::Result<()> {
    let file = File::create_new(path)?;
    file.set_len(original.len())?;
    take_mode_and_time(&file, original)?;
    drop(file);
    Ok(())
}

fn take_mode_and_time(file: &File, original: &Metadata) -> io::Result<()> {
    file.set_times(FileTimes::new().set_modified(original.modified()?))?;
    file.set_permissions(Permissions::from_mode(original.mode() & 0o777))
}
