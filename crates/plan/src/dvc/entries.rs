//! Reads the stages of `dvc.yaml` files.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use ckb_model::{Params, RESERVED_NAMES, Value, is_name};

use super::command::{Command, Options};
use super::draft::{Draft, DraftStage};
use super::folding;
use super::groups::{self, Axis};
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

/// One stage as DVC has it, or with `axes` all those of a `foreach` or `matrix`.
#[derive(Clone)]
struct Entry {
    /// As in `train@small`.
    title: String,
    /// Of its `dvc.yaml`.
    file: PathBuf,
    definition: Tree,
    context: Context,
    /// The values of which its paths hold a copy.
    in_paths: Vec<Home>,
    axes: Vec<Axis>,
}

/// An entry under `stages`.
#[derive(Clone)]
struct Group {
    /// A stage for each value, or the only one.
    members: Vec<Entry>,
    /// The same as one stage with `each`, if its values can be those of axes.
    folded: Option<Entry>,
    /// The values that decide which members it has.
    copied: Vec<Home>,
}

#[derive(Clone)]
pub struct Reader<'a> {
    root: &'a Path,
    groups: Vec<Group>,
    /// Each axis so far. Groups over the same list share one, by which their pieces pair.
    axes: Vec<Axis>,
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
        Self {
            root,
            groups: Vec::new(),
            axes: Vec::new(),
            files: Vec::new(),
            vars: Params::new(),
            draft: Draft::default(),
        }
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
        self.add_vars(tree.get("vars"), folder, &mut context, self.groups.is_empty())?;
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
        let (items, lists, definition) = match (definition.get("foreach"), definition.get("matrix")) {
            (Some(items), _) => {
                let template = definition.get("do").ok_or_else(|| Error::new("`foreach` has no `do`"))?;
                let items = context.resolve(items, &mut copied)?;
                (groups::foreach(&items)?, vec![(None, items)], template)
            }
            (_, Some(axes)) => {
                let resolved = context.resolve(axes, &mut copied)?;
                (groups::matrix(&resolved)?, groups::lists_of_matrix(axes, &resolved, context)?, definition)
            }
            _ => (vec![(String::new(), None)], Vec::new(), definition),
        };
        let entry = |title: String, own: Vec<(String, Found)>, axes: Vec<Axis>| Entry {
            title,
            file: file.to_owned(),
            definition: definition.clone(),
            context: Context { own, ..context.clone() },
            in_paths: Vec::new(),
            axes,
        };
        let member = |(key, item): (String, Option<Found>)| match item {
            Some(item) => {
                let own_key = Found::constant(Tree::of(&Value::Text(key.clone()), Format::Yaml));
                let own = vec![("item".to_owned(), item), ("key".to_owned(), own_key)];
                entry(format!("{name}@{key}"), own, Vec::new())
            }
            None => entry(name.to_owned(), Vec::new(), Vec::new()),
        };
        let axes = groups::axes(&lists, &mut self.axes);
        let folded = axes.map(|axes| entry(name.to_owned(), groups::placeholders(&lists, &axes), axes));
        self.groups.push(Group { members: items.into_iter().map(member).collect(), folded, copied });
        Ok(())
    }

    /// Each group as one entry where that runs no more than its members would, and else as those.
    fn settle_groups(&mut self) -> Vec<Entry> {
        let mut trial = self.clone();
        let mut stage_of = |entry: &Entry| trial.paths_of(&mut entry.clone(), String::new()).ok();
        let mut candidate = |group: &Group| folding::Group {
            members: group.members.iter().filter_map(&mut stage_of).collect(),
            folded: group.folded.as_ref().and_then(|entry| {
                let mut in_folder = Vec::new();
                entry.folder(&mut in_folder).ok()?;
                let has_one_folder = !in_folder.iter().any(|home| matches!(home, Home::Axis(_)));
                Some((stage_of(entry).filter(|_| has_one_folder)?, entry.axes.clone()))
            }),
        };
        let candidates = Vec::from_iter(self.groups.iter().map(&mut candidate));
        let mut entries = Vec::new();
        for (group, is_folded) in
            std::mem::take(&mut self.groups).into_iter().zip(folding::choose(self.root, &candidates))
        {
            match group.folded.filter(|_| is_folded) {
                Some(folded) => entries.push(folded),
                None => {
                    let title = group.members.first().map_or("", |member| &member.title);
                    self.note_copies(title, &group.copied, "a stage was written for each value of");
                    entries.extend(group.members);
                }
            }
        }
        entries
    }

    /// Binds the axes of a stage to their lists. One that is written in `dvc.yaml` becomes a param.
    fn add_axes(&mut self, position: usize, entry: &Entry, taken: &mut HashSet<String>) {
        for axis in &entry.axes {
            if let Home::Vars(keys) = &axis.list.home {
                let used = keys.first().and_then(|name| Some((name.clone(), self.vars.get(name)?.clone())));
                self.draft.params.extend(used);
            }
            let mut earlier = self.draft.stages.iter().flat_map(|stage| &stage.each);
            let param = match (earlier.find(|(name, _)| *name == axis.name), self.param_for(&axis.list.home)) {
                (Some((_, param)), _) => param.clone(),
                (None, Some((_, param))) => param,
                (None, None) => {
                    let name = unique_name([format!("{}_values", axis.name), format!("all_{}", axis.name)], taken);
                    self.draft.params.insert(name.clone(), axis.list.value());
                    name
                }
            };
            self.draft.stages[position].each.push((axis.name.clone(), param));
        }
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
        let mut entries = self.settle_groups();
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
            self.add_axes(position, entry, &mut taken);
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
                let spelled = groups::spelled_out(&text, &entry.axes);
                stage.listed_deps.extend(spelled.iter().map(|text| paths::normalize(&folder.join(text))));
            }
        }
        for (text, keys) in named(texts(definition.get("params"))) {
            let (file, keys) = match keys {
                Some(_) => (context.text(text, &mut copied)?, named(texts(keys))),
                None => (DEFAULT_PARAMS.to_owned(), vec![(text, None)]),
            };
            let keys = keys.into_iter().map(|(key, _)| context.text(key, &mut Vec::new()));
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
            let is_other = |name: &String| {
                entry.axes.iter().any(|axis| axis.name == *name)
                    || with.iter().any(|(other, bound)| other == name && *bound != param)
            };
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
