//! What a run turned out to depend on, beyond what was known before it.
//!
//! A read of something that is no input, such as a file that the code opened, is a part of the record's recipe,
//! with the topic `Read`. Its name is its *subject*. A lookup tries each list of subjects that has been recorded for
//! the rest of the recipe, the *base*, with the values that they have now.
//!
//! A read of some of an input, such as two columns of a table, is in [`Reads`]. The recipe holds the whole input's
//! digest, so that a hit needs no bytes, and early cutoff compares what was read only when that digest has changed.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::{Digest, Fact, Object, Read};

/// What a run read of its inputs. Other bytes that agree in that much give the same result.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reads {
    /// Of a query as it was planned, which settles what each name and `*` stands for.
    pub plan: Digest,
    pub tables: Vec<TableRead>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub members: Vec<MembersRead>,
    /// What a watched run was seen to leave aside, in words for `ckb why`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub passed_over: Vec<String>,
    /// Why a watched run may have had reads that were not seen.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blind_spot: Option<String>,
}

/// All that a watched run read of an input, where that is less than the whole.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MembersRead {
    pub input: String,
    /// What decides how the input reaches the code, such as whether its files make a table.
    pub form: String,
    pub reads: Vec<(Read, Fact)>,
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
