//! Values that override the params of `ckb.yaml`.

use std::collections::BTreeSet;
use std::ops::Deref;
use std::sync::Arc;

use ckb_model::{Params, Value, parse_json_object, value_at};

use crate::config::{Config, Format};
use crate::yaml::Node;
use crate::{Error, Pipeline, Result};

/// Values by name, where a name may go on into maps, as in `train.depth`.
pub type Point = Vec<(String, Value)>;

/// Every param with its value, for one command or one point of a sweep.
#[derive(Clone, Debug)]
pub struct ParamSet {
    values: Params,
    /// The params and leaves that were set by name, even if to their defaults.
    pub overridden: BTreeSet<Vec<String>>,
    /// Those of the params files that have aliases.
    with_aliases: Arc<[Config]>,
}

impl Deref for ParamSet {
    type Target = Params;

    fn deref(&self) -> &Params {
        &self.values
    }
}

impl ParamSet {
    pub fn with(&self, point: &Point) -> Result<Self> {
        let mut params = self.clone();
        for (name, value) in point {
            // An earlier override may have replaced the map that this one goes into.
            let path = known_path(&params, name)?;
            for follower in self.followers_of(&path) {
                // A value that was set by its own name stays.
                if point.iter().all(|(name, _)| path_of(&params, name).as_ref() != Some(&follower)) {
                    params.set(follower, value);
                }
            }
            params.set(path, value);
        }
        Ok(params)
    }

    fn set(&mut self, path: Vec<String>, value: &Value) {
        for file in self.values.keys().filter(|name| is_file_name(name)).cloned().collect::<Vec<_>>() {
            let in_file = [&[file][..], &path].concat();
            if value_at(self, &in_file).is_some() {
                set(&mut self.values, &in_file, value);
                self.overridden.insert(in_file);
            }
        }
        set(&mut self.values, &path, value);
        self.overridden.insert(path);
    }

    /// The places that an override of `path` sets too, because they are YAML aliases of it.
    pub fn followers_of(&self, path: &[String]) -> Vec<Vec<String>> {
        self.with_aliases.iter().flat_map(|file| file.places_that_follow(path)).collect()
    }
}

/// Where there are several params files, each is also a param by its path, so that `FILE:KEY` can name what a later
/// file hides.
pub fn is_file_name(name: &str) -> bool {
    Format::of(name.as_ref()).is_some()
}

/// Whether one of two paths into the params leads to, or through, the other.
pub fn overlap(a: &[String], b: &[String]) -> bool {
    a.starts_with(b) || b.starts_with(a)
}

impl Pipeline {
    pub fn defaults(&self) -> ParamSet {
        let with_aliases = self.params_files.iter().map(|file| &file.tree).filter(|tree| !tree.aliases.is_empty());
        ParamSet {
            values: self.params.clone(),
            overridden: BTreeSet::new(),
            with_aliases: with_aliases.cloned().collect(),
        }
    }

    /// Each `NAME=TEXT`, with the text read by the type of the default.
    pub fn point_from_assignments(&self, assignments: &[String]) -> Result<Point> {
        let read = |assignment: &String| {
            let (name, text) = split_assignment(assignment)?;
            Ok((name.to_owned(), self.read_param(name, text)?))
        };
        assignments.iter().map(read).collect()
    }

