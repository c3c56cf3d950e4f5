//! Tests `key IN (SELECT ...)` on the table that the key comes from, before that is joined to a larger one.
//!
//! The engine tests it after every join in the `FROM`, so it joins rows that it is about to drop.

use std::sync::Arc;

use datafusion::common::{Column, Result};
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan};

use super::{Sizes, copied_from, with_input};

pub fn before_joins(test: &Join, sizes: &Sizes) -> Result<Option<LogicalPlan>> {
    let (JoinType::LeftSemi, None, [(Expr::Column(key), member)]) = (test.join_type, &test.filter, &test.on[..]) else {
        return Ok(None);
    };
    let tested = |rows: &LogicalPlan, key: Column| {
        // On the largest table, it could cost more than after joins that leave few rows.
        if sizes.largest_in(rows) >= sizes.largest_in(&test.left) {
            return Ok(None);
        }
        let (rows, on) = (Arc::new(rows.clone()), vec![(Expr::Column(key), member.clone())]);
        let (semi, nulls) = (test.join_type, test.null_equality);
        let join = Join::try_new(rows, test.right.clone(), on, None, semi, test.join_constraint, nulls, false)?;
        Ok(Some(LogicalPlan::Join(join)))
    };
    at_origin(&test.left, key.clone(), &tested)
}

/// Changes the lowest step whose rows can be dropped by this column in place of those of `plan`.
fn at_origin(
    plan: &LogicalPlan,
    column: Column,
    change: &dyn Fn(&LogicalPlan, Column) -> Result<Option<LogicalPlan>>,
) -> Result<Option<LogicalPlan>> {
    let lets_pass = matches!(
        plan,
        LogicalPlan::Projection(_)
            | LogicalPlan::SubqueryAlias(_)
            | LogicalPlan::Join(Join { join_type: JoinType::Inner, .. })
    );
    match copied_from(plan, &column).filter(|_| lets_pass) {
        Some((input, column)) => at_origin(input, column, change)?.map(|new| with_input(plan, input, new)).transpose(),
        None => change(plan, column),
    }
}
