//! Files that give params, and the form in which a stage that opens one finds it.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use ckb_model::{Digest, Params, Value, value_at};
use serde::{Deserialize, Serialize};

use crate::config::{Config, Format, Tree};
use crate::params::overlap;
use crate::yaml::read_text;
use crate::{Error, ParamSet, Pipeline, Result, Stage, paths};

/// A YAML, JSON or TOML file under `params`.
#[derive(Clone, Debug)]
pub struct ParamsFile {
    pub path: PathBuf,
    pub(crate) format: Format,
    /// A map.
    pub(crate) tree: Config,
}

/// A params file as one run gets it, where that is not as the project has it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rewritten {
    pub path: PathBuf,
    pub text: String,
    /// The keys that the stage's `params` list has taken out.
    pub hidden: Vec<Vec<String>>,
    /// If the stage has such a list, its values are in the key. This is of the rest: the order and spelling.
    pub form: Option<Digest>,
}

impl ParamsFile {
    pub(crate) fn read(root: &Path, given: &str) -> Result<Self> {
        let path = paths::within(root, &paths::from_text(given)).filter(|_| !paths::is_url(given));
        let path = path.ok_or_else(|| {
            Error::new(format!("the params file `{given}` is outside the project"))
                .hint("put a link to it in the project, and name that")
        })?;
        let format = Format::of(&path).ok_or_else(|| {
            Error::new(format!("`{given}` is no params file"))
                .hint("`params` takes a map of `name: value` entries, a file that ends in .yaml, .yml, .json or .toml, or a list of those")
        })?;
        if !root.join(&path).exists() {
            return Err(
                Error::new(format!("the params file `{given}` does not exist")).hint("paths are relative to ckb.yaml")
            );
        }
        let tree = Config::parse(&read_text(root, &path)?.0, format)
            .map_err(|error| Error { file: Some(path.clone()), ..error })?;
        match tree.value(format) {
            Value::Map(_) if matches!(*tree, Tree::Map(_)) => Ok(Self { path, format, tree }),
            Value::Null => Ok(Self { path, format, tree: Config { tree: Tree::Map(Vec::new()), ..tree } }),
            _ => Err(Error::new("a params file must be a map of `name: value` entries").at(&path, None)),
        }
    }

    pub(crate) fn params(&self) -> Params {
        match self.tree.value(self.format) {
            Value::Map(entries) => entries,
            _ => Params::new(),
        }
    }

    pub fn has(&self, path: &[String]) -> bool {
        self.tree.at(self.keys_of(path)).is_some()
    }

    /// Without the file's own name, as in `FILE:KEY`.
    pub fn keys_of<'a>(&self, path: &'a [String]) -> &'a [String] {
        match path {
            [name, keys @ ..] if Path::new(name) == self.path => keys,
            _ => path,
        }
    }

    /// The stage's list, if that decides what the stage gets of this file.
    fn list_of<'a>(&self, stage: &'a Stage) -> Option<Vec<&'a [String]>> {
        let list = stage.declared.params.as_deref().filter(|_| !stage.declared.in_project)?;
        let own = Vec::from_iter(list.iter().filter(|path| self.has(path)).map(|path| self.keys_of(path)));
        (list.is_empty() || !own.is_empty()).then_some(own)
    }

    fn rewritten(&self, stage: &Stage, params: &ParamSet) -> Option<Rewritten> {
        let list = self.list_of(stage);
        if list.is_none() && params.overridden.is_empty() {
            return None;
        }
        let mut tree = Tree::clone(&self.tree);
        for path in &params.overridden {
            // A value that is the same keeps its spelling, so that it has the same record.
            if let (Some(entry), Some(value)) = (tree.at_mut(self.keys_of(path)), value_at(params, path))
                && entry.value(self.format).to_string() != value.to_string()
            {
                *entry = entry.replaced_by(value, self.format);
            }
        }
        let mut hidden = Vec::new();
        match &list {
            Some(list) => keep_only(&mut tree, &mut Vec::new(), list, &mut hidden),
            None if tree == *self.tree => return None,
            None => {}
        }
        let is_in_key = |keys: &[String], entry: &Tree| {
            let listed = stage.declared.params.iter().flatten().filter(|path| keys.starts_with(self.keys_of(path)));
            let mut values =
                listed.filter_map(|path| value_at(params, &[path, &keys[self.keys_of(path).len()..]].concat()));
            values.any(|value| Tree::of(value, self.format).canonical() == entry.canonical())
        };
        let tree = Config { tree, aliases: self.tree.aliases.clone() };
        let form = list.map(|_| Digest::of(without_values(&tree, &is_in_key, &mut Vec::new()) + &tree.sharing_at(&[])));
        Some(Rewritten { path: self.path.clone(), text: tree.text(self.format), hidden, form })
    }
}

