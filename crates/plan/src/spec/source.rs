//! A source as `ckb.yaml` writes it.

use std::collections::BTreeMap;

use ckb_model::{ColumnType, ReadOptions, TableFormat, Value};

use super::check::{self, CheckSpec};
use super::values::{choice, count, each_entry, flag, text, texts, unknown_key};
use crate::yaml::{Document, Node};
use crate::{Error, Result};

const SOURCE_KEYS: [&str; 12] = [
    "path",
    "format",
    "encoding",
    "delimiter",
    "header",
    "skip",
    "nulls",
    "decimal",
    "date_format",
    "columns",
    "sheet",
    "checks",
];

pub struct SourceSpec {
    pub name: String,
    pub path: String,
    pub options: ReadOptions,
    pub checks: Vec<CheckSpec>,
}

pub fn source(document: &Document, name: &str, node: Node) -> Result<SourceSpec> {
    let (mut path, mut options) = (None, ReadOptions::default());
    let mut checks = Vec::new();
    match node {
        Node::Scalar(Value::Text(text)) => path = Some(text),
        Node::Map(_) => each_entry(document, &["sources", name], node, |key, node| {
            match key {
                "path" => path = Some(text(key, node)?),
                "format" => options.format = Some(choice(key, node, &TableFormat::NAMES)?),
                "encoding" => options.encoding = Some(encoding(&text(key, node)?)?),
                "delimiter" => options.delimiter = Some(delimiter(&text(key, node)?)?),
                "header" => options.header = Some(flag(key, &node)?),
                "skip" => options.skip = Some(count(key, &node, 0)?),
                "nulls" => options.nulls = Some(texts(key, node)?),
                "decimal" => options.decimal = Some(choice(key, node, &[(".", '.'), (",", ',')])?),
                "date_format" => options.date_format = Some(date_format(&text(key, node)?)?),
                "checks" => checks = check::checks(node)?,
                "sheet" => options.sheet = Some(text(key, node)?),
                "columns" => options.columns = columns(document, name, node)?,
                _ => return Err(unknown_key(key, &format!(" in source `{name}`"), &SOURCE_KEYS)),
            }
            Ok(())
        })?,
        _ => {}
    }
    let path = path.filter(|path| !path.is_empty()).ok_or_else(|| {
        Error::new(format!("source `{name}` has no path")).hint(format!("write `{name}: data/{name}.csv`"))
    })?;
    Ok(SourceSpec { name: name.to_owned(), path, options, checks })
}

fn columns(document: &Document, source: &str, node: Node) -> Result<BTreeMap<String, ColumnType>> {
    let mut columns = BTreeMap::new();
    each_entry(document, &["sources", source, "columns"], node, |column, node| {
        columns.insert(column.to_owned(), choice("type", node, &ColumnType::NAMES)?);
        Ok(())
    })?;
    Ok(columns)
}

/// The encoding's standard name, so that another spelling of it runs nothing.
fn encoding(given: &str) -> Result<String> {
    let dashed = given.to_ascii_lowercase().replace('_', "-");
    // Python's names, which the standard lacks.
    let label = match dashed.as_str() {
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "eucjp" => "euc-jp",
        "latin-1" => "latin1",
        "utf-8-sig" => "utf-8",
        "utf16" => "utf-16",
        other => other,
    };
    let found =
        [given, label].into_iter().find_map(|label| encoding_rs::Encoding::for_label_no_replacement(label.as_bytes()));
    found.map(|encoding| encoding.name().to_owned()).ok_or_else(|| {
        Error::new(format!("unknown encoding `{given}`")).hint("try utf-8, utf-16, windows-1252, shift_jis or euc-jp")
    })
}

fn delimiter(given: &str) -> Result<u8> {
    match given.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err(Error::new(format!("`{given}` cannot be a delimiter")).hint("give one ASCII character, or `tab`")),
    }
}

/// As for strftime. It may also be given as in a spreadsheet or Spark: `dd/MM/yyyy`.
fn date_format(given: &str) -> Result<String> {
    const WORDS: [(&str, &str); 12] = [
        ("yyyy", "%Y"),
        ("yy", "%y"),
        ("mmmm", "%B"),
        ("mmm", "%b"),
        ("hh:mm:ss", "%H:%M:%S"),
        ("hh:mm", "%H:%M"),
        ("h:mm:ss", "%H:%M:%S"),
        ("h:mm", "%H:%M"),
        ("mm", "%m"),
        ("m", "%m"),
        ("dd", "%d"),
        ("d", "%d"),
    ];
    // Python's `%f` is a fraction, and chrono's a count of nanoseconds.
    let mut format = given.replace(".%f", "%.f");
    if !given.contains('%') {
        let (lower, mut at) = (given.to_ascii_lowercase(), 0);
        format.clear();
        while let Some(next) = given[at..].chars().next() {
            let word = WORDS.iter().find(|(word, _)| lower[at..].starts_with(word));
            format += word.map_or(&given[at..at + next.len_utf8()], |(_, code)| code);
            at += word.map_or(next.len_utf8(), |(word, _)| word.len());
        }
    }
    let has_year = ["%Y", "%y", "%F", "%D"].iter().any(|code| format.contains(code));
    match has_year && chrono::format::StrftimeItems::new(&format).parse().is_ok() {
        true => Ok(format),
        false => {
            Err(Error::new(format!("`{given}` is no format of a date"))
                .hint("write it as \"%d/%m/%Y\" or as dd/mm/yyyy"))
        }
    }
}
