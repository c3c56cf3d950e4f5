//! Whether a top-level statement does nothing but bind names. One that does may be left out of
//! a key until something refers to it; whatever is in doubt has effects.

use std::collections::BTreeSet;

use ruff_python_ast::visitor::{Visitor, walk_expr};
use ruff_python_ast::{Comprehension, Decorator, Expr, Stmt, StmtFunctionDef};

use super::facts::{Import, has_own_metaclass, imports_of};
use super::scope::Bindings;
use super::text::dotted;

/// Decorators that wrap a definition and register it nowhere.
const INERT_DECORATORS: [&str; 19] = [
    "cache",
    "lru_cache",
    "cached_property",
    "wraps",
    "total_ordering",
    "singledispatch",
    "dataclass",
    "property",
    "setter",
    "staticmethod",
    "classmethod",
    "abstractmethod",
    "contextmanager",
    "overload",
    "final",
    "unique",
    "njit",
    "udf",
    "pandas_udf",
];
/// Calls that only make a value of their arguments.
const INERT_CALLS: [&str; 20] = [
    "Path",
    "PurePath",
    "compile",
    "getLogger",
    "namedtuple",
    "TypeVar",
    "NewType",
    "partial",
    "range",
    "len",
    "str",
    "int",
    "float",
    "date",
    "datetime",
    "timedelta",
    "Decimal",
    "field",
    "auto",
    "object",
];
/// These would use up an iterator that they were handed by name.
const COLLECTING_CALLS: [&str; 6] = ["dict", "list", "set", "frozenset", "tuple", "sorted"];

/// The libraries whose names those are. The same name from anywhere else may do anything.
const KNOWN_LIBRARIES: [&str; 16] = [
    "abc",
    "collections",
    "contextlib",
    "dataclasses",
    "datetime",
    "decimal",
    "enum",
    "functools",
    "logging",
    "math",
    "numba",
    "os",
    "pathlib",
    "pyspark",
    "re",
    "typing",
];

pub struct Purity {
    /// The names of a module that are neither builtin nor from a known library.
    own_names: BTreeSet<String>,
    /// Its own decorators that only wrap.
    wrappers: BTreeSet<String>,
}

/// What running a statement at import takes.
#[derive(Default)]
pub struct Verdict {
    pub has_effects: bool,
    /// It reads names as it runs, so its place among the statements with effects matters.
    pub reads_names: bool,
}

impl Purity {
    pub fn of(body: &[Stmt]) -> Self {
        let is_known = |import: &Import| {
            import.level == 0 && import.module.split('.').next().is_some_and(|top| KNOWN_LIBRARIES.contains(&top))
        };
        let own = body.iter().filter(|statement| !imports_of(statement).first().is_some_and(is_known));
        let own_names = own.flat_map(|statement| Bindings::of(std::slice::from_ref(statement)).bound).collect();
        let mut purity = Self { own_names, wrappers: BTreeSet::new() };
        for function in body.iter().filter_map(Stmt::as_function_def_stmt) {
            match function.decorator_list.is_empty() && purity.only_wraps(function) {
                true => purity.wrappers.insert(function.name.to_string()),
                false => purity.wrappers.remove(function.name.as_str()),
            };
        }
        purity
    }

    /// Whether it does nothing but define a function and return that. If that takes just a function
    /// in its turn, as in `@retry(3)`, it runs at import too and must be as plain.
    fn only_wraps(&self, function: &StmtFunctionDef) -> bool {
        function.body.iter().all(|statement| match statement {
            Stmt::Return(returned) => returned.value.as_deref().is_some_and(Expr::is_name_expr),
            Stmt::FunctionDef(inner) if inner.decorator_list.is_empty() && inner.parameters.vararg.is_none() => {
                self.only_wraps(inner)
            }
            other => !self.judge(other).has_effects,
        })
    }

    pub fn judge(&self, statement: &Stmt) -> Verdict {
        let mut judge = Judge { purity: self, verdict: Verdict::default() };
        judge.visit_stmt(statement);
        judge.verdict
    }

    pub fn judge_value(&self, value: &Expr) -> Verdict {
        let mut judge = Judge { purity: self, verdict: Verdict::default() };
        judge.visit_expr(value);
        judge.verdict
    }

