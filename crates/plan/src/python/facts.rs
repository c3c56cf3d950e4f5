//! One walk over a top-level statement, for all that it refers to: names, modules, paths,
//! variables of the environment, and the ways of reaching code that no analysis can follow.

use std::collections::{BTreeSet, HashMap, HashSet};

use ckb_model::is_name;
use ruff_python_ast::visitor::{Visitor, walk_expr, walk_stmt};
use ruff_python_ast::{Comprehension, Expr, ExprCall, Operator, Parameters, Stmt};
use ruff_text_size::{Ranged, TextRange};

use super::scope::{Bindings, bound_name};
use super::text::{Folder, Term, Text, dotted, environment_key, is_path_call, join, known};
use crate::mention::Usage;

const WRITING_PREFIXES: [&str; 5] = ["to_", "write", "save", "sink_", "export"];
const WRITING_CALLS: [&str; 8] =
    ["imwrite", "imsave", "touch", "tofile", "ExcelWriter", "ParquetWriter", "FileHandler", "FileLock"];
const READING_PREFIXES: [&str; 4] = ["read", "scan", "load", "from_"];
const READING_CALLS: [&str; 17] = [
    "listdir",
    "walk",
    "glob",
    "iglob",
    "iterdir",
    "dataset",
    "ParquetDataset",
    "ParquetFile",
    "parquet",
    "csv",
    "json",
    "imread",
    "genfromtxt",
    "ImageFolder",
    "getsize",
    "urlopen",
    "run_path",
];
const OPENING_CALLS: [&str; 6] = ["open", "File", "ZipFile", "GzipFile", "TarFile", "memmap"];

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
    pub dynamic_imports: Vec<Text>,
    pub paths: Vec<(Text, Usage)>,
    pub module_folders: Vec<Text>,
    pub working_folders: Vec<Text>,
    pub variables: Vec<Text>,
    pub commands: Vec<Text>,
    /// String literals that could be names.
    pub words: BTreeSet<String>,
    pub sight: Sight,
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
    /// It changes variables that a package may read when it is imported.
    pub sets_environment: bool,
}

