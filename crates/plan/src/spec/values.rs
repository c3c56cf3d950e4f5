//! The kinds of values that keys of `ckb.yaml` take, each with its error.

use ckb_model::{Value, is_name};

use crate::yaml::{Document, Node};
use crate::{Error, Result};

/// Visits a map, and gives each error the line of the entry that caused it.
pub fn each_entry(
    document: &Document,
    place: &[&str],
    node: Node,
    mut visit: impl FnMut(&str, Node) -> Result<()>,
) -> Result<()> {
    let entries = match node {
        Node::Map(entries) => entries,
        Node::Scalar(Value::Null) => Vec::new(),
        _ => {
            let what = place.last().map_or("the file".to_owned(), |key| format!("`{key}`"));
            return Err(document.blame(place, Error::new(format!("{what} must be a map of `name: value` entries"))));
        }
    };
    entries.into_iter().try_for_each(|(key, node)| {
        visit(&key, node).map_err(|error| document.blame(&[place, &[&key]].concat(), error))
    })
}

pub fn check_name(name: &str, kind: &str) -> Result<()> {
    if is_name(name) {
        return Ok(());
    }
    Err(Error::new(format!("`{name}` cannot be the name of {kind}"))
        .hint("use ASCII letters, digits and `_`, and no digit first, so that SQL and the shell can name it"))
}

pub fn unknown_key(key: &str, context: &str, known: &[&str]) -> Error {
    Error::new(format!("unknown key `{key}`{context}")).suggest(key, "keys here", known.iter().copied())
}

pub fn text(key: &str, node: Node) -> Result<String> {
    match node {
        Node::Scalar(Value::Text(text)) => Ok(text),
        Node::Scalar(Value::Null) => Err(Error::new(format!("`{key}` is empty"))),
        Node::Scalar(value @ (Value::Bool(_) | Value::Int(_))) => Ok(value.to_string()),
        _ => {
            Err(Error::new(format!("`{key}` must be text")).hint("put it in quotes, or write it as a block after `|`"))
        }
    }
}

/// One text or a list of them.
pub fn texts(key: &str, node: Node) -> Result<Vec<String>> {
    match node {
        Node::Scalar(Value::Null) => Ok(Vec::new()),
        Node::Map(_) => Err(Error::new(format!("`{key}` must be a list")).hint(format!("write `{key}: [a, b]`"))),
        Node::List(items) if items.contains(&Node::Scalar(Value::Null)) => {
            Err(Error::new(format!("`{key}` holds a null")).hint("if the word is meant, put it in quotes"))
        }
        Node::List(items) => items.into_iter().map(|item| text(key, item)).collect(),
        one => Ok(vec![text(key, one)?]),
    }
}

pub fn flag(key: &str, node: &Node) -> Result<bool> {
    match node {
        Node::Scalar(Value::Bool(value)) => Ok(*value),
        _ => Err(Error::new(format!("`{key}` must be true or false"))),
    }
}

pub fn count(key: &str, node: &Node, least: usize) -> Result<usize> {
    let number = match node {
        Node::Scalar(Value::Int(number)) => usize::try_from(*number).ok().filter(|number| *number >= least),
        _ => None,
    };
    number.ok_or_else(|| Error::new(format!("`{key}` must be a whole number, at least {least}")))
}

pub fn choice<T: Copy>(key: &str, node: Node, choices: &[(&str, T)]) -> Result<T> {
    let given = text(key, node)?;
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&given));
    found.map(|(_, value)| *value).ok_or_else(|| {
        Error::new(format!("unknown {key} `{given}`")).suggest(&given, &format!("{key}s"), choices.iter().map(|c| c.0))
    })
}
