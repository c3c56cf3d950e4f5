//! Clauses that the parser takes and the engine would pass over in silence. Each is spelled in a way that the engine knows, or refused.
//!
//! Locks and hints, such as `FOR UPDATE`, are let through, since they could change no row.

use std::ops::ControlFlow;

use sqlparser::ast::{
    Expr, FunctionArguments, GroupByExpr, GroupByWithModifier, Query, Select, Statement, TableAlias, TableFactor,
    VisitorMut,
};

use super::walk::walk_mut;
use crate::{Error, Result};

pub fn spell_out_or_refuse(statement: &mut Statement) -> Result<()> {
    walk_mut(statement, &mut Clauses).break_value().map_or(Ok(()), Err)
}

struct Clauses;

/// Each entry says whether the clause is there, names it, and may have a hint.
fn refuse_first<const N: usize>(clauses: [(bool, &str, &str); N]) -> ControlFlow<Error> {
    let Some((_, name, hint)) = clauses.into_iter().find(|(is_there, ..)| *is_there) else {
        return ControlFlow::Continue(());
    };
    let error = Error::new(format!("{name} is not supported"));
    ControlFlow::Break(if hint.is_empty() { error } else { error.hint(hint) })
}

fn check_alias(alias: &TableAlias) -> ControlFlow<Error> {
    refuse_first([
        (alias.at.is_some(), "`AT` after a table's alias", ""),
        (alias.columns.iter().any(|column| column.data_type.is_some()), "a type in a table's alias", "use CAST"),
    ])
}

/// `GROUP BY a, b WITH ROLLUP` is `GROUP BY ROLLUP (a, b)`.
fn spell_out_groups(groups: &mut GroupByExpr) -> ControlFlow<Error> {
    let (keys, modifiers) = match groups {
        GroupByExpr::All(modifiers) => {
            return refuse_first([(!modifiers.is_empty(), "`GROUP BY ALL` with a modifier", "name the columns")]);
        }
        GroupByExpr::Expressions(keys, modifiers) => (keys, std::mem::take(modifiers)),
    };
    // Within ROLLUP, the engine takes a number for a constant.
    let has_position = keys.iter().any(|key| matches!(key, Expr::Value(_)));
    let apart = Vec::from_iter(keys.iter().map(|key| vec![key.clone()]));
    *keys = match &modifiers[..] {
        [] => return ControlFlow::Continue(()),
        _ if has_position => {
            return refuse_first([(true, "a column's position in a rollup or cube", "name the column")]);
        }
        [GroupByWithModifier::Rollup] => vec![Expr::Rollup(apart)],
        [GroupByWithModifier::Cube] => vec![Expr::Cube(apart)],
        [GroupByWithModifier::GroupingSets(sets)] if apart.iter().flatten().all(|key| is_in(sets, key)) => {
            vec![sets.clone()]
        }
        _ => {
            return refuse_first([(
                true,
                "this modifier of `GROUP BY`",
                "write `GROUP BY GROUPING SETS ((a, b), ())`",
            )]);
        }
    };
    ControlFlow::Continue(())
}

fn is_in(sets: &Expr, key: &Expr) -> bool {
    matches!(sets, Expr::GroupingSets(sets) if sets.iter().flatten().any(|other| other == key))
}

impl VisitorMut for Clauses {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        let ctes = || query.with.iter().flat_map(|with| &with.cte_tables);
        ctes().try_for_each(|cte| check_alias(&cte.alias))?;
        refuse_first([
            (ctes().any(|cte| cte.from.is_some()), "`FROM` right after a CTE", "start the query with SELECT"),
            (query.for_clause.is_some(), "`FOR JSON` or `FOR XML`", "use to_json"),
            (query.settings.is_some(), "`SETTINGS`", ""),
            (query.format_clause.is_some(), "`FORMAT`", "`ckb export` writes a result in other formats"),
        ])
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        spell_out_groups(&mut select.group_by)?;
        refuse_first([
            (select.prewhere.is_some(), "`PREWHERE`", "put the condition in WHERE"),
            (!select.connect_by.is_empty(), "`CONNECT BY` or `START WITH`", "use WITH RECURSIVE"),
            (select.exclude.is_some(), "`EXCLUDE` after a list of columns", "put it right after the `*`"),
            (select.value_table_mode.is_some(), "`SELECT AS STRUCT` or `SELECT AS VALUE`", ""),
        ])
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<Error> {
        let alias = match &*factor {
            TableFactor::Table { alias, args, version, with_ordinality, partitions, json_path, .. } => {
                refuse_first([
                    (version.is_some(), "a version of a table", ""),
                    (*with_ordinality, "`WITH ORDINALITY`", "use row_number() OVER ()"),
                    (!partitions.is_empty(), "`PARTITION` after a table", "put the condition in WHERE"),
                    (json_path.is_some(), "a path after a table", ""),
                    (args.as_ref().is_some_and(|args| args.settings.is_some()), "`SETTINGS`", ""),
                ])?;
                alias
            }
            TableFactor::Function { alias, with_ordinality, .. } => {
                refuse_first([(*with_ordinality, "`WITH ORDINALITY`", "use row_number() OVER ()")])?;
                alias
            }
            TableFactor::Derived { alias, .. }
            | TableFactor::UNNEST { alias, .. }
            | TableFactor::NestedJoin { alias, .. } => alias,
            // The engine refuses the other kinds by itself.
            _ => &None,
        };
        alias.iter().try_for_each(check_alias)
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        let Expr::Function(function) = expr else { return ControlFlow::Continue(()) };
        let is_sorted = match &function.args {
            FunctionArguments::List(list) => {
                list.clauses.iter().any(|clause| matches!(clause, sqlparser::ast::FunctionArgumentClause::OrderBy(_)))
            }
            _ => false,
        };
        refuse_first([
            (function.parameters != FunctionArguments::None, "a second list of arguments, as in `f(0.5)(x)`,", ""),
            (
                is_sorted && function.over.is_some(),
                "`ORDER BY` among the arguments of a window function",
                "put it in OVER (...)",
            ),
        ])
    }
}
