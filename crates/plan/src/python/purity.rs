//! Whether a top-level statement does nothing but bind names. One that does may be left out of
//! a key until something refers to it; whatever is in doubt has effects.

use std::collections::BTreeSet;

use ruff_python_ast::visitor::{Visitor, walk_expr};
use ruff_python_ast::{Comprehension, Decorator, Expr, Stmt};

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

/// Knows the names that the module defines itself, since those may mean anything.
pub struct Purity<'a> {
    pub own_names: &'a BTreeSet<String>,
}

/// What running a statement at import takes.
#[derive(Default)]
pub struct Verdict {
    pub has_effects: bool,
    /// It reads names as it runs, so its place among the statements with effects matters.
    pub reads_names: bool,
}

impl Purity<'_> {
    pub fn judge(&self, statement: &Stmt) -> Verdict {
        let mut judge = Judge { purity: self, verdict: Verdict::default() };
        judge.visit_stmt(statement);
        judge.verdict
    }

    fn is_one_of(&self, function: &Expr, inert: &[&str]) -> bool {
        let (names, is_whole) = dotted(function);
        is_whole && names.last().is_some_and(|name| inert.contains(name)) && !self.own_names.contains(names[0])
    }

    fn is_inert_call(&self, function: &Expr) -> bool {
        let on_a_path = |receiver: &Expr| receiver.as_call_expr().is_some_and(|call| self.is_inert_call(&call.func));
        match (function, &dotted(function).0[..]) {
            (Expr::Attribute(method), ["resolve" | "absolute"]) => on_a_path(&method.value),
            (_, ["os", "path", _] | ["os", "getenv"] | ["os", "environ", "get"] | ["re", "compile"]) => true,
            // `model.compile()` changes the model.
            (_, [_, .., "compile"]) => false,
            _ => self.is_one_of(function, &INERT_CALLS),
        }
    }
}

struct Judge<'a> {
    purity: &'a Purity<'a>,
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
                self.verdict.has_effects |= !class.keywords().is_empty();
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
        self.verdict.has_effects |= !self.purity.is_one_of(function, &INERT_DECORATORS);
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
