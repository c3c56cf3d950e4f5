//! Finds the values of a `PIVOT` that lists none, by a query of its own.

use std::ops::ControlFlow;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::DataType;
use ckb_analysis::sql::walk::{walk, walk_mut};
use datafusion::sql::sqlparser::ast::{
    self, Cte, Expr, ExprWithAlias, PivotValueSource, Statement, TableFactor, Value, Visitor, VisitorMut,
};

use crate::parse::{self, text};
use crate::{Error, Query, Result};

const MOST_VALUES: usize = 10_000;

/// Says whether there was such a pivot.
pub async fn look_up(statement: &mut Statement, query: &Query<'_>) -> Result<bool> {
    for number in 0.. {
        let ControlFlow::Break(text) = walk(statement, &mut Search::default()) else { return Ok(number > 0) };
        let scratch = query.scratch.join(format!("pivot-{number}"));
        fs_err::create_dir_all(&scratch)?;
        let mut values = Vec::new();
        let add = |batch: &RecordBatch| {
            let columns = batch.columns().iter().map(|column| arrow::compute::cast(column, &DataType::Utf8));
            let columns = columns.collect::<std::result::Result<Vec<_>, _>>()?;
            let literal = |row| Vec::from_iter(columns.iter().map(|column| literal_at(column, row)));
            values.extend((0..batch.num_rows()).map(literal));
            Ok(values.len() <= MOST_VALUES)
        };
        Box::pin(Query { text: &text, scratch: &scratch, ..*query }.each_batch(add)).await?;
        if values.len() > MOST_VALUES {
            return Err(Error::refusal(
                format!("`PIVOT` would make more than {MOST_VALUES} columns"),
                "list its values with IN",
            ));
        }
        let _ = walk_mut(statement, &mut Filler(values));
    }
    Ok(true)
}

fn literal_at(texts: &dyn Array, row: usize) -> Expr {
    if texts.is_null(row) { Expr::value(Value::Null) } else { text(texts.as_string::<i32>().value(row)) }
}

/// Stops at the innermost such pivot, with the query for its values.
#[derive(Default)]
struct Search {
    /// For each query that it is in, that query's CTEs.
    scopes: Vec<Option<ast::With>>,
}

impl Visitor for Search {
    type Break = String;

    fn pre_visit_query(&mut self, query: &ast::Query) -> ControlFlow<String> {
        self.scopes.push(query.with.clone());
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &ast::Query) -> ControlFlow<String> {
        self.scopes.pop();
        ControlFlow::Continue(())
    }

    fn post_visit_table_factor(&mut self, factor: &TableFactor) -> ControlFlow<String> {
        let TableFactor::Pivot { table, value_column, value_source, .. } = factor else {
            return ControlFlow::Continue(());
        };
        let keys = Vec::from_iter(value_column.iter().map(Expr::to_string)).join(", ");
        let mut values = match value_source {
            PivotValueSource::List(_) => return ControlFlow::Continue(()),
            PivotValueSource::Subquery(listed) => format!("SELECT * FROM ({listed})"),
            PivotValueSource::Any(order) => {
                let order = if order.is_empty() {
                    keys.clone()
                } else {
                    Vec::from_iter(order.iter().map(ToString::to_string)).join(", ")
                };
                let are_there =
                    Vec::from_iter(value_column.iter().map(|key| format!("({key}) IS NOT NULL"))).join(" AND ");
                format!("SELECT {keys} FROM {table} WHERE {are_there} GROUP BY {keys} ORDER BY {order}")
            }
        };
        for with in self.scopes.iter().rev().flatten() {
            // The CTEs before the one that holds this pivot have their values already.
            let is_done = |cte: &&Cte| walk(*cte, &mut Self::default()).is_continue();
            let cte_tables = Vec::from_iter(with.cte_tables.iter().take_while(is_done).cloned());
            if !cte_tables.is_empty() {
                values = format!("{} SELECT * FROM ({values})", ast::With { cte_tables, ..with.clone() });
            }
        }
        ControlFlow::Break(values)
    }
}

/// Gives the same pivot its values, each as one text for each key.
struct Filler(Vec<Vec<Expr>>);

impl VisitorMut for Filler {
    type Break = ();

    fn post_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<()> {
        let TableFactor::Pivot {
            value_column,
            value_source: source @ (PivotValueSource::Any(_) | PivotValueSource::Subquery(_)),
            ..
        } = factor
        else {
            return ControlFlow::Continue(());
        };
        for key in value_column {
            let (expr, data_type) = (Box::new(parse::take(key)), ast::DataType::Text);
            *key = Expr::Cast { kind: ast::CastKind::Cast, expr, data_type, format: None };
        }
        let value = |mut parts: Vec<Expr>| if parts.len() == 1 { parts.remove(0) } else { Expr::Tuple(parts) };
        *source = PivotValueSource::List(
            self.0.drain(..).map(|parts| ExprWithAlias { expr: value(parts), alias: None }).collect(),
        );
        ControlFlow::Break(())
    }
}
