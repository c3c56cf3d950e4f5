//! A definition split into what can be keyed apart: a config object's entries, a class's methods and attributes.

use std::collections::BTreeSet;

use ckb_model::Digest;
use ruff_python_ast::visitor::{Visitor, walk_expr, walk_stmt};
use ruff_python_ast::{Expr, ExprCall, ExprEllipsisLiteral, Stmt, StmtClassDef, StmtFunctionDef, StmtReturn};

use super::digest::{is_bare_string, without_docstrings};
use super::facts::{Aliases, Facts, Walker};
use super::purity::Purity;
use super::scope::Bindings;
use super::text::dotted;

/// A larger or deeper table is data, and is keyed whole.
const MOST_ENTRIES: usize = 1000;
const MOST_DEPTH: usize = 8;

/// The position of the definition itself among its members.
pub const ROOT: usize = 0;

/// The definition itself, or one thing in it.
#[derive(Debug)]
pub struct Member {
    pub name: String,
    pub kind: MemberKind,
    /// Its code, less that of its children. A value stands as `return value`, so that it is walked and
    /// hashed as any statement is.
    pub statement: Stmt,
    pub digest: Digest,
    pub facts: Facts,
    /// In the order in which they are written.
    pub children: Vec<usize>,
    /// It counts whenever its parent does, whether or not any code names it.
    pub is_fixed: bool,
    /// If it counts, so does its place among its parent's other children.
    pub is_ordered: bool,
    /// The members of its class that it reads as the class is made.
    pub needs: Vec<usize>,
    pub reads_names: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MemberKind {
    Dict,
    Namespace,
    Class,
    /// A call with only keywords, as in `CFG = Config(lr=0.1)`. Its children are the arguments.
    Constructed,
    Method(Method),
    /// Unless it is plain, it may be a function or a descriptor, which gets the instance that it is read from.
    Value {
        is_plain: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Method {
    /// The parameter that gets the instance or the class. A static method has none.
    pub receiver: Option<String>,
    pub takes_class: bool,
    pub is_property: bool,
    /// It has a `return self`, and is only ever called by its name.
    pub returns_receiver: bool,
}

pub struct Splitter<'a> {
    pub purity: &'a Purity,
    pub aliases: &'a Aliases,
    pub members: Vec<Member>,
}

impl Splitter<'_> {
    /// Empty if the statement can only be keyed whole.
    pub fn split(mut self, statement: &Stmt) -> Vec<Member> {
        let is_split = match statement {
            Stmt::ClassDef(class) => self.class(class).is_some(),
            _ => self.config(statement).or_else(|| self.constructed(statement)).is_some(),
        };
        if is_split { self.members } else { Vec::new() }
    }

    fn add(&mut self, name: &str, kind: MemberKind, statement: Stmt) -> usize {
        let mut walker = Walker::default();
        walker.aliases = self.aliases.clone();
        let verdict = match &statement {
            Stmt::Return(StmtReturn { value: Some(value), .. }) => self.purity.judge_value(value),
            other => self.purity.judge(other),
        };
        self.members.push(Member {
            name: name.to_owned(),
            kind,
            digest: without_docstrings(&statement),
            facts: walker.facts_of(&statement),
            statement,
            children: Vec::new(),
            is_fixed: verdict.has_effects,
            is_ordered: false,
            needs: Vec::new(),
            reads_names: verdict.reads_names,
        });
        self.members.len() - 1
    }

    fn config(&mut self, statement: &Stmt) -> Option<()> {
        let (target, value) = assignment(statement)?;
        let (kind, entries) = self.entries(value?)?;
        let mut outline = statement.clone();
        *value_of(&mut outline)? = emptied(value?);
        self.add(target, kind, outline);
        let has_effects = entries.iter().any(|(_, value)| self.has_effects(value));
        self.add_entries(ROOT, &entries, has_effects, 1);
        Some(())
    }

    /// Only literals can be left out of a call, since anything else may have effects or hold a followed object.
    fn constructed(&mut self, statement: &Stmt) -> Option<()> {
        let (target, _) = assignment(statement)?;
        let mut outline = statement.clone();
        let call = value_of(&mut outline)?.as_call_expr_mut()?;
        let (callee, is_dotted_name) = dotted(&call.func);
        let looks_like_a_class = callee.last().is_some_and(|name| name.starts_with(char::is_uppercase));
        if !is_dotted_name || !looks_like_a_class || !call.arguments.args.is_empty() {
            return None;
        }
        let mut arguments = Vec::new();
        for keyword in call.arguments.keywords.iter_mut().filter(|keyword| is_literal(&keyword.value)) {
            let value = std::mem::replace(&mut keyword.value, Expr::EllipsisLiteral(ExprEllipsisLiteral::default()));
            arguments.push((keyword.arg.as_deref()?.to_owned(), value));
        }
        if arguments.is_empty() || arguments.len() > MOST_ENTRIES {
            return None;
        }
        self.add(target, MemberKind::Constructed, outline);
        for (name, value) in arguments {
            let child = self.add(&name, MemberKind::Value { is_plain: true }, returning(value));
            self.members[ROOT].children.push(child);
        }
        Some(())
    }

    /// The entries of `{"a": 1}`, `dict(a=1)` or `SimpleNamespace(a=1)`.
    fn entries<'e>(&self, value: &'e Expr) -> Option<(MemberKind, Vec<(&'e str, &'e Expr)>)> {
        let (kind, entries): (_, Option<Vec<_>>) = match value {
            Expr::Dict(dict) => {
                let key = |key: &'e Option<Expr>| Some(key.as_ref()?.as_string_literal_expr()?.value.to_str());
                (MemberKind::Dict, dict.iter().map(|item| Some((key(&item.key)?, &item.value))).collect())
            }
            Expr::Call(call) if call.arguments.args.is_empty() && dotted(&call.func).1 => {
                let kind = match self.aliases.expand(&dotted(&call.func).0).join(".").as_str() {
                    "dict" if self.purity.is_one_of(&call.func, &["dict"]) => MemberKind::Dict,
                    "types.SimpleNamespace" | "argparse.Namespace" => MemberKind::Namespace,
                    _ => return None,
                };
                (kind, call.arguments.keywords.iter().map(|one| Some((one.arg.as_deref()?, &one.value))).collect())
            }
            _ => return None,
        };
        let entries = entries.filter(|entries| (1..=MOST_ENTRIES).contains(&entries.len()))?;
        let names = BTreeSet::from_iter(entries.iter().map(|(name, _)| name));
        (names.len() == entries.len()).then_some((kind, entries))
    }

