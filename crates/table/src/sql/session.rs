//! A DataFusion session that knows a query's tables and nothing else.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::catalog::MemorySchemaProvider;
use datafusion::common::TableReference;
use datafusion::common::parquet_config::DFTimeUnit;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::{ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{FunctionRegistry, TaskContext};
use datafusion::object_store::{self, local::LocalFileSystem};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::{SQLOptions, SessionConfig, SessionContext};
use datafusion::sql::parser::Statement;

use super::aliases::Aliases;
use super::{Query, collect, integers, rewrite};
use crate::{Error, Result, Table};

const STORE: &str = "ckb://tables";

pub async fn plan(query: &Query<'_>, is_parallel: bool) -> Result<(Arc<dyn ExecutionPlan>, Arc<TaskContext>)> {
    let mut config = SessionConfig::new();
    let options = config.options_mut();
    // Both hand rows to whichever core is free, which shuffles them differently on every run.
    options.optimizer.enable_round_robin_repartition = false;
    options.execution.enable_file_stream_work_stealing = false;
    options.optimizer.repartition_file_min_size = super::PARALLEL_FROM as usize;
    // Spark's INT96 timestamps reach past the years that nanoseconds can hold.
    options.execution.parquet.coerce_int96 = Some(DFTimeUnit::Microsecond);
    let config = if is_parallel { config } else { config.with_target_partitions(1) };
    let runtime = RuntimeEnvBuilder::new().with_temp_file_path(query.scratch).build_arc()?;
    let mut session = SessionContext::new_with_config_rt(config, runtime);
    session.register_udf(collect::without_nulls());
    session.register_expr_planner(Arc::new(integers::Operators))?;
    let store = LocalFileSystem::new_with_prefix(query.scratch).map_err(|cause| Error::Engine(cause.to_string()))?;
    session.register_object_store(ObjectStoreUrl::parse(STORE)?.as_ref(), Arc::new(store));
    for (number, named) in query.tables.iter().enumerate() {
        let table = open(&session, &named.table, query.scratch, &format!("table-{number}")).await;
        let table = table.map_err(|cause| Error::Engine(format!("cannot read `{}`: {cause}", named.name)))?;
        let reference = match (named.member, session.catalog("datafusion")) {
            (Some(member), Some(catalog)) => {
                if catalog.schema(named.name).is_none() {
                    catalog.register_schema(named.name, Arc::new(MemorySchemaProvider::new()))?;
                }
                TableReference::partial(named.name, member)
            }
            _ => TableReference::bare(named.name),
        };
        session.register_table(reference, Arc::new(table))?;
    }
    let statement = rewrite::prepare(query.text, query.params)?;
    let state = session.state();
    let logical = state.statement_to_plan(Statement::Statement(Box::new(statement))).await?;
    SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false).verify_plan(&logical)?;
    let mut names = BTreeSet::new();
    if let Some(field) = logical.schema().fields().iter().find(|field| !names.insert(field.name())) {
        let name = field.name();
        return Err(Error::Engine(format!(
            "the result has two columns named `{name}`; rename one with AS, or join with USING"
        )));
    }
    if logical.schema().fields().is_empty() {
        return Err(Error::Engine("the result has no columns".into()));
    }
    Ok((state.create_physical_plan(&integers::with_checked_sums(logical)?).await?, session.task_ctx()))
}

async fn open(session: &SessionContext, table: &Table, scratch: &Path, folder: &str) -> Result<ListingTable> {
    let kind = |is_integer| if is_integer { DataType::Int64 } else { DataType::Utf8 };
    let (mut aliases, mut store) = (BTreeMap::new(), STORE.to_owned());
    let columns = if table.is_remote() {
        let columns = table.lay_out(|file, name| {
            let alias = object_store::path::Path::parse(format!("{folder}/{}", name.display()));
            let alias = alias.map_err(|cause| Error::Engine(cause.to_string()))?;
            aliases.extend(file.remote.clone().map(|remote| (alias, remote)));
            Ok(())
        })?;
        store = format!("ckb://{folder}");
        session.register_object_store(ObjectStoreUrl::parse(&store)?.as_ref(), Arc::new(Aliases(aliases)));
        columns
    } else {
        table.link_into(&scratch.join(folder))?
    };
    let partitions: Vec<_> = columns.into_iter().map(|(name, is_integer)| (name, kind(is_integer))).collect();
    let state = session.state();
    let url = ListingTableUrl::parse(format!("{store}/{folder}/"))?;
    let options =
        ListingOptions::new(Arc::new(ParquetFormat::new().with_options(state.default_table_options().parquet)));
    let stored = options.infer_schema(&state, &url).await.map_err(|cause| {
        let name_file = |text: String, (number, file): (usize, &crate::TableFile)| {
            text.replace(&format!("{folder}/part-{number:09}.parquet"), &file.shown.to_string_lossy())
        };
        Error::Engine(table.files.iter().enumerate().fold(Error::from(cause).to_string(), name_file))
    })?;
    // A column that one file lacks is null there. One that is also a folder is read from the folder.
    let fields = stored.fields().iter().filter(|field| partitions.iter().all(|(name, _)| name != field.name()));
    let fields: Vec<Field> = fields.map(|field| field.as_ref().clone().with_nullable(true)).collect();
    let config = ListingTableConfig::new(url)
        .with_listing_options(options.with_table_partition_cols(partitions))
        .with_schema(Arc::new(Schema::new(fields)));
    Ok(ListingTable::try_new(config)?)
}
