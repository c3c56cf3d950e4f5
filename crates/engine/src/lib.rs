//! Decides which stages must run, and runs them in order.
//!
//! `schedule` is the decision and `build` the machinery around it; `status` is the same decision
//! with nothing run, so the two cannot disagree.

mod accept;
mod acceptance_mark;
mod build;
mod commit;
mod cutoff;
mod derived;
mod events;
mod execute;
mod inputs;
mod nodes;
mod place;
mod ready;
mod recipe;
mod released_recipe;
mod remote_data;
mod runner;
mod schedule;
mod sharing;
mod status;
mod task;
mod upgrade;

use ckb_model::Interrupt;
use ckb_plan::Pipeline;
use ckb_store::{Remote, Store};

pub use build::{BuildOptions, NodeReport, Outcome, Report};
pub use events::{Event, Notice};
pub use inputs::{Dependency, InputFile, require_finished};
pub use nodes::Request;
pub use runner::{Failure, Job, JobInput, Produced, Runner};
pub use status::{Freshness, StageStatus};

/// A pipeline with its cache, and all else that is needed to build it.
pub struct Project<'a> {
    pub pipeline: &'a Pipeline,
    pub store: &'a Store,
    pub remote: Option<&'a Remote<'a>>,
    pub runner: &'a dyn Runner,
    /// Called from any thread.
    pub observer: &'a (dyn Fn(Event) + Sync),
    pub interrupt: &'a Interrupt,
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
