//! Has a CTE with `random()` or a sample computed once. The engine would compute it for each use, with other numbers each time.

use std::collections::HashSet;
use std::ops::ControlFlow;

use sqlparser::ast::{CteAsMaterialized, Expr, ObjectName, Query, Statement, TableFactor, Visitor, VisitorMut};

use super::function_name;
use super::walk::{table_names, walk, walk_mut};

const RANDOM_FUNCTIONS: [&str; 3] = ["random", "rand", "uuid"];

/// Says whether there was one. The parser has no text for this, so it is done to the tree that is about to be planned.
pub fn materialize_random_ctes(statement: &mut Statement) -> bool {
    let mut ctes = RandomCtes::default();
    let _ = walk_mut(statement, &mut ctes);
    ctes.has_materialized
}

#[derive(Default)]
struct RandomCtes {
    /// Those that have one use, and so make the CTE that uses them random too.
    used_once: HashSet<String>,
    has_materialized: bool,
}

fn plain(name: &ObjectName) -> String {
    name.to_string().trim_matches(['"', '`']).to_lowercase()
}

fn found_if(is_so: bool) -> ControlFlow<()> {
    if is_so { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
}

pub fn is_sampled(table: &TableFactor) -> bool {
    matches!(table, TableFactor::Table { sample: Some(_), .. } | TableFactor::Derived { sample: Some(_), .. })
}

/// Stops at the first thing that is random.
struct Randomness;

impl Visitor for Randomness {
    type Break = ();

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        found_if(function_name(expr).is_some_and(|name| RANDOM_FUNCTIONS.contains(&&*name)))
    }

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<()> {
        found_if(is_sampled(table))
    }
}

impl VisitorMut for RandomCtes {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        if query.with.is_none() {
            return ControlFlow::Continue(());
        }
        let uses = Vec::from_iter(table_names(&*query).iter().map(plain));
        for cte in query.with.iter_mut().flat_map(|with| &mut with.cte_tables) {
            let is_random = walk(&*cte.query, &mut Randomness).is_break()
                || table_names(&*cte.query).iter().any(|name| self.used_once.contains(&plain(name)));
            let name = cte.alias.name.value.to_lowercase();
            if !is_random {
                continue;
            } else if uses.iter().filter(|used| **used == name).count() > 1 {
                cte.materialized = Some(CteAsMaterialized::Materialized);
                self.has_materialized = true;
            } else {
                self.used_once.insert(name);
            }
        }
        ControlFlow::Continue(())
    }
}
