//! `sql` stages.

use std::path::Path;

use ckb_engine::{Failure, Host, Job, Layout, Made, Output, TableUsed, TablesUsed};
use ckb_model::Form;
use ckb_plan::TableName;
use ckb_sql::{Query, Reads};
use ckb_table::NamedTable;

pub fn run(job: &Job, host: &dyn Host, text: &str, names: &[TableName], scratch: &Path) -> Result<Output, Failure> {
    let path = scratch.join("result.parquet");
    let query = Query { text, params: &job.params, tables: &open(host, names)?, scratch };
    let write = if job.is_piece { Query::write_one_of_many } else { Query::write_to };
    let reads = write(&query, &path, host.interrupt()).map_err(|error| located(host, error))?;
    Ok(Output {
        parts: vec![Made { path, form: Some(Form::Table), details: None }],
        is_unordered: reads.is_unordered,
        tables: tables_used(names, reads),
        ..Output::default()
    })
}

pub fn would_read(job: &Job, host: &dyn Host, text: &str, names: &[TableName]) -> Result<Option<TablesUsed>, Failure> {
    let scratch = host.scratch()?;
    let query = Query { text, params: &job.params, tables: &open(host, names)?, scratch: scratch.path() };
    Ok(tables_used(names, query.reads()?))
}

fn open<'a>(host: &dyn Host, names: &'a [TableName]) -> Result<Vec<NamedTable<'a>>, Failure> {
    let mut tables = Vec::new();
    for TableName { name, member, input, entry } in names {
        let table = host.table(input, entry.as_deref(), Layout::Parquet)?;
        tables.push(NamedTable { name, member: member.as_deref(), table });
    }
    Ok(tables)
}

/// `None` if the query's plan has no digest to be compared by.
fn tables_used(names: &[TableName], reads: Reads) -> Option<TablesUsed> {
    let used = |(name, columns): (&TableName, _)| TableUsed {
        input: name.input.clone(),
        member: name.entry.clone(),
        columns: Some(columns),
    };
    Some(TablesUsed { plan: reads.plan?, tables: names.iter().zip(reads.columns).map(used).collect() })
}

fn located(host: &dyn Host, error: ckb_sql::Error) -> Failure {
    let (cause, hint, at) = match error {
        ckb_sql::Error::Query { cause, hint, at } => (cause, hint, at),
        ckb_sql::Error::Engine(cause) => (cause, None, None),
        other => return other.into(),
    };
    Failure { cause: host.locate_in_query(at, cause), hint, ..Failure::default() }
}
