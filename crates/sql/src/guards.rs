//! In `n <> 0 AND x % n = 1`, the second condition must see only the rows that pass the first. The engine works both out for every row.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::{conjunction, merge_schema, split_conjunction_owned};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, binary_expr, case, lit, when};

use crate::integers;

/// How the names of the functions start that fail for some values.
const FAILING: [&str; 11] = [
    "spark_",
    "parse_time",
    "json_",
    "to_date",
    "to_timestamp",
    "make_date",
    "ln",
    "log",
    "sqrt",
    "only_value",
    "fail",
];

/// For an optimized plan, in which the conditions of a subquery and of the query around it may have been joined, in any order.
pub fn short_circuited(plan: LogicalPlan) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|mut node| {
        let (schema, preserver) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
        match &mut node {
            LogicalPlan::Filter(filter) => with_guards_first(&mut filter.predicate, &schema),
            LogicalPlan::Join(join) => join.filter.iter_mut().for_each(|filter| with_guards_first(filter, &schema)),
            LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_) | LogicalPlan::Window(_) => {}
            _ => return Ok(Transformed::no(node)),
        }
        node.map_expressions(|whole| {
            let name = preserver.save(&whole);
            Ok(whole.transform_up(|part| guarded(part, &schema))?.update_data(|whole| name.restore(whole)))
        })
    })
    .data()
}

fn may_fail(value: &Expr, schema: &DFSchema) -> bool {
    let is_text = |value: &Expr| value.get_type(schema).is_ok_and(|kind| kind.is_string());
    let fails = |part: &Expr| {
        Ok(match part {
            Expr::BinaryExpr(BinaryExpr { op: Operator::Divide | Operator::Modulo, right, .. }) => {
                right.any_column_refs() && !right.get_type(schema).is_ok_and(|kind| kind.is_floating())
            }
            Expr::Cast(cast) => is_text(&cast.expr) && !is_text(part),
            Expr::ScalarFunction(call) => {
                integers::divides(part) || FAILING.iter().any(|start| call.name().starts_with(start))
            }
            _ => false,
        })
    };
    value.exists(fails).unwrap_or(false)
}

fn with_guards_first(condition: &mut Expr, schema: &DFSchema) {
    if may_fail(condition, schema) {
        let mut parts = split_conjunction_owned(condition.clone());
        parts.sort_by_cached_key(|part| may_fail(part, schema));
        *condition = conjunction(parts).unwrap_or(lit(true));
    }
}

fn guarded(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let (guard, operator, rest) = match expr {
        Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right })
            if may_fail(&right, schema) =>
        {
            (*left, op, *right)
        }
        other => return Ok(Transformed::no(other)),
    };
    // The value of the guard that decides the whole.
    let decisive = operator == Operator::Or;
    let whole = if guard.nullable(schema)? {
        let unknown = binary_expr(lit(ScalarValue::Boolean(None)), operator, rest.clone());
        case(guard).when(lit(decisive), lit(decisive)).when(lit(!decisive), rest).otherwise(unknown)?
    } else {
        when(guard.eq(lit(decisive)), lit(decisive)).otherwise(rest)?
    };
    Ok(Transformed::yes(whole))
}
