//! Looks at neighbours through their open folder, which spares the kernel the walk to it each time.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, Stat, open, readlinkat, statat};

#[derive(Default)]
pub struct Nearby<'a> {
    folder: &'a [u8],
    opened: Option<OwnedFd>,
}

/// The folder keeps its last slash.
pub fn folder_and_name(path: &[u8]) -> (&[u8], &[u8]) {
    path.split_at(path.iter().rposition(|byte| *byte == b'/').map_or(0, |slash| slash + 1))
}

impl<'a> Nearby<'a> {
    pub fn stat(&mut self, path: &'a [u8], flags: AtFlags) -> io::Result<Stat> {
        let (from, rest) = self.way_to(path);
        Ok(statat(from, rest, flags)?)
    }

    pub fn read_link(&mut self, path: &'a [u8]) -> io::Result<Vec<u8>> {
        let (from, rest) = self.way_to(path);
        Ok(readlinkat(from, rest, Vec::new())?.into_bytes())
    }

    /// A folder is opened at its second path in a row.
    fn way_to(&mut self, path: &'a [u8]) -> (BorrowedFd<'_>, &'a [u8]) {
        let (folder, name) = folder_and_name(path);
        if folder != self.folder {
            *self = Self { folder, opened: None };
        } else if self.opened.is_none() {
            self.opened = open(folder, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()).ok();
        }
        self.opened.as_ref().filter(|_| !name.is_empty()).map_or((CWD, path), |opened| (opened.as_fd(), name))
    }
}
