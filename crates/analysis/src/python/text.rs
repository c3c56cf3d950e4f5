//! Works out the text of an expression that builds a string or a path, as far as it can be known.

use std::collections::HashSet;

use ruff_python_ast::{Expr, ExprCall, FStringPart, InterpolatedStringElement, Operator};
use ruff_text_size::{Ranged, TextRange};

/// Assignments that feed on each other could otherwise double a text at every line.
const MAX_TERMS: usize = 48;
const MAX_LENGTH: usize = 1 << 16;

pub type Text = Vec<Term>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Term {
    Known(String),
    /// `__file__`.
    OwnFile,
    Environment(String),
    /// An argument of the top-level function that holds the expression.
    Argument(String),
    /// A dotted name that starts at the top level of the module.
    Global(Vec<String>),
    Unknown,
}

pub fn known(text: &[Term]) -> Option<&str> {
    match text {
        [Term::Known(text)] => Some(text),
        _ => None,
    }
}

pub fn concat(parts: impl IntoIterator<Item = Term>) -> Text {
    let mut text = Text::new();
    for term in parts {
        match (text.last_mut(), term) {
            (Some(Term::Known(last)), Term::Known(next)) => last.push_str(&next),
            (_, term) => text.push(term),
        }
    }
    let is_long = |term: &Term| matches!(term, Term::Known(text) if text.len() > MAX_LENGTH);
    if text.len() > MAX_TERMS || text.iter().any(is_long) { vec![Term::Unknown] } else { text }
}

fn literal(text: &str) -> Text {
    vec![Term::Known(text.to_owned())]
}

pub fn join(folder: Text, name: Text) -> Text {
    match name.first() {
        Some(Term::Known(start)) if start.starts_with('/') => name,
        _ => concat([folder, literal("/"), name].concat()),
    }
}

/// The names of `a.b.c`, or of as much of it as follows the last call or subscript, and whether
/// that is all of it.
pub fn dotted(expr: &Expr) -> (Vec<&str>, bool) {
    match expr {
        Expr::Name(name) => (vec![name.id.as_str()], true),
        Expr::Attribute(attribute) => {
            let (mut names, is_whole) = dotted(&attribute.value);
            names.push(attribute.attr.as_str());
            (names, is_whole)
        }
        _ => (Vec::new(), false),
    }
}

/// Whether a call makes a path of its arguments, so that one which names a folder means it.
pub fn is_path_call(call: &ExprCall) -> bool {
    match dotted(&call.func).0[..] {
        [.., "Path" | "PurePath" | "PosixPath" | "joinpath" | "with_name"] | [.., "path" | "osp", "join"] => true,
        ["join"] => call.func.is_name_expr(),
        _ => false,
    }
}

/// The variable that `os.getenv(...)` or `os.environ[...]` asks for.
pub fn environment_key(expr: &Expr) -> Option<&Expr> {
    match expr {
        Expr::Subscript(item) if dotted(&item.value).0.last() == Some(&"environ") => Some(&item.slice),
        Expr::Compare(test) => (dotted(test.comparators.first()?).0.last() == Some(&"environ")).then_some(&test.left),
        Expr::Call(call) => match dotted(&call.func).0[..] {
            [.., "getenv"] | [.., "environ", "get" | "pop" | "setdefault"] => {
                call.arguments.find_argument_value("key", 0)
            }
            _ => None,
        },
        _ => None,
    }
}

pub struct Folder<'a> {
    pub value_of: &'a dyn Fn(&str) -> Text,
    /// The expressions that have become part of a longer text, and are no paths by themselves.
    pub absorbed: &'a mut HashSet<TextRange>,
}

