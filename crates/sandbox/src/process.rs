//! Watches a stage's processes until all have ended, passing on what it prints.

use std::io::{self, PipeReader};
use std::time::{Duration, Instant};

use ckb_model::Interrupt;
use rustix::process::{Pid, Signal, WaitOptions, waitpid};

use crate::lines::{Lines, is_readable};
use crate::reaper::Reaper;
use crate::session;

pub const TICK: Duration = Duration::from_millis(20);
const FIRST_NAP: Duration = Duration::from_micros(20);
/// Between Ctrl-C and SIGKILL.
const TIME_TO_CLEAN_UP: Duration = Duration::from_secs(2);
/// For what a stage left in the background to finish by itself.
pub const TIME_TO_LINGER: Duration = Duration::from_secs(1);

/// How a process ended.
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
}

/// How a group of processes ended.
pub enum Ending {
    Exited(Exit),
    /// The leader exited, and others were still running when their time was up.
    LeftOthers(Exit),
    Interrupted,
}

/// A running process with all that it starts. Dropping this kills whatever is left of them.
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
    pub fn watch(
        self,
        interrupt: &Interrupt,
        print: &dyn Fn(&str),
        mut leader_exit: impl FnMut() -> io::Result<Option<Exit>>,
    ) -> io::Result<Ending> {
        let mut lines = Lines::new(print);
        let mut is_open = true;
        let mut nap = FIRST_NAP;
        let mut ended: Option<(Exit, Instant)> = None;
        let mut interrupted: Option<Instant> = None;
        let ending = loop {
            if is_open {
                is_open = lines.read_from(&self.output, TICK)?;
            }
            if ended.is_none() {
                ended = leader_exit()?.map(|exit| (exit, Instant::now()));
            }
            if interrupted.is_none() && interrupt.is_requested() {
                session::signal(self.leader, self.started.elapsed(), Signal::INT);
                interrupted = Some(Instant::now());
            }
            match ended {
                _ if interrupted.is_some_and(|since| since.elapsed() > TIME_TO_CLEAN_UP) => break Ending::Interrupted,
                Some((exit, _)) if !is_open => break Ending::Exited(exit),
                Some((exit, since)) if exit != Exit::Code(0) && since.elapsed() > 5 * TICK => {
                    break Ending::Exited(exit);
                }
                Some((exit, since)) if since.elapsed() > self.linger => break Ending::LeftOthers(exit),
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
        Ok(if interrupted.is_some() { Ending::Interrupted } else { ending })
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
