//! Starts a stage's shell as the leader of a session.
//!
//! The standard library can do that only by `fork`, which for a process of ckb's size takes as
//! long as a short stage does. So `posix_spawn` is called where the C library has all it needs.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::RwLock;

use rustix::process::Pid;

/// Shared by the threads that are starting a child.
static STARTING: RwLock<()> = RwLock::new(());

/// A child has all of ckb's open files until it runs its program, and a program that is open for writing cannot be
/// run. So a thread that has just written one calls this.
pub(crate) fn wait_for_starting_children() {
    drop(STARTING.write());
}

/// Of `command`, the program, arguments, variables and folder count. The caller waits for the child.
pub fn session_leader(mut command: Command, stdin: OwnedFd, output: OwnedFd) -> io::Result<Pid> {
    let _starting = STARTING.read();
    if let Some(spawned) = without_fork(&command, [stdin.as_fd(), output.as_fd(), output.as_fd()]) {
        return spawned;
    }
    command.stdin(stdin).stdout(output.try_clone()?).stderr(output);
    #[allow(unsafe_code)]
    // SAFETY: this runs between fork and exec, and makes one system call that is async-signal-safe.
    unsafe {
        command.pre_exec(|| Ok(rustix::process::setsid().map(drop)?))
    };
    Ok(Pid::from_child(&command.spawn()?))
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
fn without_fork(_: &Command, _: [BorrowedFd; 3]) -> Option<io::Result<Pid>> {
    None
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code)]
fn without_fork(command: &Command, streams: [BorrowedFd; 3]) -> Option<io::Result<Pid>> {
    use std::collections::BTreeMap;
    use std::ffi::{CString, OsStr, c_char, c_int, c_void};
    use std::mem::{transmute, zeroed};
    use std::os::fd::AsRawFd;

    type AddFolder = unsafe extern "C" fn(*mut libc::posix_spawn_file_actions_t, *const c_char) -> c_int;
    // SAFETY: the name ends in a zero, glibc gives the function this type from 2.29 on, and null is `None`.
    let add_folder = unsafe {
        let found = libc::dlsym(libc::RTLD_DEFAULT, c"posix_spawn_file_actions_addchdir_np".as_ptr());
        transmute::<*mut c_void, Option<AddFolder>>(found)
    }?;
    let mut variables = BTreeMap::from_iter(std::env::vars_os());
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => variables.insert(name.to_owned(), value.to_owned()),
            None => variables.remove(name),
        };
    }
    // Text with a zero in it is left to the standard library to refuse.
    let text = |text: &OsStr| CString::new(text.as_encoded_bytes()).ok();
    let variables = variables.into_iter().map(|(name, value)| text(&[name, value].join(OsStr::new("="))));
    let variables: Vec<_> = variables.collect::<Option<_>>()?;
    let words: Vec<_> =
        [command.get_program()].into_iter().chain(command.get_args()).map(text).collect::<Option<_>>()?;
    let folder = text(command.get_current_dir()?.as_os_str())?;
    let list = |texts: &[CString]| {
        Vec::from_iter(texts.iter().map(|text| text.as_ptr().cast_mut()).chain([std::ptr::null_mut()]))
    };
    let flags =
        libc::POSIX_SPAWN_SETSID | (libc::POSIX_SPAWN_SETSIGDEF | libc::POSIX_SPAWN_SETSIGMASK) as libc::c_short;
    let mut child = 0;
    // SAFETY: each structure is initialized before its use, stays where it is, and is destroyed once. The lists
    // end in null, and they, their texts and the descriptors outlive the call.
    let code = unsafe {
        let (mut actions, mut attributes, mut signals) = (zeroed(), zeroed(), zeroed());
        let mut code = libc::posix_spawn_file_actions_init(&mut actions) | libc::posix_spawnattr_init(&mut attributes);
        for (number, stream) in (0..).zip(streams) {
            code |= libc::posix_spawn_file_actions_adddup2(&mut actions, stream.as_raw_fd(), number);
        }
        code |= add_folder(&mut actions, folder.as_ptr());
        code |= libc::sigemptyset(&mut signals) | libc::posix_spawnattr_setsigmask(&mut attributes, &signals);
        // Rust ignores it, and a child would inherit that.
        code |= libc::sigaddset(&mut signals, libc::SIGPIPE)
            | libc::posix_spawnattr_setsigdefault(&mut attributes, &signals);
        code |= libc::posix_spawnattr_setflags(&mut attributes, flags);
        if code == 0 {
            let (words, variables) = (list(&words), list(&variables));
            code = libc::posix_spawn(&mut child, words[0], &actions, &attributes, words.as_ptr(), variables.as_ptr());
        }
        libc::posix_spawn_file_actions_destroy(&mut actions);
        libc::posix_spawnattr_destroy(&mut attributes);
        code
    };
    Some(Pid::from_raw(child).filter(|_| code == 0).ok_or_else(|| io::Error::from_raw_os_error(code)))
}
