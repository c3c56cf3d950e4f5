//! Turns what was reached into parts of a key, files to bring, and paths to look at.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use ckb_model::{Digest, Encoder};

use super::clock::Clocks;
use super::module::{Unit, UnitKind};
use super::reach::{Loaded, Reach};
use super::text::{Term, known};
use super::{narrow, settings};
use crate::mention::{Certainty, Findings, Mention, Piece, PythonEntry, Run, Usage, quoted_paths};
use crate::paths;

pub fn summarize(reach: &Reach, findings: &mut Findings) {
    let mut words = BTreeSet::new();
    let (mut has_computed_variable, mut prefixes) = (false, Vec::new());
    for (index, loaded) in reach.loaded.iter().enumerate() {
        if let Some(file) = &loaded.location.file {
            let path = reach.finder.loader.in_project(file).unwrap_or_else(|| file.clone());
            findings.imports_in_place |= !paths::is_inside(file);
            findings.code_files.push((path, loaded.module.bytes));
        }
        for unit in included(loaded) {
            words.extend(&unit.facts.words);
            has_computed_variable |= unit.facts.sight.any_variable;
            for name in &unit.facts.variables {
                match &reach.spell(index, name)[..] {
                    [Term::Known(name)] => drop(findings.variables.insert(name.clone())),
                    computed => {
                        has_computed_variable = true;
                        prefixes.extend(known(&computed[..computed.len().min(1)]).map(str::to_owned));
                    }
                }
            }
            add_paths(reach, index, unit, findings);
        }
    }
    if has_computed_variable {
        // As in `f"APP_{name}"` or `name.startswith("APP_")`.
        prefixes.extend(words.iter().filter(|word| word.len() > 1 && word.ends_with('_')).map(|word| (*word).clone()));
        let set = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
        findings
            .possible_variables
            .extend(set.filter(|name| prefixes.iter().any(|prefix| !prefix.is_empty() && name.starts_with(prefix))));
        findings.possible_variables.extend(words.into_iter().cloned());
    }
    settings::add_inputs(reach, findings);
    let environment = reach.finder.environment;
    findings.runtime.insert(("Python".to_owned(), environment.version.clone()));
    findings.runtime.extend(environment.versions(reach.packages.iter().filter_map(|name| name.split('.').next())));
}

/// The parts of a key for the code that was reached, and what that code says of the clock.
pub struct CodeKey {
    parts: Vec<(String, Digest)>,
    clocks: Clocks,
}

impl CodeKey {
    pub fn of(reach: &Reach) -> Self {
        let mut parts = Vec::new();
        for (index, loaded) in reach.loaded.iter().enumerate() {
            if let Some(file) = &loaded.location.file {
                let path = reach.finder.loader.in_project(file).unwrap_or_else(|| file.clone());
                parts.extend(code_of(reach, index, &label(loaded, &path)));
            }
        }
        Self { parts, clocks: Clocks::of(reach) }
    }

    /// `self` has every definition whole, and serves unless there is a `narrowed` key.
    pub fn add_to(self, narrowed: Option<Self>, findings: &mut Findings) {
        findings.whole_python_code.extend(self.parts.iter().cloned());
        let Self { parts, clocks } = narrowed.unwrap_or(self);
        findings.python_code.extend(parts);
        findings.python_clock = findings.python_clock.take().or(clocks.python);
        if findings.uses_spark || clocks.has_sql_engine {
            findings.sql_clock = findings.sql_clock.take().or(clocks.in_sql);
        }
    }
}

fn included(loaded: &Loaded) -> impl Iterator<Item = &Unit> {
    loaded.module.units.iter().zip(&loaded.included).filter(|(_, is_included)| **is_included).map(|(unit, _)| unit)
}

/// Code outside the project goes by its module's name, so that no location enters a key.
fn label(loaded: &Loaded, path: &Path) -> String {
    if paths::is_inside(path) || loaded.name == "__main__" { path.display().to_string() } else { loaded.name.clone() }
}

