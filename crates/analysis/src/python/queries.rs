//! Variables that only the text of a query names.
//!
//! DuckDB, polars and pandasql look a table's name up among the variables of the code that calls them, and
//! pandas does so for `@name` in `query` and `eval`.

use std::collections::BTreeSet;

use super::facts::Query;
use super::module::UnitKind;
use super::reach::{MAX_HOPS, Reach};
use super::text::Term;

const SQL_PACKAGES: [&str; 3] = ["duckdb", "pandasql", "polars"];

/// What the queries in the reached code may look up.
#[derive(Default)]
pub struct Lookups {
    /// The words of SQL queries, in lower case.
    tables: BTreeSet<String>,
    /// Some SQL is computed, and may name any table.
    pub any_table: bool,
    /// The dotted names that follow an `@` in any string.
    marked: BTreeSet<String>,
    /// The first names of those, and of the words in model formulas.
    variables: BTreeSet<String>,
    /// The modules that give pandas an expression which is written elsewhere.
    given_expressions: BTreeSet<usize>,
    /// The modules that give pandas an expression which may name any variable.
    any_variable: BTreeSet<usize>,
}

impl Lookups {
    pub fn of(reach: &Reach) -> Self {
        let has_sql = SQL_PACKAGES.iter().any(|package| reach.imports_package(package));
        let mut lookups = Self::default();
        for (module, _, facts) in reach.code() {
            let marked = facts.named_in_strings.iter().filter_map(|word| word.strip_prefix('@'));
            lookups.marked.extend(marked.map(str::to_owned));
            let first_names =
                facts.named_in_strings.iter().filter_map(|word| word.trim_start_matches('@').split('.').next());
            lookups.variables.extend(first_names.map(str::to_owned));
            for query in &facts.queries {
                match query {
                    Query::Sql(text) if has_sql => lookups.add_sql(&reach.spell(module, text)),
                    Query::Sql(_) => {}
                    Query::Pandas(text) => {
                        lookups.given_expressions.insert(module);
                        if may_name_anything(&reach.spell(module, text)) {
                            lookups.any_variable.insert(module);
                        }
                    }
                }
            }
        }
        lookups
    }

    fn add_sql(&mut self, text: &[Term]) {
        for term in text {
            match term {
                Term::Known(sql) => {
                    self.tables.extend(sql.split(|c: char| !c.is_alphanumeric() && c != '_').map(str::to_lowercase));
                }
                _ => self.any_table = true,
            }
        }
    }

    /// Whether a string may stand for a variable of this name, global or local, in a module.
    pub fn may_find(&self, module: usize, name: &str) -> bool {
        self.variables.contains(name)
            || self.tables.contains(&name.to_lowercase())
            || self.any_variable.contains(&module)
    }

    /// The top-level names that may be looked up, each as a module and a dotted name in it.
    pub fn globals(&self, reach: &Reach) -> Vec<(usize, Vec<String>)> {
        let mut found = Vec::new();
        for module in &self.given_expressions {
            found.extend(self.marked.iter().map(|name| (*module, name.split('.').map(str::to_owned).collect())));
        }
        if self.tables.is_empty() && !self.any_table && self.any_variable.is_empty() {
            return found;
        }
        // polars searches the whole stack, so any module with reached code may supply a table.
        for module in BTreeSet::from_iter(reach.code().map(|(module, ..)| module)) {
            for name in reach.loaded[module].module.binders.keys() {
                let is_wanted_table = self.any_table || self.tables.contains(&name.to_lowercase());
                let is_looked_up = match holding(reach, module, name, MAX_HOPS) {
                    Holding::Code => false,
                    Holding::PlainValue => self.any_variable.contains(&module),
                    Holding::PossibleTable => is_wanted_table || self.any_variable.contains(&module),
                };
                if is_looked_up {
                    found.push((module, vec![name.clone()]));
                }
            }
        }
        found
    }
}

/// A gap beside a comparison is taken for a column or a value, as in `f"price > {limit}"`.
fn may_name_anything(expression: &[Term]) -> bool {
    const COMPARISONS: [char; 4] = ['<', '>', '=', '!'];
    let text_at = |position: Option<usize>| match position.and_then(|position| expression.get(position)) {
        Some(Term::Known(text)) => text.trim_matches([' ', '\'', '"', '`']),
        _ => "",
    };
    expression.iter().enumerate().any(|(position, term)| {
        let (before, after) = (text_at(position.checked_sub(1)), text_at(Some(position + 1)));
        let is_operand = before.ends_with(COMPARISONS) || before.ends_with(" in") || after.starts_with(COMPARISONS);
        !matches!(term, Term::Known(_)) && (before.ends_with('@') || !is_operand)
    })
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Holding {
    /// A function, a class or a module.
    Code,
    /// A literal or a path.
    PlainValue,
    PossibleTable,
}

/// What a top-level name stands for, through imports.
fn holding(reach: &Reach, index: usize, name: &str, hops: usize) -> Holding {
    let module = &reach.loaded[index].module;
    // `frame / 2` is folded as a path would be, so a slash alone does not make a text.
    let is_spelt_out = |term: &Term| matches!(term, Term::Known(text) if text != "/");
    let is_text = module.constants.get(name).is_some_and(|text| text.iter().any(is_spelt_out));
    let binders = module.binders.get(name).into_iter().flatten().map(|position| &module.units[*position]);
    let holdings = binders.map(|unit| match &unit.kind {
        UnitKind::Constant if is_text || !unit.reads_names => Holding::PlainValue,
        UnitKind::Constant | UnitKind::Other => Holding::PossibleTable,
        UnitKind::Import(import) => match reach.target(index, import, &[]) {
            Some((other, names)) if hops > 0 && !names.is_empty() => holding(reach, other, &names[0], hops - 1),
            _ => Holding::Code,
        },
        _ => Holding::Code,
    });
    holdings.max().unwrap_or(Holding::Code)
}
