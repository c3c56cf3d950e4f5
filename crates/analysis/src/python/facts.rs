//! One walk over a top-level statement, for all that it refers to: names, modules, paths,
//! variables of the environment, and the ways of reaching code that no analysis can follow.

mod calls;

use std::collections::{BTreeSet, HashMap, HashSet};

use ckb_model::is_name;
use ruff_python_ast::visitor::{Visitor, walk_expr, walk_stmt};
use ruff_python_ast::{Comprehension, Expr, Operator, Parameters, Stmt, StmtClassDef};
use ruff_text_size::{Ranged, TextRange};

use super::scope::{Bindings, bound_name};
use super::text::{Folder, Term, Text, dotted, environment_key, is_path_call};
use crate::mention::Usage;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Import {
    pub module: String,
    /// The number of dots before `module`.
    pub level: u32,
    /// What `from` takes from the module.
    pub member: Option<String>,
    pub binds: String,
    /// `import a.b` loads `a.b` and binds `a`.
    pub binds_package: bool,
}

#[derive(Debug, Default)]
pub struct Facts {
    /// Dotted names, and whether the first can be a name of the module's top level.
    pub references: BTreeSet<(Vec<String>, bool)>,
    pub imports: Vec<Import>,
    /// Its imports may be used elsewhere, by way of `global` or a class.
    pub shares_imports: bool,
    pub dynamic_imports: Vec<Text>,
    pub paths: Vec<(Text, Usage)>,
    pub module_folders: Vec<Text>,
    pub working_folders: Vec<Text>,
    pub variables: Vec<Text>,
    pub commands: Vec<Text>,
    /// String literals that could be names.
    pub words: BTreeSet<String>,
    /// The dotted words of strings that a library may look up as variables, each with its `@` if it has one.
    pub named_in_strings: BTreeSet<String>,
    pub queries: Vec<Query>,
    pub converts_to_pandas: bool,
    pub sight: Sight,
}

/// Text that a call may hand to a library which looks names up among its caller's variables.
#[derive(Debug)]
pub enum Query {
    Sql(Text),
    /// For `query` or `eval`, unless it is a literal.
    Pandas(Text),
}

/// What the code can see beyond the names that it spells out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sight {
    pub own_module: bool,
    pub every_module: bool,
    pub docstrings: bool,
    pub source_text: bool,
    pub subclasses: bool,
    /// Data files beside the module.
    pub resources: bool,
    /// It holds the whole environment, and may look up any name in it.
    pub any_variable: bool,
    /// It changes variables that a package may read when it is imported.
    pub sets_environment: bool,
}

#[derive(Default)]
struct Scope {
    is_function: bool,
    names: BTreeSet<String>,
    values: HashMap<String, Text>,
}

/// Walks the statements of one module in order, remembering the strings that they assign.
#[derive(Default)]
pub struct Walker {
    facts: Facts,
    /// The latest value of each top-level name, and how often it has been assigned.
    pub top_values: HashMap<String, (Text, usize)>,
    /// Functions and comprehensions. A class hides no name from the functions in it.
    scopes: Vec<Scope>,
    class_depth: usize,
    absorbed: HashSet<TextRange>,
    /// The expressions that look up one variable of the environment.
    lookups: Vec<TextRange>,
    pub aliases: Aliases,
    in_annotation: bool,
}

/// The dotted name that each alias of an import stands for.
#[derive(Clone, Debug, Default)]
pub struct Aliases(HashMap<String, Vec<String>>);

impl Aliases {
    pub fn learn(&mut self, statement: &Stmt) {
        for import in imports_of(statement).into_iter().filter(|import| !import.binds_package && import.level == 0) {
            let names = import.module.trim_start_matches('_').split('.').map(str::to_owned).chain(import.member);
            self.0.insert(import.binds, names.collect());
        }
    }

    /// A dotted name as its library spells it: `pickle.load` for `pkl.load`.
    pub fn expand(&self, names: &[&str]) -> Vec<String> {
        let start = names.first().and_then(|first| self.0.get(*first));
        let rest = names.iter().skip(usize::from(start.is_some())).map(|name| (*name).to_owned());
        start.into_iter().flatten().cloned().chain(rest).collect()
    }
}

