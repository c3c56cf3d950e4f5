//! The faults of ckb 0.1's engine that could have touched a query's answer.
//!
//! Each one's name goes into the key, so that no result of that release serves. Other queries keep their keys. Types are not
//! known before a run, so this goes by the text, and takes in some queries whose answers were right.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use sqlparser::ast::{
    BinaryOperator, CastKind, DataType, Distinct, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, GroupByExpr,
    JoinConstraint, JoinOperator, NamedWindowExpr, OrderByKind, Query, Select, SelectItem, SetExpr, SetOperator,
    SetQuantifier, Statement, TableFactor, Value, Visitor, WindowFrameBound, WindowFrameUnits, WindowSpec, WindowType,
};

use super::function_name;
use super::random_ctes::is_sampled;
use super::walk::{has_expression, walk};

/// How the names of the aggregates start that add floats up.
const SUMMING: [&str; 8] = ["sum", "avg", "mean", "var", "stddev", "covar", "corr", "regr_"];
const FOLLOWING_ORDER: [&str; 11] = [
    "array_agg",
    "string_agg",
    "collect_list",
    "first_value",
    "last_value",
    "nth_value",
    "any_value",
    "row_number",
    "lag",
    "lead",
    "ntile",
];

pub fn needed_by(statement: &Statement) -> BTreeSet<&'static str> {
    let mut seen = Seen::default();
    let _ = walk(statement, &mut seen);
    let calls = |names: &[&str]| names.iter().any(|name| seen.functions.contains(*name));
    let calls_like =
        |starts: &[&str]| seen.functions.iter().any(|name| starts.iter().any(|start| name.starts_with(start)));
    let has_frame = seen.windows.iter().any(|window| window.window_frame.is_some());
    let slides = |window: &WindowSpec| {
        window.window_frame.as_ref().is_some_and(|frame| frame.start_bound != WindowFrameBound::Preceding(None))
    };
    let follows_order = calls(&FOLLOWING_ORDER) || has_frame;
    let has_unsorted_window = seen.windows.iter().any(|window| window.order_by.is_empty());
    let has_window_keys =
        seen.windows.iter().any(|window| !window.order_by.is_empty() || !window.partition_by.is_empty());
    let makes_lists = seen.has_list || calls_like(&["array_", "list_", "collect_", "make_array", "string_to_"]);
    let makes_times = seen.has_timestamp
        || calls_like(&["date_trunc", "datetrunc", "date_bin", "to_timestamp", "from_unixtime", "to_local"]);
    let corrections = [
        ("correction to casts in subqueries", seen.has_cast_in_subquery),
        ("correction to moving sums", seen.windows.iter().any(slides) && calls_like(&SUMMING)),
        ("correction to NaN", seen.may_divide_by_zero),
        (
            "correction to signed zeros",
            (has_window_keys || seen.has_two_sort_keys || seen.has_rounded_nullif)
                && (seen.has_ceil || calls(&["round", "trunc"])),
        ),
        ("correction to dates plus times", seen.has_part_of_a_day),
        ("correction to ranges of dates", seen.windows.iter().any(has_bare_range)),
        ("correction to extremes of structs", seen.has_struct && calls(&["min", "max"])),
        ("correction to parts of a difference", seen.has_part_of_difference),
        ("correction to far timestamps", seen.tries_timestamp),
        ("correction to timestamps as text", seen.makes_text && makes_times),
        ("correction to compared intervals", seen.compares_days),
        ("correction to date patterns", seen.has_letter_pattern),
        ("correction to joined lists", calls(&["concat_ws"]) || (calls(&["concat"]) && makes_lists)),
        ("correction to lengths of lists", calls(&["length", "char_length", "character_length"]) && makes_lists),
        ("correction to samples", seen.has_sample),
        ("correction to rollups", seen.has_group_modifier),
        ("correction to sorted subqueries", seen.has_sorted_subquery && (follows_order || seen.has_distinct_on)),
        ("correction to unsorted windows", follows_order && has_unsorted_window && has_window_keys),
        ("correction to join keys", !seen.join_keys.is_disjoint(&seen.aliases)),
        ("correction to EXCEPT ALL", seen.has_distinct_on && seen.counts_copies),
    ];
    corrections.into_iter().filter_map(|(name, is_needed)| is_needed.then_some(name)).collect()
}

