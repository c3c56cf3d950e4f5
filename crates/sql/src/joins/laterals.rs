//! Plans a join with `unnest` of the columns before it, and hands an as-of join to `asof`.
//!
//! The engine lets an extension plan a table, but no join. So a chain that has such a join is put in parentheses, which makes it a table.

use ckb_analysis::sql::{AsofKind, columns_in};
use datafusion::common::{Column, NullHandling, Result, TableReference, UnnestOptions, plan_err};
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::{self, Join, JoinConstraint, JoinOperator, TableFactor, TableWithJoins, Value};

use crate::parse::{nested, plain};

fn uses_columns(table: &TableFactor) -> bool {
    matches!(table, TableFactor::UNNEST { array_exprs, alias: Some(_), with_offset: false, .. } if !columns_in(array_exprs).is_empty())
}

fn is_planned_here(join: &Join) -> bool {
    uses_columns(&join.relation)
        || matches!(&join.join_operator, JoinOperator::AsOf { match_condition, .. } if AsofKind::of(match_condition).is_some())
}

/// Makes `a, unnest(a.items)` one chain, and puts the chains that are planned here in parentheses.
pub fn expose(from: &mut Vec<TableWithJoins>) {
    let crossed =
        |relation| Join { relation, global: false, join_operator: JoinOperator::CrossJoin(JoinConstraint::None) };
    for next in std::mem::take(from) {
        if uses_columns(&next.relation) && !from.is_empty() {
            let between = from.split_off(1).into_iter().map(nested);
            from[0].joins.extend(between.chain([next.relation]).map(crossed).chain(next.joins));
        } else {
            from.push(next);
        }
    }
    for chain in from.iter_mut().filter(|chain| chain.joins.iter().any(is_planned_here)) {
        *chain = TableWithJoins { relation: nested(chain.clone()), joins: Vec::new() };
    }
}

#[derive(Debug)]
pub struct Laterals;

impl RelationPlanner for Laterals {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let (mut chain, alias, last) = match relation {
            TableFactor::NestedJoin { table_with_joins, alias }
                if let Some(last) = table_with_joins.joins.iter().rposition(is_planned_here) =>
            {
                (*table_with_joins, alias, last)
            }
            other => return Ok(RelationPlanning::Original(Box::new(other))),
        };
        let later = chain.joins.split_off(last + 1);
        if !later.is_empty() {
            let table_with_joins = Box::new(TableWithJoins { relation: nested(chain), joins: later });
            return Ok(RelationPlanning::Original(Box::new(TableFactor::NestedJoin { table_with_joins, alias })));
        }
        let join = chain.joins.remove(last);
        let left = context.plan(nested(chain))?;
        let plan = if uses_columns(&join.relation) {
            unnested(left, join, context)?
        } else {
            super::asof::join(left, join, context)?
        };
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias))))
    }
}

fn unnested(left: LogicalPlan, join: Join, context: &mut dyn RelationPlannerContext) -> Result<LogicalPlan> {
    use JoinOperator::{CrossJoin, Inner, Left, LeftOuter};
    let is_true = |condition: &ast::Expr| *condition == ast::Expr::value(Value::Boolean(true));
    let (null_handling, condition) = match join.join_operator {
        CrossJoin(JoinConstraint::None) | JoinOperator::Join(JoinConstraint::None) => (NullHandling::Drop, None),
        JoinOperator::Join(JoinConstraint::On(condition)) | Inner(JoinConstraint::On(condition)) => {
            (NullHandling::Drop, Some(condition))
        }
        Left(JoinConstraint::On(condition)) | LeftOuter(JoinConstraint::On(condition)) if is_true(&condition) => {
            (NullHandling::PreserveAndExpandEmpty, None)
        }
        _ => return plan_err!("`unnest` of a column is joined by a comma, by JOIN, or by LEFT JOIN with `ON true`"),
    };
    let TableFactor::UNNEST { array_exprs, alias: Some(alias), .. } = join.relation else { return Ok(left) };
    let of_left = Vec::from_iter(left.schema().columns().into_iter().map(Expr::Column));
    let (mut with_lists, mut with_items, mut lists) = (of_left.clone(), of_left, Vec::new());
    for (list, column) in array_exprs.into_iter().zip(&alias.columns) {
        let list = context.sql_to_expr(list, left.schema())?;
        if !list.get_type(left.schema())?.is_list() {
            return plan_err!(
                "`{}` is no list, so it makes no rows; a map needs two names, for its keys and its values",
                list.schema_name()
            );
        }
        // The engine drops the table's name from a column that it unnests, so the column gets its names afterwards.
        let unnamed = Column::from_name(format!("__list_{}", lists.len()));
        with_lists.push(list.alias(&unnamed.name));
        with_items.push(
            Expr::Column(unnamed.clone())
                .alias_qualified(Some(TableReference::bare(plain(&alias.name))), plain(&column.name)),
        );
        lists.push(unnamed);
    }
    let options = UnnestOptions::new().with_null_handling(null_handling);
    let rows = LogicalPlanBuilder::from(left)
        .project(with_lists)?
        .unnest_columns_with_options(lists, options)?
        .project(with_items)?;
    match condition.map(|condition| context.sql_to_expr(condition, rows.schema())).transpose()? {
        Some(condition) => rows.filter(condition)?.build(),
        None => rows.build(),
    }
}
