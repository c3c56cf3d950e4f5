//! Compares lengths of time by their length, with 30 days to a month as in DuckDB and PostgreSQL.
//!
//! The engine compares the months, then the days, then the rest. The difference of two timestamps is all in the rest, so it would be
//! less than `INTERVAL 1 DAY` however long it is.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, Decimal128Type, IntervalMonthDayNanoType, IntervalUnit};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast};

use crate::functions::kernels::function;

pub fn compared_by_length(plan: LogicalPlan) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| {
        let (schema, preserver) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
        let is_length =
            |value: &Expr| matches!(value.get_type(&schema), Ok(DataType::Interval(_) | DataType::Duration(_)));
        let in_comparison = |part: Expr| match &part {
            Expr::BinaryExpr(test)
                if test.op.negate().is_some() && (is_length(&test.right) || is_length(&test.left)) =>
            {
                part.map_children(in_nanoseconds)
            }
            Expr::Between(test) if is_length(&test.expr) => part.map_children(in_nanoseconds),
            Expr::InList(test) if is_length(&test.expr) => part.map_children(in_nanoseconds),
            _ => Ok(Transformed::no(part)),
        };
        node.map_expressions(|whole| {
            let name = preserver.save(&whole);
            Ok(whole.transform_up(in_comparison)?.update_data(|whole| name.restore(whole)))
        })
    })
    .data()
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
