//! Readers that the watch cannot follow: servers on this machine, and processes whose calls are not understood.
//!
//! Such a reader would take a placeholder for a file of zeros. So from then on each file that appears in the private
//! folder has its bytes and counts as read, and the paths that the code names are provided ahead.

use std::path::{Path, PathBuf};

use super::{Access, Touch, View};

/// These answer questions about users, hosts and logs, and read none of the stage's files.
const SYSTEM_SERVICES: [&str; 9] =
    ["nscd", "systemd", "dbus", "sss", "nslcd", "avahi-daemon", "log", ".X11-unix", "bus"];
const DNS_PORT: u16 = 53;

/// A server on this machine.
pub enum Peer<'a> {
    Socket(&'a Path),
    Port(u16),
}

/// What a reader that is not watched may want.
pub enum Likely {
    /// A file, or a folder with all that is in it.
    Whole(PathBuf),
    /// The names in a folder.
    Names(PathBuf),
}

impl View {
    /// A process has done something after which its reads cannot all be seen.
    pub fn lose_sight(&mut self, why: &str) {
        if self.seen.blind_spot.is_none() {
            self.seen.blind_spot = Some(why.to_owned());
            self.share_folder();
        }
    }

    /// A server, such as Docker's or a database, may read the files that it is told of.
    pub fn connect(&mut self, peer: Peer) {
        let is_another_program = match peer {
            Peer::Socket(path) => {
                let is_of_system = path.iter().any(|name| SYSTEM_SERVICES.iter().any(|service| name == *service));
                !is_of_system
                    && path.metadata().is_ok_and(|found| !found.is_dir())
                    && !self.is_made(path)
                    && !self.mirror.holds(path)
            }
            // A stage that listens is talking to itself, as a notebook does to its kernel. The C library connects
            // to port 0 to sort addresses.
            Peer::Port(port) => !self.is_listening && port != DNS_PORT && port != 0,
        };
        if is_another_program {
            self.share_folder();
        }
    }

    pub fn note_listening(&mut self) {
        self.is_listening = true;
    }

    /// Counts the sessions that were started, other than by ckb for the stage's first process.
    pub fn note_new_session(&mut self, thread: u32) {
        let status = std::fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default();
        let parent = status.lines().find_map(|line| line.strip_prefix("PPid:")?.trim().parse().ok());
        self.sessions += usize::from(parent != Some(std::process::id()));
    }

    /// Whether a process may have outlived the stage.
    pub fn has_new_session(&self) -> bool {
        self.sessions > 0
    }

    fn share_folder(&mut self) {
        if std::mem::replace(&mut self.setting.is_shared, true) {
            return;
        }
        for path in self.mirror.placeholders() {
            self.share(&path);
        }
        for likely in (self.setting.likely_paths)() {
            match likely {
                Likely::Whole(path) => self.read_all(&self.mirror.folder.join(path), false),
                Likely::Names(folder) => self.list(0, &self.mirror.folder.join(folder)),
            }
        }
    }

    /// Fills a file, and counts it as read.
    pub(super) fn share(&mut self, path: &Path) {
        if path.symlink_metadata().is_ok_and(|found| found.is_file()) && self.mirror.is_as_brought(path) {
            self.touch(path, Touch::implied(Access::Read));
        }
    }
}
