//! Clauses of DuckDB and Spark, spelled as the engine knows them.

use std::ops::ControlFlow;

use ckb_analysis::sql::walk::walk_mut;
use ckb_analysis::sql::{Dialect, columns_in};
use datafusion::sql::sqlparser::ast::{
    Expr, Fetch, LimitClause, OrderByKind, Query, Select, SelectFlavor, SelectItem, SetExpr, SetOperator, Statement,
    TableFactor, VisitorMut,
};

use super::{checks, generators, pivots, samples};
use crate::functions::takes_many_rows;
use crate::parse::{number, outcome, plain, proceed};
use crate::{Error, Result};

pub fn spell_out(statement: &mut Statement, dialect: Dialect) -> Result<()> {
    outcome(walk_mut(statement, &mut Clauses(dialect)))
}

struct Clauses(Dialect);

impl VisitorMut for Clauses {
    type Break = Error;

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        minus_as_except(&mut query.body);
        fetch_as_limit(query);
        order_by_aliases(query);
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        if select.flavor == SelectFlavor::FromFirstNoSelect {
            select.flavor = SelectFlavor::Standard;
            select.projection = vec![SelectItem::Wildcard(Default::default())];
        }
        proceed(checks::as_violations(select))?;
        proceed(generators::in_select(select))
    }

    fn post_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Error> {
        proceed(generators::in_table(table))?;
        proceed(samples::spell_out(table, self.0))?;
        proceed(pivots::spell_out(table, self.0))
    }
}

fn minus_as_except(body: &mut SetExpr) {
    if let SetExpr::SetOperation { left, op, right, .. } = body {
        if *op == SetOperator::Minus {
            *op = SetOperator::Except;
        }
        minus_as_except(left);
        minus_as_except(right);
    }
}

/// The engine refuses the forms that are left.
fn fetch_as_limit(query: &mut Query) {
    let Some(Fetch { with_ties: false, percent: false, quantity }) = &query.fetch else { return };
    let no_limit = LimitClause::LimitOffset { limit: None, offset: None, limit_by: Vec::new() };
    if let LimitClause::LimitOffset { limit: limit @ None, .. } = query.limit_clause.get_or_insert(no_limit) {
        *limit = Some(quantity.clone().unwrap_or(number(1)));
        query.fetch = None;
    }
}

/// In `SELECT sum(qty) AS qty ... ORDER BY sum(qty)`, the engine would take the second `qty` for the alias.
fn order_by_aliases(query: &mut Query) {
    let (SetExpr::Select(select), Some(order)) = (&*query.body, &mut query.order_by) else { return };
    let OrderByKind::Expressions(keys) = &mut order.kind else { return };
    for item in &select.projection {
        if let SelectItem::ExprWithAlias { expr, alias } = item
            && takes_many_rows(expr)
            && columns_in(expr).iter().any(|column| plain(column) == plain(alias))
        {
            for key in keys.iter_mut().filter(|key| key.expr == *expr) {
                key.expr = Expr::Identifier(alias.clone());
            }
        }
    }
}
