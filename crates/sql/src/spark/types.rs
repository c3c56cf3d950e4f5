//! Spark's types, and the one that it gives to values of several.

use arrow::datatypes::DataType::{
    self, Decimal128, Float32, Float64, Int8, Int16, Int32, Int64, Null, Timestamp, Utf8,
};
use arrow::datatypes::{Field, TimeUnit};
use datafusion::common::{DFSchema, Result, ScalarValue, plan_datafusion_err, plan_err};
use datafusion::logical_expr::{Expr, ExprSchemable};
use datafusion::sql::sqlparser::ast::{self, ArrayElemTypeDef, ExactNumberInfo, TimezoneInfo};

use super::casts;
use crate::functions::kind_name;

pub const MOST_DIGITS: i32 = 38;

/// Spark's `TIMESTAMP`.
pub fn instant() -> DataType {
    Timestamp(TimeUnit::Microsecond, Some("UTC".into()))
}

pub fn of_written(written: &ast::DataType) -> Result<DataType> {
    use ast::DataType as Written;
    Ok(match written {
        Written::String(None) | Written::Varchar(Some(_)) | Written::Char(Some(_)) => Utf8,
        Written::Boolean => DataType::Boolean,
        Written::TinyInt(None) => Int8,
        Written::SmallInt(None) => Int16,
        Written::Int(None) | Written::Integer(None) => Int32,
        Written::BigInt(None) => Int64,
        Written::Float(ExactNumberInfo::None) | Written::Real => Float32,
        Written::Double(ExactNumberInfo::None) => Float64,
        Written::Decimal(digits) | Written::Numeric(digits) | Written::Dec(digits) => match *digits {
            ExactNumberInfo::None => Decimal128(10, 0),
            ExactNumberInfo::Precision(precision @ 1..=38) => Decimal128(precision as u8, 0),
            ExactNumberInfo::PrecisionAndScale(precision @ 1..=38, scale)
                if (0..=precision as i64).contains(&scale) =>
            {
                Decimal128(precision as u8, scale as i8)
            }
            _ => return plan_err!("{written} is no type: a decimal has 1 to 38 digits"),
        },
        Written::Date => DataType::Date32,
        Written::Timestamp(None, TimezoneInfo::None) => instant(),
        Written::TimestampNtz(None) => Timestamp(TimeUnit::Microsecond, None),
        Written::Binary(None) => DataType::Binary,
        Written::Array(ArrayElemTypeDef::AngleBracket(item)) => DataType::new_list(of_written(item)?, true),
        Written::Struct(fields, _) => {
            let field = |field: &ast::StructField| {
                let name = field
                    .field_name
                    .as_ref()
                    .ok_or_else(|| plan_datafusion_err!("a field of {written} has no name"))?;
                Ok(Field::new(&name.value, of_written(&field.field_type)?, true))
            };
            DataType::Struct(fields.iter().map(field).collect::<Result<_>>()?)
        }
        other => match other.to_string().to_lowercase().as_str() {
            "byte" => Int8,
            "short" => Int16,
            "long" => Int64,
            "timestamp_ltz" => instant(),
            _ => return plan_err!("with `dialect: spark`, there is no type {other}"),
        },
    })
}

/// The engine takes every whole number in a query for 64 bits, and Spark takes a small one for 32.
pub fn type_of(value: &Expr, schema: &DFSchema) -> Result<DataType> {
    Ok(match (value, value.get_type(schema)?) {
        (Expr::Literal(ScalarValue::Int64(Some(number)), _), _) if i32::try_from(*number).is_ok() => Int32,
        (_, DataType::Dictionary(_, values)) => *values,
        (_, own) if own.is_string() => Utf8,
        (_, own) => ckb_table::portable::data_type(&own),
    })
}

/// The precision and scale of the decimal that holds every value of an integer or decimal type.
pub fn digits(kind: &DataType) -> (i32, i32) {
    match kind {
        Int8 => (3, 0),
        Int16 => (5, 0),
        Int32 => (10, 0),
        DataType::Decimal32(precision, scale)
        | DataType::Decimal64(precision, scale)
        | Decimal128(precision, scale)
        | DataType::Decimal256(precision, scale) => (i32::from(*precision), i32::from(*scale)),
        _ => (20, 0),
    }
}

/// `None` where the engine's own choice is as good, as for two lists.
pub fn common(one: &DataType, other: &DataType) -> Result<Option<DataType>> {
    let mut pair = [(kind_name(one), one), (kind_name(other), other)];
    pair.sort_by_key(|(name, _)| *name);
    Ok(Some(match pair {
        _ if one == other => one.clone(),
        [("null", _), (_, only)] | [(_, only), ("null", _)] => only.clone(),
        [("integer", _), ("integer", _)] => {
            if digits(one) > digits(other) {
                one.clone()
            } else {
                other.clone()
            }
        }
        [("integer", _), ("text", _)] => Int64,
        [("decimal" | "float", _), ("text" | "float", _)] | [("float", _), ("integer", _)] => Float64,
        [("boolean" | "date" | "binary", typed), ("text", _)] | [("date" | "text", _), ("timestamp", typed)] => {
            typed.clone()
        }
        [("timestamp", _), ("timestamp", _)] => instant(),
        [("decimal", _), ("decimal" | "integer", _)] => {
            let ((precision, scale), (other_precision, other_scale)) = (digits(one), digits(other));
            let whole = (precision - scale).max(other_precision - other_scale);
            let scale = scale.max(other_scale).min(MOST_DIGITS - whole);
            Decimal128((whole + scale) as u8, scale as i8)
        }
        [(name, _), (same, _)] if name == same => return Ok(None),
        [(name, _), (other, _)] => {
            return plan_err!("Spark has no common type for {name} and {other}; cast one of them");
        }
    }))
}

/// Casts them all to their common type.
pub fn unified(values: Vec<Expr>, schema: &DFSchema) -> Result<Vec<Expr>> {
    let mut so_far = Null;
    for value in &values {
        let Some(wider) = common(&so_far, &type_of(value, schema)?)? else { return Ok(values) };
        so_far = wider;
    }
    values.into_iter().map(|value| casts::cast(value, &so_far, false, schema)).collect()
}
