//! `EXCEPT ALL` and `INTERSECT ALL` come as joins that take every copy of a row for one. With the copies numbered, they count.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{Column, NullEquality, Result};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Distinct, Expr, ExprFunctionExt, Join, JoinConstraint, JoinType, LogicalPlan, LogicalPlanBuilder,
};

pub fn counted(plan: LogicalPlan) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(counting_copies).data()
}

fn counting_copies(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    const COPY: &str = "__copy";
    let LogicalPlan::Join(join @ Join { join_type: JoinType::LeftAnti | JoinType::LeftSemi, .. }) = &node else {
        return Ok(Transformed::no(node));
    };
    if join.null_equality != NullEquality::NullEqualsNull
        || matches!(*join.left, LogicalPlan::Distinct(Distinct::All(_)))
    {
        return Ok(Transformed::no(node));
    }
    let columns = |plan: &LogicalPlan| Vec::from_iter(plan.schema().columns().into_iter().map(Expr::Column));
    let numbered = |side: &Arc<LogicalPlan>, name: &str| {
        let copy = row_number().partition_by(columns(side)).build()?.alias(name);
        LogicalPlanBuilder::from(side.clone()).window([copy])?.build().map(Arc::new)
    };
    let [left, right] = ["left", "right"].map(|side| format!("{COPY}_{side}"));
    let copies = (Expr::Column(Column::from_name(&left)), Expr::Column(Column::from_name(&right)));
    let on = join.on.iter().cloned().chain([copies]).collect();
    let (left, right) = (numbered(&join.left, &left)?, numbered(&join.right, &right)?);
    let counted = Join::try_new(
        left,
        right,
        on,
        join.filter.clone(),
        join.join_type,
        JoinConstraint::On,
        join.null_equality,
        false,
    )?;
    Ok(Transformed::yes(LogicalPlanBuilder::from(LogicalPlan::Join(counted)).project(columns(&node))?.build()?))
}
