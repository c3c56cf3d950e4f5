//! Changes made to a query's syntax tree before it is planned.

mod expressions;
mod params;

use ckb_analysis::sql::{Dialect, materialize_random_ctes};
use ckb_model::Params;
use datafusion::sql::sqlparser::ast::Statement;

pub use expressions::in_default_dialect;

use crate::{Result, parse};

pub fn prepare(text: &str, params: &Params) -> Result<Statement> {
    let mut statement = parse::statement(text, Dialect::Default)?;
    materialize_random_ctes(&mut statement);
    params::bind(&mut statement, params)?;
    in_default_dialect(&mut statement)?;
    Ok(statement)
}
