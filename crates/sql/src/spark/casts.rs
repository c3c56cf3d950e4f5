//! Spark's casts. Those that Arrow makes in the same way are left to it.

use arrow::datatypes::DataType::{self, Boolean, Float64, Int64, Timestamp, Utf8};
use arrow::datatypes::TimeUnit::Microsecond;
use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::functions::math::expr_fn::floor;
use datafusion::logical_expr::{self, Expr, ExprSchemable, Operator, lit};

use super::texts;
use super::types::type_of;
use crate::functions::kernels::{Run, function};
use crate::functions::kind_name;

const MICROSECONDS: f64 = 1e6;

/// With `is_try`, a value that does not fit gives null and no error.
pub fn cast(value: Expr, target: &DataType, is_try: bool, schema: &DFSchema) -> Result<Expr> {
    let (exact, own) = (value.get_type(schema)?, type_of(&value, schema)?);
    if exact == *target || (own == Utf8 && *target == Utf8) {
        return Ok(value);
    }
    let by_arrow = |value, kind: &DataType| {
        if is_try { logical_expr::try_cast(value, kind.clone()) } else { logical_expr::cast(value, kind.clone()) }
    };
    let by_kernel = |name, gives, run: Run, value, takes| {
        function(name, gives, run).call(vec![logical_expr::cast(value, takes), lit(is_try)])
    };
    let naive = Timestamp(Microsecond, None);
    let prepared = match (kind_name(&own), kind_name(target)) {
        ("float", "text") => by_kernel("float_as_text", Utf8, texts::of_floats, value, own),
        ("timestamp", "text") => by_kernel("timestamp_as_text", Utf8, texts::of_timestamps, value, naive),
        ("text", "boolean") => by_kernel("spark_boolean", Boolean, texts::as_booleans, value, Utf8),
        ("text", "date") => by_kernel("spark_date", DataType::Date32, texts::as_dates, value, Utf8),
        ("text", "timestamp") if *target == naive => {
            by_kernel("spark_timestamp_ntz", naive, texts::as_timestamps, value, Utf8)
        }
        ("text", "timestamp") => by_kernel("spark_timestamp", target.clone(), texts::as_timestamps, value, Utf8),
        ("text", "integer" | "float" | "decimal") => by_kernel("spark_trimmed", Utf8, texts::trimmed, value, Utf8),
        // By its shortest digits, so that 1.005 is rounded up.
        ("float", "decimal") => by_kernel("float_digits", Utf8, texts::digits_of_floats, value, Float64),
        ("timestamp", "integer" | "float") => {
            let seconds = by_arrow(by_arrow(by_arrow(value, &naive), &Int64), &Float64) / lit(MICROSECONDS);
            if target.is_integer() { floor(seconds) } else { seconds }
        }
        ("integer" | "float" | "decimal", "timestamp") => {
            by_arrow(by_arrow(by_arrow(value, &Float64) * lit(MICROSECONDS), &Int64), &naive)
        }
        // An interval counts its finest unit, which only the subtraction that has made it shows here.
        ("interval", "integer")
            if let Expr::BinaryExpr(difference) = &value
                && difference.left.get_type(schema)? == naive
                && difference.op == Operator::Minus =>
        {
            let is_date = |side: &Expr| matches!(side, Expr::Cast(cast) if cast.expr.get_type(schema).is_ok_and(|kind| kind == DataType::Date32));
            let unit: i64 =
                if is_date(&difference.left) && is_date(&difference.right) { 86_400_000_000 } else { 1_000_000 };
            by_arrow(value.clone(), &Int64) / lit(unit)
        }
        ("decimal", "boolean") => value.not_eq(lit(0)),
        ("boolean", "decimal") => by_arrow(value, &Int64),
        ("null", _)
        | ("integer" | "float" | "decimal" | "boolean", "integer" | "float" | "boolean")
        | ("integer" | "decimal", "decimal")
        | ("integer" | "decimal" | "boolean" | "date" | "binary", "text")
        | ("date" | "timestamp", "date" | "timestamp")
        | ("text", "binary") => value,
        ("list", "list") if is_plain(&own) && is_plain(target) => value,
        _ if own == *target => return Ok(value),
        (from, to) => return plan_err!("with `dialect: spark`, there is no cast from {from} to {to}"),
    };
    Ok(by_arrow(prepared, target))
}

fn is_plain(list: &DataType) -> bool {
    matches!(list, DataType::List(item) if ["integer", "text", "null"].contains(&kind_name(item.data_type())))
}
