//! A limit on nesting, since the analysis recurses as deep as the code does.

use ruff_python_ast::visitor::source_order::{SourceOrderVisitor, TraversalSignal, walk_body};
use ruff_python_ast::{AnyNodeRef, Stmt};

/// CPython's own compiler gives up before this.
pub const MOST_NESTING: usize = 5000;

#[derive(Default)]
struct Depth {
    now: usize,
    is_over: bool,
}

impl SourceOrderVisitor<'_> for Depth {
    fn enter_node(&mut self, _: AnyNodeRef) -> TraversalSignal {
        self.now += 1;
        self.is_over |= self.now > MOST_NESTING;
        if self.is_over { TraversalSignal::Skip } else { TraversalSignal::Traverse }
    }

    fn leave_node(&mut self, _: AnyNodeRef) {
        self.now -= 1;
    }
}

pub fn nests_too_deep(body: &[Stmt]) -> bool {
    let mut depth = Depth::default();
    walk_body(&mut depth, body);
    depth.is_over
}
