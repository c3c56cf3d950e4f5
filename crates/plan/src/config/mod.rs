//! A YAML, JSON or TOML file of the user's, as a tree without its comments and layout.
//!
//! The user's own code reads these files, with a library that ckb does not know. YAML's libraries disagree on `no`,
//! `007` and `1e3`, so a scalar keeps the text that it was written with, and a map its order.

mod aliases;
mod read;
mod write;

use std::path::Path;

use ckb_model::{Value, suffix_of};

pub use self::aliases::{Alias, Config};
use crate::yaml::Node;

/// Plain words that TOML or some version of YAML takes for something other than text.
const SPECIAL_WORDS: [&str; 10] = ["true", "false", "yes", "no", "on", "off", "null", "inf", "infinity", "nan"];

/// The syntax of a config file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Yaml,
    Json,
    Toml,
}

impl Format {
    pub fn of(path: &Path) -> Option<Self> {
        match suffix_of(path).as_str() {
            ".yaml" | ".yml" => Some(Self::Yaml),
            ".json" => Some(Self::Json),
            ".toml" => Some(Self::Toml),
            _ => None,
        }
    }
}

/// A key, or a value that is no list or map.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Scalar {
    pub text: String,
    /// Whether it is written without quotes.
    is_plain: bool,
}

impl Scalar {
    fn plain(text: impl Into<String>) -> Self {
        Self { text: text.into(), is_plain: true }
    }

    fn quoted(text: impl Into<String>) -> Self {
        Self { text: text.into(), is_plain: false }
    }

    /// Whether every library takes it for text, and for just this text.
    pub fn is_surely_text(&self) -> bool {
        !self.is_plain || is_word(&self.text)
    }
}

fn is_word(text: &str) -> bool {
    text.starts_with(|c: char| c.is_alphabetic() || c == '_')
        && !text.ends_with(' ')
        && text.chars().all(|c| c.is_alphanumeric() || "_./- ".contains(c))
        && !SPECIAL_WORDS.iter().any(|word| word.eq_ignore_ascii_case(text))
}

/// The values of a config file. Aliases and merge keys are resolved.
#[derive(Clone, Debug, PartialEq)]
pub enum Tree {
    Scalar(Scalar),
    List(Vec<Tree>),
    Map(Vec<(Scalar, Tree)>),
    /// With a YAML tag, as it is written.
    Tagged(String, Box<Tree>),
}

impl Tree {
    /// A key of a list is a position.
    pub fn get(&self, key: &str) -> Option<&Self> {
        match self {
            Self::Map(entries) => entries.iter().find(|(name, _)| name.text == key).map(|(_, entry)| entry),
            Self::List(items) => items.get(key.parse::<usize>().ok()?),
            _ => None,
        }
    }

    pub fn at(&self, keys: &[String]) -> Option<&Self> {
        keys.iter().try_fold(self, |tree, key| tree.get(key))
    }

    pub(crate) fn at_mut(&mut self, keys: &[String]) -> Option<&mut Self> {
        keys.iter().try_fold(self, |tree, key| match tree {
            Self::Map(entries) => entries.iter_mut().find(|(name, _)| name.text == *key).map(|(_, entry)| entry),
            Self::List(items) => items.get_mut(key.parse::<usize>().ok()?),
            _ => None,
        })
    }

    /// A tag may have its loader do anything, even for a value that nobody takes.
    pub fn has_tags(&self) -> bool {
        match self {
            Self::Scalar(_) => false,
            Self::List(items) => items.iter().any(Self::has_tags),
            Self::Map(entries) => entries.iter().any(|(_, entry)| entry.has_tags()),
            Self::Tagged(..) => true,
        }
    }

    /// As a param has it, which for YAML is by version 1.2. What a param cannot hold, such as a date, is text.
    pub(crate) fn value(&self, format: Format) -> Value {
        match self {
            Self::Scalar(Scalar { text, is_plain: true }) if format == Format::Toml && text.ends_with(['f', 'n']) => {
                text.parse().map_or(Value::Null, Value::Float)
            }
            Self::Scalar(scalar) if scalar.is_surely_text() => Value::Text(scalar.text.clone()),
            Self::Scalar(Scalar { text, .. }) => match Node::parse(text) {
                Ok(Node::Scalar(value)) if !matches!(value, Value::Text(_)) => value,
                _ => Value::Text(text.clone()),
            },
            Self::List(items) => Value::List(items.iter().map(|item| item.value(format)).collect()),
            Self::Map(entries) => {
                Value::Map(entries.iter().map(|(key, entry)| (key.text.clone(), entry.value(format))).collect())
            }
            Self::Tagged(tag, inner) => match &**inner {
                Self::Scalar(scalar) if tag.ends_with(":str>") => Value::Text(scalar.text.clone()),
                _ => inner.value(format),
            },
        }
    }

