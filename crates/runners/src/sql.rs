//! `sql` stages.

use std::path::Path;

use ckb_engine::{Failure, Host, Job, Layout, Made, Output, TableUsed, TablesUsed};
use ckb_model::Form;
use ckb_plan::TableName;
use ckb_sql::{Dialect, Query, Reads};
use ckb_table::NamedTable;

pub fn run(
    job: &Job,
    host: &dyn Host,
    (text, dialect): (&str, Dialect),
    names: &[TableName],
    scratch: &Path,
) -> Result<Output, Failure> {
    let path = scratch.join("result.parquet");
    let query = Query { text, dialect, params: &job.params, tables: &open(host, names)?, scratch };
    let write = if job.is_piece { Query::write_one_of_many } else { Query::write_to };
    let (is_unordered, tables) = match write(&query, &path, host.interrupt()) {
        Ok(reads) => (reads.is_unordered, tables_used(names, reads)),
        Err(ckb_sql::Error::Query { .. })
            if job.is_piece
                && let Some(reads) = untyped_run(host, &query, &path)? =>
        {
            (reads.is_unordered, None)
        }
        Err(error) => return Err(located(host, error)),
    };
    Ok(Output {
        parts: vec![Made { path, form: Some(Form::Table), details: None }],
        is_unordered,
        tables,
        ..Output::default()
    })
}

/// A day's file may have no rows, or no values in a column. That column is read as text, which `sum` and the like refuse.
/// So the query is tried again with no type for such columns. `None` if there are none, or if that does not help.
fn untyped_run(host: &dyn Host, query: &Query, path: &Path) -> Result<Option<Reads>, Failure> {
    // The engine takes a column with no type in nearly any function. For the others it is then tried as a number.
    for is_number in [false, true] {
        let (scratch, mut tables, mut has_any) = (host.scratch()?, Vec::new(), false);
        for (number, named) in query.tables.iter().enumerate() {
            let copy = scratch.path().join(format!("untyped-{number}.parquet"));
            let untyped = named.table.with_untyped_columns(&copy, is_number)?;
            has_any |= untyped.is_some();
            tables.push(NamedTable { table: untyped.unwrap_or_else(|| named.table.clone()), ..*named });
        }
        let again = Query { tables: &tables, scratch: scratch.path(), ..*query };
        if has_any && let Ok(reads) = again.write_to(path, host.interrupt()) {
            return Ok(Some(reads));
        }
    }
    Ok(None)
}

pub fn would_read(
    job: &Job,
    host: &dyn Host,
    (text, dialect): (&str, Dialect),
    names: &[TableName],
) -> Result<Option<TablesUsed>, Failure> {
    let scratch = host.scratch()?;
    let query = Query { text, dialect, params: &job.params, tables: &open(host, names)?, scratch: scratch.path() };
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
