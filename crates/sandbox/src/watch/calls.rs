//! What each system call does to the paths that it takes.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use libc::c_long;
use rustix::io::Errno;

use super::listener::{Call, Listener};
use crate::View;
use crate::view::{Access, Peer, Touch};

/// `AUDIT_ARCH_X86_64` and `AUDIT_ARCH_AARCH64`.
pub const ARCHITECTURE: u32 = if cfg!(target_arch = "x86_64") { 0xc000_003e } else { 0xc000_00b7 };
/// The calls of the x32 interface come with x86-64's architecture, and with numbers from here on.
pub const FIRST_FOREIGN_NUMBER: u32 = 0x4000_0000;
/// The `libc` crate does not have these for both architectures.
const FCHMODAT2: c_long = 452;
const RENAMEAT: c_long = if cfg!(target_arch = "x86_64") { 264 } else { 38 };

/// Which arguments give a path.
#[derive(Clone, Copy)]
pub enum At {
    /// This one, from the working folder.
    Plain(usize),
    /// This one is an open folder, and the next is a path from there.
    Folder(usize),
}

/// Whether a link at the end of the path is followed.
#[derive(Clone, Copy)]
pub enum Links {
    Followed,
    Kept,
    /// Unless this argument has `AT_SYMLINK_NOFOLLOW`.
    ByFlags(usize),
}

#[derive(Clone, Copy)]
pub enum Meaning {
    One(At, Access, Links),
    /// With the position of its flags.
    Open(At, usize),
    OpenHow,
    Statx,
    /// With the position of its flags, if it has any.
    Rename(At, At, Option<usize>),
    HardLink(At, At),
    List,
    Connect,
    Listen,
    NewSession,
    ChildHandler,
    /// After this call, paths no longer mean to the stage what they mean to ckb.
    Opaque(&'static str),
}

use Access::{Amend, Create, Exists, MakeFolder, Remove, Replace, Run, Visit};
use At::{Folder, Plain};
use Links::{ByFlags, Followed, Kept};
use Meaning::{HardLink, One, Opaque, Open, Rename};

const STATUS: Access = Access::Status { with_time: true };

/// The most frequent come first.
pub const TABLE: &[(c_long, Meaning)] = &[
    (libc::SYS_openat, Open(Folder(0), 2)),
    (libc::SYS_newfstatat, One(Folder(0), STATUS, ByFlags(3))),
    (libc::SYS_statx, Meaning::Statx),
    (libc::SYS_getdents64, Meaning::List),
    (libc::SYS_openat2, Meaning::OpenHow),
    (libc::SYS_faccessat, One(Folder(0), Exists, Followed)),
    (libc::SYS_faccessat2, One(Folder(0), Exists, ByFlags(3))),
    (libc::SYS_readlinkat, One(Folder(0), Exists, Kept)),
    (libc::SYS_execve, One(Plain(0), Run, Followed)),
    (libc::SYS_execveat, One(Folder(0), Run, ByFlags(4))),
    (libc::SYS_chdir, One(Plain(0), Exists, Followed)),
    (libc::SYS_statfs, One(Plain(0), Visit, Followed)),
    (libc::SYS_inotify_add_watch, One(Plain(1), Visit, Followed)),
    (libc::SYS_mkdirat, One(Folder(0), MakeFolder, Kept)),
    (libc::SYS_mknodat, One(Folder(0), Create, Kept)),
    (libc::SYS_symlinkat, One(Folder(1), Create, Kept)),
    (libc::SYS_unlinkat, One(Folder(0), Remove, Kept)),
    (libc::SYS_linkat, HardLink(Folder(0), Folder(2))),
    (RENAMEAT, Rename(Folder(0), Folder(2), None)),
    (libc::SYS_renameat2, Rename(Folder(0), Folder(2), Some(4))),
    (libc::SYS_truncate, One(Plain(0), Amend, Followed)),
    (libc::SYS_fchmodat, One(Folder(0), Amend, Followed)),
    (FCHMODAT2, One(Folder(0), Amend, ByFlags(3))),
    (libc::SYS_fchownat, One(Folder(0), Amend, ByFlags(4))),
    (libc::SYS_utimensat, One(Folder(0), Amend, ByFlags(3))),
    (libc::SYS_getxattr, One(Plain(0), Visit, Followed)),
    (libc::SYS_listxattr, One(Plain(0), Visit, Followed)),
    (libc::SYS_setxattr, One(Plain(0), Amend, Followed)),
    (libc::SYS_connect, Meaning::Connect),
    (libc::SYS_listen, Meaning::Listen),
    (libc::SYS_setsid, Meaning::NewSession),
    (libc::SYS_rt_sigaction, Meaning::ChildHandler),
    (libc::SYS_chroot, Opaque("chroot")),
    (libc::SYS_pivot_root, Opaque("pivot_root")),
    (libc::SYS_mount, Opaque("mount")),
    (libc::SYS_move_mount, Opaque("move_mount")),
    (libc::SYS_setns, Opaque("setns")),
    (libc::SYS_open_by_handle_at, Opaque("open_by_handle_at")),
    // ARM64 has only the calls above.
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_open, Open(Plain(0), 1)),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_creat, One(Plain(0), Replace, Followed)),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_stat, One(Plain(0), STATUS, Followed)),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_lstat, One(Plain(0), STATUS, Kept)),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_access, One(Plain(0), Exists, Followed)),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_readlink, One(Plain(0), Exists, Kept)),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_getdents, Meaning::List),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_mkdir, One(Plain(0), MakeFolder, Kept)),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_mknod, One(Plain(0), Create, Kept)),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_symlink, One(Plain(1), Create, Kept)),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_unlink, One(Plain(0), Remove, Kept)),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_rmdir, One(Plain(0), Remove, Kept)),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_link, HardLink(Plain(0), Plain(1))),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_rename, Rename(Plain(0), Plain(1), None)),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_chmod, One(Plain(0), Amend, Followed)),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_chown, One(Plain(0), Amend, Followed)),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_lchown, One(Plain(0), Amend, Kept)),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_utime, One(Plain(0), Amend, Followed)),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_utimes, One(Plain(0), Amend, Followed)),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_futimesat, One(Folder(0), Amend, Followed)),
];

