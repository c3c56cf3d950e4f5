//! Notes what a stage read of its tables, and finds out later whether other bytes hold the same.
//!
//! A first build only notes where the cache has each table. They are compared when one has changed,
//! and a stage would otherwise run. The cache has no copy of a Parquet source, so there the columns
//! are hashed at once: their values if the source is small, and else their pages, which is far quicker.

use std::path::PathBuf;

use ckb_engine::{Dependency, Failure, Job, Scanned};
use ckb_model::{Digest, Encoder, Footprint, Object, TableRead};
use ckb_plan::Action;
use ckb_sql::workspace;
use ckb_store::Presence;
use ckb_table::Table;

use crate::Tables;
use crate::tables::files_of;

const LARGEST_DECODED_SOURCE: u64 = 4 << 20;

/// A table that a stage was given.
pub struct Opened<'a> {
    pub input: &'a Scanned,
    pub member: Option<&'a str>,
    pub table: Table,
    pub kept: Option<(Object, PathBuf)>,
}

pub struct Reading<'a> {
    pub opened: Opened<'a>,
    pub columns: Option<Vec<String>>,
}

impl<'a> Opened<'a> {
    pub fn new(job: &Job, input: &'a Scanned, member: Option<&'a str>) -> Result<Self, Failure> {
        let tables = Tables::of(job);
        let (table, parsed) = tables.open_with_object(input, member)?;
        let kept = match (parsed, &input.what) {
            (Some(object), _) => Some((object, PathBuf::new())),
            (None, Dependency::Result(_, result)) if result.on_cluster.is_none() => {
                let inside = member.map(|member| tables.member(input, member)).transpose()?;
                Some((result.object.clone(), inside.iter().filter_map(|found| found.at.file_name()).collect()))
            }
            _ => None,
        };
        Ok(Self { input, member, table, kept })
    }
}

impl Reading<'_> {
    fn describe(&self, job: &Job) -> TableRead {
        let Opened { input, member, kept, .. } = &self.opened;
        TableRead {
            input: input.name(job.project.pipeline).to_owned(),
            member: member.map(str::to_owned),
            identity: Tables::of(job).recipe(input, *member).key(),
            columns: self.columns.clone(),
            kept: kept.clone(),
            values: None,
            stored: None,
        }
    }

    /// Whether hashing its pages could ever save a run.
    fn stored(&self, job: &Job) -> Result<Option<Digest>, Failure> {
        let (table, Some(columns)) = (&self.opened.table, &self.columns) else { return Ok(None) };
        let is_all = columns.len() >= table.column_names(workspace(job.project.cache.store.scratch()?.path()))?.len();
        remembered(job, "pages", &self.describe(job), Some(self.opened.input), || {
            (!is_all).then(|| dressed(job, table.stored_digest(columns)?, table, Some(columns))).transpose()
        })
    }
}

/// `None` if any of it cannot be told, which costs only a run.
pub fn of(job: &Job, plan: Digest, readings: &[Reading]) -> Option<Box<Footprint>> {
    let describe = |reading: &Reading| {
        let (mut read, table) = (reading.describe(job), &reading.opened.table);
        if read.kept.is_none() && !table.is_remote() && job.stage.always(job.params).is_none() {
            match table.size() <= LARGEST_DECODED_SOURCE {
                true => read.values = values(job, &read, table, Some(reading.opened.input)).ok()?,
                false => read.stored = reading.stored(job).ok()?,
            }
        }
        Some(read)
    };
    let tables = readings.iter().map(describe).collect::<Option<Vec<_>>>()?;
    (!tables.is_empty()).then(|| Box::new(Footprint { plan, tables }))
}

