//! Reads the files of definitions.

use std::collections::HashMap;
use std::sync::LazyLock;

use arrow::datatypes::DataType;

/// Each with what stands before the names of its functions.
const FILES: [(&str, &str); 2] = [("", include_str!("default.defs")), ("spark.", include_str!("spark.defs"))];

/// What a function is called on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Row,
    /// A group, and also a window unless the function has a definition for that.
    Group,
    Window,
}

/// One overload of a function.
#[derive(Clone)]
pub struct Definition {
    /// The parameters as they are written, with their parentheses left out.
    pub written: &'static str,
    pub role: Role,
    pub parameters: Vec<Parameter>,
    pub body: &'static str,
}

/// As in `unit 'day'|'days'`, `n integer|decimal as double` or `rest...`.
#[derive(Clone)]
pub struct Parameter {
    pub name: &'static str,
    /// Kinds of types, and literals. With none, it takes any value.
    takes: Vec<&'static str>,
    pub converted_to: Option<&'static str>,
    /// It takes all the arguments that are left, and at least one.
    pub is_rest: bool,
}

/// What is known of an argument.
#[derive(Default)]
pub struct Argument {
    pub kind: Option<DataType>,
    /// As SQL spells it, if it is a literal.
    pub literal: Option<String>,
}

pub static ALL: LazyLock<HashMap<String, Vec<Definition>>> = LazyLock::new(|| {
    let mut all: HashMap<String, Vec<Definition>> = HashMap::new();
    for (prefix, file) in FILES {
        for (names, definition) in entries(file).filter_map(parse) {
            for name in names.split('|') {
                all.entry(format!("{prefix}{name}")).or_default().push(definition.clone());
            }
        }
    }
    all
});

pub fn overloads(name: &str) -> &'static [Definition] {
    ALL.get(name).map_or(&[], Vec::as_slice)
}

/// An entry is a line with the indented lines that follow it.
fn entries(file: &'static str) -> impl Iterator<Item = &'static str> {
    let mut start = 0;
    let ends = file.match_indices('\n').map(|(at, _)| at + 1).filter(|next| !file[*next..].starts_with(' '));
    let entries = ends.map(move |end| file[std::mem::replace(&mut start, end)..end].trim());
    entries.filter(|entry| !entry.is_empty() && !entry.starts_with("--"))
}

/// The names, with `|` between them, and their definition.
fn parse(entry: &'static str) -> Option<(&'static str, Definition)> {
    let (head, body) = entry.split_once(") =")?;
    let (names, written) = head.split_once('(')?;
    let (role, names) = match names.split_once(' ') {
        Some(("aggregate", names)) => (Role::Group, names),
        Some(("window", names)) => (Role::Window, names),
        Some(_) => return None,
        None => (Role::Row, names),
    };
    let parameter = |text: &'static str| {
        let (text, converted_to) = text.split_once(" as ").map_or((text, None), |(text, kind)| (text, Some(kind)));
        let (name, takes) = text.split_once(' ').unwrap_or((text, ""));
        let takes = takes.split_terminator('|').collect();
        Parameter { name: name.trim_end_matches("..."), takes, converted_to, is_rest: name.ends_with("...") }
    };
    let parameters = written.split_terminator(", ").map(parameter).collect();
    Some((names, Definition { written, role, parameters, body: body.trim() }))
}

impl Definition {
    pub fn parameter_at(&self, position: usize) -> Option<&Parameter> {
        self.parameters.get(position).or(self.parameters.last().filter(|last| last.is_rest))
    }

    pub fn accepts(&self, arguments: &[Argument]) -> bool {
        let fits =
            |(position, argument)| self.parameter_at(position).is_some_and(|parameter| parameter.accepts(argument));
        arguments.len() >= self.parameters.len() && arguments.iter().enumerate().all(fits)
    }
}

impl Parameter {
    fn accepts(&self, argument: &Argument) -> bool {
        let fits = |taken: &&str| {
            argument.literal.as_ref().is_some_and(|literal| *taken == "literal" || literal.eq_ignore_ascii_case(taken))
                || argument.kind.as_ref().is_some_and(|kind| is_of_kind(kind, taken))
        };
        self.takes.is_empty() || self.takes.iter().any(fits)
    }
}

fn is_of_kind(kind: &DataType, name: &str) -> bool {
    match (kind, name) {
        (DataType::Dictionary(_, values), _) => is_of_kind(values, name),
        (_, "int") => matches!(kind, DataType::Int8 | DataType::Int16 | DataType::Int32),
        (_, "number") => kind.is_numeric(),
        _ => kind_name(kind) == name,
    }
}

/// The word that definitions and messages have for a type.
pub fn kind_name(kind: &DataType) -> &'static str {
    match kind {
        DataType::Null => "null",
        DataType::Boolean => "boolean",
        DataType::Date32 | DataType::Date64 => "date",
        DataType::Timestamp(..) => "timestamp",
        DataType::Time32(_) | DataType::Time64(_) => "time",
        DataType::Interval(_) | DataType::Duration(_) => "interval",
        DataType::Map(..) => "map",
        DataType::Struct(_) => "struct",
        DataType::Dictionary(_, values) => kind_name(values),
        _ if kind.is_string() => "text",
        _ if kind.is_integer() => "integer",
        _ if kind.is_floating() => "float",
        _ if kind.is_decimal() => "decimal",
        _ if kind.is_list() => "list",
        _ => "binary",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_these_add_to_a_function_of_the_engine() {
        let engine = &super::super::ENGINE;
        let mut shared = Vec::from_iter(
            ALL.keys().filter(|name| engine.scalar.contains(*name) || engine.of_many_rows.contains(*name)),
        );
        shared.sort();
        assert_eq!(
            shared,
            [
                "avg",
                "character_length",
                "coalesce",
                "contains",
                "map_extract",
                "mean",
                "random",
                "string_agg",
                "sum",
                "trunc"
            ]
        );
    }

    #[test]
    fn every_entry_is_a_definition_whose_body_parses() {
        for entry in FILES.into_iter().flat_map(|(_, file)| entries(file)) {
            let (_, definition) = parse(entry).unwrap_or_else(|| panic!("{entry}"));
            crate::parse::expression(definition.body).unwrap_or_else(|error| panic!("{entry}: {error}"));
        }
    }
}
