//! From the text of a config file to its tree.

use std::collections::{HashMap, HashSet};
use std::fmt;

use saphyr_parser::{Event, Parser, ScalarStyle, Tag};
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::{Alias, Config, Format, Scalar, Tree, write};
use crate::{Error, Result};

const MOST_DEPTH: usize = 64;
/// How many bytes aliases may repeat.
const MOST_REPEATED: usize = 16 << 20;

impl Config {
    pub fn parse(text: &str, format: Format) -> Result<Self> {
        if format != Format::Yaml {
            return Ok(Self { tree: Tree::parse(text, format)?, aliases: Vec::new() });
        }
        let (parser, anchors) = (Parser::new_from_str(text), HashMap::new());
        let mut yaml = Yaml { parser, anchors, path: Vec::new(), aliases: Vec::new(), repeated: 0, line: 1 };
        Ok(Self { tree: yaml.document()?, aliases: yaml.aliases })
    }
}

impl Tree {
    /// An error has its line, where the parser tells one.
    pub fn parse(text: &str, format: Format) -> Result<Self> {
        match format {
            Format::Yaml => Ok(Config::parse(text, format)?.tree),
            Format::Json => json(serde_json::from_str(text).map_err(bad_json)?, 0),
            Format::Toml => {
                let document = text.parse::<toml_edit::DocumentMut>().map_err(|error| Error {
                    line: error.span().and_then(|span| Some(text.get(..span.start)?.split('\n').count())),
                    ..Error::new(format!("bad TOML: {}", error.message()))
                })?;
                Ok(toml_table(document.as_table()))
            }
        }
    }
}

fn too_deep() -> Error {
    Error::new(format!("it nests more than {MOST_DEPTH} deep"))
}

/// As a Python dict takes them: a key that comes again keeps its place, and gets the later value.
fn map_of(entries: impl IntoIterator<Item = (Scalar, Tree)>) -> Tree {
    let (mut positions, mut map) = (HashMap::new(), Vec::new());
    for (key, value) in entries {
        let position = *positions.entry((key.text.clone(), key.is_surely_text())).or_insert(map.len());
        if position == map.len() {
            map.push((key, value));
        } else {
            map[position].1 = value;
        }
    }
    Tree::Map(map)
}

struct Yaml<'a> {
    parser: Parser<'a, saphyr_parser::StrInput<'a>>,
    anchors: HashMap<usize, (Vec<String>, Tree)>,
    /// The keys that lead to the node which is being read.
    path: Vec<String>,
    aliases: Vec<Alias>,
    repeated: usize,
    line: usize,
}

impl<'a> Yaml<'a> {
    fn document(&mut self) -> Result<Tree> {
        let mut found = None;
        loop {
            match self.next()? {
                Event::StreamEnd => return Ok(found.unwrap_or(Tree::Scalar(Scalar::plain("null")))),
                Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd => {}
                _ if found.is_some() => return Err(self.error("it has more than one document")),
                event => found = Some(self.node(event, 0)?),
            }
        }
    }

    fn next(&mut self) -> Result<Event<'a>> {
        match self.parser.next() {
            Some(Ok((event, span))) => {
                self.line = span.start.line();
                Ok(event)
            }
            Some(Err(error)) => {
                Err(Error { line: Some(error.marker().line()), ..Error::new(format!("bad YAML: {}", error.info())) })
            }
            None => Ok(Event::StreamEnd),
        }
    }

    fn error(&self, cause: &str) -> Error {
        Error { line: Some(self.line), ..Error::new(format!("bad YAML: {cause}")) }
    }

    fn node(&mut self, event: Event, depth: usize) -> Result<Tree> {
        let (tree, anchor, tag) = match event {
            _ if depth > MOST_DEPTH => return Err(too_deep()),
            Event::Alias(anchor) => return self.repeat(anchor, depth),
            Event::Scalar(text, style, anchor, tag) => {
                let scalar = match style {
                    ScalarStyle::Plain if ["", "~"].contains(&&*text) && tag.is_none() => Scalar::plain("null"),
                    ScalarStyle::Plain if !text.is_empty() && !text.contains('\n') => Scalar::plain(text),
                    _ => Scalar::quoted(text),
                };
                (Tree::Scalar(scalar), anchor, tag)
            }
            Event::SequenceStart(anchor, tag) => (Tree::List(self.children(depth, false)?), anchor, tag),
            Event::MappingStart(anchor, tag) => (self.map(depth)?, anchor, tag),
            _ => return Err(self.error("it ends too soon")),
        };
        let tree = match tag.as_deref() {
            Some(Tag { handle, suffix }) if handle == "!" => Tree::Tagged(format!("!{suffix}"), Box::new(tree)),
            Some(Tag { handle, suffix }) => Tree::Tagged(format!("!<{handle}{suffix}>"), Box::new(tree)),
            None => tree,
        };
        if anchor != 0 {
            self.anchors.insert(anchor, (self.path.clone(), tree.clone()));
        }
        Ok(tree)
    }

    fn repeat(&mut self, anchor: usize, depth: usize) -> Result<Tree> {
        let (of, tree) =
            self.anchors.get(&anchor).ok_or_else(|| self.error("an alias stands inside its own anchor"))?;
        self.aliases.push(Alias { at: self.path.clone(), of: of.clone() });
        self.repeated += tree.canonical().len();
        match self.repeated > MOST_REPEATED {
            true => Err(self.error("its aliases repeat too much of it")),
            false if depth + depth_of(tree) > MOST_DEPTH => Err(too_deep()),
            false => Ok(tree.clone()),
        }
    }

    fn children(&mut self, depth: usize, is_map: bool) -> Result<Vec<Tree>> {
        let mut children = Vec::new();
        loop {
            match self.next()? {
                Event::SequenceEnd | Event::MappingEnd => return Ok(children),
                event => {
                    self.path.push(match children.last() {
                        Some(Tree::Scalar(key)) if is_map && children.len() % 2 == 1 => key.text.clone(),
                        _ if is_map => "\0".to_owned(),
                        _ => children.len().to_string(),
                    });
                    children.push(self.node(event, depth + 1)?);
                    self.path.pop();
                }
            }
        }
    }

    /// What `<<` merges comes first, and of several maps the first wins.
    fn map(&mut self, depth: usize) -> Result<Tree> {
        let first_alias = self.aliases.len();
        let (mut merged, mut own, mut children) = (Vec::new(), Vec::new(), self.children(depth, true)?.into_iter());
        while let (Some(key), Some(value)) = (children.next(), children.next()) {
            let Tree::Scalar(key) = key else { return Err(self.error("a key is a list or a map, or has a tag")) };
            if key != Scalar::plain("<<") {
                own.push((key, value));
                continue;
            }
            for map in (if let Tree::List(maps) = value { maps } else { vec![value] }).into_iter().rev() {
                let Tree::Map(entries) = map else { return Err(self.error("`<<` takes a map or a list of maps")) };
                merged.extend(entries);
            }
        }
        self.spread_merges(first_alias, own.iter().map(|(key, _)| key.text.clone()).collect());
        Ok(map_of(merged.into_iter().chain(own)))
    }

    /// Turns each alias that `<<` merges into one for each key that the map gets from it.
    fn spread_merges(&mut self, first_alias: usize, mut taken: HashSet<String>) {
        let depth = self.path.len();
        for alias in self.aliases.split_off(first_alias) {
            let is_merged = alias.at.get(depth).is_some_and(|key| key == "<<");
            let anchored = self.anchors.values().filter(|_| is_merged).find(|(path, _)| *path == alias.of);
            let Some((_, Tree::Map(entries))) = anchored else {
                self.aliases.push(alias);
                continue;
            };
            for (key, _) in entries.iter().filter(|(key, _)| taken.insert(key.text.clone())) {
                let below = |path: &[String]| [path, std::slice::from_ref(&key.text)].concat();
                self.aliases.push(Alias { at: below(&self.path), of: below(&alias.of) });
            }
        }
    }
}

