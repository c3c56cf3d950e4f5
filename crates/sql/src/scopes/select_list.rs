//! Names in a `SELECT` whose meaning depends on which columns its tables have.

use ckb_analysis::sql::walk::{change_expressions, has_expression};
use ckb_analysis::sql::{Dialect, function_name};
use datafusion::common::{Column, Result, plan_datafusion_err, plan_err};
use datafusion::sql::sqlparser::ast::{
    ExcludeSelectItem, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, OrderBy, Select, SelectItem,
};
use indexmap::IndexSet;

use super::bare_names::visit_names;
use crate::joins::keys::reference_to;
use crate::names::Names;
use crate::parse::{plain, quoted};

/// In Spark's dialect such a call has become one of a definition, which has the name as a text.
fn is_random(part: &Expr) -> bool {
    let name = match part {
        Expr::Value(literal) => {
            literal.clone().into_string().and_then(|text| Some(text.strip_prefix("spark.")?.to_owned()))
        }
        other => function_name(other),
    };
    name.is_some_and(|name| ["random", "rand", "uuid"].contains(&name.as_str()))
}

fn alias_of(item: &SelectItem) -> Option<String> {
    if let SelectItem::ExprWithAlias { alias, .. } = item { Some(plain(alias)) } else { None }
}

/// Whether a later column or the `WHERE` has the name of an alias.
pub fn may_use_an_alias(select: &mut Select) -> bool {
    let (mut aliases, mut is_used) = (IndexSet::new(), false);
    for item in &mut select.projection {
        visit_names(item, |_, name, _| is_used |= aliases.contains(&name));
        aliases.extend(alias_of(item));
    }
    visit_names(&mut select.selection, |_, name, _| is_used |= aliases.contains(&name));
    is_used
}

/// A name that no table has may be the alias of an earlier column. It is replaced by that column's expression.
pub fn spell_out_aliases(select: &mut Select, columns: &[Column], dialect: Dialect) -> Result<()> {
    let (mut earlier, mut random): (Vec<(String, Expr)>, _) = (Vec::new(), None);
    let mut replace = |earlier: &[(String, Expr)], expr: &mut Expr, name: String| {
        if let Some((_, value)) = earlier.iter().rfind(|(alias, _)| *alias == name) {
            *expr = Expr::Nested(Box::new(value.clone()));
            if has_expression(value, is_random) {
                random = Some(name);
            }
        }
    };
    for item in &mut select.projection {
        let written = if let SelectItem::UnnamedExpr(expr) = item { Some(expr.clone()) } else { None };
        visit_names(item, |expr, name, _| replace(&earlier, expr, name));
        match item {
            SelectItem::UnnamedExpr(expr) if let Some(written) = written.filter(|written| written != expr) => {
                *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias: quoted(written.to_string()) };
            }
            SelectItem::ExprWithAlias { expr, alias } if columns.iter().all(|column| column.name != plain(alias)) => {
                earlier.push((plain(alias), expr.clone()));
            }
            _ => {}
        }
    }
    if dialect == Dialect::Default {
        visit_names(&mut select.selection, |expr, name, _| replace(&earlier, expr, name));
    }
    random.map_or(Ok(()), |name| {
        plan_err!("`{name}` is random, so each use would be another value; compute it in a subquery")
    })
}

/// Whether an aggregate in the `ORDER BY` has the name of an alias, which the engine would take it for.
pub fn aggregates_an_alias(select: &Select, order: &Option<OrderBy>) -> bool {
    let mut is_so = false;
    visit_names(&mut order.clone(), |_, name, is_aggregated| {
        is_so |= is_aggregated && select.projection.iter().any(|item| alias_of(item).as_ref() == Some(&name));
    });
    is_so
}

pub fn qualify_aggregated(order: &mut Option<OrderBy>, columns: &[Column]) {
    visit_names(order, |expr, name, is_aggregated| {
        if let (true, [only]) =
            (is_aggregated, &Vec::from_iter(columns.iter().filter(|column| column.name == name))[..])
        {
            *expr = reference_to(only);
        }
    });
}

fn is_pattern(expr: &Expr) -> bool {
    function_name(expr).is_some_and(|name| name == "columns")
}

/// Whether it has DuckDB's `COLUMNS('regex')` or `COLUMNS(*)`.
pub fn has_pattern(select: &Select) -> bool {
    has_expression(&select.projection, is_pattern)
}

/// An item with `COLUMNS` is there once for each column that fits, under that column's name.
pub fn spell_out_patterns(select: &mut Select, columns: &[Column], names: &Names) -> Result<()> {
    for item in std::mem::take(&mut select.projection) {
        let mut first = None;
        has_expression(&item, |part| {
            first = is_pattern(part).then(|| part.clone());
            first.is_some()
        });
        let (SelectItem::UnnamedExpr(expr), Some(pattern)) = (&item, first) else {
            select.projection.push(item);
            continue;
        };
        for name in fitting(&pattern, columns, names)? {
            let mut expr = expr.clone();
            change_expressions(&mut expr, |part| {
                if *part == pattern {
                    *part = Expr::Identifier(quoted(name));
                }
            });
            select.projection.push(SelectItem::ExprWithAlias { expr, alias: quoted(name) });
        }
    }
    Ok(())
}

fn fitting<'a>(pattern: &Expr, columns: &'a [Column], names: &Names) -> Result<IndexSet<&'a str>> {
    let mut all = IndexSet::from_iter(columns.iter().map(|column| column.name.as_str()));
    let arguments = match pattern {
        Expr::Function(function) if let FunctionArguments::List(list) = &function.args => &list.args[..],
        _ => &[],
    };
    match arguments {
        [FunctionArg::Unnamed(FunctionArgExpr::Wildcard)] => {}
        [FunctionArg::Unnamed(FunctionArgExpr::WildcardWithOptions(options))]
            if let Some(excluded) = &options.opt_exclude =>
        {
            let excluded = match excluded {
                ExcludeSelectItem::Single(name) => std::slice::from_ref(name),
                ExcludeSelectItem::Multiple(names) => names,
            };
            for name in excluded.iter().filter_map(|name| name.0.last()?.as_ident()) {
                all.shift_take(plain(name).as_str())
                    .ok_or_else(|| plan_datafusion_err!("`*` has no column `{name}`"))?;
            }
        }
        [FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::Value(literal)))]
            if let Some(regex) = literal.clone().into_string() =>
        {
            let regex = regex::Regex::new(&regex).map_err(|cause| plan_datafusion_err!("{cause}"))?;
            all.retain(|name| regex.is_match(&names.shown(name)));
        }
        _ => return plan_err!("`COLUMNS` takes a regular expression, `*`, or `* EXCLUDE (...)`"),
    }
    if all.is_empty() { plan_err!("no column fits {pattern}") } else { Ok(all) }
}
