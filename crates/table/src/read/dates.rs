//! Dates and times as people write them.

use arrow::compute::kernels::cast_utils::string_to_datetime;
use chrono::format::{Parsed, StrftimeItems};
use chrono::{NaiveDate, NaiveTime, Utc};

pub const MICROSECONDS_A_DAY: i64 = 86_400_000_000;
const WITH_MONTH_NAMES: [&str; 4] = ["%d-%b-%Y", "%d %B %Y", "%B %d, %Y", "%B %d %Y"];

/// How to read a date that does not start with its year.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Order<'a> {
    #[default]
    DayFirst,
    MonthFirst,
    /// As for strftime.
    Stated(&'a str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Moment {
    /// Since 1970.
    pub microseconds: i64,
    pub has_time: bool,
    pub has_zone: bool,
}

/// `None` also if digits would be dropped.
pub fn moment(cell: &str, order: Order) -> Option<Moment> {
    if let Order::Stated(format) = order
        && let Some(moment) = by_format(cell, format)
    {
        return Some(moment);
    }
    let (date, rest) = in_numbers(cell, order).or_else(|| with_month_name(cell))?;
    if rest.is_empty() {
        return Some(Moment { microseconds: midnight(date), has_time: false, has_zone: false });
    }
    let (time, zone) = time_of_day(rest.strip_prefix(['T', 't', ' ']).or(rest.strip_prefix(", "))?.trim_start())?;
    let mut instant = date.and_time(time).and_utc();
    if !zone.is_empty() {
        instant = string_to_datetime(&Utc, &format!("{}{zone}", instant.format("%Y-%m-%dT%H:%M:%S%.f"))).ok()?;
    }
    let is_exact = instant.timestamp_subsec_nanos().is_multiple_of(1000);
    is_exact.then(|| Moment { microseconds: instant.timestamp_micros(), has_time: true, has_zone: !zone.is_empty() })
}

fn midnight(date: NaiveDate) -> i64 {
    i64::from(date.to_epoch_days()) * MICROSECONDS_A_DAY
}

/// The number at the start, its length, and the rest.
fn number(text: &str) -> Option<(u32, usize, &str)> {
    let length = text.bytes().take_while(u8::is_ascii_digit).count();
    Some((text[..length].parse().ok()?, length, &text[length..]))
}

fn in_numbers<'a>(cell: &'a str, order: Order) -> Option<(NaiveDate, &'a str)> {
    let (first, first_length, rest) = number(cell)?;
    let separator = rest.chars().next().filter(|c| ['-', '/', '.', '年'].contains(c))?;
    let (second, 1..=2, rest) = number(&rest[separator.len_utf8()..])? else { return None };
    let (third, third_length, rest) = number(rest.strip_prefix(if separator == '年' { '月' } else { separator })?)?;
    let rest = if separator == '年' { rest.strip_prefix('日')? } else { rest };
    let (year, month, day) = match (first_length, third_length, order) {
        (4, 1..=2, _) => (first, second, third),
        (1..=2, 4, Order::DayFirst) => (third, second, first),
        (1..=2, 4, Order::MonthFirst) => (third, first, second),
        _ => return None,
    };
    Some((NaiveDate::from_ymd_opt(year.try_into().ok()?, month, day)?, rest))
}

fn with_month_name(cell: &str) -> Option<(NaiveDate, &str)> {
    let parsed = WITH_MONTH_NAMES.iter().find_map(|format| NaiveDate::parse_and_remainder(cell, format).ok());
    // A year of two digits leaves the century open.
    parsed.filter(|(date, _)| chrono::Datelike::year(date) >= 1000)
}

/// Also returns what follows it.
fn time_of_day(text: &str) -> Option<(NaiveTime, &str)> {
    let (mut hour, 1..=2, rest) = number(text)? else { return None };
    let (minute, 2, mut rest) = number(rest.strip_prefix(':')?)? else { return None };
    let (mut second, mut nanoseconds) = (0, 0);
    if let Some((value, 2, after)) = rest.strip_prefix(':').and_then(number) {
        second = value;
        rest = after;
        if let Some((value, length @ 1..=9, after)) = rest.strip_prefix(['.', ',']).and_then(number) {
            nanoseconds = value * 10u32.pow(9 - length as u32);
            rest = after;
        }
    }
    let half = ["am", "pm"].iter().position(|half| rest.trim_start().eq_ignore_ascii_case(half));
    if let Some(half) = half.filter(|_| (1..=12).contains(&hour)) {
        hour = hour % 12 + 12 * half as u32;
        rest = "";
    }
    Some((NaiveTime::from_hms_nano_opt(hour, minute, second, nanoseconds)?, rest))
}

/// A format with no time also serves a cell that goes on with one.
fn by_format(cell: &str, format: &str) -> Option<Moment> {
    let mut parsed = Parsed::new();
    let rest = chrono::format::parse_and_remainder(&mut parsed, cell, StrftimeItems::new(format)).ok()?;
    if parsed.day().is_none() && parsed.ordinal().is_none() {
        parsed.set_day(1).ok()?;
    }
    // `%Y` also takes `24`, as the year 24.
    let date = parsed.to_naive_date().ok().filter(|date| chrono::Datelike::year(date) >= 100)?;
    if parsed.hour_mod_12().is_none() {
        return moment(&format!("{date}{rest}"), Order::DayFirst);
    }
    let local = date.and_time(parsed.to_naive_time().ok()?).and_utc();
    (rest.is_empty() && local.timestamp_subsec_nanos().is_multiple_of(1000)).then(|| Moment {
        microseconds: local.timestamp_micros() - i64::from(parsed.offset().unwrap_or(0)) * 1_000_000,
        has_time: true,
        has_zone: parsed.offset().is_some(),
    })
}
