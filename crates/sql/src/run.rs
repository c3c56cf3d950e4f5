//! One query, from Parquet files to a Parquet file.

use std::path::Path;
use std::sync::{Arc, OnceLock, PoisonError, RwLock};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::Thread;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use ckb_model::Interrupt;
use ckb_table::ParquetWriter;
use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::{ExecutionPlan, execute_stream_partitioned};
use futures::TryStreamExt;
use futures::future::try_join_all;
use tokio::runtime::Runtime;

use crate::reads::{self, Reads};
use crate::session::{self, Manner, PARALLEL_FROM, Planned};
use crate::small::SmallQuery;
use crate::{Error, Query, Result, memory};

impl Query<'_> {
    pub fn write_to(&self, path: &Path, interrupt: &Interrupt) -> Result<Reads> {
        let planned = until_interrupted(interrupt, session::plan(self))?;
        self.execute(&planned, path, interrupt)?;
        reads::of(&planned, self.tables)
    }

    /// The same, for a query that is about to be run on many other tables too.
    pub fn write_one_of_many(&self, path: &Path, interrupt: &Interrupt) -> Result<Reads> {
        let Some(small) = SmallQuery::of(self) else { return self.write_to(path, interrupt) };
        let (shared, planned) = match small.kept_plan() {
            Some(shared) => (Some(shared), None),
            None => {
                let planned = until_interrupted(interrupt, session::plan(self))?;
                (small.keep_plan(&planned, self)?, Some(planned))
            }
        };
        if let Some(shared) = shared {
            let in_memory = async {
                self.write(small.physical(&shared).await?, shared.context.clone(), &shared.columns, path).await
            };
            match until_interrupted(interrupt, in_memory) {
                Ok(()) => return Ok(shared.reads.clone()),
                Err(Error::Interrupted) => return Err(Error::Interrupted),
                // The usual way can spill to disk, and explains its errors.
                Err(_) => remove_if_there(path)?,
            }
        }
        let Some(planned) = planned else { return self.write_to(path, interrupt) };
        self.execute(&planned, path, interrupt)?;
        reads::of(&planned, self.tables)
    }

    /// Runs nothing, except the query for the values of a `PIVOT` that lists none.
    pub fn reads(&self) -> Result<Reads> {
        reads::of(&runtime()?.block_on(session::plan(self))?, self.tables)
    }

    /// A query that runs out of memory is run again, alone and in a way that needs less.
    fn execute(&self, planned: &Planned, path: &Path, interrupt: &Interrupt) -> Result<()> {
        static RUNNING: RwLock<()> = RwLock::new(());
        let size = planned.sizes.total();
        let manner = if size >= PARALLEL_FROM || self.tables.is_empty() { Manner::AllCores } else { Manner::OneCore };
        let write = async |manner| {
            let (plan, context) = planned.physical(manner).await?;
            self.write(plan, context, &planned.columns, path).await
        };
        let first = {
            let _with_others = RUNNING.read().unwrap_or_else(PoisonError::into_inner);
            until_interrupted(interrupt, write(manner))
        };
        let Err(Error::OutOfMemory) = first else { return first };
        let _alone = RUNNING.write().unwrap_or_else(PoisonError::into_inner);
        // The tasks of the first try end in their own time, and hold their memory until then.
        for _ in (0..500).take_while(|_| memory::pool().reserved() > 0) {
            std::thread::sleep(Duration::from_millis(10));
        }
        remove_if_there(path)?;
        until_interrupted(interrupt, write(Manner::Frugal)).map_err(|error| match error {
            Error::OutOfMemory => Error::Query {
                cause: format!(
                    "the query needs more than {} MB of memory, in a step that cannot spill to disk",
                    memory::limit() / 1_000_000
                ),
                hint: Some("raise --memory, or run the stage with `engine: spark`".into()),
                at: None,
            },
            other => other,
        })
    }

    /// Each partition of the plan is encoded on its own core, and they are joined in order, so a
    /// query that only computes and filters keeps the order of its input.
    async fn write(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        context: Arc<TaskContext>,
        columns: &[String],
        path: &Path,
    ) -> Result<()> {
        let schema = renamed(&plan.schema(), columns);
        let first = ParquetWriter::create(path, &schema)?;
        let mut partitions = execute_stream_partitioned(plan, context)?.into_iter();
        let Some(first_rows) = partitions.next() else { return Ok(first.finish(&[])?) };
        let (mut parts, mut tasks) = (Vec::new(), vec![SpawnedTask::spawn(drain(first_rows, first))]);
        for rows in partitions {
            let part = self.scratch.join(format!("part-{}", parts.len()));
            tasks.push(SpawnedTask::spawn(drain(rows, ParquetWriter::create(&part, &schema)?)));
            parts.push(part);
        }
        let joined =
            tasks.into_iter().map(|task| async { task.await.map_err(|panic| Error::Engine(panic.to_string()))? });
        let mut writers = try_join_all(joined).await?;
        writers.drain(1..).try_for_each(|part| part.finish(&[]))?;
        Ok(writers.remove(0).finish(&parts)?)
    }

    /// The rows in order, for a caller that may stop early by returning false.
    pub(crate) fn read(&self, take: impl FnMut(&RecordBatch) -> ckb_table::Result<bool>) -> Result<SchemaRef> {
        runtime()?.block_on(self.each_batch(take))
    }

    pub(crate) async fn each_batch(
        &self,
        mut take: impl FnMut(&RecordBatch) -> ckb_table::Result<bool>,
    ) -> Result<SchemaRef> {
        let planned = session::plan(self).await?;
        let (plan, context) = planned.physical(Manner::OneCore).await?;
        let schema = renamed(&plan.schema(), &planned.columns);
        let mut rows = datafusion::physical_plan::execute_stream(plan, context)?;
        while let Some(batch) = rows.try_next().await?
            && take(&RecordBatch::try_new(schema.clone(), batch.columns().to_vec())?)?
        {}
        Ok(schema)
    }
}

