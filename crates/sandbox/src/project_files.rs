//! The project's files as a stage may see them, and the answers to reads that take no hashing.
//!
//! A watched run and a later check of its reads both ask here, so they cannot disagree.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, Metadata};
use std::ops::Bound;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ckb_model::{Encoder, Escaped, Fact, Pattern, Read};

use crate::view::HOME;

/// What tools leave behind, which is never data.
const HIDDEN_NAMES: [&str; 8] =
    [".git", ".ckb", ".DS_Store", "__pycache__", ".ipynb_checkpoints", ".mypy_cache", ".pytest_cache", ".ruff_cache"];
/// The answer about a path at which there is nothing.
pub const ABSENT: &str = "absent";

/// The answer about a path that is no symbolic link.
pub(crate) const NO_LINK: &str = "no link";

/// What comes before the last part of a stamp.
pub(crate) const CTIME: &str = " ctime ";

/// The names in a folder. A listing also tells their kinds, by which `find` and `os.walk` go.
pub type Listing = BTreeMap<OsString, EntryKind>;

/// What a listing says that an entry is. Stored reads hold the numbers.
#[derive(Clone, Copy)]
pub enum EntryKind {
    File = 0,
    Folder = 1,
    Link = 2,
}

/// Says whether the user has kept a path out of the reads.
pub type IsIgnored = Arc<dyn Fn(&Path) -> bool + Send + Sync>;

/// A project on disk, less what ckb, git and Python keep in it.
#[derive(Clone)]
pub struct ProjectFiles {
    /// Canonical, as is `cache`.
    pub root: PathBuf,
    pub cache: PathBuf,
    /// The paths at which results are placed, each with the name of what makes it.
    pub outs: Arc<BTreeMap<PathBuf, String>>,
    /// The same for results that are placed by a pattern, the most specific first.
    pub out_patterns: Arc<Vec<(Pattern, String)>>,
    pub is_ignored: IsIgnored,
}

impl ProjectFiles {
    /// Where the path of a read is on this machine.
    pub fn real(&self, path: &Path) -> PathBuf {
        match (path.strip_prefix("~"), HOME.as_deref()) {
            (Ok(inner), Some(home)) => home.iter().chain(inner).collect(),
            _ if path.is_absolute() => path.to_owned(),
            _ => self.root.iter().chain(path).collect(),
        }
    }

    /// How a read names a real path, so that it means the same on a colleague's machine.
    pub fn name_of(&self, real: &Path) -> PathBuf {
        if let Ok(inner) = real.strip_prefix(&self.root) {
            return if inner.starts_with("~") { Path::new(".").join(inner) } else { inner.to_owned() };
        }
        match HOME.as_deref().and_then(|home| real.strip_prefix(home).ok()) {
            Some(inner) => Path::new("~").iter().chain(inner).collect(),
            None => real.to_owned(),
        }
    }

