//! A date plus a part of a day, an interval times a number, and patterns such as `yyyy-MM`.

use std::sync::Arc;

use arrow::array::{AsArray, StringArray};
use arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use datafusion::common::{DFSchema, Result, ScalarValue, exec_datafusion_err};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, cast,
};
use datafusion::sql::sqlparser::ast::BinaryOperator;

use crate::functions::kernels::{self, times};

/// The functions whose second argument is a pattern.
pub const WITH_PATTERN: [&str; 4] = ["date_format", "to_char", "to_date", "to_timestamp"];

/// The engine would keep the date, and drop the hours.
#[derive(Debug)]
pub struct DatePlusTime;

impl ExprPlanner for DatePlusTime {
    fn plan_binary_op(&self, mut raw: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let is_interval = |value: &Expr| matches!(value.get_type(schema), Ok(DataType::Interval(_)));
        // Only an interval that is written out is looked for, since asking for the type of each link of a long product is slow.
        let is_written = |value: &Expr| matches!(value, Expr::Literal(..)) && is_interval(value);
        if raw.op == BinaryOperator::Multiply && (is_written(&raw.left) || is_written(&raw.right)) {
            let operands = if is_written(&raw.left) { vec![raw.left, raw.right] } else { vec![raw.right, raw.left] };
            return kernels::call(times::SCALED, operands, schema).map(PlannerResult::Planned);
        } else if is_far_off(&raw.right)
            && let Ok(kind @ DataType::Timestamp(..)) = raw.left.get_type(schema)
        {
            // The engine would take both in nanoseconds.
            raw.right = cast(raw.right, kind);
        }
        if !matches!(raw.op, BinaryOperator::Plus | BinaryOperator::Minus) {
            return Ok(PlannerResult::Original(raw));
        }
        // The right operand is asked first, since in a long chain it is the short one.
        let is_date = |value: &Expr| matches!(value.get_type(schema), Ok(DataType::Date32 | DataType::Date64));
        let date = match raw.right.get_type(schema) {
            Ok(DataType::Date32 | DataType::Date64) if may_have_time(&raw.left, schema) => Some(&mut raw.right),
            _ if may_have_time(&raw.right, schema) && is_date(&raw.left) => Some(&mut raw.left),
            _ => None,
        };
        if let Some(date) = date {
            *date = cast(date.clone(), DataType::Timestamp(TimeUnit::Microsecond, None));
        }
        Ok(PlannerResult::Original(raw))
    }
}

/// Whether it starts with a year that nanoseconds cannot hold, as the usual end of all time does: 9999-12-31.
pub fn has_far_year(text: &str) -> bool {
    text.split_once('-')
        .is_some_and(|(year, _)| year.len() == 4 && year.parse().is_ok_and(|year: u32| !(1678..2262).contains(&year)))
}

fn is_far_off(value: &Expr) -> bool {
    kernels::text_of(if let Expr::Cast(cast) = value { &cast.expr } else { value }).is_some_and(has_far_year)
}

/// Whether it is a length of time that is not plainly whole days.
pub fn may_have_time(value: &Expr, schema: &DFSchema) -> bool {
    let has_time = |constant: &ScalarValue| {
        let interval = constant.cast_to(&DataType::Interval(IntervalUnit::MonthDayNano));
        matches!(interval, Ok(ScalarValue::IntervalMonthDayNano(Some(parts))) if parts.nanoseconds != 0)
    };
    match value {
        _ if !matches!(value.get_type(schema), Ok(DataType::Interval(_) | DataType::Duration(_))) => false,
        Expr::Literal(constant, _) => has_time(constant),
        Expr::Cast(cast) if let Expr::Literal(constant, _) = &*cast.expr => has_time(constant),
        Expr::ScalarFunction(call)
            if let (times::SCALED, [length, Expr::Cast(factor)]) = (call.name(), &call.args[..]) =>
        {
            may_have_time(length, schema) || !factor.expr.get_type(schema).is_ok_and(|kind| kind.is_integer())
        }
        Expr::Negative(inner) => may_have_time(inner, schema),
        Expr::Case(case) => {
            let mut outcomes = case.when_then_expr.iter().map(|(_, then)| then).chain(&case.else_expr);
            outcomes.any(|outcome| may_have_time(outcome, schema))
        }
        Expr::BinaryExpr(sum) if matches!(value.get_type(schema), Ok(DataType::Interval(_))) => {
            may_have_time(&sum.left, schema) || may_have_time(&sum.right, schema)
        }
        _ => true,
    }
}

