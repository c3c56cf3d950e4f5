//! Decides which stages must run, and runs them in order.
//!
//! `schedule` is the decision and `build` the machinery around it; `status` is the same decision
//! with nothing run, so the two cannot disagree.

mod accept;
mod acceptance_mark;
mod admit;
mod attend;
mod build;
mod cache;
mod checks;
mod commit;
mod cutoff;
mod dependency;
mod events;
mod execute;
mod failure;
mod host;
mod inputs;
mod job;
mod lookup;
mod needs;
mod nodes;
mod out_folders;
mod out_of_place;
mod pieces;
mod place;
mod private_paths;
mod probe;
mod reads;
mod ready;
mod recipe;
mod released_recipe;
mod report;
mod runner;
mod schedule;
mod status;
mod tables;
mod task;
mod unused_params;
mod upgrade;
mod vanished;

use ckb_plan::Pipeline;

pub use accept::accept;
pub use admit::read_json;
pub use attend::attend;
pub use build::{BuildOptions, build};
pub use cache::Cache;
pub use checks::{CheckReport, Verdict, Violations};
pub use dependency::{Dependency, InputFile, Scanned};
pub use events::{Event, Notice};
pub use failure::{Failure, Log, Remains};
pub use inputs::Inputs;
pub use job::{Gathered, GatheredPiece, InputKind, Job, JobInput, Named, Out, Pickler, State, Terminal};
pub use needs::{require, require_finished};
pub use nodes::Request;
pub use out_of_place::{Leftover, leftovers, obstacles};
pub use pieces::{MADE_FOR_THE_RUN, SourcePart};
pub use place::Placements;
pub use probe::probe;
pub use reads::project_files;
pub use recipe::{WATCHED, will_watch};
pub use report::{NodeReport, Outcome, Report};
pub use runner::{Host, Layout, Made, Output, Runner, TableUsed, TablesUsed};
pub use status::{Freshness, StageStatus, look_up, records_of, status};
pub use tables::{GatherKind, Tables, stored_member, stored_table};
pub use unused_params::unused_params;

/// What every entry point of this crate takes: what to build, where results are kept, and what does the work.
#[derive(Clone, Copy)]
pub struct Project<'a> {
    pub pipeline: &'a Pipeline,
    pub cache: Cache<'a>,
    pub runner: &'a dyn Runner,
}

impl<'a> Project<'a> {
    pub fn inputs(&self) -> Inputs<'a> {
        Inputs { pipeline: self.pipeline, cache: self.cache }
    }
}

/// What stops a whole command. A stage that fails is a [`Failure`].
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Plan(#[from] ckb_plan::Error),
    #[error(transparent)]
    Store(#[from] ckb_store::Error),
}

pub type Result<T> = std::result::Result<T, Error>;
