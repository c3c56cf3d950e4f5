//! What can be asked, and how an answer is summed up. A variable's value is never kept.

use std::ffi::{OsStr, OsString};
use std::fs::Metadata;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use ckb_model::Digest;
use fs_err as fs;

use crate::Entry;

pub type Answer = [u8; 16];

#[derive(Clone, Copy)]
pub enum Question {
    Kind,
    Stamp,
    LinkStamp,
    Bytes,
    /// Asked by listing again: a mounted bucket's folders have no times.
    Listing,
    Link,
    RealPath,
    Variable,
    VariableNames,
}

impl Question {
    pub const ALL: [Self; 9] = [
        Self::Kind,
        Self::Stamp,
        Self::LinkStamp,
        Self::Bytes,
        Self::Listing,
        Self::Link,
        Self::RealPath,
        Self::Variable,
        Self::VariableNames,
    ];

    pub fn ask(self, subject: &OsStr) -> Answer {
        let path = std::path::Path::new(subject);
        match self {
            Self::Kind => of(&path.metadata(), kind),
            Self::Stamp => of(&path.metadata(), stamp),
            Self::LinkStamp => of(&path.symlink_metadata(), stamp),
            // A pipe in its place would never answer.
            Self::Bytes if !path.is_file() => Answer::default(),
            Self::Bytes => of(&fs::read(path), bytes),
            Self::Listing => of(&crate::looks::list(path), |entries| listing(entries)),
            Self::Link => of(&path.read_link(), text),
            Self::RealPath => of(&path.canonicalize(), text),
            Self::Variable => std::env::var_os(subject).as_ref().map(text).unwrap_or_default(),
            Self::VariableNames => names(&Vec::from_iter(std::env::vars_os().map(|(name, _)| name))),
        }
    }
}

pub fn of<T>(found: &io::Result<T>, sum_up: impl Fn(&T) -> Answer) -> Answer {
    found.as_ref().map_or_else(|error| [error.kind() as u8; 16], sum_up)
}

pub fn bytes(bytes: &impl AsRef<[u8]>) -> Answer {
    Digest::of(bytes).0.first_chunk().copied().unwrap_or_default()
}

pub fn text(text: &impl AsRef<OsStr>) -> Answer {
    bytes(&text.as_ref().as_bytes())
}

pub fn kind(found: &Metadata) -> Answer {
    (1 << 64 | u128::from(found.mode() & 0o170_000)).to_le_bytes()
}

pub fn stamp(found: &Metadata) -> Answer {
    // A folder's entries are asked about by themselves.
    if found.is_dir() {
        return kind(found);
    }
    let times = [found.mtime(), found.mtime_nsec(), found.ctime(), found.ctime_nsec()].map(i64::cast_unsigned);
    let rest = [found.dev(), found.ino(), found.size(), found.mode().into()];
    bytes(&[times, rest].map(|numbers| numbers.map(u64::to_le_bytes)).as_flattened().as_flattened())
}

/// In the order of the listing. Another order only costs a full look.
pub fn listing(entries: &[Entry]) -> Answer {
    let mut all = Vec::new();
    for Entry { name, kind, .. } in entries {
        all.extend(name.as_bytes());
        all.extend([0, u8::from(kind.is_dir()), u8::from(kind.is_symlink())]);
    }
    bytes(&all)
}

pub fn names(names: &[OsString]) -> Answer {
    text(&names.join(OsStr::new("\0")))
}
