//! Whether what a stage wrote is a table, a value or just files.

use std::io;
use std::path::Path;

use ckb_engine::{Failure, Job, Produced};
use ckb_model::{Form, Shape};
use ckb_store::Scratch;
use ckb_table::Table;

use crate::tables::files_of;

/// A larger JSON file is data, which nobody wants loaded for them or printed.
const LARGEST_VALUE: u64 = 16 << 20;

pub fn admit(job: &Job, path: &Path, scratch: Scratch) -> Result<Produced, Failure> {
    // Tidying what lies behind a link could change the user's files.
    if fs_err::canonicalize(path).is_ok_and(|real| real.starts_with(scratch.path())) {
        crate::spark_parts::tidy(path)?;
    }
    let bytes = job.project.cache.store.admit(path, scratch)?;
    let (object, path) = (&bytes.object, &bytes.path);
    let is_in_parts = || {
        files_of(job.project.cache.store, &bytes.content, path, path, path)
            .is_ok_and(|files| Table::of(files, None).is_ok_and(|table| table.is_in_parts()))
    };
    let form = match object.suffix.as_str() {
        ".parquet" => Form::Table,
        ".json" if object.size <= LARGEST_VALUE && read_json(path).is_ok() => Form::Json,
        _ if object.shape == Shape::Folder && is_in_parts() => Form::Table,
        _ => Form::Files,
    };
    Ok(Produced::new(bytes, form))
}

/// Reads JSON as Python writes it, with null for its NaN and Infinity.
pub fn read_json(path: &Path) -> io::Result<serde_json::Value> {
    let parsed = ckb_model::parse_json(&fs_err::read_to_string(path)?);
    parsed.map_err(|cause| io::Error::other(format!("{} is not JSON: {cause}", path.display())))
}
