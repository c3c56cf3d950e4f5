//! The functions that the engine lacks, most of them defined in SQL in terms of those that it has.
//!
//! `default.defs` and `spark.defs` have the definitions, and the first describes their form. An aggregate is replaced in the syntax tree (`calls`). Any other function
//! is replaced while the query is planned, when the types of its arguments are known (`expand`). What SQL cannot say is in `kernels`.

mod calls;
mod definitions;
mod expand;
mod hints;
pub mod kernels;
#[cfg(test)]
mod listing;

use std::collections::HashSet;
use std::sync::LazyLock;

use datafusion::execution::SessionStateDefaults;
use datafusion::sql::sqlparser::ast::Expr;

pub use calls::{add_filter, defined_call, has_definition, is_added, name_of, resolve, template};
pub use definitions::kind_name;
pub use expand::{Expander, placeholder};
pub use hints::unknown_function;

/// The names of the engine's own functions, with their aliases.
struct EngineNames {
    scalar: HashSet<String>,
    /// Aggregates and window functions.
    of_many_rows: HashSet<String>,
}

static ENGINE: LazyLock<EngineNames> = LazyLock::new(|| {
    let all = |name: &str, aliases: &[String]| [&[name.to_owned()], aliases].concat();
    let scalar = SessionStateDefaults::default_scalar_functions().into_iter().flat_map(|f| all(f.name(), f.aliases()));
    let with_lambdas =
        SessionStateDefaults::default_higher_order_functions().into_iter().flat_map(|f| all(f.name(), f.aliases()));
    let aggregates =
        SessionStateDefaults::default_aggregate_functions().into_iter().flat_map(|f| all(f.name(), f.aliases()));
    let windows = SessionStateDefaults::default_window_functions().into_iter().flat_map(|f| all(f.name(), f.aliases()));
    EngineNames { scalar: scalar.chain(with_lambdas).collect(), of_many_rows: aggregates.chain(windows).collect() }
});

/// Whether it is a call of one of the engine's aggregates or window functions.
pub fn takes_many_rows(expr: &Expr) -> bool {
    matches!(expr, Expr::Function(function) if ENGINE.of_many_rows.contains(&calls::name_of(function)))
}
