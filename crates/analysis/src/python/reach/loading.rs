//! Imports modules for a reach, as the interpreter would.

use std::rc::Rc;

use ckb_model::is_name;

use super::{Loaded, Reach, Step};
use crate::python::facts::Import;
use crate::python::imports::{Location, Origin};
use crate::python::module::{Module, UnitKind};
use crate::python::narrow;
use crate::python::text::{Term, concat, known};
use crate::{Result, paths};

impl Reach<'_> {
    /// Imports a module and the packages above it. `None` unless it is code.
    pub fn load(&mut self, name: &str) -> Result<Option<usize>> {
        if let Some(known) = self.by_name.get(name) {
            return Ok(*known);
        }
        let location = match name.rsplit_once('.') {
            Some((package, last)) => {
                self.load(package)?.and_then(|index| self.finder.submodule(&self.loaded[index].location, last))
            }
            None => match self.finder.top_level(name) {
                Origin::Code(location) => Some(location),
                Origin::Standard | Origin::Elsewhere => None,
            },
        };
        let top = name.split('.').next().unwrap_or_default();
        // A namespace may have one part in the project and another installed.
        let is_code = self.index_of(top).is_some_and(|index| self.loaded[index].location.file.is_some());
        if location.is_none() && !is_code && !self.finder.environment.standard_modules.contains(top) {
            self.packages.insert(name.to_owned());
        }
        self.by_name.insert(name.to_owned(), None);
        location.map(|location| self.add(name, location)).transpose()
    }

    pub fn index_of(&self, name: &str) -> Option<usize> {
        self.by_name.get(name).copied().flatten()
    }

    pub(super) fn add(&mut self, name: &str, location: Location) -> Result<usize> {
        let module = match &location.file {
            Some(file) => self.modules.get(self.finder.loader, file)?,
            None => Rc::default(),
        };
        self.add_parsed(name, location, module)
    }

    pub(super) fn add_parsed(&mut self, name: &str, location: Location, module: Rc<Module>) -> Result<usize> {
        let index = self.loaded.len();
        self.by_name.insert(name.to_owned(), Some(index));
        let (included, is_guess) = (vec![false; module.units.len()], self.is_guessing);
        self.loaded.push(Loaded {
            name: name.to_owned(),
            location,
            module: module.clone(),
            included,
            is_guess,
            is_whole: false,
        });
        // In order, because a statement may change where the next import looks.
        for (position, unit) in module.units.iter().enumerate() {
            self.add_module_folders(index, position);
            // A hook in a base class runs for each subclass, though nothing names either.
            self.sight.subclasses |= unit.facts.sight.subclasses && matches!(unit.kind, UnitKind::Class { .. });
            let is_needed = match &unit.kind {
                // Importing a package can change what others do, so it counts even if it is not used.
                UnitKind::Import(import) => self.import(index, import)?.is_none() && self.is_package(import),
                _ if self.flow.is_some() && narrow::is_metadata(unit) => false,
                // The interpreter and the import system read such names as `__getattr__` and `__all__`.
                _ => unit.binds.iter().any(|name| name.starts_with("__") && name.ends_with("__")),
            };
            if is_needed || unit.has_effects {
                self.steps.push(Step::Unit(index, position));
            }
        }
        Ok(index)
    }

    pub fn is_package(&self, import: &Import) -> bool {
        import.level == 0 && self.packages.contains(&import.module)
    }

    pub(super) fn add_module_folders(&mut self, module: usize, unit: usize) {
        for text in &self.loaded[module].module.clone().units[unit].facts.module_folders {
            let with_environment = self.spell(module, text).into_iter().map(|term| match term {
                Term::Environment(name) => std::env::var(name).ok().map_or(Term::Unknown, Term::Known),
                other => other,
            });
            let folder = known(&concat(with_environment)).map(paths::from_text);
            if let Some(folder) = folder.filter(|folder| !self.finder.folders.contains(folder)) {
                self.finder.folders.push(folder);
                // What could not be found may be there.
                self.by_name.retain(|_, found| found.is_some());
            }
        }
    }

    /// The absolute name of the module that an import names.
    pub fn imported_name(&self, from: usize, import: &Import) -> String {
        let from = &self.loaded[from];
        let mut names: Vec<&str> = if import.level == 0 { Vec::new() } else { from.name.split('.').collect() };
        let climbs = import.level as usize - usize::from(import.level > 0 && !from.location.folders.is_empty());
        names.truncate(names.len().saturating_sub(climbs));
        names.extend(Some(import.module.as_str()).filter(|name| !name.is_empty()));
        names.join(".")
    }

    pub(super) fn import(&mut self, from: usize, import: &Import) -> Result<Option<usize>> {
        let name = self.imported_name(from, import);
        let module = if name.is_empty() { None } else { self.load(&name)? };
        let ahead = (name.clone(), import.member.clone().filter(|member| member != "*"));
        if module.is_none() && self.is_package(import) && !self.is_guessing && !self.imports_ahead.contains(&ahead) {
            self.imports_ahead.push(ahead);
        }
        match (module, import.member.as_deref()) {
            (Some(module), Some("*")) => {
                self.steps.push(Step::Name(module, Vec::new()));
                let units = self.loaded[module].module.clone();
                let exported = units.binders.get("__all__").into_iter().flatten();
                for submodule in exported.flat_map(|unit| &units.units[*unit].facts.words) {
                    self.load(&format!("{name}.{submodule}"))?;
                }
            }
            (Some(module), Some(member)) if !self.loaded[module].location.folders.is_empty() => {
                self.load(&format!("{name}.{member}"))?;
            }
            _ => {}
        }
        Ok(module)
    }

    /// The module and the dotted name in it that `binds.rest` stands for, once `import` has run.
    pub fn target(&self, from: usize, import: &Import, rest: &[String]) -> Option<(usize, Vec<String>)> {
        let name = if import.binds_package { import.binds.clone() } else { self.imported_name(from, import) };
        let member = import.member.iter().filter(|member| *member != "*");
        Some((self.index_of(&name)?, member.chain(rest).cloned().collect()))
    }

    pub(super) fn dynamic_import(&mut self, name: &[Term]) -> Result<()> {
        match name {
            [Term::Known(name)] if !name.starts_with('.') => {
                // `__import__("a.b")` returns `a`.
                let top = name.split('.').next().unwrap_or_default();
                let modules = [self.load(name)?, self.index_of(top)];
                self.steps.extend(modules.into_iter().flatten().map(|module| Step::Name(module, Vec::new())));
            }
            [Term::Known(start), ..] if !start.starts_with('.') => {
                self.unfollowed.push(start.rsplit_once('.').unwrap_or_default().0.to_owned());
            }
            _ => self.unfollowed.push(String::new()),
        }
        Ok(())
    }

    /// Loads, whole, every module of a package, or with an empty name every one of the project.
    pub(super) fn load_everything_in(&mut self, package: &str) -> Result<()> {
        let folders = match package {
            "" => self.finder.folders.clone(),
            _ => self.load(package)?.map(|index| self.loaded[index].location.folders.clone()).unwrap_or_default(),
        };
        for folder in folders {
            for file in self.finder.loader.python_files(&folder)? {
                let stem = file.with_extension("");
                let inner =
                    stem.iter().map(|name| name.to_str().unwrap_or_default()).filter(|name| *name != "__init__");
                let names: Vec<&str> = package.split('.').filter(|name| !name.is_empty()).chain(inner).collect();
                if !names.is_empty()
                    && names.iter().all(|name| is_name(name))
                    && let Some(module) = self.load(&names.join("."))?
                {
                    self.steps.push(Step::Name(module, Vec::new()));
                }
            }
        }
        Ok(())
    }
}