    /// A JSON object, whose values have their types already.
    pub fn point_from_json(&self, text: &str) -> Result<Point> {
        let entries =
            parse_json_object(text).map_err(|cause| Error::new(cause).hint(r#"give params as in {"alpha": 0.5}"#))?;
        let conformed = |(name, value): (String, Value)| {
            let value = conform(value, default_of(&self.params, &name)?);
            Ok((name, value))
        };
        entries.into_iter().map(conformed).collect()
    }

    pub(crate) fn read_param(&self, name: &str, text: &str) -> Result<Value> {
        read(name, text, default_of(&self.params, name)?)
    }
}

pub(crate) fn split_assignment(assignment: &str) -> Result<(&str, &str)> {
    assignment
        .split_once('=')
        .ok_or_else(|| Error::new(format!("`{assignment}` gives no value")).hint(format!("write {assignment}=VALUE")))
}

/// The keys that a dotted name stands for. A key may itself hold a dot, and a params file is followed by a colon.
pub(crate) fn path_of(params: &Params, name: &str) -> Option<Vec<String>> {
    if params.contains_key(name) {
        return Some(vec![name.to_owned()]);
    }
    name.match_indices(['.', ':']).find_map(|(at, _)| {
        Some([vec![name[..at].to_owned()], path_in(params.get(&name[..at])?, &name[at + 1..])?].concat())
    })
}

fn path_in(value: &Value, name: &str) -> Option<Vec<String>> {
    match (value, name.split_once('.')) {
        (Value::Map(entries), _) => path_of(entries, name),
        (Value::List(items), None) => items.get(name.parse::<usize>().ok()?).map(|_| vec![name.to_owned()]),
        (Value::List(items), Some((first, rest))) => {
            Some([vec![first.to_owned()], path_in(items.get(first.parse::<usize>().ok()?)?, rest)?].concat())
        }
        _ => None,
    }
}

/// `params.train` is `train`, as in `with`.
pub(crate) fn known_path(params: &Params, name: &str) -> Result<Vec<String>> {
    path_of(params, name).or_else(|| path_of(params, name.strip_prefix("params.")?)).ok_or_else(|| {
        let known = dotted_names(params);
        Error::new(format!("unknown param `{name}`")).suggest(name, "params", known.iter().map(String::as_str))
    })
}

fn default_of<'a>(params: &'a Params, name: &str) -> Result<&'a Value> {
    Ok(value_at(params, &known_path(params, name)?).unwrap_or(&Value::Null))
}

pub(crate) fn dotted_names(params: &Params) -> Vec<String> {
    let mut names = Vec::new();
    for (name, value) in params.iter().filter(|(name, _)| !is_file_name(name)) {
        names.push(name.clone());
        if let Value::Map(inner) = value {
            names.extend(dotted_names(inner).iter().map(|leaf| format!("{name}.{leaf}")));
        }
    }
    names
}

/// Does nothing unless there is a value at `path`.
fn set(params: &mut Params, path: &[String], value: &Value) {
    let place = path.split_first().and_then(|(name, keys)| {
        keys.iter().try_fold(params.get_mut(name)?, |place, key| match place {
            Value::Map(entries) => entries.get_mut(key),
            Value::List(items) => items.get_mut(key.parse::<usize>().ok()?),
            _ => None,
        })
    });
    if let Some(place) = place {
        *place = value.clone();
    }
}

fn read(name: &str, text: &str, default: &Value) -> Result<Value> {
    if text == "null" {
        return Ok(Value::Null);
    }
    let yaml = || Node::parse(text).ok().map(Node::into_value);
    let float =
        || text.trim().parse().ok().map(Value::Float).or_else(|| yaml().filter(|v| matches!(v, Value::Float(_))));
    let (value, expected) = match default {
        Value::Text(_) => (Some(Value::Text(text.to_owned())), "text"),
        Value::Null if text.is_empty() => (Some(Value::Text(String::new())), "YAML"),
        Value::Null => (yaml(), "a YAML value"),
        Value::Bool(_) => (text.to_ascii_lowercase().parse().ok().map(Value::Bool), "true or false"),
        Value::Float(_) => (float(), "a number"),
        Value::Int(_) => match text.trim().parse() {
            Ok(number) => (Some(Value::Int(number)), "a number"),
            // As a float it would silently lose digits.
            Err(_) if text.trim_start_matches('-').bytes().all(|byte| byte.is_ascii_digit()) => {
                (None, "a number that fits in 64 bits")
            }
            Err(_) => (float().map(whole_as_integer), "a number"),
        },
        Value::List(_) => (yaml().filter(|value| matches!(value, Value::List(_))), "a list, such as [1, 2]"),
        Value::Map(_) => (yaml().filter(|value| matches!(value, Value::Map(_))), "a map, such as {a: 1}"),
    };
    value.map(|value| conform(value, default)).ok_or_else(|| {
        Error::new(format!("param `{name}` takes {expected}, not `{text}`")).hint(format!("its default is {default}"))
    })
}

