//! What `build` and `status` print, and the shortcut to it when nothing that they looked at has changed.

use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Instant;

use ckb_model::{Digest, Encoder};
use ckb_store::ReplySlot;
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::session::{Session, cache_of, locate_pipeline, with_session};
use crate::text::duration;

/// Of a command that succeeded.
#[derive(Default, Serialize, Deserialize)]
pub struct Reply {
    pub stderr: String,
    /// If there is a closing line, what it has before and after the time taken.
    pub summary: Option<(String, String)>,
    pub stdout: String,
}

pub fn summary_line((before, after): &(String, String), started: Instant) -> String {
    format!("{before} in {}{after}", duration(started.elapsed().as_secs_f64()))
}

/// `command` prints as usual, and also returns what it printed if it found nothing to do.
pub fn with_reply(folder: Option<&Path>, command: impl FnOnce(&Session) -> Result<Option<Reply>>) -> Result<()> {
    let (started, (start, root)) = (Instant::now(), locate_pipeline(folder)?);
    let slot = question(&start, &root).map(|question| ReplySlot::new(&cache_of(&root), question));
    let recalled = slot.as_ref().and_then(|slot| serde_json::from_slice(&slot.recall()?).ok());
    if let Some(Reply { stderr, summary, stdout }) = recalled {
        let summary = summary.map(|parts| summary_line(&parts, started) + "\n").unwrap_or_default();
        let _ = io::stderr().write_all((stderr + &summary).as_bytes());
        return Ok(io::stdout().write_all(stdout.as_bytes())?);
    }
    slot.iter().for_each(ReplySlot::begin);
    let mut reply = None;
    with_session(folder, |session| command(session).map(|given| reply = given))?;
    if let Some((slot, reply)) = slot.zip(reply.and_then(|reply| serde_json::to_vec(&reply).ok())) {
        slot.keep(&reply);
    }
    Ok(())
}

fn question(start: &Path, root: &Path) -> Option<Digest> {
    let (program, mut encoder) = (std::env::current_exe().ok()?.metadata().ok()?, Encoder::new("ckb reply 1"));
    let terminals =
        [console::Term::stdout(), console::Term::stderr()].map(|term| (term.is_term(), term.size_checked()));
    let colours = (console::colors_enabled(), console::colors_enabled_stderr());
    let build = (env!("CARGO_PKG_VERSION"), program.ino(), program.size(), program.ctime(), program.ctime_nsec());
    let arguments = Vec::from_iter(std::env::args_os().skip(1));
    let places = (start, root, cache_of(root).canonicalize().ok()?);
    Some(encoder.field(format!("{:?}", (build, places, arguments, terminals, colours))).finish())
}
