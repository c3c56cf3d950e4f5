//! Room for work in progress, on the cache's file system so that a result moves in by rename.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use fs_err as fs;

use crate::{Lock, Result, Store, publish};

const PREFIX: &str = "ckb-session-";

/// One process's folder under `tmp`. Its lock tells it from what a killed process left.
pub(crate) struct Session {
    folder: Scratch,
    next: AtomicUsize,
    _lock: Lock,
}

/// A folder that is removed when dropped.
pub struct Scratch(PathBuf);

impl Scratch {
    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // What cannot be removed now is tried again by the next process.
        let _ = publish::remove(&self.0);
    }
}

impl Store {
    pub fn scratch(&self) -> Result<Scratch> {
        let session = match self.session.get() {
            Some(session) => session,
            None => {
                let started = self.start_session()?;
                self.session.get_or_init(|| started)
            }
        };
        let number = session.next.fetch_add(1, Ordering::Relaxed);
        let path = session.folder.path().join(number.to_string());
        fs::create_dir(&path)?;
        Ok(Scratch(path))
    }

    fn start_session(&self) -> Result<Session> {
        let sessions = self.root.join("tmp");
        fs::create_dir_all(&sessions)?;
        for entry in fs::read_dir(&sessions)?.flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.starts_with(PREFIX)
                && let Ok(Some(_abandoned)) = Lock::try_exclusive(&self.lock_path(&name))
            {
                drop(Scratch(entry.path()));
            }
        }
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let name = format!("{PREFIX}{}-{:x}", std::process::id(), now.as_nanos());
        let lock = Lock::exclusive(&self.lock_path(&name))?;
        let folder = sessions.join(name);
        fs::create_dir(&folder)?;
        Ok(Session { folder: Scratch(folder), next: AtomicUsize::new(0), _lock: lock })
    }
}
