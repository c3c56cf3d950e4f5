//! A table's files as the engine reads them.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use ckb_table::{NamedTable, Table, portable, trustworthy};
use datafusion::catalog::Session;
use datafusion::common::TableReference;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::{ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl};
use datafusion::datasource::physical_plan::parquet::metadata::{CachedParquetMetaData, DFParquetMetadata};
use datafusion::execution::cache::cache_manager::CachedFileMetadataEntry;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::binary::binary_numeric_coercion;
use datafusion::object_store::{self, ObjectMeta};
use datafusion::prelude::SessionContext;
use futures::{StreamExt, TryStreamExt, stream};
use indexmap::IndexMap;
use parquet::file::metadata::PageIndexPolicy;

use crate::aliases::Aliases;
use crate::{Error, Result};

pub const STORE: &str = "ckb://tables";

/// What DataFusion calls a table.
pub fn reference(named: &NamedTable) -> TableReference {
    match named.member {
        Some(member) => TableReference::partial(named.name.to_lowercase(), member.to_lowercase()),
        None => TableReference::bare(named.name.to_lowercase()),
    }
}

pub async fn open(session: &SessionContext, table: &Table, scratch: &Path, folder: &str) -> Result<ListingTable> {
    let kind = |is_integer| if is_integer { DataType::Int64 } else { DataType::Utf8 };
    let (mut aliases, mut store) = (BTreeMap::new(), STORE.to_owned());
    let columns = if table.is_remote() {
        let columns = table.lay_out(|file, name| {
            let alias = object_store::path::Path::parse(format!("{folder}/{}", name.display()));
            let alias = alias.map_err(|cause| ckb_table::Error::Engine(cause.to_string()))?;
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
    let format = Arc::new(ParquetFormat::new().with_options(state.default_table_options().parquet));
    let mut fields = merged(table, schemas(&state, &format, &url, table).await?)?;
    // A column that is also a folder is read from the folder.
    fields.retain(|field| partitions.iter().all(|(name, _)| name != field.name()));
    let config = ListingTableConfig::new(url)
        .with_listing_options(ListingOptions::new(format).with_table_partition_cols(partitions))
        .with_schema(Arc::new(Schema::new(fields)));
    Ok(ListingTable::try_new(config)?.with_cache(state.runtime_env().cache_manager.get_file_statistic_cache()))
}

/// One for each of the table's files, in order.
async fn schemas(
    state: &dyn Session,
    format: &ParquetFormat,
    url: &ListingTableUrl,
    table: &Table,
) -> Result<Vec<SchemaRef>> {
    let store = &state.runtime_env().object_store(url)?;
    let mut files: Vec<ObjectMeta> = url.list_all_files(state, &**store, "").await?.try_collect().await?;
    files.sort_by(|a, b| a.location.filename().cmp(&b.location.filename()));
    let schemas = files.into_iter().zip(table.files()).map(async |(link, file)| {
        let named =
            |cause| Error::from(cause).to_string().replace(link.location.as_ref(), &file.shown.to_string_lossy());
        let unreadable = |cause| {
            let (cause, shown) = (named(cause), file.shown.to_string_lossy());
            Error::Engine(if cause.contains(&*shown) { cause } else { format!("{shown}: {cause}") })
        };
        let schema = format.infer_schema(state, store, std::slice::from_ref(&link)).await.map_err(unreadable)?;
        // The engine takes every later look at the footer from this cache.
        let cache = state.runtime_env().cache_manager.get_file_metadata_cache();
        let reader = DFParquetMetadata::new(&**store, &link).with_file_metadata_cache(Some(cache.clone()));
        if let Some(footer) =
            trustworthy(&*reader.with_page_index_policy(Some(PageIndexPolicy::Skip)).fetch_metadata().await?)?
        {
            cache.put(
                &link.location,
                CachedFileMetadataEntry::new(link.clone(), Arc::new(CachedParquetMetaData::new(footer.into()))),
            );
        }
        Ok(schema)
    });
    stream::iter(schemas).buffered(16).try_collect().await
}

/// A column that one file lacks is null there. One that pandas made of floats in one file, for
/// its nulls, and of integers in another has the wider type.
fn merged(table: &Table, schemas: Vec<SchemaRef>) -> Result<Vec<Field>> {
    let mut columns: IndexMap<String, (Field, usize)> = IndexMap::new();
    for (number, schema) in schemas.iter().enumerate() {
        for field in schema.fields() {
            let field = field.as_ref().clone().with_nullable(true);
            let (known, first) = columns.entry(field.name().clone()).or_insert((field.clone(), number));
            let (one, other) = (known.data_type().clone(), field.data_type());
            if known.try_merge(&field).is_ok() {
                continue;
            }
            let plain = Some(portable::data_type(&one)).filter(|plain| *plain == portable::data_type(other));
            known.set_data_type(binary_numeric_coercion(&one, other).or(plain).ok_or_else(|| {
                let [first, second] = [*first, number].map(|index| table.files()[index].shown.display());
                Error::Engine(format!("the column `{}` is {one} in {first} and {other} in {second}", field.name()))
            })?);
        }
    }
    Ok(columns.into_values().map(|(field, _)| field).collect())
}
