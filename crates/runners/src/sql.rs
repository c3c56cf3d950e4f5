//! `sql` stages.

use ckb_engine::{Failure, Job, Produced};
use ckb_model::Form;
use ckb_plan::TableName;
use ckb_store::Scratch;
use ckb_table::{NamedTable, Query};

use crate::Tables;

pub fn run(job: &Job, text: &str, names: &[TableName], scratch: Scratch) -> Result<Produced, Failure> {
    let opener = Tables { project: job.project, label: job.label };
    let mut tables = Vec::new();
    for TableName { name, member, input } in names {
        let member = member.as_deref();
        tables.push(NamedTable { name, member, table: opener.open(job.input(*input)?, member)? });
    }
    let path = scratch.path().join("result.parquet");
    Query { text, params: job.params, tables: &tables, scratch: scratch.path() }
        .write_to(&path, job.project.interrupt)
        .map_err(|error| located(job, error))?;
    Ok(Produced { bytes: job.project.store.admit(&path, scratch)?, form: Form::Table, details: None, elsewhere: None })
}

fn located(job: &Job, error: ckb_table::Error) -> Failure {
    let (cause, hint, at) = match error {
        ckb_table::Error::Query { cause, hint, at } => (cause, hint, at),
        ckb_table::Error::Engine(cause) => (cause, None, None),
        other => return other.into(),
    };
    let cause = job.project.pipeline.blame_query(job.stage, at, ckb_plan::Error::new(cause)).to_string();
    Failure { cause, hint, ..Failure::default() }
}
