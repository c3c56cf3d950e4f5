//! Whether Parquet alone held all of a pandas table, going by the notes in its footer.

use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};
use serde_json::Value;

use crate::Table;

impl Table {
    /// True also of a table that pandas did not write, and false of one that cannot be read.
    pub fn has_only_plain_pandas_types(&self) -> bool {
        self.files.iter().all(|file| {
            let opened = fs_err::File::open(&file.path).ok().map(fs_err::File::into_file);
            let footer = opened.and_then(|opened| ParquetMetaDataReader::new().parse_and_finish(&opened).ok());
            footer.is_some_and(|footer| is_plain(&footer))
        })
    }
}

fn is_plain(footer: &ParquetMetaData) -> bool {
    let note = |key: &str| {
        let pair = footer.file_metadata().key_value_metadata()?.iter().find(|pair| pair.key == key)?;
        Some(serde_json::from_str::<Value>(pair.value.as_deref().unwrap_or_default()).unwrap_or_default())
    };
    // A label that JSON cannot hold, such as a date, was written as a string.
    if note("ckb.pandas").is_some_and(|own| own.is_null() || holds_a_string(&own["labels"])) {
        return false;
    }
    let Some(pandas) = note("pandas") else { return true };
    // JSON made lists of the tuples in `attrs`, and strings of its keys.
    if note("PANDAS_ATTRS").is_some() || pandas["attributes"].as_object().is_some_and(|attrs| !attrs.is_empty()) {
        return false;
    }
    let Some(columns) = pandas["columns"].as_array() else { return false };
    let major = pandas["pandas_version"].as_str().and_then(|version| version.split('.').next()?.parse::<u32>().ok());
    columns.iter().all(|column| {
        let (field, dtype) = (&column["field_name"], column["numpy_type"].as_str().unwrap_or_default());
        let is_index = pandas["index_columns"].as_array().is_some_and(|indexes| indexes.contains(field));
        if column["pandas_type"] == "categorical" {
            false
        } else if dtype == "object" {
            // Strings come back as objects only before pandas 3, and a null may have been `None` or NaN.
            column["pandas_type"] == "unicode" && major.is_some_and(|major| major < 3) && has_no_nulls(footer, field)
        } else if let Some(unit) = dtype.strip_prefix("datetime64[").or(dtype.strip_prefix("timedelta64[")) {
            // An index may have had a `freq`.
            !is_index && ["ms", "us", "ns"].iter().any(|plain| unit.starts_with(plain))
        } else {
            is_plain_dtype(dtype)
        }
    })
}

/// The masked forms, such as `Int64`, differ from numpy's only in case.
fn is_plain_dtype(dtype: &str) -> bool {
    let lower = dtype.to_ascii_lowercase();
    let bits = lower.strip_prefix("int").or(lower.strip_prefix("uint"));
    bits.is_some_and(|bits| ["8", "16", "32", "64"].contains(&bits))
        || ["float32", "float64", "bool", "boolean", "str", "string"].contains(&lower.as_str())
}

fn has_no_nulls(footer: &ParquetMetaData, field: &Value) -> bool {
    footer.row_groups().iter().all(|group| {
        let chunk = group.columns().iter().find(|chunk| *field == chunk.column_path().string());
        chunk.and_then(|chunk| chunk.statistics()?.null_count_opt()) == Some(0)
    })
}

fn holds_a_string(label: &Value) -> bool {
    label.is_string() || label.as_array().is_some_and(|parts| parts.iter().any(holds_a_string))
}
