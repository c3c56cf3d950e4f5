//! Remembers the digests of files, so that an unchanged file is never read twice.
//!
//! A file counts as unchanged while its device, inode, size, mtime and ctime are. Timestamps
//! have a grain, and a second write within the same tick leaves them alone; so a digest is
//! remembered only if the file was already older than the grain when it was hashed.

use std::collections::HashMap;
use std::fs::{FileTimes, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ckb_model::Digest;
use fs_err as fs;
use rusqlite::{Connection, OptionalExtension, params};
use serde::{Deserialize, Serialize};

use crate::hash::hash_file;
use crate::{Error, Result};

const SECOND: i64 = 1_000_000_000;
/// Twice the slowest kernel tick.
const FINE_GRAIN: i64 = SECOND / 50;
/// For file systems that keep whole seconds, or every other second.
const COARSE_GRAIN: i64 = 2 * SECOND + FINE_GRAIN;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub(crate) device: i64,
    pub(crate) inode: i64,
    pub(crate) size: u64,
    pub(crate) mtime: i64,
    pub(crate) ctime: i64,
}

impl Stamp {
    pub(crate) fn of(found: &Metadata) -> Self {
        let nanoseconds = |seconds: i64, rest: i64| seconds.wrapping_mul(SECOND).wrapping_add(rest);
        Self {
            device: found.dev().cast_signed(),
            inode: found.ino().cast_signed(),
            size: found.size(),
            mtime: nanoseconds(found.mtime(), found.mtime_nsec()),
            ctime: nanoseconds(found.ctime(), found.ctime_nsec()),
        }
    }

    /// Whether any write after `now` is sure to change the stamp.
    fn is_settled(&self, now: i64) -> bool {
        let grain = if self.ctime % SECOND == 0 { COARSE_GRAIN } else { FINE_GRAIN };
        now.saturating_sub(self.ctime) > grain && now.abs_diff(self.mtime) > grain.unsigned_abs()
    }
}

fn nanoseconds_now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos().try_into().unwrap_or(0)
}

pub struct Hashed {
    pub stamp: Stamp,
    pub digest: Digest,
    pub may_remember: bool,
}

/// Hashes a file that does not move between a `stat` before and a `stat` after.
pub fn hash_steady(path: &Path) -> Result<Hashed> {
    for _ in 0..3 {
        let now = nanoseconds_now();
        let file = fs::File::open(path)?;
        let stamp = Stamp::of(&file.metadata()?);
        let digest = hash_file(&file, stamp.size);
        if Stamp::of(&file.metadata()?) == stamp {
            let may_remember = stamp.is_settled(now);
            return Ok(Hashed { stamp, digest: digest?, may_remember });
        }
    }
    Err(Error::Unsettled(path.to_owned()))
}

/// Moves the mtime of a file that ckb has just made back by more than any grain. A later write
/// must then change it, so the file's digest may be remembered at once.
pub fn backdate(file: &fs::File) -> io::Result<()> {
    let earlier = SystemTime::now() - Duration::from_nanos(COARSE_GRAIN.unsigned_abs());
    file.file().set_times(FileTimes::new().set_modified(earlier))
}

/// The remembered digest for each stamp.
pub fn recall(connection: &Connection, stamps: &[Stamp]) -> rusqlite::Result<Vec<Option<Digest>>> {
    if let Some(known) = recall_by_scan(connection, stamps)? {
        return Ok(known);
    }
    let mut query = connection.prepare_cached(
        "SELECT digest FROM memo WHERE device = ? AND inode = ? AND size = ? AND mtime = ? AND ctime = ?",
    )?;
    let recall_one = |stamp: &Stamp| {
        let values = [stamp.device, stamp.inode, stamp.size.cast_signed(), stamp.mtime, stamp.ctime];
        query.query_row(values, |row| row.get(0).map(Digest)).optional()
    };
    stamps.iter().map(recall_one).collect()
}

/// The files of a large folder have neighbouring inodes, and one scan beats a query for each.
/// Gives up where other files outnumber them in that range.
fn recall_by_scan(connection: &Connection, stamps: &[Stamp]) -> rusqlite::Result<Option<Vec<Option<Digest>>>> {
    let inodes = || stamps.iter().map(|stamp| stamp.inode);
    if stamps.len() < 256 || stamps.iter().any(|stamp| stamp.device != stamps[0].device) {
        return Ok(None);
    }
    let mut query = connection.prepare_cached(
        "SELECT inode, size, mtime, ctime, digest FROM memo WHERE device = ? AND inode BETWEEN ? AND ?",
    )?;
    let mut rows = query.query(params![stamps[0].device, inodes().min(), inodes().max()])?;
    let mut known: HashMap<[i64; 4], Digest> = HashMap::with_capacity(stamps.len());
    while let Some(row) = rows.next()? {
        if known.len() > 4 * stamps.len() {
            return Ok(None);
        }
        known.insert([row.get(0)?, row.get(1)?, row.get(2)?, row.get(3)?], Digest(row.get(4)?));
    }
    let find = |s: &Stamp| known.get(&[s.inode, s.size.cast_signed(), s.mtime, s.ctime]).copied();
    Ok(Some(stamps.iter().map(find).collect()))
}

pub fn remember(connection: &Connection, files: &[(Stamp, Digest)]) -> rusqlite::Result<()> {
    let mut insert = connection.prepare_cached("INSERT OR REPLACE INTO memo VALUES (?, ?, ?, ?, ?, ?)")?;
    for (stamp, digest) in files {
        let Stamp { device, inode, size, mtime, ctime } = stamp;
        insert.execute(params![device, inode, size.cast_signed(), mtime, ctime, digest.0])?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOON: i64 = 1_000_000 * SECOND;

    fn stamp(mtime: i64, ctime: i64) -> Stamp {
        Stamp { device: 1, inode: 1, size: 1, mtime, ctime }
    }

    #[test]
    fn a_file_is_trusted_only_once_it_is_older_than_the_grain() {
        let fine = stamp(NOON + 1, NOON + 1);
        assert!(!fine.is_settled(NOON + FINE_GRAIN / 2));
        assert!(fine.is_settled(NOON + SECOND));
        let coarse = stamp(NOON, NOON);
        assert!(!coarse.is_settled(NOON + SECOND));
        assert!(coarse.is_settled(NOON + 3 * SECOND));
    }

    #[test]
    fn an_old_mtime_or_a_clock_set_back_earns_no_trust() {
        assert!(!stamp(1, NOON + 1).is_settled(NOON + 2));
        assert!(!stamp(NOON + 1, NOON + 1).is_settled(NOON - 100 * SECOND));
    }

    #[test]
    fn a_scan_and_single_queries_recall_the_same() {
        let (_folder, _, store) = crate::testing::project();
        let stamps: Vec<_> = (0..300).map(|inode| Stamp { inode, ..stamp(1, 1) }).collect();
        let digest = |stamp: &Stamp| Digest::of(stamp.inode.to_string());
        let mut stored: Vec<_> = stamps.iter().map(|stamp| (*stamp, digest(stamp))).collect();
        stored[7].0.ctime = 2;
        let connection = store.database.read();
        remember(&connection, &stored).unwrap();
        let expected: Vec<_> = stamps.iter().map(|s| (s.inode != 7).then(|| digest(s))).collect();
        assert_eq!(recall(&connection, &stamps).unwrap(), expected);
        assert_eq!(recall(&connection, &stamps[..10]).unwrap(), expected[..10]);
    }
}