pub fn imports_of(statement: &Stmt) -> Vec<Import> {
    match statement {
        Stmt::Import(import) => Vec::from_iter(import.names.iter().map(|alias| Import {
            module: alias.name.to_string(),
            level: 0,
            member: None,
            binds: bound_name(alias).to_owned(),
            binds_package: alias.asname.is_none(),
        })),
        Stmt::ImportFrom(import) => Vec::from_iter(import.names.iter().map(|alias| Import {
            module: import.module.as_ref().map(ToString::to_string).unwrap_or_default(),
            level: import.level,
            member: Some(alias.name.to_string()),
            binds: bound_name(alias).to_owned(),
            binds_package: false,
        })),
        _ => Vec::new(),
    }
}

pub fn has_own_metaclass(class: &StmtClassDef) -> bool {
    let metaclass = class.keywords().iter().find(|keyword| keyword.arg.as_deref() == Some("metaclass"));
    metaclass.is_some_and(|keyword| dotted(&keyword.value).0.last() != Some(&"ABCMeta"))
}

impl Walker {
    pub fn facts_of(&mut self, statement: &Stmt) -> Facts {
        self.visit_stmt(statement);
        std::mem::take(&mut self.facts)
    }

    fn fold(&mut self, expr: &Expr) -> Text {
        let (scopes, top_values) = (&self.scopes, &self.top_values);
        let value_of = |name: &str| match scopes.iter().rfind(|scope| scope.names.contains(name)) {
            Some(scope) => scope.values.get(name).cloned().unwrap_or_else(|| vec![Term::Unknown]),
            None => match top_values.get(name) {
                Some((value, _)) if scopes.is_empty() => value.clone(),
                _ => vec![Term::Global(vec![name.to_owned()])],
            },
        };
        Folder { value_of: &value_of, absorbed: &mut self.absorbed }.fold(expr)
    }

    fn assign(&mut self, target: &Expr, value: Option<&Expr>) {
        // A table of paths is remembered entry by entry, as `PATHS.clean`.
        if let (Expr::Name(name), Some(Expr::Dict(table)), true) = (target, value, self.scopes.is_empty()) {
            for (key, entry) in
                table.iter().filter_map(|item| Some((item.key.as_ref()?.as_string_literal_expr()?, &item.value)))
            {
                let text = self.fold_for_a_name(entry);
                self.set_top_value(format!("{}.{}", name.id, key.value), text);
            }
            return;
        }
        let value = value
            .filter(|_| target.is_name_expr())
            .map_or_else(|| vec![Term::Unknown], |value| self.fold_for_a_name(value));
        for name in Bindings::of_target(target).bound {
            match self.scopes.last_mut() {
                Some(scope) => drop(scope.values.insert(name, value.clone())),
                None if self.class_depth > 0 => {}
                None => self.set_top_value(name, value.clone()),
            }
        }
    }

    /// The value must still be seen as a path by itself, so it does not count as absorbed.
    fn fold_for_a_name(&mut self, value: &Expr) -> Text {
        let absorbed = std::mem::take(&mut self.absorbed);
        let text = self.fold(value);
        self.absorbed = absorbed;
        text
    }

    fn set_top_value(&mut self, name: String, value: Text) {
        let (latest, times) = self.top_values.entry(name).or_default();
        (*latest, *times) = (value, *times + 1);
    }

    fn path(&mut self, expr: Option<&Expr>, usage: Usage) {
        match expr {
            Some(Expr::List(list)) => list.elts.iter().for_each(|item| self.path(Some(item), usage)),
            Some(expr) => {
                let text = self.fold(expr);
                self.facts.paths.push((text, usage));
            }
            None => {}
        }
    }

    fn enter_function(&mut self, parameters: Option<&Parameters>, body: &[Stmt]) {
        let Bindings { mut bound, declared_global } = Bindings::of(body);
        let arguments: Vec<String> =
            parameters.iter().flat_map(|all| all.iter()).map(|one| one.name().to_string()).collect();
        bound.extend(arguments.iter().cloned());
        // A nested function may assign to a global that this one hides.
        for scope in &mut self.scopes {
            scope.names.retain(|name| !declared_global.contains(name));
        }
        let is_top_level = self.scopes.is_empty() && self.class_depth == 0;
        let values =
            arguments.into_iter().filter(|_| is_top_level).map(|name| (name.clone(), vec![Term::Argument(name)]));
        self.scopes.push(Scope { is_function: true, names: &bound - &declared_global, values: values.collect() });
    }

