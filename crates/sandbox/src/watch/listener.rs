//! The kernel's end of a watch: held calls come in, answers go out, and a caller's memory can be read.
#![allow(unsafe_code)]

use std::ffi::OsString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

/// From Linux 6.6, the caller and its watcher hand one core back and forth, which makes a call several times cheaper.
const SYNC_WAKE_UP: u64 = 1;
/// No page is smaller, so a read that stays within this alignment cannot run into memory that is not mapped.
const PAGE: u64 = 4096;
const LONGEST_PATH: usize = 4096;

/// A system call that is being held.
pub struct Call {
    id: u64,
    pub thread: u32,
    pub architecture: u32,
    pub number: libc::c_long,
    pub arguments: [u64; 6],
}

pub struct Listener {
    descriptor: OwnedFd,
    is_retired: AtomicBool,
}

/// Fails if the kernel is too old, or would not let ckb read the memory of its children.
pub fn require_support() -> io::Result<()> {
    if *KERNEL < (5, 5) {
        return Err(io::Error::other("that needs Linux 5.5"));
    }
    let scope = std::fs::read_to_string("/proc/sys/kernel/yama/ptrace_scope").unwrap_or_default();
    if scope.trim() == "3" || (scope.trim() == "2" && !rustix::process::geteuid().is_root()) {
        return Err(io::Error::other("kernel.yama.ptrace_scope forbids it"));
    }
    let own = Call { id: 0, thread: std::process::id(), architecture: 0, number: 0, arguments: [0; 6] };
    let sample = 0u8;
    own.read(std::ptr::from_ref(&sample).addr() as u64, &mut [0])
        .map_err(|cause| io::Error::other(format!("the kernel refused process_vm_readv: {cause}")))
}

static KERNEL: LazyLock<(u32, u32)> = LazyLock::new(|| {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
    (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
});

impl Listener {
    pub fn new(descriptor: OwnedFd) -> Self {
        // SAFETY: it takes plain numbers. An older kernel refuses it, and is only slower.
        unsafe { libc::ioctl(descriptor.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SET_FLAGS, SYNC_WAKE_UP) };
        Self { descriptor, is_retired: AtomicBool::new(false) }
    }

    /// `None` once no process has the filter any more, or this listener has been retired.
    pub fn next(&self) -> Option<Call> {
        loop {
            // Before Linux 5.8 the kernel does not say when the last process has gone.
            let patience = (*KERNEL < (5, 8)).then_some(Timespec { tv_sec: 1, tv_nsec: 0 });
            let mut waiting = [PollFd::new(&self.descriptor, PollFlags::IN)];
            let outcome = poll(&mut waiting, patience.as_ref());
            if self.is_retired.load(Ordering::Relaxed) {
                return None;
            }
            match outcome {
                Err(Errno::INTR) | Ok(0) => continue,
                Ok(_) if waiting[0].revents().contains(PollFlags::IN) => {}
                _ => return None,
            }
            // SAFETY: the structure is plain numbers, the kernel wants it zeroed, and it outlives the call that fills it.
            let received = unsafe {
                let mut notice: libc::seccomp_notif = std::mem::zeroed();
                let code = libc::ioctl(self.descriptor.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_RECV, &mut notice);
                (code == 0).then_some(notice)
            };
            // Otherwise the caller has been killed or interrupted meanwhile.
            if let Some(libc::seccomp_notif { id, pid, data, .. }) = received {
                let number = data.nr.into();
                return Some(Call { id, thread: pid, architecture: data.arch, number, arguments: data.args });
            }
        }
    }

    /// Lets the call go ahead, or else makes it fail.
    pub fn answer(&self, call: &Call, refusal: Option<Errno>) {
        let mut answer = libc::seccomp_notif_resp { id: call.id, val: 0, error: 0, flags: 0 };
        match refusal {
            Some(error) => answer.error = -error.raw_os_error(),
            None => answer.flags = libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32,
        }
        // SAFETY: the structure outlives the call. That fails only if the caller has gone, and needs no answer.
        unsafe { libc::ioctl(self.descriptor.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND, &mut answer) };
    }

    /// False if the caller has been killed since.
    pub fn is_waiting(&self, call: &Call) -> bool {
        // SAFETY: the kernel only reads the number, which outlives the call.
        unsafe { libc::ioctl(self.descriptor.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_ID_VALID, &call.id) == 0 }
    }

    /// Whether the last process that has the filter ends in that time.
    pub fn is_deserted_within(&self, patience: Duration) -> bool {
        let Ok(patience) = Timespec::try_from(patience) else { return false };
        *KERNEL < (5, 8) || poll(&mut [PollFd::new(&self.descriptor, PollFlags::empty())], Some(&patience)) == Ok(1)
    }

    /// Has `next` take no more calls.
    pub fn retire(&self) {
        self.is_retired.store(true, Ordering::Relaxed);
    }

    /// The same, where the kernel would leave `next` waiting for ever.
    pub fn retire_if_old(&self) {
        if *KERNEL < (5, 8) {
            self.retire();
        }
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

impl Call {
    /// Fills `bytes` from the caller's memory.
    pub fn read(&self, address: u64, bytes: &mut [u8]) -> io::Result<()> {
        let here = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
        let there = libc::iovec { iov_base: std::ptr::without_provenance_mut(address as usize), iov_len: bytes.len() };
        // SAFETY: the kernel writes at most `bytes.len()` bytes to `bytes`, and checks the other process's address.
        match unsafe { libc::process_vm_readv(self.thread.cast_signed(), &here, 1, &there, 1, 0) } {
            ..0 => Err(io::Error::last_os_error()),
            length if length.cast_unsigned() < bytes.len() => Err(Errno::FAULT.into()),
            _ => Ok(()),
        }
    }

    /// Does nothing if the caller could not write there itself.
    pub fn write(&self, address: u64, bytes: &[u8]) {
        let here = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
        let there = libc::iovec { iov_base: std::ptr::without_provenance_mut(address as usize), iov_len: bytes.len() };
        // SAFETY: the kernel only reads `bytes`, and checks the other process's address.
        unsafe { libc::process_vm_writev(self.thread.cast_signed(), &here, 1, &there, 1, 0) };
    }

    /// The text that ends in a zero at an address of the caller.
    pub fn path_at(&self, mut address: u64) -> io::Result<PathBuf> {
        let mut path = Vec::new();
        while path.len() < LONGEST_PATH {
            let mut buffer = [0; 512];
            let piece = &mut buffer[..(PAGE - address % PAGE).min(512) as usize];
            self.read(address, piece)?;
            if let Ok(text) = std::ffi::CStr::from_bytes_until_nul(piece) {
                path.extend_from_slice(text.to_bytes());
                return Ok(OsString::from_vec(path).into());
            }
            path.extend_from_slice(piece);
            address = address.wrapping_add(piece.len() as u64);
        }
        Err(Errno::NAMETOOLONG.into())
    }
}
