//! Watches a stage's processes until all have ended, passing on what it prints.

use std::io::{self, PipeReader, Read};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use ckb_engine::{Failure, Job, Notice};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, Signal, WaitOptions, waitpid};

use crate::reaper::Reaper;
use crate::session;

pub const TICK: Duration = Duration::from_millis(20);
const FIRST_NAP: Duration = Duration::from_micros(20);
/// Between Ctrl-C and SIGKILL.
const TIME_TO_CLEAN_UP: Duration = Duration::from_secs(2);
/// For what a stage left in the background to finish by itself.
pub const TIME_TO_LINGER: Duration = Duration::from_secs(1);
const LONGEST_LINE: usize = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Code(i32),
    Signal(i32),
}

impl Exit {
    /// Without waiting.
    pub fn of_child(child: Pid) -> io::Result<Option<Self>> {
        let Some((_, status)) = waitpid(Some(child), WaitOptions::NOHANG)? else { return Ok(None) };
        Ok(status.exit_status().map(Self::Code).or(status.terminating_signal().map(Self::Signal)))
    }

    /// `what` names the process, as in "the command".
    pub fn failure(self, what: &str) -> Failure {
        const KILL: i32 = Signal::KILL.as_raw();
        const OUT_OF_MEMORY: &str =
            "the system does that when memory runs out; fewer jobs (-j) or a larger `cpus` leave each stage more";
        match self {
            Self::Code(code) if code == 128 + KILL => {
                Failure::new(format!("{what} exited with code {code}: something was killed")).hint(OUT_OF_MEMORY)
            }
            Self::Code(code) if code == 128 + Signal::PIPE.as_raw() => {
                Failure::new(format!("{what} exited with code {code}: a pipe closed early"))
                    .hint("with pipefail, `a | head` fails when `a` has more to say; use `a | sed -n 1,10p`")
            }
            Self::Code(code) => Failure::new(format!("{what} exited with code {code}")),
            Self::Signal(KILL) => Failure::new(format!("{what} was killed (SIGKILL)")).hint(OUT_OF_MEMORY),
            Self::Signal(signal) => {
                let name = signal_hook::low_level::signal_name(signal)
                    .map_or_else(|| format!("signal {signal}"), str::to_owned);
                Failure::new(format!("{what} crashed or was killed ({name})"))
            }
        }
    }
}

pub struct Group<'a> {
    pub leader: Pid,
    /// No later than the leader.
    pub started: Instant,
    pub output: PipeReader,
    pub reaper: &'a Reaper,
    /// How long the rest of the group may go on after its leader.
    pub linger: Duration,
}

impl Group<'_> {
    /// `leader_exit` says, without waiting, whether the leader has ended.
    pub fn watch(self, job: &Job, mut leader_exit: impl FnMut() -> io::Result<Option<Exit>>) -> Result<Exit, Failure> {
        let mut lines = Lines::new(job);
        let (mut is_open, mut nap) = (true, FIRST_NAP);
        let (mut ended, mut interrupted): (Option<(Exit, Instant)>, Option<Instant>) = (None, None);
        let exit = loop {
            if is_open {
                is_open = lines.read_from(&self.output, TICK)?;
            }
            if ended.is_none() {
                ended = leader_exit()?.map(|exit| (exit, Instant::now()));
            }
            if interrupted.is_none() && job.project.interrupt.is_requested() {
                session::signal(self.leader, self.started.elapsed(), Signal::INT);
                interrupted = Some(Instant::now());
            }
            match ended {
                _ if interrupted.is_some_and(|since| since.elapsed() > TIME_TO_CLEAN_UP) => break None,
                Some((exit, _)) if !is_open => break Some(exit),
                Some((exit, since)) if exit != Exit::Code(0) && since.elapsed() > 5 * TICK => break Some(exit),
                Some((exit, since)) if since.elapsed() > self.linger => {
                    job.notify(Notice::BackgroundProcesses);
                    break Some(exit);
                }
                // The output closes a moment before the process can be waited for.
                None if !is_open => {
                    wait_for_end(self.leader, nap);
                    nap = TICK.min(nap * 2);
                }
                _ => {}
            }
        };
        lines.finish();
        // A stage may catch the signal, and leave half a result with exit code 0.
        exit.filter(|_| interrupted.is_none()).ok_or_else(Failure::interrupted)
    }
}

impl Drop for Group<'_> {
    fn drop(&mut self) {
        session::signal(self.leader, self.started.elapsed(), Signal::KILL);
        self.reaper.forget(self.leader);
    }
}

/// Linux wakes us at the end itself. That comes only once, so later naps are plain.
fn wait_for_end(#[allow(unused_variables)] process: Pid, nap: Duration) {
    #[cfg(target_os = "linux")]
    if nap == FIRST_NAP
        && let Ok(end) = rustix::process::pidfd_open(process, rustix::process::PidfdFlags::empty())
        && is_readable(end, TICK).is_ok()
    {
        return;
    }
    std::thread::sleep(nap);
}

pub fn is_readable(source: impl AsFd, patience: Duration) -> io::Result<bool> {
    let patience = Timespec::try_from(patience).map_err(io::Error::other)?;
    match poll(&mut [PollFd::new(&source, PollFlags::IN)], Some(&patience)) {
        Err(rustix::io::Errno::INTR) => Ok(false),
        ready => Ok(ready? > 0),
    }
}

/// Cuts what a stage prints into lines.
pub struct Lines<'a> {
    job: &'a Job<'a>,
    partial: Vec<u8>,
}

impl<'a> Lines<'a> {
    pub fn new(job: &'a Job<'a>) -> Self {
        Self { job, partial: Vec::new() }
    }

    /// Passes on what comes within `patience`, and says whether there may be more.
    pub fn read_from(&mut self, mut output: &PipeReader, patience: Duration) -> io::Result<bool> {
        if !is_readable(output, patience)? {
            return Ok(true);
        }
        let mut buffer = [0; LONGEST_LINE];
        let length = output.read(&mut buffer)?;
        self.add(&buffer[..length]);
        Ok(length > 0)
    }

    fn add(&mut self, bytes: &[u8]) {
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.partial.extend(piece);
            if piece.ends_with(b"\n") || self.partial.len() >= LONGEST_LINE {
                self.finish();
            }
        }
    }

    pub fn finish(&mut self) {
        if !self.partial.is_empty() {
            // Of a progress bar that redraws its line, the last state is enough.
            let line = String::from_utf8_lossy(&self.partial);
            self.job.print(line.trim_end_matches(['\n', '\r']).rsplit('\r').next().unwrap_or_default());
            self.partial.clear();
        }
    }
}
