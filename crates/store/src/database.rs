//! The SQLite file and its schema.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fs_err as fs;
use rusqlite::{Connection, ErrorCode, OpenFlags, Transaction, TransactionBehavior};

use crate::failpoints::between_failpoints;
use crate::{Error, Lock, Result, Store};

const SCHEMA: &str = "
    CREATE TABLE records (
        key BLOB PRIMARY KEY,
        result TEXT NOT NULL,       -- JSON
        seconds REAL NOT NULL,
        used INTEGER NOT NULL,      -- to within a day; Unix milliseconds, as are all times here
        sharing INTEGER NOT NULL    -- 0 never, 1 news, 2 pushed or pulled
    ) WITHOUT ROWID;
    CREATE TABLE recipes (
        key BLOB PRIMARY KEY,
        outline BLOB NOT NULL,
        parts TEXT NOT NULL         -- JSON
    );
    CREATE INDEX recipes_by_outline ON recipes (outline);
    -- The key that each stage had when it was last built, for each set of its params.
    CREATE TABLE latest (
        project TEXT NOT NULL,
        stage TEXT NOT NULL,
        params TEXT NOT NULL,
        key BLOB NOT NULL,
        used INTEGER NOT NULL,
        PRIMARY KEY (project, stage, params)
    ) WITHOUT ROWID;
    CREATE INDEX latest_by_time ON latest (project, stage, used, key);
    -- What each project last placed, or would have, which `gc` keeps.
    CREATE TABLE current (
        project TEXT NOT NULL,
        stage TEXT NOT NULL,
        key BLOB NOT NULL,
        is_target INTEGER NOT NULL,
        out TEXT NOT NULL,
        PRIMARY KEY (project, stage, out)
    ) WITHOUT ROWID;
    CREATE TABLE history (
        id INTEGER PRIMARY KEY,
        project TEXT NOT NULL,
        stage TEXT NOT NULL,
        params TEXT NOT NULL,
        key BLOB NOT NULL,
        result TEXT,                -- JSON; null when the run failed
        ended INTEGER NOT NULL,
        seconds REAL NOT NULL,
        reasons TEXT NOT NULL,      -- JSON
        output TEXT NOT NULL
    );
    CREATE TABLE memo (
        device INTEGER NOT NULL,
        inode INTEGER NOT NULL,
        size INTEGER NOT NULL,
        mtime INTEGER NOT NULL,     -- nanoseconds, as is ctime
        ctime INTEGER NOT NULL,
        digest BLOB NOT NULL,
        PRIMARY KEY (device, inode)
    ) WITHOUT ROWID;
    -- Copies that ckb has put in a project, and may therefore replace.
    CREATE TABLE placed (
        path TEXT NOT NULL,
        digest BLOB NOT NULL,
        project TEXT NOT NULL,
        PRIMARY KEY (path, digest, project)
    ) WITHOUT ROWID;
    -- Answers that are slow to get and safe to lose.
    CREATE TABLE notes (topic TEXT PRIMARY KEY, text TEXT NOT NULL);
    PRAGMA user_version = 1;
";

/// Writers hold the database for milliseconds, so only a stopped process makes anyone wait long.
const PATIENCE: Duration = Duration::from_secs(600);

const CACHE_KILOBYTES: i32 = 16 << 10;
pub(crate) const FILE: &str = "records.sqlite";

/// Errors pass through many hands as text, so the kind of this one is noted where it is met.
static HAS_MET_DAMAGE: AtomicBool = AtomicBool::new(false);

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        if matches!(error.sqlite_error_code(), Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase)) {
            HAS_MET_DAMAGE.store(true, Ordering::Relaxed);
        }
        Self::Database(error)
    }
}

/// If this process has met damage in the database of the cache at `root`, moves that away and says where to.
/// The results stay, and a stage that runs again finds its bytes there.
pub fn set_damaged_database_aside(root: &Path) -> Result<Option<PathBuf>> {
    if !HAS_MET_DAMAGE.swap(false, Ordering::Relaxed) {
        return Ok(None);
    }
    let (_mending, path) = (Lock::exclusive(&root.join("locks/database"))?, root.join(FILE));
    let aside = root.join(format!("damaged/records-{}.sqlite", crate::records::now()));
    // Another process may have been first.
    if Connection::open(&path).is_ok_and(|connection| is_sound(&connection)) {
        return Ok(Some(root.join("damaged")));
    }
    fs::create_dir_all(root.join("damaged"))?;
    for ending in ["-wal", "-shm", "-journal"] {
        let _ = fs::remove_file(root.join(format!("{FILE}{ending}")));
    }
    fs::rename(path, &aside)?;
    Ok(Some(aside))
}

pub(crate) fn has_met_damage() -> bool {
    HAS_MET_DAMAGE.load(Ordering::Relaxed)
}

fn is_sound(connection: &Connection) -> bool {
    connection
        .pragma_query_value(None, "quick_check", |row| row.get::<_, String>(0))
        .is_ok_and(|verdict| verdict == "ok")
}

pub struct Database {
    connection: Mutex<Connection>,
    /// Whether it had to be made for a cache that has results.
    pub was_lost: bool,
}

