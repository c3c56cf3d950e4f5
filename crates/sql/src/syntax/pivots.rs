//! `PIVOT` as a grouping with a filter on each aggregate, and `UNPIVOT` as `unnest`.

use std::ops::ControlFlow;

use ckb_analysis::sql::walk::{change_expressions, walk_mut};
use ckb_analysis::sql::{Dialect, columns_in};
use datafusion::sql::sqlparser::ast::{
    ExcludeSelectItem, Expr, ExprWithAlias, Ident, NullInclusion, PivotValueSource, SelectItem, Statement, TableFactor,
    VisitorMut, WildcardAdditionalOptions,
};

use crate::functions::{add_filter, takes_many_rows, template};
use crate::parse::{call, derived, quoted, text};
use crate::{Error, Result};

/// Gives each value and each aggregate of a pivot the alias that goes into the names of its columns, while they are still as the user wrote them.
pub fn name_columns(statement: &mut Statement, dialect: Dialect) {
    let _ = walk_mut(statement, &mut Namer(dialect));
}

struct Namer(Dialect);

impl Namer {
    fn name_of(&self, value: &Expr) -> String {
        match value {
            Expr::Value(literal) => literal.value.clone().into_string().unwrap_or_else(|| literal.to_string()),
            Expr::TypedString(literal) => literal.value.clone().into_string().unwrap_or_default(),
            Expr::Identifier(name) => name.value.clone(),
            Expr::Tuple(parts) => {
                let names = Vec::from_iter(parts.iter().map(|part| self.name_of(part)));
                let is_of_values = columns_in(value).is_empty();
                if self.0 == Dialect::Spark && is_of_values {
                    format!("{{{}}}", names.join(", "))
                } else {
                    names.join("_")
                }
            }
            other => other.to_string(),
        }
    }

    fn name_each(&self, all: &mut [ExprWithAlias]) {
        for one in all {
            one.alias = one.alias.take().or_else(|| Some(quoted(self.name_of(&one.expr))));
        }
    }
}

impl VisitorMut for Namer {
    type Break = ();

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<()> {
        match table {
            TableFactor::Pivot { aggregate_functions, value_source: PivotValueSource::List(values), .. } => {
                // A list param has become an array.
                if let [ExprWithAlias { expr: Expr::Array(list), .. }] = &values[..] {
                    *values =
                        list.elem.iter().map(|value| ExprWithAlias { expr: value.clone(), alias: None }).collect();
                }
                self.name_each(values);
                // In DuckDB, a bare word is text here.
                for value in values.iter_mut().filter(|_| self.0 == Dialect::Default) {
                    if let Expr::Identifier(word) = &value.expr {
                        value.expr = text(&word.value);
                    }
                }
                match &mut aggregate_functions[..] {
                    [only] => only.alias = only.alias.take().filter(|_| self.0 == Dialect::Default),
                    several => self.name_each(several),
                }
            }
            TableFactor::Unpivot { columns, .. } => self.name_each(columns),
            _ => {}
        }
        ControlFlow::Continue(())
    }
}

fn parts_of(value: &Expr) -> &[Expr] {
    if let Expr::Tuple(parts) = value { parts } else { std::slice::from_ref(value) }
}

fn alias_of(named: &ExprWithAlias) -> Option<&str> {
    named.alias.as_ref().map(|alias| alias.value.as_str())
}

fn all_but(columns: Vec<Ident>) -> SelectItem {
    let opt_exclude = Some(ExcludeSelectItem::Multiple(columns.into_iter().map(Into::into).collect()));
    SelectItem::Wildcard(WildcardAdditionalOptions { opt_exclude, ..Default::default() })
}

