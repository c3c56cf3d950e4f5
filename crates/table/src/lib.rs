//! Tables: reading files of any format, writing Parquet, and comparing, printing and exporting them.
//!
//! What needs a query is given an [`Engine`], so this crate compiles without one.

mod compare;
mod content;
mod cut;
mod empty_columns;
mod engine;
mod export;
mod files;
mod footer;
mod gather;
mod pandas_groups;
mod pandas_types;
pub mod portable;
mod print;
mod read;
mod spark_parts;
mod stats;
mod widen;
mod write;

use std::path::PathBuf;

use arrow::error::ArrowError;
use parquet::errors::ParquetError;

pub use compare::{ColumnChange, Comparison, Difference};
pub use content::quoted;
pub use cut::{Cutting, Group};
pub use engine::{Engine, NamedTable, Workspace};
pub use export::export;
pub use files::{RemoteFile, Table, TableFile};
pub use footer::{sort_encodings, trustworthy};
pub use gather::{Gathering, Part};
pub use print::{Column, Preview, RowFormat, as_json, preview, print_rows};
pub use read::{Conversion, Lines, Remark};
pub use spark_parts::tidy_spark_parts;
pub use stats::{ColumnStats, column_stats};
pub use write::ParquetWriter;

/// It is in keys. Raise it whenever the same input could give another table.
pub const READER_VERSION: &str = "3";

/// Why a table could not be read or written.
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
    /// A mistake that the user can mend.
    #[error("{cause}")]
    Usage { cause: String, hint: Option<String> },
    #[error("interrupted")]
    Interrupted,
}

pub type Result<T> = std::result::Result<T, Error>;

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
