//! What failed runs leave in the cache: their working folders, and the state that the next attempt resumes from.

use std::path::{Path, PathBuf};
use std::time::Duration;

use ckb_model::{Digest, Encoder, Key};
use fs_err as fs;

use crate::content::list;
use crate::{Scan, Store, publish};

const FAILED: &str = "failed-runs";
const STATE: &str = "run-state";

impl Store {
    /// Moves the working folder of a failed run to where it stays, and says where that is.
    pub fn keep_failed(&self, label: &str, folder: &Path) -> Option<PathBuf> {
        let kept = self.failed_path(label);
        fs::create_dir_all(self.root.join(FAILED)).ok()?;
        publish::rename_new(folder, &kept).ok()?.then_some(kept)
    }

    pub fn drop_failed(&self, label: &str) {
        discard(&self.failed_path(label));
    }

    /// A label may hold any text, and other projects may share the cache.
    fn failed_path(&self, label: &str) -> PathBuf {
        let plain = String::from_iter(label.chars().take_while(|c| c.is_ascii_alphanumeric() || *c == '_').take(100));
        if plain == label && self.project == ".." {
            return self.root.join(FAILED).join(plain);
        }
        let mark = Digest::of(format!("{}\0{label}", self.project)).to_string();
        self.root.join(FAILED).join(format!("{plain}-{mark:.12}"))
    }

    /// Where the state of the runs with this key is kept. Only the holder of the key's lock may use it.
    pub fn state_path(&self, key: Key) -> PathBuf {
        self.root.join(STATE).join(Encoder::new("ckb state 1").field(&self.project).field(key.0).finish().to_string())
    }

    pub fn drop_state(&self, key: Key) {
        discard(&self.state_path(key));
    }

    /// Removes every failed folder, and the state that no run has used for that long. Returns their size.
    pub(crate) fn clear_remains(&self, idle_for: Duration, is_dry_run: bool) -> u64 {
        let entries =
            |kind: &str| fs::read_dir(self.root.join(kind)).into_iter().flatten().flatten().map(|entry| entry.path());
        let is_idle = |state: &PathBuf| {
            let is_ours = state.file_name().and_then(|name| name.to_str()?.parse::<Digest>().ok()).is_some();
            let times = fs::read_dir(state)
                .into_iter()
                .flatten()
                .flatten()
                .filter_map(|entry| entry.metadata().ok()?.modified().ok());
            is_ours && times.max().is_none_or(|used| used.elapsed().is_ok_and(|idle| idle >= idle_for))
        };
        let mut size = 0;
        for folder in entries(FAILED).chain(entries(STATE).filter(is_idle)) {
            size += list(&folder, Scan::Exactly, &[]).map_or(0, |content| content.size());
            if !is_dry_run {
                discard(&folder);
            }
        }
        size
    }
}

/// What cannot be removed costs only space, and `gc` tries again.
fn discard(folder: &Path) {
    if folder.symlink_metadata().is_ok() {
        let _ = publish::remove(folder);
    }
}
