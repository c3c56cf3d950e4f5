//! Reads the stages of `dvc.yaml` files, with `foreach` and `matrix` written out.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use ckb_model::{Params, RESERVED_NAMES, Value, is_name};

use super::command::{Command, Options};
use super::draft::{Draft, DraftStage};
use super::values::{Context, Found, Home};
use crate::config::{Format, Tree};
use crate::outs::as_name;
use crate::{Error, ParamsFile, Result, paths};

const DEFAULT_PARAMS: &str = "params.yaml";
const KNOWN_KEYS: [&str; 13] = [
    "cmd",
    "wdir",
    "deps",
    "params",
    "outs",
    "metrics",
    "plots",
    "vars",
    "matrix",
    "always_changed",
    "desc",
    "meta",
    "frozen",
];
const MOST_STAGES: usize = 10_000;

/// One stage as DVC has it.
struct Entry {
    /// As in `train@small`.
    title: String,
    /// Of its `dvc.yaml`.
    file: PathBuf,
    definition: Tree,
    context: Context,
    /// The values of which its paths hold a copy.
    in_paths: Vec<Home>,
}

pub struct Reader<'a> {
    root: &'a Path,
    entries: Vec<Entry>,
    files: Vec<ParamsFile>,
    /// The `vars` that may become params.
    vars: Params,
    draft: Draft,
}

fn texts(tree: Option<&Tree>) -> Vec<&Tree> {
    match tree {
        Some(Tree::List(items)) => items.iter().collect(),
        other => other.into_iter().filter(|tree| tree.value(Format::Yaml) != Value::Null).collect(),
    }
}

fn is_set(tree: Option<&Tree>) -> bool {
    tree.is_some_and(|tree| tree.value(Format::Yaml) == Value::Bool(true))
}

/// An item of `outs` or `params` is text, or a map from text to its details.
fn named(items: Vec<&Tree>) -> Vec<(&str, Option<&Tree>)> {
    let mut named = Vec::new();
    for item in items {
        match item {
            Tree::Scalar(name) => named.push((name.text.as_str(), None)),
            Tree::Map(entries) => {
                named.extend(entries.iter().map(|(name, details)| (name.text.as_str(), Some(details))))
            }
            _ => {}
        }
    }
    named
}

impl<'a> Reader<'a> {
    pub fn new(root: &'a Path) -> Self {
        Self { root, entries: Vec::new(), files: Vec::new(), vars: Params::new(), draft: Draft::default() }
    }

    /// Says whether the file has stages.
    pub fn add_file(&mut self, file: &Path, tree: &Tree) -> Result<bool> {
        let Some(Tree::Map(stages)) = tree.get("stages").filter(|stages| **stages != Tree::Map(Vec::new())) else {
            return Ok(false);
        };
        let (folder, mut context) = (file.parent().unwrap_or(file), Context::default());
        if self.root.join(folder).join(DEFAULT_PARAMS).exists() {
            context.maps.push(self.params_file(&folder.join(DEFAULT_PARAMS))?);
        }
        self.add_vars(tree.get("vars"), folder, &mut context, self.entries.is_empty())?;
        for key in ["plots", "metrics", "artifacts", "datasets"].into_iter().filter(|key| tree.get(key).is_some()) {
            self.draft
                .notes
                .push(format!("{}: the top-level `{key}`, for which ckb has no counterpart", file.display()));
        }
        for (name, definition) in stages {
            let in_stage =
                |error: Error| Error { cause: format!("in stage `{}`: {}", name.text, error.cause), ..error };
            self.add_group(file, &name.text, definition, &context).map_err(in_stage)?;
        }
        Ok(true)
    }

    fn params_file(&mut self, path: &Path) -> Result<Found> {
        let path = paths::normalize(path);
        let position = self.files.iter().position(|file| file.path == path).unwrap_or(self.files.len());
        if position == self.files.len() {
            self.files.push(ParamsFile::read(self.root, &path.to_string_lossy())?);
        }
        let ParamsFile { path, format, tree } = &self.files[position];
        Ok(Found { tree: Tree::clone(tree), format: *format, home: Home::File(path.clone(), Vec::new()) })
    }

