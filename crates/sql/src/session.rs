//! A DataFusion session that knows a query's tables and nothing else.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::FieldRef;
use ckb_analysis::sql::Dialect;
use ckb_table::NamedTable;
use datafusion::catalog::{MemorySchemaProvider, TableProvider};
use datafusion::common::Column;
use datafusion::common::parquet_config::DFTimeUnit;
use datafusion::datasource::{ViewTable, provider_as_source};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::object_store::local::LocalFileSystem;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::{SQLOptions, SessionConfig, SessionContext};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;

use crate::joins::laterals::Laterals;
use crate::names::Names;
use crate::semi_joins::{self, Sizes};
use crate::syntax::{Prepared, namesakes};
use crate::{
    Error, Query, Result, by_type, collect, copies, correlated, dates, explain, floats, functions, guards, input_order,
    integers, intervals, joined_lists, json_text, lookups, memory, moving, order, partitions, scopes, seeds, spark,
    syntax, tables,
};

const FEW_CORES: usize = 4;
/// Below this many bytes of input, one core is faster, and gives the same bytes on any machine.
pub const PARALLEL_FROM: u64 = 256 << 10;

/// In the order in which they are tried, when memory runs out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    AllCores,
    OneCore,
    /// One core, small batches, and merge joins, which can spill as hash joins cannot.
    Frugal,
}

pub struct Planned {
    pub state: SessionState,
    pub logical: LogicalPlan,
    pub optimized: LogicalPlan,
    /// The names of the result's columns.
    pub columns: Vec<String>,
    pub sizes: Sizes,
    /// Whether it holds values that were read from the tables.
    pub depends_on_rows: bool,
    names: Names,
}

fn start(query: &Query) -> Result<SessionContext> {
    let mut config = SessionConfig::new();
    let options = config.options_mut();
    // Both hand rows to whichever core is free, which shuffles them differently on every run.
    options.optimizer.enable_round_robin_repartition = false;
    options.execution.enable_file_stream_work_stealing = false;
    options.optimizer.repartition_file_min_size = PARALLEL_FROM as usize;
    // On a few cores, shuffling both sides of a join takes longer than building its table on one.
    options.optimizer.repartition_joins = options.execution.target_partitions > FEW_CORES;
    // An array serves for integer keys where it takes at most a megabyte, or about 130 bytes for each.
    options.execution.perfect_hash_join_small_build_threshold = 1 << 18;
    options.execution.perfect_hash_join_min_key_density = 0.03;
    options.sql_parser.enable_subquery_sort_elimination = false;
    options.sql_parser.collect_spans = true;
    // Spark's INT96 timestamps reach past the years that nanoseconds can hold.
    options.execution.parquet.coerce_int96 = Some(DFTimeUnit::Microsecond);
    if query.dialect == Dialect::Spark {
        options.sql_parser.default_null_ordering = "nulls_min".to_owned();
        options.execution.enable_ansi_mode = true;
    }
    let reserve = &mut options.execution.sort_spill_reservation_bytes;
    *reserve = (*reserve).min((memory::limit() / 16).try_into().unwrap_or(usize::MAX));
    let runtime = RuntimeEnvBuilder::new()
        .with_temp_file_path(query.scratch)
        .with_max_temp_directory_size(u64::MAX)
        // A footer that left it would be read again as it is, and not as it can be trusted.
        .with_metadata_cache_limit(usize::MAX)
        .with_memory_pool(memory::pool());
    let mut session = SessionContext::new_with_config_rt(config, runtime.build_arc()?);
    if query.dialect == Dialect::Spark {
        session.register_expr_planner(Arc::new(spark::Operators))?;
    }
    add_default_dialect(&mut session)?;
    session.register_relation_planner(Arc::new(Laterals))?;
    session.add_analyzer_rule(Arc::new(by_type::TimestampsAsText));
    session.add_analyzer_rule(Arc::new(correlated::KeysAsColumns));
    let store = LocalFileSystem::new_with_prefix(query.scratch).map_err(|cause| Error::Engine(cause.to_string()))?;
    session.register_object_store(ObjectStoreUrl::parse(tables::STORE)?.as_ref(), Arc::new(store));
    Ok(session)
}

pub fn add_default_dialect(registry: &mut dyn FunctionRegistry) -> datafusion::common::Result<()> {
    for function in
        [collect::without_nulls(), json_text::function(), dates::pattern_function(), functions::placeholder()]
    {
        registry.register_udf(Arc::new(function))?;
    }
    registry.register_expr_planner(Arc::new(functions::Expander))?;
    registry.register_expr_planner(Arc::new(integers::Operators))?;
    registry.register_expr_planner(Arc::new(dates::DatePlusTime))
}

