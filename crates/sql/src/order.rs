//! Which plans go by the order of their input's rows.

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan};

const FOLLOW_INPUT: [&str; 6] = ["array_agg", "string_agg", "first_value", "last_value", "nth_value", "any_value"];

fn any_node(plan: &LogicalPlan, test: impl Fn(&LogicalPlan) -> bool) -> Result<bool> {
    let visit = |node: &LogicalPlan| Ok(if test(node) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue });
    Ok(plan.apply_with_subqueries(visit)? == TreeNodeRecursion::Stop)
}

/// On several cores, `LIMIT 10` with no `ORDER BY` would give any ten rows, and not the first.
pub fn needs_one_core(plan: &LogicalPlan) -> Result<bool> {
    let keeps_order = promise(plan) == Promise::InputOrder;
    any_node(plan, |node| match node {
        // It will be a join, which on several cores shuffles its rows.
        LogicalPlan::Subquery(_) => keeps_order,
        LogicalPlan::Limit(limit) => promise(&limit.input) != Promise::Sorted,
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

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Promise {
    Sorted,
    InputOrder,
    /// It has an order of the engine's making, which people have come to expect.
    Customary,
    Nothing,
}

/// What a plan says of the order of its rows.
pub fn promise(plan: &LogicalPlan) -> Promise {
    match plan {
        LogicalPlan::Sort(_) => Promise::Sorted,

        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Limit(_) | LogicalPlan::Filter(_) => {
            plan.inputs().first().map_or(Promise::Customary, |input| promise(input))
        }
        LogicalPlan::TableScan(_) => Promise::InputOrder,
        LogicalPlan::Window(window) if promise(&window.input) == Promise::Nothing => Promise::Nothing,
        LogicalPlan::Union(union) if union.inputs.iter().all(|input| promise(input) == Promise::Nothing) => {
            Promise::Nothing
        }
        LogicalPlan::Join(join) if is_one_row(&join.left) || is_one_row(&join.right) => Promise::Customary,
        LogicalPlan::Aggregate(_) | LogicalPlan::Join(_) | LogicalPlan::Distinct(Distinct::All(_)) => Promise::Nothing,
        _ => Promise::Customary,
    }
}

fn is_one_row(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.is_empty(),
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => plan.inputs().into_iter().all(is_one_row),
        _ => false,
    }
}