fn renamed(schema: &Schema, names: &[String]) -> SchemaRef {
    let fields = schema
        .fields()
        .iter()
        .zip(names)
        .map(|(field, name)| field.as_ref().clone().with_name(name).with_nullable(true));
    Arc::new(Schema::new(Vec::from_iter(fields)))
}

async fn drain(mut rows: SendableRecordBatchStream, mut writer: ParquetWriter) -> Result<ParquetWriter> {
    while let Some(batch) = rows.try_next().await? {
        writer.write(&batch)?;
    }
    Ok(writer)
}

fn remove_if_there(path: &Path) -> std::io::Result<()> {
    fs_err::remove_file(path).or_else(|error| if path.exists() { Err(error) } else { Ok(()) })
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// This thread keeps the time itself, since the runtime's timers wait for a worker, and a query may keep them all busy.
fn until_interrupted<T>(interrupt: &Interrupt, work: impl Future<Output = Result<T>>) -> Result<T> {
    let _in_runtime = runtime()?.enter();
    let (mut work, waker) = (std::pin::pin!(work), Waker::from(Arc::new(Unpark(std::thread::current()))));
    while !interrupt.is_requested() {
        if let Poll::Ready(outcome) = work.as_mut().poll(&mut Context::from_waker(&waker)) {
            return outcome;
        }
        std::thread::park_timeout(Duration::from_millis(50));
    }
    Err(Error::Interrupted)
}

/// One pool for all queries, started by the first.
pub(crate) fn runtime() -> Result<&'static Runtime> {
    static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
    let start = || tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(16 << 20).build();
    RUNTIME.get_or_init(start).as_ref().map_err(|cause| Error::Engine(format!("cannot start the SQL engine: {cause}")))
}
