//! Regular expressions as DuckDB and Java have them.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, ListBuilder, StringArray, StringBuilder};
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use regex::{Captures, Regex};

use super::texts_at;

/// In both, `\d`, `\w`, `\s` and `\b` go by ASCII. In the `regex` crate they go by Unicode.
fn with_ascii_classes(pattern: &str) -> String {
    let (mut translated, mut rest) = (String::new(), pattern.chars());
    while let Some(next) = rest.next() {
        if next != '\\' {
            translated.push(next);
            continue;
        }
        match rest.next() {
            Some('d') => translated += "[0-9]",
            Some('D') => translated += "[^0-9]",
            Some('w') => translated += "[0-9A-Za-z_]",
            Some('W') => translated += "[^0-9A-Za-z_]",
            Some('s') => translated += r"[\x20\t-\r]",
            Some('S') => translated += r"[^\x20\t-\r]",
            Some('b') => translated += r"(?-u:\b)",
            // The crate takes these two for the edges of a word.
            Some(sign @ ('<' | '>')) => translated.push(sign),
            other => translated.extend([Some('\\'), other].into_iter().flatten()),
        }
    }
    translated
}

pub fn ascii_classes(columns: &[ArrayRef], _: &DataType) -> Result<ArrayRef> {
    let patterns = columns[0].as_string::<i32>().iter();
    Ok(Arc::new(StringArray::from_iter(patterns.map(|pattern| pattern.map(with_ascii_classes)))))
}

/// Works on each row of a column of texts and one of patterns. A row with a null in any column gives `None`.
fn each_row<'a, T>(
    columns: &'a [ArrayRef],
    work: impl Fn(&'a str, &Regex, usize) -> Result<T>,
) -> Result<Vec<Option<T>>> {
    let mut last: Option<(&str, Regex)> = None;
    let of_row = |row| {
        let Some([text, pattern]) = texts_at(columns, row) else { return Ok(None) };
        let regex = match last.take() {
            Some((known, regex)) if known == pattern => regex,
            _ => Regex::new(&with_ascii_classes(pattern)).map_err(|cause| exec_datafusion_err!("{cause}"))?,
        };
        work(text, &last.insert((pattern, regex)).1, row).map(Some)
    };
    (0..columns[0].len()).map(of_row).collect()
}

/// Unlike the crate's own iterator, this finds an empty match right after another match, as both engines do.
fn matches<'a>(text: &'a str, regex: &Regex) -> impl Iterator<Item = Captures<'a>> {
    let mut start = Some(0);
    std::iter::from_fn(move || {
        let found = regex.captures_at(text, start?)?;
        let whole = found.get_match();
        let next_character = text[whole.end()..].chars().next().map(|c| whole.end() + c.len_utf8());
        start = if whole.is_empty() { next_character } else { Some(whole.end()) };
        Some(found)
    })
}

fn group_at(columns: &[ArrayRef], row: usize, regex: &Regex) -> Result<usize> {
    let number = columns[2].as_primitive::<Int64Type>().value(row);
    match usize::try_from(number) {
        Ok(group) if group < regex.captures_len() => Ok(group),
        _ => exec_err!("the pattern '{}' has no group {number}", columns[1].as_string::<i32>().value(row)),
    }
}

fn as_lists(rows: Vec<Option<Vec<&str>>>) -> ArrayRef {
    let mut lists = ListBuilder::new(StringBuilder::new());
    rows.into_iter().for_each(|items| lists.append_option(items.map(|items| items.into_iter().map(Some))));
    Arc::new(lists.finish())
}

/// The empty text where there is no match.
pub fn group(columns: &[ArrayRef], _: &DataType) -> Result<ArrayRef> {
    let rows = each_row(columns, |text, regex, row| {
        let group = group_at(columns, row, regex)?;
        Ok(regex.captures(text).and_then(|found| found.get(group)).map_or("", |part| part.as_str()))
    });
    Ok(Arc::new(StringArray::from(rows?)))
}

pub fn groups(columns: &[ArrayRef], _: &DataType) -> Result<ArrayRef> {
    let rows = each_row(columns, |text, regex, row| {
        let group = group_at(columns, row, regex)?;
        Ok(matches(text, regex).map(|found| found.get(group).map_or("", |part| part.as_str())).collect())
    });
    rows.map(as_lists)
}

/// A limit above 0 is the most parts. An empty match at the start makes no part, and nor does the empty pattern at the end.
pub fn split(columns: &[ArrayRef], _: &DataType) -> Result<ArrayRef> {
    let rows = each_row(columns, |text, regex, row| {
        let limit = usize::try_from(columns[2].as_primitive::<Int64Type>().value(row)).unwrap_or(0);
        let is_separator =
            |found: &regex::Match| found.end() > 0 && !(regex.as_str().is_empty() && found.start() == text.len());
        let (mut parts, mut start) = (Vec::new(), 0);
        for separator in
            matches(text, regex).map(|found| found.get_match()).filter(is_separator).take(limit.wrapping_sub(1))
        {
            parts.push(&text[start..separator.start()]);
            start = separator.end();
        }
        parts.push(&text[start..]);
        Ok(parts)
    });
    rows.map(as_lists)
}

/// In the replacement, `$1` is a group, and a backslash makes the next character plain.
pub fn replace_all(columns: &[ArrayRef], _: &DataType) -> Result<ArrayRef> {
    let rows = each_row(columns, |text, regex, row| {
        let (mut replaced, mut start) = (String::new(), 0);
        for found in matches(text, regex) {
            replaced += &text[start..found.get_match().start()];
            start = found.get_match().end();
            let mut replacement = columns[2].as_string::<i32>().value(row).chars();
            while let Some(next) = replacement.next() {
                match next {
                    '\\' => replaced.extend(replacement.next()),
                    '$' => match replacement.next().and_then(|digit| digit.to_digit(10)) {
                        Some(group) if (group as usize) < found.len() && found.len() <= 10 => {
                            replaced += found.get(group as usize).map_or("", |part| part.as_str());
                        }
                        _ => {
                            return exec_err!(
                                "a `$` in a replacement is followed by the number of a group, of which there are at most 9"
                            );
                        }
                    },
                    plain => replaced.push(plain),
                }
            }
        }
        Ok(replaced + &text[start..])
    });
    Ok(Arc::new(StringArray::from(rows?)))
}
