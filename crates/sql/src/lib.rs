//! The SQL engine: DataFusion, with ckb's dialect and optimizer rules. It reads and writes only Parquet.

mod aliases;
mod by_type;
mod collect;
mod copies;
mod correlated;
mod dates;
mod engine;
mod error;
mod explain;
mod floats;
mod functions;
mod guards;
mod input_order;
mod integers;
mod intervals;
mod joined_lists;
mod joins;
mod json_text;
mod lookups;
mod memory;
mod moving;
mod names;
mod order;
mod parse;
mod partitions;
mod reads;
mod run;
#[cfg(test)]
mod samples;
mod scopes;
mod seeds;
mod semi_joins;
mod session;
mod small;
mod spark;
mod syntax;
mod tables;

use std::path::Path;

use ckb_model::Params;
use ckb_table::NamedTable;

pub use ckb_analysis::sql::Dialect;
pub use engine::workspace;
pub use error::{Error, Result};
pub use memory::limit_memory;
pub use reads::Reads;
pub use syntax::checks::VALUE_COLUMN;

/// It is in keys. Raise the number whenever the same input could give another table.
pub fn engine_version() -> String {
    format!("4 on DataFusion {}", datafusion::DATAFUSION_VERSION)
}

/// A query with all that it may read.
pub struct Query<'a> {
    pub text: &'a str,
    pub dialect: Dialect,
    pub params: &'a Params,
    pub tables: &'a [NamedTable<'a>],
    /// An empty folder for the query's own use.
    pub scratch: &'a Path,
}
