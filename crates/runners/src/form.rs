//! Whether what a stage wrote is a table, a value or just files.

use std::io;
use std::path::Path;
use std::sync::LazyLock;

use ckb_engine::{Failure, Job, Produced};
use ckb_model::{Form, Shape};
use ckb_store::Scratch;
use ckb_table::Table;
use regex::Regex;

use crate::tables::files_of;

/// A larger JSON file is data, which nobody wants loaded for them or printed.
const LARGEST_VALUE: u64 = 16 << 20;

pub fn admit(job: &Job, path: &Path, scratch: Scratch) -> Result<Produced, Failure> {
    let bytes = job.project.store.admit(path, scratch)?;
    let (object, path) = (&bytes.object, &bytes.path);
    let is_in_parts =
        || Table::of(files_of(&bytes.content, path, path, path), None).is_ok_and(|table| table.is_in_parts());
    let form = match object.suffix.as_str() {
        ".parquet" => Form::Table,
        ".json" if object.size <= LARGEST_VALUE && read_json(path).is_ok() => Form::Json,
        _ if object.shape == Shape::Folder && is_in_parts() => Form::Table,
        _ => Form::Files,
    };
    Ok(Produced { bytes, form })
}

/// Reads JSON as Python writes it, with null for its NaN and Infinity.
pub fn read_json(path: &Path) -> io::Result<serde_json::Value> {
    static STRING_OR_NOT_FINITE: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r#"("(?:[^"\\]|\\.)*")|NaN|-?Infinity"#).ok());
    let text = fs_err::read_to_string(path)?;
    let text = text.trim_start_matches('\u{feff}');
    serde_json::from_str(text).or_else(|error| {
        let keep_strings = |found: &regex::Captures| found.get(1).map_or("null", |string| string.as_str()).to_owned();
        let finite = STRING_OR_NOT_FINITE.as_ref().ok_or(error)?.replace_all(text, keep_strings);
        Ok(serde_json::from_str(&finite)?)
    })
}
