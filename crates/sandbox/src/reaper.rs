//! Kills the stages' process groups when ckb dies, however it dies.
//!
//! A small bash process reads `+GROUP` and `-GROUP` lines from a pipe. The pipe closes when ckb
//! and any child that has yet to report are gone, and then it kills the groups that are left,
//! with every other group in their sessions (the fields of `stat` are state, parent, group, session).
//! Linux's parent-death signal would reach only the first child, and macOS has none.

use std::io::{self, PipeWriter, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::{Mutex, PoisonError};

use rustix::process::Pid;

const SCRIPT: &str = r#"
trap '' INT TERM HUP
groups=' '
while read -r line; do
  case $line in
    +*) groups="$groups${line#+} " ;;
    -*) groups="${groups/ ${line#-} / }" ;;
  esac
done
[ "$groups" = ' ' ] && exit
for group in $groups; do kill -KILL -- "-$group"; done
set -- /proc/[0-9]*/stat
for file; do
  read -r line < "$file" && set -- ${line##*) } && case $groups in *" $4 "*) kill -KILL -- "-$3" ;; esac
done
"#;

/// The process that kills what is left of the groups that it is told of. It starts with the first of them.
#[derive(Default)]
pub struct Reaper(Mutex<Option<(PipeWriter, Child)>>);

impl Reaper {
    /// Where a new group's leader writes its `+GROUP` line. It must close the pipe afterwards.
    pub fn pipe(&self) -> io::Result<PipeWriter> {
        let mut running = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let (pipe, _) = match &mut *running {
            Some(running) => running,
            none => none.insert(start()?),
        };
        pipe.try_clone()
    }

    /// For a leader that does not report itself.
    pub fn watch(&self, group: Pid) -> io::Result<()> {
        self.tell('+', group)
    }

    pub fn forget(&self, group: Pid) {
        // If the reaper has been killed, there is nobody to tell.
        let _ = self.tell('-', group);
    }

    fn tell(&self, sign: char, group: Pid) -> io::Result<()> {
        self.pipe()?.write_all(format!("{sign}{}\n", group.as_raw_nonzero()).as_bytes())
    }
}

fn start() -> io::Result<(PipeWriter, Child)> {
    let (reader, writer) = io::pipe()?;
    let mut command = Command::new("bash");
    command
        .args(["--norc", "-c", SCRIPT, "ckb-reaper"])
        .env_remove("BASH_ENV")
        .env_remove("SHELLOPTS")
        .env_remove("TMOUT");
    let child =
        command.current_dir("/").stdin(reader).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0).spawn();
    Ok((writer, child.map_err(|cause| io::Error::other(format!("cannot start bash: {cause}")))?))
}

impl Drop for Reaper {
    fn drop(&mut self) {
        if let Some((pipe, mut child)) = self.0.get_mut().unwrap_or_else(PoisonError::into_inner).take() {
            drop(pipe);
            let _ = child.wait();
        }
    }
}
