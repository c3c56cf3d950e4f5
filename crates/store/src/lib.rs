//! The cache: immutable objects, the records that name them, the stat cache and locks.
//!
//! Any number of processes may use it at once and any may be killed, so nothing here needs
//! cleaning up to be right: files appear by rename, locks belong to the kernel, and bytes are
//! checked before they are served.

mod admit;
mod content;
mod copy;
mod current;
mod database;
mod failpoints;
mod git;
mod hash;
mod history;
mod in_use;
mod keepers;
mod lock;
mod member_folders;
mod objects;
mod occupant;
mod place;
mod publish;
mod read_lists;
mod records;
mod remains;
mod remote;
mod scratch;
mod stat_cache;
mod upkeep;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock};

pub use admit::Admitted;
pub use content::{Content, Scan};
pub use copy::{Modes, copy_content};
pub use current::Current;
pub use database::set_damaged_database_aside;
pub use failpoints::dropped_topic;
pub use history::PastRun;
pub use lock::{Lock, room_for_open_files};
pub use objects::Presence;
pub use occupant::Obstacle;
pub use place::{Placed, Placement};
pub use records::{ACCEPTED, NewRecord, Record, Run};
pub use remote::{Progress, Remote, Transferred};
pub use scratch::{SESSION_PREFIX, Scratch};
pub use upkeep::{Collected, Policy};

use database::Database;
use fs_err as fs;

/// Raised only with a migration from every earlier format.
const FORMAT: u32 = 1;

/// Why the cache, or a remote, could not do what it was asked.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the cache's database failed: {0}")]
    Database(rusqlite::Error),
    #[error("the cache's database is damaged")]
    DamagedDatabase,
    #[error("the disk is full that holds the cache at {}", .0.display())]
    DiskFull(PathBuf),
    #[error("the cache at {} has format {found}, and this ckb knows format {FORMAT}; upgrade ckb", path.display())]
    NewerFormat { path: PathBuf, found: String },
    #[error("{} kept changing while ckb read it", .0.display())]
    Unsettled(PathBuf),
    #[error("{} is not a file, a folder or a link", .0.display())]
    SpecialFile(PathBuf),
    #[error("{} is a link to a folder that holds it", .0.display())]
    LinkLoop(PathBuf),
    #[error("{} is a link to {}, which does not exist", .0.display(), .1.display())]
    BrokenLink(PathBuf, PathBuf),
    #[error("{url} cannot be used: {cause}")]
    Remote { url: String, cause: String },
    #[error("interrupted")]
    Interrupted,
}

pub type Result<T> = std::result::Result<T, Error>;

/// The local cache, as one project uses it. Any number of processes may have it open.
pub struct Store {
    root: PathBuf,
    project_root: PathBuf,
    /// The way from the cache to the project. It tells apart the projects that share a cache, and
    /// stays the same when a project moves together with its own.
    project: String,
    database: Database,
    clients: remote::Clients,
    session: OnceLock<scratch::Session>,
    against_gc: Mutex<Option<Lock>>,
    plain_folder: Mutex<PathBuf>,
}

impl Store {
    /// Opens the cache at `root`, making it if need be. `project_root` must be canonical.
    pub fn open(root: &Path, project_root: &Path) -> Result<Self> {
        if !root.join("format").exists() {
            create(root)?;
        }
        let root = fs::canonicalize(root)?;
        let found = fs::read_to_string(root.join("format"))?;
        // With nothing in it, the file is damaged, and the database says which format this is.
        let is_blank = found.trim_matches(['\0', '\n']).is_empty();
        if found.trim() != FORMAT.to_string() && !is_blank {
            let found = found.trim().to_owned();
            return Err(Error::NewerFormat { path: root, found });
        }
        let project = pathdiff::diff_paths(project_root, &root).unwrap_or_default();
        Ok(Self {
            against_gc: Mutex::new(lock::against_gc(&root)),
            database: Database::open(&root)?,
            project: project.to_string_lossy().into_owned(),
            project_root: project_root.to_owned(),
            session: OnceLock::new(),
            plain_folder: Mutex::default(),
            clients: remote::Clients::default(),
            root,
        })
    }

    pub fn has_lost_its_records(&self) -> bool {
        self.database.was_lost
    }

    /// Fails if any use of the database so far has met damage, even one whose error was passed over.
    pub fn require_sound(&self) -> Result<()> {
        if database::has_met_damage() { Err(Error::DamagedDatabase) } else { Ok(()) }
    }

    pub fn project_name(&self) -> &str {
        &self.project
    }

    pub fn root(&self) -> &Path {
        &self.root
    }
}

fn create(root: &Path) -> Result<()> {
    fs::create_dir_all(root)?;
    // The user may have pointed CKB_CACHE_DIR at a folder with files of their own.
    if fs::read_dir(root)?.next().is_none() {
        fs::write(root.join(".gitignore"), "*\n")?;
    }
    let draft = tempfile::Builder::new()
        .prefix("format-")
        .permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666))
        .tempfile_in(root)?;
    fs::write(draft.path(), format!("{FORMAT}\n"))?;
    draft.as_file().sync_all()?;
    publish::rename_new(draft.path(), &root.join("format"))?;
    Ok(())
}

#[cfg(test)]
pub(crate) mod testing {
    use super::*;

    pub fn project() -> (tempfile::TempDir, PathBuf, Store) {
        let folder = tempfile::tempdir().unwrap();
        let root = fs::canonicalize(folder.path()).unwrap();
        let store = Store::open(&root.join(".ckb"), &root).unwrap();
        (folder, root, store)
    }

    #[test]
    fn a_newer_cache_is_refused() {
        let (_folder, root, store) = project();
        fs::write(store.root().join("format"), "2\n").unwrap();
        let error = Store::open(store.root(), &root).err().unwrap();
        assert!(error.to_string().contains("has format 2"), "{error}");
    }
}
