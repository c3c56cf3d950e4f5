//! What type a column of text has, and its cells as values of that type.
//!
//! A column gets a type only if every cell has it and nothing is lost by it: `00123`, `+49301`
//! and a 20-digit id stay text.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanBuilder, Date32Builder, Float64Builder, Int64Builder, StringBuilder, TimestampMicrosecondBuilder,
};
use arrow::compute::kernels::cast_utils::string_to_datetime;
use arrow::datatypes::{DataType, TimeUnit};
use chrono::{NaiveDate, Utc};
use ckb_model::ColumnType;

const USUAL_NULLS: [&str; 6] = ["NA", "N/A", "n/a", "#N/A", "NULL", "null"];
/// In order of preference.
const TYPES: [ColumnType; 6] = [
    ColumnType::Bool,
    ColumnType::Int,
    ColumnType::Float,
    ColumnType::Date,
    ColumnType::Timestamp,
    ColumnType::TimestampTz,
];

/// The source's own list of words for null, if it has one.
#[derive(Clone, Copy)]
pub struct Nulls<'a>(pub Option<&'a [String]>);

impl Nulls<'_> {
    /// Among words, `NA` may be Namibia.
    fn in_text(self, cell: &str) -> bool {
        self.0.map_or(cell.is_empty(), |words| words.iter().any(|word| word == cell))
    }

    fn in_values(self, cell: &str) -> bool {
        cell.is_empty() || self.0.map_or(USUAL_NULLS.contains(&cell), |_| self.in_text(cell))
    }
}

#[derive(Clone, Default)]
pub struct Evidence {
    is_ruled_out: [bool; TYPES.len()],
    has_values: bool,
}

impl Evidence {
    pub fn add(&mut self, cell: &str, nulls: Nulls) {
        if self.is_ruled_out == [true; TYPES.len()] {
            return;
        }
        let cell = cell.trim();
        if nulls.in_values(cell) {
            return;
        }
        // "Nan" and "Inf" are names as well, so they alone make no column of numbers.
        self.has_values |= !cell.starts_with(['n', 'N', 'i', 'I']);
        for (kind, is_ruled_out) in TYPES.iter().zip(&mut self.is_ruled_out) {
            *is_ruled_out = *is_ruled_out || !plainly_is(cell, *kind);
        }
    }

    pub fn verdict(&self) -> ColumnType {
        let possible = TYPES.iter().zip(self.is_ruled_out).find(|(_, is_ruled_out)| self.has_values && !is_ruled_out);
        possible.map_or(ColumnType::Text, |(kind, _)| *kind)
    }
}

pub fn is_plain_integer(cell: &str) -> bool {
    !looks_like_a_code(cell) && cell.parse::<i64>().is_ok()
}

fn looks_like_a_code(cell: &str) -> bool {
    matches!(cell.strip_prefix('-').unwrap_or(cell).as_bytes(), [b'0', b'0'..=b'9', ..])
        || (cell.starts_with('+') && !cell.contains('.'))
}

fn plainly_is(cell: &str, kind: ColumnType) -> bool {
    const EXACT_DIGITS: usize = 15;
    match kind {
        ColumnType::Bool => boolean(cell).is_some(),
        ColumnType::Int => is_plain_integer(cell),
        ColumnType::Float => {
            let is_long_integer = cell.len() > EXACT_DIGITS && cell.bytes().skip(1).all(|byte| byte.is_ascii_digit());
            let fits = |number: f64| number.is_finite() || !cell.ends_with(|c: char| c.is_ascii_digit());
            cell.parse().is_ok_and(fits) && !looks_like_a_code(cell) && !is_long_integer
        }
        ColumnType::Date => date(cell).is_some(),
        ColumnType::Timestamp => !has_zone(cell) && timestamp(cell).is_some(),
        ColumnType::TimestampTz => has_zone(cell) && timestamp(cell).is_some(),
        ColumnType::Text => true,
    }
}

fn boolean(cell: &str) -> Option<bool> {
    [("true", true), ("false", false)]
        .into_iter()
        .find(|(word, _)| cell.eq_ignore_ascii_case(word))
        .map(|(_, value)| value)
}

/// Days since 1970, from `2024-01-31` or `2024/1/31`.
fn date(cell: &str) -> Option<i32> {
    let mut parts = cell.split(if cell.contains('/') { '/' } else { '-' });
    let mut number = |digits: std::ops::RangeInclusive<usize>| {
        parts.next().filter(|part| digits.contains(&part.len()) && !part.starts_with('+'))?.parse::<u32>().ok()
    };
    let date = NaiveDate::from_ymd_opt(number(4..=4)?.try_into().ok()?, number(1..=2)?, number(1..=2)?)?;
    parts.next().is_none().then(|| date.to_epoch_days())
}

fn has_zone(cell: &str) -> bool {
    cell.get(11..).is_some_and(|time| time.contains(['+', '-']) || time.ends_with(|c: char| c.is_ascii_alphabetic()))
}

