//! Aggregates in a subquery that is tied to the outer query by an expression, as in `WHERE CAST(ts AS DATE) = outer.day`.
//!
//! The engine makes a grouping and a join of such a subquery, but groups by the column and not by the expression. Each outer row
//! would then meet several groups. So the expression becomes a column of its own.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{BinaryExpr, Expr, Filter, LogicalPlan, LogicalPlanBuilder, Operator};
use datafusion::optimizer::AnalyzerRule;

/// It runs after the engine has added its own casts.
#[derive(Debug)]
pub struct KeysAsColumns;

impl AnalyzerRule for KeysAsColumns {
    fn name(&self) -> &str {
        "keys_as_columns"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let mut count = 0;
        plan.transform_up_with_subqueries(|node| match node {
            LogicalPlan::Aggregate(_) | LogicalPlan::Distinct(_) => node.transform_up(|below| match below {
                LogicalPlan::Filter(filter) if filter.predicate.contains_outer() => with_keys(filter, &mut count),
                other => Ok(Transformed::no(other)),
            }),
            other => Ok(Transformed::no(other)),
        })
        .data()
    }
}

fn is_inner_key(side: &Expr) -> bool {
    side.any_column_refs() && !side.contains_outer() && !side.is_volatile() && !matches!(side, Expr::Column(_))
}

fn with_keys(filter: Filter, count: &mut usize) -> Result<Transformed<LogicalPlan>> {
    let (mut conditions, mut keys) = (split_conjunction_owned(filter.predicate.clone()), Vec::new());
    let is_outer = |side: &Expr| side.contains_outer() && !side.any_column_refs();
    for condition in &mut conditions {
        let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = condition else { continue };
        let (inner, outer) = if is_outer(left) { (right, left) } else { (left, right) };
        if is_inner_key(inner) && is_outer(outer) {
            *count += 1;
            let name = format!("__key_{count}");
            keys.push(std::mem::replace(&mut **inner, Expr::Column(Column::from_name(&name))).alias(name));
        }
    }
    let Some(predicate) = conjunction(conditions).filter(|_| !keys.is_empty()) else {
        return Ok(Transformed::no(LogicalPlan::Filter(filter)));
    };
    let columns = Vec::from_iter(filter.input.schema().columns().into_iter().map(Expr::Column));
    let keyed = LogicalPlanBuilder::from(filter.input).project([columns.clone(), keys].concat())?.build()?;
    let filtered = LogicalPlan::Filter(Filter::try_new(predicate, Arc::new(keyed))?);
    Ok(Transformed::yes(LogicalPlanBuilder::from(filtered).project(columns)?.build()?))
}
