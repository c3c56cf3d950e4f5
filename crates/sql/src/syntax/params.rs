//! Puts params into a syntax tree, and names the columns that later steps rewrite.
//!
//! Params go in as literal nodes. The engine's own placeholders have no type while the
//! query is planned, so many functions refuse them; and text would have to be escaped.

use std::ops::ControlFlow;

use ckb_analysis::sql::Dialect;
use ckb_analysis::sql::walk::{has_expression, walk_mut};
use ckb_model::{Params, Value};
use datafusion::sql::sqlparser::ast::{
    self, AccessExpr, Array, DictionaryField, Expr, Ident, Select, SelectItem, Statement, VisitorMut,
};

use crate::functions::{name_of, unknown_function};
use crate::parse::{expression, outcome, proceed};
use crate::{Error, Result};

pub fn bind(statement: &mut Statement, params: &Params, dialect: Dialect) -> Result<()> {
    outcome(walk_mut(statement, &mut Binder { params, dialect }))
}

struct Binder<'a> {
    params: &'a Params,
    dialect: Dialect,
}

impl Binder<'_> {
    /// The value of `$name` or `$name.key`.
    fn param(&self, expr: &Expr) -> Option<&Value> {
        match expr {
            Expr::Value(ast::ValueWithSpan { value: ast::Value::Placeholder(name), .. }) => {
                self.params.get(name.strip_prefix('$')?)
            }
            Expr::CompoundFieldAccess { root, access_chain } => {
                access_chain.iter().try_fold(self.param(root)?, |value, access| match (value, access) {
                    (Value::Map(entries), AccessExpr::Dot(Expr::Identifier(key))) => entries.get(&key.value),
                    _ => None,
                })
            }
            _ => None,
        }
    }

    fn bind(&self, expr: &mut Expr) -> Result<()> {
        if let Expr::InList { list, negated, .. } = expr
            && let [only] = &list[..]
            && let Some(Value::List(items)) = self.param(only)
        {
            *list = items.iter().map(|item| literal(item, self.dialect)).collect::<Result<_>>()?;
            if items.is_empty() {
                *expr = Expr::value(ast::Value::Boolean(*negated));
            }
        } else if let Expr::Interval(interval) = expr
            && let Some(value) = self.param(&interval.value)
        {
            *interval.value = Expr::value(ast::Value::SingleQuotedString(value.for_shell()));
        } else if let Some(value) = self.param(expr) {
            *expr = literal(value, self.dialect)?;
        }
        Ok(())
    }

    /// In parentheses, `ORDER BY $n` is a value and not a column's position.
    fn keep_a_value(&self, expr: &mut Expr) {
        if self.param(expr).is_some() {
            *expr = Expr::Nested(Box::new(expr.clone()));
        }
    }

    fn is_rewritten(&self, expr: &Expr) -> bool {
        has_expression(expr, |inner| self.param(inner).is_some() || super::expressions::is_rewritten(inner))
    }
}

fn literal(value: &Value, dialect: Dialect) -> Result<Expr> {
    let literal = |value| literal(value, dialect);
    Ok(match value {
        Value::Null => Expr::value(ast::Value::Null),
        Value::Bool(value) => Expr::value(ast::Value::Boolean(*value)),
        Value::Float(number) if !number.is_finite() => expression(&format!("CAST('{number}' AS DOUBLE)"))?,
        // With no exponent, Spark's dialect would take it for a decimal.
        Value::Float(number) if dialect == Dialect::Spark => {
            Expr::value(ast::Value::Number(format!("{number:e}"), false))
        }
        Value::Int(_) | Value::Float(_) => Expr::value(ast::Value::Number(value.to_string(), false)),
        Value::Text(text) => Expr::value(ast::Value::SingleQuotedString(text.clone())),
        Value::List(items) => {
            Expr::Array(Array { elem: items.iter().map(literal).collect::<Result<_>>()?, named: false })
        }
        Value::Map(entries) => {
            let field = |(key, value): (&String, _)| {
                Ok(DictionaryField { key: Ident::with_quote('"', key), value: Box::new(literal(value)?) })
            };
            Expr::Dictionary(entries.iter().map(field).collect::<Result<_>>()?)
        }
    })
}

impl VisitorMut for Binder<'_> {
    type Break = Error;

    /// A column is named for what the user wrote, not for what it is turned into.
    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        for item in &mut select.projection {
            if let SelectItem::UnnamedExpr(expr) = item
                && self.is_rewritten(expr)
                && !super::generators::is_generator(expr)
            {
                *item =
                    SelectItem::ExprWithAlias { alias: Ident::with_quote('"', expr.to_string()), expr: expr.clone() };
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_order_by_expr(&mut self, order: &mut ast::OrderByExpr) -> ControlFlow<Error> {
        self.keep_a_value(&mut order.expr);
        ControlFlow::Continue(())
    }

    fn pre_visit_group_by(&mut self, groups: &mut ast::GroupByExpr) -> ControlFlow<Error> {
        if let ast::GroupByExpr::Expressions(keys, _) = groups {
            keys.iter_mut().for_each(|key| self.keep_a_value(key));
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        // The parser takes a column named `user` for a function.
        if let Expr::Function(function) = expr
            && function.args == ast::FunctionArguments::None
            && let [ast::ObjectNamePart::Identifier(name)] = &function.name.0[..]
            && name.value.eq_ignore_ascii_case("user")
        {
            *expr = Expr::Identifier(name.clone());
        }
        // Kernels and the definitions' own parts trust their callers for the types of their arguments.
        if let Expr::Function(function) = expr
            && let name = name_of(function)
            && (name.contains('.') || name.starts_with('_'))
        {
            return ControlFlow::Break(unknown_function(&name, ""));
        }
        proceed(self.bind(expr))
    }
}
