//! The seccomp filter: a classic BPF program that picks the calls which are reported.

use std::io;
use std::os::fd::{FromRawFd, OwnedFd};
use std::sync::LazyLock;

use libc::{BPF_ABS, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_RET, BPF_W, c_long, c_ulong, sock_filter};

use super::calls::{ARCHITECTURE, FIRST_FOREIGN_NUMBER, TABLE};
use crate::Installation;

/// Offsets in `seccomp_data`. Both architectures are little-endian, so an argument's low half comes first.
const NUMBER: u32 = 0;
const CALLERS_ARCHITECTURE: u32 = 4;
const ARGUMENTS: u32 = 16;

/// Without `SPEC_ALLOW`, older kernels slow a filtered process down to guard it against speculation.
const PLAIN: c_ulong = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
/// The first that the kernel knows is used. From Linux 5.19, a signal no longer interrupts a call that is being answered.
const FLAGS: [c_ulong; 2] = [PLAIN | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV, PLAIN];

static PROGRAM: LazyLock<Vec<sock_filter>> = LazyLock::new(program);

fn load(offset: u32) -> sock_filter {
    sock_filter { code: (BPF_LD | BPF_W | BPF_ABS) as u16, jt: 0, jf: 0, k: offset }
}

/// Skips `if_so` instructions if the test holds, and else `if_not`.
fn skip(test: u32, value: u32, if_so: u8, if_not: u8) -> sock_filter {
    sock_filter { code: (BPF_JMP | test | BPF_K) as u16, jt: if_so, jf: if_not, k: value }
}

fn end(action: u32) -> sock_filter {
    sock_filter { code: (BPF_RET | BPF_K) as u16, jt: 0, jf: 0, k: action }
}

fn program() -> Vec<sock_filter> {
    let (report, allow) = (end(libc::SECCOMP_RET_USER_NOTIF), end(libc::SECCOMP_RET_ALLOW));
    let argument = |position: u32| load(ARGUMENTS + 8 * position);
    // A 32-bit program numbers its calls otherwise. All of them are reported, and none is understood.
    let mut program = vec![
        load(CALLERS_ARCHITECTURE),
        skip(BPF_JEQ, ARCHITECTURE, 1, 0),
        report,
        load(NUMBER),
        skip(BPF_JGE, FIRST_FOREIGN_NUMBER, 0, 1),
        report,
    ];
    let mut add = |number: c_long, steps: &[sock_filter]| {
        program.push(skip(BPF_JEQ, number as u32, 0, steps.len() as u8));
        program.extend(steps);
    };
    // This is how the C library asks about a file that is open already.
    for (number, flags) in [(libc::SYS_newfstatat, 3), (libc::SYS_statx, 2)] {
        let has_no_path = skip(BPF_JSET, libc::AT_EMPTY_PATH as u32, 0, 2);
        add(
            number,
            &[argument(flags), has_no_path, argument(0), skip(BPF_JEQ, libc::AT_FDCWD as u32, 0, 1), report, allow],
        );
    }
    add(libc::SYS_rt_sigaction, &[argument(0), skip(BPF_JEQ, libc::SIGCHLD as u32, 0, 1), report, allow]);
    // io_uring opens files with no call that could be seen. Programs do without it on a kernel that lacks it.
    add(libc::SYS_io_uring_setup, &[end(libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32)]);
    for (number, _) in TABLE {
        add(*number, &[report]);
    }
    program.push(allow);
    program
}

/// What a process that ckb does not start, such as a fork of Python, needs to install the filter by itself.
pub fn installation() -> Option<Installation> {
    let program = PROGRAM.iter().map(|step| (step.code, step.jt, step.jf, step.k)).collect();
    Some(Installation { system_call: libc::SYS_seccomp, flags: FLAGS.to_vec(), program })
}

/// Installs it for the calling thread and all that this goes on to start. Returns the listener.
#[allow(unsafe_code)]
pub fn install() -> io::Result<OwnedFd> {
    let program = libc::sock_fprog { len: PROGRAM.len() as u16, filter: PROGRAM.as_ptr().cast_mut() };
    let (on, unused): (c_ulong, c_ulong) = (1, 0);
    // SAFETY: it takes plain numbers.
    if unsafe { libc::prctl(libc::PR_SET_NO_NEW_PRIVS, on, unused, unused, unused) } != 0 {
        return Err(io::Error::last_os_error());
    }
    for flags in FLAGS {
        // SAFETY: the kernel only reads the program, which is static, and its description, which outlives the call.
        let listener = unsafe { libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &program) };
        if listener >= 0 {
            // SAFETY: the descriptor is new, and nothing else owns it.
            return Ok(unsafe { OwnedFd::from_raw_fd(listener as i32) });
        }
    }
    let cause = io::Error::last_os_error();
    if cause.raw_os_error() == Some(libc::EBUSY) {
        return Err(io::Error::other("something else is watching these processes already"));
    }
    Err(io::Error::other(format!("the kernel refused a seccomp filter: {cause}")))
}