/// Tells the view what a call is about to do. Returns the error that it must fail with instead, if any.
pub fn show(call: &Call, listener: &Listener, view: &mut View) -> Option<Errno> {
    let known = TABLE.iter().find(|(number, _)| *number == call.number && call.architecture == ARCHITECTURE);
    let Some((_, meaning)) = known else {
        view.lose_sight("it ran a program for another architecture");
        return None;
    };
    match (Shown { call, view }).show(*meaning) {
        Ok(refusal) => refusal,
        Err(cause) => {
            // The kernel refuses a bad address, a bad descriptor or too long a path by itself.
            let is_callers_fault = Errno::from_io_error(&cause)
                .is_some_and(|error| [Errno::FAULT, Errno::NOENT, Errno::NAMETOOLONG].contains(&error));
            if !is_callers_fault && listener.is_waiting(call) {
                view.lose_sight(&format!("a path could not be read from one of its processes: {cause}"));
            }
            None
        }
    }
}

struct Shown<'a> {
    call: &'a Call,
    view: &'a mut View,
}

impl Shown<'_> {
    fn show(&mut self, meaning: Meaning) -> io::Result<Option<Errno>> {
        let (arguments, thread) = (self.call.arguments, self.call.thread);
        match meaning {
            One(at, access, links) => return self.touch(at, access, self.follows(links)),
            Open(at, flags) => return self.open(at, arguments[flags] as i32),
            Meaning::OpenHow => return self.open(Folder(0), i32::from_le_bytes(self.bytes_at(arguments[2])?)),
            Meaning::Statx => {
                let times = libc::STATX_MTIME | libc::STATX_CTIME | libc::STATX_BTIME;
                let access = match arguments[3] as u32 & (times | libc::STATX_SIZE) {
                    0 => Exists,
                    wanted => Access::Status { with_time: wanted & times != 0 },
                };
                return self.touch(Folder(0), access, self.follows(ByFlags(2)));
            }
            Rename(from, to, flags) => return self.rename(from, to, flags.map_or(0, |flags| arguments[flags] as u32)),
            HardLink(from, to) => return Ok(self.touch(from, Access::Link, false)?.or(self.touch(to, Create, false)?)),
            Meaning::List => self.view.list(thread, &self.open_file(arguments[0] as i32)?),
            Meaning::Connect => self.connect()?,
            Meaning::Listen => self.view.note_listening(),
            Meaning::NewSession => self.view.note_new_session(thread),
            Meaning::ChildHandler => self.restart_after_handler()?,
            Opaque(name) => self.view.lose_sight(&format!("it called {name}")),
        }
        Ok(None)
    }

    fn follows(&self, links: Links) -> bool {
        match links {
            Followed => true,
            Kept => false,
            ByFlags(position) => self.call.arguments[position] as i32 & libc::AT_SYMLINK_NOFOLLOW == 0,
        }
    }

    fn open(&mut self, at: At, flags: i32) -> io::Result<Option<Errno>> {
        let has = |wanted: i32| flags & wanted == wanted;
        let access = if has(libc::O_TMPFILE) || has(libc::O_PATH | libc::O_DIRECTORY) {
            Exists
        } else if has(libc::O_DIRECTORY) {
            Access::OpenFolder
        } else if has(libc::O_CREAT | libc::O_EXCL) {
            Create
        } else if has(libc::O_TRUNC) {
            Replace
        } else if has(libc::O_WRONLY) {
            Amend
        } else if has(libc::O_RDWR) || has(libc::O_CREAT) {
            Access::Edit
        } else {
            Access::Read
        };
        self.touch(at, access, !has(libc::O_NOFOLLOW) && access != Create)
    }

    fn rename(&mut self, from: At, to: At, flags: u32) -> io::Result<Option<Errno>> {
        let refusal = self.touch(from, Visit, false)?;
        if refusal.is_some() || self.path(from)?.is_none_or(|(path, _)| path.symlink_metadata().is_err()) {
            return self.touch(from, Exists, false);
        }
        let onto = match flags {
            libc::RENAME_EXCHANGE => Access::MoveAway,
            libc::RENAME_NOREPLACE => Create,
            _ => Access::MoveOnto,
        };
        Ok(self.touch(from, Access::MoveAway, false)?.or(self.touch(to, onto, false)?))
    }

    fn connect(&mut self) -> io::Result<()> {
        let [_, address, length, ..] = self.call.arguments;
        let mut bytes = vec![0; length.min(128) as usize];
        self.call.read(address, &mut bytes)?;
        let Some((family, rest)) = bytes.split_first_chunk() else { return Ok(()) };
        let port = rest.first_chunk().map_or(0, |port| u16::from_be_bytes(*port));
        let is_loopback = match u16::from_le_bytes(*family).into() {
            libc::AF_UNIX => {
                let path = Path::new(OsStr::from_bytes(rest.split(|byte| *byte == 0).next().unwrap_or_default()));
                self.view.connect(Peer::Socket(&self.open_file(libc::AT_FDCWD)?.join(path)));
                return Ok(());
            }
            libc::AF_INET => rest.get(2) == Some(&127),
            libc::AF_INET6 => {
                let host = rest.get(6..).and_then(<[u8]>::first_chunk::<16>);
                host.is_some_and(|host| std::net::Ipv6Addr::from(*host).to_canonical().is_loopback())
            }
            _ => false,
        };
        if is_loopback {
            self.view.connect(Peer::Port(port));
        }
        Ok(())
    }

    /// A signal can interrupt a call that is held, which a local `stat` otherwise never is. Shells such as dash get
    /// SIGCHLD all the time and would take the error for a missing file, so their handlers get `SA_RESTART`.
    fn restart_after_handler(&self) -> io::Result<()> {
        let action = self.call.arguments[1];
        if action != 0 {
            // The kernel's `sigaction` has the handler, and then the flags.
            let address = action.wrapping_add(8);
            let flags = i32::from_le_bytes(self.bytes_at(address)?);
            if flags & libc::SA_RESTART == 0 {
                self.call.write(address, &(flags | libc::SA_RESTART).to_le_bytes());
            }
        }
        Ok(())
    }

    fn touch(&mut self, at: At, access: Access, follows: bool) -> io::Result<Option<Errno>> {
        let Some((path, is_absolute)) = self.path(at)? else { return Ok(None) };
        let follows = follows || path.as_os_str().as_bytes().ends_with(b"/");
        Ok(self.view.touch(&path, Touch { thread: self.call.thread, access, follows, is_absolute }))
    }

    /// In full, and whether the caller gave it so. `None` if the call is about an open file, and has no path.
    fn path(&self, at: At) -> io::Result<Option<(PathBuf, bool)>> {
        let arguments = self.call.arguments;
        let (folder, address) = match at {
            Plain(position) => (libc::AT_FDCWD, arguments[position]),
            Folder(position) => (arguments[position] as i32, arguments[position + 1]),
        };
        let path = if address == 0 { PathBuf::new() } else { self.call.path_at(address)? };
        if path.as_os_str().is_empty() {
            return Ok(None);
        }
        if path.is_relative() {
            return Ok(Some((self.open_file(folder)?.join(path), false)));
        }
        // `/proc/self/cwd` and `/proc/self/fd/3` are ways to name a folder.
        if path.as_os_str().as_bytes().starts_with(b"/proc/self/") {
            let mut names = path.iter().skip(3);
            let descriptor = match names.next().and_then(OsStr::to_str) {
                Some("cwd") => Some(libc::AT_FDCWD),
                Some("fd") => names.next().and_then(|number| number.to_str()?.parse().ok()),
                _ => None,
            };
            let inner = PathBuf::from_iter(names);
            if let Some(descriptor) = descriptor.filter(|_| !inner.as_os_str().is_empty()) {
                return Ok(Some((self.open_file(descriptor)?.join(inner), false)));
            }
        }
        Ok(Some((path, true)))
    }

    /// The path of one of the caller's descriptors, or of its working folder.
    fn open_file(&self, descriptor: i32) -> io::Result<PathBuf> {
        let thread = self.call.thread;
        std::fs::read_link(match descriptor {
            libc::AT_FDCWD => format!("/proc/{thread}/cwd"),
            _ => format!("/proc/{thread}/fd/{descriptor}"),
        })
    }

    fn bytes_at<const LENGTH: usize>(&self, address: u64) -> io::Result<[u8; LENGTH]> {
        let mut bytes = [0; LENGTH];
        self.call.read(address, &mut bytes).map(|()| bytes)
    }
}
