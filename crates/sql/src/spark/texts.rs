//! Values as Spark writes them as text, and reads them from text.
//!
//! The second column of each cast says whether text that does not fit gives null.

use std::sync::{Arc, LazyLock};

use arrow::array::timezone::Tz;
use arrow::array::{
    ArrayRef, AsArray, BooleanArray, Date32Array, Float64Array, StringArray, TimestampMicrosecondArray,
};
use arrow::datatypes::{DataType, Date32Type, Float32Type, Float64Type, Int64Type, TimestampMicrosecondType};
use chrono::{DateTime, NaiveDate, NaiveTime};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use regex::{Captures, Regex};

/// As Java writes it: plainly from 0.001 to below 10 million, and otherwise as in `1.5E-4`.
fn float_as_text<F: std::fmt::Display + std::fmt::LowerExp + Into<f64> + Copy>(number: F) -> String {
    let size = number.into().abs();
    let with_point = |digits: &str| if digits.contains('.') { digits.to_owned() } else { format!("{digits}.0") };
    match format!("{number:e}").split_once('e') {
        None => number.to_string().replace("inf", "Infinity"),
        Some(_) if size == 0.0 || (1e-3..1e7).contains(&size) => with_point(&number.to_string()),
        Some((digits, exponent)) => format!("{}E{exponent}", with_point(digits)),
    }
}

pub fn of_floats(columns: &[ArrayRef], _: &DataType) -> Result<ArrayRef> {
    Ok(Arc::new(match columns[0].as_primitive_opt::<Float32Type>() {
        Some(floats) => StringArray::from_iter(floats.iter().map(|number| number.map(float_as_text))),
        None => columns[0].as_primitive::<Float64Type>().iter().map(|number| number.map(float_as_text)).collect(),
    }))
}

/// NaN and the infinities have none, and give null.
pub fn digits_of_floats(columns: &[ArrayRef], _: &DataType) -> Result<ArrayRef> {
    let digits = |number: Option<f64>| number.filter(|number| number.is_finite()).map(|number| number.to_string());
    Ok(Arc::new(StringArray::from_iter(columns[0].as_primitive::<Float64Type>().iter().map(digits))))
}

/// The columns are the number, the places to keep, and whether a half goes to the even digit. It rounds the shortest digits of a number, and not its bits.
pub fn round_double(columns: &[ArrayRef], _: &DataType) -> Result<ArrayRef> {
    let rounded = |number: f64, places: i64, is_to_even: bool| {
        let written = format!("{:e}", number.abs());
        let (digits, exponent) = written.split_once('e')?;
        let digits = digits.replace('.', "");
        let last_place = exponent.parse::<i64>().ok()? + 1 - digits.len() as i64;
        let dropped =
            u32::try_from(places.saturating_neg().saturating_sub(last_place)).ok().filter(|dropped| *dropped > 0)?;
        let (whole, unit) = (digits.parse::<u128>().ok()?, 10_u128.pow(dropped.min(30)));
        let (kept, twice_the_rest) = (whole / unit, whole % unit * 2);
        let goes_up = twice_the_rest > unit || (twice_the_rest == unit && !(is_to_even && kept % 2 == 0));
        let size: f64 = format!("{}e{}", kept + u128::from(goes_up), -places).parse().ok()?;
        Some(if size == 0.0 { 0.0 } else { size.copysign(number) })
    };
    let rows = columns[0]
        .as_primitive::<Float64Type>()
        .iter()
        .zip(columns[1].as_primitive::<Int64Type>())
        .zip(columns[2].as_boolean());
    let all =
        rows.map(|((number, places), is_to_even)| Some(rounded(number?, places?, is_to_even?).unwrap_or(number?)));
    Ok(Arc::new(Float64Array::from_iter(all)))
}

pub fn of_timestamps(columns: &[ArrayRef], _: &DataType) -> Result<ArrayRef> {
    let as_text = |microseconds| {
        let written = DateTime::from_timestamp_micros(microseconds)?.format("%Y-%m-%d %H:%M:%S%.6f").to_string();
        Some(written.trim_end_matches('0').trim_end_matches('.').to_owned())
    };
    Ok(Arc::new(StringArray::from_iter(
        columns[0].as_primitive::<TimestampMicrosecondType>().iter().map(|time| as_text(time?)),
    )))
}

/// `read` gets each text without the blanks around it.
fn each<'a, T, Column: FromIterator<Option<T>>>(
    columns: &'a [ArrayRef],
    what: &str,
    read: impl Fn(&'a str) -> Option<T>,
) -> Result<Column> {
    let of_row = |(text, is_try): (Option<&'a str>, _)| {
        let Some(text) = text.map(|text| text.trim_matches(|c| c <= ' ')) else { return Ok(None) };
        match read(text) {
            None if is_try != Some(true) => exec_err!("'{text}' is not {what}; use try_cast to get null for it"),
            found => Ok(found),
        }
    };
    columns[0].as_string::<i32>().iter().zip(columns[1].as_boolean()).map(of_row).collect()
}

