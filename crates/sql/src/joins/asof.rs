//! `ASOF JOIN ... ON`, as DuckDB has it: the one comparison that is no equality picks the nearest row.

use ckb_analysis::sql::AsofKind;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Operator, binary_expr, col, lit};
use datafusion::sql::sqlparser::ast::{Join, JoinConstraint, JoinOperator};

/// The engine's join keeps the rows that have no match. This column tells them from the rest.
const MATCHED: &str = "__matched";

pub fn join(left: LogicalPlan, join: Join, context: &mut dyn RelationPlannerContext) -> Result<LogicalPlan> {
    let JoinOperator::AsOf { match_condition: kind, constraint: JoinConstraint::On(condition) } = join.join_operator
    else {
        return plan_err!("`ASOF JOIN` needs ON or USING");
    };
    let right = context.plan(join.relation)?;
    let both = left.schema().join(right.schema())?;
    let is_equality = |part: &Expr| matches!(part, Expr::BinaryExpr(comparison) if comparison.op == Operator::Eq);
    let (equalities, others): (Vec<_>, Vec<_>) =
        split_conjunction_owned(context.sql_to_expr(condition, &both)?).into_iter().partition(is_equality);
    let [Expr::BinaryExpr(nearest)] = &others[..] else {
        return plan_err!("`ASOF JOIN` takes equalities, and one comparison such as `day >= since`");
    };
    let is_of_left = nearest.left.column_refs().iter().all(|column| left.schema().has_column(column));
    let nearest = match nearest.op.swap().filter(|_| !is_of_left) {
        Some(swapped) => binary_expr(*nearest.right.clone(), swapped, *nearest.left.clone()),
        None => Expr::BinaryExpr(nearest.clone()),
    };
    let marked = right.schema().columns().into_iter().map(Expr::Column).chain([lit(true).alias(MATCHED)]);
    let right = LogicalPlanBuilder::from(right).project(marked)?.build()?;
    let mut joined = LogicalPlanBuilder::from(left).asof_join_on(right, conjunction(equalities), nearest)?;
    if AsofKind::of(&kind) == Some(AsofKind::Inner) {
        joined = joined.filter(col(MATCHED).is_not_null())?;
    }
    joined.project(both.columns().into_iter().map(Expr::Column))?.build()
}