fn code_of(reach: &Reach, index: usize, file: &str) -> Vec<(String, Digest)> {
    let loaded = &reach.loaded[index];
    if loaded.module.error.is_some() || reach.sight.source_text {
        return vec![(format!("text of {file}"), loaded.module.bytes)];
    }
    let mut definitions: BTreeMap<String, Encoder> = BTreeMap::new();
    let mut top_level = TopLevel::default();
    for (position, (unit, is_included)) in loaded.module.units.iter().zip(&loaded.included).enumerate() {
        if let UnitKind::Import(import) = &unit.kind
            && let name = reach.imported_name(index, import)
            && let Some(imported) = reach.index_of(&name)
        {
            let submodule = import.member.as_ref().and_then(|member| reach.index_of(&format!("{name}.{member}")));
            for module in
                [imported].into_iter().chain(submodule).filter(|module| acts_on_import(reach, *module, &mut Vec::new()))
            {
                top_level.import(&reach.loaded[module].name);
            }
        }
        if !is_included {
            continue;
        }
        let digest = if reach.sight.docstrings { unit.digest_with_docstrings } else { unit.digest };
        let Some(name) = definition_name(unit, file) else {
            top_level.step(digest);
            continue;
        };
        let narrowed = narrow::narrowed(reach, (index, position), file);
        let reads_names = narrowed.as_ref().map_or(unit.reads_names, |narrowed| narrowed.reads_names);
        let is_rebound = unit.binds.iter().any(|name| loaded.module.binders[name].len() > 1);
        if unit.has_effects || is_rebound {
            top_level.step(Digest::of(&name));
        } else if reads_names || matches!(&unit.kind, UnitKind::Import(import) if reach.is_package(import)) {
            top_level.between_steps.insert(name.clone());
        }
        let parts = match narrowed {
            Some(narrowed) => [vec![(name, narrowed.outline)], narrowed.parts].concat(),
            None => vec![(name, digest)],
        };
        for (name, digest) in parts {
            definitions.entry(name).or_insert_with(|| Encoder::new("ckb definition 1")).field(digest.0);
        }
    }
    let mut parts = Vec::from_iter(definitions.into_iter().map(|(name, encoder)| (name, encoder.finish())));
    parts.push((format!("top-level code of {file}"), top_level.encoder.finish()));
    parts
}

fn definition_name(unit: &Unit, file: &str) -> Option<String> {
    let kind = match unit.kind {
        _ if unit.binds.is_empty() => return None,
        UnitKind::Function(_) => "function",
        UnitKind::Class { .. } => "class",
        UnitKind::Constant => "constant",
        UnitKind::Import(_) => "import",
        UnitKind::Docstring | UnitKind::MainBlock | UnitKind::Other => return None,
    };
    Some(format!("{kind} {file}:{}", unit.binds.join(",")))
}

/// Whether importing a module runs anything with effects, there or in the code that it imports.
fn acts_on_import(reach: &Reach, index: usize, visited: &mut Vec<usize>) -> bool {
    if visited.contains(&index) {
        return false;
    }
    visited.push(index);
    reach.loaded[index].module.units.iter().any(|unit| match &unit.kind {
        UnitKind::Import(import) => {
            let name = reach.imported_name(index, import);
            let submodule = import.member.as_ref().and_then(|member| reach.index_of(&format!("{name}.{member}")));
            reach.index_of(&name).into_iter().chain(submodule).any(|module| acts_on_import(reach, module, visited))
        }
        _ => unit.has_effects,
    })
}

/// The statements whose order matters, and between which of them each definition that reads
/// other names stands. Definitions may move freely otherwise.
struct TopLevel {
    encoder: Encoder,
    between_steps: BTreeSet<String>,
    imported: BTreeSet<String>,
}

impl Default for TopLevel {
    fn default() -> Self {
        Self { encoder: Encoder::new("ckb top level 1"), between_steps: BTreeSet::new(), imported: BTreeSet::new() }
    }
}

