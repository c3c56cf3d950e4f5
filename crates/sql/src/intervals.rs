//! Compares lengths of time by their length, with 30 days to a month as in DuckDB and PostgreSQL.
//!
//! The engine compares the months, then the days, then the rest. The difference of two timestamps is all in the rest, so it would be
//! less than `INTERVAL 1 DAY` however long it is.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, Decimal128Type, IntervalMonthDayNanoType, IntervalUnit};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast};

use crate::by_type::change_expressions;
use crate::functions::kernels::function;

pub fn compared_by_length(plan: LogicalPlan) -> Result<LogicalPlan> {
    change_expressions(plan, &|part, schema| {
        let is_length =
            |value: &Expr| matches!(value.get_type(schema), Ok(DataType::Interval(_) | DataType::Duration(_)));
        let compares_lengths = match &part {
            Expr::BinaryExpr(test) => test.op.negate().is_some() && (is_length(&test.right) || is_length(&test.left)),
            Expr::Between(test) => is_length(&test.expr),
            Expr::InList(test) => is_length(&test.expr),
            _ => false,
        };
        if compares_lengths { part.map_children(in_nanoseconds) } else { Ok(Transformed::no(part)) }
    })
}

fn in_nanoseconds(length: Expr) -> Result<Transformed<Expr>> {
    let interval = cast(length, DataType::Interval(IntervalUnit::MonthDayNano));
    Ok(Transformed::yes(function("nanoseconds_in", DataType::Decimal128(38, 0), nanoseconds).call(vec![interval])))
}

fn nanoseconds(columns: &[ArrayRef], kind: &DataType) -> Result<ArrayRef> {
    const OF_A_DAY: i128 = 86_400_000_000_000;
    let lengths = columns[0].as_primitive::<IntervalMonthDayNanoType>().unary::<_, Decimal128Type>(|length| {
        (i128::from(length.months) * 30 + i128::from(length.days)) * OF_A_DAY + i128::from(length.nanoseconds)
    });
    Ok(Arc::new(lengths.with_data_type(kind.clone())))
}
