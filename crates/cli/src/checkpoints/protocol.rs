//! What the Python package may ask.

use std::collections::BTreeMap;
use std::path::PathBuf;

use ckb_model::{Form, Key, Part, StageResult};
use serde::Deserialize;
use serde_json::Value;

#[derive(Deserialize)]
#[serde(tag = "ask", rename_all = "snake_case")]
pub enum Question {
    Places,
    Look {
        paths: Vec<PathBuf>,
    },
    /// Why Spark's output at this path cannot be read yet, if it cannot.
    Unfinished {
        path: PathBuf,
    },
    /// A path to write at, which lasts until it is released.
    Scratch,
    /// Takes what is random out of a folder that Spark wrote.
    Tidy {
        path: PathBuf,
    },
    Runtime {
        python: PathBuf,
        modules: Vec<String>,
        spark: BTreeMap<String, String>,
    },
    /// The lists of reads of the records that agree with these parts.
    Reads {
        parts: Vec<Part>,
    },
    /// The same from the shared cache, for when none of those led to a result.
    SharedReads {
        parts: Vec<Part>,
    },
    Find {
        name: String,
        parts: Vec<Part>,
    },
    Key {
        parts: Vec<Part>,
    },
    Lock {
        parts: Vec<Part>,
    },
    Release {
        folder: PathBuf,
    },
    Commit(Finished),
    /// Makes it the current result of its name, which is a path if it is to be placed.
    Take {
        name: String,
        key: Key,
        result: StageResult,
        is_placed: bool,
    },
}

/// A run whose result has been written.
#[derive(Deserialize)]
pub struct Finished {
    pub name: String,
    pub parts: Vec<Part>,
    /// As `Lock` gave it. A value is in the file of that name with its form's suffix.
    pub folder: PathBuf,
    pub form: Form,
    pub details: Value,
    pub seconds: f64,
    pub is_forced: bool,
    /// False if no later call can be a hit, so that the record is of no use to anyone else.
    pub is_sure: bool,
}
