//! The values of params.

use std::collections::BTreeMap;
use std::fmt::{self, Write};

use serde::{Serialize, Serializer};

/// The values of params, by their names.
pub type Params = BTreeMap<String, Value>;

/// What a param's name and the keys after it lead to. A key of a list is a position.
pub fn value_at<'a>(params: &'a Params, path: &[String]) -> Option<&'a Value> {
    let (name, keys) = path.split_first()?;
    keys.iter().try_fold(params.get(name)?, |value, key| match value {
        Value::Map(entries) => entries.get(key),
        Value::List(items) => items.get(key.parse::<usize>().ok()?),
        _ => None,
    })
}

/// Maps are sorted, so their order in `ckb.yaml` reaches neither a key nor a stage.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(String),
    List(Vec<Value>),
    Map(BTreeMap<String, Value>),
}

impl Value {
    /// What a shell command finds in the param's variable.
    pub fn for_shell(&self) -> String {
        match self {
            Self::Null => String::new(),
            Self::Text(text) => text.clone(),
            other => other.to_string(),
        }
    }

    /// A map with only the entries that `paths` lead to. An empty path stands for the whole value.
    pub fn only(&self, paths: &[&[String]]) -> Self {
        let Self::Map(entries) = self else { return self.clone() };
        if paths.iter().any(|path| path.is_empty()) {
            return self.clone();
        }
        let mut kept = BTreeMap::new();
        for (name, value) in entries {
            let inner = Vec::from_iter(paths.iter().filter_map(|path| path.strip_prefix(std::slice::from_ref(name))));
            if !inner.is_empty() {
                kept.insert(name.clone(), value.only(&inner));
            }
        }
        Self::Map(kept)
    }

    /// Every string in the value, at any depth.
    pub fn texts(&self) -> Vec<&str> {
        match self {
            Self::Text(text) => vec![text],
            Self::List(items) => items.iter().flat_map(Self::texts).collect(),
            Self::Map(entries) => entries.values().flat_map(Self::texts).collect(),
            _ => Vec::new(),
        }
    }
}

/// JSON, with Python's spelling of the floats that JSON lacks. Distinct values give distinct text
/// (`1`, `1.0` and `"1"`), which is why a recipe can hold a param as this text.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::Bool(value) => write!(f, "{value}"),
            Self::Int(value) => write!(f, "{value}"),
            Self::Float(value) if value.is_nan() => f.write_str("NaN"),
            Self::Float(f64::INFINITY) => f.write_str("Infinity"),
            Self::Float(f64::NEG_INFINITY) => f.write_str("-Infinity"),
            Self::Float(value) => write!(f, "{value:?}"),
            Self::Text(text) => write!(f, "{}", serde_json::Value::from(text.as_str())),
            Self::List(items) => {
                f.write_char('[')?;
                for (index, item) in items.iter().enumerate() {
                    write!(f, "{}{item}", if index == 0 { "" } else { "," })?;
                }
                f.write_char(']')
            }
            Self::Map(entries) => {
                f.write_char('{')?;
                for (index, (name, item)) in entries.iter().enumerate() {
                    let name = serde_json::Value::from(name.as_str());
                    write!(f, "{}{name}:{item}", if index == 0 { "" } else { "," })?;
                }
                f.write_char('}')
            }
        }
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Null => serializer.serialize_unit(),
            Self::Bool(value) => value.serialize(serializer),
            Self::Int(value) => value.serialize(serializer),
            Self::Float(value) => value.serialize(serializer),
            Self::Text(text) => text.serialize(serializer),
            Self::List(items) => items.serialize(serializer),
            Self::Map(entries) => entries.serialize(serializer),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_that_look_alike_have_different_text() {
        let values = [Value::Int(1), Value::Float(1.0), Value::Text("1".into())];
        assert_eq!(values.map(|v| v.to_string()), ["1", "1.0", "\"1\""]);
    }

    #[test]
    fn a_shell_gets_text_bare_and_collections_as_json() {
        let text = Value::Text("a \"b\"".into());
        assert_eq!(text.for_shell(), "a \"b\"");
        let list = Value::List(vec![text, Value::Null, Value::Float(0.5)]);
        let map = Value::Map([("k".to_owned(), list)].into());
        assert_eq!(map.for_shell(), r#"{"k":["a \"b\"",null,0.5]}"#);
    }
}
