//! Everything that a result depends on, in one structure.
//!
//! The key and the reasons both come from the same list of parts, so a stage cannot run for a
//! cause that has no name, and no reason can be given that is not in the key.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{Digest, Encoder, Params, Value, parse_json_object};

/// The digest of a recipe, under which its record is kept.
pub type Key = Digest;

/// The order here is the order of parts in the key's encoding, and of reasons.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Topic {
    /// A key of the stage itself: its kind, `out`, `isolate`, `always`.
    Setting,
    /// Named in full: `query`, `function train.py:scale`.
    Code,
    Param,
    Source,
    /// Another stage's result.
    Input,
    File,
    /// What the code was seen to read as it ran, named in full: `file a.csv`, `table sales`.
    Read,
    /// How a source or input is read or where it appears: `delimiter of offers`.
    Option,
    Env,
    Tool,
    /// The version of something that does the work.
    Runtime,
}

impl Topic {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Setting => "setting",
            Self::Code => "code",
            Self::Param => "param",
            Self::Source => "source",
            Self::Input => "input",
            Self::File => "file",
            Self::Read => "read",
            Self::Option => "option",
            Self::Env => "env",
            Self::Tool => "tool",
            Self::Runtime => "runtime",
        }
    }
}

/// The value of one part of a recipe.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Fact {
    /// Shown in reasons, and stored as it is.
    Text(String),
    Digest(Digest),
    /// The result of an input that has yet to run. Only `status` makes such recipes.
    Unknown,
}

impl From<Digest> for Fact {
    fn from(digest: Digest) -> Self {
        Self::Digest(digest)
    }
}

impl From<String> for Fact {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<&str> for Fact {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

/// One thing that a result depends on: its topic, its name and its value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part(pub Topic, pub String, pub Fact);

/// Parts are kept sorted by topic and name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recipe(Vec<Part>);

impl Recipe {
    pub fn add(&mut self, topic: Topic, name: impl Into<String>, fact: impl Into<Fact>) {
        let part = Part(topic, name.into(), fact.into());
        let at = self.0.partition_point(|other| (other.0, &other.1) <= (topic, &part.1));
        // A second fact under one name is kept beside the first: dropping either could be stale.
        if at == 0 || self.0[at - 1] != part {
            self.0.insert(at, part);
        }
    }

    pub fn key(&self) -> Key {
        encode("ckb recipe 1", self.0.iter())
    }

    /// A digest of all but the results of other stages and the reads, to find the
    /// records that could match before those are known.
    pub fn outline(&self) -> Digest {
        encode("ckb outline 1", self.0.iter().filter(|part| !matches!(part.0, Topic::Input | Topic::Read)))
    }

    pub fn digest_of(&self, topics: &[Topic]) -> Digest {
        encode("ckb parts 1", self.0.iter().filter(|part| topics.contains(&part.0)))
    }

    pub fn parts(&self) -> &[Part] {
        &self.0
    }

    /// Adds many reads at once.
    pub fn with_reads(&self, reads: impl IntoIterator<Item = (String, Fact)>) -> Self {
        let mut parts = self.0.clone();
        parts.extend(reads.into_iter().map(|(subject, fact)| Part(Topic::Read, subject, fact)));
        parts.sort_by(|a, b| (a.0, &a.1).cmp(&(b.0, &b.1)));
        parts.dedup();
        Self(parts)
    }

    pub fn has(&self, topic: Topic, name: &str) -> bool {
        self.0.iter().any(|part| part.0 == topic && part.1 == name)
    }

    pub fn only(&self, keeps: impl Fn(Topic, &str) -> bool) -> Self {
        Self(self.0.iter().filter(|part| keeps(part.0, &part.1)).cloned().collect())
    }

    /// Whether this recipe could become `other` once its unknown inputs are known.
    pub fn may_become(&self, other: &Self) -> bool {
        self.reasons_since(other).is_empty()
    }

    /// The recipe as it was known before the run.
    pub fn base(&self) -> Self {
        self.only(|topic, _| topic != Topic::Read)
    }

