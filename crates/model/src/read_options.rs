//! How a source is read as a table: `ckb.yaml` states it, the readers obey it, recipes hold it.

use std::collections::BTreeMap;
use std::path::Path;

use crate::suffix_of;

/// A format of file that ckb can read as a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableFormat {
    Parquet,
    Csv,
    Tsv,
    JsonLines,
    Json,
    Xlsx,
    Arrow,
}

const PACKINGS: [&str; 3] = [".gz", ".zst", ".zip"];

impl TableFormat {
    /// As options and as extensions. Each format's own name comes before its other names.
    pub const NAMES: [(&str, Self); 13] = [
        ("parquet", Self::Parquet),
        ("csv", Self::Csv),
        ("tsv", Self::Tsv),
        ("jsonl", Self::JsonLines),
        ("json", Self::Json),
        ("xlsx", Self::Xlsx),
        ("arrow", Self::Arrow),
        ("pq", Self::Parquet),
        ("ndjson", Self::JsonLines),
        ("xlsm", Self::Xlsx),
        ("arrows", Self::Arrow),
        ("feather", Self::Arrow),
        ("ipc", Self::Arrow),
    ];

    pub fn as_str(self) -> &'static str {
        Self::NAMES.iter().find(|(_, format)| *format == self).map_or("", |(name, _)| name)
    }

    pub fn of(path: &Path) -> Option<Self> {
        let suffix = suffix_of(path);
        let plain = PACKINGS.iter().find_map(|packing| suffix.strip_suffix(packing)).unwrap_or(&suffix);
        Self::NAMES.iter().find(|(name, _)| plain.strip_prefix('.') == Some(name)).map(|(_, format)| *format)
    }

    pub fn is_packed(path: &Path) -> bool {
        let suffix = suffix_of(path);
        PACKINGS.iter().any(|packing| suffix.ends_with(packing))
    }

    /// Whether such a file is nearly always meant as a table, as JSON or a workbook is not.
    pub fn is_plainly_a_table(self) -> bool {
        matches!(self, Self::Parquet | Self::Csv | Self::Tsv)
    }
}

/// A type that the option `columns` can give to a column of text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ColumnType {
    Bool,
    Int,
    Float,
    Date,
    Timestamp,
    /// An instant: the text carries a zone, and the column is in UTC.
    TimestampTz,
    Text,
}

impl ColumnType {
    /// Each type's own name comes before its other names.
    pub const NAMES: [(&str, Self); 13] = [
        ("string", Self::Text),
        ("int", Self::Int),
        ("float", Self::Float),
        ("bool", Self::Bool),
        ("date", Self::Date),
        ("timestamp", Self::Timestamp),
        ("timestamptz", Self::TimestampTz),
        ("text", Self::Text),
        ("varchar", Self::Text),
        ("integer", Self::Int),
        ("bigint", Self::Int),
        ("double", Self::Float),
        ("boolean", Self::Bool),
    ];

    pub fn as_str(self) -> &'static str {
        let named = Self::NAMES.iter().find(|(_, kind)| *kind == self);
        named.map_or("", |(name, _)| name)
    }
}

/// `None` leaves the choice to the reader.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ReadOptions {
    pub format: Option<TableFormat>,
    pub encoding: Option<String>,
    pub delimiter: Option<u8>,
    pub header: Option<bool>,
    pub skip: Option<usize>,
    pub nulls: Option<Vec<String>>,
    pub decimal: Option<char>,
    /// As for strftime.
    pub date_format: Option<String>,
    /// A name, or a number from 1.
    pub sheet: Option<String>,
    pub columns: BTreeMap<String, ColumnType>,
}

impl ReadOptions {
    /// The options that are set, as a recipe holds them.
    pub fn facts(&self) -> Vec<(&'static str, String)> {
        let Self { format, encoding, delimiter, header, skip, nulls, decimal, date_format, sheet, columns } = self;
        let columns: BTreeMap<_, _> = columns.iter().map(|(name, kind)| (name, kind.as_str())).collect();
        [
            ("format", format.map(|format| format.as_str().to_owned())),
            ("encoding", encoding.clone()),
            ("delimiter", delimiter.map(|byte| char::from(byte).to_string())),
            ("header", header.map(|header| header.to_string())),
            ("skip", skip.map(|lines| lines.to_string())),
            ("nulls", nulls.as_ref().map(|nulls| serde_json::json!(nulls).to_string())),
            ("decimal", decimal.map(String::from)),
            ("date_format", date_format.clone()),
            ("sheet", sheet.clone()),
            ("columns", (!columns.is_empty()).then(|| serde_json::json!(columns).to_string())),
        ]
        .into_iter()
        .filter_map(|(name, text)| Some((name, text?)))
        .collect()
    }
}