    fn comprehension(&mut self, generators: &[Comprehension], results: &[Option<&Expr>]) {
        self.scopes.push(Scope::default());
        for generator in generators {
            self.visit_expr(&generator.iter);
            if let Some(scope) = self.scopes.last_mut() {
                scope.names.extend(Bindings::of_target(&generator.target).bound);
            }
            self.visit_expr(&generator.target);
            generator.ifs.iter().for_each(|test| self.visit_expr(test));
        }
        results.iter().flatten().for_each(|result| self.visit_expr(result));
        self.scopes.pop();
    }

    fn refer(&mut self, names: &[&str]) {
        let is_global = !self.scopes.iter().any(|scope| scope.names.contains(names[0]));
        self.facts.references.insert((names.iter().map(|name| (*name).to_owned()).collect(), is_global));
        if is_global && ["globals", "eval", "exec", "help"].contains(&names[0]) {
            self.facts.sight.own_module = true;
            self.facts.sight.docstrings |= names[0] == "help";
        }
    }

    fn watch(&mut self, names: &[&str]) {
        let unaliased = self.aliases.expand(names);
        let names = &Vec::from_iter(unaliased.iter().map(String::as_str))[..];
        let sight = &mut self.facts.sight;
        for name in names {
            match *name {
                "__doc__" | "getdoc" | "doctest" | "pydoc" => sight.docstrings = true,
                "getsource" | "getsourcelines" | "linecache" | "co_firstlineno" | "f_lineno" => {
                    sight.source_text = true
                }
                "_getframe" | "currentframe" | "__globals__" | "f_globals" | "getmodule" => sight.every_module = true,
                "__subclasses__" | "__init_subclass__" => sight.subclasses = true,
                "resources" | "get_data" | "pkg_resources" => sight.resources = true,
                _ => {}
            }
        }
        sight.sets_environment |=
            matches!(names, [.., "environ", "setdefault" | "update" | "pop"] | [.., "putenv" | "load_dotenv"]);
        // A pickle names its classes in the data, where no analysis of the code can see them.
        sight.every_module |= matches!(
            names,
            ["sys", "modules", ..]
                | ["inspect", "stack"]
                | [.., "read_pickle" | "Unpickler" | "allow_pickle"]
                | ["pickle" | "joblib" | "dill" | "cloudpickle" | "torch" | "shelve", "load" | "loads" | "open"]
        );
    }

    /// Names that a library looks up in its caller's scope: `df.query("a > @limit")`, the model
    /// formula `"y ~ f(x)"`, and annotations in quotes.
    fn string(&mut self, text: &str) {
        if is_name(text) {
            self.facts.words.insert(text.to_owned());
            self.watch(&[text]);
        }
        if self.in_annotation || text.contains(['@', '~']) {
            let words =
                text.split(|c: char| !c.is_alphanumeric() && c != '_' && c != '.').filter(|word| !word.is_empty());
            words.for_each(|word| self.refer(&Vec::from_iter(word.split('.'))));
        }
        if text.contains(['@', '~']) {
            let spaced = text.replace('@', " @");
            let words = spaced.split(|c: char| !c.is_alphanumeric() && !"_.@".contains(c));
            let looked_up = words.filter(|word| word.starts_with('@') || text.contains('~'));
            self.facts.named_in_strings.extend(looked_up.map(str::to_owned));
        }
    }
}

