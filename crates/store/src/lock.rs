//! Locks that the kernel holds, so that they die with their process.

use std::fs::TryLockError;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::PoisonError;

use ckb_model::{Digest, Key};
use fs_err as fs;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::{Result, Store};

/// The most that macOS grants.
const AMPLE_OPEN_FILES: u64 = 10_240;

/// How many files may be open at once, locks among them. A low soft limit is raised first.
pub fn room_for_open_files() -> usize {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let current = current.unwrap_or(u64::MAX);
    let wanted = maximum.unwrap_or(u64::MAX).min(AMPLE_OPEN_FILES);
    let is_raised = current < wanted && setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum }).is_ok();
    usize::try_from(if is_raised { wanted } else { current }).unwrap_or(usize::MAX)
}

/// A lock on a file, which ends when this is dropped or the process dies.
pub struct Lock {
    file: fs::File,
    /// The holder of an exclusive lock removes its file, so that none pile up.
    is_exclusive: bool,
}

impl Lock {
    pub(crate) fn shared(path: &Path) -> io::Result<Self> {
        let file = open(path)?;
        file.file().lock_shared()?;
        Ok(Self { file, is_exclusive: false })
    }

    /// Excludes the holders of `shared`. `on_wait` is called if there are any.
    pub(crate) fn sole(path: &Path, on_wait: impl FnOnce()) -> io::Result<Self> {
        let file = open(path)?;
        if file.file().try_lock().is_err() {
            on_wait();
            file.file().lock()?;
        }
        Ok(Self { file, is_exclusive: false })
    }

    pub(crate) fn exclusive(path: &Path) -> io::Result<Self> {
        loop {
            let file = open(path)?;
            file.file().lock()?;
            if let Some(lock) = Self::if_still_there(file)? {
                return Ok(lock);
            }
        }
    }

    pub(crate) fn try_exclusive(path: &Path) -> io::Result<Option<Self>> {
        loop {
            let file = open(path)?;
            match file.file().try_lock() {
                Ok(()) => {}
                Err(TryLockError::WouldBlock) => return Ok(None),
                Err(TryLockError::Error(error)) => return Err(error),
            }
            if let Some(lock) = Self::if_still_there(file)? {
                return Ok(Some(lock));
            }
        }
    }

    /// The holder before us may have removed the file after we opened it.
    fn if_still_there(file: fs::File) -> io::Result<Option<Self>> {
        let held = file.metadata()?.ino();
        let is_there = file.path().metadata().is_ok_and(|found| found.ino() == held);
        Ok(is_there.then(|| Self { file, is_exclusive: true }))
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if self.is_exclusive {
            let _ = fs::remove_file(self.file.path());
        }
        // A child between fork and exec shares the descriptor, so closing it is not enough.
        let _ = self.file.file().unlock();
    }
}

fn open(path: &Path) -> io::Result<fs::File> {
    let open = || fs::OpenOptions::new().read(true).write(true).create(true).truncate(false).open(path);
    match (open(), path.parent()) {
        (Err(error), Some(parent)) if error.kind() == io::ErrorKind::NotFound => {
            fs::create_dir_all(parent)?;
            open()
        }
        (opened, _) => opened,
    }
}

/// A cache that cannot be written has no collector to guard against.
pub(crate) fn against_gc(root: &Path) -> Option<Lock> {
    Lock::shared(&root.join("gc.lock")).ok()
}

impl Store {
    /// An open store keeps `gc` waiting, unless it lets go while it is idle.
    pub fn let_gc_run(&self) {
        self.against_gc.lock().unwrap_or_else(PoisonError::into_inner).take();
    }

    pub fn keep_gc_waiting(&self) {
        *self.against_gc.lock().unwrap_or_else(PoisonError::into_inner) = against_gc(&self.root);
        // The project may have been rearranged while the store was idle.
        self.plain_folder.lock().unwrap_or_else(PoisonError::into_inner).clear();
    }

    /// The right to move a damaged object.
    pub(crate) fn lock_object(&self, digest: Digest) -> io::Result<Lock> {
        Lock::exclusive(&self.lock_path(format!("object-{digest}")))
    }

    /// The right to compute `key`, unless someone else has it.
    pub fn try_lock(&self, key: Key) -> Result<Option<Lock>> {
        // What its last holder recorded must be seen.
        self.database.end_snapshot();
        Ok(Lock::try_exclusive(&self.lock_path(key))?)
    }

    pub(crate) fn lock_path(&self, name: impl ToString) -> PathBuf {
        self.root.join("locks").join(name.to_string())
    }
}

#[cfg(test)]
mod tests {
    use ckb_model::Digest;

    use crate::testing::project;

    #[test]
    fn a_key_has_one_holder_at_a_time() {
        let (_folder, _, store) = project();
        let held = store.try_lock(Digest::of("a")).unwrap();
        assert!(held.is_some());
        assert!(store.try_lock(Digest::of("a")).unwrap().is_none());
        assert!(store.try_lock(Digest::of("b")).unwrap().is_some());
        drop(held);
        assert!(store.try_lock(Digest::of("a")).unwrap().is_some());
    }
}