    fn has_effects(&self, value: &Expr) -> bool {
        match self.entries(value) {
            Some((_, entries)) => entries.iter().any(|(_, value)| self.has_effects(value)),
            None => self.purity.judge_value(value).has_effects,
        }
    }

    /// Beside an entry with effects, what a name gives may depend on the order of the entries.
    fn add_entries(&mut self, parent: usize, entries: &[(&str, &Expr)], is_ordered: bool, depth: usize) {
        for (name, value) in entries {
            let child = match self.entries(value).filter(|_| depth < MOST_DEPTH) {
                Some((kind, inner)) => {
                    let child = self.add(name, kind, returning(emptied(value)));
                    self.add_entries(child, &inner, is_ordered, depth + 1);
                    child
                }
                None => self.add(name, MemberKind::Value { is_plain: true }, returning((*value).clone())),
            };
            self.members[child].is_fixed = self.has_effects(value);
            self.members[child].is_ordered = is_ordered && self.purity.judge_value(value).reads_names;
            self.members[parent].children.push(child);
        }
    }

    fn class(&mut self, class: &StmtClassDef) -> Option<()> {
        let is_dataclass = !class.decorator_list.is_empty();
        let mut decorators = class.decorator_list.iter().map(|decorator| called(&decorator.expression));
        let is_known = decorators.all(|decorator| self.purity.is_one_of(decorator, &["dataclass"]));
        if !is_known || !class.keywords().is_empty() || class.type_params.is_some() || class.body.len() > MOST_ENTRIES {
            return None;
        }
        // A dataclass's fields, their options, and which have defaults, make up its constructor.
        let mut outline = class.clone();
        outline.body.retain(|statement| is_dataclass && statement.is_ann_assign_stmt());
        for default in outline.body.iter_mut().filter_map(value_of) {
            self.blank_default(default);
        }
        self.add(&class.name, MemberKind::Class, Stmt::ClassDef(outline));
        let mut read_in_body = Vec::new();
        for statement in class.body.iter().filter(|statement| !is_bare_string(statement) && !statement.is_pass_stmt()) {
            let mut names = BodyNames::default();
            names.visit_stmt(statement);
            let (name, kind) = match statement {
                // As in `if debug: epochs = 1`. It always counts, and with it the members that it may replace.
                Stmt::If(_) if self.sets_only_plain_values(statement) => {
                    names.0.extend(Bindings::of(std::slice::from_ref(statement)).bound);
                    ("if", MemberKind::Value { is_plain: true })
                }
                Stmt::FunctionDef(function) => (function.name.as_str(), MemberKind::Method(self.method(function)?)),
                Stmt::ClassDef(inner) => (inner.name.as_str(), MemberKind::Value { is_plain: true }),
                _ => {
                    let (name, value) = assignment(statement)?;
                    let is_plain = value.is_none_or(|value| self.is_plain(value));
                    // The interpreter itself would hand the instance to `__init__ = setup`.
                    if name.starts_with("__") && !is_plain {
                        return None;
                    }
                    (name, MemberKind::Value { is_plain })
                }
            };
            let child = self.add(name, kind, statement.clone());
            // A dataclass reads an `InitVar`'s default by itself.
            let mut referred = self.members[child].facts.references.iter().flat_map(|(names, _)| names);
            let is_special_field = is_dataclass && referred.any(|name| name == "InitVar");
            // The interpreter calls dunder methods, and in a class `A` takes `__x` for `_A__x`.
            self.members[child].is_fixed |= is_special_field || (name.starts_with('_') && name.contains("__"));
            self.members[ROOT].children.push(child);
            read_in_body.push(names.0);
        }
        let has_effects = class.body.iter().any(|statement| self.purity.judge(statement).has_effects);
        self.link_entangled(&read_in_body, has_effects);
        Some(())
    }

