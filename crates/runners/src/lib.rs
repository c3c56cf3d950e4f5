//! Runs stages: SQL in this process, and commands and Python in children that cannot outlive it.

mod children;
mod environment;
mod footprint;
mod form;
mod python;
mod shell;
mod spark_parts;
mod sql;
mod stage_folder;
mod tables;
mod unordered;

use ckb_engine::{Failure, Job, Produced, Project, Runner};
use ckb_model::{Digest, Footprint, Form, StageResult};
use ckb_plan::{Action, Stage};
use ckb_store::Scratch;

pub use form::read_json;
pub use python::probe;
pub use spark_parts::tidy as tidy_spark_parts;
pub use tables::{Tables, stored_member, stored_table};

/// Both are in keys. Raise one whenever the same code and inputs could give another result.
const SHELL_VERSION: &str = "1";
const WORKER_VERSION: &str = "1";
/// In the keys of functions that may return a pandas table. ckb 0.1 lost some of pandas' types in storing one.
const PANDAS_TABLES_VERSION: &str = "2";

/// The runner for every kind of stage. Its interpreters and its JVM last as long as it does.
#[derive(Default)]
pub struct Runners {
    python: python::Python,
    reaper: ckb_sandbox::Reaper,
}

impl Runner for Runners {
    fn versions(&self, stage: &Stage) -> Vec<(&'static str, String)> {
        match stage.action {
            Action::Sql { on_spark: None, .. } => {
                vec![("SQL engine", ckb_sql::engine_version()), ("table reader", ckb_table::READER_VERSION.into())]
            }
            Action::Python(_) | Action::Sql { .. } => {
                vec![("Python worker", WORKER_VERSION.into()), ("table reader", ckb_table::READER_VERSION.into())]
            }
            Action::Run { .. } => vec![("shell runner", SHELL_VERSION.into())],
        }
    }

    fn corrections(&self, stage: &Stage) -> Vec<(&'static str, &'static str)> {
        match &stage.action {
            Action::Python(call) if call.uses_pandas && !stage.sees_out() => {
                vec![("pandas tables", PANDAS_TABLES_VERSION)]
            }
            _ => Vec::new(),
        }
    }

    fn needs_no_correction(&self, project: &Project, result: &StageResult) -> bool {
        // Only Spark writes a result on a cluster.
        if !matches!(result.form, Form::Table | Form::Members) || result.on_cluster.is_some() {
            return true;
        }
        let table = project.cache.fetch(&[result]).ok().and_then(|_| stored_table(project, result).ok().flatten());
        table.is_some_and(|table| table.has_only_plain_pandas_types())
    }

    fn reads_the_same(&self, job: &Job, earlier: &Footprint) -> Result<Option<Footprint>, Failure> {
        if let Action::Sql { query, tables, on_spark: None, .. } = &job.stage.action {
            return sql::reads_the_same(job, query, tables, earlier);
        }
        let arguments = Vec::from_iter(earlier.tables.iter().map(|read| read.input.clone()));
        footprint::if_same(job, earlier, Digest::default(), &python::readings(job, &arguments)?)
    }

    fn run(&self, job: &Job, scratch: Scratch) -> Result<Produced, Failure> {
        match &job.stage.action {
            Action::Sql { query, tables, on_spark: None, .. } => sql::run(job, query, tables, scratch),
            Action::Sql { .. } => self.python.run(job, &Default::default(), &self.reaper, scratch),
            Action::Python(call) => self.python.run(job, call, &self.reaper, scratch),
            Action::Run { command } => shell::run(job, command, &self.reaper, scratch),
        }
    }
}