    fn add_vars(&mut self, vars: Option<&Tree>, folder: &Path, context: &mut Context, are_params: bool) -> Result<()> {
        for item in texts(vars) {
            context.maps.push(match (item, item.value(Format::Yaml)) {
                (Tree::Scalar(file), _) => {
                    self.params_file(&folder.join(file.text.split(':').next().unwrap_or_default()))?
                }
                (_, Value::Map(entries)) if are_params => {
                    crate::params_files::merge(&mut self.vars, entries);
                    Found { home: Home::Vars(Vec::new()), ..Found::constant(item.clone()) }
                }
                _ => Found::constant(item.clone()),
            });
        }
        Ok(())
    }

    fn add_group(&mut self, file: &Path, name: &str, definition: &Tree, context: &Context) -> Result<()> {
        let mut copied = Vec::new();
        let (members, definition) = match (definition.get("foreach"), definition.get("matrix")) {
            (Some(items), _) => {
                let template = definition.get("do").ok_or_else(|| Error::new("`foreach` has no `do`"))?;
                (foreach(&context.resolve(items, &mut copied)?)?, template)
            }
            (_, Some(axes)) => (matrix(&context.resolve(axes, &mut copied)?)?, definition),
            _ => (vec![(String::new(), None)], definition),
        };
        self.note_copies(name, &copied, "a stage was written for each value of");
        for (key, item) in members {
            let (title, mut context) =
                (if item.is_some() { format!("{name}@{key}") } else { name.to_owned() }, context.clone());
            if let Some(item) = item {
                context.own = vec![
                    ("item".to_owned(), item),
                    ("key".to_owned(), Found::constant(Tree::of(&Value::Text(key), Format::Yaml))),
                ];
            }
            self.entries.push(Entry {
                title,
                file: file.to_owned(),
                definition: definition.clone(),
                context,
                in_paths: Vec::new(),
            });
        }
        Ok(())
    }

    /// A copy of a value does not follow an edit of its file.
    fn note_copies(&mut self, stage: &str, copied: &[Home], what: &str) {
        for home in copied {
            let Home::File(file, keys) = home else { continue };
            let stage = stage.split('@').next().unwrap_or(stage);
            let note = format!(
                "{stage}: {what} `{}` in {}; after a change to that, change ckb.yaml too",
                keys.join("."),
                file.display()
            );
            if !self.draft.notes.contains(&note) {
                self.draft.notes.push(note);
            }
        }
    }

    pub fn finish(mut self) -> Result<Draft> {
        let mut entries = std::mem::take(&mut self.entries);
        let mut taken: HashSet<String> = RESERVED_NAMES.map(str::to_owned).into();
        // Every name and file must be known before a command can name a param.
        for entry in &mut entries {
            let folder = entry.file.parent().unwrap_or(&entry.file).to_string_lossy();
            let name = unique_name([as_name(&entry.title), as_name(&format!("{folder} {}", entry.title))], &mut taken);
            let stage = self.paths_of(entry, name).map_err(|error| entry.blame(error))?;
            self.draft.stages.push(stage);
        }
        let is_free =
            |name: &String| is_name(name) && !self.files.iter().any(|file| file.has(std::slice::from_ref(name)));
        self.vars.retain(|name, _| is_free(name) && taken.insert(name.to_ascii_lowercase()));
        for (position, entry) in entries.iter().enumerate() {
            self.add_command(position, entry).map_err(|error| entry.blame(error))?;
        }
        self.draft.params_files = self.files.into_iter().map(|file| file.path).collect();
        Ok(self.draft)
    }

