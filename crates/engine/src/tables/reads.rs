//! Notes what a stage read of its tables, and finds out later whether other bytes hold the same.
//!
//! A first build only notes where the cache has each table. They are compared when one has changed,
//! and a stage would otherwise run. The cache has no copy of a Parquet source, so there the columns
//! are hashed at once: their values if the source is small, and else their pages, which is far quicker.

use std::path::PathBuf;

use ckb_model::{Digest, Encoder, Form, Reads, StageResult, TableRead};
use ckb_plan::Action;
use ckb_sql::workspace;
use ckb_table::Table;

use super::stored_member;
use crate::host::LocalHost;
use crate::{Dependency, Failure, Host, Scanned, TableUsed, TablesUsed};

const LARGEST_DECODED_SOURCE: u64 = 4 << 20;

/// A table that a stage is given, with what it reads of that. Nothing has been hashed yet.
struct Opened<'a> {
    input: &'a Scanned,
    table: Table,
    read: TableRead,
}

fn open<'a>(host: &'a LocalHost, used: &TableUsed) -> Result<Opened<'a>, Failure> {
    let (tables, input, member) = (host.tables(), host.input(&used.input)?, used.member.as_deref());
    let (table, parsed) = tables.open_with_object(input, member)?;
    let kept = match (parsed, &input.what) {
        (Some(object), _) => Some((object, PathBuf::new())),
        (None, Dependency::Result(_, result, _)) if result.on_cluster.is_none() => {
            let inside = member.map(|member| tables.member(input, member)).transpose()?;
            Some((result.object.clone(), inside.iter().filter_map(|found| found.at.file_name()).collect()))
        }
        _ => None,
    };
    let read = TableRead {
        input: used.input.clone(),
        member: used.member.clone(),
        identity: tables.recipe(input, member).key(),
        columns: used.columns.clone(),
        kept,
        values: None,
        stored: None,
    };
    Ok(Opened { input, table, read })
}

/// Leaves out gathers and the pieces of a source, which go by their bytes. Comparing would take as long as running.
pub fn compared(host: &LocalHost, mut used: TablesUsed) -> TablesUsed {
    let goes_by_bytes = |input: &Scanned| {
        let is_parquet = input.what.result().is_some_and(|result| result.form == Form::Table);
        matches!(input.what, Dependency::SourcePart(_)) || (host.tables().is_made_anew(input) && !is_parquet)
    };
    used.tables.retain(|table| !host.input(&table.input).is_ok_and(goes_by_bytes));
    used
}

/// What a run has read. With `may_be_compared` false, no later run can be saved, and nothing is hashed.
pub fn note(host: &LocalHost, used: &TablesUsed, may_be_compared: bool) -> Result<Reads, Failure> {
    let mut tables = Vec::new();
    for used in &used.tables {
        let mut opened = open(host, used)?;
        if may_be_compared && opened.read.kept.is_none() && !opened.table.is_remote() {
            if opened.table.size() <= LARGEST_DECODED_SOURCE {
                opened.read.values = Some(values(host, &opened.read, &opened.table, Some(opened.input))?);
            } else {
                opened.read.stored = pages(host, &opened)?;
            }
        }
        tables.push(opened.read);
    }
    Ok(Reads { plan: used.plan, tables, ..Reads::default() })
}

/// What a run would note now, if it would read just what the earlier one did.
pub fn if_same(host: &LocalHost, earlier: &Reads, used: &TablesUsed) -> Result<Option<Reads>, Failure> {
    if used.plan != earlier.plan || used.tables.len() != earlier.tables.len() {
        return Ok(None);
    }
    let mut tables = Vec::new();
    for (used, before) in used.tables.iter().zip(&earlier.tables) {
        if (&used.input, &used.member, &used.columns) != (&before.input, &before.member, &before.columns) {
            return Ok(None);
        }
        let Some(now) = if_same_table(host, open(host, used)?, before)? else { return Ok(None) };
        tables.push(now);
    }
    Ok(Some(Reads { tables, ..earlier.clone() }))
}

