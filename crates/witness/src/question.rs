//! What can be asked, and how an answer is summed up. A variable's value is never kept.

use std::ffi::{OsStr, OsString};
use std::fs::Metadata;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use ckb_model::Digest;
use fs_err as fs;
use rustix::fs::{AtFlags, Stat};

use crate::Entry;
use crate::nearby::Nearby;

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

    pub fn ask<'a>(self, subject: &'a [u8], nearby: &mut Nearby<'a>) -> Answer {
        let path = std::path::Path::new(OsStr::from_bytes(subject));
        let mut stat = |flags| nearby.stat(subject, flags).map(Facts::from);
        match self {
            Self::Kind => of(&stat(AtFlags::empty()), Facts::kind),
            Self::Stamp => of(&stat(AtFlags::empty()), Facts::stamp),
            Self::LinkStamp => of(&stat(AtFlags::SYMLINK_NOFOLLOW), Facts::stamp),
            // A pipe in its place would never answer.
            Self::Bytes if !path.is_file() => Answer::default(),
            Self::Bytes => of(&fs::read(path), bytes),
            Self::Listing => of(&crate::looks::list(path), |entries| listing(entries)),
            Self::Link => of(&nearby.read_link(subject), bytes),
            Self::RealPath => of(&path.canonicalize(), text),
            Self::Variable => std::env::var_os(path).as_ref().map(text).unwrap_or_default(),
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
    Facts::from(found).kind()
}

pub fn stamp(found: &Metadata) -> Answer {
    Facts::from(found).stamp()
}

/// What counts of a `stat`, from either of the two ways to make one.
struct Facts {
    mode: u64,
    identity: [u64; 3],
    times: [i64; 4],
}

impl From<&Metadata> for Facts {
    fn from(found: &Metadata) -> Self {
        Self {
            mode: found.mode().into(),
            identity: [found.dev(), found.ino(), found.size()],
            times: [found.mtime(), found.mtime_nsec(), found.ctime(), found.ctime_nsec()],
        }
    }
}

impl From<Stat> for Facts {
    // The fields' types differ by platform.
    fn from(found: Stat) -> Self {
        Self {
            mode: found.st_mode.into(),
            identity: [found.st_dev as _, found.st_ino as _, found.st_size as _],
            times: [found.st_mtime as _, found.st_mtime_nsec as _, found.st_ctime as _, found.st_ctime_nsec as _],
        }
    }
}

impl Facts {
    const KIND: u64 = 0o170_000;
    const FOLDER: u64 = 0o040_000;

    fn kind(&self) -> Answer {
        (1 << 64 | u128::from(self.mode & Self::KIND)).to_le_bytes()
    }

    fn stamp(&self) -> Answer {
        // A folder's entries are asked about by themselves.
        if self.mode & Self::KIND == Self::FOLDER {
            return self.kind();
        }
        let [device, inode, size] = self.identity;
        let numbers = [self.times.map(i64::cast_unsigned), [device, inode, size, self.mode]];
        bytes(&numbers.map(|numbers| numbers.map(u64::to_le_bytes)).as_flattened().as_flattened())
    }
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
