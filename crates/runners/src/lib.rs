//! Runs stages: SQL in this process, and commands in children that cannot outlive it.

mod environment;
mod form;
mod private_folder;
mod process;
mod python;
mod reaper;
mod shell;
mod sql;
mod tables;

use ckb_engine::{Failure, Job, Produced, Runner};
use ckb_plan::{Action, Stage};
use ckb_store::Scratch;

pub use form::read_json;
pub use python::probe;
pub use tables::Tables;

/// In keys. Raise it whenever the same command and inputs could give another result.
const SHELL_VERSION: &str = "1";

#[derive(Default)]
pub struct Runners {
    reaper: reaper::Reaper,
}

impl Runner for Runners {
    fn versions(&self, stage: &Stage) -> Vec<(&'static str, String)> {
        match stage.action {
            Action::Sql { .. } => {
                vec![("SQL engine", ckb_table::engine_version()), ("table reader", ckb_table::READER_VERSION.into())]
            }
            Action::Run { .. } => vec![("shell runner", SHELL_VERSION.into())],
        }
    }

    fn run(&self, job: &Job, scratch: Scratch) -> Result<Produced, Failure> {
        match &job.stage.action {
            Action::Sql { query, tables } => sql::run(job, query, tables, scratch),
            Action::Run { command, changes_folder } => shell::run(job, command, *changes_folder, &self.reaper, scratch),
        }
    }
}
