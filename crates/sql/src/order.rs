//! Which plans go by the order of their input's rows.

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, WindowFrameUnits, WindowFunctionDefinition};

const FOLLOW_INPUT: [&str; 6] = ["array_agg", "string_agg", "first_value", "last_value", "nth_value", "any_value"];
const RANKS: [&str; 4] = ["rank", "dense_rank", "percent_rank", "cume_dist"];

fn any_node(plan: &LogicalPlan, test: impl Fn(&LogicalPlan) -> bool) -> Result<bool> {
    let visit = |node: &LogicalPlan| Ok(if test(node) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue });
    Ok(plan.apply_with_subqueries(visit)? == TreeNodeRecursion::Stop)
}

/// On several cores, `LIMIT 10` with no `ORDER BY` would give any ten rows, and not the first. Rows that tie in a window
/// or in `DISTINCT ON` would come in another order on each run.
pub fn needs_one_core(plan: &LogicalPlan) -> Result<bool> {
    let keeps_order = promise(plan) == Promise::InputOrder;
    any_node(plan, |node| match node {
        // It will be a join, which on several cores shuffles its rows.
        LogicalPlan::Subquery(_) => keeps_order,
        LogicalPlan::Limit(limit) => promise(&limit.input) != Promise::Sorted,
        _ => follows_input(node) || crate::seeds::draws(node),
    })
}

/// Whether a step goes by the order of rows that an `ORDER BY` below it has sorted.
pub fn follows_a_sort(plan: &LogicalPlan) -> Result<bool> {
    let has_sort = |node: &LogicalPlan| any_node(node, |below| matches!(below, LogicalPlan::Sort(_))).unwrap_or(true);
    any_node(plan, |node| follows_input(node) && has_sort(node))
}

fn follows_input(node: &LogicalPlan) -> bool {
    let in_aggregate = |call: &Expr| match unaliased(call) {
        Expr::AggregateFunction(call) => {
            FOLLOW_INPUT.contains(&call.func.name()) && call.params.order_by.is_empty() && !call.params.distinct
        }
        _ => false,
    };
    match node {
        LogicalPlan::Window(window) => window.window_expr.iter().filter_map(window_call).any(tells_ties_apart),
        LogicalPlan::Aggregate(aggregate) => aggregate.aggr_expr.iter().any(in_aggregate),
        other => matches!(other, LogicalPlan::Distinct(Distinct::On(_))),
    }
}

fn unaliased(call: &Expr) -> &Expr {
    if let Expr::Alias(alias) = call { unaliased(&alias.expr) } else { call }
}

pub fn window_call(call: &Expr) -> Option<&WindowFunction> {
    if let Expr::WindowFunction(call) = unaliased(call) { Some(call) } else { None }
}

/// Whether its answer depends on the order of rows that its own `ORDER BY` leaves equal.
pub fn tells_ties_apart(call: &WindowFunction) -> bool {
    let frame = &call.params.window_frame;
    let is_whole = frame.start_bound.is_unbounded() && frame.end_bound.is_unbounded();
    match &call.fun {
        WindowFunctionDefinition::WindowUDF(function) => !RANKS.contains(&function.name()),
        other => FOLLOW_INPUT.contains(&other.name()) || (frame.units == WindowFrameUnits::Rows && !is_whole),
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
