//! Has the kernel report each path that a tree of processes touches, before the call goes ahead.
//!
//! A seccomp filter holds each call that takes a path, and a thread here shows it to a [`View`], which may put a file
//! in place first. That needs Linux 5.5 and no privilege. It is no defence against a stage that tries to escape.

mod calls;
mod filter;
mod listener;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, mpsc};
use std::thread;
use std::time::Duration;

pub use filter::installation;
use listener::Listener;

use crate::{KEEPER_COMMAND, View};

/// For killed processes to be gone, so that those which remain are known to have escaped.
const TIME_TO_END: Duration = Duration::from_millis(200);

/// Why no stage can be watched on this machine, if none can.
pub fn refusal() -> Option<&'static str> {
    static REFUSAL: OnceLock<Option<String>> = OnceLock::new();
    REFUSAL.get_or_init(|| try_watching().err().map(|cause| cause.to_string())).as_deref()
}

fn try_watching() -> io::Result<()> {
    listener::require_support()?;
    // A filter holds only for the thread that installs it, and for what that starts.
    let trial = thread::Builder::new().spawn(|| filter::install().map(drop))?;
    trial.join().map_err(|_| io::Error::other("the trial failed"))?
}

/// The watch over one tree of processes.
pub struct Watch {
    /// Empty once the run is over, and calls go ahead unseen.
    view: Arc<Mutex<Option<View>>>,
    listener: Arc<Listener>,
}

impl Watch {
    /// Watches the processes that `start` starts. It is called on a thread of its own.
    pub fn start<T: Send>(view: View, start: impl FnOnce() -> io::Result<T> + Send) -> io::Result<(Self, T)> {
        let (send_listener, listeners) = mpsc::channel();
        thread::scope(|scope| {
            let starter = thread::Builder::new().spawn_scoped(scope, move || {
                let _ = send_listener.send(filter::install()?);
                start()
            })?;
            // The child's `exec` is a call that must be answered before `start` can return.
            let watch = listeners.recv().map(|listener| Self::over(listener, view));
            let started = starter.join().map_err(|_| io::Error::other("starting it failed"))??;
            Ok((watch.map_err(io::Error::other)??, started))
        })
    }

    /// Watches a process that has installed the filter by itself, as [`installation`] describes.
    pub fn over(listener: OwnedFd, view: View) -> io::Result<Self> {
        let (listener, view) = (Arc::new(Listener::new(listener)), Arc::new(Mutex::new(Some(view))));
        let watch = Self { view: view.clone(), listener: listener.clone() };
        thread::Builder::new().spawn(move || {
            while let Some(call) = listener.next() {
                let refusal = match &mut *view.lock().unwrap_or_else(PoisonError::into_inner) {
                    Some(view) => calls::show(&call, &listener, view),
                    None => None,
                };
                listener.answer(&call, refusal);
            }
        })?;
        Ok(watch)
    }

    /// Call it once the processes have ended, or have been killed.
    pub fn finish(self) -> io::Result<View> {
        let view = self.view.lock().unwrap_or_else(PoisonError::into_inner).take();
        let view = view.ok_or_else(|| io::Error::other("the watch has ended"))?;
        if view.has_new_session() && !self.listener.is_deserted_within(TIME_TO_END) {
            self.leave_to_keeper()?;
        }
        self.listener.retire_if_old();
        Ok(view)
    }

    /// A daemon that the stage started keeps the filter, and could open no file once ckb has ended. So another
    /// process lets its calls go ahead, and ends when it does.
    fn leave_to_keeper(&self) -> io::Result<()> {
        self.listener.retire();
        let mut keeper = Command::new(std::env::current_exe()?);
        keeper.arg(KEEPER_COMMAND).stdin(self.listener.as_fd().try_clone_to_owned()?);
        keeper.stdout(Stdio::null()).stderr(Stdio::null()).current_dir("/").process_group(0).spawn().map(drop)
    }
}

/// The work of the keeper, which has the listener as its stdin.
pub fn keep() -> io::Result<()> {
    let listener = Listener::new(io::stdin().as_fd().try_clone_to_owned()?);
    while let Some(call) = listener.next() {
        listener.answer(&call, None);
    }
    Ok(())
}