#[derive(Default)]
struct Seen {
    functions: BTreeSet<String>,
    windows: Vec<WindowSpec>,
    join_keys: BTreeSet<String>,
    aliases: BTreeSet<String>,
    /// How many queries have been entered.
    queries: usize,
    compares_days: bool,
    counts_copies: bool,
    has_cast_in_subquery: bool,
    has_ceil: bool,
    has_distinct_on: bool,
    has_group_modifier: bool,
    has_letter_pattern: bool,
    has_list: bool,
    has_part_of_a_day: bool,
    has_rounded_nullif: bool,
    has_part_of_difference: bool,
    has_struct: bool,
    has_timestamp: bool,
    makes_text: bool,
    tries_timestamp: bool,
    has_sample: bool,
    has_sorted_subquery: bool,
    has_two_sort_keys: bool,
    may_divide_by_zero: bool,
}

fn has_cast(query: &Query) -> bool {
    has_expression(query, |expr| matches!(expr, Expr::Cast { expr, .. } if !matches!(**expr, Expr::Value(_))))
}

fn is_never_zero(divisor: &Expr) -> bool {
    match divisor {
        Expr::Nested(inner) => is_never_zero(inner),
        Expr::Value(value) => matches!(&value.value, Value::Number(digits, _) if digits.parse() != Ok(0.0)),
        _ => function_name(divisor).is_some_and(|name| name == "nullif"),
    }
}

/// `text` is as in `INTERVAL '1 month 2 days'` or `INTERVAL $n DAY`.
fn is_whole_days(text: &str) -> bool {
    let text = text.to_lowercase();
    let words = text.split(|c: char| !c.is_alphabetic() && !"$_".contains(c));
    let units = Vec::from_iter(words.filter(|word| !word.is_empty() && !word.starts_with('$') && *word != "interval"));
    let is_long = |unit: &&str| ["day", "week", "mon", "year"].iter().any(|start| unit.starts_with(start));
    !units.is_empty() && units.iter().all(is_long) && !text.contains('.')
}

fn compared(expr: &Expr) -> Vec<&Expr> {
    use BinaryOperator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
    match expr {
        Expr::BinaryOp { left, op: Eq | NotEq | Lt | LtEq | Gt | GtEq, right } => vec![left, right],
        Expr::Between { low, high, .. } => vec![low, high],
        Expr::InList { list, .. } => list.iter().collect(),
        _ => Vec::new(),
    }
}

/// Whether it is written as a length of time with days or more in it.
fn is_long_interval(value: &Expr) -> bool {
    let text = match value {
        Expr::Nested(inner) | Expr::UnaryOp { expr: inner, .. } => return is_long_interval(inner),
        Expr::Interval(_) | Expr::Cast { data_type: DataType::Interval { .. }, .. } => value.to_string(),
        _ => return false,
    };
    ["day", "week", "mon", "year"].iter().any(|unit| text.to_lowercase().contains(&format!(" {unit}")))
}

fn counts_copies(body: &SetExpr) -> bool {
    let SetExpr::SetOperation { left, op, set_quantifier, right } = body else { return false };
    (*op != SetOperator::Union && *set_quantifier == SetQuantifier::All) || counts_copies(left) || counts_copies(right)
}

fn has_bare_range(window: &WindowSpec) -> bool {
    let is_bare = |bound: &WindowFrameBound| matches!(bound, WindowFrameBound::Preceding(Some(offset)) | WindowFrameBound::Following(Some(offset)) if matches!(**offset, Expr::Value(_)));
    let frame = window.window_frame.as_ref().filter(|frame| frame.units == WindowFrameUnits::Range);
    frame.is_some_and(|frame| is_bare(&frame.start_bound) || frame.end_bound.iter().any(is_bare))
}

/// Whether a corrected fault has touched the query if a column that it names is a timestamp or a list. Only its tables can tell.
pub fn may_turn_on_types(statement: &Statement) -> bool {
    let mut seen = Seen::default();
    let _ = walk(statement, &mut seen);
    seen.makes_text || ["length", "char_length", "character_length"].iter().any(|name| seen.functions.contains(*name))
}

