//! The tables of a Python function or of a query on Spark: how the worker gets them, and what it reads of them.

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use ckb_engine::{Failure, Host, Job, Layout, TableUsed, TablesUsed};
use ckb_plan::{Action, TableName};
use ckb_sql::workspace;
use serde_json::json;

pub fn one_file(host: &dyn Host, name: &str, member: Option<&str>) -> Result<serde_json::Value, Failure> {
    let table = host.table(name, member, Layout::OneFile)?;
    Ok(json!({"path": table.only_file().map(Path::to_string_lossy)}))
}

/// A folder that Spark can read as the table. Files are rewritten only if Spark would misread their types.
pub fn parts(
    job: &Job,
    host: &dyn Host,
    name: &str,
    member: Option<&str>,
    scratch: &Path,
) -> Result<serde_json::Value, Failure> {
    let input = job.input(name)?;
    let mut table =
        host.table(name, member, if input.columns.is_some() { Layout::OneFile } else { Layout::Parquet })?;
    let types = |columns: Vec<(String, bool)>| {
        BTreeMap::from_iter(
            columns.into_iter().map(|(name, is_integer)| (name, if is_integer { "bigint" } else { "string" })),
        )
    };
    if let Some(first) = input.found.first().filter(|_| table.is_remote()) {
        // Only a Spark that has been set up for S3 can read it.
        let is_set_up = job.site.spark.store.as_ref().is_some_and(|store| store.starts_with("s3"));
        if is_set_up || !first.real.to_string_lossy().starts_with("s3") {
            let (mut urls, mut base) = (Vec::new(), None);
            let columns = table.lay_out(|file, _| {
                base = file.path.ancestors().nth(file.inner.components().count().max(1)).map(Path::to_owned);
                urls.push(file.path.clone());
                Ok(())
            })?;
            return Ok(json!({"path": base, "urls": urls, "partitions": types(columns)}));
        }
    }
    if table.is_remote() || !table.suits_spark()? {
        table = host.table(name, member, Layout::OneFileForSpark)?;
    }
    let folder = tempfile::Builder::new()
        .prefix("table-")
        .permissions(PermissionsExt::from_mode(0o755))
        .tempdir_in(scratch)?
        .keep();
    Ok(json!({"partitions": types(table.link_into(&folder)?), "path": folder.to_string_lossy()}))
}

/// `arguments` are those that arrive as tables, and not as paths. A query has none.
pub fn tables_used(job: &Job, host: &dyn Host, arguments: &[String]) -> Result<TablesUsed, Failure> {
    if let Action::Sql { query, tables, .. } = &job.action {
        return used_by_query(host, query, tables);
    }
    let mut used = TablesUsed::default();
    for name in arguments {
        used.tables.push(TableUsed { input: name.clone(), member: None, columns: job.input(name)?.columns.clone() });
    }
    Ok(used)
}

/// Spark plans the query, so only its text tells here which columns it can read.
fn used_by_query(host: &dyn Host, query: &str, tables: &[TableName]) -> Result<TablesUsed, Failure> {
    let names = Vec::from_iter(tables.iter().map(|table| table.member.as_deref().unwrap_or(&table.name)));
    let is_named = ckb_plan::names_columns(query, &names);
    let mut used = TablesUsed::default();
    for TableName { input, entry, .. } in tables {
        let table = host.table(input, entry.as_deref(), Layout::Parquet)?;
        let mut columns =
            if table.is_remote() { Vec::new() } else { table.column_names(workspace(host.scratch()?.path()))? };
        columns.retain(|column| is_named.as_ref().is_none_or(|is_named| is_named(column)));
        used.tables.push(TableUsed { input: input.clone(), member: entry.clone(), columns: Some(columns) });
    }
    Ok(used)
}
