//! Arithmetic on decimals with Spark's precision and scale, rounded half up.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Decimal128Array};
use arrow::datatypes::{DataType, Decimal128Type, i256};
use datafusion::common::{DFSchema, Result, ScalarValue, exec_datafusion_err, exec_err, plan_err};
use datafusion::logical_expr::{Expr, ExprSchemable, Operator, cast};

use super::types::{MOST_DIGITS, digits, type_of};
use crate::functions::kernels::{Run, function};

/// A result that is too long gives up digits after the point, down to this many.
const LEAST_SCALE: i32 = 6;

fn decimal((precision, scale): (i32, i32)) -> DataType {
    let kept =
        if precision > MOST_DIGITS { (MOST_DIGITS - (precision - scale)).max(scale.min(LEAST_SCALE)) } else { scale };
    DataType::Decimal128(precision.min(MOST_DIGITS) as u8, kept as i8)
}

/// For digits with or without a point.
pub fn literal(written: &str) -> Result<ScalarValue> {
    let scale = written.split_once('.').map_or(0, |(_, fraction)| fraction.len());
    let unscaled = written.replace('.', "");
    let precision = unscaled.trim_start_matches('0').len().max(scale).max(1);
    match unscaled.parse() {
        Ok(value) if precision <= MOST_DIGITS as usize => {
            Ok(ScalarValue::Decimal128(Some(value), precision as u8, scale as i8))
        }
        _ => plan_err!("the number {written} has more than {MOST_DIGITS} digits"),
    }
}

/// A whole number that is written out has only its own digits.
fn digits_of(value: &Expr, schema: &DFSchema) -> Result<(i32, i32)> {
    match value {
        Expr::Literal(ScalarValue::Int64(Some(number)), _) => Ok((number.unsigned_abs().to_string().len() as i32, 0)),
        other => type_of(other, schema).map(|kind| digits(&kind)),
    }
}

/// At least one operand is a decimal, and the other may be an integer.
pub fn operation(left: Expr, operator: Operator, right: Expr, schema: &DFSchema) -> Result<Expr> {
    let (one, other) = (digits_of(&left, schema)?, digits_of(&right, schema)?);
    let ((precision, scale), (other_precision, other_scale)) = (one, other);
    let (wholes, finer) = ([precision - scale, other_precision - other_scale], scale.max(other_scale));
    let of_sum = (wholes[0].max(wholes[1]) + finer + 1, finer);
    let (name, gives, run): (_, _, Run) = match operator {
        Operator::Plus => ("decimal_sum", of_sum, |columns, kind| compute(columns, Operator::Plus, kind)),
        Operator::Minus => ("decimal_difference", of_sum, |columns, kind| compute(columns, Operator::Minus, kind)),
        Operator::Multiply => {
            ("decimal_product", (precision + other_precision + 1, scale + other_scale), |columns, kind| {
                compute(columns, Operator::Multiply, kind)
            })
        }
        Operator::Modulo => ("spark_decimal_remainder", (wholes[0].min(wholes[1]) + finer, finer), |columns, kind| {
            compute(columns, Operator::Modulo, kind)
        }),
        _ => {
            let own_scale = (scale + other_precision + 1).max(LEAST_SCALE);
            ("spark_decimal_quotient", (wholes[0] + other_scale + own_scale, own_scale), divide)
        }
    };
    Ok(function(name, decimal(gives), run).call(vec![cast(left, decimal(one)), cast(right, decimal(other))]))
}

/// The engine's own mean of decimals has the right type, but is cut off and not rounded.
pub fn mean(total: &Expr, count: &Expr, mean: &Expr, schema: &DFSchema) -> Result<Expr> {
    let count = cast(count.clone(), decimal(digits(&DataType::Int64)));
    let total = cast(total.clone(), decimal(digits_of(total, schema)?));
    Ok(function("decimal_mean", decimal(digits_of(mean, schema)?), divide).call(vec![total, count]))
}

pub fn rounded(value: &Expr, places: &Expr, schema: &DFSchema) -> Result<Expr> {
    let Expr::Literal(ScalarValue::Int64(Some(places @ 0..)), _) = places else {
        return plan_err!(
            "with `dialect: spark`, a decimal is rounded to a number of places that is written out, and not below 0"
        );
    };
    let (precision, scale) = digits(&value.get_type(schema)?);
    let kept = (*places).min(scale.into()) as i32;
    Ok(cast(value.clone(), DataType::Decimal128((precision - scale + 1 + kept).min(MOST_DIGITS) as u8, kept as i8)))
}

fn divide(columns: &[ArrayRef], kind: &DataType) -> Result<ArrayRef> {
    compute(columns, Operator::Divide, kind)
}

fn times_ten_to(value: i256, exponent: i32) -> Option<i256> {
    value.checked_mul(i256::from(10).checked_pow(exponent.max(0).unsigned_abs())?)
}

fn compute(columns: &[ArrayRef], operator: Operator, kind: &DataType) -> Result<ArrayRef> {
    let [left, right] = [0, 1].map(|position| columns[position].as_primitive::<Decimal128Type>());
    let ((precision, scale), left_scale, right_scale) =
        (digits(kind), i32::from(left.scale()), i32::from(right.scale()));
    let (finer, limit) = (left_scale.max(right_scale), 10_u128.pow(precision.unsigned_abs()));
    let of_row = |a: i256, b: i256| {
        let aligned = || times_ten_to(a, finer - left_scale).zip(times_ten_to(b, finer - right_scale));
        // The exact result is this fraction, at this scale.
        let (above, below, own_scale) = match operator {
            Operator::Plus => (aligned().and_then(|(a, b)| a.checked_add(b))?, i256::ONE, finer),
            Operator::Minus => (aligned().and_then(|(a, b)| a.checked_sub(b))?, i256::ONE, finer),
            Operator::Modulo => (aligned().and_then(|(a, b)| a.checked_rem(b))?, i256::ONE, finer),
            Operator::Multiply => (a.checked_mul(b)?, i256::ONE, left_scale + right_scale),
            _ => (a, b, left_scale - right_scale),
        };
        let (above, below) = (times_ten_to(above, scale - own_scale)?, times_ten_to(below, own_scale - scale)?);
        let (size, divisor) = (above.checked_abs()?, below.checked_abs()?);
        let size = size.checked_add(divisor / i256::from(2))?.checked_div(divisor)?.to_i128()?;
        (size.unsigned_abs() < limit).then_some(if above.is_negative() == below.is_negative() { size } else { -size })
    };
    let rows = left.iter().zip(right).map(|(a, b)| match a.zip(b) {
        None => Ok(None),
        Some((_, 0)) if matches!(operator, Operator::Divide | Operator::Modulo) => {
            exec_err!("{}", super::arithmetic::BY_ZERO)
        }
        Some((a, b)) => of_row(i256::from_i128(a), i256::from_i128(b))
            .map(Some)
            .ok_or_else(|| exec_datafusion_err!("a result does not fit DECIMAL({precision}, {scale})")),
    });
    Ok(Arc::new(rows.collect::<Result<Decimal128Array>>()?.with_data_type(kind.clone())))
}
