//! One walk over a statement, which passes values to variables and escapes the rest.

use ruff_python_ast::visitor::{Visitor, walk_expr, walk_pattern, walk_stmt};
use ruff_python_ast::{CmpOp, Expr, ExprCall, Pattern, Stmt, StmtFunctionDef, StmtReturn};
use ruff_text_size::Ranged;

use super::{MemberId, Origin, Tracer, UnitId, Value, Values, Variable, loads};
use crate::python::facts::Facts;
use crate::python::members::{Member, MemberKind, ROOT};
use crate::python::module::UnitKind;
use crate::python::reach::MAX_HOPS;
use crate::python::text::dotted;

/// With these, code gets at a function's defaults and variables, at the class that holds a descriptor, or
/// at a module without naming it.
const OPAQUE_NAMES: [&str; 19] = [
    "__annotations__",
    "__closure__",
    "__defaults__",
    "__get__",
    "__kwdefaults__",
    "__self__",
    "__set_name__",
    "classmethod",
    "classproperty",
    "doctest",
    "f_locals",
    "from_object",
    "get_annotations",
    "get_objects",
    "get_type_hints",
    "getclosurevars",
    "getfullargspec",
    "signature",
    "testmod",
];

/// These call the function that they are given, and keep nothing of it.
const CALLBACK_TAKERS: [&str; 9] = ["agg", "apply", "filter", "map", "map_elements", "max", "min", "pipe", "sorted"];

/// These unpickle inside a library, and so give instances of classes that the code need not name.
const LOADERS: [&str; 5] = ["load_checkpoint", "load_learner", "load_model", "unpickle", "unsafe_load"];

pub(super) fn statement(tracer: &mut Tracer, id: MemberId, statement: &Stmt, facts: &Facts) {
    let mut walk = Walk { tracer, id, facts, scope: Scope::Module, has_known_callers: false, sole_uses: Vec::new() };
    walk.visit_stmt(statement);
    walk.finish();
}

pub(super) fn member(tracer: &mut Tracer, id: MemberId, member: &Member) {
    let mut walk =
        Walk { tracer, id, facts: &member.facts, scope: Scope::Class, has_known_callers: false, sole_uses: Vec::new() };
    match (&member.kind, &member.statement) {
        (MemberKind::Dict | MemberKind::Namespace, _) => {}
        (MemberKind::Constructed, statement) => {
            walk.scope = Scope::Module;
            walk.visit_stmt(statement);
        }
        (MemberKind::Class, Stmt::ClassDef(class)) if walk.tracer.lineage(id.0).is_some() => {
            class.decorator_list.iter().for_each(|decorator| walk.visit_decorator(decorator));
            walk.visit_body(&class.body);
        }
        // The callers follow what it returns.
        (MemberKind::Method(method), Stmt::FunctionDef(function)) if method.returns_receiver => {
            walk.function(function, &function.body[..function.body.len() - 1]);
        }
        (_, statement) => walk.visit_stmt(statement),
    }
    walk.finish();
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Scope {
    Module,
    Class,
    Function,
}

struct Walk<'w, 'a, 'b> {
    tracer: &'w mut Tracer<'a, 'b>,
    id: MemberId,
    facts: &'w Facts,
    scope: Scope,
    /// Whether this is the body of a function at the top of its module, whose callers get what it returns.
    has_known_callers: bool,
    /// The variables that hold a file or its text, and that the code around uses once.
    sole_uses: Vec<String>,
}

