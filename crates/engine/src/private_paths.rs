//! Finds the path of a private folder in a result. The folder is gone by the time anyone follows it.

use std::io::Read;
use std::path::{Path, PathBuf};

use ckb_store::{Admitted, Content, SESSION_PREFIX};
use fs_err as fs;

/// The search only saves a surprise, so it stops here.
const MOST_BYTES: u64 = 32 << 20;
const MOST_FILES: usize = 256;

/// The first such file, by its path in the result.
pub fn file_that_holds_one(result: &Admitted) -> Option<PathBuf> {
    let (sign, mut budget, mut bytes) = (format!("/tmp/{SESSION_PREFIX}"), MOST_BYTES, Vec::new());
    let files =
        result.content.leaves(Path::new("")).into_iter().filter(|(_, entry)| matches!(entry, Content::File { .. }));
    for (inner, _) in files.take(MOST_FILES) {
        bytes.clear();
        let path: PathBuf = result.path.iter().chain(&inner).collect();
        budget -= fs::File::open(path).ok()?.take(budget).read_to_end(&mut bytes).ok()? as u64;
        if memchr::memmem::find(&bytes, sign.as_bytes()).is_some() {
            return Some(inner);
        }
    }
    None
}
