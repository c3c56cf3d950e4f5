//! Corrections to single expressions, each for operands of one type.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue, plan_err};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_aggregate::first_last::first_value_udaf;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    Expr, ExprSchemable, LogicalPlan, WindowFrameBound, WindowFrameUnits, cast, lit, try_cast,
};
use datafusion::optimizer::AnalyzerRule;

use crate::Dialect;
use crate::functions::kernels::text_of;
use crate::spark::casts;

/// Changes expressions from the inside out, and keeps the name of each column.
pub fn change_expressions(
    plan: LogicalPlan,
    change: &dyn Fn(Expr, &DFSchema) -> Result<Transformed<Expr>>,
) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| {
        let (schema, preserver) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
        node.map_expressions(|whole| {
            let name = preserver.save(&whole);
            Ok(whole.transform_up(|part| change(part, &schema))?.update_data(|whole| name.restore(whole)))
        })
    })
    .data()
}

/// For a plan that has no casts of the engine's own yet.
pub fn corrected(plan: LogicalPlan, dialect: Dialect) -> Result<LogicalPlan> {
    change_expressions(plan, &|part, schema| {
        let kind = |value: &Expr| value.get_type(schema).unwrap_or(DataType::Null);
        Ok(Transformed::yes(match part {
            // The engine would take `RANGE 6 PRECEDING` for six months.
            Expr::WindowFunction(mut call)
                if call.params.window_frame.units == WindowFrameUnits::Range
                    && let Some(key) =
                        call.params.order_by.first().map(|key| kind(&key.expr)).filter(DataType::is_temporal) =>
            {
                let frame = &mut call.params.window_frame;
                [&mut frame.start_bound, &mut frame.end_bound]
                    .into_iter()
                    .try_for_each(|bound| in_days(bound, &key))?;
                Expr::WindowFunction(call)
            }
            // The engine's `min` and `max` take a null field for equal to any other. In Spark it is the least, and otherwise the greatest.
            Expr::AggregateFunction(mut call)
                if let ("min" | "max", [value]) = (call.func.name(), &call.params.args[..])
                    && matches!(kind(value), DataType::Struct(_)) =>
            {
                let (value, is_least) = (call.params.args[0].clone(), call.func.name() == "min");
                let is_there =
                    call.params.filter.take().into_iter().fold(value.clone().is_not_null(), |all, own| all.and(*own));
                call.params.order_by = vec![value.sort(is_least, is_least == (dialect == Dialect::Spark))];
                (call.func, call.params.filter, call.params.distinct) =
                    (first_value_udaf(), Some(Box::new(is_there)), false);
                Expr::AggregateFunction(call)
            }
            // Of the difference of two timestamps, the engine gives all the hours and not those of the last day.
            Expr::ScalarFunction(call)
                if let ("date_part", [unit, length]) = (call.name(), &call.args[..])
                    && matches!(kind(length), DataType::Duration(_))
                    && let Some(most) = text_of(unit).and_then(most_of) =>
            {
                Expr::ScalarFunction(call) % lit(most)
            }
            // A timestamp that nanoseconds cannot hold is an error, as in `CAST`. It would be null, like text that is no time.
            Expr::TryCast(attempt)
                if let DataType::Timestamp(TimeUnit::Nanosecond, zone) = attempt.field.data_type().clone()
                    && !kind(&attempt.expr).is_numeric()
                    && !attempt.expr.is_volatile() =>
            {
                let in_microseconds =
                    try_cast((*attempt.expr).clone(), DataType::Timestamp(TimeUnit::Microsecond, zone));
                let or_else = cast(in_microseconds, attempt.field.data_type().clone());
                coalesce(vec![Expr::TryCast(attempt), or_else])
            }
            other => return Ok(Transformed::no(other)),
        }))
    })
}

fn in_days(bound: &mut WindowFrameBound, key: &DataType) -> Result<()> {
    if let WindowFrameBound::Preceding(offset) | WindowFrameBound::Following(offset) = bound
        && let Some(number) = offset.try_as_str().flatten().filter(|text| text.parse::<f64>().is_ok())
    {
        if !matches!(key, DataType::Date32 | DataType::Date64) {
            return plan_err!("a `RANGE` over times needs a unit, as in `INTERVAL {number} DAY PRECEDING`");
        }
        *offset = ScalarValue::from(format!("{number} days"));
    }
    Ok(())
}

fn most_of(unit: &str) -> Option<i32> {
    match unit.to_lowercase().trim_matches('\'').trim_end_matches('s') {
        "hour" => Some(24),
        "minute" | "second" => Some(60),
        _ => None,
    }
}

/// A timestamp with no zone has a space in its text, as in DuckDB, PostgreSQL and Spark, and not the engine's `T`. It runs after the engine has
/// added its own casts.
#[derive(Debug)]
pub struct TimestampsAsText;

impl AnalyzerRule for TimestampsAsText {
    fn name(&self) -> &str {
        "timestamps_as_text"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        change_expressions(plan, &|part, schema| {
            let (value, target) = match &part {
                Expr::Cast(cast) => (&cast.expr, cast.field.data_type()),
                Expr::TryCast(cast) => (&cast.expr, cast.field.data_type()),
                _ => return Ok(Transformed::no(part)),
            };
            if !target.is_string() || !matches!(value.get_type(schema), Ok(DataType::Timestamp(_, None))) {
                return Ok(Transformed::no(part));
            }
            Ok(Transformed::yes(cast(casts::cast((**value).clone(), &DataType::Utf8, false, schema)?, target.clone())))
        })
    }
}