    /// The out that is this path or holds it, and what makes it.
    pub fn out_at<'a>(&self, path: &'a Path) -> Option<(&'a Path, &str)> {
        path.ancestors().find_map(|above| Some((above, self.maker_of(above)?)))
    }

    /// What makes the out that is just this path.
    pub fn maker_of(&self, path: &Path) -> Option<&str> {
        let by_pattern = || self.out_patterns.iter().find(|(pattern, _)| pattern.matches(path)).map(|(_, maker)| maker);
        self.outs.get(path).or_else(by_pattern).map(String::as_str)
    }

    /// The patterns whose outs lie in a folder, at any depth, each with its maker.
    pub fn patterns_below<'a>(&'a self, folder: &'a Path) -> impl Iterator<Item = &'a (Pattern, String)> {
        self.out_patterns.iter().filter(move |(pattern, _)| pattern.base().starts_with(folder))
    }

    /// Whether it may be a folder that is made for the out of a piece, as `results/a` is for `results/{sample}/x`.
    fn may_hold_piece(&self, folder: &Path) -> bool {
        self.out_patterns.iter().any(|(pattern, _)| pattern.leads_through(folder)) && !self.real(folder).is_file()
    }

    /// The outs that lie in a folder, at any depth.
    pub fn outs_below<'a>(&'a self, folder: &'a Path) -> impl Iterator<Item = (&'a Path, &'a str)> {
        let later = self.outs.range::<Path, _>((Bound::Excluded(folder), Bound::Unbounded));
        later.take_while(move |(out, _)| out.starts_with(folder)).map(|(out, name)| (out.as_path(), name.as_str()))
    }

    /// Whether placing results would make this folder. It is shown whether or not they have been placed.
    pub fn holds_outs(&self, folder: &Path) -> bool {
        self.outs_below(folder).next().is_some() || self.patterns_below(folder).next().is_some()
    }

    /// Whether a stage finds nothing at this path, whatever the project has there.
    pub(crate) fn is_hidden(&self, path: &Path) -> bool {
        let is_hidden_name = |name: &OsStr| {
            HIDDEN_NAMES.iter().any(|hidden| name == *hidden) || name.as_encoded_bytes().starts_with(b".ckb-placing-")
        };
        path.iter().any(is_hidden_name) || self.root.join(path).starts_with(&self.cache)
    }

    /// Whether it is a link to a cached result, such as a stage that is gone has left.
    pub(crate) fn is_placed_link(&self, real: &Path) -> bool {
        real.canonicalize().is_ok_and(|target| target.starts_with(&self.cache))
    }

    /// What a listing shows, other than outs.
    pub(crate) fn names_in(&self, folder: &Path) -> Listing {
        let mut names = Listing::new();
        for entry in fs::read_dir(self.real(folder)).into_iter().flatten().flatten() {
            let (name, is_link) = (entry.file_name(), entry.file_type().is_ok_and(|kind| kind.is_symlink()));
            let path = folder.join(&name);
            let is_left_out = self.is_hidden(Path::new(&name))
                || entry.path() == self.cache
                || self.maker_of(&path).is_some()
                || (is_link && self.is_placed_link(&entry.path()));
            if !is_left_out {
                names.insert(name, self.kind_in_listing(&entry));
            }
        }
        for (out, _) in self.outs_below(folder) {
            let mut inner = out.iter().skip(folder.iter().count());
            if let (Some(holder), Some(_)) = (inner.next(), inner.next()) {
                names.insert(holder.to_owned(), EntryKind::Folder);
            }
        }
        let holders =
            self.patterns_below(folder).filter_map(|(pattern, _)| pattern.base().iter().nth(folder.iter().count()));
        names.extend(holders.map(|holder| (holder.to_owned(), EntryKind::Folder)));
        names
    }

    /// A link out of the project counts as what it leads to, which is how the private folder shows it.
    fn kind_in_listing(&self, entry: &fs::DirEntry) -> EntryKind {
        let Ok(mut kind) = entry.file_type() else { return EntryKind::File };
        if kind.is_symlink() {
            let target = entry.path().canonicalize().ok().filter(|target| !target.starts_with(&self.root));
            let Some(found) = target.and_then(|target| target.metadata().ok()) else { return EntryKind::Link };
            kind = found.file_type();
        }
        if kind.is_dir() { EntryKind::Folder } else { EntryKind::File }
    }

    /// The listing without those that are ignored.
    pub(crate) fn counted_names_in(&self, folder: &Path) -> Listing {
        let mut names = self.names_in(folder);
        names.retain(|name, _| !(self.is_ignored)(&folder.join(name)));
        names
    }

    /// The answer to a read as things are now. For one that takes a file's bytes it is the file's stamp, which any
    /// write changes.
    pub fn glance(&self, read: &Read) -> Fact {
        let found = |path: &Path| fs::metadata(self.real(path)).ok();
        match read {
            Read::Kind(path) | Read::Size(path) if self.holds_outs(path) || self.may_hold_piece(path) => {
                "a folder".into()
            }
            Read::Kind(path) => kind_of(found(path).as_ref()).into(),
            Read::Size(path) => match found(path) {
                Some(file) if file.is_file() => format!("{} of {} bytes", kind_of(Some(&file)), file.len()).into(),
                other => kind_of(other.as_ref()).into(),
            },
            Read::Content(path) | Read::Code(path) | Read::Cells(path) => {
                let stamp = |file: Metadata| {
                    format!(
                        "{:?}{CTIME}{}.{}",
                        (file.ino(), file.len(), modified(&file)),
                        file.ctime(),
                        file.ctime_nsec()
                    )
                };
                found(path).map(stamp).unwrap_or_default().into()
            }
            Read::Link(path) => match fs::read_link(self.real(path)) {
                Ok(target) if target.is_absolute() => Escaped(&self.name_of(&target)).to_string().into(),
                Ok(target) => Escaped(&target).to_string().into(),
                Err(_) => NO_LINK.into(),
            },
            Read::Names(folder) | Read::Matches(folder, _) | Read::Modules(folder, _) => {
                listing_fact(read, &self.counted_names_in(folder))
            }
            Read::Order(paths) => {
                order_fact(&Vec::from_iter(paths.iter().map(|path| found(path).as_ref().map(modified))))
            }
            Read::Value(value) => self.glance(&Read::Content(value.file.clone())),
            Read::Package(..) | Read::RPackage(_) | Read::Ignore(_) | Read::Unsettled(_) => Fact::Unknown,
        }
    }
}

