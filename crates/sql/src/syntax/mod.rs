//! Changes made to a query's syntax tree before it is planned.

pub mod checks;
mod clauses;
pub mod expressions;
pub mod generators;
pub mod namesakes;
mod params;
mod pivot_values;
mod pivots;
mod samples;

use ckb_analysis::sql::{Dialect, materialize_random_ctes};
use datafusion::sql::sqlparser::ast::Statement;

pub use expressions::in_default_dialect;

use crate::{Query, Result, parse, spark};

/// A syntax tree that the engine can plan, once its names are folded and its joins spelled out.
pub struct Prepared {
    pub statement: Statement,
    /// Whether it was made for the rows that the tables have now.
    pub depends_on_rows: bool,
}

pub async fn prepare(query: &Query<'_>) -> Result<Prepared> {
    let mut statement = parse::statement(query.text, query.dialect)?;
    if query.dialect == Dialect::Spark {
        spark::refuse_foreign(&statement)?;
        spark::name_columns(&mut statement);
    }
    let depends_on_rows = pivot_values::look_up(&mut statement, query).await?;
    materialize_random_ctes(&mut statement);
    params::bind(&mut statement, query.params, query.dialect)?;
    pivots::name_columns(&mut statement, query.dialect);
    match query.dialect {
        Dialect::Default => in_default_dialect(&mut statement)?,
        Dialect::Spark => spark::in_spark_dialect(&mut statement)?,
    }
    // What this adds is in the default dialect, so it comes after the user's expressions have their meaning.
    clauses::spell_out(&mut statement, query.dialect)?;
    Ok(Prepared { statement, depends_on_rows })
}
