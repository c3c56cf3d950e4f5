//! Runs stages: SQL in this process, and commands and Python in children that cannot outlive it.

mod children;
mod ending;
mod environment;
mod made_for_the_run;
mod missing_files;
mod python;
mod shell;
mod sql;
mod stage_folder;
mod state;
mod watching;

use std::path::Path;

use ckb_engine::{Failure, Host, Job, Output, Runner, TablesUsed, Terminal};
use ckb_plan::{Action, Stage};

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
                let versions =
                    [("SQL engine", ckb_sql::engine_version()), ("table reader", ckb_table::READER_VERSION.into())];
                versions.into_iter().chain(stage.inferred.corrections.iter().map(|name| (*name, "1".into()))).collect()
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
            Action::Sql { on_spark: None, .. } if stage.inferred.may_turn_on_types => {
                vec![("correction to timestamps and lists as text", "1")]
            }
            _ => Vec::new(),
        }
    }

    fn run(&self, job: &Job, host: &dyn Host, scratch: &Path) -> Result<Output, Failure> {
        match &job.action {
            _ if job.terminal == Some(Terminal::Shell) => shell::open(job, host, scratch),
            Action::Sql { query, dialect, tables, on_spark: None, .. } => {
                sql::run(job, host, (query, *dialect), tables, scratch)
            }
            Action::Sql { .. } => self.python.run(job, host, &Default::default(), &self.reaper, scratch),
            Action::Python(call) => self.python.run(job, host, call, &self.reaper, scratch),
            Action::Run { command } => shell::run(job, host, command, &self.reaper, scratch),
        }
    }

    fn would_read(&self, job: &Job, host: &dyn Host, as_tables: &[String]) -> Result<Option<TablesUsed>, Failure> {
        match &job.action {
            Action::Sql { query, dialect, tables, on_spark: None, .. } => {
                sql::would_read(job, host, (query, *dialect), tables)
            }
            Action::Sql { .. } | Action::Python(_) => python::tables_used(job, host, as_tables).map(Some),
            Action::Run { .. } => Ok(None),
        }
    }
}