impl Walk<'_, '_, '_> {
    fn module(&self) -> usize {
        self.id.0.0
    }

    /// Escapes the variables that the statement shares by other means than their names.
    fn finish(&mut self) {
        let mut shared = Values::new();
        let sees_locals =
            self.facts.sight.own_module || ["locals", "vars"].iter().any(|name| self.refers_to(name, true));
        if sees_locals {
            let variables = self.tracer.flow.variables.iter();
            let own = variables.filter(|(variable, _)| matches!(variable, Variable::Local(id, _) if *id == self.id));
            shared.extend(own.flat_map(|(_, values)| values.iter().cloned()));
        }
        // An import inside a function binds a variable too, which a string may name.
        let has_lookups = !self.facts.named_in_strings.is_empty() || !self.facts.queries.is_empty();
        if sees_locals || has_lookups || self.facts.shares_imports {
            shared.extend(self.facts.imports.iter().flat_map(|import| self.tracer.imported(self.module(), import)));
        }
        self.tracer.escape_all(shared);
    }

    fn refers_to(&self, name: &str, as_global: bool) -> bool {
        let from_name = self.facts.references.range((vec![name.to_owned()], false)..);
        from_name.take_while(|(names, _)| names[0] == name).any(|(_, is_global)| *is_global == as_global)
    }

    fn is_builtin(&self, name: &str) -> bool {
        !self.refers_to(name, false) && self.tracer.is_builtin(self.module(), name)
    }

    fn lookup(&self, name: &str) -> Values {
        let mut values = self.tracer.held(&Variable::Local(self.id, name.to_owned()));
        if self.refers_to(name, true) {
            values.extend(self.tracer.global(self.module(), name));
        }
        for import in self.facts.imports.iter().filter(|import| import.binds == name) {
            values.extend(self.tracer.imported(self.module(), import));
        }
        values
    }

    /// The instance or the class that the method being walked is called on.
    fn receiver(&self) -> Values {
        match self.tracer.unit(self.id.0).members.get(self.id.1).map(|member| &member.kind) {
            Some(MemberKind::Method(method)) => {
                method.receiver.as_ref().map(|name| self.lookup(name)).unwrap_or_default()
            }
            _ => Values::new(),
        }
    }

    fn bind(&mut self, name: &str, values: Values) {
        match self.scope {
            Scope::Module => self.tracer.assign(Variable::Global(self.module(), name.to_owned()), values),
            Scope::Function if !self.facts.shares_imports => {
                self.tracer.assign(Variable::Local(self.id, name.to_owned()), values);
            }
            // A class attribute, or what may be a variable declared `global`.
            _ => self.tracer.escape_all(values),
        }
    }

    fn assignment(&mut self, targets: &[Expr], value: &Expr) {
        let values = self.values_of(value);
        for target in targets {
            match target {
                Expr::Name(name) => self.bind(&name.id, values.clone()),
                _ => {
                    self.tracer.escape_all(values.clone());
                    self.visit_expr(target);
                }
            }
        }
    }

    /// Whether a param has an entry matters, even if nothing reads what is in it.
    fn touch_params(&mut self, values: &Values) {
        for value in values {
            if let Value::Param(name, path) = value {
                // A path to a key that is not there keeps a map and nothing in it.
                let below = [&path[..], &["\0".to_owned()]].concat();
                self.tracer.flow.params.entry(name.clone()).or_default().insert(below);
            }
        }
    }

    fn function(&mut self, function: &StmtFunctionDef, body: &[Stmt]) {
        self.tracer.flow.is_opaque |= OPAQUE_NAMES.contains(&function.name.as_str());
        for decorator in &function.decorator_list {
            // A class method that is written in its class gets only that class or a subclass, which is followed.
            if self.scope != Scope::Class || dotted(&decorator.expression) != (vec!["classmethod"], true) {
                self.visit_decorator(decorator);
            }
        }
        function.type_params.iter().for_each(|parameters| self.visit_type_params(parameters));
        // A decorator may read the defaults and annotations.
        let is_plain = function.decorator_list.is_empty();
        for parameter in function.parameters.iter() {
            let mut values = parameter.default().map(|default| self.values_of(default)).unwrap_or_default();
            // A library that calls the function may make an instance for it, going by the annotation.
            values.extend(parameter.annotation().map(|annotation| self.instances_of(annotation)).unwrap_or_default());
            if is_plain && !parameter.is_variadic() {
                self.tracer.assign(Variable::Local(self.id, parameter.name().to_string()), values);
            } else {
                self.tracer.escape_all(values);
            }
        }
        let only_caches = function.decorator_list.iter().all(|decorator| {
            let callee = decorator.expression.as_call_expr().map_or(&decorator.expression, |call| &call.func);
            let aliases = &self.tracer.reach.loaded[self.module()].module.aliases;
            matches!(&aliases.expand(&dotted(callee).0)[..], [library, name] if library == "functools" && name.ends_with("cache"))
        });
        let is_unit = self.scope == Scope::Module && matches!(self.tracer.unit(self.id.0).kind, UnitKind::Function(_));
        let outer_scope = std::mem::replace(&mut self.scope, Scope::Function);
        let outer_callers = std::mem::replace(&mut self.has_known_callers, is_unit && only_caches);
        let outer_uses = std::mem::replace(&mut self.sole_uses, loads::sole_uses_in_function(body));
        self.visit_body(body);
        self.scope = outer_scope;
        self.has_known_callers = outer_callers;
        self.sole_uses = outer_uses;
    }

    /// The instances that an annotation such as `Model` or `Model | None` allows.
    fn instances_of(&mut self, annotation: &Expr) -> Values {
        match annotation {
            Expr::BinOp(union) => &self.instances_of(&union.left) | &self.instances_of(&union.right),
            Expr::Subscript(item) if dotted(&item.value).0.last() == Some(&"Optional") => {
                self.instances_of(&item.slice)
            }
            _ => {
                let instance = |value| if let Value::Class(class) = value { Value::Instance(class) } else { value };
                let values = match annotation {
                    Expr::StringLiteral(quoted) => {
                        let words = quoted.value.to_str().split(|c: char| !c.is_alphanumeric() && c != '_');
                        words.flat_map(|word| self.lookup(word)).collect()
                    }
                    _ => self.values_of(annotation),
                };
                values.into_iter().map(instance).collect()
            }
        }
    }

    /// The followed objects that an expression may give. The caller must pass them on or escape them.
    fn values_of(&mut self, expr: &Expr) -> Values {
        match expr {
            Expr::Name(name) if name.ctx.is_load() => {
                self.tracer.flow.is_opaque |= OPAQUE_NAMES.contains(&name.id.as_str());
                if ["__class__", "super"].contains(&name.id.as_str()) {
                    self.tracer.escape_all(self.receiver());
                }
                return self.lookup(&name.id);
            }
            Expr::Attribute(attribute) if attribute.ctx.is_load() => {
                let owners = self.values_of(&attribute.value);
                return self.attribute(owners, &attribute.attr, false);
            }
            Expr::Attribute(attribute) => {
                for owner in self.values_of(&attribute.value) {
                    // Deleting an attribute fails unless it is there.
                    if attribute.ctx.is_del() {
                        self.tracer.attribute(owner.clone(), &attribute.attr, false);
                    }
                    self.tracer.set_attribute(owner, &attribute.attr);
                }
            }
            Expr::Subscript(item) if item.ctx.is_store() && item.slice.is_string_literal_expr() => {
                // Setting an entry of a dict or a param reads no other.
                let mut owners = self.values_of(&item.value);
                owners.retain(|owner| match owner {
                    Value::Table(table) => self.tracer.member(*table).kind != MemberKind::Dict,
                    other => !matches!(other, Value::Param(..)),
                });
                self.tracer.escape_all(owners);
            }
            Expr::Subscript(item) if item.ctx.is_load() && item.slice.is_string_literal_expr() => {
                let owners = self.values_of(&item.value);
                return self.item(owners, &item.slice);
            }
            Expr::Compare(test)
                if matches!(*test.ops, [CmpOp::In | CmpOp::NotIn]) && test.left.is_string_literal_expr() =>
            {
                let owners = self.values_of(&test.comparators[0]);
                self.item(owners, &test.left);
            }
            Expr::Compare(test) if matches!(*test.ops, [CmpOp::Is | CmpOp::IsNot]) => {
                self.values_of(&test.left);
                self.values_of(&test.comparators[0]);
            }
            Expr::If(choice) => {
                self.visit_expr(&choice.test);
                return &self.values_of(&choice.body) | &self.values_of(&choice.orelse);
            }
            Expr::BoolOp(choice) => {
                let values = Values::from_iter(choice.values.iter().flat_map(|value| self.values_of(value)));
                // An empty map in the place of an empty map changes nothing.
                if choice.op.is_or() && matches!(&choice.values[..], [_, Expr::Dict(other)] if other.is_empty()) {
                    self.touch_params(&values);
                    return values;
                }
                // Whether a param is true depends on all its entries. A followed dict is never empty.
                self.tracer
                    .escape_all(values.iter().filter(|value| matches!(value, Value::Param(..))).cloned().collect());
                return values;
            }
            Expr::Call(call) => return self.call(call),
            Expr::StringLiteral(string) => self.escape_by_import_path(string.value.to_str()),
            Expr::Lambda(_) => {
                let outer = std::mem::replace(&mut self.scope, Scope::Function);
                walk_expr(self, expr);
                self.scope = outer;
            }
            _ => walk_expr(self, expr),
        }
        Values::new()
    }

    /// A library may import or patch what `"app:CFG"` or `"models.Model.fit"` names.
    fn escape_by_import_path(&mut self, text: &str) {
        for (end, _) in text.match_indices(['.', ':']).take(MAX_HOPS) {
            let Some(module) = self.tracer.reach.index_of(&text[..end]) else { return };
            let mut names = text[end + 1..].split(['.', ':']);
            let name = names.next().unwrap_or_default();
            if names.next().is_some() && self.tracer.submodule(module, name).is_some() {
                continue;
            }
            self.tracer.escape_all(self.tracer.global(module, name));
            self.tracer.flow.rebound.insert(name.to_owned());
        }
    }

    fn attribute(&mut self, owners: Values, name: &str, is_called: bool) -> Values {
        self.note_attribute(name);
        owners.into_iter().flat_map(|owner| self.tracer.attribute(owner, name, is_called)).collect()
    }

    fn note_attribute(&mut self, name: &str) {
        self.tracer.flow.is_opaque |= OPAQUE_NAMES.contains(&name);
        if !self.tracer.flow.named.contains(name) {
            self.tracer.flow.named.insert(name.to_owned());
        }
    }

    fn item(&mut self, owners: Values, key: &Expr) -> Values {
        let key = key.as_string_literal_expr().map(|key| key.value.to_str()).unwrap_or_default();
        let values = owners.into_iter().flat_map(|owner| self.tracer.item(owner, key)).collect();
        self.touch_params(&values);
        values
    }

    fn call(&mut self, call: &ExprCall) -> Values {
        let arguments = &call.arguments.args[..];
        self.tracer.flow.loads_instances |= dotted(&call.func).0.last().is_some_and(|name| LOADERS.contains(name));
        let builtin = call.func.as_name_expr().map(|name| name.id.as_str()).filter(|name| self.is_builtin(name));
        match (builtin, arguments) {
            (Some("super"), []) => return self.receiver(),
            (Some("isinstance"), [object, class]) => {
                // Its kind is known wherever a param is taken.
                let mut objects = self.values_of(object);
                objects.retain(|object| !matches!(object, Value::Param(..)));
                self.tracer.escape_all(objects);
                self.visit_expr(class);
                return Values::new();
            }
            (Some("getattr" | "hasattr"), [owner, Expr::StringLiteral(name), rest @ ..]) => {
                rest.iter().for_each(|default| self.visit_expr(default));
                let owners = self.values_of(owner);
                return self.attribute(owners, name.value.to_str(), false);
            }
            _ => {}
        }
        let mut returned = self.loaded_by(call);
        let mut callees = Values::new();
        if let Expr::Attribute(method) = &*call.func {
            for owner in self.values_of(&method.value) {
                match (&owner, arguments.first()) {
                    (Value::Class(_) | Value::Instance(_), _) => {
                        returned.extend(self.attribute([owner].into(), &method.attr, true));
                    }
                    (Value::Table(_) | Value::Param(..), Some(key @ Expr::StringLiteral(_)))
                        if method.attr.as_str() == "get" =>
                    {
                        returned.extend(self.item([owner].into(), key));
                    }
                    _ => callees.extend(self.attribute([owner].into(), &method.attr, false)),
                }
            }
            self.note_attribute(&method.attr);
        } else {
            callees = self.values_of(&call.func);
        }
        for callee in callees {
            match callee {
                Value::Class(class) => drop(returned.insert(Value::Instance(class))),
                // `__call__` counts as every dunder method does, and what it returns has escaped.
                Value::Instance(_) => {}
                Value::Function(function) => returned.extend(self.tracer.held(&Variable::Returned(function))),
                other => self.tracer.escape(other),
            }
        }
        match self.helper(&call.func) {
            Some(helper) => self.pass_arguments(call, helper),
            None if dotted(&call.func).0.last().is_some_and(|name| CALLBACK_TAKERS.contains(name)) => {
                let keywords = call.arguments.keywords.iter().map(|keyword| &keyword.value);
                arguments.iter().chain(keywords).for_each(|argument| self.callback(argument));
            }
            None => self.visit_arguments(&call.arguments),
        }
        returned
    }

    /// The file that a call loads, if it is such a call.
    fn loaded_by(&mut self, call: &ExprCall) -> Values {
        let module = &self.tracer.reach.loaded[self.module()].module;
        if !loads::is_load(call, &module.aliases, &self.sole_uses) {
            return Values::new();
        }
        let origin = Origin::Load(self.module(), module.line_at(call.start()), module.line_at(call.end()));
        let loaded = Values::from([Value::Param(origin, Vec::new())]);
        self.touch_params(&loaded);
        loaded
    }

    /// An argument that, if it is a bound method, will only be called.
    fn callback(&mut self, argument: &Expr) {
        let Expr::Attribute(method) = argument else { return self.visit_expr(argument) };
        let owners = self.values_of(&method.value);
        let returned = self.attribute(owners, &method.attr, true);
        self.tracer.escape_all(returned);
    }

    /// The project's own function that a call certainly runs.
    fn helper(&self, callee: &Expr) -> Option<UnitId> {
        let (names, true) = dotted(callee) else { return None };
        // In a class's body, the name may be an attribute of that class.
        if self.refers_to(names[0], false) || self.scope == Scope::Class {
            return None;
        }
        self.tracer.definition(self.module(), &names, MAX_HOPS)
    }

    fn pass_arguments(&mut self, call: &ExprCall, helper: UnitId) {
        let function = self.tracer.unit(helper).statement.as_ref().and_then(Stmt::as_function_def_stmt);
        let is_unpacked = call.arguments.args.iter().any(Expr::is_starred_expr);
        let Some(function) = function.filter(|function| function.decorator_list.is_empty() && !is_unpacked) else {
            return self.visit_arguments(&call.arguments);
        };
        let parameters = &function.parameters;
        let mut positional = parameters.posonlyargs.iter().chain(&parameters.args);
        let mut passed = Vec::from_iter(call.arguments.args.iter().map(|argument| (positional.next(), argument)));
        for keyword in &call.arguments.keywords {
            let mut named = parameters.args.iter().chain(&parameters.kwonlyargs);
            passed.push((named.find(|one| keyword.arg.as_deref() == Some(one.name().as_str())), &keyword.value));
        }
        for (parameter, argument) in passed {
            let values = self.values_of(argument);
            match parameter {
                Some(parameter) => {
                    self.tracer.assign(Variable::Local((helper, ROOT), parameter.name().to_string()), values)
                }
                None => self.tracer.escape_all(values),
            }
        }
    }
}

