//! The SQL engine, as far as this crate needs one.

use std::path::Path;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use ckb_model::Interrupt;

use crate::{Result, Table};

/// A table under the name by which a query knows it.
pub struct NamedTable<'a> {
    pub name: &'a str,
    pub member: Option<&'a str>,
    /// In Parquet.
    pub table: Table,
}

/// Runs the queries by which tables are joined from their parts, hashed and compared. `scratch` is an empty folder.
pub trait Engine: Sync {
    /// Gives `take` the rows in order, until it returns false.
    fn read(
        &self,
        query: &str,
        tables: &[NamedTable],
        scratch: &Path,
        take: &mut dyn FnMut(&RecordBatch) -> Result<bool>,
    ) -> Result<SchemaRef>;

    /// Writes the rows as one Parquet file.
    fn write(
        &self,
        query: &str,
        tables: &[NamedTable],
        scratch: &Path,
        path: &Path,
        interrupt: &Interrupt,
    ) -> Result<()>;
}

/// What work on a table needs: an engine, and an empty folder.
#[derive(Clone, Copy)]
pub struct Workspace<'a> {
    pub engine: &'a dyn Engine,
    pub folder: &'a Path,
}
