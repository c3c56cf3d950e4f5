//! What every command on a project starts with: the pipeline, the cache and the signals.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Once;

use ckb_engine::{Cache, Event, Project};
use ckb_runners::Runners;
use ckb_store::Remote;

use super::database::{IS_SECOND_TRY, mend_database, open_store};
use super::locate::{Needs, locate, remote_of};
use super::session::Session;
use super::signals::{catch_signals, end_soon_after};
use crate::output::progress::Progress;
use crate::{Error, Result};

pub fn with_session(folder: Option<&Path>, command: impl FnOnce(&Session) -> Result<()>) -> Result<()> {
    start(folder, Needs::Pipeline, command)
}

/// For a command that also serves a folder with checkpoints and no pipeline file.
pub fn with_cache(folder: Option<&Path>, command: impl FnOnce(&Session) -> Result<()>) -> Result<()> {
    start(folder, Needs::Cache, command)
}

/// For a command that also serves a fresh clone of such a folder.
pub fn with_remote(folder: Option<&Path>, command: impl FnOnce(&Session) -> Result<()>) -> Result<()> {
    let has_remote = std::env::var_os("CKB_REMOTE").is_some_and(|remote| !remote.is_empty());
    start(folder, if has_remote { Needs::Nothing } else { Needs::Cache }, command)
}

/// Damage that is met on the way ends a command, which then starts again with a new database.
fn start(folder: Option<&Path>, needs: Needs, command: impl FnOnce(&Session) -> Result<()>) -> Result<()> {
    let (start, root) = locate(folder, needs)?;
    let outcome = run_in(start, &root, command);
    let is_mended = mend_database(&root)?;
    // One that has printed its report, or read its input, cannot be repeated.
    let may_repeat = matches!(outcome, Err(Error::Failed(_) | Error::Usage(_)))
        && std::env::var_os(IS_SECOND_TRY).is_none()
        && !std::env::args_os().any(|argument| argument == "-");
    if is_mended && may_repeat {
        return Err(Command::new(std::env::current_exe()?)
            .args(std::env::args_os().skip(1))
            .env(IS_SECOND_TRY, "1")
            .exec()
            .into());
    }
    outcome
}

fn run_in(start: PathBuf, root: &Path, command: impl FnOnce(&Session) -> Result<()>) -> Result<()> {
    let interrupt = catch_signals()?;
    let store = open_store(root)?;
    let pipeline = match ckb_plan::find_pipeline_file(root) {
        Some(file) => ckb_plan::load(&file, store.root(), &|interpreter| ckb_engine::probe(&store, root, interpreter))?,
        None => ckb_plan::without_stages(root, store.root())?,
    };
    let (progress, runners) = (Progress::new(&pipeline), Runners::default());
    let watchdog = Once::new();
    let observer = |event: Event| {
        if matches!(event, Event::Started { .. }) {
            watchdog.call_once(|| end_soon_after(interrupt.clone()));
        }
        progress.observe(event);
    };
    let remote = remote_of(root, pipeline.remote.as_deref())?.map(|url| Remote::new(url, &store, &interrupt));
    let cache = Cache { store: &store, remote: remote.as_ref(), observer: &observer, interrupt: &interrupt };
    let project = Project { pipeline: &pipeline, cache, runner: &runners };
    let outcome = command(&Session { project, progress: &progress, folder: start });
    if interrupt.is_requested() { Err(Error::Interrupted) } else { outcome }
}
