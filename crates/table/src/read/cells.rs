//! Cells of text as the values of a column.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanBuilder, Date32Builder, Float64Builder, Int64Builder, StringBuilder, TimestampMicrosecondBuilder,
};
use arrow::datatypes::{DataType, TimeUnit};
use ckb_model::ColumnType;

use super::dates::{self, MICROSECONDS_A_DAY, Order};
use super::numbers::{self, Mark};

pub const USUAL_NULLS: [&str; 6] = ["NA", "N/A", "n/a", "#N/A", "NULL", "null"];

/// The source's own list of words for null, if it has one.
#[derive(Clone, Copy)]
pub struct Nulls<'a>(pub Option<&'a [String]>);

impl Nulls<'_> {
    /// Among words, `NA` may be Namibia.
    fn in_text(self, cell: &str) -> bool {
        self.0.map_or(cell.is_empty(), |words| words.iter().any(|word| word == cell))
    }

    pub fn in_values(self, cell: &str) -> bool {
        cell.is_empty() || self.0.map_or(USUAL_NULLS.contains(&cell), |_| self.in_text(cell))
    }
}

#[derive(Clone, Copy)]
pub struct Reading<'a> {
    pub kind: ColumnType,
    pub mark: Mark,
    pub order: Order<'a>,
}

impl Reading<'_> {
    pub const TEXT: Self = Self { kind: ColumnType::Text, mark: Mark::Point, order: Order::DayFirst };
}

pub fn boolean(cell: &str) -> Option<bool> {
    [("true", true), ("false", false)]
        .into_iter()
        .find(|(word, _)| cell.eq_ignore_ascii_case(word))
        .map(|(_, value)| value)
}

pub struct ColumnBuilder<'a> {
    reading: Reading<'a>,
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

impl<'a> ColumnBuilder<'a> {
    pub fn new(reading: Reading<'a>) -> Self {
        let values = match reading.kind {
            ColumnType::Bool => Values::Bool(BooleanBuilder::new()),
            ColumnType::Int => Values::Int(Int64Builder::new()),
            ColumnType::Float => Values::Float(Float64Builder::new()),
            ColumnType::Date => Values::Date(Date32Builder::new()),
            ColumnType::Timestamp => Values::Timestamp(TimestampMicrosecondBuilder::new()),
            ColumnType::TimestampTz => Values::Timestamp(TimestampMicrosecondBuilder::new().with_timezone("UTC")),
            ColumnType::Text => Values::Text(StringBuilder::new()),
        };
        Self { reading, values }
    }

    /// For a file that writes its numbers and dates in another way.
    pub fn read_as(&mut self, reading: Reading<'a>) {
        self.reading = Reading { kind: self.kind(), ..reading };
    }

    pub fn kind(&self) -> ColumnType {
        self.reading.kind
    }

    pub fn data_type(&self) -> DataType {
        match self.kind() {
            ColumnType::Bool => DataType::Boolean,
            ColumnType::Int => DataType::Int64,
            ColumnType::Float => DataType::Float64,
            ColumnType::Date => DataType::Date32,
            ColumnType::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
            ColumnType::TimestampTz => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
            ColumnType::Text => DataType::Utf8,
        }
    }

    /// Fails with the cause if the cell is not of the column's type.
    pub fn push(&mut self, column: &str, cell: &str, nulls: Nulls) -> Result<(), String> {
        let Reading { kind, mark, order } = self.reading;
        let cell = if kind == ColumnType::Text { cell } else { cell.trim() };
        if if kind == ColumnType::Text { nulls.in_text(cell) } else { nulls.in_values(cell) } {
            self.push_null();
            return Ok(());
        }
        let number = || numbers::plain(cell, mark);
        let time = || dates::moment(cell, order).map(|moment| moment.microseconds);
        let pushed = match &mut self.values {
            Values::Bool(values) => boolean(cell)
                .or(["0", "1"].contains(&cell).then_some(cell == "1"))
                .map(|value| values.append_value(value)),
            Values::Int(values) => number().and_then(|text| text.parse().ok()).map(|value| values.append_value(value)),
            Values::Float(values) => {
                number().and_then(|text| text.parse().ok()).map(|value| values.append_value(value))
            }
            Values::Date(values) => time()
                .filter(|time| time % MICROSECONDS_A_DAY == 0)
                .map(|time| values.append_value((time / MICROSECONDS_A_DAY) as i32)),
            Values::Timestamp(values) => time().map(|value| values.append_value(value)),
            Values::Text(values) => {
                values.append_value(cell);
                Some(())
            }
        };
        pushed.ok_or_else(|| {
            let (kind, option) = (kind.as_str(), if self.data_type().is_temporal() { "date_format" } else { "decimal" });
            format!("`{cell}` in column `{column}` is not of type {kind}; change `columns`, list it in `nulls`, or set `{option}`")
        })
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
