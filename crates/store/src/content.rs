//! What is at a path: a file's digest, or a folder as a Merkle tree.

use std::ffi::OsString;
use std::fs::Metadata;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use ckb_model::{Digest, Encoder, Shape};
use fs_err as fs;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::stat_cache::{self, Stamp};
use crate::{Error, Result, Store};

/// Below this many files, starting threads costs more than it saves.
const PARALLEL_FROM: usize = 64;

/// What a scan found at a path: a tree with the digest and the stamp of each file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Content {
    File {
        digest: Digest,
        is_program: bool,
        stamp: Stamp,
    },
    /// Entries are sorted by name.
    Folder {
        entries: Vec<(OsString, Content)>,
        stamp: Stamp,
    },
    Link(PathBuf),
}

/// How to scan folders.
#[derive(Clone, Copy)]
pub enum Scan<'a> {
    /// A result: every entry counts, and links stay links.
    Exactly,
    /// The user's files: a link stands for what it leads to, and entries for which this function
    /// (of the path, and whether it is a folder) is true are left out.
    Skipping(&'a (dyn Fn(&Path, bool) -> bool + Sync)),
}

impl Content {
    pub fn digest(&self) -> Digest {
        match self {
            Self::File { digest, .. } => *digest,
            Self::Link(target) => Encoder::new("ckb link 1").field(target.as_os_str().as_bytes()).finish(),
            Self::Folder { entries, .. } => {
                let mut encoder = Encoder::new("ckb folder 1");
                for (name, entry) in entries {
                    let shape = if matches!(entry, Self::Link(_)) { "link" } else { entry.shape().as_str() };
                    encoder.field(name.as_bytes()).field(shape).field(entry.digest().0);
                }
                encoder.finish()
            }
        }
    }

    pub fn shape(&self) -> Shape {
        match self {
            Self::Folder { .. } => Shape::Folder,
            Self::File { is_program: true, .. } => Shape::Program,
            _ => Shape::File,
        }
    }

    pub fn size(&self) -> u64 {
        match self {
            Self::File { stamp, .. } => stamp.size,
            Self::Folder { entries, .. } => entries.iter().map(|(_, entry)| entry.size()).sum(),
            Self::Link(_) => 0,
        }
    }

    /// What is at a path inside it. No link is followed.
    pub fn entry(&self, inner: &Path) -> Option<&Self> {
        inner.iter().try_fold(self, |content, name| {
            let Self::Folder { entries, .. } = content else { return None };
            let position = entries.binary_search_by(|(other, _)| other.as_os_str().cmp(name)).ok()?;
            Some(&entries[position].1)
        })
    }

    /// The paths of everything but folders, in order, given that this is at `path`.
    pub fn files(&self, path: &Path) -> Vec<PathBuf> {
        self.leaves(path).into_iter().map(|(path, _)| path).collect()
    }

    /// The same, each with what it is.
    pub fn leaves(&self, path: &Path) -> Vec<(PathBuf, &Self)> {
        match self {
            Self::Folder { entries, .. } => {
                entries.iter().flat_map(|(name, entry)| entry.leaves(&path.join(name))).collect()
            }
            _ => vec![(path.to_owned(), self)],
        }
    }

    /// The first path at which anything was written since `earlier`, even if it was put back.
    /// An entry that came and went leaves only its folder's stamp, so those can be watched too.
    pub fn moved_since(&self, earlier: &Self, path: &Path, watch_folders: bool) -> Option<PathBuf> {
        let (Self::Folder { entries, stamp }, Self::Folder { entries: before, stamp: stamp_before }) = (self, earlier)
        else {
            return (self != earlier).then(|| path.to_owned());
        };
        for ((name, entry), (name_before, entry_before)) in entries.iter().zip(before) {
            if name != name_before {
                return Some(path.join(name.min(name_before)));
            }
            if let Some(moved) = entry.moved_since(entry_before, &path.join(name), watch_folders) {
                return Some(moved);
            }
        }
        match entries.get(before.len()).or(before.get(entries.len())) {
            Some((name, _)) => Some(path.join(name)),
            None => (watch_folders && stamp != stamp_before).then(|| path.to_owned()),
        }
    }

