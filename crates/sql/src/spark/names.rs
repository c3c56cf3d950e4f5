//! The names that Spark gives to columns with no alias. Its names for other expressions than these have more in them than the query's text.

use std::ops::ControlFlow;

use ckb_analysis::sql::walk::walk_mut;
use datafusion::sql::sqlparser::ast::{AccessExpr, Expr, Select, SelectItem, Statement, VisitorMut};

use crate::parse::{self, quoted};
use crate::syntax::generators::is_generator;

pub fn name_columns(statement: &mut Statement) {
    let _ = walk_mut(statement, &mut Namer);
}

struct Namer;

impl VisitorMut for Namer {
    type Break = ();

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        for item in &mut select.projection {
            let SelectItem::UnnamedExpr(expr) = item else { continue };
            let name = match &*expr {
                Expr::Identifier(_) | Expr::CompoundIdentifier(_) => continue,
                _ if is_generator(expr) || expr.to_string().eq_ignore_ascii_case("user") => continue,
                Expr::Cast { expr: column, .. }
                    if matches!(**column, Expr::Identifier(_) | Expr::CompoundIdentifier(_)) =>
                {
                    name_of(column)
                }
                other => name_of(other),
            };
            *item = SelectItem::ExprWithAlias { expr: parse::take(expr), alias: quoted(name) };
        }
        ControlFlow::Continue(())
    }
}

fn name_of(expr: &Expr) -> String {
    match expr {
        Expr::Identifier(name) => name.value.clone(),
        Expr::CompoundIdentifier(parts) if let Some(last) = parts.last() => last.value.clone(),
        Expr::CompoundFieldAccess { access_chain, .. } if let Some(AccessExpr::Dot(last)) = access_chain.last() => {
            name_of(last)
        }
        Expr::Nested(inner) => name_of(inner),
        Expr::Value(literal) if let Some(text) = literal.clone().into_string() => text,
        Expr::BinaryOp { left, op, right } => format!("({} {op} {})", name_of(left), name_of(right)),
        Expr::Function(function) if function.to_string() == "count(*)" => "count(1)".to_owned(),
        Expr::Function(function)
            if let Some(arguments) = parse::arguments(function)
                && parse::call(&function.name.to_string(), arguments.clone()) == *expr =>
        {
            format!("{}({})", function.name, Vec::from_iter(arguments.iter().map(name_of)).join(", "))
        }
        other => other.to_string(),
    }
}
