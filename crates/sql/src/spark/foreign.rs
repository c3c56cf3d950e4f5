//! Refuses what the engine would run and Spark would not, and the functions whose meaning in Spark is not defined here.

use std::ops::ControlFlow;

use ckb_analysis::sql::walk::{has_expression, walk};
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Distinct, DuplicateTreatment, Expr, Function, FunctionArgumentClause, FunctionArguments,
    JoinOperator, PivotValueSource, Query, Select, SelectItem, SetExpr, SetQuantifier, Statement, TableFactor, Visitor,
    WindowType,
};

use crate::functions::{has_definition, name_of, unknown_function};
use crate::parse::outcome;
use crate::syntax::generators::{GENERATORS, is_generator};
use crate::{Error, Result};

pub const WITH_LAMBDA: [&str; 4] = ["transform", "filter", "exists", "forall"];
const NEED_AN_ORDER: [&str; 9] =
    ["row_number", "rank", "dense_rank", "percent_rank", "cume_dist", "ntile", "lag", "lead", "nth_value"];

pub fn refuse_foreign(statement: &Statement) -> Result<()> {
    outcome(walk(statement, &mut Foreign))
}

fn refuse_if(is_there: bool, what: impl std::fmt::Display) -> ControlFlow<Error> {
    if !is_there {
        return ControlFlow::Continue(());
    }
    let hint = "write it in another way, or see whether `engine: spark` runs it";
    ControlFlow::Break(Error::refusal(format!("`dialect: spark` does not have {what}"), hint))
}

fn check_call(function: &Function) -> ControlFlow<Error> {
    let name = name_of(function);
    let is_known = has_definition(&format!("spark.{name}"))
        || [&WITH_LAMBDA[..], &GENERATORS, &["user"]].concat().contains(&name.as_str());
    if !is_known || name.starts_with('_') {
        let mut error = unknown_function(&name, "spark.");
        if let Error::Query { cause, hint, .. } = &mut error {
            *cause = format!("`dialect: spark` has no function `{name}`");
            hint.get_or_insert_with(|| "if Spark has it, run the stage with `engine: spark`".to_owned());
        }
        return ControlFlow::Break(error);
    }
    if let FunctionArguments::List(list) = &function.args {
        let is_sorted = list.clauses.iter().any(|clause| matches!(clause, FunctionArgumentClause::OrderBy(_)));
        refuse_if(is_sorted, "`ORDER BY` among a function's arguments")?;
        refuse_if(!list.clauses.is_empty(), "`IGNORE NULLS` before the closing parenthesis")?;
        refuse_if(
            list.duplicate_treatment == Some(DuplicateTreatment::Distinct) && function.over.is_some(),
            "`DISTINCT` in a window function",
        )?;
    }
    let has_no_order = matches!(&function.over, Some(WindowType::WindowSpec(window)) if window.order_by.is_empty() && window.window_name.is_none());
    refuse_if(
        has_no_order && NEED_AN_ORDER.contains(&name.as_str()),
        format_args!("`{name}` over a window with no `ORDER BY`"),
    )
}

fn unites_by_name(body: &SetExpr) -> bool {
    use SetQuantifier::{AllByName, ByName, DistinctByName};
    let SetExpr::SetOperation { left, right, set_quantifier, .. } = body else { return false };
    matches!(set_quantifier, ByName | AllByName | DistinctByName) || unites_by_name(left) || unites_by_name(right)
}

struct Foreign;

impl Visitor for Foreign {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<Error> {
        refuse_if(query.fetch.is_some(), "`FETCH`")?;
        refuse_if(unites_by_name(&query.body), "`BY NAME`")
    }

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<Error> {
        refuse_if(matches!(select.distinct, Some(Distinct::On(_))), "`DISTINCT ON`")?;
        for item in &select.projection {
            if let SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options) = item {
                refuse_if(
                    options.opt_exclude.is_some() || options.opt_replace.is_some(),
                    "`EXCLUDE` or `REPLACE` after a `*`",
                )?;
            }
        }
        let mut joins = select.from.iter().flat_map(|from| &from.joins);
        refuse_if(joins.any(|join| matches!(join.join_operator, JoinOperator::AsOf { .. })), "`ASOF JOIN`")?;
        // Spark gives each pair of their rows, and the engine would read them side by side.
        let generators = select.projection.iter().filter(|item| has_expression(*item, is_generator)).count();
        let has_window = has_expression(
            &select.projection,
            |expr| matches!(expr, Expr::Function(function) if function.over.is_some()),
        );
        refuse_if(
            generators + usize::from(has_window) > 1 && generators > 0,
            "`explode` beside another or beside a window, except in `LATERAL VIEW`",
        )
    }

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<Error> {
        match table {
            TableFactor::UNNEST { .. } => refuse_if(true, "`unnest`"),
            TableFactor::Table { name, args: Some(_), .. } | TableFactor::Function { name, .. } => {
                let name = name.to_string().to_lowercase();
                refuse_if(name != "range" && !GENERATORS.contains(&name.as_str()), format_args!("`{name}`"))
            }
            TableFactor::Pivot { value_source, .. } => {
                refuse_if(!matches!(value_source, PivotValueSource::List(_)), "`PIVOT` with no list of values")
            }
            _ => ControlFlow::Continue(()),
        }
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<Error> {
        use BinaryOperator::*;
        match expr {
            Expr::Function(function) => check_call(function),
            Expr::BinaryOp { op, .. } => {
                let is_arithmetic = matches!(
                    op,
                    Plus | Minus | Multiply | Divide | Modulo | MyIntegerDivide | BitwiseAnd | BitwiseOr | BitwiseXor
                );
                let is_logical = matches!(op, Eq | NotEq | Lt | LtEq | Gt | GtEq | Spaceship | And | Or);
                refuse_if(!is_arithmetic && !is_logical && *op != StringConcat, format_args!("`{op}`"))
            }
            Expr::Interval(interval) => {
                refuse_if(!crate::syntax::expressions::is_literal(&interval.value), "`INTERVAL` of a column")
            }
            Expr::Trim { trim_characters: Some(_), .. }
            | Expr::Array(_)
            | Expr::Dictionary(_)
            | Expr::Map(_)
            | Expr::AtTimeZone { .. }
            | Expr::SimilarTo { .. }
            | Expr::AnyOp { .. }
            | Expr::AllOp { .. }
            | Expr::JsonAccess { .. }
            | Expr::Overlay { .. } => refuse_if(true, format_args!("`{expr}`")),
            _ => ControlFlow::Continue(()),
        }
    }
}
