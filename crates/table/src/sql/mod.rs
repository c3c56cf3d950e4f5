//! One query, from Parquet files to a Parquet file.

mod aliases;
mod collect;
mod integers;
mod rewrite;
mod session;

use std::path::Path;
use std::sync::OnceLock;
use std::time::Duration;

use ckb_model::{Interrupt, Params};
use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::execute_stream_partitioned;
use futures::TryStreamExt;
use futures::future::try_join_all;
use tokio::runtime::Runtime;

pub use aliases::RemoteFile;

use crate::write::ParquetWriter;
use crate::{Error, Result, Table};

/// Below this many bytes of input, one core is faster, and gives the same bytes on any machine.
const PARALLEL_FROM: u64 = 256 << 10;

pub struct NamedTable<'a> {
    pub name: &'a str,
    pub member: Option<&'a str>,
    /// In Parquet.
    pub table: Table,
}

pub struct Query<'a> {
    pub text: &'a str,
    pub params: &'a Params,
    pub tables: &'a [NamedTable<'a>],
    /// An empty folder for the query's own use.
    pub scratch: &'a Path,
}

impl Query<'_> {
    /// Each partition of the plan is encoded on its own core, and they are joined in order, so a
    /// query that only computes and filters keeps the order of its input.
    pub fn write_to(&self, path: &Path, interrupt: &Interrupt) -> Result<()> {
        let files = self.tables.iter().flat_map(|named| &named.table.files);
        let size: u64 = files.filter_map(|file| file.size().ok()).sum();
        let is_parallel = size >= PARALLEL_FROM || self.tables.is_empty();
        until_interrupted(interrupt, async {
            let (plan, context) = session::plan(self, is_parallel).await?;
            let first = ParquetWriter::create(path, &plan.schema())?;
            let mut partitions = execute_stream_partitioned(plan, context)?.into_iter();
            let Some(first_rows) = partitions.next() else { return first.finish(&[]) };
            let (mut parts, mut tasks) = (Vec::new(), vec![SpawnedTask::spawn(drain(first_rows, first))]);
            for rows in partitions {
                let part = self.scratch.join(format!("part-{}", parts.len()));
                let writer = ParquetWriter::create(&part, &rows.schema())?;
                tasks.push(SpawnedTask::spawn(drain(rows, writer)));
                parts.push(part);
            }
            let joined =
                tasks.into_iter().map(|task| async { task.await.map_err(|panic| Error::Engine(panic.to_string()))? });
            let mut writers = try_join_all(joined).await?;
            writers.drain(1..).try_for_each(|part| part.finish(&[]))?;
            writers.remove(0).finish(&parts)
        })
    }

    /// The rows in order, for a caller that may stop early by returning false.
    pub(crate) fn read(
        &self,
        mut take: impl FnMut(&arrow::array::RecordBatch) -> Result<bool>,
    ) -> Result<arrow::datatypes::SchemaRef> {
        runtime()?.block_on(async {
            let (plan, context) = session::plan(self, false).await?;
            let mut rows = datafusion::physical_plan::execute_stream(plan, context)?;
            while let Some(batch) = rows.try_next().await?
                && take(&batch)?
            {}
            Ok(rows.schema())
        })
    }
}

async fn drain(mut rows: SendableRecordBatchStream, mut writer: ParquetWriter) -> Result<ParquetWriter> {
    while let Some(batch) = rows.try_next().await? {
        writer.write(&batch)?;
    }
    Ok(writer)
}

fn until_interrupted(interrupt: &Interrupt, work: impl Future<Output = Result<()>>) -> Result<()> {
    runtime()?.block_on(async {
        let mut work = std::pin::pin!(work);
        while !interrupt.is_requested() {
            tokio::select! {
                outcome = &mut work => return outcome,
                // The runtime's own timers wait for a worker, and a query may keep them all busy.
                _ = tokio::task::spawn_blocking(|| std::thread::sleep(Duration::from_millis(50))) => {}
            }
        }
        Err(Error::Interrupted)
    })
}

/// One pool for all queries, started by the first.
fn runtime() -> Result<&'static Runtime> {
    static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
    let start = || tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(16 << 20).build();
    RUNTIME.get_or_init(start).as_ref().map_err(|cause| Error::Engine(format!("cannot start the SQL engine: {cause}")))
}
