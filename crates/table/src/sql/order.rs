//! Which plans go by the order of their input's rows.

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::{Expr, LogicalPlan};

const FOLLOW_INPUT: [&str; 6] = ["array_agg", "string_agg", "first_value", "last_value", "nth_value", "any_value"];

fn any_node(plan: &LogicalPlan, test: impl Fn(&LogicalPlan) -> bool) -> Result<bool> {
    let visit = |node: &LogicalPlan| Ok(if test(node) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue });
    Ok(plan.apply_with_subqueries(visit)? == TreeNodeRecursion::Stop)
}

/// On several cores, `LIMIT 10` with no `ORDER BY` would give any ten rows, and not the first.
pub fn needs_one_core(plan: &LogicalPlan) -> Result<bool> {
    any_node(plan, |node| match node {
        LogicalPlan::Limit(limit) => !is_sorted(&limit.input),
        LogicalPlan::Window(window) => window.window_expr.iter().any(follows_input),
        LogicalPlan::Aggregate(aggregate) => aggregate.aggr_expr.iter().any(follows_input),
        _ => false,
    })
}

fn follows_input(call: &Expr) -> bool {
    use datafusion::logical_expr::WindowFunctionDefinition::WindowUDF;
    match call {
        Expr::Alias(alias) => follows_input(&alias.expr),
        Expr::AggregateFunction(call) => {
            FOLLOW_INPUT.contains(&call.func.name()) && call.params.order_by.is_empty() && !call.params.distinct
        }
        Expr::WindowFunction(call) => {
            let frame = &call.params.window_frame;
            let is_whole = frame.start_bound.is_unbounded() && frame.end_bound.is_unbounded();
            call.params.order_by.is_empty()
                && (matches!(call.fun, WindowUDF(_)) || FOLLOW_INPUT.contains(&call.fun.name()) || !is_whole)
        }
        _ => false,
    }
}

pub fn is_sorted(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Sort(_) => true,
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Limit(_) | LogicalPlan::Filter(_) => {
            plan.inputs().into_iter().all(is_sorted)
        }
        _ => false,
    }
}
