//! Turns each expression whose meaning differs in Spark into a call of `spark.defs`, or of this module's kernels.

use std::ops::ControlFlow;

use ckb_analysis::sql::walk::walk_mut;
use datafusion::sql::sqlparser::ast::{
    AccessExpr, BinaryOperator, CastKind, CeilFloorKind, DataType, Expr, Ident, Query, Select, SelectItem, SetExpr,
    Statement, Subscript, TableFactor, TrimWhereField, UnaryOperator, Value, VisitorMut,
};

use super::types;
use crate::functions::{self, defined_call, has_definition};
use crate::parse::{self, call, outcome, proceed, table_alias, take, text};
use crate::syntax::expressions::{not, quote_named_frames, spell_out_call, spell_out_operator};
use crate::{Error, Result};

pub fn in_spark_dialect(statement: &mut Statement) -> Result<()> {
    outcome(walk_mut(statement, &mut SparkDialect))
}

struct SparkDialect;

impl VisitorMut for SparkDialect {
    type Break = Error;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        quote_named_frames(select);
        for item in &mut select.projection {
            if let SelectItem::ExprWithAlias { expr, .. } = item {
                narrow(expr);
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        if let SetExpr::Values(values) = &mut *query.body {
            values.rows.iter_mut().flat_map(|row| row.iter_mut()).for_each(narrow);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Error> {
        if let TableFactor::Table { name, args: Some(_), alias, .. } = table
            && name.to_string().eq_ignore_ascii_case("range")
            && alias.as_ref().is_none_or(|alias| alias.columns.is_empty())
        {
            *alias =
                Some(table_alias(alias.take().map_or(Ident::new("range"), |alias| alias.name), vec![Ident::new("id")]));
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        match expr {
            // Its number is part of the literal, and no decimal.
            Expr::Interval(interval)
                if interval.value.to_string().contains('.') && !interval.value.to_string().contains('\'') =>
            {
                *interval.value = text(interval.value.to_string());
            }
            Expr::Struct { values, .. } => {
                *expr = call("named_struct", (1..).zip(values.drain(..)).flat_map(named_field))
            }
            _ => {}
        }
        proceed(spell_out_call(expr))
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        proceed(rewrite(expr))
    }
}

/// A small whole number that is a column of a result has 32 bits.
fn narrow(expr: &mut Expr) {
    if expr.to_string().parse::<i32>().is_ok() {
        *expr = Expr::Cast {
            kind: CastKind::Cast,
            expr: Box::new(take(expr)),
            data_type: DataType::Int(None),
            format: None,
        };
    }
}

fn named_field((position, value): (usize, Expr)) -> [Expr; 2] {
    match value {
        Expr::Named { expr, name } => [text(name.value), *expr],
        Expr::Identifier(ref name) => [text(&name.value), value],
        Expr::CompoundIdentifier(ref parts) if let Some(last) = parts.last() => [text(&last.value), value],
        other => [text(format!("col{position}")), other],
    }
}

fn spark<const N: usize>(name: &str, arguments: [Expr; N]) -> Expr {
    defined_call(&format!("spark.{name}"), arguments)
}

fn cast(value: Expr, target: &DataType, is_try: bool) -> Result<Expr> {
    let target = types::of_written(target).map_err(|cause| Error::refusal(cause.message().trim(), ""))?;
    Ok(defined_call(
        if is_try { "kernel.spark_try_cast" } else { "kernel.spark_cast" },
        [value, text(target.to_string())],
    ))
}

fn binary(left: Expr, op: BinaryOperator, right: Expr) -> Expr {
    Expr::BinaryOp { left: Box::new(left), op, right: Box::new(right) }
}

fn negated_if(is_negated: bool, condition: Expr) -> Expr {
    if is_negated { not(condition) } else { condition }
}

/// Its parts have been rewritten already.
fn rewrite(whole: &mut Expr) -> Result<()> {
    *whole = match whole {
        Expr::Function(function) => {
            let name = format!("spark.{}", functions::name_of(function));
            // `count(*)`, the generators and the functions with a lambda are as in the default dialect.
            let is_own = has_definition(&name) && !(name == "spark.count" && parse::arguments(function).is_none());
            return if is_own { functions::resolve(whole, &name) } else { Ok(()) };
        }
        Expr::Value(literal) => match &literal.value {
            Value::Number(digits, true) => spark("bigint", [parse::number(digits)]),
            Value::Number(digits, false) if !digits.contains(['e', 'E']) && digits.parse::<i64>().is_err() => {
                defined_call("kernel.spark_decimal", [text(digits)])
            }
            _ => return Ok(()),
        },
        Expr::Cast { kind, expr, data_type, .. } => cast(take(expr), data_type, *kind == CastKind::TryCast)?,
        Expr::TypedString(literal) => cast(Expr::Value(literal.value.clone()), &literal.data_type, false)?,
        Expr::Case { operand, conditions, else_result, .. } => {
            let branches = conditions.drain(..).flat_map(|branch| {
                let condition = operand
                    .iter()
                    .fold(branch.condition, |value, operand| binary((**operand).clone(), BinaryOperator::Eq, value));
                [condition, branch.result]
            });
            defined_call(
                "kernel.spark_case",
                branches.chain([else_result.take().map_or(Expr::value(Value::Null), |value| *value)]),
            )
        }
        Expr::Between { expr, negated, low, high } => {
            let bounds = [
                binary((**expr).clone(), BinaryOperator::GtEq, take(low)),
                binary(take(expr), BinaryOperator::LtEq, take(high)),
            ];
            let [above, below] = bounds;
            negated_if(*negated, binary(above, BinaryOperator::And, below))
        }
        Expr::InList { expr, list, negated } if !matches!(**expr, Expr::Tuple(_)) => {
            negated_if(*negated, defined_call("spark._in", [take(expr)].into_iter().chain(list.drain(..))))
        }
        Expr::IsDistinctFrom(left, right) => not(binary(take(left), BinaryOperator::Spaceship, take(right))),
        Expr::IsNotDistinctFrom(left, right) => binary(take(left), BinaryOperator::Spaceship, take(right)),
        Expr::UnaryOp { op: UnaryOperator::BangNot, expr } => not(take(expr)),
        Expr::Like { expr, .. } | Expr::ILike { expr, .. } | Expr::RLike { expr, .. } => {
            **expr = spark("string", [take(expr)]);
            return spell_out_operator(whole);
        }
        Expr::BinaryOp { .. } => return spell_out_operator(whole),
        Expr::Substring { expr, substring_from, substring_for, .. } => {
            let bounds = [substring_from.take(), substring_for.take()].into_iter().flatten().map(|bound| *bound);
            defined_call("spark.substr", [take(expr)].into_iter().chain(bounds))
        }
        Expr::Trim { expr, trim_where, trim_what, .. } => {
            let name = match trim_where {
                Some(TrimWhereField::Leading) => "_trim_start",
                Some(TrimWhereField::Trailing) => "_trim_end",
                _ => "btrim",
            };
            spark(name, [take(expr), trim_what.take().map_or(text(" "), |characters| *characters)])
        }
        Expr::Ceil { expr, field: CeilFloorKind::DateTimeField(_) } => spark("ceiling", [take(expr)]),
        Expr::Floor { expr, field: CeilFloorKind::DateTimeField(_) } => spark("floor", [take(expr)]),
        Expr::Extract { field, expr, .. } => {
            spark("date_part", [text(field.to_string().replace('\'', "")), take(expr)])
        }
        Expr::Position { expr, r#in } => spark("locate", [take(expr), take(r#in)]),
        // A list param.
        Expr::Array(list) => defined_call("spark.array", list.elem.drain(..)),
        Expr::CompoundFieldAccess { root, access_chain } => access_chain.drain(..).try_fold(take(root), accessed)?,
        _ => return Ok(()),
    };
    Ok(())
}

fn accessed(value: Expr, access: AccessExpr) -> Result<Expr> {
    Ok(match (value, access) {
        (Expr::Identifier(first), AccessExpr::Dot(Expr::Identifier(next))) => {
            Expr::CompoundIdentifier(vec![first, next])
        }
        (Expr::CompoundIdentifier(parts), AccessExpr::Dot(Expr::Identifier(next))) => {
            Expr::CompoundIdentifier([parts, vec![next]].concat())
        }
        (value, AccessExpr::Dot(Expr::Identifier(field))) => defined_call("kernel.field", [value, text(field.value)]),
        (value, AccessExpr::Subscript(Subscript::Index { index })) => spark("_subscript", [value, index]),
        (_, other) => {
            return Err(Error::refusal(
                format!("`dialect: spark` does not have `{other}`"),
                "`slice` gives a part of an array",
            ));
        }
    })
}