#[derive(Default)]
struct Scope {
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
    in_annotation: bool,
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
        // The value is folded for the name's sake, and must still be seen as a path by itself.
        let absorbed = std::mem::take(&mut self.absorbed);
        let value =
            value.filter(|_| target.is_name_expr()).map_or_else(|| vec![Term::Unknown], |value| self.fold(value));
        self.absorbed = absorbed;
        for name in Bindings::of_target(target).bound {
            match self.scopes.last_mut() {
                Some(scope) => drop(scope.values.insert(name, value.clone())),
                None if self.class_depth > 0 => {}
                None => {
                    let (latest, times) = self.top_values.entry(name).or_default();
                    (*latest, *times) = (value.clone(), *times + 1);
                }
            }
        }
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
        self.scopes.push(Scope { names: &bound - &declared_global, values: values.collect() });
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
    }

    fn call(&mut self, call: &ExprCall) {
        let (names, _) = dotted(&call.func);
        let (Some(name), first) = (names.last().copied(), call.arguments.args.first()) else { return };
        let receiver = call.func.as_attribute_expr().map(|attribute| &*attribute.value);
        let second = call.arguments.args.get(1);
        let keywords = || {
            call.arguments.keywords.iter().map(|keyword| (keyword.arg.as_deref().unwrap_or_default(), &keyword.value))
        };
        let named_path = keywords().find(|(key, _)| {
            ["path", "file", "fname", "source", "where", "name"].iter().any(|part| key.contains(part))
        });
        let path = first.or(named_path.map(|(_, value)| value));
        keywords().for_each(|(key, _)| self.watch(&[key]));
        match names[..] {
            ["vars" | "locals" | "dir"] if first.is_none() => self.facts.sight.own_module |= self.scopes.is_empty(),
            [.., "path", "insert" | "append"] | [.., "addsitedir"] => {
                let folder = call.arguments.args.last().map(|folder| self.fold(folder));
                self.facts.module_folders.extend(folder);
            }
            [.., "import_module" | "__import__" | "run_module"] => {
                let module = first.map_or_else(|| vec![Term::Unknown], |module| self.fold(module));
                self.facts.dynamic_imports.push(module);
            }
            [.., "chdir"] => {
                let folder = first.map(|folder| self.fold(folder));
                self.facts.working_folders.extend(folder);
            }
            ["subprocess", _] | ["os", "system" | "popen"] | ["check_call" | "check_output" | "Popen"] => {
                self.command(first)
            }
            [.., "expandvars"] => {
                let command = first.map(|text| [vec![Term::Known("cat ".into())], self.fold(text)].concat());
                self.facts.commands.extend(command);
            }
            [.., "write_text" | "write_bytes"] => self.path(receiver, Usage::Written),
            [.., "read_text" | "read_bytes"] => self.path(receiver, Usage::Read),
            [.., "glob" | "rglob"] if receiver.is_some() && names != ["glob", "glob"] => {
                if let Some((folder, pattern)) = receiver.zip(first) {
                    let between = vec![Term::Known(if name == "glob" { "." } else { "**" }.into())];
                    let text = join(join(self.fold(folder), between), self.fold(pattern));
                    self.facts.paths.push((text, Usage::Read));
                }
            }
            [.., "mkdir" | "makedirs" | "unlink" | "rmtree" | "rmdir"] | ["os", "remove"] => {
                self.path(first.or(receiver), Usage::Managed);
            }
            ["shutil", "copy" | "copy2" | "copyfile" | "copytree" | "move"]
            | ["os", "rename" | "replace" | "link" | "symlink"] => {
                self.path(
                    first,
                    if ["move", "rename", "replace"].contains(&name) { Usage::Edited } else { Usage::Read },
                );
                self.path(second, Usage::Written);
            }
            [.., "dump" | "write_table" | "write_feather" | "write_dataset"] | ["torch", "save"] => {
                self.path(second, Usage::Written)
            }
            [.., "basicConfig"] => {
                self.path(call.arguments.find_keyword("filename").map(|keyword| &keyword.value), Usage::Written)
            }
            ["os", "open"] => self.path(
                first,
                if second.is_some_and(|flags| flags.is_bin_op_expr()) { Usage::Written } else { Usage::Read },
            ),
            _ if OPENING_CALLS.contains(&name) => self.opening(call, receiver),
            // What a file object writes is its content, not a path.
            [.., "write" | "writelines" | "writerow"] => {}
            _ if WRITING_CALLS.contains(&name)
                || WRITING_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
                || is_spark_write(&call.func) =>
            {
                self.path(path.or(receiver.filter(|_| name == "touch")), Usage::Written);
            }
            _ if READING_CALLS.contains(&name) || READING_PREFIXES.iter().any(|prefix| name.starts_with(prefix)) => {
                self.path(path.or(receiver.filter(|_| name == "iterdir")), Usage::Read);
            }
            [.., "exists" | "isdir" | "is_dir"] => self.path(first.or(receiver), Usage::Path),
            _ => {}
        }
    }

    /// `open(path, mode)` or `path.open(mode)`.
    fn opening(&mut self, call: &ExprCall, receiver: Option<&Expr>) {
        let as_mode = |expr: &Expr| {
            let mode = expr.as_string_literal_expr()?.value.to_str().split([':', '|']).next()?;
            (!mode.is_empty() && mode.len() <= 3 && mode.chars().all(|c| "rwaxbt+".contains(c)))
                .then(|| mode.to_owned())
        };
        let first = call.arguments.find_argument_value("file", 0);
        let is_method = receiver.is_some() && first.is_none_or(|first| as_mode(first).is_some());
        let mode =
            call.arguments.find_argument_value("mode", usize::from(!is_method)).and_then(as_mode).unwrap_or_default();
        let usage = match mode {
            _ if mode.contains(['w', 'a', 'x']) => Usage::Written,
            _ if mode.contains('+') => Usage::Edited,
            _ => Usage::Read,
        };
        self.path(if is_method { receiver } else { first }, usage);
    }

    /// A command line, or a list of words, as shell text.
    fn command(&mut self, command: Option<&Expr>) {
        let text = match command {
            Some(Expr::List(words)) => Vec::from_iter(words.elts.iter().flat_map(|word| {
                let text = if dotted(word).0 == ["sys", "executable"] {
                    vec![Term::Known("python3".into())]
                } else {
                    self.fold(word)
                };
                let quoted = known(&text).map(|word| vec![Term::Known(format!("'{}'", word.replace('\'', r"'\''")))]);
                quoted.unwrap_or(text).into_iter().chain([Term::Known(" ".into())])
            })),
            Some(line) => self.fold(line),
            None => return,
        };
        self.facts.commands.push(text);
    }
}

/// `df.write.mode(...).parquet`.
fn is_spark_write(function: &Expr) -> bool {
    match function {
        Expr::Attribute(attribute) => attribute.attr.as_str() == "write" || is_spark_write(&attribute.value),
        Expr::Call(call) => is_spark_write(&call.func),
        _ => false,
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
                self.facts.sight.subclasses |=
                    class.keywords().iter().any(|keyword| keyword.arg.as_deref() == Some("metaclass"));
                self.class_depth += 1;
                walk_stmt(self, statement);
                self.class_depth -= 1;
            }
            Stmt::Import(_) | Stmt::ImportFrom(_) => {
                for import in imports_of(statement) {
                    let module = import.module.split('.');
                    self.watch(&Vec::from_iter(module.chain(import.member.as_deref())));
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
