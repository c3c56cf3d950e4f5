//! Remembers the digests of files, so that an unchanged file is never read twice.
//!
//! A file counts as unchanged while its device, inode, size, mtime and ctime are. Timestamps
//! have a grain, and a second write within the same tick leaves them alone; so a digest is
//! remembered only if the file was already older than the grain when it was hashed.
//!
//! A `write` stamps a file only as it begins, and may go on for long. So a large file must be older still, and a
//! digest that was taken within seconds of the file's ctime is *provisional*: once those are over, it is taken again.

use std::collections::HashMap;
use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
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
/// For a `write` that is held up, as by a full queue to the disk.
const PROVISIONAL_FOR: i64 = 3 * SECOND;
/// One `write` moves no more than this, at no less than the speed below.
const LARGEST_WRITE: u64 = 2 << 30;
const NANOSECONDS_A_BYTE: u64 = 10;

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
        self.age(now) > grain && now.abs_diff(self.mtime) > grain.unsigned_abs()
    }

    /// The time since the last write can be expected to have ended.
    fn age(&self, now: i64) -> i64 {
        let longest_write = (self.size.min(LARGEST_WRITE) * NANOSECONDS_A_BYTE).cast_signed();
        now.saturating_sub(self.ctime).saturating_sub(longest_write)
    }

    /// What a provisional entry is kept under. No file has such a size, so no version takes it for a final one.
    fn provisional(self) -> Self {
        Self { size: !self.size, ..self }
    }

    pub(crate) fn modified(&self) -> SystemTime {
        let distance = Duration::from_nanos(self.mtime.unsigned_abs());
        if self.mtime < 0 { UNIX_EPOCH - distance } else { UNIX_EPOCH + distance }
    }
}

fn nanoseconds_now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos().try_into().unwrap_or(0)
}

pub struct Hashed {
    pub stamp: Stamp,
    pub digest: Digest,
    /// What the digest may be remembered under, if it may.
    pub entry: Option<Stamp>,
}

/// Hashes a file that does not move between a `stat` before and a `stat` after.
pub fn hash_steady(path: &Path) -> Result<Hashed> {
    for _ in 0..3 {
        let now = nanoseconds_now();
        let file = fs::File::open(path)?;
        let stamp = Stamp::of(&file.metadata()?);
        let digest = hash_file(&file, stamp.size);
        if Stamp::of(&file.metadata()?) == stamp {
            let entry = if stamp.age(now) > PROVISIONAL_FOR { stamp } else { stamp.provisional() };
            return Ok(Hashed { stamp, digest: digest?, entry: stamp.is_settled(now).then_some(entry) });
        }
    }
    Err(Error::Unsettled(path.to_owned()))
}

/// Shifts the mtimes of files that ckb has just made, so that the newest is older than any grain and their order stays.
/// A later write must then change one, so their digests may be remembered at once.
pub fn backdate(files: &[PathBuf]) -> io::Result<()> {
    let times = files.iter().map(|file| fs::metadata(file)?.modified()).collect::<io::Result<Vec<_>>>()?;
    let Some(newest) = times.iter().max() else { return Ok(()) };
    let latest = SystemTime::now() - Duration::from_nanos(COARSE_GRAIN.unsigned_abs());
    for (file, time) in files.iter().zip(&times) {
        let shifted = latest.checked_sub(newest.duration_since(*time).unwrap_or_default());
        fs::File::open(file)?.set_modified(shifted.unwrap_or(UNIX_EPOCH))?;
    }
    Ok(())
}

/// The remembered digest for each stamp.
pub fn recall(connection: &Connection, stamps: &[Stamp]) -> rusqlite::Result<Vec<Option<Digest>>> {
    recall_at(connection, stamps, nanoseconds_now())
}

fn recall_at(connection: &Connection, stamps: &[Stamp], now: i64) -> rusqlite::Result<Vec<Option<Digest>>> {
    let mut digests = recall_exactly(connection, stamps)?;
    let young =
        digests.iter_mut().zip(stamps).filter(|(known, stamp)| known.is_none() && stamp.age(now) <= PROVISIONAL_FOR);
    let (unknown, entries): (Vec<_>, Vec<_>) = young.map(|(known, stamp)| (known, stamp.provisional())).unzip();
    for (known, digest) in unknown.into_iter().zip(recall_exactly(connection, &entries)?) {
        *known = digest;
    }
    Ok(digests)
}

fn recall_exactly(connection: &Connection, stamps: &[Stamp]) -> rusqlite::Result<Vec<Option<Digest>>> {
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
    fn a_digest_that_was_taken_soon_after_a_write_began_is_taken_again() {
        let (_folder, root, store) = crate::testing::project();
        fs::write(root.join("a"), "a").unwrap();
        let file = fs::File::open(root.join("a")).unwrap();
        let written = Stamp::of(&file.metadata().unwrap());
        let connection = store.database.read();
        remember(&connection, &[(written.provisional(), Digest::of("half"))]).unwrap();
        assert_eq!(recall_at(&connection, &[written], written.ctime + SECOND).unwrap(), [Some(Digest::of("half"))]);
        assert_eq!(recall_at(&connection, &[written], written.ctime + 4 * SECOND).unwrap(), [None]);
    }

    #[test]
    fn a_large_file_is_not_trusted_while_one_write_may_be_going_on() {
        let large = Stamp { size: 1 << 30, ..stamp(NOON, NOON) };
        assert!(!large.is_settled(NOON + 10 * SECOND));
        assert!(large.is_settled(NOON + 15 * SECOND));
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
