//! Recognizes the calls that load a config file, and whose file's bytes go nowhere else.

use ruff_python_ast::visitor::{Visitor, walk_expr};
use ruff_python_ast::{Expr, ExprCall, Stmt, StmtWith};

use crate::python::facts::Aliases;
use crate::python::reach::Reach;
use crate::python::text::dotted;

/// `python/ckb/_worker/config_hook.py` announces the calls of these as they happen.
const LIBRARIES: [&str; 5] = ["yaml", "json", "tomllib", "tomli", "toml"];
const FUNCTIONS: [&str; 4] = ["load", "loads", "safe_load", "full_load"];

fn is_loader(aliases: &Aliases, names: &[&str]) -> bool {
    matches!(&aliases.expand(names)[..], [library, function] if LIBRARIES.contains(&library.as_str()) && FUNCTIONS.contains(&function.as_str()))
}

/// Whether the code that was reached names a loader.
pub fn are_in(reach: &Reach) -> bool {
    reach.code().any(|(module, _, facts)| {
        let aliases = &reach.loaded[module].module.aliases;
        facts.references.iter().any(|(names, _)| is_loader(aliases, &Vec::from_iter(names.iter().map(String::as_str))))
    })
}

/// `sole_uses` are the variables that hold a file or its text, and that the code uses once.
pub fn is_load(call: &ExprCall, aliases: &Aliases, sole_uses: &[String]) -> bool {
    let (names, true) = dotted(&call.func) else { return false };
    let Some((source, others)) = call.arguments.args.split_first().filter(|_| is_loader(aliases, &names)) else {
        return false;
    };
    // A hook or a loader of the user's own sees every value.
    let is_stock_loader = |argument: &Expr| matches!(&aliases.expand(&dotted(argument).0)[..], [library, class] if library == "yaml" && class.ends_with("Loader"));
    let keywords = call.arguments.keywords.iter().map(|keyword| &keyword.value);
    others.iter().chain(keywords).all(is_stock_loader) && is_file_or_text(source, sole_uses)
}

fn is_file_or_text(expr: &Expr, sole_uses: &[String]) -> bool {
    match expr {
        Expr::Name(name) => sole_uses.iter().any(|other| *other == name.id),
        Expr::Call(call) => match &*call.func {
            Expr::Name(function) => function.id == "open",
            Expr::Attribute(method) if method.attr.as_str() == "read" => {
                call.arguments.is_empty() && is_file_or_text(&method.value, sole_uses)
            }
            Expr::Attribute(method) => ["open", "read_text", "read_bytes"].contains(&method.attr.as_str()),
            _ => false,
        },
        _ => false,
    }
}

/// The files that a `with` statement opens and uses once.
pub fn sole_uses_in_block(block: &StmtWith) -> Vec<String> {
    let files = block.items.iter().filter(|item| is_file_or_text(&item.context_expr, &[]));
    let names = files.filter_map(|item| Some(item.optional_vars.as_ref()?.as_name_expr()?.id.to_string()));
    names.filter(|name| mentions(&block.body, name) == 1).collect()
}

/// The variables of a function that are assigned a file or its text, and are used once.
pub fn sole_uses_in_function(body: &[Stmt]) -> Vec<String> {
    let is_shared = body.iter().any(|statement| statement.is_global_stmt() || statement.is_nonlocal_stmt());
    let assignments =
        body.iter().filter_map(Stmt::as_assign_stmt).filter(|assign| !is_shared && is_file_or_text(&assign.value, &[]));
    let names = assignments.filter_map(|assign| match &assign.targets[..] {
        [Expr::Name(name)] => Some(name.id.to_string()),
        _ => None,
    });
    names.filter(|name| mentions(body, name) == 2).collect()
}

/// How often code names a variable, other than to close it.
fn mentions(body: &[Stmt], name: &str) -> usize {
    struct Counter<'a>(&'a str, usize);

    impl Visitor<'_> for Counter<'_> {
        fn visit_expr(&mut self, expr: &Expr) {
            match expr {
                Expr::Attribute(method) if method.attr.as_str() == "close" && method.value.is_name_expr() => {}
                Expr::Name(name) if name.id == self.0 => self.1 += 1,
                _ => walk_expr(self, expr),
            }
        }
    }

    let mut counter = Counter(name, 0);
    counter.visit_body(body);
    counter.1
}
