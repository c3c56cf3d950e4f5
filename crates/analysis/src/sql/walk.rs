//! Walks a syntax tree with any visitor, through one copy of the parser's code for that.
//!
//! The parser's own `visit` is compiled anew for each visitor, over every kind of statement. That takes seconds for each.

use std::ops::ControlFlow;

use sqlparser::ast::{
    Expr, GroupByExpr, Ident, ObjectName, OrderBy, OrderByExpr, Query, Select, Statement, TableFactor, ValueWithSpan,
    Visit, VisitMut, Visitor, VisitorMut,
};

/// A visitor whose type is not known to the parser's code.
struct Erased<'a, V: ?Sized>(&'a mut V);

/// A visitor with what it has stopped at, so that the parser's code need not know that type either.
struct Stopping<'a, V, B> {
    visitor: &'a mut V,
    outcome: ControlFlow<B>,
}

macro_rules! forward {
    ($($before:ident $after:ident $node:ty,)*) => {
        forward!(Visitor: $($before &$node, $after &$node,)*);
        forward!(VisitorMut: $($before &mut $node, $after &mut $node,)*);
    };
    ($kind:ident: $($hook:ident $node:ty,)*) => {
        impl $kind for Erased<'_, dyn $kind<Break = ()> + '_> {
            type Break = ();

            $(fn $hook(&mut self, node: $node) -> ControlFlow<()> {
                self.0.$hook(node)
            })*
        }

        impl<V: $kind> $kind for Stopping<'_, V, V::Break> {
            type Break = ();

            $(fn $hook(&mut self, node: $node) -> ControlFlow<()> {
                self.visitor.$hook(node).map_break(|cause| self.outcome = ControlFlow::Break(cause))
            })*
        }
    };
}

forward! {
    pre_visit_statement post_visit_statement Statement,
    pre_visit_query post_visit_query Query,
    pre_visit_select post_visit_select Select,
    pre_visit_table_factor post_visit_table_factor TableFactor,
    pre_visit_relation post_visit_relation ObjectName,
    pre_visit_group_by post_visit_group_by GroupByExpr,
    pre_visit_order_by post_visit_order_by OrderBy,
    pre_visit_order_by_expr post_visit_order_by_expr OrderByExpr,
    pre_visit_expr post_visit_expr Expr,
    pre_visit_value post_visit_value ValueWithSpan,
    pre_visit_ident post_visit_ident Ident,
}

pub fn walk<V: Visitor>(node: &impl Visit, visitor: &mut V) -> ControlFlow<V::Break> {
    let mut stopping = Stopping { visitor, outcome: ControlFlow::Continue(()) };
    let _ = node.visit(&mut Erased::<dyn Visitor<Break = ()>>(&mut stopping));
    stopping.outcome
}

pub fn walk_mut<V: VisitorMut>(node: &mut impl VisitMut, visitor: &mut V) -> ControlFlow<V::Break> {
    let mut stopping = Stopping { visitor, outcome: ControlFlow::Continue(()) };
    let _ = node.visit(&mut Erased::<dyn VisitorMut<Break = ()>>(&mut stopping));
    stopping.outcome
}

struct EachExpression<F>(F);

impl<F: FnMut(&Expr) -> bool> Visitor for EachExpression<F> {
    type Break = ();

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        if self.0(expr) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

impl<F: FnMut(&mut Expr)> VisitorMut for EachExpression<F> {
    type Break = ();

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        self.0(expr);
        ControlFlow::Continue(())
    }
}

/// Tries the outer expressions first, and stops at the first that passes.
pub fn has_expression(node: &impl Visit, test: impl FnMut(&Expr) -> bool) -> bool {
    walk(node, &mut EachExpression(test)).is_break()
}

/// Changes the inner expressions first, and does not enter what `change` has put in.
pub fn change_expressions(node: &mut impl VisitMut, change: impl FnMut(&mut Expr)) {
    let _ = walk_mut(node, &mut EachExpression(change));
}

/// The names after `FROM` and `JOIN`, at any depth.
pub fn table_names(node: &impl Visit) -> Vec<ObjectName> {
    struct Collector(Vec<ObjectName>);

    impl Visitor for Collector {
        type Break = ();

        fn pre_visit_relation(&mut self, name: &ObjectName) -> ControlFlow<()> {
            self.0.push(name.clone());
            ControlFlow::Continue(())
        }
    }

    let mut collector = Collector(Vec::new());
    let _ = walk(node, &mut collector);
    collector.0
}
