//! The types that pyarrow, pandas, polars, DuckDB and Spark all read alike.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Field, FieldRef, TimeUnit};
use parquet::basic::Type;

use crate::{Error, Result, Table};

/// Always nullable, so that the bytes do not depend on what the optimizer could prove.
pub fn field(field: &FieldRef) -> FieldRef {
    Arc::new(Field::new(field.name(), data_type(field.data_type()), true))
}

pub fn data_type(own: &DataType) -> DataType {
    let inner = |field: &FieldRef| Arc::new(field.as_ref().clone().with_data_type(data_type(field.data_type())));
    match own {
        DataType::Utf8View | DataType::LargeUtf8 => DataType::Utf8,
        DataType::BinaryView | DataType::LargeBinary => DataType::Binary,
        DataType::UInt64 | DataType::UInt32 => DataType::Int64,
        DataType::UInt16 | DataType::UInt8 => DataType::Int32,
        DataType::Float16 => DataType::Float32,
        DataType::Date64 => DataType::Date32,
        DataType::Timestamp(_, zone) => DataType::Timestamp(TimeUnit::Microsecond, zone.clone()),
        DataType::Dictionary(_, values) => data_type(values),
        DataType::List(item) | DataType::LargeList(item) | DataType::ListView(item) => DataType::List(inner(item)),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(inner).collect()),
        DataType::Map(entries, is_sorted) => DataType::Map(inner(entries), *is_sorted),
        other => other.clone(),
    }
}

pub fn contains(own: &DataType, test: &dyn Fn(&DataType) -> bool) -> bool {
    test(own)
        || match own {
            DataType::Dictionary(_, values) => contains(values, test),
            DataType::List(item) | DataType::LargeList(item) | DataType::ListView(item) | DataType::Map(item, _) => {
                contains(item.data_type(), test)
            }
            DataType::Struct(fields) => fields.iter().any(|field| contains(field.data_type(), test)),
            _ => false,
        }
}

/// Fails rather than lose anything.
pub fn column(values: &ArrayRef, field: &Field) -> Result<ArrayRef> {
    let strictly = CastOptions { safe: false, ..CastOptions::default() };
    let name = field.name();
    let portable = cast_with_options(values, field.data_type(), &strictly).map_err(|cause| {
        Error::Engine(format!(
            "the column `{name}` does not fit {}; cast it to DECIMAL(20) or text ({cause})",
            field.data_type()
        ))
    })?;
    let has_nanoseconds =
        contains(values.data_type(), &|kind| matches!(kind, DataType::Timestamp(TimeUnit::Nanosecond, _)));
    if has_nanoseconds && *cast_with_options(&portable, values.data_type(), &strictly)? != **values {
        return Err(Error::Engine(format!(
            "the column `{name}` has nanoseconds, and tables keep microseconds; round it with date_trunc('microsecond', ...), or cast it to BIGINT"
        )));
    }
    Ok(portable)
}

impl Table {
    /// Whether Spark reads these Parquet files as the SQL engine does, going by the first of them.
    pub fn suits_spark(&self) -> Result<bool> {
        let Some(first) = self.files.first() else { return Ok(true) };
        let metadata = first.footer()?;
        // Spark's own old timestamps look like nanoseconds to Arrow.
        let is_from_spark =
            metadata.parquet_schema().columns().iter().any(|column| column.physical_type() == Type::INT96);
        let is_odd = |kind: &DataType| match kind {
            DataType::Timestamp(unit, _) => !is_from_spark && matches!(unit, TimeUnit::Second | TimeUnit::Nanosecond),
            other => matches!(other, DataType::UInt64 | DataType::Date64 | DataType::Float16),
        };
        Ok(!metadata.schema().fields().iter().any(|field| contains(field.data_type(), &is_odd)))
    }
}