    /// Takes a field's default out of a dataclass's outline. A factory stays unless it is a lambda with no
    /// effects, since the constructor calls it whether or not any code reads the field.
    fn blank_default(&self, value: &mut Expr) {
        let blank = || Expr::EllipsisLiteral(ExprEllipsisLiteral::default());
        let is_field = |value: &&mut ExprCall| self.purity.is_one_of(&value.func, &["field"]);
        let Some(field) = value.as_call_expr_mut().filter(is_field) else {
            *value = blank();
            return;
        };
        for keyword in field.arguments.keywords.iter_mut() {
            match (keyword.arg.as_deref(), &mut keyword.value) {
                (Some("default" | "metadata"), value) => *value = blank(),
                (Some("default_factory"), Expr::Lambda(factory))
                    if !self.purity.judge_value(&factory.body).has_effects =>
                {
                    *factory.body = blank();
                }
                _ => {}
            }
        }
    }

    /// Marks the members whose order matters: those that share a name, read one another, or read
    /// names beside a member with effects.
    fn link_entangled(&mut self, read_in_body: &[BTreeSet<String>], has_effects: bool) {
        let names = Vec::from_iter(self.members[1..].iter().map(|member| member.name.clone()));
        for (member, reads) in self.members[1..].iter_mut().zip(read_in_body) {
            let siblings = (1..).zip(&names);
            member.needs = siblings.filter(|(_, name)| reads.contains(*name)).map(|(position, _)| position).collect();
            member.is_fixed |= names.iter().filter(|name| **name == member.name).count() > 1;
            member.is_ordered = !member.needs.is_empty()
                || read_in_body.iter().any(|other| other.contains(&member.name))
                || (has_effects && member.reads_names);
        }
    }