fn depth_of(tree: &Tree) -> usize {
    match tree {
        Tree::Scalar(_) => 0,
        Tree::List(items) => 1 + items.iter().map(depth_of).max().unwrap_or(0),
        Tree::Map(entries) => 1 + entries.iter().map(|(_, entry)| depth_of(entry)).max().unwrap_or(0),
        Tree::Tagged(_, inner) => depth_of(inner),
    }
}

fn bad_json(error: serde_json::Error) -> Error {
    Error { line: Some(error.line()), ..Error::new(format!("bad JSON: {error}")) }
}

/// Numbers are kept as text, since Python's integers have no limit.
fn json(raw: &RawValue, depth: usize) -> Result<Tree> {
    let text = raw.get();
    match text.as_bytes().first() {
        _ if depth > MOST_DEPTH => Err(too_deep()),
        Some(b'"') => Ok(Tree::Scalar(Scalar::quoted(serde_json::from_str::<String>(text).map_err(bad_json)?))),
        Some(b'[') => {
            let items: Vec<&RawValue> = serde_json::from_str(text).map_err(bad_json)?;
            items.into_iter().map(|item| json(item, depth + 1)).collect::<Result<_>>().map(Tree::List)
        }
        Some(b'{') => {
            let entries = serde_json::Deserializer::from_str(text).deserialize_map(Entries).map_err(bad_json)?;
            let entries = entries.into_iter().map(|(key, value)| Ok((Scalar::quoted(key), json(value, depth + 1)?)));
            entries.collect::<Result<Vec<_>>>().map(map_of)
        }
        _ => Ok(Tree::Scalar(Scalar::plain(text))),
    }
}

struct Entries;

impl<'de> Visitor<'de> for Entries {
    type Value = Vec<(String, &'de RawValue)>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> std::result::Result<Self::Value, A::Error> {
        std::iter::from_fn(|| access.next_entry().transpose()).collect()
    }
}

fn toml_table(table: &dyn toml_edit::TableLike) -> Tree {
    let entry = |(key, item): (&str, &toml_edit::Item)| {
        let tree = match item {
            toml_edit::Item::None => return None,
            toml_edit::Item::Value(value) => toml_value(value),
            toml_edit::Item::Table(table) => toml_table(table),
            toml_edit::Item::ArrayOfTables(tables) => {
                Tree::List(tables.iter().map(|table| toml_table(table)).collect())
            }
        };
        Some((Scalar::quoted(key), tree))
    };
    Tree::Map(table.iter().filter_map(entry).collect())
}

fn toml_value(value: &toml_edit::Value) -> Tree {
    Tree::Scalar(match value {
        toml_edit::Value::String(text) => Scalar::quoted(text.value()),
        toml_edit::Value::Integer(number) => Scalar::plain(number.value().to_string()),
        toml_edit::Value::Float(number) => Scalar::plain(write::float(*number.value(), Format::Toml)),
        toml_edit::Value::Boolean(flag) => Scalar::plain(flag.value().to_string()),
        toml_edit::Value::Datetime(time) => Scalar::plain(time.value().to_string()),
        toml_edit::Value::Array(items) => return Tree::List(items.iter().map(toml_value).collect()),
        toml_edit::Value::InlineTable(table) => return toml_table(table),
    })
}
