//! Follows config objects, loaded config files, classes and their instances through variables and helpers, to find which of
//! their members the code can touch.
//!
//! The order of statements is ignored: a variable holds all that is ever assigned to it. An object that
//! goes anywhere else *escapes*, and then all of it counts. Everything here only grows, so the code is
//! walked again until nothing does.

pub mod loads;
mod walk;

use std::collections::{BTreeMap, BTreeSet};

use ruff_python_ast::Stmt;

use super::facts::Import;
use super::members::{Member, MemberKind, ROOT};
use super::module::{Unit, UnitKind};
use super::queries::Lookups;
use super::reach::{MAX_HOPS, Reach};
use super::text::dotted;

/// A loop that walks down a param, as in `node = node["left"]`, gives every combination of its keys.
const MOST_PARAM_PATHS: usize = 4096;

/// A module and the position of a unit in it.
pub type UnitId = (usize, usize);
/// A unit, and one of its members; `ROOT` for a unit that has none.
pub type MemberId = (UnitId, usize);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Value {
    Module(usize),
    /// A dict or a namespace.
    Table(MemberId),
    Class(UnitId),
    Instance(UnitId),
    /// A function at the top of a module. Whoever has it may call it, and so get what it returns.
    Function(UnitId),
    /// A param or a loaded file, and the keys that lead into it.
    Param(Origin, Vec<String>),
}

/// Where a map comes from whose entries are not in the code.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    /// An argument of the stage's function.
    Argument(String),
    /// A call that loads a file: its module, and its first and last line.
    Load(usize, usize, usize),
}

type Values = BTreeSet<Value>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Variable {
    Global(usize, String),
    /// Functions inside a function share its variables here, which errs towards more members.
    Local(MemberId, String),
    /// The params and loaded files that a function returns. Anything else escapes there.
    Returned(UnitId),
}

#[derive(Default)]
pub struct Flow {
    /// The members whose own code counts.
    pub used: BTreeSet<MemberId>,
    /// Those of them that count with all of their children, in order.
    pub whole: BTreeSet<MemberId>,
    /// For each param of the stage's function and each load, the keys that lead to what the code takes.
    pub params: BTreeMap<Origin, BTreeSet<Vec<String>>>,
    variables: BTreeMap<Variable, Values>,
    escaped: Values,
    /// The names that code assigns from outside their module's top level: as attributes, after `global` or in a pattern.
    rebound: BTreeSet<String>,
    /// The attributes that code assigns to a class. Each may be a function, which gets the instance.
    patched: BTreeSet<(UnitId, String)>,
    /// The attributes that code takes from anything at all. A method of such a name counts in every class,
    /// since the object may be an instance that a library has made or loaded.
    named: BTreeSet<String>,
    /// The code looks into functions or objects by means that cannot be followed.
    is_opaque: bool,
    /// A library may hand the code an instance of any class.
    loads_instances: bool,
}

impl Flow {
    pub fn give_params(&mut self, function: UnitId, names: impl Iterator<Item = String>) {
        for name in names {
            let value = Value::Param(Origin::Argument(name.clone()), Vec::new());
            self.variables.entry(Variable::Local((function, ROOT), name.clone())).or_default().insert(value);
            self.params.insert(Origin::Argument(name), BTreeSet::new());
        }
    }

    /// Walks the code that `reach` has included so far, and says whether that found anything new.
    pub fn advance(&mut self, reach: &Reach) -> bool {
        let before = self.size();
        Tracer { reach, flow: self, lineages: BTreeMap::new() }.step();
        self.size() > before
    }

    /// Whether other code may put something else in the place of a function, as a wrapper.
    pub fn may_be_replaced(&self, reach: &Reach, (module, position): UnitId) -> bool {
        let loaded = &reach.loaded[module];
        let mut names = loaded.module.units[position].binds.iter();
        loaded.is_whole
            || loaded.module.binders.contains_key("*")
            || names.any(|name| self.rebound.contains(name) || loaded.module.binders[name].len() > 1)
    }

    /// Whether the code may read a file again after it has loaded it, or ask for its size.
    pub fn may_rewind(&self) -> bool {
        ["seek", "tell", "getsize", "st_size"].iter().any(|name| self.named.contains(*name))
    }

