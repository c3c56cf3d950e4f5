//! What the engine tells whoever is watching. It prints nothing itself.

use std::path::PathBuf;

use crate::Failure;

/// A label is a stage's name, with the params that tell it from other runs of that stage.
pub enum Event<'a> {
    Planned {
        stages: usize,
    },
    Cached {
        label: &'a str,
        /// Why early cutoff kept it cached, if its inputs have changed.
        reasons: &'a [String],
    },
    /// Another process is computing the same key.
    Waiting {
        label: &'a str,
    },
    Started {
        label: &'a str,
    },
    Output {
        label: &'a str,
        line: &'a str,
    },
    Ran {
        label: &'a str,
        seconds: f64,
        reasons: &'a [String],
    },
    Failed {
        label: &'a str,
        seconds: f64,
        reasons: &'a [String],
        failure: &'a Failure,
    },
    /// What has become of the pieces of a stage with `each`, which have had their own events.
    Pieces {
        label: &'a str,
        ran: usize,
        cached: usize,
        failed: usize,
        blocked: usize,
    },
    /// Bytes are moving to or from the shared cache.
    Transfer {
        verb: &'a str,
        done: u64,
        total: u64,
    },
    Notice {
        label: &'a str,
        notice: Notice,
    },
}

/// Paths are relative to the project, unless they are outside it.
#[derive(Debug)]
pub enum Notice {
    Code(ckb_plan::Warning),
    /// The stage left these outside its `out`.
    Dropped(Vec<PathBuf>),
    /// It wrote these in the project itself, by their absolute paths.
    WroteInProject(Vec<PathBuf>),
    /// It listed a folder, and the outs of these stages were not shown there.
    PartialListing {
        folder: PathBuf,
        stages: Vec<String>,
    },
    /// A file that it read changed before it ended.
    Unsettled {
        path: PathBuf,
        is_own_doing: bool,
    },
    /// Its code takes this key of a params file, which its `params` list hides.
    HiddenParam {
        name: String,
        file: PathBuf,
    },
    /// It has this many reads, each of which every later command must check.
    ManyReads(usize),
    /// This file of its result holds the path of its private folder.
    PrivatePath(PathBuf),
    /// Why no stage is watched on this machine.
    NotWatched(&'static str),
    /// Why some of its reads may not have been seen.
    BlindSpot(String),
    /// Its state was emptied, because this read of an earlier attempt has changed.
    StateEmptied(String),
    /// The result is not stored quite as the function returned it.
    Stored(String),
    SlowCopy {
        path: PathBuf,
        bytes: u64,
    },
    /// The stage ended and left these running, so they were killed.
    BackgroundProcesses,
    /// What the reader of a table decided.
    Reading {
        file: PathBuf,
        line: Option<usize>,
        text: String,
        is_doubt: bool,
    },
    /// The cached result had been written to, and was moved here.
    Damaged(PathBuf),
    InTheWay {
        obstacle: PathBuf,
        result: PathBuf,
    },
    /// What was in the way has been moved into the cache.
    Overwritten {
        obstacle: PathBuf,
        kept_at: PathBuf,
    },
    NotPlaced {
        out: PathBuf,
        cause: String,
    },
    /// The stage did not finish, so this is an earlier result.
    Outdated(PathBuf),
    /// The label is a source, whose path these files fit only if its axes may hold any text.
    Unfit(Vec<PathBuf>),
    /// The stage has `each`, and its axes have no values.
    NoPieces,
    /// This is among the stage's pieces in the project, is none of them, and has been edited or added.
    NoPiece(PathBuf),
    /// The piece has listed the folder of this input's pieces, and has found only its own there.
    ListedPieces {
        folder: PathBuf,
        input: String,
    },
    /// The piece's window over this input lacks these dates.
    Gap {
        input: String,
        dates: Vec<String>,
    },
    /// A check with `warn` has failed. It is of a source unless it has a stage.
    CheckFailed {
        stage: Option<String>,
        cause: String,
        rows: Vec<String>,
    },
    /// The shared cache is not asked again.
    RemoteFailed(String),
}
