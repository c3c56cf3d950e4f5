//! The names that a piece of code binds in its own scope.

use std::collections::BTreeSet;

use ruff_python_ast::visitor::{Visitor, walk_expr, walk_stmt};
use ruff_python_ast::{Alias, Comprehension, Expr, Stmt};

#[derive(Default)]
pub struct Bindings {
    pub bound: BTreeSet<String>,
    pub declared_global: BTreeSet<String>,
}

impl Bindings {
    pub fn of(body: &[Stmt]) -> Self {
        let mut bindings = Self::default();
        bindings.visit_body(body);
        bindings
    }

    pub fn of_target(target: &Expr) -> Self {
        let mut bindings = Self::default();
        bindings.visit_expr(target);
        bindings
    }
}

/// `import a.b` binds `a`.
pub fn bound_name(alias: &Alias) -> &str {
    alias.asname.as_ref().map_or_else(|| alias.name.split('.').next().unwrap_or_default(), |name| name.as_str())
}

impl Visitor<'_> for Bindings {
    fn visit_stmt(&mut self, statement: &Stmt) {
        match statement {
            Stmt::FunctionDef(function) => drop(self.bound.insert(function.name.to_string())),
            Stmt::ClassDef(class) => drop(self.bound.insert(class.name.to_string())),
            Stmt::Global(global) => self.declared_global.extend(global.names.iter().map(ToString::to_string)),
            _ => walk_stmt(self, statement),
        }
    }

    fn visit_expr(&mut self, expr: &Expr) {
        match expr {
            Expr::Name(name) if !name.ctx.is_load() => drop(self.bound.insert(name.id.to_string())),
            Expr::Lambda(_) => {}
            _ => walk_expr(self, expr),
        }
    }

    fn visit_alias(&mut self, alias: &Alias) {
        self.bound.insert(bound_name(alias).to_owned());
    }

    /// Its target lives in a scope of its own.
    fn visit_comprehension(&mut self, _: &Comprehension) {}
}
