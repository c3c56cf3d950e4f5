//! YAML as a tree that keeps its order and refuses duplicate keys.
//!
//! The parser gives positions only with its errors. So the tree has none, and the line of a
//! mistake is found afterwards by parsing again and failing on purpose at its place.

use std::cell::Cell;
use std::collections::HashSet;
use std::fmt;
use std::path::{Path, PathBuf};

use ckb_model::{Digest, Value};
use fs_err as fs;
use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use crate::{Error, Result};

/// For the pipeline file and a query's. 100,000 stages take about 10 MB.
const LARGEST_FILE: u64 = 64 << 20;
const MOST_OPEN_BRACKETS: usize = 5000;
/// Aliases may make the tree this much larger than the text alone could.
const LEAST_ALLOWANCE: usize = 64 << 20;
const NODE_BYTES: usize = 32;

thread_local! {
    /// How many more bytes the tree that is being read may take.
    static ALLOWANCE: Cell<usize> = const { Cell::new(0) };
}

fn spend<E: de::Error>(bytes: usize) -> std::result::Result<(), E> {
    let left = ALLOWANCE.get().checked_sub(bytes).ok_or_else(|| E::custom("its aliases expand to more than 64 MiB"))?;
    ALLOWANCE.set(left);
    Ok(())
}

#[derive(Clone, Debug, PartialEq)]
pub enum Node {
    Scalar(Value),
    List(Vec<Node>),
    Map(Vec<(String, Node)>),
}

impl Node {
    pub fn parse(text: &str) -> std::result::Result<Self, serde_yaml::Error> {
        let mut depths = text.bytes().scan(0usize, |depth, byte| {
            *depth =
                depth.saturating_add_signed(isize::from(b"[{".contains(&byte)) - isize::from(b"]}".contains(&byte)));
            Some(*depth)
        });
        // The parser has a limit of its own, but takes quadratic time to get there.
        if depths.any(|depth| depth > MOST_OPEN_BRACKETS) {
            return Err(de::Error::custom("it nests more than 128 deep"));
        }
        ALLOWANCE.set(LEAST_ALLOWANCE + text.len() * NODE_BYTES);
        serde_yaml::from_str(text)
    }

    pub fn into_value(self) -> Value {
        match self {
            Self::Scalar(value) => value,
            Self::List(items) => Value::List(items.into_iter().map(Self::into_value).collect()),
            Self::Map(entries) => Value::Map(entries.into_iter().map(|(key, node)| (key, node.into_value())).collect()),
        }
    }
}

/// The pipeline file, kept to say where a mistake is.
#[derive(Debug)]
pub struct Document {
    pub name: PathBuf,
    pub text: String,
}

impl Document {
    pub fn parse(&self) -> Result<Node> {
        Node::parse(&self.text).map_err(|error| {
            let line = error.location().map(|at| at.line());
            let message = error.to_string();
            let failing_line = line.and_then(|line| self.text.lines().nth(line - 1)).unwrap_or_default();
            let indentation = &failing_line[..failing_line.len() - failing_line.trim_start().len()];
            let error = if message.contains("recursion limit") {
 Error::new("bad YAML: it nests more than 128 deep")
 } else if message.contains("repetition limit") {
 Error::new("bad YAML: its aliases repeat too much of it")
 } else if indentation.contains('\t') {
                Error::new("this line is indented with a tab").hint("YAML is indented with spaces")
            } else if message.contains("mapping values are not allowed") || failing_line.contains(": \"") {
                Error::new(format!("bad YAML: {message}"))
                    .hint("write text that holds `: `, or starts with a quote, as a block: `run: |`, then the text on the next line")
            } else {
                Error::new(format!("bad YAML: {message}"))
            };
            error.at(&self.name, line)
        })
    }