    fn paths_of(&mut self, entry: &mut Entry, name: String) -> Result<DraftStage> {
        let (mut stage, mut copied) = (DraftStage { name, ..DraftStage::default() }, Vec::new());
        let folder = entry.folder(&mut copied)?;
        self.add_vars(entry.definition.get("vars"), &folder, &mut entry.context, false)?;
        let Entry { title, definition, context, .. } = &*entry;
        let Tree::Map(keys) = definition else { return Err(Error::new("it is no map")) };
        let mut note = |text: String| self.draft.notes.push(format!("{title}: {text}"));
        for (key, _) in keys.iter().filter(|(key, _)| !KNOWN_KEYS.contains(&key.text.as_str())) {
            note(format!("the key `{}`", key.text));
        }
        if is_set(definition.get("frozen")) {
            note("`frozen`; it will run when what it reads has changed".to_owned());
        }
        stage.always = is_set(definition.get("always_changed"));
        stage.description =
            named(texts(definition.get("desc"))).first().map(|(text, _)| (*text).to_owned()).unwrap_or_default();
        for (text, details) in
            ["outs", "metrics", "plots"].into_iter().flat_map(|key| named(texts(definition.get(key))))
        {
            let text = context.text(text, &mut copied)?;
            match paths::within(self.root, &paths::normalize(&folder.join(&text))).filter(|_| !paths::is_url(&text)) {
                Some(path) => stage.outs.push(path.to_string_lossy().into_owned()),
                None => note(format!(
                    "the out {text}, which is outside the project; the stage still writes it, and ckb does not keep it"
                )),
            }
            if is_set(details.and_then(|details| details.get("persist"))) {
                note(format!("`persist` on {text}; each run starts without it"));
            }
        }
        stage.outs.dedup();
        if ["outs", "metrics", "plots"].into_iter().all(|key| texts(definition.get(key)).is_empty()) {
            note("it lists no outs, so what it writes in the project is not kept; give it an `out`".to_owned());
        }
        for (text, _) in named(texts(definition.get("deps"))) {
            let text = context.text(text, &mut Vec::new())?;
            if ["s3://", "hdfs://"].iter().any(|scheme| text.starts_with(scheme)) {
                let position =
                    self.draft.sources.iter().position(|(_, url)| *url == text).unwrap_or(self.draft.sources.len());
                let name = format!("remote_input_{}", position + 1);
                self.draft.sources.extend((position == self.draft.sources.len()).then(|| (name.clone(), text)));
                stage.uses.insert(name);
            } else if paths::is_url(&text) {
                self.draft.notes.push(format!(
                    "{title}: the dep {text}, which ckb cannot check; the stage has `always: true` instead"
                ));
                stage.always = true;
            } else {
                stage.listed_deps.push(paths::normalize(&folder.join(text)));
            }
        }
        for (text, keys) in named(texts(definition.get("params"))) {
            let (file, keys) = match keys {
                Some(_) => (context.text(text, &mut copied)?, named(texts(keys))),
                None => (DEFAULT_PARAMS.to_owned(), vec![(text, None)]),
            };
            let keys = keys.into_iter().map(|(key, _)| {
                Ok(context.text(key, &mut Vec::new())?.split('.').next().unwrap_or_default().to_owned())
            });
            // A file of Python is code, which counts by the names that are taken from it.
            if Format::of(file.as_ref()).is_some()
                && let Home::File(file, _) = self.params_file(&folder.join(file))?.home
            {
                stage.listed_params.push((file, keys.collect::<Result<_>>()?));
            }
        }
        self.note_copies(title, &copied, "a path holds the value of");
        entry.in_paths = copied;
        Ok(stage)
    }

    fn add_command(&mut self, position: usize, entry: &Entry) -> Result<()> {
        let lines = named(texts(entry.definition.get("cmd")));
        if lines.is_empty() || lines.iter().any(|(_, details)| details.is_some()) {
            return Err(Error::new("`cmd` must be text, or a list of texts"));
        }
        let lines = lines.into_iter().map(|(text, _)| entry.context.pieces(text)).collect::<Result<_>>()?;
        let (mut with, mut copied, mut used_vars) = (Vec::new(), Vec::new(), Vec::new());
        let mut variable_for = |home: &Home| {
            used_vars.extend(if let Home::Vars(keys) = home { keys.first().cloned() } else { None });
            let (variable, param) = self.param_for(home)?;
            let is_other = |name: &String| with.iter().any(|(other, bound)| other == name && *bound != param);
            let variable = (1..)
                .map(|number| if number == 1 { variable.clone() } else { format!("{variable}_{number}") })
                .find(|name| !is_other(name))?;
            if variable != param && !with.contains(&(variable.clone(), param.clone())) {
                with.push((variable.clone(), param));
            }
            Some(variable)
        };
        let mut command = Command {
            options: self.options(),
            variable_for: &mut variable_for,
            copied: &mut copied,
            in_paths: &entry.in_paths,
        };
        let run = command.script(&entry.folder(&mut Vec::new())?, lines)?;
        self.note_copies(&entry.title, &copied, "its command holds the text or the keys of");
        self.draft
            .params
            .extend(used_vars.into_iter().filter_map(|name| Some((name.clone(), self.vars.get(&name)?.clone()))));
        self.draft.stages[position].run = run;
        self.draft.stages[position].with = with;
        Ok(())
    }