    /// `None` if a decorator may register it or call it.
    fn method(&self, function: &StmtFunctionDef) -> Option<Method> {
        let mut decorators = Vec::new();
        for decorator in &function.decorator_list {
            let decorator = called(&decorator.expression);
            let known = ["staticmethod", "classmethod", "property", "cached_property", "cache", "lru_cache"];
            let names = dotted(decorator).0;
            let is_accessor = matches!(names[..], [own, "setter" | "deleter"] if own == function.name.as_str());
            if !is_accessor && !self.purity.is_one_of(decorator, &known) {
                return None;
            }
            decorators.extend(names.last().copied());
        }
        let has = |names: &[&str]| decorators.iter().any(|decorator| names.contains(decorator));
        let first = function.parameters.posonlyargs.iter().chain(&function.parameters.args).next();
        let receiver = if has(&["staticmethod"]) { None } else { Some(first?.name().to_string()) };
        let is_called_by_name = decorators.is_empty() && !function.name.starts_with("__");
        let returns_receiver = receiver.as_ref().is_some_and(|receiver| {
            let last = function.body.last().and_then(Stmt::as_return_stmt).and_then(|last| last.value.as_deref());
            last.is_some_and(|value| dotted(value) == (vec![receiver], true))
                && !Bindings::of(&function.body).bound.contains(receiver)
        });
        Some(Method {
            receiver,
            takes_class: has(&["classmethod"]) || ["__new__", "__class_getitem__"].contains(&function.name.as_str()),
            is_property: has(&["property", "cached_property", "setter", "deleter"]),
            returns_receiver: returns_receiver && is_called_by_name,
        })
    }

    fn sets_only_plain_values(&self, statement: &Stmt) -> bool {
        match statement {
            Stmt::If(choice) => {
                let others = choice.elif_else_clauses.iter().flat_map(|clause| &clause.body);
                choice.body.iter().chain(others).all(|inner| self.sets_only_plain_values(inner))
            }
            Stmt::Assign(assign) => assignment(statement).is_some() && self.is_plain(&assign.value),
            _ => false,
        }
    }

    fn is_plain(&self, value: &Expr) -> bool {
        match value {
            Expr::Call(call) => {
                self.purity.is_one_of(&call.func, &["Path", "dict", "list", "int", "float", "str", "field"])
            }
            Expr::Dict(_) | Expr::List(_) | Expr::Set(_) | Expr::Tuple(_) | Expr::FString(_) => true,
            Expr::BinOp(_) | Expr::UnaryOp(_) | Expr::Compare(_) => true,
            _ => value.is_literal_expr(),
        }
    }
}

/// The name and the value of `name = value` or `name: type = value`.
fn assignment(statement: &Stmt) -> Option<(&str, Option<&Expr>)> {
    let (target, value) = match statement {
        Stmt::Assign(assign) if assign.targets.len() == 1 => (&assign.targets[0], Some(&*assign.value)),
        Stmt::AnnAssign(assign) => (&*assign.target, assign.value.as_deref()),
        _ => return None,
    };
    Some((target.as_name_expr()?.id.as_str(), value))
}

fn is_literal(value: &Expr) -> bool {
    match value {
        Expr::List(list) => list.iter().all(is_literal),
        Expr::Tuple(tuple) => tuple.iter().all(is_literal),
        Expr::UnaryOp(signed) => signed.operand.is_number_literal_expr(),
        _ => value.is_literal_expr(),
    }
}

fn value_of(statement: &mut Stmt) -> Option<&mut Expr> {
    match statement {
        Stmt::Assign(assign) => Some(&mut assign.value),
        Stmt::AnnAssign(assign) => assign.value.as_deref_mut(),
        _ => None,
    }
}

/// `f` of the decorators `@f` and `@f(...)`.
fn called(decorator: &Expr) -> &Expr {
    decorator.as_call_expr().map_or(decorator, |call| &call.func)
}

fn emptied(table: &Expr) -> Expr {
    let mut table = table.clone();
    match &mut table {
        Expr::Dict(dict) => dict.items.clear(),
        Expr::Call(call) => call.arguments.keywords.clear(),
        _ => {}
    }
    table
}

fn returning(value: Expr) -> Stmt {
    Stmt::Return(StmtReturn { node_index: Default::default(), range: Default::default(), value: Some(Box::new(value)) })
}

/// The names that a statement of a class's body reads as the class is made.
#[derive(Default)]
struct BodyNames(BTreeSet<String>);

impl Visitor<'_> for BodyNames {
    fn visit_stmt(&mut self, statement: &Stmt) {
        match statement {
            Stmt::FunctionDef(function) => {
                function.decorator_list.iter().for_each(|decorator| self.visit_decorator(decorator));
                self.visit_parameters(&function.parameters);
            }
            _ => walk_stmt(self, statement),
        }
    }

    fn visit_expr(&mut self, expr: &Expr) {
        match expr {
            Expr::Name(name) if name.ctx.is_load() => drop(self.0.insert(name.id.to_string())),
            _ => walk_expr(self, expr),
        }
    }
}
