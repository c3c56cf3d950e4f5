//! What a watched stage finds at each path that it touches, and which of those touches are reads.
// Without a watch nothing calls on a view.
#![cfg_attr(not(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64"))), allow(dead_code))]

mod blind_spots;
mod finish;
mod interpreters;
mod journal;
mod loads;
mod mirror;
mod outs;
mod seen;
mod touch;
mod walk;
mod zones;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};

use ckb_model::{Fact, Read};

pub use blind_spots::{Likely, Peer};
pub use journal::Journal;
pub use loads::{LoadCall, Opening};
use mirror::Mirror;
pub use outs::OutFolder;
pub use seen::Seen;
pub(crate) use zones::HOME;
use zones::Zones;

use crate::ProjectFiles;
use crate::project_files::Time;

/// What a call is about to do to a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// It needs the path to be there, and learns nothing that counts.
    Visit,
    /// It learns whether anything is there, and of what kind.
    Exists,
    /// It also learns the size.
    Status {
        with_time: bool,
    },
    OpenFolder,
    Read,
    Run,
    /// It may read and write.
    Edit,
    /// It makes a hard link to a file, through which it may then read and write.
    Link,
    /// It changes a file without reading it, and keeps what was there: an append, or a change of mode.
    Amend,
    /// It empties a file, or makes one.
    Replace,
    /// It makes something, and fails if anything is there.
    Create,
    MakeFolder,
    Remove,
    MoveAway,
    MoveOnto,
}

impl Access {
    fn writes(self) -> bool {
        !matches!(self, Self::Visit | Self::Exists | Self::Status { .. } | Self::OpenFolder | Self::Read | Self::Run)
    }

    fn learns(self) -> bool {
        matches!(self, Self::Edit | Self::MoveAway) || (!self.writes() && self != Self::Visit)
    }
}

/// One use of a path by one thread.
#[derive(Clone, Copy)]
pub struct Touch {
    pub thread: u32,
    pub access: Access,
    /// Whether a link at the end of the path is followed.
    pub follows: bool,
    /// Whether the process gave the path in full, and not from its working folder.
    pub is_absolute: bool,
}

impl Touch {
    /// One that the view makes on a process's behalf.
    fn implied(access: Access) -> Self {
        Self { thread: 0, access, follows: true, is_absolute: false }
    }
}

/// What a view is told about its run.
pub struct Setting {
    pub files: ProjectFiles,
    /// The private folder, from [`crate::PrivateFolder::mirroring`].
    pub folder: PathBuf,
    /// The name by which `files` knows the maker of this run's own out.
    pub maker: String,
    /// Those of its own outs at which the user has a folder.
    pub out_folders: Vec<(PathBuf, OutFolder)>,
    /// The makers of the outs that the private folder has been given.
    pub given: HashSet<String>,
    /// For those of them of which it has only some pieces, the paths of these.
    pub given_pieces: HashMap<String, BTreeSet<PathBuf>>,
    /// Real paths that hold an input, each with the project paths that it goes by. Two inputs may have the same bytes.
    pub aliases: HashMap<PathBuf, Vec<PathBuf>>,
    /// Whether a process that is not watched reads the private folder from the start.
    pub is_shared: bool,
    /// The project paths that such a process may want. It is called when one appears.
    pub likely_paths: Box<dyn Fn() -> Vec<Likely> + Send>,
    pub journal: Option<Journal>,
    pub shell: Option<Shell>,
}

/// A shell whose every pattern is known. It lists folders only to expand those, so other names do not matter to it.
pub struct Shell {
    /// Its last argument.
    pub script: String,
    /// For one name each.
    pub patterns: Vec<String>,
}

impl Shell {
    /// True of its subshells too.
    fn is_program_of(&self, thread: u32) -> bool {
        let words = std::fs::read(format!("/proc/{thread}/cmdline")).unwrap_or_default();
        words.ends_with(format!("\0{}\0", self.script).as_bytes())
    }
}

