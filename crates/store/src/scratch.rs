//! Room for work in progress, on the cache's file system so that a result moves in by rename.

use std::collections::HashSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use ckb_model::Object;
use fs_err as fs;

use crate::content::list;
use crate::{Lock, Result, Scan, Store, publish};

/// How the name of each process's folder under `tmp` starts.
pub const SESSION_PREFIX: &str = "ckb-session-";
const PINS: &str = "pins";
/// Of the folders that are outside the cache.
pub(crate) const DRAFT_PREFIX: &str = ".ckb-placing-";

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

pub(crate) struct Outside {
    pub folder: Scratch,
    _link: Scratch,
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // What cannot be removed now is tried again by the next process.
        let _ = publish::remove(&self.0);
    }
}

impl Store {
    pub fn scratch(&self) -> Result<Scratch> {
        let session = self.session()?;
        let number = session.next.fetch_add(1, Ordering::Relaxed);
        let path = session.folder.path().join(number.to_string());
        fs::create_dir(&path)?;
        Ok(Scratch(path))
    }

    /// Room in a folder of the user's. The session has a link to it, so that it is found if this process is killed.
    pub(crate) fn scratch_in(&self, folder: &Path) -> Result<Outside> {
        let session = self.session()?;
        let name = session.folder.path().file_name().unwrap_or_default().to_string_lossy();
        let number = session.next.fetch_add(1, Ordering::Relaxed);
        let name = format!("{DRAFT_PREFIX}{}-{number}", name.trim_start_matches(SESSION_PREFIX));
        let (path, link) = (folder.join(&name), Scratch(session.folder.path().join(name)));
        fs::os::unix::fs::symlink(&path, link.path())?;
        fs::create_dir(&path)?;
        Ok(Outside { folder: Scratch(path), _link: link })
    }

    /// Keeps `gc` from taking an object for as long as this process lives.
    pub fn pin(&self, object: &Object) -> Result<()> {
        let pins = self.session()?.folder.path().join(PINS);
        fs::create_dir_all(&pins)?;
        Ok(fs::write(pins.join(self.object_path(object).file_name().unwrap_or_default()), "")?)
    }

    /// The file names of the objects that live processes have pinned.
    pub(crate) fn live_pins(&self) -> HashSet<OsString> {
        let live = self.sessions().filter(|(_, lock)| lock.is_none());
        live.flat_map(|(folder, _)| fs::read_dir(folder.join(PINS)))
            .flatten()
            .flatten()
            .map(|pin| pin.file_name())
            .collect()
    }

    /// Removes what killed processes left, and returns its size.
    pub(crate) fn clear_abandoned(&self, is_dry_run: bool) -> u64 {
        let abandoned = self.sessions().filter(|(_, lock)| lock.is_some());
        let sizes = abandoned.map(|(folder, _lock)| {
            let size = list(&folder, Scan::Exactly, &[]).map_or(0, |content| content.size());
            if !is_dry_run {
                let links = fs::read_dir(&folder).into_iter().flatten().flatten();
                let is_draft = |path: &PathBuf| {
                    path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(DRAFT_PREFIX.as_bytes()))
                };
                links.flat_map(|link| link.path().read_link()).filter(is_draft).for_each(|path| drop(Scratch(path)));
                drop(Scratch(folder));
            }
            size
        });
        sizes.sum()
    }

    /// Each with its lock, if its process is gone.
    fn sessions(&self) -> impl Iterator<Item = (PathBuf, Option<Lock>)> {
        fs::read_dir(self.root.join("tmp")).into_iter().flatten().flatten().filter_map(|entry| {
            let name = entry.file_name().into_string().ok().filter(|name| name.starts_with(SESSION_PREFIX))?;
            Some((entry.path(), Lock::try_exclusive(&self.lock_path(name)).ok().flatten()))
        })
    }

    fn session(&self) -> Result<&Session> {
        if let Some(session) = self.session.get() {
            return Ok(session);
        }
        let started = self.start_session()?;
        Ok(self.session.get_or_init(|| started))
    }

    fn start_session(&self) -> Result<Session> {
        let sessions = self.root.join("tmp");
        fs::create_dir_all(&sessions)?;
        self.clear_abandoned(false);
        let name = session_name(SystemTime::now());
        let lock = Lock::exclusive(&self.lock_path(&name))?;
        let folder = sessions.join(name);
        fs::create_dir(&folder)?;
        Ok(Session { folder: Scratch(folder), next: AtomicUsize::new(0), _lock: lock })
    }
}

/// Two threads may start a session in one tick of the clock. With one name, the second would wait for the first one's lock for ever.
fn session_name(now: SystemTime) -> String {
    static STARTED: AtomicUsize = AtomicUsize::new(0);
    let nanoseconds = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
    format!("{SESSION_PREFIX}{}-{nanoseconds:x}{:x}", std::process::id(), STARTED.fetch_add(1, Ordering::Relaxed))
}

#[cfg(test)]
mod tests {
    #[test]
    fn sessions_that_start_at_one_moment_have_different_names() {
        let now = std::time::SystemTime::now();
        assert_ne!(super::session_name(now), super::session_name(now));
    }
}