    /// A variable for a value, and the name by which `with` finds it.
    fn param_for(&self, home: &Home) -> Option<(String, String)> {
        let (keys, is_shared) = match home {
            Home::File(own, keys) => {
                (keys, self.files.iter().any(|file| file.path != *own && file.has(keys)).then_some(own))
            }
            Home::Vars(keys) if self.vars.contains_key(keys.first()?) => (keys, None),
            _ => return None,
        };
        let is_taken =
            |name: &str| RESERVED_NAMES.contains(&name) || self.draft.stages.iter().any(|stage| stage.name == name);
        let (name, variable) = (keys.join("."), as_name(&keys.join("_")));
        let param = match is_shared {
            Some(file) => format!("{}:{name}", file.display()),
            None if is_taken(keys.first()?) => format!("params.{name}"),
            None => name,
        };
        // A name in capitals could hide a variable of the environment from the command's programs.
        let is_safe = !is_taken(&variable) && variable.contains(|c: char| c.is_ascii_lowercase());
        Some((if is_safe { variable } else { format!("{variable}_value") }, param))
    }

    fn options(&self) -> Options {
        let config = fs_err::read_to_string(self.root.join(".dvc/config")).unwrap_or_default().replace(' ', "");
        Options {
            negates_flags: config.contains("bool=boolean_optional"),
            repeats_for_lists: config.contains("list=append"),
        }
    }
}

impl Entry {
    /// Where its command runs, and what its paths are relative to.
    fn folder(&self, copied: &mut Vec<Home>) -> Result<PathBuf> {
        let written = named(texts(self.definition.get("wdir"))).first().map_or("", |(text, _)| text);
        Ok(paths::normalize(&self.file.with_file_name("").join(self.context.text(written, copied)?)))
    }

    fn blame(&self, error: Error) -> Error {
        Error {
            cause: format!("in stage `{}`: {}", self.title, error.cause),
            file: error.file.or(Some(self.file.clone())),
            ..error
        }
    }
}

fn unique_name(wishes: [String; 2], taken: &mut HashSet<String>) -> String {
    let numbered = (2..).map(|number| format!("{}_{number}", wishes[0]));
    wishes.iter().cloned().chain(numbered).find(|name| taken.insert(name.to_ascii_lowercase())).unwrap_or_default()
}

/// Each member's key and item. An item that is its own key is a constant, since the stage is named for it.
fn foreach(items: &Found) -> Result<Vec<(String, Option<Found>)>> {
    let children = items.children();
    let is_named_by_values =
        matches!(items.tree, Tree::List(_)) && children.iter().all(|(_, item)| item.text().is_some());
    if items.text().is_some() {
        return Err(Error::new("`foreach` takes a list or a map"));
    }
    let member = |(key, item): (String, Found)| match item.text().filter(|_| is_named_by_values) {
        Some(text) => (text, Some(Found { home: Home::Stage, ..item })),
        None => (key, Some(item)),
    };
    Ok(children.into_iter().map(member).collect())
}

fn matrix(axes: &Found) -> Result<Vec<(String, Option<Found>)>> {
    let Tree::Map(entries) = &axes.tree else { return Err(Error::new("`matrix` takes a map of lists")) };
    let mut members: Vec<(Vec<String>, Vec<_>)> = vec![Default::default()];
    for (axis, values) in entries {
        let values = Found::constant(values.clone()).children();
        if values.len().saturating_mul(members.len()) > MOST_STAGES {
            return Err(Error::new(format!("`matrix` gives more than {MOST_STAGES} stages")));
        }
        let mut longer = Vec::new();
        for (words, item) in &members {
            for (position, value) in &values {
                let word = value.text().unwrap_or_else(|| format!("{}{position}", axis.text));
                longer.push((
                    [&words[..], &[word]].concat(),
                    [&item[..], &[(axis.clone(), value.tree.clone())]].concat(),
                ));
            }
        }
        members = longer;
    }
    Ok(members.into_iter().map(|(words, item)| (words.join("-"), Some(Found::constant(Tree::Map(item))))).collect())
}
