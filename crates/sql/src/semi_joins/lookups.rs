//! Works a correlated aggregate out only for the keys that are looked up.
//!
//! `(SELECT avg(price) FROM sales WHERE sales.product = products.id)` comes as a join with a grouping of all the
//! sales. Where `products` is filtered and much smaller, reading it a second time is cheap, and its keys filter the
//! sales before they are grouped. A group is kept or dropped whole, so no value changes.

use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, NullEquality, Result};
use datafusion::logical_expr::{Expr, Join, JoinConstraint, JoinType, LogicalPlan, LogicalPlanBuilder};

use super::{Sizes, copied_from, with_input};

/// The grouped table must be this many times the size of the one that is read again.
const LARGER: u64 = 8;

pub fn narrowed(join: &Join, sizes: &Sizes) -> Result<Option<LogicalPlan>> {
    if !matches!(join.join_type, JoinType::Inner | JoinType::Left | JoinType::LeftSemi) || !is_subquery(&join.right) {
        return Ok(None);
    }
    for pair in &join.on {
        if let (Expr::Column(outer), Expr::Column(inner)) = pair
            && let Some((rows, key)) = filtered_origin(&join.left, outer.clone())
            && sizes.largest_in(rows).saturating_mul(LARGER) <= sizes.largest_in(&join.right)
            && let Some(right) = with_semi_join(&join.right, inner, rows, &key)?
        {
            return Ok(Some(LogicalPlan::Join(Join { right: Arc::new(right), ..join.clone() })));
        }
    }
    Ok(None)
}

/// A grouping that the user joined by hand is left alone: most of its groups tend to be wanted.
fn is_subquery(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::SubqueryAlias(named) if named.alias.table().starts_with("__scalar_sq_"))
}

/// A filtered table with a column that has every value of this one, and gives the same rows each time it is read.
fn filtered_origin(plan: &LogicalPlan, column: Column) -> Option<(&LogicalPlan, Column)> {
    if let LogicalPlan::Filter(filter) = plan
        && matches!(&*filter.input, LogicalPlan::TableScan(scan) if scan.fetch.is_none())
    {
        let has_subquery = filter
            .predicate
            .exists(|part| Ok(matches!(part, Expr::ScalarSubquery(_) | Expr::InSubquery(_) | Expr::Exists(_))));
        return (!filter.predicate.is_volatile() && !has_subquery.ok()?).then_some((plan, column));
    }
    let (input, column) = copied_from(plan, &column)?;
    filtered_origin(input, column)
}

/// `plan` without the groups whose `column` is no `key` of `rows`, if that is a column by which it groups.
fn with_semi_join(
    plan: &LogicalPlan,
    column: &Column,
    rows: &LogicalPlan,
    key: &Column,
) -> Result<Option<LogicalPlan>> {
    let own = Expr::Column(column.clone());
    if let LogicalPlan::Aggregate(grouping) = plan
        && grouping.group_expr.contains(&own)
    {
        let wanted = Column::from_name("__looked_up");
        let keys = LogicalPlanBuilder::from(rows.clone()).project([Expr::Column(key.clone()).alias(&wanted.name)])?;
        let (keys, on) = (Arc::new(keys.build()?), vec![(Expr::Column(wanted), own)]);
        let (semi, nulls) = (JoinType::RightSemi, NullEquality::NullEqualsNothing);
        let join = Join::try_new(keys, grouping.input.clone(), on, None, semi, JoinConstraint::On, nulls, false)?;
        return with_input(plan, &grouping.input, LogicalPlan::Join(join)).map(Some);
    }
    match copied_from(plan, column).filter(|_| !matches!(plan, LogicalPlan::Join(_))) {
        Some((input, column)) => {
            with_semi_join(input, &column, rows, key)?.map(|new| with_input(plan, input, new)).transpose()
        }
        None => Ok(None),
    }
}
