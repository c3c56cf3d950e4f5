//! `dialect: spark`: a query gives the rows that Spark 4 gives, with ANSI mode on and in UTC, or is refused.
//!
//! `foreign` refuses what Spark lacks. `syntax` makes each function one of `spark.defs`, and each cast and `CASE` a call that is planned
//! here. `arithmetic` plans the operators.

mod arithmetic;
pub mod casts;
mod decimals;
pub mod foreign;
mod names;
mod syntax;
mod texts;
pub mod types;

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchema, Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Case, Expr, ExprSchemable, LogicalPlan, lit};
use datafusion::sql::sqlparser::ast::BinaryOperator;

pub use arithmetic::Operators;
pub use foreign::refuse_foreign;
pub use names::name_columns;
pub use syntax::in_spark_dialect;

use crate::functions::kernels::{function, text_of};
use crate::functions::kind_name;

/// The calls that `syntax` and `spark.defs` write as `kernel.spark_NAME`.
pub fn kernel(name: &str, mut arguments: Vec<Expr>, schema: &DFSchema) -> Result<Expr> {
    let invalid = || plan_datafusion_err!("Invalid function 'kernel.spark_{name}'.");
    match (name, &arguments[..]) {
        ("cast" | "try_cast", [_, target]) => {
            let target = text_of(target).ok_or_else(invalid)?.parse()?;
            casts::cast(arguments.remove(0), &target, name == "try_cast", schema)
        }
        ("decimal", [digits]) => decimals::literal(text_of(digits).ok_or_else(invalid)?).map(lit),
        ("mean", [total, count, mean]) => decimals::mean(total, count, mean, schema),
        ("quotient", [left, right]) => {
            let raw = RawBinaryExpr { op: BinaryOperator::Divide, left: left.clone(), right: right.clone() };
            match Operators.plan_binary_op(raw, schema)? {
                PlannerResult::Planned(quotient) => Ok(quotient),
                PlannerResult::Original(_) => plan_err!("`try_divide` takes numbers"),
            }
        }
        ("round", [value, digits]) => decimals::rounded(value, digits, schema),
        ("round_double", [_, _, _]) => {
            Ok(function("round_double", DataType::Float64, texts::round_double).call(arguments))
        }
        // The conditions and their values in turn, and then the value for no condition.
        ("case", [pairs @ .., otherwise]) => {
            let pairs = pairs.as_chunks().0;
            let values = Vec::from_iter(pairs.iter().map(|[_, value]| value).chain([otherwise]).cloned());
            let mut values = types::unified(values, schema)?.into_iter().map(Box::new);
            let conditions = pairs.iter().map(|[condition, _]| match condition.get_type(schema)? {
                DataType::Boolean | DataType::Null => Ok(Box::new(condition.clone())),
                other => plan_err!("a condition is true or false in Spark, and this one is {}", kind_name(&other)),
            });
            let branches = conditions.collect::<Result<Vec<_>>>()?.into_iter().zip(&mut values).collect();
            Ok(Expr::Case(Case::new(None, branches, values.next())))
        }
        _ => Err(invalid()),
    }
}

/// Spark shows an instant in the session's zone, whatever zone its file names.
pub fn as_read(column: Expr, kind: &DataType) -> Expr {
    match kind {
        DataType::Timestamp(_, Some(_)) if *kind != types::instant() => {
            datafusion::logical_expr::cast(column, types::instant())
        }
        _ => column,
    }
}

/// Refuses a plan in which the engine has chosen a type that Spark would not.
pub fn check_types(plan: &LogicalPlan) -> Result<()> {
    if plan.schema().fields().iter().any(|field| matches!(field.data_type(), DataType::Interval(_))) {
        return plan_err!("with `dialect: spark`, a result cannot hold an interval");
    }
    let uncast = |value: &Expr| match value.clone().unalias() {
        Expr::Cast(cast) => *cast.expr,
        other => other,
    };
    plan.apply_with_subqueries(|node| {
        let rows: Vec<Vec<DataType>> = match node {
            LogicalPlan::Union(union) => union.inputs.iter().map(types_of).collect(),
            LogicalPlan::Values(values) => {
                let kind = |value| uncast(value).get_type(&DFSchema::empty()).unwrap_or(DataType::Null);
                values.values.iter().map(|row| row.iter().map(kind).collect()).collect()
            }
            _ => Vec::new(),
        };
        for position in 0..rows.first().map_or(0, Vec::len) {
            let mut kinds = Vec::from_iter(
                rows.iter().filter_map(|row| row.get(position)).map(kind_name).filter(|kind| *kind != "null"),
            );
            kinds.sort_unstable();
            kinds.dedup();
            if kinds.len() > 1 && (kinds.contains(&"text") || (kinds.contains(&"decimal") && kinds.contains(&"float")))
            {
                return plan_err!(
                    "column {} of a UNION or VALUES is {}; cast its parts to one type",
                    position + 1,
                    kinds.join(" and ")
                );
            }
        }
        Ok(TreeNodeRecursion::Continue)
    })
    .map(drop)
}

fn types_of(plan: &Arc<LogicalPlan>) -> Vec<DataType> {
    plan.schema().fields().iter().map(|field| field.data_type().clone()).collect()
}