impl Visitor<'_> for Walk<'_, '_, '_> {
    fn visit_stmt(&mut self, statement: &Stmt) {
        match statement {
            Stmt::FunctionDef(function) => {
                self.function(function, &function.body);
                // It may return an instance that a library has made or loaded.
                let returned = function.returns.as_deref().map(|annotation| self.instances_of(annotation));
                self.tracer.escape_all(returned.unwrap_or_default());
            }
            Stmt::ClassDef(_) => {
                let outer = std::mem::replace(&mut self.scope, Scope::Class);
                walk_stmt(self, statement);
                self.scope = outer;
            }
            Stmt::Return(StmtReturn { value: Some(value), .. }) if self.has_known_callers => {
                let (params, others) =
                    self.values_of(value).into_iter().partition(|value| matches!(value, Value::Param(..)));
                self.tracer.assign(Variable::Returned(self.id.0), params);
                self.tracer.escape_all(others);
            }
            Stmt::With(block) => {
                let outer = self.sole_uses.len();
                self.sole_uses.extend(loads::sole_uses_in_block(block));
                walk_stmt(self, statement);
                self.sole_uses.truncate(outer);
            }
            Stmt::Assign(assign) => self.assignment(&assign.targets, &assign.value),
            Stmt::AnnAssign(assign) => {
                // The value may be an instance that a library has made or loaded.
                let instances = self.instances_of(&assign.annotation);
                match &*assign.target {
                    Expr::Name(name) => self.bind(&name.id, instances),
                    _ => self.tracer.escape_all(instances),
                }
                if let Some(value) = &assign.value {
                    self.assignment(std::slice::from_ref(&assign.target), value);
                }
            }
            Stmt::AugAssign(assign) => {
                // `a.b += c` also reads `a.b`, and hands it to an operator.
                let values = match &*assign.target {
                    Expr::Name(name) => self.lookup(&name.id),
                    Expr::Attribute(attribute) => {
                        let owners = self.values_of(&attribute.value);
                        self.attribute(owners, &attribute.attr, false)
                    }
                    Expr::Subscript(item) if item.slice.is_string_literal_expr() => {
                        let owners = self.values_of(&item.value);
                        self.item(owners, &item.slice)
                    }
                    _ => Values::new(),
                };
                self.tracer.escape_all(values);
                walk_stmt(self, statement);
            }
            Stmt::Global(global) => self.tracer.flow.rebound.extend(global.names.iter().map(ToString::to_string)),
            // A name by itself is there to make the code depend on it.
            Stmt::Expr(bare) if !dotted(&bare.value).1 => drop(self.values_of(&bare.value)),
            _ => walk_stmt(self, statement),
        }
    }

    fn visit_pattern(&mut self, pattern: &Pattern) {
        // `case helper:` hides a function of that name.
        if let Pattern::MatchAs(capture) = pattern {
            self.tracer.flow.rebound.extend(capture.name.iter().map(ToString::to_string));
        }
        walk_pattern(self, pattern);
    }

    fn visit_expr(&mut self, expr: &Expr) {
        let values = self.values_of(expr);
        self.tracer.escape_all(values);
    }
}