    /// Gives `error` the line of the key at `place`, or of the nearest key above it that is
    /// written out. An error that is already placed, in another file, stays as it is.
    pub fn blame(&self, place: &[&str], error: Error) -> Error {
        match error.file {
            Some(_) => error,
            None => error.at(&self.name, self.line_of(place)),
        }
    }

    /// Like `blame`, for an error whose line counts from the start of the text at `place`.
    pub fn blame_within(&self, place: &[&str], error: Error) -> Error {
        let (None, Some(inner), Some(key_line)) = (&error.file, error.line, self.line_of(place)) else {
            return self.blame(place, error);
        };
        let after_key = self.text.lines().nth(key_line - 1).and_then(|line| line.split_once(':'));
        let keeps_lines = after_key.is_some_and(|(_, value)| value.trim_start().starts_with('|'));
        error.at(&self.name, Some(key_line + if keeps_lines { inner } else { 0 }))
    }

    fn line_of(&self, place: &[&str]) -> Option<usize> {
        (1..=place.len()).rev().find_map(|depth| {
            let error = Seek(&place[..depth]).deserialize(serde_yaml::Deserializer::from_str(&self.text)).err()?;
            error.location().filter(|_| error.to_string().contains(FOUND)).map(|at| at.line())
        })
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        spend(NODE_BYTES)?;
        deserializer.deserialize_any(NodeVisitor)
    }
}

struct NodeVisitor;

fn too_large<E: de::Error>(number: impl fmt::Display) -> E {
    E::custom(format!("{number} is too large for an integer; put it in quotes"))
}

impl<'de> Visitor<'de> for NodeVisitor {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("plain YAML without `!` tags")
    }

    fn visit_unit<E>(self) -> std::result::Result<Node, E> {
        Ok(Node::Scalar(Value::Null))
    }

    fn visit_none<E>(self) -> std::result::Result<Node, E> {
        Ok(Node::Scalar(Value::Null))
    }

    fn visit_bool<E>(self, value: bool) -> std::result::Result<Node, E> {
        Ok(Node::Scalar(Value::Bool(value)))
    }

    fn visit_i64<E>(self, value: i64) -> std::result::Result<Node, E> {
        Ok(Node::Scalar(Value::Int(value)))
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> std::result::Result<Node, E> {
        self.visit_i64(value.try_into().map_err(|_| too_large::<E>(value))?)
    }

    fn visit_i128<E: de::Error>(self, value: i128) -> std::result::Result<Node, E> {
        Err(too_large(value))
    }

    fn visit_u128<E: de::Error>(self, value: u128) -> std::result::Result<Node, E> {
        Err(too_large(value))
    }

    fn visit_f64<E>(self, value: f64) -> std::result::Result<Node, E> {
        Ok(Node::Scalar(Value::Float(value)))
    }

    fn visit_str<E: de::Error>(self, value: &str) -> std::result::Result<Node, E> {
        spend(value.len())?;
        Ok(Node::Scalar(Value::Text(value.to_owned())))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> std::result::Result<Node, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = access.next_element()? {
            items.push(item);
        }
        Ok(Node::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> std::result::Result<Node, A::Error> {
        let (mut entries, mut merged, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
        while let Some(key) = access
            .next_key_seed(Key(|key: &str| (!seen.insert(key.to_owned())).then(|| format!("duplicate key `{key}`"))))?
        {
            spend(key.len())?;
            match (key.as_str(), access.next_value()?) {
                ("<<", Node::List(maps)) => merged.extend(maps),
                ("<<", map) => merged.push(map),
                (_, node) => entries.push((key, node)),
            }
        }
        for map in merged {
            let Node::Map(inherited) = map else {
                return Err(de::Error::custom("`<<` takes a map or a list of maps"));
            };
            entries.extend(inherited.into_iter().filter(|(key, _)| seen.insert(key.clone())));
        }
        Ok(Node::Map(entries))
    }
}

/// Reads a key as its text, and fails at that key if the function has an objection.
struct Key<F>(F);

impl<'de, F: FnOnce(&str) -> Option<String>> DeserializeSeed<'de> for Key<F> {
    type Value = String;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> std::result::Result<String, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl<F: FnOnce(&str) -> Option<String>> Visitor<'_> for Key<F> {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_str<E: de::Error>(self, key: &str) -> std::result::Result<String, E> {
        self.0(key).map_or_else(|| Ok(key.to_owned()), |objection| Err(E::custom(objection)))
    }
}

const FOUND: &str = "the key that was sought";

/// Walks down a path of keys, and fails at the last.
struct Seek<'a>(&'a [&'a str]);

impl<'de> DeserializeSeed<'de> for Seek<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> std::result::Result<(), D::Error> {
        deserializer.deserialize_map(self)
    }
}

impl<'de> Visitor<'de> for Seek<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a map")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> std::result::Result<(), A::Error> {
        while let Some(key) = access.next_key_seed(Key(|key: &str| (self.0 == [key]).then(|| FOUND.to_owned())))? {
            match self.0.split_first() {
                Some((first, rest)) if *first == key => access.next_value_seed(Seek(rest))?,
                _ => drop(access.next_value::<IgnoredAny>()?),
            }
        }
        Ok(())
    }
}

