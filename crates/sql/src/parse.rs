//! SQL text as a syntax tree, and the small pieces of one that rewrites are made of.

use std::ops::ControlFlow;

pub use ckb_analysis::sql::call;
use ckb_analysis::sql::{self, Dialect};
use datafusion::sql::sqlparser::ast::{
    Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, Query, Select, SetExpr, Statement,
    TableAlias, TableAliasColumnDef, TableFactor, TableWithJoins, Value,
};

use crate::{Error, Result};

pub fn statement(text: &str, dialect: Dialect) -> Result<Statement> {
    sql::statement(text, dialect).map_err(syntax_error)
}

/// For expressions that ckb itself writes.
pub fn expression(text: &str) -> Result<Expr> {
    sql::expression(text).map_err(syntax_error)
}

/// For queries that ckb itself writes.
pub fn query(text: &str) -> Result<Box<Query>> {
    match statement(text, Dialect::Default)? {
        Statement::Query(query) => Ok(query),
        _ => Err(Error::Engine(format!("`{text}` is no query"))),
    }
}

/// A subquery in `FROM`. `text` is one `SELECT`, which gets `source` as its table and then goes through `change`.
pub fn derived(
    text: &str,
    source: TableFactor,
    alias: Option<TableAlias>,
    change: impl FnOnce(&mut Select),
) -> Result<TableFactor> {
    let mut subquery = query(text)?;
    if let SetExpr::Select(select) = &mut *subquery.body {
        select.from = vec![TableWithJoins { relation: source, joins: Vec::new() }];
        change(select);
    }
    Ok(TableFactor::Derived { lateral: false, subquery, alias, sample: None })
}

pub fn table_alias(name: Ident, columns: Vec<Ident>) -> TableAlias {
    let columns = columns.into_iter().map(|name| TableAliasColumnDef { name, data_type: None }).collect();
    TableAlias { explicit: true, name, columns, at: None }
}

pub fn nested(joined: TableWithJoins) -> TableFactor {
    TableFactor::NestedJoin { table_with_joins: Box::new(joined), alias: None }
}

fn syntax_error(error: ckb_analysis::Error) -> Error {
    Error::Query { cause: error.cause, hint: error.hint, at: None }
}

pub fn text(value: impl Into<String>) -> Expr {
    Expr::value(Value::SingleQuotedString(value.into()))
}

pub fn number(value: impl ToString) -> Expr {
    Expr::value(Value::Number(value.to_string(), false))
}

pub fn quoted(name: impl Into<String>) -> Ident {
    Ident::with_quote('"', name)
}

/// A name as the engine compares it.
pub fn plain(name: &Ident) -> String {
    if name.quote_style.is_some() { name.value.clone() } else { name.value.to_ascii_lowercase() }
}

/// `None` if one of them is named, a `*` or a query.
pub fn arguments(function: &Function) -> Option<Vec<Expr>> {
    let value = |argument: &FunctionArg| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Some(value.clone()),
        _ => None,
    };
    match &function.args {
        FunctionArguments::None => Some(Vec::new()),
        FunctionArguments::Subquery(_) => None,
        FunctionArguments::List(list) => list.args.iter().map(value).collect(),
    }
}

/// Takes an expression out of the tree, for one that will hold it.
pub fn take(expr: &mut Expr) -> Expr {
    std::mem::replace(expr, Expr::value(Value::Null))
}

/// For a visitor, which an error stops.
pub fn proceed(outcome: Result<()>) -> ControlFlow<Error> {
    outcome.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

pub fn outcome(visit: ControlFlow<Error>) -> Result<()> {
    visit.break_value().map_or(Ok(()), Err)
}
