//! What `${...}` stands for in a `dvc.yaml`.

use std::path::PathBuf;

use ckb_model::Value;

use crate::config::{Format, Tree};
use crate::{Error, Result};

/// Where a value is written.
#[derive(Clone, Debug, PartialEq)]
pub enum Home {
    /// In a params file, at these keys. It may be edited after the import, so a command refers to it and holds no copy.
    File(PathBuf, Vec<String>),
    /// In the `vars` of the top `dvc.yaml`, which become params.
    Vars(Vec<String>),
    /// In the stage's own entry.
    Stage,
    /// Nowhere: it stands for a piece's values of these axes, with `-` between them.
    Axis(Vec<String>),
}

#[derive(Clone, Debug)]
pub struct Found {
    pub tree: Tree,
    pub format: Format,
    pub home: Home,
}

impl Found {
    pub fn constant(tree: Tree) -> Self {
        Self { tree, format: Format::Yaml, home: Home::Stage }
    }

    pub fn child(&self, key: &str) -> Option<Self> {
        let mut home = self.home.clone();
        if let Home::File(_, keys) | Home::Vars(keys) = &mut home {
            keys.push(key.to_owned());
        }
        Some(Self { tree: self.tree.get(key)?.clone(), format: self.format, home })
    }

    /// The entries of a map, or the items of a list by their positions.
    pub fn children(&self) -> Vec<(String, Self)> {
        let keys: Vec<String> = match &self.tree {
            Tree::Map(entries) => entries.iter().map(|(key, _)| key.text.clone()).collect(),
            Tree::List(items) => (0..items.len()).map(|position| position.to_string()).collect(),
            _ => Vec::new(),
        };
        keys.into_iter().filter_map(|key| Some((key.clone(), self.child(&key)?))).collect()
    }

    pub fn value(&self) -> Value {
        self.tree.value(self.format)
    }

    /// As DVC puts it into text, which is Python's way but for booleans. `None` for a list or a map.
    pub fn text(&self) -> Option<String> {
        match self.value() {
            Value::List(_) | Value::Map(_) => None,
            Value::Null => Some("None".to_owned()),
            Value::Float(number) => Some(match format!("{number:?}").split_once('e') {
                Some((digits, exponent)) => format!("{digits}e{:+03}", exponent.parse::<i32>().unwrap_or(0)),
                None => format!("{number:?}").to_lowercase(),
            }),
            // DVC's YAML library takes `10_000` and `010` for numbers.
            Value::Text(text) if matches!(&self.tree, Tree::Scalar(scalar) if !scalar.is_surely_text()) => {
                let number = text.replace('_', "").parse::<i64>().ok().filter(|_| !text.starts_with('_'));
                Some(number.map_or(text, |number| number.to_string()))
            }
            other => Some(other.for_shell()),
        }
    }
}

/// Maps of values. Of two that have a key, the later wins.
#[derive(Clone, Default)]
pub struct Context {
    pub maps: Vec<Found>,
    /// `item` and `key`, in a stage with `foreach` or `matrix`.
    pub own: Vec<(String, Found)>,
}

pub enum Piece {
    Text(String),
    Value(Found),
}

impl Context {
    /// `expression` is as in `train.layers[0]`.
    fn find(&self, expression: &str) -> Result<Found> {
        let dotted = expression.trim().replace('[', ".").replace(']', "");
        let keys = Vec::from_iter(dotted.split('.'));
        let descend = |start: &Found, keys: &[&str]| keys.iter().try_fold(start.clone(), |found, key| found.child(key));
        let own = self
            .own
            .iter()
            .filter_map(|(name, found)| descend(found, keys.strip_prefix(&Vec::from_iter(name.split('.'))[..])?));
        let mut found = own.chain(self.maps.iter().rev().filter_map(|map| descend(map, &keys)));
        found.next().ok_or_else(|| Error::new(format!("`${{{expression}}}` is in no params file and no `vars`")))
    }

    /// `\${` is a plain `${`.
    pub fn pieces(&self, mut text: &str) -> Result<Vec<Piece>> {
        let mut pieces = Vec::new();
        while let Some((before, rest)) = text.split_once("${") {
            match (before.strip_suffix('\\'), rest.split_once('}')) {
                (None, Some((expression, after))) => {
                    pieces.extend([Piece::Text(before.to_owned()), Piece::Value(self.find(expression)?)]);
                    text = after;
                }
                (plain, _) => {
                    pieces.push(Piece::Text(format!("{}${{", plain.unwrap_or(before))));
                    text = rest;
                }
            }
        }
        pieces.push(Piece::Text(text.to_owned()));
        pieces.retain(|piece| !matches!(piece, Piece::Text(text) if text.is_empty()));
        Ok(pieces)
    }

    /// Adds to `copied` each value of a file that is now part of the text.
    pub fn text(&self, text: &str, copied: &mut Vec<Home>) -> Result<String> {
        let spell = |piece| match piece {
            Piece::Text(text) => Ok(text),
            Piece::Value(found) => {
                copied.push(found.home.clone());
                found.text().ok_or_else(|| Error::new(format!("`{text}` puts a list or a map into text")))
            }
        };
        self.pieces(text)?.into_iter().map(spell).collect()
    }

    /// A part of a stage's entry with its values put in. Text that is one `${...}` is that value, whatever its kind.
    pub fn resolve(&self, tree: &Tree, copied: &mut Vec<Home>) -> Result<Found> {
        Ok(Found::constant(match tree {
            Tree::Scalar(scalar) if scalar.text.contains("${") => match &self.pieces(&scalar.text)?[..] {
                [Piece::Value(found)] => {
                    copied.push(found.home.clone());
                    return Ok(found.clone());
                }
                _ => Tree::of(&Value::Text(self.text(&scalar.text, copied)?), Format::Yaml),
            },
            Tree::List(items) => {
                Tree::List(items.iter().map(|item| Ok(self.resolve(item, copied)?.tree)).collect::<Result<_>>()?)
            }
            Tree::Map(entries) => {
                let entries = entries.iter().map(|(key, entry)| Ok((key.clone(), self.resolve(entry, copied)?.tree)));
                Tree::Map(entries.collect::<Result<_>>()?)
            }
            other => other.clone(),
        }))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn text(template: &str) -> Result<String> {
        let tree = Tree::parse("a: {b: [1e-5, 1.0e+20, 0.5]}\nc: true\nd: ~", Format::Yaml).unwrap();
        Context { maps: vec![Found::constant(tree)], own: Vec::new() }.text(template, &mut Vec::new())
    }

    #[test]
    fn values_are_spelled_as_dvc_spells_them() {
        assert_eq!(
            text(r"${a.b[0]} ${ a.b.1 } ${a.b[2]} ${c} ${d} \${c} ${").unwrap(),
            "1e-05 1e+20 0.5 true None ${c} ${"
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn any_text_is_refused_or_loses_nothing_but_its_expressions(template in r"(\$\{|\}|\\|a|\.|b|\[|\]|0|é|c){0,10}") {
            if let Ok(text) = text(&template) {
                let has_expression = template.contains("${");
                prop_assert!(has_expression || text == template);
                prop_assert_eq!(text.matches('é').count(), template.matches('é').count());
            }
        }
    }
}