pub fn trimmed(columns: &[ArrayRef], _: &DataType) -> Result<ArrayRef> {
    Ok(Arc::new(each::<_, StringArray>(columns, "a number", |text| Some(text).filter(|text| !text.is_empty()))?))
}

pub fn as_booleans(columns: &[ArrayRef], _: &DataType) -> Result<ArrayRef> {
    let read = |text: &str| match text.to_lowercase().as_str() {
        "t" | "true" | "y" | "yes" | "1" => Some(true),
        "f" | "false" | "n" | "no" | "0" => Some(false),
        _ => None,
    };
    Ok(Arc::new(each::<_, BooleanArray>(columns, "true or false", read)?))
}

/// A year, a month or a day, and after a day anything that starts with a space or a `T`.
static DATE: LazyLock<Option<Regex>> =
    LazyLock::new(|| Regex::new(r"^([+-]?[0-9]{4,7})(?:-([0-9]{1,2})(?:-([0-9]{1,2})(?:[ T](.*))?)?)?$").ok());
static TIME: LazyLock<Option<Regex>> =
    LazyLock::new(|| Regex::new(r"^([0-9]{1,2})(?::([0-9]{1,2})(?::([0-9]{1,2})(?:\.([0-9]*))? *(.*))?)?$").ok());

fn number(parts: &Captures, group: usize, default: u32) -> u32 {
    parts.get(group).and_then(|digits| digits.as_str().parse().ok()).unwrap_or(default)
}

/// The date, and the text that follows it.
fn date_of(text: &str) -> Option<(NaiveDate, &str)> {
    let parts = DATE.as_ref()?.captures(text)?;
    let date = NaiveDate::from_ymd_opt(parts[1].parse().ok()?, number(&parts, 2, 1), number(&parts, 3, 1))?;
    Some((date, parts.get(4).map_or("", |rest| rest.as_str())))
}

/// A timestamp with no zone of its own passes over the zone in the text.
fn microseconds_of(text: &str, has_zone: bool) -> Option<i64> {
    let (date, rest) = date_of(text)?;
    let parts = TIME.as_ref()?.captures(if rest.is_empty() { "0" } else { rest })?;
    let fraction = format!("{:0<6.6}", parts.get(4).map_or("", |digits| digits.as_str())).parse().ok()?;
    let local = date.and_time(NaiveTime::from_hms_micro_opt(
        number(&parts, 1, 0),
        number(&parts, 2, 0),
        number(&parts, 3, 0),
        fraction,
    )?);
    let zone: Tz = match parts.get(5).map_or("", |zone| zone.as_str()) {
        "" | "Z" => "UTC",
        named => named,
    }
    .parse()
    .ok()?;
    Some(if has_zone {
        local.and_local_timezone(zone).earliest()?.timestamp_micros()
    } else {
        local.and_utc().timestamp_micros()
    })
}

/// Spark reads these from the clock, which a key cannot hold.
fn refuse_clock_words(texts: &ArrayRef) -> Result<()> {
    let is_word = |text: &&str| {
        ["now", "today", "yesterday", "tomorrow", "epoch"].iter().any(|word| text.eq_ignore_ascii_case(word))
    };
    let word = texts.as_string::<i32>().iter().flatten().find(is_word);
    word.map_or(Ok(()), |word| {
        Err(exec_datafusion_err!("'{word}' is not read as a date; write current_date, or the date"))
    })
}

pub fn as_dates(columns: &[ArrayRef], _: &DataType) -> Result<ArrayRef> {
    refuse_clock_words(&columns[0])?;
    Ok(Arc::new(each::<_, Date32Array>(columns, "a date", |text| Some(Date32Type::from_naive_date(date_of(text)?.0)))?))
}

pub fn as_timestamps(columns: &[ArrayRef], kind: &DataType) -> Result<ArrayRef> {
    refuse_clock_words(&columns[0])?;
    let has_zone = matches!(kind, DataType::Timestamp(_, Some(_)));
    let times: TimestampMicrosecondArray = each(columns, "a timestamp", |text| microseconds_of(text, has_zone))?;
    Ok(Arc::new(times.with_data_type(kind.clone())))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn any_text_that_is_a_timestamp_lies_in_its_own_day(text in "[0-9]{4,8}(-[01]?[0-9]){0,3}([ T][0-9:.Z年+]{0,14})?") {
            if let Some(microseconds) = microseconds_of(&text, false) {
                prop_assert_eq!(DateTime::from_timestamp_micros(microseconds).unwrap().date_naive(), date_of(&text).unwrap().0);
            }
        }

        #[test]
        fn a_float_is_read_back_from_its_text(number in proptest::num::f64::NORMAL) {
            prop_assert_eq!(float_as_text(number).parse::<f64>().unwrap(), number);
        }
    }
}
