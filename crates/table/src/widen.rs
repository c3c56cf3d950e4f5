//! The type that holds the values of two others.

use std::sync::Arc;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field, Fields};

/// Types with nothing in common meet in text.
pub fn widened(a: &DataType, b: &DataType) -> DataType {
    use DataType::{Date32, Decimal128, Float64, Int64, List, Null, Struct, Timestamp, Utf8};
    match (a, b) {
        _ if a == b => a.clone(),
        (Null, other) | (other, Null) => other.clone(),
        _ if a.is_integer() && b.is_integer() => Int64,
        (Decimal128(precision, scale), other) | (other, Decimal128(precision, scale))
            if !other.is_floating() && other.is_numeric() =>
        {
            let (other_digits, other_scale) =
                if let Decimal128(precision, scale) = other { (*precision as i8 - scale, *scale) } else { (20, 0) };
            let (digits, scale) = ((*precision as i8 - scale).max(other_digits), other_scale.max(*scale));
            match u8::try_from(i16::from(digits) + i16::from(scale)) {
                Ok(precision) if precision <= DECIMAL128_MAX_PRECISION => Decimal128(precision, scale),
                _ => Float64,
            }
        }
        _ if a.is_numeric() && b.is_numeric() => Float64,
        (Date32, time @ Timestamp(..)) | (time @ Timestamp(..), Date32) => time.clone(),
        (Timestamp(unit, zone), Timestamp(other_unit, other_zone)) if zone.is_some() == other_zone.is_some() => {
            Timestamp(*unit.max(other_unit), if zone == other_zone { zone.clone() } else { Some("UTC".into()) })
        }
        (List(a), List(b)) => List(Arc::new(Field::new(a.name(), widened(a.data_type(), b.data_type()), true))),
        (Struct(a), Struct(b)) if a.iter().map(|field| field.name()).eq(b.iter().map(|field| field.name())) => {
            let fields =
                a.iter().zip(b).map(|(a, b)| Field::new(a.name(), widened(a.data_type(), b.data_type()), true));
            Struct(Fields::from_iter(fields))
        }
        _ => Utf8,
    }
}