    /// A digest that any write to any of the files changes.
    pub fn stamps(&self) -> Digest {
        let (mut files, mut encoder) = (Vec::new(), Encoder::new("ckb stamps 1"));
        self.stamped_files(&mut files);
        for (Stamp { inode, mtime, ctime, .. }, _) in files {
            encoder.field([inode, mtime, ctime].map(i64::to_le_bytes).as_flattened());
        }
        encoder.finish()
    }

    pub(crate) fn stamped_files(&self, into: &mut Vec<(Stamp, Digest)>) {
        match self {
            Self::File { digest, stamp, .. } => into.push((*stamp, *digest)),
            Self::Folder { entries, .. } => entries.iter().for_each(|(_, entry)| entry.stamped_files(into)),
            Self::Link(_) => {}
        }
    }

    /// Visits each file with its position among the files.
    fn each_file(&mut self, path: &mut PathBuf, visit: &mut impl FnMut(&Path, &mut Stamp, &mut Digest)) {
        match self {
            Self::File { digest, stamp, .. } => visit(path, stamp, digest),
            Self::Folder { entries, .. } => {
                for (name, entry) in entries {
                    path.push(name);
                    entry.each_file(path, visit);
                    path.pop();
                }
            }
            Self::Link(_) => {}
        }
    }
}

impl Store {
    pub fn scan(&self, path: &Path, how: Scan) -> Result<Content> {
        Ok(self.scan_all(&[path.to_owned()], how)?.remove(0))
    }

    /// Reads only the files that the stat cache does not know.
    pub fn scan_all(&self, paths: &[PathBuf], how: Scan) -> Result<Vec<Content>> {
        let mut contents = each(paths, |path| list(path, how, &[]))?;
        let mut listed = Vec::new();
        contents.iter().for_each(|content| content.stamped_files(&mut listed));
        let stamps: Vec<Stamp> = listed.into_iter().map(|(stamp, _)| stamp).collect();
        let recalled = stat_cache::recall(&self.database.read(), &stamps)?;
        let learned = fill(&mut contents, paths, &recalled)?;
        if !learned.is_empty() {
            // The stat cache only saves time, so a cache that cannot be written is no reason to stop.
            let _ = self.database.write(|transaction| stat_cache::remember(transaction, &learned));
        }
        Ok(contents)
    }
}

/// Reads every file, whatever the stat cache says.
pub(crate) fn read_whole(path: &Path) -> Result<Content> {
    let mut contents = [list(path, Scan::Exactly, &[])?];
    fill(&mut contents, &[path.to_owned()], &[])?;
    let [content] = contents;
    Ok(content)
}

/// Gives each file its digest, from `recalled` (by position) or by hashing it, and returns the
/// digests that are worth remembering.
fn fill(contents: &mut [Content], paths: &[PathBuf], recalled: &[Option<Digest>]) -> Result<Vec<(Stamp, Digest)>> {
    let mut each_unknown = |visit: &mut dyn FnMut(&Path, &mut Stamp, &mut Digest)| {
        let mut recalled = recalled.iter().copied();
        for (content, path) in contents.iter_mut().zip(paths) {
            content.each_file(&mut path.clone(), &mut |path, stamp, digest| match recalled.next().flatten() {
                Some(known) => *digest = known,
                None => visit(path, stamp, digest),
            });
        }
    };
    let mut unknown = Vec::new();
    each_unknown(&mut |path, _, _| unknown.push(path.to_owned()));
    if unknown.is_empty() {
        return Ok(Vec::new());
    }
    let hashed = each(&unknown, |path| stat_cache::hash_steady(path))?;
    let mut next = hashed.iter();
    each_unknown(&mut |_, stamp, digest| {
        if let Some(file) = next.next() {
            (*stamp, *digest) = (file.stamp, file.digest);
        }
    });
    Ok(hashed.iter().filter_map(|file| Some((file.entry?, file.digest))).collect())
}