/// For an integer param, `1e3` and `1000.0` are `1000`.
fn whole_as_integer(value: Value) -> Value {
    const EXACT_UP_TO: f64 = (1u64 << 53) as f64;
    match value {
        Value::Float(number) if number.fract() == 0.0 && number.abs() <= EXACT_UP_TO => Value::Int(number as i64),
        other => other,
    }
}

/// An integer where the default is a float is that float.
fn conform(value: Value, default: &Value) -> Value {
    match (value, default) {
        (Value::Int(number), Value::Float(_)) => Value::Float(number as f64),
        (Value::Map(entries), Value::Map(defaults)) => {
            let conformed = entries.into_iter().map(|(name, value)| {
                let value = conform(value, defaults.get(&name).unwrap_or(&Value::Null));
                (name, value)
            });
            Value::Map(conformed.collect())
        }
        (value, _) => value,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(9), failure_persistence: None, ..ProptestConfig::default() })]

            #[test]
            fn any_text_is_refused_or_has_the_type_of_its_default(
                default in prop::sample::select(vec!["1", "1.5", "true", "a", "[1]", "{a: 1}", "null"]),
                text in r#"[-+.,:0-9eEx_ \[\]{}"'&*!|<né\n]{0,12}|nan|inf|true"#,
            ) {
                let default = Node::parse(default).unwrap().into_value();
                if let Ok(value) = read("x", &text, &default) {
                    let fits = match (&default, &value) {
                        (Value::Null, _) | (_, Value::Null) | (Value::Int(_), Value::Float(_)) => true,
                        _ => std::mem::discriminant(&default) == std::mem::discriminant(&value),
                    };
                    prop_assert!(fits, "{value}");
                }
            }
        }

    fn read_as(default: &str, text: &str) -> Result<String> {
        read("x", text, &Node::parse(default).unwrap().into_value()).map(|value| value.to_string())
    }

    #[test]
    fn text_is_read_by_the_type_of_the_default() {
        for (default, text, expected) in [
            ("'100'", "007", r#""007""#),
            ("a", "true", r#""true""#),
            ("a", "", r#""""#),
            ("a", "null", "null"),
            ("0.1", "1", "1.0"),
            ("0.1", "1e0", "1.0"),
            ("0.1", ".inf", "Infinity"),
            ("3", "0.5", "0.5"),
            ("3", "1e3", "1000"),
            ("3", "-4", "-4"),
            ("true", "False", "false"),
            ("null", "[1, a]", r#"[1,"a"]"#),
            ("[1]", "[2,3]", "[2,3]"),
            ("{a: 0.5}", "{a: 1}", r#"{"a":1.0}"#),
        ] {
            assert_eq!(read_as(default, text).unwrap(), expected, "{default} <- {text}");
        }
    }

    #[test]
    fn text_of_the_wrong_type_is_refused() {
        for (default, text) in [("1", "abc"), ("1", ""), ("1", "99999999999999999999"), ("true", "1"), ("[1]", "2")] {
            assert!(read_as(default, text).is_err(), "{default} <- {text}");
        }
    }

    #[test]
    fn a_dotted_name_sets_one_leaf() {
        let Value::Map(mut params) = Node::parse("train: {depth: 2, rate: 0.1}").unwrap().into_value() else {
            panic!("not a map");
        };
        let hint = default_of(&params, "train.deph").unwrap_err().hint;
        assert_eq!(hint.unwrap(), "did you mean `train.depth`?");
        let path = known_path(&params, "train.depth").unwrap();
        set(&mut params, &path, &Value::Int(3));
        assert_eq!(params["train"].to_string(), r#"{"depth":3,"rate":0.1}"#);
    }
}
