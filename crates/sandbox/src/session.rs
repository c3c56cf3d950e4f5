//! Each stage is a session of its own. A process group would not hold it, since `timeout` and
//! others make groups of their own; and without a terminal, a prompt fails instead of hanging.

use std::collections::HashSet;
use std::time::Duration;

use rustix::process::{Pid, Signal, getpgid, kill_process_group};

/// Without `/proc`, as on macOS, only the leader's group is reached.
pub fn signal(leader: Pid, age: Duration, signal: Signal) {
    // Any of them may have ended already.
    let _ = kill_process_group(leader, signal);
    let members = started_since(leader, age).unwrap_or_else(all_processes).into_iter().filter_map(Pid::from_raw);
    let groups =
        members.filter(|process| is_in_session(*process, leader)).filter_map(|process| getpgid(Some(process)).ok());
    for group in groups.filter(|group| *group != leader).collect::<HashSet<_>>() {
        let _ = kill_process_group(group, signal);
    }
}

fn all_processes() -> Vec<i32> {
    let entries = fs_err::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

/// The ids given out since the leader's, if they are few and have had no time to come round again.
fn started_since(leader: Pid, age: Duration) -> Option<Vec<i32>> {
    let first = Some(leader.as_raw_nonzero().get()).filter(|_| age < Duration::from_millis(100))?;
    let last: i32 = fs_err::read_to_string("/proc/sys/kernel/ns_last_pid").ok()?.trim().parse().ok()?;
    (first..first + 64).contains(&last).then(|| (first + 1..=last).collect())
}

#[allow(unsafe_code)]
fn is_in_session(process: Pid, leader: Pid) -> bool {
    // SAFETY: it takes and returns plain numbers. rustix's wrapper cannot return a kernel thread's 0.
    unsafe { libc::getsid(process.as_raw_nonzero().get()) == leader.as_raw_nonzero().get() }
}