fn each<T: Sync, U: Send>(items: &[T], work: impl Fn(&T) -> Result<U> + Sync + Send) -> Result<Vec<U>> {
    if items.len() < PARALLEL_FROM { items.iter().map(work).collect() } else { items.par_iter().map(work).collect() }
}

/// The tree at `path` with stamps but no digests yet. `above` holds the folders on the way here.
pub(crate) fn list(path: &Path, how: Scan, above: &[Stamp]) -> Result<Content> {
    let found = match how {
        Scan::Exactly => fs::symlink_metadata(path)?,
        Scan::Skipping(_) => fs::metadata(path)?,
    };
    describe(path, &found, how, above)
}

fn describe(path: &Path, found: &Metadata, how: Scan, above: &[Stamp]) -> Result<Content> {
    let stamp = Stamp::of(found);
    if found.is_file() {
        return Ok(Content::File { digest: Digest::default(), is_program: found.mode() & 0o100 != 0, stamp });
    }
    if found.is_symlink() {
        return Ok(Content::Link(fs::read_link(path)?));
    }
    if !found.is_dir() {
        return Err(Error::SpecialFile(path.to_owned()));
    }
    if above.iter().any(|folder| (folder.device, folder.inode) == (stamp.device, stamp.inode)) {
        return Err(Error::LinkLoop(path.to_owned()));
    }
    let above = [above, &[stamp]].concat();
    let listing = fs::read_dir(path)?.collect::<io::Result<Vec<_>>>()?;
    let entries = each(&listing, |entry| {
        let path = entry.path();
        let mut found = match entry.metadata() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            found => found?,
        };
        if let Scan::Skipping(skip) = how {
            if found.is_symlink() {
                // A link that leads nowhere stays a link.
                found = fs::metadata(&path).unwrap_or(found);
            }
            if skip(&path, found.is_dir()) {
                return Ok(None);
            }
        }
        Ok(Some((entry.file_name(), describe(&path, &found, how, &above)?)))
    })?;
    let mut entries: Vec<_> = entries.into_iter().flatten().collect();
    entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    Ok(Content::Folder { entries, stamp })
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use fs_err as fs;
    use fs_err::os::unix::fs::symlink;

    use super::*;
    use crate::testing::project;

    #[test]
    fn names_bytes_run_bits_empty_folders_and_links_all_count() {
        let (_folder, root, store) = project();
        let data = root.join("data");
        fs::create_dir(&data).unwrap();
        let edits: [&dyn Fn() -> io::Result<()>; 7] = [
            &|| Ok(()),
            &|| fs::write(data.join("a"), "1"),
            &|| fs::write(data.join("a"), "2"),
            &|| fs::rename(data.join("a"), data.join("b")),
            &|| fs::set_permissions(data.join("b"), PermissionsExt::from_mode(0o755)),
            &|| fs::create_dir(data.join("empty")),
            &|| symlink("b", data.join("link")),
        ];
        let digests = edits.map(|edit| {
            edit().unwrap();
            store.scan(&data, Scan::Exactly).unwrap().digest()
        });
        assert_eq!(std::collections::BTreeSet::from(digests).len(), 7);
    }

    #[test]
    fn a_link_loop_is_an_error() {
        let (_folder, root, store) = project();
        fs::create_dir(root.join("data")).unwrap();
        symlink(".", root.join("data/again")).unwrap();
        let scanned = store.scan(&root.join("data"), Scan::Skipping(&|_, _| false));
        assert!(matches!(scanned, Err(Error::LinkLoop(_))));
    }
}
