//! `sql` stages.

use ckb_engine::{Failure, Job, Produced};
use ckb_model::{Footprint, Form};
use ckb_plan::TableName;
use ckb_sql::{Query, Reads};
use ckb_store::Scratch;
use ckb_table::NamedTable;

use crate::footprint::{self, Opened, Reading};
use crate::unordered::earlier_with_same_rows;

pub fn run(job: &Job, text: &str, names: &[TableName], scratch: Scratch) -> Result<Produced, Failure> {
    let (opened, path) = (open(job, names)?, scratch.path().join("result.parquet"));
    let query = Query { text, params: job.params, tables: &named(names, &opened), scratch: scratch.path() };
    let reads = query.write_to(&path, job.project.cache.interrupt).map_err(|error| located(job, error))?;
    let mut produced = Produced::new(job.project.cache.store.admit(&path, scratch)?, Form::Table);
    produced.same_as = reads.is_unordered.then(|| earlier_with_same_rows(job, &produced)).flatten();
    produced.footprint = reads.plan.and_then(|plan| footprint::of(job, plan, &readings(opened, reads)));
    Ok(produced)
}

pub fn reads_the_same(
    job: &Job,
    text: &str,
    names: &[TableName],
    earlier: &Footprint,
) -> Result<Option<Footprint>, Failure> {
    let (opened, scratch) = (open(job, names)?, job.project.cache.store.scratch()?);
    let reads = Query { text, params: job.params, tables: &named(names, &opened), scratch: scratch.path() }.reads()?;
    reads.plan.map_or(Ok(None), |plan| footprint::if_same(job, earlier, plan, &readings(opened, reads)))
}

pub fn open<'a>(job: &'a Job, names: &'a [TableName]) -> Result<Vec<Opened<'a>>, Failure> {
    names.iter().map(|name| Opened::new(job, job.input(name.input)?, name.member.as_deref())).collect()
}

fn named<'a>(names: &'a [TableName], opened: &[Opened<'a>]) -> Vec<NamedTable<'a>> {
    let pairs = names.iter().zip(opened);
    pairs
        .map(|(name, opened)| NamedTable { name: &name.name, member: opened.member, table: opened.table.clone() })
        .collect()
}

fn readings(opened: Vec<Opened>, reads: Reads) -> Vec<Reading> {
    opened.into_iter().zip(reads.columns).map(|(opened, columns)| Reading { opened, columns: Some(columns) }).collect()
}

fn located(job: &Job, error: ckb_sql::Error) -> Failure {
    let (cause, hint, at) = match error {
        ckb_sql::Error::Query { cause, hint, at } => (cause, hint, at),
        ckb_sql::Error::Engine(cause) => (cause, None, None),
        other => return other.into(),
    };
    let cause = job.project.pipeline.blame_query(job.stage, at, ckb_plan::Error::new(cause)).to_string();
    Failure { cause, hint, ..Failure::default() }
}
