//! The type that holds the values of two others.

use std::sync::Arc;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field, Fields};

/// Types with nothing in common meet in text.
pub fn widened(a: &DataType, b: &DataType) -> DataType {
    use DataType::{Date32, Decimal128, Float64, Int64, List, Null, Struct, Timestamp, UInt64, Utf8};
    match (a, b) {
        _ if a == b => a.clone(),
        (Null, other) | (other, Null) => other.clone(),
        (UInt64, other) | (other, UInt64) if other.is_unsigned_integer() => UInt64,
        (UInt64, other) | (other, UInt64) if other.is_integer() => Decimal128(20, 0),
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

#[cfg(test)]
mod tests {
    use arrow::array::{ArrayRef, StringArray};
    use arrow::compute::{CastOptions, cast_with_options};
    use arrow::datatypes::{DataType::*, TimeUnit};

    use super::*;

    #[test]
    fn the_wider_type_is_the_same_in_either_order_and_holds_the_values_of_both() {
        let samples = [
            (Int8, "-128"),
            (UInt32, "4294967295"),
            (Int64, "-9007199254740992"),
            (UInt64, "9223372036854775808"),
            (Float32, "0.5"),
            (Float64, "0.1"),
            (Decimal128(5, 2), "999.25"),
            (Decimal128(38, 0), "12345"),
            (Boolean, "true"),
            (Date32, "2026-12-21"),
            (Timestamp(TimeUnit::Second, None), "2026-12-21T01:02:03"),
            (Timestamp(TimeUnit::Microsecond, None), "2026-12-21T01:02:03.000004"),
            (Utf8, "text"),
        ];
        let cast = |column: &ArrayRef, kind: &DataType| {
            cast_with_options(column, kind, &CastOptions { safe: false, ..CastOptions::default() }).unwrap()
        };
        for (kind, text) in &samples {
            let own = cast(&(Arc::new(StringArray::from(vec![*text])) as ArrayRef), kind);
            for (other, _) in &samples {
                let wider = widened(kind, other);
                assert_eq!(wider, widened(other, kind));
                assert_eq!(&cast(&cast(&own, &wider), kind), &own, "{kind} and {other} give {wider}");
            }
        }
    }
}
