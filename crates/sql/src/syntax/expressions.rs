//! Expressions of DuckDB and Spark, spelled as the engine knows them.

use std::ops::ControlFlow;

use ckb_analysis::sql::function_name;
use ckb_analysis::sql::walk::{change_expressions, walk_mut};
use datafusion::sql::sqlparser::ast::{
    AccessExpr, BinaryOperator, DataType, DuplicateTreatment, ExactNumberInfo, Expr, Function, FunctionArg,
    FunctionArgExpr, FunctionArgumentClause, FunctionArguments, Ident, Interval, LambdaFunction, NamedWindowExpr,
    OrderBySort, Select, Subscript, TimezoneInfo, UnaryOperator, Value, VisitMut, VisitorMut, WindowFrameBound,
    WindowSpec, WindowType,
};

use crate::functions::{self, defined_call, template};
use crate::parse::{self, call, outcome, proceed, take, text};
use crate::{Error, Result, dates};

/// Functions that take a lambda, and the engine's names for them.
const WITH_LAMBDA: [(&str, &str); 5] = [
    ("transform", "array_transform"),
    ("apply", "array_transform"),
    ("list_apply", "array_transform"),
    ("filter", "array_filter"),
    ("exists", "array_any_match"),
];

const UNITS: [&str; 11] =
    ["year", "quarter", "month", "week", "day", "dayofyear", "hour", "minute", "second", "millisecond", "microsecond"];

pub fn in_default_dialect(node: &mut impl VisitMut) -> Result<()> {
    outcome(walk_mut(node, &mut DefaultDialect))
}

/// Whether the engine would name a column for what this is turned into, and not for what the user wrote.
pub fn is_rewritten(expr: &Expr) -> bool {
    use BinaryOperator::{Arrow, LongArrow, MyIntegerDivide};
    match expr {
        Expr::Function(function) => is_now(function) || functions::is_added(function),
        Expr::Interval(interval) => !is_literal(&interval.value),
        _ => matches!(
            expr,
            Expr::RLike { .. } | Expr::Lambda(_) | Expr::BinaryOp { op: Arrow | LongArrow | MyIntegerDivide, .. }
        ),
    }
}

fn is_now(function: &Function) -> bool {
    ["now", "current_timestamp"].contains(&function.name.to_string().as_str())
}

struct DefaultDialect;

impl VisitorMut for DefaultDialect {
    type Break = Error;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        quote_named_frames(select);
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        proceed(spell_out_call(expr))
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        proceed(match expr {
            // Tables keep microseconds, and the clock gives more.
            Expr::Function(function) if is_now(function) => {
                parse::expression("date_trunc('microsecond', now())").map(|rounded| *expr = rounded)
            }
            Expr::Function(function) => {
                let name = functions::name_of(function);
                translate_pattern(function, &name);
                functions::resolve(expr, &name)
            }
            _ => spell_out_operator(expr),
        })
    }
}

/// Has a date pattern such as `yyyy-MM` translated, since the engine knows only `%Y-%m`.
fn translate_pattern(function: &mut Function, name: &str) {
    if dates::WITH_PATTERN.contains(&name)
        && let FunctionArguments::List(list) = &mut function.args
        && let [_, FunctionArg::Unnamed(FunctionArgExpr::Expr(pattern))] = &mut list.args[..]
        && !matches!(pattern, Expr::Value(text) if text.to_string().contains('%'))
    {
        *pattern = call("strftime_pattern", [take(pattern)]);
    }
}

/// The forms of a call that are more than a name and values. It must see a call before its arguments are rewritten.
pub fn spell_out_call(expr: &mut Expr) -> Result<()> {
    if let Expr::Lambda(lambda) = expr {
        read_fields_of_parameters(lambda);
    }
    let (Some(name), Expr::Function(function)) = (function_name(expr), &mut *expr) else { return Ok(()) };
    if let Some(WindowType::WindowSpec(window)) = &mut function.over {
        quote_frame(window);
    }
    let FunctionArguments::List(list) = &mut function.args else { return Ok(()) };
    let mut rename = |name: &str| function.name = Ident::new(name).into();
    match (name.as_str(), &mut list.args[..]) {
        // With a bare unit, as in `datediff(DAY, a, b)`, they are Spark's.
        (
            "datediff" | "date_diff" | "timestampdiff" | "dateadd" | "date_add" | "timestampadd",
            [FunctionArg::Unnamed(FunctionArgExpr::Expr(unit @ Expr::Identifier(_))), _, _],
        ) if UNITS.contains(&unit.to_string().to_lowercase().trim_end_matches('s')) => {
            *unit = text(unit.to_string().to_lowercase());
            rename(if name.ends_with("diff") { "timestampdiff" } else { "timestampadd" });
        }
        (_, [_, FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::Lambda(lambda)))]) => {
            if let Some((_, own)) = WITH_LAMBDA.iter().find(|(other, _)| *other == name) {
                rename(own);
            } else if name == "forall" {
                rename("array_any_match");
                *lambda.body = not(take(&mut lambda.body));
                *expr = not(take(expr));
            }
        }
        ("count", [_, _, ..]) if list.duplicate_treatment == Some(DuplicateTreatment::Distinct) => {
            rename("_count_rows")
        }
        ("listagg" | "string_agg", _) if !function.within_group.is_empty() => {
            list.clauses.push(FunctionArgumentClause::OrderBy(std::mem::take(&mut function.within_group)));
        }
        ("percentile_disc" | "mode", _) if let Some(key) = function.within_group.pop() => {
            if key.options.sort == Some(OrderBySort::Desc) {
                return Err(Error::refusal(format!("`{name}` does not take a descending order"), ""));
            }
            list.clauses.extend((name == "mode").then(|| FunctionArgumentClause::OrderBy(vec![key.clone()])));
            list.args.insert(0, FunctionArg::Unnamed(key.expr.into()));
        }
        _ => {}
    }
    Ok(())
}