impl Seen {
    fn note_types(&mut self, expr: &Expr) {
        let name = function_name(expr).unwrap_or_default();
        let subtracts =
            || has_expression(expr, |part| matches!(part, Expr::BinaryOp { op: BinaryOperator::Minus, .. }));
        let is_part_of_a_day =
            |text: String| ["hour", "minute", "second"].iter().any(|unit| text.to_lowercase().contains(unit));
        let takes_part = matches!(expr, Expr::Extract { .. })
            || ["date_part", "datepart", "hour", "minute", "second"].contains(&name.as_str());
        self.has_part_of_difference |= takes_part && subtracts() && is_part_of_a_day(expr.to_string());
        self.has_struct |= matches!(expr, Expr::Struct { .. } | Expr::Dictionary(_) | Expr::Tuple(_))
            || ["named_struct", "row"].contains(&name.as_str());
        self.makes_text |=
            matches!(expr, Expr::BinaryOp { op: BinaryOperator::StringConcat, .. }) || name.starts_with("concat");
        let (kind, is_try) = match expr {
            Expr::Cast { data_type, kind, .. } => (data_type, matches!(kind, CastKind::TryCast | CastKind::SafeCast)),
            Expr::TypedString(literal) => (&literal.data_type, false),
            _ => return,
        };
        self.has_timestamp |= matches!(kind, DataType::Timestamp(..));
        self.tries_timestamp |= is_try && matches!(kind, DataType::Timestamp(None, _));
        self.makes_text |= ["CHAR", "TEXT", "STRING"].iter().any(|word| kind.to_string().contains(word));
    }
}