    fn size(&self) -> usize {
        let held: usize = self.variables.values().map(BTreeSet::len).sum();
        held + self.used.len()
            + self.whole.len()
            + self.escaped.len()
            + self.rebound.len()
            + self.patched.len()
            + self.named.len()
            + usize::from(self.is_opaque)
            + usize::from(self.loads_instances)
    }
}

struct Tracer<'a, 'b> {
    reach: &'a Reach<'b>,
    flow: &'a mut Flow,
    /// Kept for one walk. Whatever changes a lineage also calls for another walk.
    lineages: BTreeMap<UnitId, Option<Vec<UnitId>>>,
}

impl<'a> Tracer<'a, '_> {
    fn unit(&self, (module, position): UnitId) -> &'a Unit {
        &self.reach.loaded[module].module.units[position]
    }

    fn member(&self, (unit, member): MemberId) -> &'a Member {
        &self.unit(unit).members[member]
    }

    fn step(&mut self) {
        for (module, loaded) in self.reach.loaded.iter().enumerate() {
            for position in (0..loaded.included.len()).filter(|position| loaded.included[*position]) {
                self.walk_unit((module, position));
            }
        }
        self.escape_what_is_exposed();
        self.escape_all(self.reach.called.iter().map(|(function, _)| Value::Function(*function)).collect());
        // A function may have escaped before it was known what it returns.
        let returned = self.flow.escaped.iter().flat_map(|value| match value {
            Value::Function(function) => self.held(&Variable::Returned(*function)),
            _ => Values::new(),
        });
        self.escape_all(returned.collect());
    }

    fn walk_unit(&mut self, id: UnitId) {
        let unit = self.unit(id);
        let Some(statement) = &unit.statement else { return };
        if unit.members.is_empty() {
            return walk::statement(self, (id, ROOT), statement, &unit.facts);
        }
        self.open((id, ROOT));
        match unit.members[ROOT].kind {
            MemberKind::Class => self.give_receivers(id),
            MemberKind::Constructed => self.open_arguments(id),
            _ => {}
        }
        for (position, member) in unit.members.iter().enumerate() {
            if matches!(member.kind, MemberKind::Method(_)) && self.flow.named.contains(&member.name) {
                self.open((id, position));
            }
            if self.flow.used.contains(&(id, position)) {
                walk::member(self, (id, position), member);
            }
        }
    }

    /// A dataclass's constructor only stores an argument, which therefore counts if its field does.
    fn open_arguments(&mut self, call: UnitId) {
        let Some(lineage) = self.dataclass_called_in(call) else { return self.use_whole((call, ROOT)) };
        for (position, argument) in self.unit(call).members.iter().enumerate().skip(1) {
            let namesakes = lineage.iter().flat_map(|class| self.children_named((*class, ROOT), &argument.name));
            let fields = Vec::from_iter(namesakes);
            if fields.is_empty() || fields.iter().any(|field| self.flow.used.contains(field)) {
                self.open((call, position));
            }
        }
    }

    /// The lineage of the class that a statement calls, if that is a dataclass with the usual constructor.
    fn dataclass_called_in(&mut self, statement: UnitId) -> Option<Vec<UnitId>> {
        let value = match &self.member((statement, ROOT)).statement {
            Stmt::Assign(assign) => &*assign.value,
            Stmt::AnnAssign(assign) => assign.value.as_deref()?,
            _ => return None,
        };
        let class = self.definition(statement.0, &dotted(&value.as_call_expr()?.func).0, MAX_HOPS)?;
        let lineage = self.lineage(class)?;
        let is_plain = |class: &UnitId| {
            let members = &self.unit(*class).members;
            members[ROOT].statement.as_class_def_stmt().is_some_and(|class| !class.decorator_list.is_empty())
                && !members.iter().any(|member| ["__init__", "__new__"].contains(&member.name.as_str()))
        };
        lineage.iter().all(is_plain).then_some(lineage)
    }

    /// Each method of a class and its ancestors may get the class or an instance of it.
    fn give_receivers(&mut self, class: UnitId) {
        let Some(lineage) = self.lineage(class) else { return self.escape(Value::Class(class)) };
        // Code that holds a base may add methods to it.
        let has_escaped_base = lineage.iter().any(|ancestor| self.flow.escaped.contains(&Value::Class(*ancestor)));
        if has_escaped_base || self.has_setter_for_a_field(&lineage) {
            self.escape(Value::Instance(class));
        }
        for ancestor in lineage {
            for (position, member) in self.unit(ancestor).members.iter().enumerate() {
                if let MemberKind::Method(method) = &member.kind
                    && let Some(receiver) = &method.receiver
                {
                    let value = if method.takes_class { Value::Class(class) } else { Value::Instance(class) };
                    self.assign(Variable::Local((ancestor, position), receiver.clone()), [value].into());
                }
            }
        }
    }

    /// A dataclass's constructor assigns every field, so a setter gets defaults that no code names.
    fn has_setter_for_a_field(&self, lineage: &[UnitId]) -> bool {
        let members = || lineage.iter().flat_map(|ancestor| &self.unit(*ancestor).members);
        let fields = members().filter(|member| member.statement.is_ann_assign_stmt());
        let fields = BTreeSet::from_iter(fields.map(|field| &field.name));
        members().any(|member| match member.kind {
            MemberKind::Method(_) if member.name == "__setattr__" => !fields.is_empty(),
            MemberKind::Method(_) => fields.contains(&member.name),
            _ => false,
        })
    }

    /// A class and its ancestors. `None` if one is a library's or is keyed whole, and so may call any method.
    fn lineage(&mut self, class: UnitId) -> Option<Vec<UnitId>> {
        if let Some(known) = self.lineages.get(&class) {
            return known.clone();
        }
        let lineage = self.find_lineage(class);
        self.lineages.insert(class, lineage.clone());
        lineage
    }

    fn find_lineage(&self, class: UnitId) -> Option<Vec<UnitId>> {
        let mut lineage = vec![class];
        let mut next = 0;
        while let Some(id) = lineage.get(next).copied() {
            let Stmt::ClassDef(outline) = &self.unit(id).members.first()?.statement else { return None };
            for base in outline.bases() {
                let (names, true) = dotted(base) else { return None };
                if names == ["object"] && self.is_builtin(id.0, "object") {
                    continue;
                }
                let base = self.definition(id.0, &names, MAX_HOPS)?;
                if !lineage.contains(&base) {
                    lineage.push(base);
                }
            }
            next += 1;
        }
        Some(lineage)
    }

    fn is_builtin(&self, module: usize, name: &str) -> bool {
        !self.reach.loaded[module].module.binders.contains_key(name) && !self.flow.rebound.contains(name)
    }

    /// The one `def` or `class` that a dotted name stands for, if nothing can have put another in its place.
    fn definition(&self, index: usize, names: &[&str], hops: usize) -> Option<UnitId> {
        let (loaded, (name, rest)) = (&self.reach.loaded[index], names.split_first()?);
        if loaded.is_whole || loaded.module.binders.contains_key("*") || self.flow.rebound.contains(*name) {
            return None;
        }
        let hops = hops.checked_sub(1)?;
        if let Some(submodule) = self.submodule(index, name).filter(|_| !rest.is_empty()) {
            // After `from .store import store`, the name no longer stands for the submodule.
            let is_only_a_module = loaded.module.binders.get(*name).into_iter().flatten().all(|position| {
                let UnitKind::Import(import) = &loaded.module.units[*position].kind else { return false };
                import.member.is_none() || self.reach.imported_name(index, import) == loaded.name
            });
            return if is_only_a_module { self.definition(submodule, rest, hops) } else { None };
        }
        let [position] = loaded.module.binders.get(*name)?[..] else { return None };
        match &loaded.module.units[position].kind {
            UnitKind::Function(_) | UnitKind::Class { .. } if rest.is_empty() => Some((index, position)),
            UnitKind::Import(import) => {
                let (module, start) = self.reach.target(index, import, &[])?;
                self.definition(
                    module,
                    &Vec::from_iter(start.iter().map(String::as_str).chain(rest.iter().copied())),
                    hops,
                )
            }
            _ => None,
        }
    }

    fn submodule(&self, package: usize, name: &str) -> Option<usize> {
        self.reach.index_of(&format!("{}.{name}", self.reach.loaded[package].name))
    }

    /// What a module's attribute may hold.
    fn global(&self, index: usize, name: &str) -> Values {
        let mut values = Values::new();
        let (mut waiting, mut seen) = (vec![(index, name.to_owned())], BTreeSet::new());
        while let Some((index, name)) = waiting.pop() {
            if !seen.insert((index, name.clone())) {
                continue;
            }
            let module = &self.reach.loaded[index].module;
            values.extend(self.submodule(index, &name).map(Value::Module));
            for position in module.binders.get(&name).into_iter().flatten() {
                let (id, unit) = ((index, *position), &module.units[*position]);
                match unit.members.first().map(|root| &root.kind) {
                    Some(MemberKind::Class) => drop(values.insert(Value::Class(id))),
                    None if matches!(unit.kind, UnitKind::Function(_)) => drop(values.insert(Value::Function(id))),
                    Some(MemberKind::Constructed) | None => {}
                    Some(_) => drop(values.insert(Value::Table((id, ROOT)))),
                }
                for import in unit.facts.imports.iter().filter(|import| import.binds == name) {
                    match self.reach.target(index, import, &[]).map(|(module, mut names)| (module, names.pop())) {
                        Some((module, Some(member))) => waiting.push((module, member)),
                        Some((module, None)) => drop(values.insert(Value::Module(module))),
                        None => {}
                    }
                }
            }
            values.extend(self.held(&Variable::Global(index, name)));
        }
        values
    }

    fn imported(&self, from: usize, import: &Import) -> Values {
        match self.reach.target(from, import, &[]) {
            Some((module, names)) => {
                names.first().map_or([Value::Module(module)].into(), |name| self.global(module, name))
            }
            None => Values::new(),
        }
    }

    fn held(&self, variable: &Variable) -> Values {
        self.flow.variables.get(variable).cloned().unwrap_or_default()
    }

    fn assign(&mut self, variable: Variable, values: Values) {
        if !values.is_empty() {
            self.flow.variables.entry(variable).or_default().extend(values);
        }
    }

    /// Escapes what code can get at by a name that is computed, or that stands in a string.
    fn escape_what_is_exposed(&mut self) {
        let (sight, lookups) = (self.reach.sight, Lookups::of(self.reach));
        let sees_classes = sight.subclasses || sight.docstrings || self.flow.loads_instances;
        let mut exposed = Values::new();
        for (index, loaded) in self.reach.loaded.iter().enumerate() {
            let is_open = self.flow.is_opaque || loaded.is_whole || self.reach.is_handed_over(index);
            for (name, positions) in &loaded.module.binders {
                let is_table = || positions.iter().any(|position| may_hold_columns(&loaded.module.units[*position]));
                if is_open || lookups.may_find(index, name) || (lookups.any_table && is_table()) {
                    exposed.extend(self.global(index, name));
                } else if sees_classes || self.reach.is_spare_in_script(index, name) {
                    exposed
                        .extend(self.global(index, name).into_iter().filter(|value| matches!(value, Value::Class(_))));
                }
            }
        }
        for (variable, values) in &self.flow.variables {
            let (Variable::Global(module, name) | Variable::Local(((module, _), _), name)) = variable else { continue };
            if self.flow.is_opaque || lookups.may_find(*module, name) {
                exposed.extend(values.iter().cloned());
            }
        }
        self.escape_all(exposed);
    }

    fn escape_all(&mut self, values: Values) {
        values.into_iter().for_each(|value| self.escape(value));
    }

    fn escape(&mut self, value: Value) {
        let is_new = self.flow.escaped.insert(value.clone());
        match value {
            Value::Module(index) if is_new => {
                for name in self.reach.loaded[index].module.binders.keys() {
                    self.escape_all(self.global(index, name));
                }
            }
            Value::Module(_) | Value::Function(_) => {}
            Value::Table(member) => self.use_whole(member),
            Value::Class(class) | Value::Instance(class) => {
                for ancestor in self.lineage(class).unwrap_or_else(|| vec![class]) {
                    self.use_whole((ancestor, ROOT));
                }
            }
            Value::Param(name, path) => drop(self.flow.params.entry(name).or_default().insert(path)),
        }
    }

    /// Uses a member, and the others that count along with it.
    fn open(&mut self, (unit, member): MemberId) {
        let members = &self.unit(unit).members;
        let mut waiting = vec![member];
        while let Some(member) = waiting.pop() {
            if self.flow.used.insert((unit, member)) {
                waiting.extend(members[member].children.iter().filter(|child| members[**child].is_fixed));
                waiting.extend(&members[member].needs);
            }
        }
    }

    fn use_whole(&mut self, id: MemberId) {
        self.flow.used.insert(id);
        if self.flow.whole.insert(id) {
            self.member(id).children.iter().for_each(|child| self.use_whole((id.0, *child)));
        }
    }

    fn children_named(&self, parent: MemberId, name: &str) -> Vec<MemberId> {
        let children = self.member(parent).children.iter().map(|child| (parent.0, *child));
        children.filter(|child| self.member(*child).name == name).collect()
    }

    fn entry(&mut self, table: MemberId, key: &str) -> Values {
        let mut values = Values::new();
        for child in self.children_named(table, key) {
            self.open(child);
            if matches!(self.member(child).kind, MemberKind::Dict | MemberKind::Namespace) {
                values.insert(Value::Table(child));
            }
        }
        values
    }

    /// What `owner["key"]` may be.
    fn item(&mut self, owner: Value, key: &str) -> Values {
        match owner {
            Value::Table(table) if self.member(table).kind == MemberKind::Dict => self.entry(table, key),
            Value::Param(name, _)
                if self.flow.params.get(&name).is_some_and(|paths| paths.len() > MOST_PARAM_PATHS) =>
            {
                self.escape(Value::Param(name, Vec::new()));
                Values::new()
            }
            Value::Param(name, mut path) if path.len() < MAX_HOPS => {
                path.push(key.to_owned());
                [Value::Param(name, path)].into()
            }
            other => {
                self.escape(other);
                Values::new()
            }
        }
    }

    /// What `owner.name` may be, or with `is_called` what `owner.name(...)` may return.
    fn attribute(&mut self, owner: Value, name: &str, is_called: bool) -> Values {
        let is_reflection = name.starts_with("__") && name.ends_with("__") && !["__init__", "__name__"].contains(&name);
        match owner {
            Value::Module(module) if name != "__dict__" => return self.global(module, name),
            Value::Table(table) if self.member(table).kind == MemberKind::Namespace && !name.starts_with('_') => {
                return self.entry(table, name);
            }
            Value::Class(class) | Value::Instance(class) if !is_reflection && name != "mro" => {
                return self.class_attribute(owner, class, name, is_called);
            }
            _ => self.escape(owner),
        }
        Values::new()
    }

    /// `owner.name = ...`, where the caller escapes the new value. That gives no other member away.
    fn set_attribute(&mut self, owner: Value, name: &str) {
        match owner {
            // It may run a property's setter.
            Value::Instance(_) => drop(self.attribute(owner, name, false)),
            Value::Module(_) => drop(self.flow.rebound.insert(name.to_owned())),
            Value::Table(table) if self.member(table).kind == MemberKind::Namespace && !name.starts_with('_') => {}
            Value::Class(class) if !name.starts_with('_') => drop(self.flow.patched.insert((class, name.to_owned()))),
            _ => self.escape(owner),
        }
    }

    fn class_attribute(&mut self, owner: Value, class: UnitId, name: &str, is_called: bool) -> Values {
        let mut values = Values::new();
        for ancestor in self.lineage(class).unwrap_or_default() {
            if owner != Value::Class(class) && self.flow.patched.contains(&(ancestor, name.to_owned())) {
                self.escape(owner.clone());
            }
            // `self.__x` in a class `A` is `self._A__x` anywhere.
            let mangling = format!("_{}", self.member((ancestor, ROOT)).name.trim_start_matches('_'));
            let name = name.strip_prefix(&mangling).filter(|rest| rest.starts_with("__")).unwrap_or(name);
            for child in self.children_named((ancestor, ROOT), name) {
                self.open(child);
                match &self.member(child).kind {
                    MemberKind::Method(method) if method.is_property || method.receiver.is_none() => {}
                    MemberKind::Method(method) if is_called && method.returns_receiver => {
                        values.insert(Value::Instance(class));
                    }
                    MemberKind::Method(_) if is_called => {}
                    MemberKind::Value { is_plain } if *is_plain || owner == Value::Class(class) => {}
                    // A bound method holds its instance, and takes it wherever it goes.
                    _ => self.escape(owner.clone()),
                }
            }
        }
        values
    }
}

/// DuckDB reads a dict of arrays as a table. An entry that is a literal rules that out.
fn may_hold_columns(unit: &Unit) -> bool {
    let root = unit.members.first().filter(|root| root.kind == MemberKind::Dict);
    root.is_some_and(|root| root.children.iter().all(|child| unit.members[*child].reads_names))
}