pub fn spell_out(factor: &mut TableFactor, dialect: Dialect) -> Result<()> {
    match factor {
        TableFactor::Pivot { table, aggregate_functions, value_column, value_source, default_on_null, alias } => {
            let PivotValueSource::List(values) = value_source else {
                return Err(Error::refusal("`PIVOT` needs a list of values here", ""));
            };
            let mut items = vec![all_but(columns_in(&vec![
                value_column.clone(),
                Vec::from_iter(aggregate_functions.iter().map(|call| call.expr.clone())),
            ]))];
            for value in values {
                let condition = has_value(value_column, parts_of(&value.expr))?;
                for aggregate in aggregate_functions.iter() {
                    let name = Vec::from_iter([alias_of(value), alias_of(aggregate)].into_iter().flatten()).join("_");
                    let cell = cell(&aggregate.expr, &condition, dialect)?;
                    let expr =
                        default_on_null.iter().fold(cell, |cell, default| call("coalesce", [cell, default.clone()]));
                    items.push(SelectItem::ExprWithAlias { expr, alias: quoted(name) });
                }
            }
            *factor =
                derived("SELECT * GROUP BY ALL", (**table).clone(), alias.take(), |select| select.projection = items)?;
        }
        TableFactor::Unpivot { table, value, name, columns, null_inclusion, alias } => {
            let rows = |list: Vec<Expr>, alias| SelectItem::ExprWithAlias {
                expr: call("unnest", [call("make_array", list)]),
                alias,
            };
            let labels = columns.iter().map(|column| text(alias_of(column).unwrap_or_default())).collect();
            let mut items = vec![all_but(columns_in(columns)), rows(labels, name.clone())];
            let mut has_any = Vec::new();
            for (position, target) in columns_in(value).into_iter().enumerate() {
                let list =
                    columns.iter().map(|column| parts_of(&column.expr).get(position).cloned()).collect::<Option<_>>();
                let list =
                    list.ok_or_else(|| Error::refusal("each group of `UNPIVOT` needs a column for each value", ""))?;
                has_any.push(Expr::IsNotNull(Box::new(Expr::Identifier(target.clone()))));
                items.push(rows(list, target));
            }
            let mut has_any = has_any.into_iter().filter(|_| *null_inclusion != Some(NullInclusion::IncludeNulls));
            let filter = has_any
                .next()
                .map(|first| has_any.try_fold(first, |a, b| template("a OR b", &[("a", &a), ("b", &b)])))
                .transpose()?;
            let long = derived("SELECT *", (**table).clone(), None, |select| select.projection = items)?;
            *factor = derived("SELECT *", long, alias.take(), |select| select.selection = filter)?;
        }
        _ => {}
    }
    Ok(())
}

fn has_value(keys: &[Expr], values: &[Expr]) -> Result<Expr> {
    match (keys, values) {
        ([key], [value]) => template("key IS NOT DISTINCT FROM value", &[("key", key), ("value", value)]),
        ([_, _, ..], [_, _, ..]) => template(
            "a AND b",
            &[("a", &has_value(&keys[..1], &values[..1])?), ("b", &has_value(&keys[1..], &values[1..])?)],
        ),
        _ => Err(Error::refusal("each value of `PIVOT` needs a part for each of its columns", "")),
    }
}

fn cell(aggregate: &Expr, condition: &Expr, dialect: Dialect) -> Result<Expr> {
    let (mut filtered, mut has_aggregate, mut has_list) = (aggregate.clone(), false, false);
    change_expressions(&mut filtered, |part| {
        if takes_many_rows(part)
            && let Expr::Function(function) = part
        {
            add_filter(function, condition.clone());
            has_aggregate = true;
            has_list |= function.name.to_string() == "array_agg";
        }
    });
    if !has_aggregate {
        return Err(Error::refusal("`PIVOT` takes an aggregate, such as `sum(x)`", ""));
    } else if dialect == Dialect::Default || has_list {
        return Ok(filtered);
    }
    // In Spark, even a count is null in a cell that has no rows.
    template("CASE WHEN bool_or(condition) THEN cell END", &[("condition", condition), ("cell", &filtered)])
}
