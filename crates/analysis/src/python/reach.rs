//! Follows names from an entry point, across modules, until nothing new is found.

mod loading;
mod spelling;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::PathBuf;
use std::rc::Rc;

use ruff_python_ast::Stmt;

use super::facts::{Facts, Sight};
use super::flow::{Flow, MemberId};
use super::imports::{Finder, Location};
use super::module::{Module, Unit, UnitKind};
use super::queries::Lookups;
use super::{Context, Modules, narrow};
use crate::Result;
use crate::mention::PythonEntry;

/// Constants may be defined by each other, and modules may export each other.
pub const MAX_HOPS: usize = 16;

/// Code that imports one of these may look names up in the main module, as `cProfile.run("train(CFG)")` does.
const LAUNCHERS: [&str; 10] =
    ["IPython", "__main__", "cProfile", "dill", "fire", "jsonargparse", "pdb", "profile", "pytest", "timeit"];

/// A module that the code imports, with the units of it that count.
pub struct Loaded {
    pub name: String,
    pub location: Location,
    pub module: Rc<Module>,
    pub included: Vec<bool>,
    /// It was loaded only because an import could not be followed.
    pub is_guess: bool,
    /// The module itself is used as a value, so any name in it may be.
    pub is_whole: bool,
}

enum Step {
    Unit(usize, usize),
    /// A dotted name inside a module. With no names, the module itself escapes.
    Name(usize, Vec<String>),
}

pub struct Reach<'a> {
    pub finder: Finder<'a>,
    pub loaded: Vec<Loaded>,
    /// The imports, by dotted name, that are neither code nor standard.
    pub packages: BTreeSet<String>,
    /// The same imports in order, each with the name that it takes.
    pub imports_ahead: Vec<(String, Option<String>)>,
    pub sight: Sight,
    /// The module and unit of a stage's function, and the arguments that ckb gives it.
    pub called: Option<((usize, usize), Vec<String>)>,
    /// Present if a definition counts only with the members that the code can touch.
    pub flow: Option<Flow>,
    /// The members whose references have been followed.
    followed_members: BTreeSet<MemberId>,
    /// A program other than the interpreter runs the main module, and may look into it.
    has_launcher: bool,
    modules: &'a mut Modules,
    by_name: HashMap<String, Option<usize>>,
    steps: Vec<Step>,
    followed: HashSet<(usize, Vec<String>)>,
    pub main: Option<usize>,
    is_guessing: bool,
    /// Packages, any module of which a computed import may load.
    unfollowed: Vec<String>,
}

impl<'a> Reach<'a> {
    pub fn new(context: Context<'a>, modules: &'a mut Modules, folders: Vec<PathBuf>) -> Self {
        Self {
            finder: Finder { loader: context.loader, environment: context.environment, folders },
            loaded: Vec::new(),
            packages: BTreeSet::new(),
            imports_ahead: Vec::new(),
            sight: Sight::default(),
            called: None,
            flow: None,
            followed_members: BTreeSet::new(),
            has_launcher: false,
            modules,
            by_name: HashMap::new(),
            steps: Vec::new(),
            followed: HashSet::new(),
            main: None,
            is_guessing: false,
            unfollowed: Vec::new(),
        }
    }

    /// Leaves out the members and the package metadata that no code reads.
    pub fn narrowed(self) -> Self {
        Self { flow: Some(Flow::default()), ..self }
    }

    pub fn run_as_main(&mut self, entry: &PythonEntry) -> Result<()> {
        let main = match entry {
            PythonEntry::Script(path) | PythonEntry::HandedOver(path) => {
                Some(self.add("__main__", Location { file: Some(path.clone()), folders: Vec::new() })?)
            }
            PythonEntry::Inline(code) => {
                Some(self.add_parsed("__main__", Location::default(), Rc::new(Module::parse(code.as_bytes())))?)
            }
            PythonEntry::Module(name) => {
                let module = self.load(name)?;
                let is_package = module.is_some_and(|index| !self.loaded[index].location.folders.is_empty());
                if is_package { self.load(&format!("{name}.__main__"))? } else { module }
            }
        };
        let Some(main) = main else { return Ok(()) };
        self.has_launcher = matches!(entry, PythonEntry::HandedOver(_));
        // All of a script counts, since a launcher such as pytest or Fire finds functions by itself.
        for (position, unit) in self.loaded[main].module.units.iter().enumerate() {
            self.steps.extend(match &unit.kind {
                UnitKind::Import(import) => import.member.as_ref().map(|_| Step::Name(main, unit.binds.clone())),
                UnitKind::Docstring => None,
                _ if self.flow.is_some() && !self.has_launcher && narrow::is_metadata(unit) => None,
                _ => Some(Step::Unit(main, position)),
            });
        }
        self.main = Some(main);
        Ok(())
    }

