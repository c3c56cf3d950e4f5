//! Turns the query of a check, `SELECT (condition) AS __check FROM t`, into one for what makes the condition false.

use ckb_analysis::sql::CHECK_COLUMN;
use ckb_analysis::sql::walk::{change_expressions, has_expression};
use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, Ident, Select, SelectItem, TableFactor};

use super::expressions::not;
use crate::Result;
use crate::functions::takes_many_rows;
use crate::parse::{derived, number, table_alias};

/// A check of a whole table that fails gives one row with this column: the left side of its comparison, or else false.
pub const VALUE_COLUMN: &str = "__value";

pub fn as_violations(select: &mut Select) -> Result<()> {
    let mut condition = match &select.projection[..] {
        [SelectItem::ExprWithAlias { expr: Expr::Nested(condition), alias }] if alias.value == CHECK_COLUMN => {
            (**condition).clone()
        }
        _ => return Ok(()),
    };
    let mut outcome = Ok(());
    change_expressions(&mut condition, |part| {
        if let Err(error) = without_null_values(part) {
            outcome = Err(error);
        }
    });
    outcome?;
    let mut outside_subqueries = condition.clone();
    change_expressions(&mut outside_subqueries, |part| match part {
        Expr::InSubquery { expr, .. } => *part = (**expr).clone(),
        Expr::Subquery(_) | Expr::Exists { .. } => *part = number(0),
        _ => {}
    });
    let has_window =
        has_expression(&outside_subqueries, |part| matches!(part, Expr::Function(call) if call.over.is_some()));
    select.projection = vec![SelectItem::Wildcard(Default::default())];
    if has_window {
        select.qualify = Some(not(condition));
    } else if has_expression(&outside_subqueries, takes_many_rows) {
        let expr = match &condition {
            Expr::BinaryOp { left, op, .. } if !matches!(op, BinaryOperator::And | BinaryOperator::Or) => {
                (**left).clone()
            }
            whole => whole.clone(),
        };
        select.projection = vec![SelectItem::ExprWithAlias { expr, alias: Ident::new(VALUE_COLUMN) }];
        select.having = Some(not(condition));
    } else {
        select.selection = Some(not(condition));
    }
    Ok(())
}

/// One null among the known values would make `IN` null for every unknown one, and so never false.
fn without_null_values(part: &mut Expr) -> Result<()> {
    let Expr::InSubquery { expr, subquery, .. } = part else { return Ok(()) };
    let width = if let Expr::Tuple(values) = &**expr { values.len() } else { 1 };
    let names = Vec::from_iter((0..width).map(|position| format!("__known_{position}")));
    let alias = Some(table_alias(Ident::new("__known"), names.iter().map(Ident::new).collect()));
    let all = TableFactor::Derived { lateral: false, subquery: subquery.clone(), alias, sample: None };
    let text = format!("SELECT * WHERE {} IS NOT NULL", names.join(" IS NOT NULL AND "));
    if let TableFactor::Derived { subquery: known, .. } = derived(&text, all, None, |_| {})? {
        *subquery = known;
    }
    Ok(())
}