/// The text, and the digest of the bytes that it came from.
pub fn read_text(root: &Path, path: &Path) -> Result<(String, Digest)> {
    if fs::metadata(root.join(path)).is_ok_and(|found| found.len() > LARGEST_FILE || !found.is_file()) {
        return Err(Error::new(format!("it must be a file of at most {} MiB", LARGEST_FILE >> 20)).at(path, None));
    }
    let bytes = fs::read(root.join(path))?;
    let text = decode_text(&bytes).map_err(|error| Error { file: Some(path.to_owned()), ..error })?;
    Ok((text, Digest::of(bytes)))
}

/// The text of a file that people edit, without a byte-order mark and with `\n` line ends.
pub fn decode_text(bytes: &[u8]) -> Result<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes[2..].as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).map_err(|_| Error::new("the file is damaged UTF-16"))
    };
    let text = match bytes {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| Error {
            line: Some(bytes[..error.valid_up_to()].split(|byte| *byte == b'\n').count()),
            ..Error::new("this line is not UTF-8").hint("save the file as UTF-8")
        })?,
    };
    let text = text.strip_prefix('\u{feff}').map(str::to_owned).unwrap_or(text);
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn document(text: &str) -> Document {
        Document { name: "ckb.yaml".into(), text: text.into() }
    }

    #[test]
    fn scalars_follow_yaml_1_2() {
        let value = Node::parse("[no, 007, 1e3, ~, true]").unwrap().into_value();
        assert_eq!(value.to_string(), r#"["no","007",1000.0,null,true]"#);
    }

    #[test]
    fn a_duplicate_key_is_an_error_at_its_own_line() {
        let error = document("a:\n  b: 1\n  c: 2\n  b: 3\n").parse().unwrap_err();
        assert_eq!(error.line, Some(4));
        assert!(error.cause.contains("duplicate key `b`"), "{error}");
    }

    #[test]
    fn written_keys_win_over_merged_ones() {
        let value = Node::parse("a: &x {b: 1, c: 2}\nd: {<<: *x, b: 3}").unwrap().into_value();
        assert_eq!(value.to_string(), r#"{"a":{"b":1,"c":2},"d":{"b":3,"c":2}}"#);
    }

    #[test]
    fn a_place_is_found_by_its_keys() {
        let document = document("a:\n  b: 1\nc:\n  b: |\n    one\n    two\n");
        assert_eq!(document.line_of(&["c", "b"]), Some(4));
        assert_eq!(document.line_of(&["c", "missing"]), Some(3));
        let inner = Error { line: Some(2), ..Error::new("x") };
        assert_eq!(document.blame_within(&["c", "b"], inner).line, Some(6));
    }
}
