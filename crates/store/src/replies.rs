//! What a command with nothing to do replied, kept with all that it looked at.
//!
//! The database counts as one file among those, so any write to it ends every reply. A reply is
//! safe to lose, and is read by no other build of ckb than the one that wrote it.

use std::path::{Path, PathBuf};
use std::time::Duration;

use ckb_model::Digest;
use ckb_witness as witness;
use fs_err as fs;

use crate::database::FILE;
use crate::memo::Stamp;

const FOLDER: &str = "ckb-replies";
/// Questions share this many files, so that they cannot pile up.
const SLOTS: u8 = 16;
/// A reply leaves no mark of use for `gc`, so the full command must come round again.
const LIFE: Duration = Duration::from_secs(3600);
/// With fewer, the full command is as quick. A debug build keeps every reply, so that all tests meet them.
const FEWEST_LOOKS: usize = if cfg!(debug_assertions) { 0 } else { 1000 };

pub(crate) fn forget_all(cache: &Path) {
    (0..SLOTS).for_each(|slot| drop(fs::remove_file(cache.join(format!("{FOLDER}/{slot}")))));
}

pub struct ReplySlot {
    cache: PathBuf,
    question: Digest,
}

impl ReplySlot {
    /// `question` covers all that the command gets by other ways than the witness.
    pub fn new(cache: &Path, question: Digest) -> Self {
        Self { cache: cache.to_owned(), question }
    }

    fn path(&self) -> PathBuf {
        self.cache.join(format!("{FOLDER}/{}", self.question.0[0] % SLOTS))
    }

    /// The file holds the question, a digest of the rest, the reply's length, the reply and the testimony.
    pub fn recall(&self) -> Option<Vec<u8>> {
        fs::metadata(self.path()).ok()?.modified().ok()?.elapsed().ok().filter(|age| *age < LIFE)?;
        let bytes = fs::read(self.path()).ok()?;
        let (digest, rest) = bytes.strip_prefix(&self.question.0)?.split_first_chunk()?;
        let (length, body) = rest.split_first_chunk()?;
        let (reply, testimony) = body.split_at_checked(u64::from_le_bytes(*length).try_into().ok()?)?;
        (Digest::of(rest).0 == *digest && witness::holds(testimony)).then(|| reply.to_vec())
    }

    /// Comes before the store is opened.
    pub fn begin(&self) {
        witness::begin();
        let _ = witness::read(self.cache.join("format"));
        for file in [FILE.to_owned(), format!("{FILE}-wal")] {
            if witness::metadata(self.cache.join(file)).is_ok_and(|found| !Stamp::of(&found).is_settled_now()) {
                witness::give_up();
            }
        }
    }

    /// Comes after the store is closed. A write that fails or is cut short leaves a file that is no reply.
    pub fn keep(&self, reply: &[u8]) {
        if let Some(testimony) = witness::testimony(FEWEST_LOOKS) {
            let rest = [&(reply.len() as u64).to_le_bytes(), reply, &testimony].concat();
            let bytes = [&self.question.0, &Digest::of(&rest).0, &rest[..]].concat();
            let _ = fs::create_dir_all(self.cache.join(FOLDER)).and_then(|()| fs::write(self.path(), bytes));
        }
    }
}