/// A pattern with a `%` is strftime's already, and two words name the engine's forms for a length of time. Any other is taken for Spark's.
fn as_strftime(pattern: &str) -> std::result::Result<String, String> {
    if pattern.contains('%') || ["pretty", "ISO8601"].contains(&pattern) {
        return Ok(pattern.to_owned());
    }
    let (mut translated, mut letters) = (String::new(), String::new());
    let parts = Vec::from_iter(pattern.split('\''));
    for (position, part) in parts.iter().enumerate() {
        if position % 2 == 1 {
            translated += if part.is_empty() { "'" } else { part };
            continue;
        } else if part.is_empty() && position > 0 && position + 1 < parts.len() && !parts[position - 1].is_empty() {
            translated.push('\'');
        }
        for run in Vec::from_iter(part.chars()).chunk_by(|a, b| a == b).map(String::from_iter) {
            let is_text = !run.starts_with(|c: char| c.is_ascii_alphabetic());
            translated += if is_text { &run } else { specifier(&run).ok_or_else(|| format!("`{run}` is unknown"))? };
            letters += &run;
        }
    }
    if letters.contains('m') && letters.contains(['y', 'd']) && !letters.contains(['H', 'h']) {
        return Err("`mm` is the minute, and the month is `MM`".to_owned());
    }
    Ok(translated)
}

fn specifier(letters: &str) -> Option<&'static str> {
    Some(match letters {
        "y" | "yyyy" => "%Y",
        "yy" => "%y",
        "M" => "%-m",
        "MM" => "%m",
        "MMM" => "%b",
        "MMMM" => "%B",
        "d" => "%-d",
        "dd" => "%d",
        "DDD" => "%j",
        "E" | "EE" | "EEE" => "%a",
        "EEEE" => "%A",
        "H" => "%-H",
        "HH" => "%H",
        "h" => "%-I",
        "hh" => "%I",
        "a" => "%p",
        "m" => "%-M",
        "mm" => "%M",
        "s" => "%-S",
        "ss" => "%S",
        "SSS" => "%3f",
        "SSSSSS" => "%6f",
        _ => return None,
    })
}

pub fn pattern_function() -> ScalarUDF {
    ScalarUDF::from(Pattern(Signature::uniform(1, vec![DataType::Utf8], Volatility::Immutable)))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Pattern(Signature);

impl ScalarUDFImpl for Pattern {
    fn name(&self) -> &str {
        "strftime_pattern"
    }

    /// It does not show in the name of a column.
    fn schema_name(&self, arguments: &[Expr]) -> Result<String> {
        Ok(arguments.iter().map(|argument| argument.schema_name().to_string()).collect())
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Utf8)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let translate = |pattern: &str| {
            as_strftime(pattern).map_err(|cause| {
                exec_datafusion_err!(
                    "in the date pattern '{pattern}', {cause}; write it as in 'yyyy-MM-dd HH:mm' or '%Y-%m-%d %H:%M'"
                )
            })
        };
        let arrays = ColumnarValue::values_to_arrays(&call.args)?;
        let patterns = arrays.first().and_then(|array| array.as_string_opt::<i32>());
        let patterns = patterns.ok_or_else(|| exec_datafusion_err!("a date pattern is text"))?;
        let translated = patterns.iter().map(|pattern| pattern.map(translate).transpose());
        Ok(ColumnarValue::Array(Arc::new(translated.collect::<Result<StringArray>>()?)))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn letters_become_specifiers_and_quoted_text_stays() {
        assert_eq!(as_strftime("yyyy-MM-dd'T'HH:mm 'o''clock' ''yy年").unwrap(), "%Y-%m-%dT%H:%M o'clock '%y年");
        assert!(["YYYY-MM-DD", "yyyy-mm-dd"].iter().all(|pattern| as_strftime(pattern).is_err()));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn any_pattern_is_refused_or_keeps_its_other_characters(pattern in "[yMdHmQ'年-]{0,12}") {
            if let Ok(translated) = as_strftime(&pattern) {
                prop_assert_eq!(translated.matches('年').count(), pattern.matches('年').count());
            }
        }
    }
}