fn kind_of(found: Option<&Metadata>) -> &'static str {
    match found {
        None => ABSENT,
        Some(found) if found.is_dir() => "a folder",
        Some(found) if !found.is_file() => "a special file",
        Some(found) if found.mode() & 0o100 != 0 => "a program",
        Some(_) => "a file",
    }
}

pub(crate) type Time = (i64, i64);

pub(crate) fn modified(found: &Metadata) -> Time {
    (found.mtime(), found.mtime_nsec())
}

/// The answer to a read of a folder's names, or of some of them.
pub fn listing_fact(read: &Read, listing: &Listing) -> Fact {
    let is_sought = sought_by(read);
    let found = listing.iter().filter(|(name, _)| is_sought(name));
    if matches!(read, Read::Modules(..)) {
        let found = Vec::from_iter(found.map(|(name, _)| name.to_string_lossy()));
        return if found.is_empty() { "none".into() } else { found.join(", ").into() };
    }
    let mut encoder = Encoder::new("ckb names 1");
    for (name, kind) in found {
        encoder.field(name.as_encoded_bytes()).field([*kind as u8]);
    }
    encoder.finish().into()
}

/// Tells whether a name in a folder matters to such a read.
pub fn sought_by(read: &Read) -> Box<dyn Fn(&OsStr) -> bool + '_> {
    match read {
        Read::Modules(_, modules) => Box::new(|name| modules.iter().any(|module| may_be_module(name, module))),
        Read::Matches(_, patterns) => {
            let globs: Result<Vec<_>, _> = patterns.iter().map(|pattern| globset::Glob::new(pattern)).collect();
            let matcher = globs.and_then(globset::GlobSet::new).ok();
            Box::new(move |name| matcher.as_ref().is_none_or(|matcher| matcher.is_match(name)))
        }
        _ => Box::new(|_| true),
    }
}

/// Whether Python could import `module` from an entry of this name. `*` stands for the metadata of any package.
pub(crate) fn may_be_module(name: &OsStr, module: &str) -> bool {
    let Some(name) = name.to_str() else { return false };
    if module == "*" {
        return [".dist-info", ".egg-info", ".egg-link", ".egg"].iter().any(|ending| name.ends_with(ending));
    }
    let ending = name.strip_prefix(module);
    ending.is_some_and(|ending| {
        ["", ".py", ".pyc"].contains(&ending) || (ending.starts_with('.') && ending.ends_with(".so"))
    })
}

/// The answer to [`Read::Order`]: for each time, how many of the others are earlier.
pub(crate) fn order_fact(times: &[Option<Time>]) -> Fact {
    let (mut sorted, mut encoder) = (times.to_vec(), Encoder::new("ckb order 1"));
    sorted.sort_unstable();
    for time in times {
        encoder.field((sorted.partition_point(|other| other < time) as u64).to_le_bytes());
    }
    encoder.finish().into()
}
