//! Spark's operators: which types they take, and what they give.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array};
use arrow::datatypes::{DataType, Float64Type, TimeUnit};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, Result, ScalarValue, exec_err, plan_err};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, Operator, binary_expr, cast};
use datafusion::sql::sqlparser::ast::BinaryOperator;

use super::types::{common, instant, type_of};
use super::{casts, decimals};
use crate::functions::kernels::function;
use crate::functions::kind_name;
use crate::integers::checked_call;

pub const BY_ZERO: &str = "division by zero, which is an error in Spark; write try_divide(a, b) to get null for it";

/// It comes before the default dialect's planners, and leaves to them what they do in the same way.
#[derive(Debug)]
pub struct Operators;

impl ExprPlanner for Operators {
    fn plan_binary_op(&self, raw: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        use BinaryOperator::*;
        let operator = match raw.op {
            Plus => Operator::Plus,
            Minus => Operator::Minus,
            Multiply => Operator::Multiply,
            Divide => Operator::Divide,
            Modulo => Operator::Modulo,
            DuckIntegerDivide => Operator::IntegerDivide,
            Eq | NotEq | Lt | LtEq | Gt | GtEq | Spaceship => {
                return comparison(raw, schema).map(PlannerResult::Original);
            }
            StringConcat if !type_of(&raw.right, schema)?.is_list() => {
                return both_as(raw, &DataType::Utf8, schema).map(PlannerResult::Original);
            }
            _ => return Ok(PlannerResult::Original(raw)),
        };
        let (one, other) = (type_of(&raw.left, schema)?, type_of(&raw.right, schema)?);
        let is_small = |kind: &DataType| kind.is_integer() && *kind != DataType::Int64;
        match (kind_name(&one), kind_name(&other)) {
            ("date" | "timestamp", "date" | "timestamp") => {
                return both_as(raw, &DataType::Timestamp(TimeUnit::Microsecond, None), schema)
                    .map(PlannerResult::Original);
            }
            ("date", "integer") | ("integer", "date") if is_small(&one) || is_small(&other) => {
                return Ok(PlannerResult::Original(raw));
            }
            ("date", "interval") if gives_timestamp(&raw.right, schema) => {
                return Ok(PlannerResult::Original(RawBinaryExpr { left: cast(raw.left, instant()), ..raw }));
            }
            ("interval", name) | (name, "interval") if name != "text" => return Ok(PlannerResult::Original(raw)),
            _ => {}
        }
        let kind = match common(&one, &other).ok().flatten() {
            Some(DataType::Null) => DataType::Float64,
            Some(DataType::Utf8) if operator == Operator::Divide => DataType::Float64,
            Some(kind) if kind.is_integer() || (kind.is_numeric() && operator != Operator::IntegerDivide) => kind,
            _ => {
                return plan_err!(
                    "with `dialect: spark`, `{}` does not take {one} and {other}; cast one of them",
                    raw.op
                );
            }
        };
        if kind.is_decimal() {
            return decimals::operation(raw.left, operator, raw.right, schema).map(PlannerResult::Planned);
        }
        let kind = if operator == Operator::Divide { DataType::Float64 } else { kind };
        let RawBinaryExpr { left, right, .. } = both_as(raw, &kind, schema)?;
        let as_doubles = |operands: [Expr; 2]| Vec::from(operands.map(|operand| cast(operand, DataType::Float64)));
        Ok(PlannerResult::Planned(match operator {
            Operator::Divide => {
                function("spark_quotient", kind, |columns, _| divided(columns, |a, b| a / b)).call(vec![left, right])
            }
            Operator::Modulo if kind.is_floating() => cast(
                function("spark_remainder", DataType::Float64, |columns, _| divided(columns, |a, b| a % b))
                    .call(as_doubles([left, right])),
                kind,
            ),
            Operator::IntegerDivide => checked_call(left, operator, right),
            _ if kind.is_floating() || operator == Operator::Modulo => binary_expr(left, operator, right),
            _ if kind == DataType::Int64 => checked_call(left, operator, right),
            _ => cast(checked_call(left, operator, right), kind),
        }))
    }
}

/// A date stays one if it is moved by months, or by days that are written out.
fn gives_timestamp(length: &Expr, schema: &DFSchema) -> bool {
    let is_of_days = |part: &Expr| {
        Ok(matches!(part, Expr::Literal(ScalarValue::IntervalMonthDayNano(Some(length)), _) if length.months == 0))
    };
    crate::dates::may_have_time(length, schema)
        || (matches!(length, Expr::ScalarFunction(_)) && length.exists(is_of_days).unwrap_or(false))
}

fn both_as(raw: RawBinaryExpr, kind: &DataType, schema: &DFSchema) -> Result<RawBinaryExpr> {
    Ok(RawBinaryExpr {
        op: raw.op,
        left: casts::cast(raw.left, kind, false, schema)?,
        right: casts::cast(raw.right, kind, false, schema)?,
    })
}

/// The engine compares integers and decimals exactly, and lists and structs by their parts.
fn comparison(raw: RawBinaryExpr, schema: &DFSchema) -> Result<RawBinaryExpr> {
    let (one, other) = (type_of(&raw.left, schema)?, type_of(&raw.right, schema)?);
    let is_exact = |kind: &DataType| kind.is_integer() || kind.is_decimal();
    match common(&one, &other)? {
        Some(kind) if one != other && !(is_exact(&one) && is_exact(&other)) => both_as(raw, &kind, schema),
        _ => Ok(raw),
    }
}

fn divided(columns: &[ArrayRef], operation: fn(f64, f64) -> f64) -> Result<ArrayRef> {
    let rows = columns[0].as_primitive::<Float64Type>().iter().zip(columns[1].as_primitive::<Float64Type>());
    let results = rows.map(|(a, b)| match a.zip(b) {
        Some((_, 0.0)) => exec_err!("{BY_ZERO}"),
        pair => Ok(pair.map(|(a, b)| operation(a, b))),
    });
    Ok(Arc::new(results.collect::<Result<Float64Array>>()?))
}