impl Database {
    pub fn open(root: &Path) -> Result<Self> {
        Self::try_open(root).map_err(|error| match rustix::fs::statvfs(root) {
            // SQLite knows only that a write has failed.
            Ok(disk) if disk.f_bavail * disk.f_frsize < 64 << 10 && matches!(error, Error::Database(_)) => {
                Error::DiskFull(root.to_owned())
            }
            _ => error,
        })
    }

    fn try_open(root: &Path) -> Result<Self> {
        let mut connection = connect(root)?;
        connection.busy_timeout(PATIENCE)?;
        connection.set_prepared_statement_cache_capacity(32);
        let (version, mut was_lost) = (version_of(&connection)?, false);
        if version > crate::FORMAT {
            return Err(Error::NewerFormat { path: root.to_owned(), found: version.to_string() });
        } else if version == 0 {
            // SQLite does not wait for other processes when it changes the journal mode.
            let _creating = Lock::exclusive(&root.join("locks/database"))?;
            if version_of(&connection)? == 0 {
                was_lost = root.join("objects").exists();
                create(&mut connection, is_on_network(root))?;
            }
        }
        crate::read_lists::add_table(&connection)?;
        // A power cut may lose the newest records, which costs a run and never a wrong result.
        connection.pragma_update(None, "synchronous", "NORMAL")?;
        connection.pragma_update(None, "cache_size", -CACHE_KILOBYTES)?;
        Ok(Self { connection: Mutex::new(connection), was_lost })
    }

    pub fn read(&self) -> MutexGuard<'_, Connection> {
        self.connection.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Reads all of it.
    pub fn check(&self) {
        HAS_MET_DAMAGE.fetch_or(!is_sound(&self.read()), Ordering::Relaxed);
    }

    pub fn end_snapshot(&self) {
        end_snapshot(&self.read());
    }

    pub fn write(&self, change: impl FnOnce(&Transaction) -> rusqlite::Result<()>) -> Result<()> {
        let mut connection = self.read();
        end_snapshot(&connection);
        // A transaction that starts as a reader cannot wait for the right to write.
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        change(&transaction)?;
        Ok(between_failpoints(|| transaction.commit())?)
    }
}

impl Store {
    /// Until its end, its first write or its first lock on a key, `work` reads the database as it was at one moment, and so takes no lock
    /// for each query. Without WAL that would keep writers waiting, and is not done.
    pub fn in_snapshot<T>(&self, work: impl FnOnce() -> T) -> T {
        let connection = self.database.read();
        if connection.pragma_query_value(None, "journal_mode", |row| row.get(0)).is_ok_and(|mode: String| mode == "wal")
        {
            let _ = connection.execute_batch("BEGIN");
        }
        drop(connection);
        let outcome = work();
        self.database.end_snapshot();
        outcome
    }
}

fn end_snapshot(connection: &Connection) {
    if !connection.is_autocommit() {
        let _ = connection.execute_batch("ROLLBACK");
    }
}

/// Even a reader needs to write beside a database in WAL mode, unless it is told that nobody else does.
fn connect(root: &Path) -> rusqlite::Result<Connection> {
    let path = root.join(FILE);
    if rustix::fs::access(root, rustix::fs::Access::WRITE_OK).is_ok() || root.join(format!("{FILE}-wal")).exists() {
        return Connection::open(path);
    }
    let escaped = String::from_iter(path.as_os_str().as_encoded_bytes().iter().map(|byte| format!("%{byte:02x}")));
    Connection::open_with_flags(
        format!("file:{escaped}?immutable=1"),
        OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI,
    )
}

fn version_of(connection: &Connection) -> rusqlite::Result<u32> {
    connection.pragma_query_value(None, "user_version", |row| row.get(0))
}

fn create(connection: &mut Connection, is_on_network: bool) -> rusqlite::Result<()> {
    // WAL needs memory shared between the processes, which other machines cannot have.
    let mode = if is_on_network { "TRUNCATE" } else { "WAL" };
    let deadline = std::time::Instant::now() + PATIENCE;
    // The lock keeps out other creators, but not their first look at the schema.
    while let Err(error) = connection.pragma_update(None, "journal_mode", mode) {
        let is_busy = error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy);
        if !is_busy || std::time::Instant::now() > deadline {
            return Err(error);
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    transaction.execute_batch(SCHEMA)?;
    between_failpoints(|| transaction.commit())
}

#[cfg(target_os = "linux")]
fn is_on_network(folder: &Path) -> bool {
    const MAGIC_NUMBERS: [u32; 10] = [
        0x6969,      // NFS
        0x517b,      // SMB
        0xfe53_4d42, // SMB2
        0xff53_4d42, // CIFS
        0x0102_1997, // 9P, by which WSL mounts Windows drives
        0x00c3_6400, // Ceph
        0x0bd0_0bd0, // Lustre
        0x4750_4653, // GPFS
        0x5346_414f, // AFS
        0x6573_5546, // FUSE, which may be any of these
    ];
    rustix::fs::statfs(folder).is_ok_and(|found| MAGIC_NUMBERS.contains(&(found.f_type as u32)))
}

#[cfg(not(target_os = "linux"))]
fn is_on_network(folder: &Path) -> bool {
    const MNT_LOCAL: u64 = 0x1000;
    rustix::fs::statfs(folder).is_ok_and(|found| u64::from(found.f_flags) & MNT_LOCAL == 0)
}