impl Visitor<'_> for Walker {
    fn visit_stmt(&mut self, statement: &Stmt) {
        match statement {
            Stmt::FunctionDef(function) => {
                function.decorator_list.iter().for_each(|decorator| self.visit_decorator(decorator));
                function.type_params.iter().for_each(|parameters| self.visit_type_params(parameters));
                self.visit_parameters(&function.parameters);
                function.returns.iter().for_each(|annotation| self.visit_annotation(annotation));
                self.watch(&[function.name.as_str()]);
                self.enter_function(Some(&function.parameters), &function.body);
                self.visit_body(&function.body);
                self.scopes.pop();
            }
            Stmt::ClassDef(class) => {
                self.facts.sight.subclasses |= has_own_metaclass(class);
                self.class_depth += 1;
                walk_stmt(self, statement);
                self.class_depth -= 1;
            }
            Stmt::Global(_) => self.facts.shares_imports = true,
            Stmt::Import(_) | Stmt::ImportFrom(_) => {
                self.aliases.learn(statement);
                for import in imports_of(statement) {
                    let member = import.member.as_deref().filter(|member| ["environ", "getenv"].contains(member));
                    self.facts.sight.any_variable |= member.is_some_and(|member| member != import.binds);
                    self.facts.shares_imports |= self.class_depth > 0;
                    self.facts.imports.push(import);
                }
            }
            // A docstring or a note names nothing.
            Stmt::Expr(bare) if bare.value.is_string_literal_expr() => {}
            Stmt::For(each) => {
                self.assign(&each.target, None);
                walk_stmt(self, statement);
            }
            _ => {
                walk_stmt(self, statement);
                match statement {
                    Stmt::Assign(assign) => {
                        assign.targets.iter().for_each(|target| self.assign(target, Some(&assign.value)))
                    }
                    Stmt::AnnAssign(assign) => self.assign(&assign.target, assign.value.as_deref()),
                    Stmt::AugAssign(assign) => self.assign(&assign.target, None),
                    _ => {}
                }
            }
        }
    }

    fn visit_annotation(&mut self, annotation: &Expr) {
        let outer = std::mem::replace(&mut self.in_annotation, true);
        self.visit_expr(annotation);
        self.in_annotation = outer;
    }

    fn visit_expr(&mut self, expr: &Expr) {
        if let Some(key) = environment_key(expr) {
            let name = self.fold(key);
            self.facts.variables.push(name);
            self.lookups.push(expr.range());
            self.facts.sight.sets_environment |= expr.as_subscript_expr().is_some_and(|item| !item.ctx.is_load());
        }
        let usage = match expr {
            Expr::StringLiteral(_) | Expr::FString(_) => Some(Usage::Literal),
            Expr::BinOp(operation) if operation.op == Operator::Div => Some(Usage::Path),
            Expr::BinOp(operation) if matches!(operation.op, Operator::Add | Operator::Mod) => Some(Usage::Literal),
            Expr::Call(call) if is_path_call(call) => Some(Usage::Path),
            Expr::Call(call) if dotted(&call.func).0.last() == Some(&"format") => Some(Usage::Literal),
            _ => environment_key(expr).map(|_| Usage::Literal),
        };
        if let Some(usage) = usage.filter(|_| !self.absorbed.contains(&expr.range())) {
            self.path(Some(expr), usage);
        }
        match expr {
            Expr::Name(_) | Expr::Attribute(_) => {
                let (names, is_whole) = dotted(expr);
                self.watch(&names);
                self.facts.sight.any_variable |= names.contains(&"environ")
                    && !self.lookups.iter().any(|lookup| lookup.contains_range(expr.range()));
                if is_whole { self.refer(&names) } else { walk_expr(self, expr) }
            }
            Expr::StringLiteral(string) => self.string(string.value.to_str()),
            Expr::FString(string) => {
                let literals = string.value.elements().filter_map(|element| element.as_literal());
                literals.for_each(|literal| self.string(&literal.value));
                walk_expr(self, expr);
            }
            Expr::Lambda(lambda) => {
                lambda.parameters.iter().for_each(|parameters| self.visit_parameters(parameters));
                self.enter_function(lambda.parameters.as_deref(), &[]);
                self.visit_expr(&lambda.body);
                self.scopes.pop();
            }
            Expr::ListComp(list) => self.comprehension(&list.generators, &[Some(&list.elt)]),
            Expr::SetComp(set) => self.comprehension(&set.generators, &[Some(&set.elt)]),
            Expr::Generator(generator) => self.comprehension(&generator.generators, &[Some(&generator.elt)]),
            Expr::DictComp(dict) => self.comprehension(&dict.generators, &[dict.key.as_deref(), Some(&dict.value)]),
            Expr::Call(call) => {
                self.call(call);
                walk_expr(self, expr);
            }
            _ => walk_expr(self, expr),
        }
    }
}
