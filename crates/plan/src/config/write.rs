//! From a tree to text.

use std::collections::HashMap;

use ckb_model::Value;

use super::{Alias, Config, Format, Scalar, Tree};

impl Config {
    /// A whole file, in which lists and maps that are still alike are still one object.
    pub fn text(&self, format: Format) -> String {
        match format {
            Format::Yaml => YamlWriter { shared: self.shared().collect(), ..YamlWriter::default() }.file(self),
            _ => self.tree.text(format),
        }
    }
}

#[derive(Default)]
struct YamlWriter<'a> {
    shared: Vec<&'a Alias>,
    /// The number of the anchor at each place that has been written.
    anchors: HashMap<Vec<String>, usize>,
    path: Vec<String>,
}

impl YamlWriter<'_> {
    fn file(mut self, tree: &Tree) -> String {
        format!("{}\n", self.node(tree, "").trim_start())
    }

    /// What follows a key's colon or an item's dash. Each scalar has a line of its own, as scripts that use `grep` expect.
    fn node(&mut self, tree: &Tree, indent: &str) -> String {
        let alias = self.shared.iter().find(|alias| alias.at == self.path);
        if let Some(number) = alias.and_then(|alias| self.anchors.get(&alias.of)).copied() {
            self.anchors.insert(self.path.clone(), number);
            return format!(" *a{number}");
        }
        let mut text = String::new();
        if self.shared.iter().any(|alias| alias.of == self.path) {
            text = format!(" &a{}", self.anchors.len());
            self.anchors.insert(self.path.clone(), self.anchors.len());
        }
        let mut child = |key: String, tree: &Tree| {
            self.path.push(key);
            let text = self.node(tree, &format!("{indent}  "));
            self.path.pop();
            text
        };
        text + &match tree {
            Tree::Scalar(scalar) => format!(" {}", scalar.as_written()),
            Tree::List(items) if !items.is_empty() => {
                (0..).zip(items).map(|(at, item)| format!("\n{indent}-{}", child(at.to_string(), item))).collect()
            }
            Tree::Map(entries) if !entries.is_empty() => entries
                .iter()
                .map(|(key, entry)| format!("\n{indent}{}:{}", key.as_key(), child(key.text.clone(), entry)))
                .collect(),
            Tree::Tagged(tag, tree) => format!(" {tag}{}", self.node(tree, indent)),
            empty => format!(" {}", empty.canonical()),
        }
    }
}

impl Tree {
    /// One line, which is the same for two trees only if every library reads the same from them.
    pub fn canonical(&self) -> String {
        match self {
            Self::Scalar(scalar) => scalar.canonical(),
            Self::List(items) => format!("[{}]", Vec::from_iter(items.iter().map(Self::canonical)).join(",")),
            Self::Map(entries) => {
                let entries = entries.iter().map(|(key, entry)| format!("{}:{}", key.canonical(), entry.canonical()));
                format!("{{{}}}", Vec::from_iter(entries).join(","))
            }
            Self::Tagged(tag, inner) => format!("{tag} {}", inner.canonical()),
        }
    }

    /// A whole file, for a tree that is a map.
    pub fn text(&self, format: Format) -> String {
        match (format, self) {
            (Format::Yaml, _) => YamlWriter::default().file(self),
            (Format::Toml, Self::Map(entries)) => toml_entries(entries).map(|entry| entry + "\n").collect(),
            _ => self.json("") + "\n",
        }
    }

    fn json(&self, indent: &str) -> String {
        let inner = format!("{indent}  ");
        match self {
            Self::Scalar(scalar) => scalar.as_written(),
            Self::List(items) => format!("[{}]", Vec::from_iter(items.iter().map(|item| item.json(indent))).join(", ")),
            Self::Map(entries) => {
                let entries = entries
                    .iter()
                    .map(|(key, entry)| format!("\n{inner}{}: {}", quoted(&key.text), entry.json(&inner)));
                format!("{{{}\n{indent}}}", Vec::from_iter(entries).join(","))
            }
            Self::Tagged(_, tree) => tree.json(indent),
        }
    }

    /// Tables are inline, which keeps their place among the other keys.
    fn toml(&self) -> String {
        match self {
            Self::Scalar(scalar) => scalar.as_written(),
            Self::List(items) => format!("[{}]", Vec::from_iter(items.iter().map(Self::toml)).join(", ")),
            Self::Map(entries) => format!("{{{}}}", Vec::from_iter(toml_entries(entries)).join(", ")),
            Self::Tagged(_, tree) => tree.toml(),
        }
    }
}

/// TOML has no null, and leaves the key out instead.
fn toml_entries(entries: &[(Scalar, Tree)]) -> impl Iterator<Item = String> {
    let present = entries.iter().filter(|(_, entry)| *entry != Tree::Scalar(Scalar::plain("null")));
    present.map(|(key, entry)| format!("{} = {}", quoted(&key.text), entry.toml()))
}

impl Scalar {
    pub fn canonical(&self) -> String {
        if self.is_surely_text() {
            quoted(&self.text)
        } else if self.text.contains([',', ':', '"', '[', ']', '{', '}']) {
            // It could otherwise pass for several scalars.
            format!("plain{}", quoted(&self.text))
        } else {
            self.text.clone()
        }
    }

    fn as_written(&self) -> String {
        if self.is_plain { self.text.clone() } else { quoted(&self.text) }
    }

    /// At the start of a line, `---` and `...` would end the document.
    fn as_key(&self) -> String {
        if self.text.starts_with("--- ") || self.text.starts_with("... ") {
            quoted(&self.text)
        } else {
            self.as_written()
        }
    }
}

/// With the escapes that all three formats have, also for what only YAML takes as a line break or refuses.
fn quoted(text: &str) -> String {
    let escaped = text.chars().map(|c| match c {
        '"' | '\\' => format!("\\{c}"),
        '\n' => "\\n".to_owned(),
        _ if c.is_control() || ['\u{2028}', '\u{2029}', '\u{feff}', '\u{fffe}', '\u{ffff}'].contains(&c) => {
            format!("\\u{:04x}", u32::from(c))
        }
        _ => c.to_string(),
    });
    format!("\"{}\"", String::from_iter(escaped))
}

pub(super) fn float(number: f64, format: Format) -> String {
    let text = Value::Float(number).to_string();
    match (format, text.split_once('e')) {
        (Format::Yaml, _) if !number.is_finite() => text.replace("NaN", ".nan").replace("Infinity", ".inf"),
        (Format::Toml, _) if !number.is_finite() => text.replace("NaN", "nan").replace("Infinity", "inf"),
        // PyYAML takes `1e-5` for text. It needs the point, and a sign in the exponent.
        (Format::Yaml, Some((digits, exponent))) => {
            let (point, sign) =
                (if digits.contains('.') { "" } else { ".0" }, if exponent.starts_with('-') { "" } else { "+" });
            format!("{digits}{point}e{sign}{exponent}")
        }
        _ => text,
    }
}