    /// Whether a launcher, or a library that acts as one, may use any name of a module.
    pub fn is_handed_over(&self, module: usize) -> bool {
        let units = self.loaded.iter().flat_map(|loaded| &loaded.module.units);
        let mut imported =
            units.flat_map(|unit| &unit.facts.imports).filter_map(|import| import.module.split('.').next());
        self.main == Some(module) && (self.has_launcher || imported.any(|name| LAUNCHERS.contains(&name)))
    }

    /// Whether a script binds a name and never uses it. If that is a class, it may be there for a pickle.
    pub fn is_spare_in_script(&self, module: usize, name: &str) -> bool {
        let mut references = self.loaded[module].module.units.iter().flat_map(|unit| &unit.facts.references);
        self.main == Some(module) && !references.any(|(names, _)| names[0] == name)
    }

    /// Starts from the name `function` in a module, which stands for the unit `definition`.
    pub fn call(&mut self, module: usize, function: &str, definition: (usize, usize), arguments: Vec<String>) {
        self.steps.push(Step::Name(module, vec![function.to_owned()]));
        self.called = Some((definition, arguments));
    }

    pub fn settle(&mut self) -> Result<()> {
        loop {
            while let Some(step) = self.steps.pop() {
                match step {
                    Step::Unit(module, unit) => self.include(module, unit)?,
                    Step::Name(module, names) => self.follow(module, names)?,
                }
            }
            self.widen();
            if self.flow.is_some() && !self.can_narrow() {
                return Ok(());
            }
            // These two go through all the code, so they do not run again between one guess and the next.
            let is_due = self.steps.is_empty() && (!self.is_guessing || self.unfollowed.is_empty());
            if is_due && (self.follow_lookups() || self.follow_members()?) {
                continue;
            }
            if self.steps.is_empty() {
                let Some(package) = self.unfollowed.pop() else { return Ok(()) };
                self.is_guessing = true;
                self.load_everything_in(&package)?;
            }
        }
    }

    /// False once the code is known to see every name. A narrowed reach then stops, and must not be used.
    pub fn can_narrow(&self) -> bool {
        // A compiled module, or one that could not be parsed, may use anything.
        let has_unread_code = self.loaded.iter().any(|loaded| loaded.module.error.is_some());
        !(has_unread_code || self.sight.every_module || self.sight.source_text)
    }

    /// Follows the variables that queries name, and says whether any was new.
    fn follow_lookups(&mut self) -> bool {
        for name in Lookups::of(self).globals(self) {
            if !self.followed.contains(&name) && name.1.len() <= MAX_HOPS && name.1[0] != "__dict__" {
                self.steps.push(Step::Name(name.0, name.1));
            }
        }
        !self.steps.is_empty()
    }

    /// Follows the members that have come into use, and says whether anything was new.
    fn follow_members(&mut self) -> Result<bool> {
        let Some(mut flow) = self.flow.take() else { return Ok(false) };
        let has_grown = flow.advance(self);
        let mut new = Vec::from_iter(flow.used.difference(&self.followed_members).copied());
        // A definition can escape along with its module, and still be one that nothing refers to.
        new.retain(|((index, position), _)| self.loaded[*index].included[*position]);
        self.flow = Some(flow);
        self.followed_members.extend(&new);
        for ((index, position), member) in &new {
            let module = self.loaded[*index].module.clone();
            let unit = &module.units[*position];
            self.follow_facts(*index, &unit.binds, &unit.members[*member].facts)?;
        }
        Ok(has_grown || !new.is_empty())
    }

    /// The statements that count, other than imports, each with its module.
    pub fn code(&self) -> impl Iterator<Item = (usize, &Stmt, &Facts)> {
        let units = self.loaded.iter().enumerate().flat_map(move |(index, loaded)| {
            let units = loaded.module.units.iter().zip(&loaded.included);
            let whole = units.filter(|(unit, is_included)| **is_included && !self.splits(unit));
            whole.filter_map(move |(unit, _)| Some((index, unit.statement.as_ref()?, &unit.facts)))
        });
        units.chain(self.followed_members.iter().map(|((index, position), member)| {
            let member = &self.loaded[*index].module.units[*position].members[*member];
            (*index, &member.statement, &member.facts)
        }))
    }