/// The files of one run as its processes see them. It is told of each call before that goes ahead.
pub struct View {
    setting: Setting,
    mirror: Mirror,
    zones: Zones,
    seen: Seen,
    /// The paths, as the processes have them, whose content comes from this run.
    made: HashSet<PathBuf>,
    /// The private folders in which the run has made or removed something.
    changed_folders: HashSet<PathBuf>,
    /// The paths in its own outs that have been given their folder, or that it has written.
    out_folders_seen: HashSet<PathBuf>,
    /// The folders that were listed, as a read names them.
    listed: HashSet<PathBuf>,
    /// The entries of listed folders whose times were asked for.
    times: BTreeMap<PathBuf, Time>,
    /// The real folders of installed R packages that were loaded.
    r_packages: BTreeSet<PathBuf>,
    python: interpreters::Python,
    /// For each thread, the path that it last asked about without following links.
    last_step: HashMap<u32, PathBuf>,
    /// For each thread, the config file that it last opened, with its size.
    last_opened: HashMap<u32, (PathBuf, u64)>,
    /// The threads whose walk of the cache has reached this run's own folder.
    cache_walkers: HashSet<u32>,
    is_listening: bool,
    sessions: usize,
    /// The first thing that went wrong in providing a file.
    failure: Option<io::Error>,
}

impl View {
    pub fn new(mut setting: Setting) -> Self {
        let reads: BTreeMap<Read, Fact> =
            setting.journal.as_mut().map(|journal| std::mem::take(&mut journal.earlier)).unwrap_or_default();
        // What an earlier attempt did with a config file is not known.
        let opened = reads.keys().filter_map(Read::path).filter(|path| loads::is_config(path));
        let openings = opened.map(|path| (path.to_owned(), vec![Opening::of_earlier_attempt()])).collect();
        Self {
            mirror: Mirror::new(setting.files.clone(), &setting.folder),
            zones: Zones::new(&setting.files.root),
            setting,
            seen: Seen { reads, openings, is_order_doubtful: true, ..Seen::default() },
            made: HashSet::new(),
            changed_folders: HashSet::new(),
            out_folders_seen: HashSet::new(),
            listed: HashSet::new(),
            times: BTreeMap::new(),
            r_packages: BTreeSet::new(),
            python: interpreters::Python::default(),
            last_step: HashMap::new(),
            last_opened: HashMap::new(),
            cache_walkers: HashSet::new(),
            is_listening: false,
            sessions: 0,
            failure: None,
        }
    }

    /// Keeps a read with the answer that it has now, unless it has been read before.
    fn note(&mut self, read: Read) {
        self.note_shared_bytes(&read);
        if !self.seen.reads.contains_key(&read) {
            let files = &self.setting.files;
            let is_of_result = read.path().is_some_and(|path| files.out_at(path).is_some());
            let answer = if is_of_result { Fact::Unknown } else { files.glance(&read) };
            self.note_with(read, answer);
        }
    }

    /// A read through a link cannot be told apart between two inputs that the cache keeps as one object.
    fn note_shared_bytes(&mut self, read: &Read) {
        let is_in = |name: &PathBuf| read.path().is_some_and(|path| path.starts_with(name));
        for names in self.setting.aliases.values().filter(|names| names.len() > 1 && names.iter().any(is_in)) {
            self.seen.reads.extend(names.iter().map(|name| (Read::Content(name.clone()), Fact::Unknown)));
        }
    }

    fn note_with(&mut self, read: Read, answer: Fact) {
        if let Some(Err(cause)) = self.setting.journal.as_mut().map(|journal| journal.add(&read, &answer)) {
            self.failure.get_or_insert(cause);
        }
        self.seen.reads.insert(read, answer);
    }

    /// Whether the content at a path, as the processes have it, comes from this run.
    fn is_made(&self, path: &Path) -> bool {
        // In the private folder, a folder that the run made still shows what the project has in it.
        if self.mirror.holds(path) {
            return self.made.contains(path);
        }
        path.ancestors().any(|above| self.made.contains(above))
    }
}