    /// The key of that, under which the lists of its reads are kept.
    pub fn base_key(&self) -> Key {
        encode("ckb recipe 1", self.0.iter().filter(|part| part.0 != Topic::Read))
    }

    /// The subjects of its reads.
    pub fn subjects(&self) -> Vec<String> {
        self.0.iter().filter(|part| part.0 == Topic::Read).map(|part| part.1.clone()).collect()
    }

    /// The params that the stage uses, as a JSON object whose text is equal when they are. Empty if it uses none.
    pub fn params(&self) -> String {
        let params = self.0.iter().filter_map(|part| match part {
            Part(Topic::Param, name, Fact::Text(value)) => Some(format!("\"{name}\":{value}")),
            _ => None,
        });
        Some(params.collect::<Vec<_>>().join(","))
            .filter(|text| !text.is_empty())
            .map_or_else(String::new, |text| format!("{{{text}}}"))
    }

    /// What differs from `earlier`, a line for each part.
    pub fn reasons_since(&self, earlier: &Self) -> Vec<String> {
        let mut pairs: BTreeMap<(Topic, &str), [Vec<&Fact>; 2]> = BTreeMap::new();
        for (side, recipe) in [earlier, self].into_iter().enumerate() {
            for Part(topic, name, fact) in &recipe.0 {
                pairs.entry((*topic, name)).or_default()[side].push(fact);
            }
        }
        let differing = pairs
            .into_iter()
            .filter(|(_, [before, now])| before != now && (before.is_empty() || !now.contains(&&Fact::Unknown)));
        let mut reasons = Vec::new();
        for ((topic, name), [before, now]) in differing {
            let (before, now) = (before.last(), now.last());
            let earlier_reasons = reasons.len();
            if let (Topic::Param, Some(before), Some(now)) = (topic, map_in(before), map_in(now)) {
                leaf_reasons(name, &before, &now, &mut reasons);
            }
            if reasons.len() == earlier_reasons {
                reasons.push(reason(topic, name, before, now));
            }
        }
        reasons
    }
}

fn encode<'a>(purpose: &'static str, parts: impl Iterator<Item = &'a Part>) -> Digest {
    let mut encoder = Encoder::new(purpose);
    for Part(topic, name, fact) in parts {
        encoder.field(topic.as_str()).field(name);
        match fact {
            Fact::Text(text) => encoder.field("text").field(text),
            Fact::Digest(digest) => encoder.field("digest").field(digest.0),
            Fact::Unknown => encoder.field("unknown").field(""),
        };
    }
    encoder.finish()
}

/// How users are told of a part.
pub fn title_of(topic: Topic, name: &str) -> String {
    match topic {
        // The further lines of a read's subject are a list that only a check needs.
        Topic::Read => name.lines().next().unwrap_or_default().to_owned(),
        Topic::Setting | Topic::Code | Topic::Option | Topic::Runtime => name.to_owned(),
        _ => format!("{} {name}", topic.as_str()),
    }
}

fn reason(topic: Topic, name: &str, before: Option<&&Fact>, now: Option<&&Fact>) -> String {
    let subject = title_of(topic, name);
    match (before, now) {
        (Some(Fact::Text(before)), Some(Fact::Text(now))) => {
            format!("{subject}: {} -> {}", shorten(before), shorten(now))
        }
        (None, _) => format!("{subject} added"),
        (_, None) => format!("{subject} removed"),
        _ => format!("{subject} changed"),
    }
}

fn map_in(fact: Option<&&Fact>) -> Option<Params> {
    match fact {
        Some(Fact::Text(text)) if text.starts_with('{') => parse_json_object(text).ok().map(Params::from_iter),
        _ => None,
    }
}

/// Adds a reason for each entry of a map param that differs, at any depth.
fn leaf_reasons(name: &str, before: &Params, now: &Params, reasons: &mut Vec<String>) {
    for key in BTreeSet::from_iter(before.keys().chain(now.keys())) {
        let (name, values) = (format!("{name}.{key}"), [before.get(key), now.get(key)]);
        if let [Some(Value::Map(before)), Some(Value::Map(now))] = values {
            leaf_reasons(&name, before, now, reasons);
            continue;
        }
        let [before, now] = values.map(|value| value.map(|value| Fact::Text(value.to_string())));
        if before != now {
            reasons.push(reason(Topic::Param, &name, before.as_ref().as_ref(), now.as_ref().as_ref()));
        }
    }
}

fn shorten(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn recipe(parts: &[(Topic, &str, Fact)]) -> Recipe {
        let mut recipe = Recipe::default();
        for (topic, name, fact) in parts {
            recipe.add(*topic, *name, fact.clone());
        }
        recipe
    }

    #[test]
    fn reasons_name_what_changed() {
        let before = recipe(&[
            (Topic::Param, "alpha", "0.1".into()),
            (Topic::Code, "query", Digest::of("a").into()),
            (Topic::File, "old.txt", Digest::of("a").into()),
        ]);
        let now = recipe(&[
            (Topic::Param, "alpha", "0.5".into()),
            (Topic::Code, "query", Digest::of("b").into()),
            (Topic::Input, "clean", Digest::of("a").into()),
        ]);
        let expected = ["query changed", "param alpha: 0.1 -> 0.5", "input clean added", "file old.txt removed"];
        assert_eq!(now.reasons_since(&before), expected);
    }

    #[test]
    fn a_reason_names_the_leaf_of_a_map() {
        let before = recipe(&[(Topic::Param, "fit", r#"{"a":{"b":1,"c":NaN},"d":1}"#.into())]);
        let now = recipe(&[(Topic::Param, "fit", r#"{"a":{"b":1.0,"c":NaN},"e":[]}"#.into())]);
        assert_eq!(now.reasons_since(&before), ["param fit.a.b: 1 -> 1.0", "param fit.d removed", "param fit.e added"]);
    }

    /// Stores hold keys, so their encoding may never change.
    #[test]
    fn a_key_is_the_hash_of_its_documented_encoding() {
        let recipe = recipe(&[(Topic::Param, "alpha", "0.5".into()), (Topic::Code, "query", Digest::of("a").into())]);
        let fields: [&[u8]; 8] =
            [b"code", b"query", b"digest", &Digest::of("a").0, b"param", b"alpha", b"text", b"0.5"];
        let bytes = fields.map(|field| [&(field.len() as u64).to_le_bytes(), field].concat()).concat();
        assert_eq!(recipe.key().0, blake3::derive_key("ckb recipe 1", &bytes));
        assert_eq!(recipe.key().to_string(), "a0b1e6decaf8f9aca5845b54263bf49d26ec5f8eb8a64bf1298cb06bc4148e21");
    }

    #[test]
    fn an_unknown_input_may_turn_out_to_be_anything() {
        let known = recipe(&[(Topic::Input, "a", Digest::of("a").into())]);
        let unknown = recipe(&[(Topic::Input, "a", Fact::Unknown)]);
        assert!(unknown.may_become(&known));
        assert_eq!(unknown.outline(), known.outline());
        assert!(!unknown.may_become(&Recipe::default()));
    }

    fn any_parts() -> impl Strategy<Value = BTreeMap<(Topic, String), String>> {
        let topic = prop::sample::select(vec![Topic::Code, Topic::Param, Topic::Input]);
        prop::collection::btree_map((topic, "[ab]{0,2}"), "[ab]?", 0..3)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..ProptestConfig::default() })]

        #[test]
        fn keys_differ_exactly_when_there_is_a_reason(a in any_parts(), b in any_parts()) {
            let (mut first, mut second) = (Recipe::default(), Recipe::default());
            for ((topic, name), text) in a.clone() {
                first.add(topic, name, text);
            }
            for ((topic, name), text) in b.clone().into_iter().rev() {
                second.add(topic, name, text);
            }
            prop_assert_eq!(first.key() == second.key(), a == b);
            prop_assert_eq!(first.reasons_since(&second).is_empty(), a == b);
        }
    }
}
