//! Each stage is a session of its own. A process group would not hold it, since `timeout` and
//! others make groups of their own; and without a terminal, a prompt fails instead of hanging.

use std::collections::HashSet;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{Pid, Signal, getpgid, kill_process_group};

#[allow(unsafe_code)]
pub fn start_own(command: &mut Command) {
    // SAFETY: this runs between fork and exec, and makes one system call that is async-signal-safe.
    // The standard library has no stable way to ask for it.
    unsafe { command.pre_exec(|| Ok(rustix::process::setsid().map(drop)?)) };
}

/// Without `/proc`, as on macOS, only the leader's group is reached.
pub fn signal(leader: Pid, signal: Signal) {
    // Any of them may have ended already.
    let _ = kill_process_group(leader, signal);
    let entries = fs_err::read_dir("/proc").into_iter().flatten().flatten();
    let members = entries.filter_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?));
    let groups =
        members.filter(|process| is_in_session(*process, leader)).filter_map(|process| getpgid(Some(process)).ok());
    for group in groups.filter(|group| *group != leader).collect::<HashSet<_>>() {
        let _ = kill_process_group(group, signal);
    }
}

#[allow(unsafe_code)]
fn is_in_session(process: Pid, leader: Pid) -> bool {
    // SAFETY: it takes and returns plain numbers. rustix's wrapper cannot return a kernel thread's 0.
    unsafe { libc::getsid(process.as_raw_nonzero().get()) == leader.as_raw_nonzero().get() }
}
