//! SQL text as a syntax tree.

use datafusion::sql::sqlparser::ast::{Expr, Statement};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};

use crate::{Error, Result};

pub fn statement(text: &str) -> Result<Statement> {
    parser(text).and_then(|mut parser| parser.parse_statement()).map_err(syntax_error)
}

fn parser(text: &str) -> std::result::Result<Parser<'static>, ParserError> {
    Parser::new(&GenericDialect).with_recursion_limit(200).try_with_sql(text)
}

fn syntax_error(error: ParserError) -> Error {
    Error::Engine(error.to_string())
}

/// For expressions that ckb itself writes.
pub fn expression(text: &str) -> Result<Expr> {
    parser(text).and_then(|mut parser| parser.parse_expr()).map_err(syntax_error)
}