    /// Whether an expression is one of these names, as a builtin or from a known library.
    pub fn is_one_of(&self, function: &Expr, inert: &[&str]) -> bool {
        let (names, is_whole) = dotted(function);
        is_whole && names.last().is_some_and(|name| inert.contains(name)) && !self.own_names.contains(names[0])
    }

    fn is_inert_call(&self, function: &Expr) -> bool {
        let on_a_path = |receiver: &Expr| receiver.as_call_expr().is_some_and(|call| self.is_inert_call(&call.func));
        match (function, &dotted(function).0[..]) {
            (Expr::Attribute(method), ["resolve" | "absolute"]) => on_a_path(&method.value),
            (_, ["os", "path", _] | ["math", _] | ["os", "getenv"] | ["os", "environ", "get"] | ["re", "compile"]) => {
                true
            }
            // `model.compile()` changes the model.
            (_, [_, .., "compile"]) => false,
            _ => self.is_one_of(function, &INERT_CALLS),
        }
    }
}

struct Judge<'a> {
    purity: &'a Purity,
    verdict: Verdict,
}

impl Visitor<'_> for Judge<'_> {
    fn visit_stmt(&mut self, statement: &Stmt) {
        match statement {
            Stmt::FunctionDef(function) => {
                function.decorator_list.iter().for_each(|decorator| self.visit_decorator(decorator));
                let defaults = function.parameters.iter_non_variadic_params().filter_map(|one| one.default());
                defaults.for_each(|default| self.visit_expr(default));
            }
            Stmt::ClassDef(class) => {
                class.decorator_list.iter().for_each(|decorator| self.visit_decorator(decorator));
                class.bases().iter().for_each(|base| self.visit_expr(base));
                self.verdict.has_effects |= has_own_metaclass(class) || class.keywords().len() > 1;
                self.visit_body(&class.body);
            }
            Stmt::Assign(assign) if assign.targets.iter().all(Expr::is_name_expr) => self.visit_expr(&assign.value),
            Stmt::Assign(assign) if assign.value.is_tuple_expr() && assign.targets.iter().all(is_names) => {
                self.visit_expr(&assign.value);
            }
            Stmt::AnnAssign(assign) if assign.target.is_name_expr() => {
                assign.value.iter().for_each(|value| self.visit_expr(value))
            }
            Stmt::Expr(bare) if bare.value.is_literal_expr() => {}
            Stmt::Pass(_) | Stmt::TypeAlias(_) => {}
            _ => self.verdict.has_effects = true,
        }
    }

    fn visit_decorator(&mut self, decorator: &Decorator) {
        let call = decorator.expression.as_call_expr();
        let function = call.map_or(&decorator.expression, |call| &call.func);
        let is_wrapper = function.as_name_expr().is_some_and(|name| self.purity.wrappers.contains(name.id.as_str()));
        self.verdict.has_effects |= !is_wrapper && !self.purity.is_one_of(function, &INERT_DECORATORS);
        call.iter().for_each(|call| self.visit_arguments(&call.arguments));
    }

    fn visit_comprehension(&mut self, comprehension: &Comprehension) {
        self.verdict.has_effects |= dotted(&comprehension.iter).1;
        self.visit_expr(&comprehension.iter);
        comprehension.ifs.iter().for_each(|test| self.visit_expr(test));
    }

    fn visit_expr(&mut self, expr: &Expr) {
        match expr {
            Expr::Name(_) => self.verdict.reads_names = true,
            Expr::Named(_) | Expr::Await(_) => self.verdict.has_effects = true,
            Expr::Call(call) => {
                let collects_literals = self.purity.is_one_of(&call.func, &COLLECTING_CALLS)
                    && !call.arguments.args.iter().any(|argument| dotted(argument).1);
                self.verdict.has_effects |= !collects_literals && !self.purity.is_inert_call(&call.func);
            }
            Expr::Lambda(lambda) => {
                return lambda.parameters.iter().for_each(|parameters| self.visit_parameters(parameters));
            }
            _ => {}
        }
        walk_expr(self, expr);
    }
}

fn is_names(target: &Expr) -> bool {
    target.as_tuple_expr().is_some_and(|tuple| tuple.elts.iter().all(Expr::is_name_expr))
}