pub async fn plan(query: &Query<'_>) -> Result<Planned> {
    let (session, mut opened) = (start(query)?, Vec::new());
    for (number, named) in query.tables.iter().enumerate() {
        let table = tables::open(&session, &named.table, query.scratch, &format!("table-{number}")).await;
        let table = table.map_err(|cause| Error::Engine(format!("cannot read `{}`: {cause}", named.name)))?;
        opened.push((format!("{}.{}", named.name, named.member.unwrap_or_default()), table.schema(), table));
    }
    let Prepared { mut statement, depends_on_rows } = syntax::prepare(query).await?;
    let names = Names::of(opened.iter().map(|(name, schema, _)| (name.as_str(), schema.fields())), &statement);
    names.fold(&mut statement);
    for (named, (.., table)) in query.tables.iter().zip(opened) {
        register(&session, named, Arc::new(table), &names, query.dialect)?;
    }
    let mut state = session.state();
    let logical = logical_plan(statement, &state, &names, query.dialect)
        .await
        .map_err(|error| explain::explain(error, &names))?;
    SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false).verify_plan(&logical)?;
    let (columns, mut seen) = (names.spelled(&logical), BTreeSet::new());
    if let Some(name) = columns.iter().find(|name| !seen.insert(*name)) {
        return Err(Error::Engine(format!(
            "the result has two columns named `{name}`; rename one with AS, or join with USING"
        )));
    } else if columns.is_empty() {
        return Err(Error::Engine("the result has no columns".into()));
    }
    let grouped = partitions::as_groupings(copies::counted(logical.clone())?)?;
    if grouped.transformed {
        // The groups must be the side that is held, and the rows must pass them unshuffled.
        let options = &mut state.config_mut().options_mut().optimizer;
        options.join_reordering = false;
        options.repartition_joins = false;
    }
    if order::follows_a_sort(&logical)? {
        state = with_first_rule(state, Arc::new(input_order::KeepSorts));
    }
    let corrections = [
        seeds::before_later_filters,
        lookups::as_joins,
        intervals::compared_by_length,
        input_order::in_windows,
        integers::checked,
        joined_lists::by_items,
        floats::in_expressions,
    ];
    let corrected = corrections.into_iter().try_fold(grouped.data, |plan, correct| correct(plan));
    let optimized = corrected.and_then(|corrected| state.optimize(&by_type::corrected(corrected, query.dialect)?));
    let optimized = optimized.map_err(|error| explain::explain(error, &names))?;
    let sizes = Sizes(query.tables.iter().map(|named| (tables::reference(named), named.table.size())).collect());
    Ok(Planned { state, logical, optimized, columns, sizes, depends_on_rows, names })
}

async fn logical_plan(
    mut statement: ast::Statement,
    state: &SessionState,
    names: &Names,
    dialect: Dialect,
) -> datafusion::common::Result<LogicalPlan> {
    let plan = async |mut statement: ast::Statement| {
        scopes::spell_out(&mut statement, state, names, dialect).await?;
        let plan = state.statement_to_plan(Statement::Statement(Box::new(statement))).await?;
        if dialect == Dialect::Spark {
            spark::check_types(&plan)?;
        }
        Ok(plan)
    };
    match plan(statement.clone()).await {
        Err(error) if namesakes::may_be_the_cause(&error) => {
            namesakes::number_each(&mut statement);
            plan(statement).await
        }
        first => first,
    }
}

fn register(
    session: &SessionContext,
    named: &NamedTable,
    table: Arc<dyn TableProvider>,
    names: &Names,
    dialect: Dialect,
) -> Result<()> {
    let (reference, schema) = (tables::reference(named), table.schema());
    if let Some((folder, catalog)) = reference.schema().zip(session.catalog("datafusion"))
        && catalog.schema(folder).is_none()
    {
        catalog.register_schema(folder, Arc::new(MemorySchemaProvider::new()))?;
    }
    // Also where no name changes, so that a new column with a capital leaves the plan as it was.
    let rename = |field: &FieldRef| {
        let column = Expr::Column(Column::from_name(field.name()));
        let value = if dialect == Dialect::Spark { spark::as_read(column, field.data_type()) } else { column };
        value.alias(names.inner(field.name()))
    };
    let scan = LogicalPlanBuilder::scan(reference.clone(), provider_as_source(table), None)?;
    let view = scan.project(schema.fields().iter().map(rename))?.build()?;
    // A query may spell one table in two ways.
    if !session.table_exist(reference.clone())? {
        session.register_table(reference, Arc::new(ViewTable::new(view, None)))?;
    }
    Ok(())
}

fn with_first_rule(state: SessionState, rule: Arc<dyn PhysicalOptimizerRule + Send + Sync>) -> SessionState {
    let rules = [rule].into_iter().chain(state.physical_optimizers().to_vec()).collect();
    SessionStateBuilder::new_from_existing(state).with_physical_optimizer_rules(rules).build()
}

/// Makes the corrections that come after all optimizing.
pub fn finished(optimized: LogicalPlan) -> Result<LogicalPlan> {
    let corrections = [moving::without_subtraction, floats::in_columns, guards::short_circuited, seeds::restarted];
    Ok(corrections.into_iter().try_fold(optimized, |plan, correct| correct(plan))?)
}

impl Planned {
    pub async fn physical(&self, manner: Manner) -> Result<(Arc<dyn ExecutionPlan>, Arc<TaskContext>)> {
        let mut state = self.state.clone();
        let options = state.config_mut().options_mut();
        let logical = if manner != Manner::AllCores || order::needs_one_core(&self.logical)? {
            options.execution.target_partitions = 1;
            self.optimized.clone()
        } else {
            // Not part of `optimized`, by which cutoff compares queries, since it goes by the tables' sizes.
            semi_joins::sooner(self.optimized.clone(), &self.sizes)?
        };
        if manner == Manner::Frugal {
            options.set("datafusion.execution.batch_size", "1024")?;
            state = with_first_rule(state, Arc::new(memory::MergeJoins));
        }
        let plan = state.query_planner().create_physical_plan(&finished(logical)?, &state).await;
        let plan = plan.map_err(|error| match error.find_root() {
            datafusion::error::DataFusionError::ResourcesExhausted(_) => error.into(),
            _ => explain::explain(error, &self.names),
        })?;
        Ok((plan, state.task_ctx()))
    }
}
