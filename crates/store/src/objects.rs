//! Objects: files and folders under their digests.
//!
//! Read-only modes stop neither root nor a failing disk, so an object is checked against its
//! digest each time it is about to be served. The memo makes that a `stat`.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use ckb_model::{Digest, Object, Shape};
use fs_err as fs;

use crate::memo::Stamp;
use crate::{Admitted, Content, Error, Lock, Look, Result, Store, publish};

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
        Ok(match self.look(&path, Look::Exactly) {
            Ok(found) if (found.digest(), found.shape()) == (object.digest, object.shape) => Presence::Whole(found),
            Err(Error::Io(error)) if error.kind() == io::ErrorKind::NotFound => Presence::Absent,
            Ok(_) | Err(Error::SpecialFile(_) | Error::Unsettled(_)) => Presence::Damaged,
            Err(error) => return Err(error),
        })
    }

    /// Moves a damaged object out of the way and says where to. It is not deleted, because it
    /// may hold an edit that someone made through a link.
    pub fn set_aside(&self, object: &Object) -> Result<Option<PathBuf>> {
        let _mending = Lock::exclusive(&self.lock_path(format!("object-{}", object.digest)))?;
        if !matches!(self.check(object)?, Presence::Damaged) {
            return Ok(None);
        }
        let folder = self.root.join("damaged");
        fs::create_dir_all(&folder)?;
        for number in 1.. {
            let aside = folder.join(format!("{}-{number}{}", object.digest, object.suffix));
            if publish::rename_new(&self.object_path(object), &aside)? {
                return Ok(Some(aside));
            }
        }
        Ok(None)
    }

    /// Moves the bytes in and waits until they are durable. Returns entries for the memo.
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
