//! Runs stages: SQL in this process, and commands and Python in children that cannot outlive it.

mod environment;
mod form;
mod private_folder;
mod process;
mod python;
mod reaper;
mod session;
mod shell;
mod sql;
mod tables;

use ckb_engine::{Failure, Job, Produced, Runner};
use ckb_plan::{Action, Stage};
use ckb_store::Scratch;

pub use form::read_json;
pub use python::probe;
pub use tables::Tables;

/// Both are in keys. Raise one whenever the same code and inputs could give another result.
const SHELL_VERSION: &str = "1";
const WORKER_VERSION: &str = "1";

#[derive(Default)]
pub struct Runners {
    python: python::Servers,
    reaper: reaper::Reaper,
}

impl Runner for Runners {
    fn versions(&self, stage: &Stage) -> Vec<(&'static str, String)> {
        match stage.action {
            Action::Sql { .. } => {
                vec![("SQL engine", ckb_table::engine_version()), ("table reader", ckb_table::READER_VERSION.into())]
            }
            Action::Python(_) => {
                vec![("Python worker", WORKER_VERSION.into()), ("table reader", ckb_table::READER_VERSION.into())]
            }
            Action::Run { .. } => vec![("shell runner", SHELL_VERSION.into())],
        }
    }

    fn run(&self, job: &Job, scratch: Scratch) -> Result<Produced, Failure> {
        match &job.stage.action {
            Action::Sql { query, tables } => sql::run(job, query, tables, scratch),
            Action::Python(call) => python::run(job, call, &self.python, &self.reaper, scratch),
            Action::Run { command } => shell::run(job, command, &self.reaper, scratch),
        }
    }
}
