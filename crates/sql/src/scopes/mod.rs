//! Rewrites that need the columns of a `SELECT`'s tables, made before the engine plans it.
//!
//! Only the engine knows those columns. So it is given a copy of the statement in which each such `FROM` is a probe, and is stopped at the
//! first that it meets. That `SELECT` is then rewritten, and the next is probed.

pub mod bare_names;
mod probe;
mod select_list;

use std::ops::ControlFlow;

use ckb_analysis::sql::Dialect;
use ckb_analysis::sql::walk::walk_mut;
use datafusion::common::{Column, DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::helpers::attached_token::AttachedToken;
use datafusion::sql::sqlparser::ast::{Expr, Query, Select, SetExpr, Statement, TableFactor, VisitorMut};
use datafusion::sql::sqlparser::tokenizer::Token;

use crate::joins::keys::Scope;
use crate::joins::{Spellings, gather};
use crate::names::Names;
use probe::Finding;

pub async fn spell_out(statement: &mut Statement, state: &SessionState, names: &Names, dialect: Dialect) -> Result<()> {
    let _ = walk_mut(statement, &mut Spellings);
    loop {
        let (mut probed, mut pass) = (statement.clone(), Pass::new(names, dialect, None));
        walk_mut(&mut probed, &mut pass).break_value().map_or(Ok(()), Err)?;
        if pass.met == 0 {
            // A `SELECT` with no tables has been rewritten without a probe.
            *statement = probed;
            return Ok(());
        }
        let Some(finding) = probe::first_met(probed, state).await? else { return Ok(()) };
        walk_mut(statement, &mut Pass::new(names, dialect, Some(finding))).break_value().map_or(Ok(()), Err)?;
    }
}

/// With a finding, it rewrites that `SELECT`. Without, it makes probes of all.
struct Pass<'a> {
    names: &'a Names,
    dialect: Dialect,
    finding: Option<Finding>,
    met: usize,
    /// How many expressions and lateral subqueries it is in. There a name may be a column of the query outside.
    depth: usize,
    /// The addresses of those whose query has an `ORDER BY` that needs their columns.
    sorted: Vec<usize>,
    /// For the `ORDER BY` of the one that was rewritten: its address, its columns, and its join keys.
    rewritten: Option<(usize, Vec<Column>, Option<Scope>)>,
}

fn address(select: &Select) -> usize {
    std::ptr::from_ref(select).addr()
}

impl<'a> Pass<'a> {
    fn new(names: &'a Names, dialect: Dialect, finding: Option<Finding>) -> Self {
        Self { names, dialect, finding, met: 0, depth: 0, sorted: Vec::new(), rewritten: None }
    }

    fn rewrite(&mut self, select: &mut Select, tables: Vec<Vec<Column>>, has_keys: bool) -> Result<()> {
        let columns = tables.concat();
        select_list::spell_out_patterns(select, &columns, self.names)?;
        if self.depth == 0 {
            select_list::spell_out_aliases(select, &columns, self.dialect)?;
        }
        let scope = has_keys.then(|| Scope::spell_out(select, tables)).transpose()?;
        self.rewritten = Some((address(select), columns, scope));
        // This marks it as done.
        select.select_token = AttachedToken::empty();
        Ok(())
    }
}

impl VisitorMut for Pass<'_> {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Self::Break> {
        if let SetExpr::Select(select) = &*query.body
            && select_list::aggregates_an_alias(select, &query.order_by)
        {
            self.sorted.push(address(select));
        }
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<Self::Break> {
        let mut tables = Vec::new();
        let has_keys = select.from.iter_mut().fold(false, |has_keys, from| gather(from, &mut tables) | has_keys);
        let needs_columns = has_keys
            || self.sorted.contains(&address(select))
            || select_list::has_pattern(select)
            || (self.depth == 0 && select_list::may_use_an_alias(select));
        if !needs_columns || select.select_token.0.token == Token::EOF {
            return ControlFlow::Continue(());
        }
        self.met += usize::from(!tables.is_empty());
        let columns = match &mut self.finding {
            _ if tables.is_empty() => Vec::new(),
            Some((number, columns)) if *number == self.met => std::mem::take(columns),
            Some(_) => return ControlFlow::Continue(()),
            None => {
                select.from = Vec::from_iter(probe::of(&tables, self.met));
                return ControlFlow::Continue(());
            }
        };
        self.rewrite(select, columns, has_keys).map_or_else(ControlFlow::Break, ControlFlow::Continue)
    }

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Self::Break> {
        if let (SetExpr::Select(select), Some((rewritten, columns, scope))) = (&*query.body, &self.rewritten)
            && address(select) == *rewritten
        {
            scope.iter().for_each(|scope| scope.spell_out_order(select, &mut query.order_by));
            select_list::qualify_aggregated(&mut query.order_by, columns);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, _: &mut Expr) -> ControlFlow<Self::Break> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, _: &mut Expr) -> ControlFlow<Self::Break> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Self::Break> {
        self.depth += usize::from(matches!(table, TableFactor::Derived { lateral: true, .. }));
        ControlFlow::Continue(())
    }

    fn post_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Self::Break> {
        self.depth -= usize::from(matches!(table, TableFactor::Derived { lateral: true, .. }));
        ControlFlow::Continue(())
    }
}
