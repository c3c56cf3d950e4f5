//! Kernels for dates, times and intervals.

use std::sync::Arc;

use arrow::array::timezone::Tz;
use arrow::array::{ArrayRef, AsArray, IntervalMonthDayNanoArray, StringArray, TimestampMicrosecondArray};
use arrow::datatypes::{
    DataType, Float64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, TimestampMicrosecondType,
};
use chrono::format::{ParseResult, Parsed, StrftimeItems};
use chrono::{DateTime, Days, FixedOffset, Offset, TimeZone};
use datafusion::common::{Result, exec_datafusion_err, exec_err};

use super::texts_at;

/// The name of the kernel that multiplies an interval.
pub const SCALED: &str = "scaled_interval";

/// The columns are the text, the pattern, whose rules hold (`spark` or `duckdb`), and whether text that does not fit gives null.
pub fn parse(columns: &[ArrayRef], _: &DataType) -> Result<ArrayRef> {
    let of_row = |row| {
        let Some([text, pattern, rules]) = texts_at(columns, row) else { return Ok(None) };
        match instant(text, pattern, rules == "spark") {
            Err(cause) if !columns[3].as_boolean().value(row) => {
                exec_err!("'{text}' does not fit the pattern '{pattern}': {cause}")
            }
            // Spark fails on text that only its older parser would read, even where it is asked to try.
            Ok(time)
                if rules == "spark"
                    && !pattern.contains("%-")
                    && time.format(pattern).to_string().len() != text.len() =>
            {
                exec_err!("'{text}' does not have all the digits of its pattern; `M` and `d` take one digit or two")
            }
            outcome => Ok(outcome.ok().map(|time| time.timestamp_micros())),
        }
    };
    Ok(Arc::new((0..columns[0].len()).map(of_row).collect::<Result<TimestampMicrosecondArray>>()?))
}

/// What the pattern leaves out is the first of its kind, and the zone is UTC.
fn instant(text: &str, pattern: &str, is_sparks: bool) -> ParseResult<DateTime<FixedOffset>> {
    let mut parts = Parsed::new();
    chrono::format::parse(&mut parts, text, StrftimeItems::new(pattern))?;
    if parts.timestamp().is_none() {
        if parts.year().or(parts.year_mod_100()).or(parts.isoyear()).is_none() {
            parts.set_year(if is_sparks { 1970 } else { 1900 })?;
        } else if let (None, Some(year)) = (parts.year(), parts.year_mod_100()) {
            parts.set_year_div_100(if is_sparks || year < 69 { 20 } else { 19 })?;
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
    parts.to_datetime()
}

/// As in Java, a time that the clocks skip or repeat has the offset from before they changed.
pub fn local_as_utc(columns: &[ArrayRef], _: &DataType) -> Result<ArrayRef> {
    let in_utc = |microseconds, zone: Tz| {
        let local = DateTime::from_timestamp_micros(microseconds)?.naive_utc();
        let offset = zone.offset_from_local_datetime(&local).earliest();
        let offset =
            offset.or_else(|| zone.offset_from_local_datetime(&local.checked_sub_days(Days::new(1))?).earliest())?;
        Some(microseconds - i64::from(offset.fix().local_minus_utc()) * 1_000_000)
    };
    let rows = columns[0].as_primitive::<TimestampMicrosecondType>().iter().zip(columns[1].as_string::<i32>());
    let times =
        rows.map(|(time, zone)| time.zip(zone).map_or(Ok(None), |(time, zone)| Ok(in_utc(time, zone.parse()?))));
    Ok(Arc::new(times.collect::<Result<TimestampMicrosecondArray>>()?))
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
