//! The standard library's ways to look, each noted. Errors name their paths.

use std::ffi::{OsStr, OsString};
use std::fs::{FileType, Metadata};
use std::io;
use std::path::{Path, PathBuf};

use fs_err as fs;

use crate::note;
use crate::question::{self, Answer, Question};

fn noted<T>(question: Question, path: &Path, found: io::Result<T>, sum_up: impl Fn(&T) -> Answer) -> io::Result<T> {
    note(question, path, || question::of(&found, sum_up));
    found
}

/// Links are followed.
pub fn kind(path: impl AsRef<Path>) -> io::Result<FileType> {
    noted(Question::Kind, path.as_ref(), path.as_ref().metadata(), question::kind).map(|found| found.file_type())
}

pub fn exists(path: impl AsRef<Path>) -> bool {
    kind(path).is_ok()
}

pub fn is_file(path: impl AsRef<Path>) -> bool {
    kind(path).is_ok_and(|kind| kind.is_file())
}

pub fn is_dir(path: impl AsRef<Path>) -> bool {
    kind(path).is_ok_and(|kind| kind.is_dir())
}

/// A write in the same tick of the clock as the one before goes unseen, which the caller must allow for.
pub fn metadata(path: impl AsRef<Path>) -> io::Result<Metadata> {
    noted(Question::Stamp, path.as_ref(), fs::metadata(&path), question::stamp)
}

pub fn symlink_metadata(path: impl AsRef<Path>) -> io::Result<Metadata> {
    noted(Question::LinkStamp, path.as_ref(), fs::symlink_metadata(&path), question::stamp)
}

pub fn read(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    noted(Question::Bytes, path.as_ref(), fs::read(&path), question::bytes)
}

pub fn read_link(path: impl AsRef<Path>) -> io::Result<PathBuf> {
    noted(Question::Link, path.as_ref(), path.as_ref().read_link(), question::text)
}

pub fn canonicalize(path: impl AsRef<Path>) -> io::Result<PathBuf> {
    noted(Question::RealPath, path.as_ref(), fs::canonicalize(&path), question::text)
}

pub struct Entry {
    pub name: OsString,
    /// Of a link itself.
    pub kind: FileType,
    listed: fs::DirEntry,
}

impl Entry {
    pub fn path(&self) -> PathBuf {
        self.listed.path()
    }

    /// Of a link itself.
    pub fn metadata(&self) -> io::Result<Metadata> {
        let found = self.listed.metadata();
        if crate::is_noting() { noted(Question::LinkStamp, &self.path(), found, question::stamp) } else { found }
    }
}

/// An entry that vanishes meanwhile is left out.
pub(crate) fn list(folder: &Path) -> io::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for listed in fs::read_dir(folder)? {
        let listed = listed?;
        match listed.file_type() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            kind => entries.push(Entry { name: listed.file_name(), kind: kind?, listed }),
        }
    }
    Ok(entries)
}

pub fn read_dir(path: impl AsRef<Path>) -> io::Result<Vec<Entry>> {
    noted(Question::Listing, path.as_ref(), list(path.as_ref()), |entries| question::listing(entries))
}

pub fn var_os(name: impl AsRef<OsStr>) -> Option<OsString> {
    let value = std::env::var_os(&name);
    note(Question::Variable, name, || value.as_ref().map(question::text).unwrap_or_default());
    value
}

pub fn var(name: impl AsRef<OsStr>) -> Option<String> {
    var_os(name)?.into_string().ok()
}

pub fn variable_names() -> Vec<OsString> {
    let names = Vec::from_iter(std::env::vars_os().map(|(name, _)| name));
    note(Question::VariableNames, "", || question::names(&names));
    names
}

pub fn home_dir() -> Option<PathBuf> {
    var_os("HOME");
    std::env::home_dir()
}

pub fn temp_dir() -> PathBuf {
    var_os("TMPDIR");
    std::env::temp_dir()
}
