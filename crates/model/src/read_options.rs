//! How a source is read as a table: `ckb.yaml` states it, the readers obey it, recipes hold it.

use std::collections::BTreeMap;
use std::path::Path;

use crate::suffix_of;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableFormat {
    Parquet,
    Csv,
    Tsv,
}

impl TableFormat {
    pub const ALL: [Self; 3] = [Self::Parquet, Self::Csv, Self::Tsv];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Parquet => "parquet",
            Self::Csv => "csv",
            Self::Tsv => "tsv",
        }
    }

    pub fn of(path: &Path) -> Option<Self> {
        match suffix_of(path).as_str() {
            ".parquet" | ".pq" => Some(Self::Parquet),
            ".csv" => Some(Self::Csv),
            ".tsv" => Some(Self::Tsv),
            _ => None,
        }
    }
}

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
    pub columns: BTreeMap<String, ColumnType>,
}

impl ReadOptions {
    /// The options that are set, as a recipe holds them.
    pub fn facts(&self) -> Vec<(&'static str, String)> {
        let Self { format, encoding, delimiter, header, skip, nulls, columns } = self;
        let columns: BTreeMap<_, _> = columns.iter().map(|(name, kind)| (name, kind.as_str())).collect();
        [
            ("format", format.map(|format| format.as_str().to_owned())),
            ("encoding", encoding.clone()),
            ("delimiter", delimiter.map(|byte| char::from(byte).to_string())),
            ("header", header.map(|header| header.to_string())),
            ("skip", skip.map(|lines| lines.to_string())),
            ("nulls", nulls.as_ref().map(|nulls| serde_json::json!(nulls).to_string())),
            ("columns", (!columns.is_empty()).then(|| serde_json::json!(columns).to_string())),
        ]
        .into_iter()
        .filter_map(|(name, text)| Some((name, text?)))
        .collect()
    }
}
