//! Finds the names without a table that belong to one `SELECT`.

use std::ops::ControlFlow;

use ckb_analysis::sql::walk::walk_mut;
use datafusion::sql::sqlparser::ast::{Expr, Query, VisitMut, VisitorMut};

use crate::functions::takes_many_rows;
use crate::parse::plain;

/// Calls `each` with every bare name that is no lambda's parameter and in no subquery, and with whether it is in an aggregate.
pub fn visit_names(node: &mut impl VisitMut, each: impl FnMut(&mut Expr, String, bool)) {
    let _ = walk_mut(node, &mut BareNames { each, queries: 0, aggregates: 0, parameters: Vec::new() });
}

struct BareNames<F> {
    each: F,
    queries: usize,
    aggregates: usize,
    /// Those of each lambda that it is in.
    parameters: Vec<Vec<String>>,
}

impl<F: FnMut(&mut Expr, String, bool)> VisitorMut for BareNames<F> {
    type Break = ();

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.queries += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.queries -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        self.aggregates += usize::from(takes_many_rows(expr));
        if let Expr::Lambda(lambda) = expr {
            self.parameters.push(lambda.params.iter().map(|parameter| plain(&parameter.name)).collect());
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        self.aggregates -= usize::from(takes_many_rows(expr));
        match expr {
            Expr::Lambda(_) => drop(self.parameters.pop()),
            Expr::Identifier(name) if self.queries == 0 && !self.parameters.concat().contains(&plain(name)) => {
                let name = plain(name);
                (self.each)(expr, name, self.aggregates > 0);
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }
}
