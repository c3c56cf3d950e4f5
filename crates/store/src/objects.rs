//! Objects: files and folders under their digests.
//!
//! Read-only modes stop neither root nor a failing disk, so an object is checked against its
//! digest each time it is about to be served. The stat cache makes that a `stat`.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use ckb_model::{Digest, Object, Shape};
use fs_err as fs;

use crate::stat_cache::Stamp;
use crate::{Admitted, Content, Error, Result, Scan, Store, publish};

/// Whether an object's bytes are in the cache, and match its digest.
pub enum Presence {
    Whole(Content),
    Absent,
    Damaged,
}

impl Store {
    pub fn object_path(&self, object: &Object) -> PathBuf {
        let hex = object.digest.to_string();
        let mark = if object.shape == Shape::Program { "-x" } else { "" };
        self.root.join(format!("objects/{}/{hex}{mark}{}", &hex[..2], object.suffix))
    }

    pub fn check(&self, object: &Object) -> Result<Presence> {
        let path = self.object_path(object);
        Ok(match self.scan(&path, Scan::Exactly) {
            Ok(found) if (found.digest(), found.shape()) == (object.digest, object.shape) => Presence::Whole(found),
            Err(Error::Io(error)) if error.kind() == io::ErrorKind::NotFound => Presence::Absent,
            Ok(_) | Err(Error::SpecialFile(_) | Error::Unsettled(_)) => Presence::Damaged,
            Err(error) => return Err(error),
        })
    }

    /// Checks many objects faster than `check` does. `None` leaves one in doubt, as it does all if any is absent.
    pub fn check_all(&self, objects: &[&Object]) -> Vec<Option<Content>> {
        let paths = Vec::from_iter(objects.iter().map(|object| self.object_path(object)));
        let mut scanned = self.scan_all(&paths, Scan::Exactly).unwrap_or_default().into_iter();
        let if_whole = |object: &&Object| {
            scanned.next().filter(|found| (found.digest(), found.shape()) == (object.digest, object.shape))
        };
        objects.iter().map(if_whole).collect()
    }

    /// Moves a damaged object out of the way and says where to. It is not deleted, because it
    /// may hold an edit that someone made through a link.
    pub fn set_aside(&self, object: &Object) -> Result<Option<PathBuf>> {
        let _mending = self.lock_object(object.digest)?;
        matches!(self.check(object)?, Presence::Damaged).then(|| self.move_aside(&self.object_path(object))).transpose()
    }

    pub(crate) fn move_aside(&self, path: &Path) -> Result<PathBuf> {
        let (folder, name) = (self.root.join("damaged"), path.file_name().unwrap_or_default().to_string_lossy());
        let (stem, suffix) = name.split_at(name.find('.').unwrap_or(name.len()));
        fs::create_dir_all(&folder)?;
        let mut number = 1;
        loop {
            let aside = folder.join(format!("{stem}-{number}{suffix}"));
            if publish::rename_new(path, &aside)? {
                return Ok(aside);
            }
            number += 1;
        }
    }

    /// For bytes whose record is here already.
    pub(crate) fn add(&self, admitted: &Admitted) -> Result<()> {
        let hashed = self.add_objects(&[admitted])?;
        self.database.write(|transaction| crate::stat_cache::remember(transaction, &hashed))
    }

    /// Moves the bytes in and waits until they are durable. Returns entries for the stat cache.
    pub(crate) fn add_objects(&self, batch: &[&Admitted]) -> Result<Vec<(Stamp, Digest)>> {
        let mut files = Vec::new();
        for admitted in batch {
            let paths = admitted.content.files(&admitted.path).into_iter();
            files.extend(paths.filter(|path| !path.is_symlink()));
        }
        publish::sync(&files)?;
        let (mut hashed, mut folders) = (Vec::new(), BTreeSet::new());
        for admitted in batch {
            let path = self.object_path(&admitted.object);
            let folder = path.parent().unwrap_or(&self.root);
            fs::create_dir_all(folder)?;
            if self.move_in(admitted, &path)? {
                stamps_after_move(&admitted.content, &path, &mut hashed)?;
                folders.insert(folder.to_owned());
            }
        }
        publish::sync(&Vec::from_iter(folders))?;
        Ok(hashed)
    }

    /// A whole object is never replaced, since a running stage may be watching its stamp.
    fn move_in(&self, admitted: &Admitted, path: &Path) -> Result<bool> {
        if publish::rename_new(&admitted.path, path)? {
            return Ok(true);
        }
        self.set_aside(&admitted.object)?;
        Ok(publish::rename_new(&admitted.path, path)?)
    }
}

/// A rename changes the ctime of what is renamed, and of nothing inside it.
pub(crate) fn stamps_after_move(content: &Content, path: &Path, into: &mut Vec<(Stamp, Digest)>) -> io::Result<()> {
    if let Content::File { digest, stamp, .. } = content {
        let now = Stamp::of(&fs::symlink_metadata(path)?);
        if (Stamp { ctime: stamp.ctime, ..now }) == *stamp {
            into.push((now, *digest));
        }
    } else {
        content.stamped_files(into);
    }
    Ok(())
}
