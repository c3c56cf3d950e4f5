//! This crate's error, and how those of DataFusion and of tables become it.

use arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use parquet::errors::ParquetError;

/// Why a query failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Table(ckb_table::Error),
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

impl Error {
    /// For a query that is refused before it is planned. An empty hint is none.
    pub(crate) fn refusal(cause: impl Into<String>, hint: &str) -> Self {
        Self::Query { cause: cause.into(), hint: (!hint.is_empty()).then(|| hint.to_owned()), at: None }
    }
}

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

impl From<ckb_table::Error> for Error {
    fn from(error: ckb_table::Error) -> Self {
        match error {
            ckb_table::Error::Engine(cause) => Self::Engine(cause),
            other => Self::Table(other),
        }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        ckb_table::Error::from(error).into()
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        ckb_table::Error::from(error).into()
    }
}

impl From<ParquetError> for Error {
    fn from(error: ParquetError) -> Self {
        ckb_table::Error::from(error).into()
    }
}

impl From<Error> for ckb_table::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Table(error) => error,
            Error::Query { cause, hint, .. } => Self::Usage { cause, hint },
            Error::Interrupted => Self::Interrupted,
            Error::Engine(_) | Error::OutOfMemory => Self::Engine(error.to_string()),
        }
    }
}