/// In `item -> item.price`, the engine would take `item` for a table.
fn read_fields_of_parameters(lambda: &mut LambdaFunction) {
    change_expressions(&mut lambda.body, |part| {
        if let Expr::CompoundIdentifier(names) = part
            && lambda.params.iter().any(|parameter| parameter.name.value.eq_ignore_ascii_case(&names[0].value))
        {
            let root = Expr::Identifier(names.remove(0));
            *part = names.drain(..).fold(root, |value, name| defined_call("kernel.field", [value, text(name.value)]));
        }
    });
}

pub fn not(condition: Expr) -> Expr {
    Expr::UnaryOp { op: UnaryOperator::Not, expr: Box::new(condition) }
}

pub fn quote_named_frames(select: &mut Select) {
    for definition in &mut select.named_window {
        if let NamedWindowExpr::WindowSpec(window) = &mut definition.1 {
            quote_frame(window);
        }
    }
}

/// In a frame, the engine takes `INTERVAL '7' DAY` and not `INTERVAL 7 DAY`.
fn quote_frame(window: &mut WindowSpec) {
    let bounds =
        window.window_frame.iter_mut().flat_map(|frame| [Some(&mut frame.start_bound), frame.end_bound.as_mut()]);
    for bound in bounds.flatten() {
        if let WindowFrameBound::Preceding(Some(offset)) | WindowFrameBound::Following(Some(offset)) = bound
            && let Expr::Interval(interval) = &mut **offset
            && let Expr::Value(literal) = &mut *interval.value
            && let Value::Number(digits, _) = &literal.value
        {
            literal.value = Value::SingleQuotedString(digits.clone());
        }
    }
}

pub fn is_literal(value: &Expr) -> bool {
    match value {
        Expr::UnaryOp { expr, .. } => is_literal(expr),
        other => matches!(other, Expr::Value(_)),
    }
}

/// For an expression that is no call, and whose parts have been rewritten.
pub fn spell_out_operator(expr: &mut Expr) -> Result<()> {
    match expr {
        Expr::RLike { negated, expr: value, pattern, .. } => {
            let matches = defined_call("regexp_matches", [take(value), take(pattern)]);
            *expr = if *negated { not(matches) } else { matches };
        }
        Expr::BinaryOp { op: op @ BinaryOperator::MyIntegerDivide, .. } => *op = BinaryOperator::DuckIntegerDivide,
        Expr::BinaryOp { left, op: op @ (BinaryOperator::Arrow | BinaryOperator::LongArrow), right } => {
            let name = if *op == BinaryOperator::Arrow { "json_extract" } else { "json_extract_string" };
            *expr = defined_call(name, [take(left), take(right)]);
        }
        Expr::Interval(Interval { value, leading_field: Some(unit), last_field: None, .. }) if !is_literal(value) => {
            *expr = defined_call("_interval", [text(unit.to_string()), take(value)]);
        }
        Expr::Like { any: true, pattern, .. } | Expr::ILike { any: true, pattern, .. } => {
            let patterns = match take(pattern) {
                Expr::Tuple(several) => several,
                one => vec![one],
            };
            let mut tests = patterns.into_iter().map(|one| {
                let mut test = expr.clone();
                if let Expr::Like { any, pattern, .. } | Expr::ILike { any, pattern, .. } = &mut test {
                    (*any, **pattern) = (false, one);
                }
                test
            });
            let first = tests.next().unwrap_or(Expr::value(Value::Boolean(false)));
            *expr = tests.try_fold(first, |a, b| template("a OR b", &[("a", &a), ("b", &b)]))?;
        }
        Expr::CompoundFieldAccess { access_chain, .. } => {
            for access in access_chain {
                if let AccessExpr::Subscript(Subscript::Slice { lower_bound, upper_bound, .. }) = access {
                    lower_bound.get_or_insert(parse::number(1));
                    upper_bound.get_or_insert(parse::number(i32::MAX));
                }
            }
        }
        Expr::Cast { data_type, expr, .. } => {
            spell_out_type(data_type, if let Expr::Value(literal) = &**expr { Some(&literal.value) } else { None })
        }
        Expr::TypedString(literal) => spell_out_type(&mut literal.data_type, Some(&literal.value.value)),
        _ => {}
    }
    Ok(())
}

fn spell_out_type(kind: &mut DataType, literal: Option<&Value>) {
    *kind = match &*kind {
        DataType::Timestamp(None, zone) if matches!(literal, Some(Value::SingleQuotedString(text)) if dates::has_far_year(text)) => {
            DataType::Timestamp(Some(6), *zone)
        }
        DataType::Custom(name, _) => match name.to_string().to_lowercase().as_str() {
            "long" => DataType::BigInt(None),
            "short" => DataType::SmallInt(None),
            "byte" => DataType::TinyInt(None),
            _ => return,
        },
        DataType::Datetime(None) | DataType::TimestampNtz(None) => {
            DataType::Timestamp(Some(6), TimezoneInfo::WithoutTimeZone)
        }
        DataType::HugeInt => DataType::Decimal(ExactNumberInfo::PrecisionAndScale(38, 0)),
        DataType::Dec(digits) => DataType::Decimal(*digits),
        DataType::JSON | DataType::Uuid => DataType::Text,
        _ => return,
    }
}
