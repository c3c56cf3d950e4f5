//! Digests of statements that comments, layout, quotes and spare parentheses do not change.

use std::hash::{Hash, Hasher};

use ckb_model::Digest;
use ruff_python_ast::Stmt;
use ruff_python_ast::comparable::ComparableStmt;
use ruff_python_ast::visitor::transformer::{Transformer, walk_stmt};

pub fn with_docstrings(statement: &Stmt) -> Digest {
    let mut hasher = PortableHasher(blake3::Hasher::new_derive_key("ckb python 1"));
    ComparableStmt::from(statement).hash(&mut hasher);
    hasher.0.finalize().into()
}

/// A decorator may read its function's docstring, and a base class its subclass's, so those stay.
pub fn without_docstrings(statement: &Stmt) -> Digest {
    let mut statement = statement.clone();
    DropDocstrings.visit_stmt(&mut statement);
    with_docstrings(&statement)
}

pub fn is_bare_string(statement: &Stmt) -> bool {
    statement.as_expr_stmt().is_some_and(|statement| statement.value.is_string_literal_expr())
}

struct DropDocstrings;

impl Transformer for DropDocstrings {
    fn visit_stmt(&self, statement: &mut Stmt) {
        if let Stmt::FunctionDef(function) = statement
            && function.decorator_list.is_empty()
        {
            function.body.retain(|inner| !is_bare_string(inner));
        }
        walk_stmt(self, statement);
    }
}

/// Writes lengths and tags at one width, so that the digest does not depend on the machine.
struct PortableHasher(blake3::Hasher);

impl Hasher for PortableHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn write_usize(&mut self, number: usize) {
        self.write(&(number as u64).to_le_bytes());
    }

    fn finish(&self) -> u64 {
        u64::from_le_bytes(self.0.finalize().as_bytes().as_chunks().0[0])
    }
}
