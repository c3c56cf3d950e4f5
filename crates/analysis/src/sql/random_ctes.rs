//! Has a CTE with `random()` computed once. The engine would compute it for each use, with other numbers each time.

use std::collections::HashSet;
use std::ops::ControlFlow;

use sqlparser::ast::{
    CteAsMaterialized, Expr, ObjectName, Query, Statement, VisitMut, VisitorMut, visit_expressions, visit_relations,
};

use super::function_name;

const RANDOM_FUNCTIONS: [&str; 3] = ["random", "rand", "uuid"];

/// Says whether there was one. The parser has no text for this, so it is done to the tree that is about to be planned.
pub fn materialize_random_ctes(statement: &mut Statement) -> bool {
    let mut ctes = RandomCtes::default();
    let _ = statement.visit(&mut ctes);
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

impl VisitorMut for RandomCtes {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        let mut uses = Vec::new();
        if query.with.is_some() {
            let _ = visit_relations(&*query, |name| {
                uses.push(plain(name));
                ControlFlow::<()>::Continue(())
            });
        }
        for cte in query.with.iter_mut().flat_map(|with| &mut with.cte_tables) {
            let is_random = |expr: &Expr| function_name(expr).is_some_and(|name| RANDOM_FUNCTIONS.contains(&&*name));
            let is_random = visit_expressions(&*cte.query, |expr| found_if(is_random(expr))).is_break()
                || visit_relations(&*cte.query, |name| found_if(self.used_once.contains(&plain(name)))).is_break();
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