fn keep_only(tree: &mut Tree, path: &mut Vec<String>, list: &[&[String]], hidden: &mut Vec<Vec<String>>) {
    let Tree::Map(entries) = tree else { return };
    entries.retain_mut(|(key, entry)| {
        path.push(key.text.clone());
        let is_kept = list.iter().any(|listed| overlap(listed, path));
        if !is_kept {
            hidden.push(path.clone());
        } else if !list.iter().any(|listed| path.starts_with(listed)) {
            keep_only(entry, path, list, hidden);
        }
        path.pop();
        is_kept
    });
}

/// The canonical text, with a mark for each value that the key says all about.
fn without_values(tree: &Tree, is_in_key: &dyn Fn(&[String], &Tree) -> bool, path: &mut Vec<String>) -> String {
    let Tree::Map(entries) = tree else {
        return if is_in_key(path, tree) { "=".to_owned() } else { tree.canonical() };
    };
    let mut text = "{".to_owned();
    for (key, entry) in entries {
        path.push(key.text.clone());
        text += &format!("{}:{},", key.canonical(), without_values(entry, is_in_key, path));
        path.pop();
    }
    text + "}"
}

/// Stands before a key of a JSON object that is itself to be read as JSON. It is a noncharacter.
pub const TYPED_KEY: char = '\u{fdd1}';

fn as_in(trees: &[&Tree], value: &Value, has_values: bool) -> String {
    let below = |key: &str, value: &Value| {
        as_in(&Vec::from_iter(trees.iter().filter_map(|tree| tree.get(key))), value, has_values)
    };
    match value {
        Value::List(items) if has_values || items.iter().any(|item| matches!(item, Value::Map(_) | Value::List(_))) => {
            format!("[{}]", Vec::from_iter((0..).zip(items).map(|(at, item)| below(&at.to_string(), item))).join(","))
        }
        Value::Map(entries) => {
            let written = trees.iter().flat_map(|tree| if let Tree::Map(entries) = tree { &entries[..] } else { &[] });
            let written = written.map(|(key, _)| (&key.text, Tree::Scalar(key.clone()).value(Format::Yaml)));
            let mut seen = HashSet::new();
            let keys = written.chain(entries.keys().map(|key| (key, Value::Text(key.clone()))));
            let texts = keys.filter(|(name, _)| seen.insert(*name)).filter_map(|(name, key)| {
                let key = if let Value::Text(_) = key { key } else { Value::Text(format!("{TYPED_KEY}{key}")) };
                Some(format!("{key}:{}", below(name, entries.get(name)?)))
            });
            format!("{{{}}}", Vec::from_iter(texts).join(","))
        }
        _ if has_values => value.to_string(),
        _ => String::new(),
    }
}

/// Later entries win, leaf by leaf.
pub(crate) fn merge(params: &mut Params, later: Params) {
    for (name, value) in later {
        match (params.get_mut(&name), value) {
            (Some(Value::Map(earlier)), Value::Map(entries)) => merge(earlier, entries),
            (_, value) => drop(params.insert(name, value)),
        }
    }
}

impl Pipeline {
    pub fn rewritten_files(&self, stage: &Stage, params: &ParamSet) -> Vec<Rewritten> {
        let files = self.params_files.iter().filter(|_| stage.sees_paths());
        files.filter_map(|file| file.rewritten(stage, params)).collect()
    }

    /// The param at `path` as JSON, with its maps as the params files have them: in their order, and with a mark before
    /// each key that is a number or a boolean there. Without `has_values` it holds only the keys. `None` if that would
    /// be the value's own text.
    pub fn as_in_files(&self, path: &[String], value: &Value, has_values: bool) -> Option<String> {
        let trees = Vec::from_iter(self.params_files.iter().filter_map(|file| file.tree.at(file.keys_of(path))));
        let text = (!trees.is_empty()).then(|| as_in(&trees, value, has_values))?;
        (text != as_in(&[], value, has_values)).then_some(text)
    }

    pub fn is_params_file(&self, path: &Path) -> bool {
        self.params_files.iter().any(|file| file.path == path)
    }

    /// Whether a stage could find the param at `path` by opening a file. Only its run can tell whether it does.
    pub fn may_open(&self, stage: &Stage, path: &[String]) -> bool {
        stage.sees_paths() && self.params_files.iter().any(|file| file.has(path) && file.list_of(stage).is_none())
    }
}
