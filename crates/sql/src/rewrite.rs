//! Changes made to a query's syntax tree before it is planned.
//!
//! Params go in here, as literal nodes. The engine's own placeholders have no type while the
//! query is planned, so many functions refuse them; and text would have to be escaped.

use std::ops::ControlFlow;

use ckb_analysis::sql::materialize_random_ctes;
use ckb_model::{Params, Value};
use datafusion::sql::sqlparser::ast::{
    self, AccessExpr, Array, DictionaryField, Expr, Ident, Select, SelectItem, Statement, VisitMut, VisitorMut,
};

use crate::parse::{self, expression};
use crate::{Error, Result, collect, dates};

pub fn prepare(text: &str, params: &Params) -> Result<Statement> {
    let mut statement = parse::statement(text, ckb_analysis::sql::Dialect::Default)?;
    materialize_random_ctes(&mut statement);
    match statement.visit(&mut Rewriter { params }) {
        ControlFlow::Break(error) => Err(error),
        ControlFlow::Continue(()) => Ok(statement),
    }
}

struct Rewriter<'a> {
    params: &'a Params,
}

impl Rewriter<'_> {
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
            *list = items.iter().map(literal).collect::<Result<_>>()?;
            if items.is_empty() {
                *expr = Expr::value(ast::Value::Boolean(*negated));
            }
        } else if let Expr::Interval(interval) = expr
            && let Some(value) = self.param(&interval.value)
        {
            *interval.value = Expr::value(ast::Value::SingleQuotedString(value.for_shell()));
        } else if let Some(value) = self.param(expr) {
            *expr = literal(value)?;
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
        let test = |inner: &Expr| match self.param(inner).is_some()
            || collect::is_collect(inner)
            || is_now(inner)
            || date_part(inner).is_some()
        {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        };
        ast::visit_expressions(expr, test).is_break()
    }
}

fn literal(value: &Value) -> Result<Expr> {
    Ok(match value {
        Value::Null => Expr::value(ast::Value::Null),
        Value::Bool(value) => Expr::value(ast::Value::Boolean(*value)),
        Value::Float(number) if !number.is_finite() => expression(&format!("CAST('{number}' AS DOUBLE)"))?,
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

fn is_now(expr: &Expr) -> bool {
    matches!(expr, Expr::Function(function) if ["now", "current_timestamp"].contains(&function.name.to_string().as_str()))
}

/// For `year(day)` and the like, which the engine has only as `date_part`.
fn date_part(expr: &Expr) -> Option<String> {
    let Expr::Function(function) = expr else { return None };
    let name = function.name.to_string().to_ascii_lowercase();
    ["year", "quarter", "month", "week", "day", "hour", "minute", "second"].contains(&name.as_str()).then_some(name)
}

/// Has a date pattern such as `yyyy-MM` translated, since the engine knows only `%Y-%m`.
fn with_strftime_pattern(expr: &mut Expr) -> Result<()> {
    if let Expr::Function(function) = expr
        && dates::WITH_PATTERN.contains(&function.name.to_string().to_ascii_lowercase().as_str())
        && let ast::FunctionArguments::List(list) = &mut function.args
        && let [_, ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(pattern))] = &mut list.args[..]
        && !matches!(pattern, Expr::Value(text) if text.to_string().contains('%'))
        && let Expr::Function(mut call) = expression("strftime_pattern()")?
        && let ast::FunctionArguments::List(arguments) = &mut call.args
    {
        arguments.args.push(ast::FunctionArg::Unnamed(pattern.clone().into()));
        *pattern = Expr::Function(call);
    }
    Ok(())
}

fn proceed(outcome: Result<()>) -> ControlFlow<Error> {
    outcome.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

impl VisitorMut for Rewriter<'_> {
    type Break = Error;

    /// A column is named for what the user wrote, not for what it is turned into.
    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        for item in &mut select.projection {
            if let SelectItem::UnnamedExpr(expr) = item
                && self.is_rewritten(expr)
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
        proceed(self.bind(expr))
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        // Tables keep microseconds, and the clock gives more.
        if is_now(expr) {
            return proceed(expression("date_trunc('microsecond', now())").map(|rounded| *expr = rounded));
        }
        if let (Some(part), Expr::Function(function)) = (date_part(expr), &mut *expr)
            && let ast::FunctionArguments::List(list) = &mut function.args
        {
            function.name = ast::ObjectName::from(vec![Ident::new("date_part")]);
            list.args.insert(0, ast::FunctionArg::Unnamed(Expr::value(ast::Value::SingleQuotedString(part)).into()));
        }
        proceed(with_strftime_pattern(expr).and_then(|()| collect::rewrite(expr)))
    }
}
