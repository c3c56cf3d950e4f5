//! Runs one query on many sets of small tables, as the pieces of a stage do, with one session and one plan.
//!
//! Starting a session and planning take several times as long as such a query. So its optimized plan is kept, and
//! each run puts its own rows, from memory, in the place of the plan's scans. The first run does so too, so that a
//! result does not depend on which piece came first.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, SchemaRef};
use ckb_table::NamedTable;
use datafusion::common::TableReference;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::{MemTable, provider_as_source, source_as_provider};
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SessionState, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan, Volatility};
use datafusion::physical_plan::ExecutionPlan;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::basic::Type;

use crate::session::{PARALLEL_FROM, Planned, finished};
use crate::{Dialect, Error, Query, Reads, Result, memory, reads, tables};

/// One batch.
const MOST_ROWS: usize = 8192;
/// For a table's rows times its unpacked bytes, which is what it would take if every row held its longest value.
const MOST_BYTES: i64 = 256 << 20;
const MOST_PLANS: usize = 32;

static PLANS: Mutex<VecDeque<(Subject, Arc<SharedPlan>)>> = Mutex::new(VecDeque::new());

/// All that a plan depends on.
#[derive(Clone, PartialEq)]
struct Subject {
    text: String,
    dialect: Dialect,
    params: String,
    /// Each by the name that the query has for it.
    tables: Vec<(String, SchemaRef)>,
}

/// A query's tables in memory.
pub struct SmallQuery {
    subject: Subject,
    rows: Vec<(TableReference, RecordBatch)>,
}

pub struct SharedPlan {
    state: SessionState,
    pub context: Arc<TaskContext>,
    optimized: LogicalPlan,
    pub columns: Vec<String>,
    pub reads: Reads,
}

fn plans() -> MutexGuard<'static, VecDeque<(Subject, Arc<SharedPlan>)>> {
    PLANS.lock().unwrap_or_else(PoisonError::into_inner)
}

impl SmallQuery {
    /// `None` unless each table is one small file that reads well.
    pub fn of(query: &Query) -> Option<Self> {
        let rows = query.tables.iter().map(|named| Some((tables::reference(named), load(named)?)));
        let rows = rows.collect::<Option<Vec<_>>>().filter(|rows| !rows.is_empty())?;
        let spelled = |named: &NamedTable| format!("{}.{}", named.name, named.member.unwrap_or_default());
        let tables = query.tables.iter().zip(&rows).map(|(named, (_, rows))| (spelled(named), rows.schema())).collect();
        let subject = Subject {
            text: query.text.to_owned(),
            dialect: query.dialect,
            params: format!("{:?}", query.params),
            tables,
        };
        Some(Self { subject, rows })
    }

    pub fn kept_plan(&self) -> Option<Arc<SharedPlan>> {
        plans().iter().find(|(subject, _)| *subject == self.subject).map(|(_, plan)| plan.clone())
    }

    /// `None` for a plan that holds the time of its making or values of its tables, or that asks which file a row is in.
    pub fn keep_plan(&self, planned: &Planned, query: &Query) -> Result<Option<Arc<SharedPlan>>> {
        let reads = reads::of(planned, query.tables)?;
        if reads.plan.is_none() || planned.depends_on_rows || has_changing_function(&planned.logical)? {
            return Ok(None);
        }
        // The first run's folder will be gone, so a run that must spill fails, and is then made in the usual way.
        let no_disk = DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled);
        let runtime = RuntimeEnvBuilder::new().with_disk_manager_builder(no_disk).with_memory_pool(memory::pool());
        let state = SessionStateBuilder::new_from_existing(planned.state.clone());
        let mut state = state.with_runtime_env(runtime.build_arc()?).build();
        state.config_mut().options_mut().execution.target_partitions = 1;
        let (optimized, columns) = (finished(planned.optimized.clone())?, planned.columns.clone());
        let plan = Arc::new(SharedPlan { context: state.task_ctx(), state, optimized, columns, reads });
        let mut plans = plans();
        plans.truncate(MOST_PLANS - 1);
        plans.push_front((self.subject.clone(), plan.clone()));
        Ok(Some(plan))
    }

    pub async fn physical(&self, plan: &SharedPlan) -> Result<Arc<dyn ExecutionPlan>> {
        let with_rows = plan.optimized.clone().transform_up_with_subqueries(|node| match node {
            LogicalPlan::TableScan(scan) if source_as_provider(&scan.source)?.is::<ListingTable>() => {
                let schema = scan.source.schema();
                let rows = self.rows.iter().find(|(reference, _)| reference.resolved_eq(&scan.table_name));
                let rows = rows.map(|(_, rows)| in_engines_types(rows, &schema)).transpose()?;
                let rows = rows.ok_or_else(|| datafusion::common::plan_datafusion_err!("a scan has no table"))?;
                let source = provider_as_source(Arc::new(MemTable::try_new(schema, vec![vec![rows]])?));
                Ok(Transformed::yes(LogicalPlan::TableScan(TableScan { source, ..scan })))
            }
            other => Ok(Transformed::no(other)),
        })?;
        plan.state.query_planner().create_physical_plan(&with_rows.data, &plan.state).await.map_err(Error::from)
    }
}

fn load(named: &NamedTable) -> Option<RecordBatch> {
    let path = named.table.only_file().filter(|_| named.table.size() < PARALLEL_FROM)?;
    let builder = ParquetRecordBatchReaderBuilder::try_new(bytes::Bytes::from(fs_err::read(path).ok()?)).ok()?;
    let groups = builder.metadata().row_groups();
    let rows = groups.iter().fold(0, |sum, group| group.num_rows().saturating_add(sum));
    let unpacked = groups.iter().fold(0, |sum, group| group.total_byte_size().saturating_add(sum));
    // The engine reads Spark's INT96 timestamps in another unit.
    let has_int96 = builder.parquet_schema().columns().iter().any(|column| column.physical_type() == Type::INT96);
    if has_int96 || usize::try_from(rows).ok()? > MOST_ROWS || rows.saturating_mul(unpacked) > MOST_BYTES {
        return None;
    }
    let schema = builder.schema().clone();
    let batches = builder.with_batch_size(MOST_ROWS).build().ok()?.collect::<std::result::Result<Vec<_>, _>>().ok()?;
    arrow::compute::concat_batches(&schema, &batches).ok()
}

/// The engine reads text and bytes as views. Any other difference is an error.
fn in_engines_types(rows: &RecordBatch, schema: &SchemaRef) -> datafusion::common::Result<RecordBatch> {
    let columns = rows.columns().iter().zip(schema.fields()).map(|(column, field)| match field.data_type() {
        view @ (DataType::Utf8View | DataType::BinaryView) => arrow::compute::cast(column, view),
        _ => Ok(column.clone()),
    });
    let (columns, count) = (columns.collect::<std::result::Result<_, _>>()?, Some(rows.num_rows()));
    Ok(RecordBatch::try_new_with_options(schema.clone(), columns, &RecordBatchOptions::new().with_row_count(count))?)
}

fn has_changing_function(plan: &LogicalPlan) -> Result<bool> {
    let is_changing = |expr: &Expr| {
        Ok(matches!(expr, Expr::ScalarFunction(call) if call.func.signature().volatility != Volatility::Immutable))
    };
    let until_found =
        |expr: &Expr| Ok(if expr.exists(is_changing)? { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue });
    Ok(plan.apply_with_subqueries(|node| node.apply_expressions(until_found))? == TreeNodeRecursion::Stop)
}
