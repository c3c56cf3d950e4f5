//! What a run read of its tables. Other bytes that agree in that much give the same result.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::{Digest, Object};

/// What a run read of its tables. Early cutoff compares later inputs with it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Footprint {
    /// Of a query as it was planned, which settles what each name and `*` stands for.
    pub plan: Digest,
    pub tables: Vec<TableRead>,
}

/// What a run read of one table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableRead {
    pub input: String,
    pub member: Option<String>,
    /// Of the input's bytes and the way in which they are read.
    pub identity: Digest,
    /// `None` is all that a dataframe shows of it, its index too.
    pub columns: Option<Vec<String>>,
    /// Where the cache has it as Parquet, so that it can be compared when the need arises: an object,
    /// and a path inside that.
    pub kept: Option<(Object, PathBuf)>,
    /// Of the values in those columns, in order, if that has been worked out.
    pub values: Option<Digest>,
    /// Of those columns as they are stored, which takes no decoding.
    pub stored: Option<Digest>,
}