/// The footprint that a run would leave now, if it would read just what the earlier one did.
pub fn if_same(
    job: &Job,
    earlier: &Footprint,
    plan: Digest,
    readings: &[Reading],
) -> Result<Option<Footprint>, Failure> {
    if plan != earlier.plan || readings.len() != earlier.tables.len() {
        return Ok(None);
    }
    let mut tables = Vec::new();
    for (reading, before) in readings.iter().zip(&earlier.tables) {
        let (now, Opened { table, input, .. }) = (reading.describe(job), &reading.opened);
        if (&now.input, &now.member, &now.columns) != (&before.input, &before.member, &before.columns) {
            return Ok(None);
        } else if now.identity == before.identity || (now.kept.is_some() && now.kept == before.kept) {
            tables.push(TableRead { identity: now.identity, ..before.clone() });
            continue;
        } else if table.is_remote() {
            return Ok(None);
        } else if before.stored.is_some() {
            let Some(stored) = reading.stored(job)?.filter(|stored| Some(*stored) == before.stored) else {
                return Ok(None);
            };
            tables.push(TableRead { stored: Some(stored), ..now });
            continue;
        }
        let earlier_values = match (before.values, kept_table(job, before)?) {
            (Some(known), _) => Some(known),
            (None, Some(old)) => {
                let scratch = job.project.cache.store.scratch()?;
                let is_as_long =
                    old.row_count(workspace(scratch.path()))? == table.row_count(workspace(scratch.path()))?;
                is_as_long.then(|| values(job, before, &old, None)).transpose()?.flatten()
            }
            (None, None) => None,
        };
        if earlier_values.is_none() || values(job, &now, table, Some(input))? != earlier_values {
            return Ok(None);
        }
        tables.push(TableRead { values: earlier_values, ..now });
    }
    Ok(Some(Footprint { plan, tables }))
}

fn kept_table(job: &Job, read: &TableRead) -> Result<Option<Table>, Failure> {
    let (store, Some((object, inside))) = (job.project.cache.store, &read.kept) else { return Ok(None) };
    let Presence::Whole(content) = store.check(object)? else { return Ok(None) };
    let root = store.object_path(object);
    let base: PathBuf = root.iter().chain(inside).collect();
    let mut files = files_of(store, &content, &root, &root, &base)?;
    files.retain(|file| file.path.starts_with(&base));
    Ok(Table::of(files, Some(ckb_model::TableFormat::Parquet)).ok())
}

fn values(job: &Job, read: &TableRead, table: &Table, input: Option<&Scanned>) -> Result<Option<Digest>, Failure> {
    remembered(job, "values", read, input, || {
        let scratch = job.project.cache.store.scratch()?;
        let values =
            table.values_digest(read.columns.as_deref(), workspace(scratch.path()), job.project.cache.interrupt)?;
        dressed(job, values, table, read.columns.as_deref()).map(Some)
    })
}

fn is_dataframe(job: &Job) -> bool {
    matches!(job.stage.action, Action::Python(_))
}

fn dressed(job: &Job, values: Digest, table: &Table, columns: Option<&[String]>) -> Result<Digest, Failure> {
    if !is_dataframe(job) {
        // A query on Spark hands a column's metadata on to its result.
        let metadata = table.spark_metadata(columns)?;
        if metadata.is_empty() {
            return Ok(values);
        }
        return Ok(Encoder::new("ckb table read 1").field(values.0).field(metadata.concat()).finish());
    }
    let dress = table.dress_digest(columns, workspace(job.project.cache.store.scratch()?.path()))?;
    Ok(Encoder::new("ckb table read 1").field(values.0).field(dress.0).finish())
}

/// Other consumers, the points of a sweep and the `build` after a `status` ask the same.
fn remembered(
    job: &Job,
    kind: &str,
    read: &TableRead,
    input: Option<&Scanned>,
    work_out: impl FnOnce() -> Result<Option<Digest>, Failure>,
) -> Result<Option<Digest>, Failure> {
    let mut encoder = Encoder::new("ckb table note 1");
    encoder.field(read.identity.0).field(format!("{:?}", read.columns)).field(ckb_sql::engine_version());
    encoder.field([u8::from(is_dataframe(job))]);
    let (store, topic) = (job.project.cache.store, format!("{kind} {}", encoder.finish()));
    if let Some(known) = store.note(&topic)?.and_then(|text| text.parse().ok()) {
        return Ok(Some(known));
    }
    let digest = work_out()?;
    input.map(|input| job.project.inputs().confirm_unmoved(input)).transpose()?;
    digest.map(|digest| store.set_note(&topic, &digest.to_string())).transpose()?;
    Ok(digest)
}
