//! What a Python function, or a query on Spark, reads of its tables.

use ckb_engine::{Failure, Job};
use ckb_plan::Action;
use ckb_sql::workspace;

use crate::footprint::{Opened, Reading};
use crate::sql;

/// `arguments` are those that arrive as tables, and not as paths. A query has none.
pub fn of<'a>(job: &'a Job, arguments: &[String]) -> Result<Vec<Reading<'a>>, Failure> {
    if let Action::Sql { query, tables, .. } = &job.stage.action {
        let reading = |opened: Opened<'a>| {
            let mut columns = match opened.table.is_remote() {
                true => Vec::new(),
                false => opened.table.column_names(workspace(job.project.cache.store.scratch()?.path()))?,
            };
            let names = Vec::from_iter(tables.iter().map(|table| table.member.as_deref().unwrap_or(&table.name)));
            let is_named = ckb_plan::names_columns(query, &names);
            columns.retain(|column| is_named.as_ref().is_none_or(|is_named| is_named(column)));
            Ok(Reading { opened, columns: Some(columns) })
        };
        return sql::open(job, tables)?.into_iter().map(reading).collect();
    }
    let reading = |name: &String| {
        Ok(Reading {
            opened: Opened::new(job, job.input_named(name)?, None)?,
            columns: job.stage.declared.columns.get(name).cloned(),
        })
    };
    arguments.iter().map(reading).collect()
}