impl Visitor for Seen {
    type Break = ();

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
        self.queries += 1;
        self.counts_copies |= counts_copies(&query.body);
        if let Some(order) = &query.order_by {
            self.has_sorted_subquery |= self.queries > 1;
            self.has_two_sort_keys |= !matches!(&order.kind, OrderByKind::Expressions(keys) if keys.len() == 1);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<()> {
        self.has_distinct_on |= matches!(select.distinct, Some(Distinct::On(_)));
        self.has_group_modifier |= matches!(&select.group_by, GroupByExpr::Expressions(_, all) if !all.is_empty());
        for definition in &select.named_window {
            if let NamedWindowExpr::WindowSpec(window) = &definition.1 {
                self.windows.push(window.clone());
            }
        }
        for item in &select.projection {
            if let SelectItem::ExprWithAlias { alias, .. } = item {
                self.aliases.insert(alias.value.to_lowercase());
            }
        }
        for join in select.from.iter().flat_map(|from| &from.joins) {
            use JoinOperator::{FullOuter, Inner, Join, Left, LeftOuter, Right, RightOuter};
            if let Join(by) | Inner(by) | Left(by) | LeftOuter(by) | Right(by) | RightOuter(by) | FullOuter(by) =
                &join.join_operator
                && let JoinConstraint::Using(names) = by
                && (select.having.is_some() || select.qualify.is_some())
            {
                self.join_keys.extend(names.iter().map(|name| name.to_string().replace('"', "").to_lowercase()));
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &TableFactor) -> ControlFlow<()> {
        self.has_sample |= is_sampled(factor);
        self.has_cast_in_subquery |=
            matches!(factor, TableFactor::Derived { lateral: true, subquery, .. } if has_cast(subquery));
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        self.functions.extend(function_name(expr));
        let rounds = |part: &Expr| {
            matches!(part, Expr::Ceil { .. })
                || function_name(part).is_some_and(|name| name == "round" || name == "trunc")
        };
        self.has_rounded_nullif |=
            function_name(expr).is_some_and(|name| name == "nullif") && has_expression(expr, rounds);
        self.note_types(expr);
        self.compares_days |= compared(expr).into_iter().any(is_long_interval);
        match expr {
            Expr::Subquery(subquery) | Expr::Exists { subquery, .. } | Expr::InSubquery { subquery, .. } => {
                self.has_cast_in_subquery |= has_cast(subquery);
            }
            Expr::BinaryOp { op: BinaryOperator::Divide, right, .. } => {
                self.may_divide_by_zero |= !is_never_zero(right)
            }
            Expr::Interval(_) | Expr::Cast { data_type: DataType::Interval { .. }, .. } => {
                self.has_part_of_a_day |= !is_whole_days(&expr.to_string());
            }
            Expr::Array(_) => self.has_list = true,
            Expr::Ceil { .. } => self.has_ceil = true,
            Expr::Function(function) => {
                if let Some(WindowType::WindowSpec(window)) = &function.over {
                    self.windows.push(window.clone());
                }
                if function_name(expr).is_some_and(|name| name == "date_format" || name == "to_char")
                    && let FunctionArguments::List(list) = &function.args
                    && let [_, FunctionArg::Unnamed(FunctionArgExpr::Expr(pattern))] = &list.args[..]
                {
                    self.has_letter_pattern |= !pattern.to_string().contains('%');
                }
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }
}

#[cfg(test)]
mod tests {
    use crate::sql::{Dialect, analyze};

    #[test]
    fn only_a_query_that_a_fault_could_have_touched_gets_a_new_key() {
        for (query, expected) in [
            ("SELECT k, sum(x) / 100, round(avg(x), 2) FROM t JOIN u USING (k) GROUP BY k ORDER BY k", ""),
            ("SELECT a / nullif(b, 0), d + INTERVAL $n DAY, to_char(d, '%Y'), concat(a, b) FROM t", ""),
            ("SELECT sum(x) OVER (ORDER BY d), row_number() OVER (PARTITION BY k ORDER BY d) FROM t", ""),
            ("SELECT min(x) OVER (PARTITION BY k), (SELECT max(y) FROM u WHERE u.k = t.k) FROM t", ""),
            ("WITH r AS (SELECT random() AS z FROM t ORDER BY 1) SELECT * FROM r", ""),
            ("SELECT (SELECT count(*) FROM e WHERE ts::date = d) FROM t", "casts in subqueries"),
            ("SELECT avg(x) OVER w FROM t WINDOW w AS (ORDER BY d ROWS 6 PRECEDING)", "moving sums"),
            ("SELECT a / b FROM t", "NaN"),
            ("SELECT rank() OVER (ORDER BY round(x)) FROM t", "signed zeros"),
            ("SELECT d + INTERVAL '1 day 2 hours' FROM t", "dates plus times"),
            ("SELECT * FROM t WHERE b - a > INTERVAL 2 DAY", "compared intervals"),
            ("SELECT count(*) OVER (ORDER BY d RANGE 6 PRECEDING) FROM t", "ranges of dates"),
            ("SELECT max(struct(a, b)) FROM t", "extremes of structs"),
            ("SELECT extract(hour FROM b - a) FROM t", "parts of a difference"),
            ("SELECT try_cast(s AS TIMESTAMP) FROM t", "far timestamps"),
            ("SELECT date_trunc('month', d)::TEXT FROM t", "timestamps as text"),
            ("SELECT date_format(d, $pattern) FROM t", "date patterns"),
            ("SELECT concat_ws(',', tags) FROM t", "joined lists"),
            ("SELECT length(string_to_array(tags, ',')) FROM t", "lengths of lists"),
            ("SELECT * FROM t TABLESAMPLE (3 ROWS)", "samples"),
            ("SELECT k FROM t GROUP BY k WITH CUBE", "rollups"),
            ("SELECT array_agg(x) FROM (SELECT * FROM t ORDER BY d)", "sorted subqueries"),
            ("SELECT row_number() OVER (), rank() OVER (ORDER BY x) FROM t", "unsorted windows"),
            ("SELECT v AS k FROM t JOIN u USING (k) GROUP BY v HAVING max(k) > 1", "join keys"),
            ("SELECT DISTINCT ON (k) x FROM t EXCEPT ALL SELECT 1", "EXCEPT ALL"),
            ("WITH r AS (SELECT random() AS z), s AS (SELECT * FROM r) SELECT * FROM s a, s b", "random CTEs"),
        ] {
            let names = Vec::from_iter(analyze(query, Dialect::Default).unwrap().corrections).join(", ");
            assert_eq!(names.trim_start_matches("correction to "), expected, "{query}");
        }
    }
}
