//! SQL text as a syntax tree, and the small pieces of one that rewrites are made of.

use ckb_analysis::sql::{self, Dialect};
use datafusion::sql::sqlparser::ast::{Expr, Statement};

use crate::{Error, Result};

pub fn statement(text: &str, dialect: Dialect) -> Result<Statement> {
    sql::statement(text, dialect).map_err(syntax_error)
}

/// For expressions that ckb itself writes.
pub fn expression(text: &str) -> Result<Expr> {
    sql::expression(text).map_err(syntax_error)
}

fn syntax_error(error: ckb_analysis::Error) -> Error {
    Error::Query { cause: error.cause, hint: error.hint, at: None }
}