/// Microseconds since 1970. `None` if that would drop digits.
fn timestamp(cell: &str) -> Option<i64> {
    let with_seconds = (cell.len() == "2024-01-31 09:30".len()).then(|| format!("{cell}:00"));
    let time = string_to_datetime(&Utc, with_seconds.as_deref().unwrap_or(cell)).ok()?;
    time.timestamp_subsec_nanos().is_multiple_of(1000).then(|| time.timestamp_micros())
}

pub struct ColumnBuilder {
    pub kind: ColumnType,
    values: Values,
}

enum Values {
    Bool(BooleanBuilder),
    Int(Int64Builder),
    Float(Float64Builder),
    Date(Date32Builder),
    Timestamp(TimestampMicrosecondBuilder),
    Text(StringBuilder),
}

impl ColumnBuilder {
    pub fn new(kind: ColumnType) -> Self {
        let values = match kind {
            ColumnType::Bool => Values::Bool(BooleanBuilder::new()),
            ColumnType::Int => Values::Int(Int64Builder::new()),
            ColumnType::Float => Values::Float(Float64Builder::new()),
            ColumnType::Date => Values::Date(Date32Builder::new()),
            ColumnType::Timestamp => Values::Timestamp(TimestampMicrosecondBuilder::new()),
            ColumnType::TimestampTz => Values::Timestamp(TimestampMicrosecondBuilder::new().with_timezone("UTC")),
            ColumnType::Text => Values::Text(StringBuilder::new()),
        };
        Self { kind, values }
    }

    pub fn data_type(&self) -> DataType {
        match self.kind {
            ColumnType::Bool => DataType::Boolean,
            ColumnType::Int => DataType::Int64,
            ColumnType::Float => DataType::Float64,
            ColumnType::Date => DataType::Date32,
            ColumnType::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
            ColumnType::TimestampTz => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
            ColumnType::Text => DataType::Utf8,
        }
    }

    /// False if the cell is not of the column's type.
    pub fn push(&mut self, cell: &str, nulls: Nulls) -> bool {
        let is_text = self.kind == ColumnType::Text;
        let cell = if is_text { cell } else { cell.trim() };
        if if is_text { nulls.in_text(cell) } else { nulls.in_values(cell) } {
            self.push_null();
            return true;
        }
        let pushed = match &mut self.values {
            Values::Bool(values) => boolean(cell)
                .or(["0", "1"].contains(&cell).then_some(cell == "1"))
                .map(|value| values.append_value(value)),
            Values::Int(values) => cell.parse().ok().map(|value| values.append_value(value)),
            Values::Float(values) => cell.parse().ok().map(|value| values.append_value(value)),
            Values::Date(values) => date(cell).map(|value| values.append_value(value)),
            Values::Timestamp(values) => timestamp(cell).map(|value| values.append_value(value)),
            Values::Text(values) => {
                values.append_value(cell);
                Some(())
            }
        };
        pushed.is_some()
    }

    pub fn push_null(&mut self) {
        match &mut self.values {
            Values::Bool(values) => values.append_null(),
            Values::Int(values) => values.append_null(),
            Values::Float(values) => values.append_null(),
            Values::Date(values) => values.append_null(),
            Values::Timestamp(values) => values.append_null(),
            Values::Text(values) => values.append_null(),
        }
    }

    pub fn finish(&mut self) -> ArrayRef {
        match &mut self.values {
            Values::Bool(values) => Arc::new(values.finish()),
            Values::Int(values) => Arc::new(values.finish()),
            Values::Float(values) => Arc::new(values.finish()),
            Values::Date(values) => Arc::new(values.finish()),
            Values::Timestamp(values) => Arc::new(values.finish()),
            Values::Text(values) => Arc::new(values.finish()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_column_gets_a_type_only_when_nothing_is_lost() {
        for (cells, expected) in [
            (&["1", "-2", "NA", ""][..], "int"),
            (&["1", "2.5", "1e3", "NaN"], "float"),
            (&["1", "00123"], "string"),
            (&["+4930123"], "string"),
            (&["1", "12345678901234567890"], "string"),
            (&["1.5", "9007199254740993"], "string"),
            (&["1e999"], "string"),
            (&["NA", "DE"], "string"),
            (&["Nan"], "string"),
            (&["東京都千代田区丸の内"], "string"),
            (&["TRUE", "false"], "bool"),
            (&["2024-01-31", "2024/2/1"], "date"),
            (&["2024-02-30"], "string"),
            (&["2024-01-31", "2024-01-31 09:30", "2024-01-31T09:30:01.5"], "timestamp"),
            (&["2013-01-01T10:00:00Z", "2013-01-01 10:00:00+09:00"], "timestamptz"),
            (&["2013-01-01T10:00:00Z", "2013-01-01 10:00:00"], "string"),
            (&["2013-01-01 10:00:00.123456789"], "string"),
        ] {
            let mut evidence = Evidence::default();
            cells.iter().for_each(|cell| evidence.add(cell, Nulls(None)));
            assert_eq!(evidence.verdict().as_str(), expected, "{cells:?}");
        }
    }
}
