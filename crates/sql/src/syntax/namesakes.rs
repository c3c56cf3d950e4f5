//! Aggregates that the engine would give one name.
//!
//! It names a column of a grouping by its expression, less casts and parentheses, so `sum((a + b) * 2)` and `sum(a + b * 2)` clash. A
//! query that fails so is planned again, with a number in the name of each aggregate.

use ckb_analysis::sql::walk::change_expressions;
use datafusion::common::{DataFusionError, SchemaError};
use datafusion::sql::sqlparser::ast::{Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Statement, WindowType};
use indexmap::IndexSet;

use crate::functions::{defined_call, takes_many_rows};
use crate::parse::{number, take};

pub fn may_be_the_cause(error: &DataFusionError) -> bool {
    match error.find_root() {
        DataFusionError::SchemaError(cause, _) => matches!(**cause, SchemaError::DuplicateUnqualifiedField { .. }),
        other => other.to_string().contains("Windows require unique expression names"),
    }
}

pub fn number_each(statement: &mut Statement) {
    let mut calls = IndexSet::new();
    change_expressions(statement, |expr| {
        if takes_many_rows(expr)
            && let Expr::Function(function) = expr
            && function.name.to_string() != "grouping"
        {
            let position = calls.insert_full(function.to_string()).0;
            let numbered = |value| defined_call("kernel.numbered", [value, number(position)]);
            let first =
                if let FunctionArguments::List(list) = &mut function.args { list.args.first_mut() } else { None };
            match (first, &mut function.over) {
                (Some(FunctionArg::Unnamed(FunctionArgExpr::Expr(value))), _) => *value = numbered(take(value)),
                (Some(FunctionArg::Unnamed(star @ FunctionArgExpr::Wildcard)), _) => *star = numbered(number(1)).into(),
                (None, Some(WindowType::WindowSpec(window))) => {
                    window.order_by.iter_mut().for_each(|key| key.expr = numbered(take(&mut key.expr)));
                }
                _ => {}
            }
        }
    });
}
