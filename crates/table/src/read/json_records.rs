//! The objects of a JSON array or of JSON Lines, one at a time, with numbers as they are written.

use std::borrow::Cow;
use std::io::BufRead;

use encoding_rs::Encoding;
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::{Conversion, LARGEST_ROW, decode};
use crate::{Error, Result, TableFile};

/// Arrow cannot read back a schema that is much deeper.
const MOST_NESTING: usize = 60;

pub enum Json<'a> {
    Null,
    /// A number or a boolean. As a float, a 20-digit id would lose digits.
    Bare(&'a str),
    Text(Cow<'a, str>),
    List(&'a str, Vec<Json<'a>>),
    Object(&'a str, Vec<(Cow<'a, str>, Json<'a>)>),
}

#[derive(Deserialize)]
struct Borrowed<'a>(#[serde(borrow)] Cow<'a, str>);

struct Entries;

impl<'a> Visitor<'a> for Entries {
    type Value = Vec<(Cow<'a, str>, Json<'a>)>;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> std::result::Result<Self::Value, A::Error> {
        let mut entries = Vec::new();
        while let Some((Borrowed(name), raw)) = map.next_entry::<_, &RawValue>()? {
            entries.push((name, parse(raw.get()).map_err(de::Error::custom)?));
        }
        Ok(entries)
    }
}

fn parse(text: &str) -> serde_json::Result<Json<'_>> {
    Ok(match text.as_bytes().first() {
        Some(b'{') => Json::Object(text, serde_json::Deserializer::from_str(text).deserialize_map(Entries)?),
        Some(b'[') => {
            let items: Vec<&RawValue> = serde_json::from_str(text)?;
            Json::List(text, items.into_iter().map(|item| parse(item.get())).collect::<serde_json::Result<_>>()?)
        }
        Some(b'"') => Json::Text(serde_json::from_str::<Borrowed>(text)?.0),
        Some(b'n') => Json::Null,
        _ => Json::Bare(match text {
            INFINITY => "inf",
            NEGATIVE_INFINITY => "-inf",
            other => other,
        }),
    })
}

/// What Python's words become, since the parser takes only JSON. Its NaN stands for a missing value.
const INFINITY: &str = "1e99999";
const NEGATIVE_INFINITY: &str = "-1e99999";

/// Finds where each object ends.
#[derive(Default)]
struct Splitter {
    record: Vec<u8>,
    depth: usize,
    in_string: bool,
    is_escaped: bool,
    in_array: bool,
}

impl Splitter {
    /// Says whether the byte ends a record.
    fn take(&mut self, byte: u8) -> std::result::Result<bool, String> {
        if self.in_string {
            self.in_string = byte != b'"' || self.is_escaped;
            self.is_escaped = byte == b'\\' && !self.is_escaped;
        } else if self.depth == 0 && byte != b'{' {
            match byte {
                b'[' if !self.in_array => self.in_array = true,
                b']' if self.in_array => self.in_array = false,
                b',' if self.in_array => {}
                _ if byte.is_ascii_whitespace() => {}
                _ => return Err("each row must be a JSON object".into()),
            }
            return Ok(false);
        } else {
            match byte {
                b'"' => self.in_string = true,
                b'{' | b'[' => self.depth += 1,
                b'}' | b']' => self.depth -= 1,
                _ => {}
            }
        }
        self.record.push(byte);
        for (word, number) in [("NaN", "null"), ("Infinity", INFINITY)] {
            if !self.in_string && matches!(byte, b'N' | b'y') && self.record.ends_with(word.as_bytes()) {
                self.record.splice(self.record.len() - word.len().., number.bytes());
            }
        }
        match (self.depth, self.record.len()) {
            (MOST_NESTING.., _) => Err(format!("this row nests more than {MOST_NESTING} deep")),
            (_, LARGEST_ROW..) => Err(format!("this row is over {} MiB, or never ends", LARGEST_ROW >> 20)),
            (depth, _) => Ok(depth == 0),
        }
    }
}

/// `take` gets each record's line, and returns the cause if it is at fault.
pub fn each_record(
    conversion: &Conversion,
    file: &TableFile,
    encoding: &'static Encoding,
    mut take: impl FnMut(usize, Json) -> Result<()>,
) -> Result<()> {
    let (mut text, mut splitter) = (decode::text(file, encoding)?, Splitter::default());
    let (mut line, mut first_line, skipped) = (1, 1, conversion.options.skip.unwrap_or(0));
    while let chunk @ [_, ..] = text.fill_buf()? {
        for byte in chunk {
            first_line = if splitter.depth == 0 { line } else { first_line };
            line += usize::from(*byte == b'\n');
            if first_line > skipped && splitter.take(*byte).map_err(|cause| file.error(first_line, cause))? {
                let record = String::from_utf8_lossy(&splitter.record);
                let bad = |error: serde_json::Error| {
                    let cause = error.to_string();
                    let cause = format!("bad JSON: {}", cause.split(" at line ").next().unwrap_or_default());
                    file.error(first_line + error.line().saturating_sub(1), cause)
                };
                take(first_line, parse(&record).map_err(bad)?)?;
                splitter.record.clear();
            }
        }
        let length = chunk.len();
        text.consume(length);
        if conversion.interrupt.is_requested() {
            return Err(Error::Interrupted);
        }
    }
    match splitter.depth > 0 || splitter.in_array {
        true => Err(file.error(first_line, "the JSON that starts here, or above, never ends".into())),
        false => Ok(()),
    }
}
