//! From a tree to text.

use ckb_model::Value;

use super::{Format, Scalar, Tree};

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
            (Format::Yaml, _) => format!("{}\n", self.yaml("").trim_start()),
            (Format::Toml, Self::Map(entries)) => toml_entries(entries).map(|entry| entry + "\n").collect(),
            _ => self.json("") + "\n",
        }
    }

    /// What follows a key's colon or an item's dash. Each scalar has a line of its own, as scripts that use `grep` expect.
    fn yaml(&self, indent: &str) -> String {
        let inner = format!("{indent}  ");
        match self {
            Self::Scalar(scalar) => format!(" {}", scalar.as_written()),
            Self::List(items) if !items.is_empty() => {
                items.iter().map(|item| format!("\n{indent}-{}", item.yaml(&inner))).collect()
            }
            Self::Map(entries) if !entries.is_empty() => entries
                .iter()
                .map(|(key, entry)| format!("\n{indent}{}:{}", key.as_key(), entry.yaml(&inner)))
                .collect(),
            Self::Tagged(tag, tree) => format!(" {tag}{}", tree.yaml(indent)),
            empty => format!(" {}", empty.canonical()),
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
