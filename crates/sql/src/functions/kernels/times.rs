//! Kernels for dates, times and intervals.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, IntervalMonthDayNanoArray, StringArray, TimestampMicrosecondArray};
use arrow::datatypes::{DataType, Float64Type, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType};
use chrono::format::{ParseResult, Parsed, StrftimeItems};
use datafusion::common::{Result, exec_datafusion_err, exec_err};

use super::texts_at;

/// The name of the kernel that multiplies an interval.
pub const SCALED: &str = "scaled_interval";

/// The columns are the text, the pattern, the year for a pattern that has none, and whether text that does not fit gives null.
pub fn parse(columns: &[ArrayRef], _: &DataType) -> Result<ArrayRef> {
    let of_row = |row| {
        let Some([text, pattern]) = texts_at(columns, row) else { return Ok(None) };
        match microseconds(text, pattern, columns[2].as_primitive::<Int64Type>().value(row)) {
            Err(cause) if !columns[3].as_boolean().value(row) => {
                exec_err!("'{text}' does not fit the pattern '{pattern}': {cause}")
            }
            outcome => Ok(outcome.ok()),
        }
    };
    Ok(Arc::new((0..columns[0].len()).map(of_row).collect::<Result<TimestampMicrosecondArray>>()?))
}

/// In UTC. What the pattern leaves out is the first of its kind.
fn microseconds(text: &str, pattern: &str, default_year: i64) -> ParseResult<i64> {
    let mut parts = Parsed::new();
    chrono::format::parse(&mut parts, text, StrftimeItems::new(pattern))?;
    if parts.timestamp().is_none() {
        if parts.year().or(parts.year_mod_100()).or(parts.isoyear()).is_none() {
            parts.set_year(default_year)?;
        }
        if parts.ordinal().or(parts.isoweek()).or(parts.week_from_mon()).or(parts.week_from_sun()).is_none() {
            parts.set_month(parts.month().unwrap_or(1).into())?;
            parts.set_day(parts.day().unwrap_or(1).into())?;
        }
        let hour = parts.hour_div_12().unwrap_or(0) * 12 + parts.hour_mod_12().unwrap_or(0);
        parts.set_hour(hour.into())?;
        parts.set_minute(parts.minute().unwrap_or(0).into())?;
    }
    parts.set_offset(parts.offset().unwrap_or(0).into())?;
    Ok(parts.to_datetime()?.timestamp_micros())
}

/// DuckDB's `strftime` and chrono's differ in a few specifiers.
pub fn duckdb_pattern(columns: &[ArrayRef], _: &DataType) -> Result<ArrayRef> {
    const CHANGES: [(&str, &str); 6] = [
        ("%g", "%3f"),
        ("%n", "%9f"),
        ("%f", "%6f"),
        ("%c", "%Y-%m-%d %H:%M:%S"),
        ("%x", "%Y-%m-%d"),
        ("%X", "%H:%M:%S"),
    ];
    let translate = |pattern: &str| {
        let changed = |part: &str| CHANGES.iter().fold(part.to_owned(), |part, (old, new)| part.replace(old, new));
        Vec::from_iter(pattern.split("%%").map(changed)).join("%%")
    };
    Ok(Arc::new(StringArray::from_iter(columns[0].as_string::<i32>().iter().map(|pattern| pattern.map(translate)))))
}

/// A part of a day becomes hours, to the microsecond. A part of a month has no length.
pub fn scaled(columns: &[ArrayRef], _: &DataType) -> Result<ArrayRef> {
    const MICROSECONDS_A_DAY: f64 = 86_400e6;
    let product = |length: IntervalMonthDayNano, factor: f64| {
        let (months, days) = (f64::from(length.months) * factor, f64::from(length.days) * factor);
        let microseconds = ((length.nanoseconds / 1000) as f64 * factor + days.fract() * MICROSECONDS_A_DAY).round();
        let whole = |number: f64| i32::try_from(number as i64).ok().filter(|_| number.is_finite());
        let months = whole(months).filter(|_| months.fract() == 0.0)?;
        Some(IntervalMonthDayNano::new(months, whole(days)?, (microseconds as i64).checked_mul(1000)?))
    };
    let pairs =
        columns[0].as_primitive::<IntervalMonthDayNanoType>().iter().zip(columns[1].as_primitive::<Float64Type>());
    let products = pairs.map(|(length, factor)| {
        let checked = |(length, factor)| {
            product(length, factor)
                .ok_or_else(|| exec_datafusion_err!("an interval times {factor} is too long, or a part of a month"))
        };
        length.zip(factor).map(checked).transpose()
    });
    Ok(Arc::new(products.collect::<Result<IntervalMonthDayNanoArray>>()?))
}
