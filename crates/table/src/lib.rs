//! Tables: reading files, running SQL, writing Parquet. No other crate names Arrow or DataFusion.

mod compare;
mod content;
mod export;
mod files;
mod footer;
mod pandas_types;
mod portable;
mod print;
mod read;
mod sql;
mod stats;
mod write;

use std::path::PathBuf;

use arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use parquet::errors::ParquetError;

pub use compare::{ColumnChange, Comparison, Difference};
pub use export::export;
pub use files::{Table, TableFile};
pub use footer::sort_encodings;
pub use print::{Column, Preview, RowFormat, preview, print_rows};
pub use read::{Conversion, Remark};
pub use sql::{NamedTable, Query, Reads, RemoteFile, limit_memory};
pub use stats::{ColumnStats, column_stats};

/// Both are in keys. Raise one whenever the same input could give another table.
pub const READER_VERSION: &str = "3";
pub fn engine_version() -> String {
    format!("4 on DataFusion {}", datafusion::DATAFUSION_VERSION)
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("{0}")]
    NotATable(String),
    #[error("{}:{line}: {cause}", file.display())]
    Text { file: PathBuf, line: usize, cause: String },
    #[error("{0}")]
    Engine(String),
    /// `at` is a line and a column of the query's text.
    #[error("{cause}")]
    Query { cause: String, hint: Option<String>, at: Option<(u64, u64)> },
    #[error("the query ran out of memory")]
    OutOfMemory,
    #[error("interrupted")]
    Interrupted,
}

pub type Result<T> = std::result::Result<T, Error>;

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        match error.find_root() {
            DataFusionError::ResourcesExhausted(_) => Self::OutOfMemory,
            root => Self::Engine(match root.strip_backtrace().split_once("Cast error: value of ") {
                Some((_, rest)) if rest.ends_with("out of range Int64") => {
                    format!("integer overflow: {rest}; sum it as DECIMAL(38) or DOUBLE")
                }
                _ => root.strip_backtrace(),
            }),
        }
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        match error {
            ArrowError::IoError(_, cause) => Self::Io(cause),
            other => Self::Engine(other.to_string()),
        }
    }
}

impl From<ParquetError> for Error {
    fn from(error: ParquetError) -> Self {
        Self::Engine(error.to_string())
    }
}