    fn splits(&self, unit: &Unit) -> bool {
        self.flow.is_some() && !unit.members.is_empty()
    }

    pub fn imports_package(&self, package: &str) -> bool {
        self.packages.iter().any(|name| name.split('.').next() == Some(package))
    }

    /// Adds what the code can reach without naming it.
    fn widen(&mut self) {
        let whole: Vec<String> =
            self.loaded.iter().filter(|one| one.is_whole).map(|one| format!("{}.", one.name)).collect();
        for (index, loaded) in self.loaded.iter().enumerate() {
            if !loaded.is_whole
                && (self.sight.every_module || whole.iter().any(|package| loaded.name.starts_with(package)))
            {
                self.steps.push(Step::Name(index, Vec::new()));
            }
            for (position, unit) in loaded.module.units.iter().enumerate() {
                let is_seen = match unit.kind {
                    UnitKind::Class { has_bases } => has_bases && self.sight.subclasses,
                    UnitKind::Docstring => self.sight.docstrings,
                    _ => false,
                };
                if is_seen && !loaded.included[position] {
                    self.steps.push(Step::Unit(index, position));
                }
            }
        }
    }

    fn include(&mut self, index: usize, position: usize) -> Result<()> {
        if std::mem::replace(&mut self.loaded[index].included[position], true) {
            return Ok(());
        }
        let module = self.loaded[index].module.clone();
        let unit = &module.units[position];
        self.add_module_folders(index, position);
        if self.splits(unit) { Ok(()) } else { self.follow_facts(index, &unit.binds, &unit.facts) }
    }

    /// Follows all that some code refers to. `binds` are the top-level names of the statement that holds it.
    fn follow_facts(&mut self, index: usize, binds: &[String], facts: &Facts) -> Result<()> {
        for import in &facts.imports {
            self.import(index, import)?;
            let uses: Vec<&[String]> = facts
                .references
                .iter()
                .filter(|(names, _)| names[0] == import.binds)
                .map(|(names, _)| &names[1..])
                .collect();
            let escapes = facts.shares_imports && !binds.contains(&import.binds);
            for rest in uses.into_iter().chain(escapes.then_some(&[][..])) {
                self.steps.extend(self.target(index, import, rest).map(|(module, names)| Step::Name(module, names)));
            }
        }
        let globals = facts.references.iter().filter(|(_, is_global)| *is_global);
        self.steps.extend(globals.map(|(names, _)| Step::Name(index, names.clone())));
        for text in &facts.dynamic_imports {
            self.dynamic_import(&self.spell(index, text))?;
        }
        if facts.sight.own_module {
            self.steps.push(Step::Name(index, Vec::new()));
        }
        self.sight.every_module |= facts.sight.every_module;
        self.sight.docstrings |= facts.sight.docstrings;
        self.sight.source_text |= facts.sight.source_text;
        self.sight.subclasses |= facts.sight.subclasses;
        self.sight.sets_environment |= facts.sight.sets_environment;
        Ok(())
    }

    fn follow(&mut self, index: usize, mut names: Vec<String>) -> Result<()> {
        // Modules that import each other could otherwise lengthen a name for ever.
        if names.len() > MAX_HOPS || names.first().is_some_and(|name| name == "__dict__") {
            names.clear();
        }
        if !self.followed.insert((index, names.clone())) {
            return Ok(());
        }
        let module = self.loaded[index].module.clone();
        let Some((name, rest)) = names.split_first() else {
            self.loaded[index].is_whole = true;
            self.steps.extend(module.binders.keys().map(|name| Step::Name(index, vec![name.clone()])));
            return Ok(());
        };
        for position in module.binders.get(name).into_iter().flatten() {
            let unit = &module.units[*position];
            // Unless it is the program, a module never runs its main block.
            if unit.kind == UnitKind::MainBlock && self.main != Some(index) {
                continue;
            }
            self.include(index, *position)?;
            for import in unit.facts.imports.iter().filter(|import| import.binds == *name) {
                self.steps.extend(self.target(index, import, rest).map(|(module, names)| Step::Name(module, names)));
            }
        }
        if !self.loaded[index].location.folders.is_empty() {
            let submodule = self.load(&format!("{}.{name}", self.loaded[index].name))?;
            self.steps.extend(submodule.map(|submodule| Step::Name(submodule, rest.to_vec())));
        }
        Ok(())
    }
}
