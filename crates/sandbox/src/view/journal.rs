//! Keeps the reads of a run on disk as they happen, so that they outlast a kill.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::Path;

use ckb_model::{Fact, Read};
use fs_err as fs;

use crate::ProjectFiles;

/// The reads of the attempts of a run that resumes, a line of JSON each.
pub struct Journal {
    file: fs::File,
    pub(super) earlier: BTreeMap<Read, Fact>,
}

impl Journal {
    /// Goes on with the journal at `path`, or starts it.
    pub fn open(path: &Path) -> io::Result<Self> {
        let text = fs::read_to_string(path).unwrap_or_default();
        let mut file = fs::OpenOptions::new().append(true).create(true).open(path)?;
        // A kill may have cut the last line short. Its call was then never let through.
        file.write_all(b"\n")?;
        Ok(Self { file, earlier: text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect() })
    }

    /// A read of an earlier attempt that would now have another answer.
    pub fn changed_read(&self, files: &ProjectFiles) -> Option<&Read> {
        let counts = |read: &Read| !read.path().is_some_and(|path| (files.is_ignored)(path));
        let has_changed =
            |(read, seen): &(&Read, &Fact)| **seen != Fact::Unknown && counts(read) && files.glance(read) != **seen;
        self.earlier.iter().find(has_changed).map(|(read, _)| read)
    }

    pub(super) fn add(&mut self, read: &Read, seen: &Fact) -> io::Result<()> {
        self.file.write_all(format!("{}\n", serde_json::to_string(&(read, seen))?).as_bytes())
    }
}