impl Folder<'_> {
    pub fn fold(&mut self, expr: &Expr) -> Text {
        let text = self.try_fold(expr);
        if text.is_some() {
            self.absorbed.insert(expr.range());
        }
        text.unwrap_or_else(|| vec![Term::Unknown])
    }

    fn try_fold(&mut self, expr: &Expr) -> Option<Text> {
        if let Some(key) = environment_key(expr) {
            return Some(vec![Term::Environment(known(&self.fold(key))?.to_owned())]);
        }
        Some(match expr {
            Expr::StringLiteral(string) => literal(string.value.to_str()),
            Expr::Name(name) if name.id == "__file__" => vec![Term::OwnFile],
            Expr::Name(name) => (self.value_of)(&name.id),
            Expr::FString(string) => {
                concat(string.value.iter().flat_map(|part| self.formatted(part)).collect::<Text>())
            }
            Expr::BinOp(operation) => match operation.op {
                Operator::Add => concat([self.fold(&operation.left), self.fold(&operation.right)].concat()),
                Operator::Div => join(self.fold(&operation.left), self.fold(&operation.right)),
                Operator::Mod => with_gaps(known(&self.fold(&operation.left))?, '%', |c| c.is_ascii_alphabetic()),
                _ => return None,
            },
            Expr::Attribute(attribute) if attribute.attr.as_str() == "parent" => {
                join(self.fold(&attribute.value), literal(".."))
            }
            Expr::Attribute(_) => {
                let (names, true) = dotted(expr) else { return None };
                let [Term::Global(_)] = (self.value_of)(names[0])[..] else { return None };
                vec![Term::Global(names.into_iter().map(str::to_owned).collect())]
            }
            Expr::Subscript(item) if item.slice.is_string_literal_expr() => {
                let [Term::Global(table)] = &self.try_fold(&item.value)?[..] else { return None };
                let key = item.slice.as_string_literal_expr()?.value.to_string();
                vec![Term::Global([&table[..], &[key]].concat())]
            }
            Expr::Subscript(item) => {
                let parents =
                    item.value.as_attribute_expr().filter(|attribute| attribute.attr.as_str() == "parents")?;
                let index = item.slice.as_number_literal_expr()?.value.as_int()?.as_u8()?;
                join(self.fold(&parents.value), literal(&"../".repeat(usize::from(index) + 1)))
            }
            Expr::Call(call) => self.call(call)?,
            _ => return None,
        })
    }

    fn formatted(&mut self, part: &FStringPart) -> Text {
        let element = |element: &InterpolatedStringElement| match element {
            InterpolatedStringElement::Literal(text) => literal(&text.value),
            InterpolatedStringElement::Interpolation(field) if field.format_spec.is_none() => {
                self.fold(&field.expression)
            }
            InterpolatedStringElement::Interpolation(_) => vec![Term::Unknown],
        };
        match part {
            FStringPart::Literal(string) => literal(string.as_str()),
            FStringPart::FString(string) => string.elements.iter().flat_map(element).collect(),
        }
    }

    fn call(&mut self, call: &ExprCall) -> Option<Text> {
        let receiver = call.func.as_attribute_expr().map(|attribute| &*attribute.value);
        let arguments = &call.arguments.args[..];
        Some(match (*dotted(&call.func).0.last()?, arguments) {
            ("with_name", [name]) => join(join(self.fold(receiver?), literal("..")), self.fold(name)),
            ("joinpath", _) => self.joined(receiver.into_iter().chain(arguments)),
            _ if is_path_call(call) => self.joined(arguments.iter()),
            ("str" | "fspath" | "abspath" | "realpath" | "normpath" | "expanduser", [path]) => self.fold(path),
            ("resolve" | "absolute" | "expanduser" | "as_posix", []) => self.fold(receiver?),
            ("dirname", [path]) => join(self.fold(path), literal("..")),
            ("getcwd" | "cwd", []) => literal("."),
            ("home", []) => literal("~"),
            ("format", _) => {
                with_gaps(known(&self.fold(receiver.filter(|text| !text.is_call_expr())?))?, '{', |c| c == '}')
            }
            _ => return None,
        })
    }

    fn joined<'e>(&mut self, parts: impl Iterator<Item = &'e Expr>) -> Text {
        parts.map(|part| self.fold(part)).reduce(join).unwrap_or_else(|| literal("."))
    }
}

/// A format string, with something unknown for each of its fields.
fn with_gaps(template: &str, opener: char, is_closer: impl Fn(char) -> bool + Copy) -> Text {
    let mut parts = template.split(opener);
    let first = literal(parts.next().unwrap_or_default());
    let rest = parts
        .flat_map(|part| [Term::Unknown, Term::Known(part.split_once(is_closer).unwrap_or_default().1.to_owned())]);
    concat(first.into_iter().chain(rest).filter(|term| *term != Term::Known(String::new())))
}