    /// What an edit of the file would put in the place of this tree. YAML 1.2 takes `yes`, `10_000` and dates for text,
    /// and the user's library may not. So what replaces such a word is written without quotes too.
    pub(crate) fn replaced_by(&self, value: &Value, format: Format) -> Self {
        if let (Self::Scalar(old), Value::Text(text)) = (self, value)
            && !old.is_surely_text()
        {
            let plain = Self::Map(vec![(Scalar::quoted("key"), Self::Scalar(Scalar::plain(text)))]);
            if Self::parse(&plain.text(format), format).is_ok_and(|read| read == plain) {
                return Self::Scalar(Scalar::plain(text));
            }
        }
        Self::of(value, format)
    }

    /// Spelled so that every library of the format reads that value.
    pub(crate) fn of(value: &Value, format: Format) -> Self {
        // YAML 1.1 takes `y` and `n` for booleans.
        let text = |text: &str| Scalar {
            text: text.to_owned(),
            is_plain: format == Format::Yaml && text.len() > 1 && is_word(text),
        };
        match value {
            Value::Text(value) => Self::Scalar(text(value)),
            Value::Float(number) => Self::Scalar(Scalar::plain(write::float(*number, format))),
            Value::List(items) => Self::List(items.iter().map(|item| Self::of(item, format)).collect()),
            Value::Map(entries) => {
                Self::Map(entries.iter().map(|(key, entry)| (text(key), Self::of(entry, format))).collect())
            }
            other => Self::Scalar(Scalar::plain(other.to_string())),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const FORMATS: [Format; 3] = [Format::Yaml, Format::Json, Format::Toml];

    fn canonical(text: &str, format: Format) -> String {
        Tree::parse(text, format).unwrap().canonical()
    }

    #[test]
    fn layout_does_not_count_and_order_and_spelling_do() {
        let expected = r#"{"b":{"x":"a b","y":1e3},"a":[no,"no",007,null],"c":{"x":"a b","y":2}}"#;
        assert_eq!(
            canonical("b: &b {x: a b, y: 1e3} # remark\na: [no, 'no', 007, ~]\nc: {<<: *b, y: 2}", Format::Yaml),
            expected
        );
        assert_eq!(
            canonical(r#"{"b": 123456789012345678901, "a": "\ud83d\ude00", "b": 1.0}"#, Format::Json),
            r#"{"b":1.0,"a":"😀"}"#
        );
        assert_eq!(
            canonical("z = 1_000\n[a]\nd = 2024-01-01\n[[b]]\nf = inf", Format::Toml),
            r#"{"z":1000,"a":{"d":2024-01-01},"b":[{"f":inf}]}"#
        );
    }

    #[test]
    fn aliases_and_nesting_have_limits() {
        let levels =
            (1..12).map(|level| format!("a{level}: &a{level} [{}]\n", vec![format!("*a{}", level - 1); 9].join(",")));
        assert!(Tree::parse(&format!("a0: &a0 x\n{}", String::from_iter(levels)), Format::Yaml).is_err());
        for format in [Format::Yaml, Format::Json] {
            assert!(Tree::parse(&format!("{}{}", "[".repeat(200), "]".repeat(200)), format).is_err());
        }
    }

    fn any_value() -> impl Strategy<Value = Value> {
        let text = || r#"[an1 .:#"'\\\n\u{85}\u{7f}é-]{0,4}|no|null|1e3"#;
        let float = prop::sample::select(vec![0.1, 1e-7, 1e21, -0.0, 3.0]);
        let leaf = prop_oneof![
            any::<bool>().prop_map(Value::Bool),
            any::<i64>().prop_map(Value::Int),
            float.prop_map(Value::Float),
            text().prop_map(Value::Text)
        ];
        leaf.prop_recursive(3, 12, 3, move |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..3).prop_map(Value::List),
                prop::collection::btree_map(text(), inner, 0..3).prop_map(Value::Map)
            ]
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn any_value_comes_back_from_its_text(value in any_value()) {
            let whole = Value::Map([("key".to_owned(), value)].into());
            for format in FORMATS {
                let text = Tree::of(&whole, format).text(format);
                prop_assert_eq!(Tree::parse(&text, format).unwrap().value(format).to_string(), whole.to_string(), "{}", text);
            }
        }

        #[test]
        fn any_text_is_refused_or_can_be_written_again(text in r#"(a|b|1|: | = |- |\n|\n  |\[|\]|\{|\}|,|"|'|&a |\*a|<<|!t |\||\?|#|\.|---){0,12}"#) {
            for format in FORMATS {
                if let Ok(tree @ Tree::Map(_)) = Tree::parse(&text, format) {
                    let again = Tree::parse(&tree.text(format), format).map(|tree| tree.canonical());
                    prop_assert_eq!(again.ok(), Some(tree.canonical()), "{}", tree.text(format));
                }
            }
        }
    }
}