impl TopLevel {
    fn step(&mut self, digest: Digest) {
        self.encoder.field(Vec::from_iter(std::mem::take(&mut self.between_steps)).join("\n")).field(digest.0);
    }

    fn import(&mut self, module: &str) {
        if self.imported.insert(module.to_owned()) {
            self.step(Digest::of(module));
        }
    }
}

fn add_paths(reach: &Reach, index: usize, unit: &Unit, findings: &mut Findings) {
    let loaded = &reach.loaded[index];
    let beside = loaded
        .location
        .file
        .as_deref()
        .and_then(Path::parent)
        .filter(|_| included(loaded).any(|unit| unit.facts.sight.resources));
    let is_called =
        |(module, position): &(usize, usize)| std::ptr::eq(&reach.loaded[*module].module.units[*position], unit);
    let arguments =
        reach.called.as_ref().filter(|(definition, _)| is_called(definition)).map_or(&[][..], |(_, names)| names);
    let mut mentions = Vec::new();
    for (text, usage) in &unit.facts.paths {
        // `Path(__file__).parent` is where paths start, and no read of the module or its folder.
        let is_own_place = |term: &Term| matches!(term, Term::Known(dots) if dots.chars().all(|c| "./".contains(c)));
        if let [Term::OwnFile, rest @ ..] = &text[..]
            && rest.iter().all(is_own_place)
            && !usage.reads()
        {
            continue;
        }
        let pieces: Vec<Piece> = reach.spell(index, text).into_iter().map(|term| piece(term, arguments)).collect();
        if !usage.changes() {
            mentions.extend(paths_within(&pieces, beside).into_iter().map(|path| Mention::text(path, Usage::Literal)));
        }
        if let [Piece::Text(path)] = &pieces[..]
            && path.ends_with(".py")
            && !usage.changes()
        {
            findings.runs.push(Run::Python(PythonEntry::HandedOver(paths::from_text(path)), None));
        }
        findings.lists_unknown_folder |= *usage == Usage::Listed && pieces.first() == Some(&Piece::Unknown);
        mentions.push(Mention::new(pieces, *usage));
    }
    let certainty = |usage: Usage| match usage {
        _ if loaded.is_guess => Certainty::Guess,
        Usage::Literal | Usage::Path => Certainty::Passing,
        _ => Certainty::Sure,
    };
    findings
        .mentions
        .extend(mentions.into_iter().map(|mention| Mention { certainty: certainty(mention.usage), ..mention }));
    for command in unit.facts.commands.iter().filter(|_| !loaded.is_guess) {
        let word = |term: Term| if let Term::Known(text) = term { text } else { "$1".to_owned() };
        findings.runs.push(Run::Shell(reach.spell(index, command).into_iter().map(word).collect()));
    }
    let folders =
        unit.facts.working_folders.iter().map(|folder| known(&reach.spell(index, folder)).map(paths::from_text));
    findings.folders.extend(folders);
}

/// `arguments` are those that stand for names in the pipeline.
fn piece(term: Term, arguments: &[String]) -> Piece {
    match term {
        Term::Known(text) => Piece::Text(text),
        Term::Environment(name) => Piece::Variable(name),
        Term::Argument(name) if arguments.contains(&name) => Piece::Variable(name),
        _ => Piece::Unknown,
    }
}

/// Other paths that a text may hold: in quotes, after an unknown folder, or beside the module.
fn paths_within(pieces: &[Piece], beside: Option<&Path>) -> Vec<String> {
    let texts =
        pieces.iter().filter_map(|piece| if let Piece::Text(text) = piece { Some(text.as_str()) } else { None });
    let mut found: Vec<String> = texts.flat_map(quoted_paths).map(str::to_owned).collect();
    if let [Piece::Unknown, Piece::Text(name)] | [Piece::Text(name)] = pieces {
        let name = name.trim_start_matches('/');
        if pieces.len() == 2 && !name.contains('*') {
            found.push(name.to_owned());
        }
        found.extend(beside.map(|folder| PathBuf::from(folder).join(name).to_string_lossy().into_owned()));
    }
    found
}
