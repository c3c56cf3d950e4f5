//! Turns an aggregate over a whole partition into a grouping and a join.
//!
//! As a window, `min(price) OVER (PARTITION BY product)` sorts the whole table. A grouping holds one
//! row for each product, and the table streams past it in its own order. The input is read twice,
//! so it must give the same rows each time.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::common::{Column, NullEquality, Result};
use datafusion::logical_expr::expr::{AggregateFunction, WindowFunction};
use datafusion::logical_expr::utils::can_hash;
use datafusion::logical_expr::{
    Expr, ExprSchemable, Join, JoinConstraint, JoinType, LogicalPlan, LogicalPlanBuilder, Projection, Window,
    WindowFunctionDefinition,
};
use indexmap::IndexSet;

pub fn as_groupings(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let mut count = 0;
    // From the top, so that a window above another still finds the rows that both are over.
    plan.transform_down_with_subqueries(|node| {
        // A recursive CTE may read itself only once.
        if matches!(node, LogicalPlan::RecursiveQuery(_)) {
            return Ok(Transformed::new(node, false, TreeNodeRecursion::Jump));
        }
        let LogicalPlan::Window(window) = &node else { return Ok(Transformed::no(node)) };
        count += 1;
        Ok(rewritten(window, count)?.map_or(Transformed::no(node), Transformed::yes))
    })
}

fn call_in(expr: &Expr) -> Option<&WindowFunction> {
    match expr {
        Expr::Alias(alias) => call_in(&alias.expr),
        Expr::WindowFunction(call) => Some(call),
        _ => None,
    }
}

fn as_aggregate(call: &WindowFunction) -> Option<Expr> {
    let (WindowFunctionDefinition::AggregateUDF(function), over) = (&call.fun, &call.params) else { return None };
    let is_whole = over.window_frame.start_bound.is_unbounded() && over.window_frame.end_bound.is_unbounded();
    // Without its sort, a window's list would be in another order.
    let is_orderless = over.order_by.is_empty() || ["min", "max", "sum", "count", "avg"].contains(&function.name());
    let (arguments, filter) = (over.args.clone(), over.filter.clone());
    let aggregate =
        AggregateFunction::new_udf(function.clone(), arguments, over.distinct, filter, Vec::new(), over.null_treatment);
    (is_whole && is_orderless).then_some(Expr::AggregateFunction(aggregate))
}

/// A grouping of floats is left out too, since its sums can differ in their last digit.
fn is_repeatable(plan: &LogicalPlan) -> Result<bool> {
    use LogicalPlan::{
        EmptyRelation, Filter, Join, Projection, Subquery, SubqueryAlias, TableScan, Union, Unnest, Values,
    };
    let visit = |node: &LogicalPlan| {
        let is_plain = matches!(
            node,
            TableScan(_)
                | Projection(_)
                | Filter(_)
                | SubqueryAlias(_)
                | Subquery(_)
                | Join(_)
                | Union(_)
                | Unnest(_)
                | Values(_)
                | EmptyRelation(_)
        );
        let is_steady = is_plain && !node.expressions().iter().any(|expr| expr.is_volatile() || expr.contains_outer());
        Ok(if is_steady { TreeNodeRecursion::Continue } else { TreeNodeRecursion::Stop })
    };
    Ok(plan.apply_with_subqueries(visit)? == TreeNodeRecursion::Continue)
}

fn rewritten(window: &Window, number: usize) -> Result<Option<LogicalPlan>> {
    let mut rows = &window.input;
    while let LogicalPlan::Window(below) = &**rows {
        rows = &below.input;
    }
    let Some(calls) = window.window_expr.iter().map(call_in).collect::<Option<Vec<_>>>() else { return Ok(None) };
    let Some(aggregates) = calls.iter().copied().map(as_aggregate).collect::<Option<Vec<_>>>() else { return Ok(None) };
    let keys_of = |call: &WindowFunction| Vec::from_iter(IndexSet::<Expr>::from_iter(call.params.partition_by.clone()));
    let keys = &calls.first().copied().map(keys_of).unwrap_or_default();
    let is_of_rows = |expr: &Expr| {
        !expr.is_volatile()
            && !expr.contains_outer()
            && expr.column_refs().into_iter().all(|column| rows.schema().has_column(column))
    };
    let can_join = |key: &Expr| {
        !key.column_refs().is_empty()
            && key.get_type(rows.schema()).is_ok_and(|kind| can_hash(&kind) && !kind.is_nested())
    };
    let applies = calls.iter().all(|call| keys_of(call) == *keys)
        && keys.iter().chain(&aggregates).all(is_of_rows)
        && keys.iter().all(can_join)
        && is_repeatable(rows)?;
    if !applies {
        return Ok(None);
    }

    let name = |kind: &str, index: usize| format!("__partition_{number}_{kind}_{index}");
    let named = |kind: &str, exprs: &[Expr]| {
        Vec::from_iter(exprs.iter().enumerate().map(|(index, expr)| expr.clone().alias(name(kind, index))))
    };
    let column = |kind: &str, index: usize| Expr::Column(Column::from_name(name(kind, index)));
    let groups =
        LogicalPlanBuilder::from(rows.clone()).aggregate(named("key", keys), named("value", &aggregates))?.build()?;
    let on = keys.iter().enumerate().map(|(index, key)| (column("key", index), key.clone())).collect();
    let (inner, nulls) = (JoinType::Inner, NullEquality::NullEqualsNull);
    let join =
        Join::try_new(Arc::new(groups), window.input.clone(), on, None, inner, JoinConstraint::On, nulls, false)?;
    let own = window.input.schema().columns().into_iter().map(Expr::Column);
    let results = window.schema.iter().skip(own.len()).enumerate();
    let results =
        results.map(|(index, (table, field))| column("value", index).alias_qualified(table.cloned(), field.name()));
    Ok(Some(LogicalPlan::Projection(Projection::try_new(
        own.chain(results).collect(),
        Arc::new(LogicalPlan::Join(join)),
    )?)))
}

#[cfg(test)]
mod tests;
