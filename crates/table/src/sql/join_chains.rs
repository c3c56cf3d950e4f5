//! Three or more tables joined `USING` one key.
//!
//! The engine lets a name stand for several columns only if one join pairs them all. So a later
//! join is planned with a pair for each earlier copy of its key, and loses the extra pairs once
//! every name is resolved.

use std::collections::HashSet;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, NullEquality, Result};
use datafusion::logical_expr::expr_rewriter::normalize_col;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{Expr, Join, JoinConstraint, JoinType, LogicalPlan};
use datafusion::sql::sqlparser::ast::{self, Ident, Statement, TableFactor, TableWithJoins, VisitMut, VisitorMut};

pub fn using(join: &ast::Join) -> Option<(JoinType, Vec<&Ident>)> {
    use ast::JoinConstraint::Using;
    use ast::JoinOperator::{FullOuter, Inner, Join, Left, LeftOuter, Right, RightOuter};
    let (kind, names) = match &join.join_operator {
        Join(Using(names)) | Inner(Using(names)) => (JoinType::Inner, names),
        Left(Using(names)) | LeftOuter(Using(names)) => (JoinType::Left, names),
        Right(Using(names)) | RightOuter(Using(names)) => (JoinType::Right, names),
        FullOuter(Using(names)) => (JoinType::Full, names),
        _ => return None,
    };
    Some((kind, names.iter().map(|name| name.0.last()?.as_ident()).collect::<Option<_>>()?))
}

/// Puts each later join in brackets with all before it, since the engine offers only those to a planner.
pub fn bracket(statement: &mut Statement) {
    struct Brackets;
    impl VisitorMut for Brackets {
        type Break = ();

        fn post_visit_select(&mut self, select: &mut ast::Select) -> ControlFlow<()> {
            for from in &mut select.from {
                let mut seen = HashSet::new();
                for join in std::mem::take(&mut from.joins) {
                    let keys = using(&join).into_iter().flat_map(|(_, keys)| keys);
                    let is_later = keys.filter(|key| !seen.insert(key.value.clone())).count() > 0;
                    from.joins.push(join);
                    if is_later {
                        *from = TableWithJoins { relation: bracketed(from.clone()), joins: Vec::new() };
                    }
                }
            }
            ControlFlow::Continue(())
        }
    }
    let _ = statement.visit(&mut Brackets);
}

fn bracketed(tables: TableWithJoins) -> TableFactor {
    TableFactor::NestedJoin { table_with_joins: Box::new(tables), alias: None }
}

#[derive(Debug)]
pub struct Planner;

impl RelationPlanner for Planner {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let TableFactor::NestedJoin { table_with_joins, alias } = &relation else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        let mut before = (**table_with_joins).clone();
        let last = before.joins.pop();
        let Some((last, (kind, keys))) = last.as_ref().and_then(|last| Some((last, using(last)?))) else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        let (left, right) = (context.plan(bracketed(before))?, context.plan(last.relation.clone())?);
        let mut on = Vec::new();
        for key in keys {
            let key = Column::from_name(context.normalize_ident(key.clone()));
            // These refuse a key that is missing, or is in two tables that were joined in another way.
            normalize_col(Expr::Column(key.clone()), &left)?;
            let own = normalize_col(Expr::Column(key.clone()), &right)?;
            let copies = left.schema().columns_with_unqualified_name(&key.name);
            on.extend(copies.into_iter().map(|copy| (Expr::Column(copy), own.clone())));
        }
        let (left, right, nulls) = (Arc::new(left), Arc::new(right), NullEquality::NullEqualsNothing);
        let join = Join::try_new(left, right, on, None, kind, JoinConstraint::Using, nulls, false)?;
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(LogicalPlan::Join(join), alias.clone()))))
    }
}

pub fn without_extra_pairs(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Join(mut join @ Join { join_constraint: JoinConstraint::Using, .. }) = node else {
        return Ok(Transformed::no(node));
    };
    join.on.dedup_by(|(_, later), (_, first)| later == first);
    Ok(Transformed::yes(LogicalPlan::Join(join)))
}
