//! Kinds of join that the engine lacks, or gets wrong.

mod asof;
pub mod keys;
pub mod laterals;

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{JoinConstraint, JoinOperator, Select, TableFactor, TableWithJoins, VisitorMut};

use crate::parse::{derived, nested};
use keys::constraint_of;

/// Writes joins in the ways that this module and the engine know.
pub struct Spellings;

impl VisitorMut for Spellings {
    type Break = ();

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        for operator in select.from.iter_mut().flat_map(|from| &mut from.joins).map(|join| &mut join.join_operator) {
            match operator {
                JoinOperator::Semi(by) => *operator = JoinOperator::LeftSemi(by.clone()),
                JoinOperator::Anti(by) => *operator = JoinOperator::LeftAnti(by.clone()),
                _ => {}
            }
        }
        laterals::expose(&mut select.from);
        ControlFlow::Continue(())
    }

    /// `(a JOIN b USING (k)) t` becomes a subquery.
    fn post_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<()> {
        if let TableFactor::NestedJoin { table_with_joins, alias: alias @ Some(_) } = factor
            && gather(table_with_joins, &mut Vec::new())
            && let Ok(subquery) = derived("SELECT *", nested((**table_with_joins).clone()), alias.clone(), |_| {})
        {
            *factor = subquery;
        }
        ControlFlow::Continue(())
    }
}

/// Adds the tables in order, and says whether any are joined by names.
pub fn gather(from: &mut TableWithJoins, tables: &mut Vec<TableFactor>) -> bool {
    let mut add = |factor: &mut TableFactor| match factor {
        TableFactor::NestedJoin { table_with_joins, alias: None } => gather(table_with_joins, tables),
        _ => {
            tables.push(factor.clone());
            false
        }
    };
    let mut is_by_names = add(&mut from.relation);
    for join in &mut from.joins {
        is_by_names |= add(&mut join.relation);
        is_by_names |= matches!(constraint_of(join), Some((_, JoinConstraint::Using(_) | JoinConstraint::Natural)));
    }
    is_by_names
}