/// Tries the cheapest evidence first.
fn if_same_table(host: &LocalHost, now: Opened, before: &TableRead) -> Result<Option<TableRead>, Failure> {
    let has_same_bytes =
        now.read.identity == before.identity || (before.kept.is_some() && now.read.kept == before.kept);
    if has_same_bytes {
        return Ok(Some(TableRead { identity: now.read.identity, ..before.clone() }));
    }
    if now.table.is_remote() {
        return Ok(None);
    }
    if before.stored.is_some() {
        let stored = pages(host, &now)?;
        return Ok((stored == before.stored).then_some(TableRead { stored, ..now.read }));
    }
    let Some(earlier_values) = earlier_values(host, before, &now.table)? else { return Ok(None) };
    if values(host, &now.read, &now.table, Some(now.input))? != earlier_values {
        return Ok(None);
    }
    Ok(Some(TableRead { values: Some(earlier_values), ..now.read }))
}

/// `None` if the cache no longer has that table, or its length shows that `now` holds other values.
fn earlier_values(host: &LocalHost, before: &TableRead, now: &Table) -> Result<Option<Digest>, Failure> {
    if before.values.is_some() {
        return Ok(before.values);
    }
    let Some((object, inside)) = &before.kept else { return Ok(None) };
    let kept = StageResult::new(Form::Table, object.clone());
    let Some(old) = stored_member(host.project.cache, &kept, inside)? else { return Ok(None) };
    let scratch = host.scratch()?;
    if old.row_count(workspace(scratch.path()))? != now.row_count(workspace(scratch.path()))? {
        return Ok(None);
    }
    values(host, before, &old, None).map(Some)
}

/// A digest of the values in the columns that are read.
fn values(host: &LocalHost, read: &TableRead, table: &Table, input: Option<&Scanned>) -> Result<Digest, Failure> {
    remembered(host, "values", read, input, || {
        let (scratch, columns) = (host.scratch()?, read.columns.as_deref());
        let values = table.values_digest(columns, workspace(scratch.path()), host.interrupt())?;
        with_metadata(host, values, table, columns)
    })
}

/// A digest of those columns as they are stored. `None` if they are all of them, since then it could never save a run.
fn pages(host: &LocalHost, Opened { input, table, read }: &Opened) -> Result<Option<Digest>, Failure> {
    let Some(columns) = &read.columns else { return Ok(None) };
    if columns.len() >= table.column_names(workspace(host.scratch()?.path()))?.len() {
        return Ok(None);
    }
    let work_out = || with_metadata(host, table.stored_digest(columns)?, table, Some(columns));
    remembered(host, "pages", read, Some(input), work_out).map(Some)
}

fn is_dataframe(host: &LocalHost) -> bool {
    matches!(host.stage.action, Action::Python(_))
}

/// Adds what else of the table reaches the stage: a dataframe's index and types, or what Spark keeps with a column.
fn with_metadata(
    host: &LocalHost,
    values: Digest,
    table: &Table,
    columns: Option<&[String]>,
) -> Result<Digest, Failure> {
    if !is_dataframe(host) {
        let metadata = table.spark_metadata(columns)?;
        if metadata.is_empty() {
            return Ok(values);
        }
        return Ok(Encoder::new("ckb table read 1").field(values.0).field(metadata.concat()).finish());
    }
    let metadata = table.metadata_digest(columns, workspace(host.scratch()?.path()))?;
    Ok(Encoder::new("ckb table read 1").field(values.0).field(metadata.0).finish())
}

/// Other consumers, the points of a sweep and the `build` after a `status` ask the same.
fn remembered(
    host: &LocalHost,
    kind: &str,
    read: &TableRead,
    input: Option<&Scanned>,
    work_out: impl FnOnce() -> Result<Digest, Failure>,
) -> Result<Digest, Failure> {
    let mut encoder = Encoder::new("ckb table note 1");
    encoder.field(read.identity.0).field(format!("{:?}", read.columns)).field(ckb_sql::engine_version());
    encoder.field([u8::from(is_dataframe(host))]);
    let (store, topic) = (host.project.cache.store, format!("{kind} {}", encoder.finish()));
    if let Some(known) = store.note(&topic)?.and_then(|text| text.parse().ok()) {
        return Ok(known);
    }
    let digest = work_out()?;
    if let Some(input) = input {
        host.project.inputs().confirm_unmoved(input)?;
    }
    store.set_note(&topic, &digest.to_string())?;
    Ok(digest)
}
