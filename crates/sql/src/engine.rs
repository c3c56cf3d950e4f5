//! DataFusion as the engine of the crate for tables.

use std::path::Path;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use ckb_model::{Interrupt, Params};
use ckb_table::{Engine, NamedTable, Result, Workspace};

use crate::Query;

/// For work on tables in an empty folder.
pub fn workspace(folder: &Path) -> Workspace<'_> {
    Workspace { engine: &DataFusion, folder }
}

struct DataFusion;

impl Engine for DataFusion {
    fn read(
        &self,
        text: &str,
        tables: &[NamedTable],
        scratch: &Path,
        take: &mut dyn FnMut(&RecordBatch) -> Result<bool>,
    ) -> Result<SchemaRef> {
        Ok(Query { text, dialect: Default::default(), params: &Params::new(), tables, scratch }.read(take)?)
    }

    fn write(
        &self,
        text: &str,
        tables: &[NamedTable],
        scratch: &Path,
        path: &Path,
        interrupt: &Interrupt,
    ) -> Result<()> {
        Query { text, dialect: Default::default(), params: &Params::new(), tables, scratch }
            .write_to(path, interrupt)?;
        Ok(())
    }
}
