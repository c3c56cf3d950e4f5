//! `explode` and the other functions that give rows, as `unnest` of lists that are read side by side.

use ckb_analysis::sql::{columns_in, function_name};
use datafusion::sql::sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, Ident, Join, JoinConstraint, JoinOperator, ObjectName, Select, SelectItem,
    TableAlias, TableFactor, TableFunctionArgs, Value,
};

use crate::functions::template;
use crate::parse::{self, call, table_alias};
use crate::{Error, Result};

pub const GENERATORS: [&str; 6] = ["explode", "explode_outer", "posexplode", "posexplode_outer", "stack", "json_tuple"];

pub fn is_generator(expr: &Expr) -> bool {
    function_name(expr).is_some_and(|name| GENERATORS.contains(&name.as_str()))
}

/// A list for each column that the call gives, under the user's names if there are any.
fn columns(name: &str, arguments: &[Expr], names: &[Ident]) -> Result<Vec<(Ident, Expr)>> {
    let numbered = |prefix: &str, lists: Vec<Expr>| Vec::from_iter((0..).map(|n| format!("{prefix}{n}")).zip(lists));
    let lists = match (name.trim_end_matches("_outer"), arguments) {
        (kind @ ("explode" | "posexplode"), [items]) => {
            let position = (kind == "posexplode").then_some(("pos", "CAST(range(0, size(items)) AS INT[])"));
            // Only the number of names tells a map from a list.
            let values: &[_] = if names.len() > 1 + position.iter().len() {
                &[("key", "map_keys(items)"), ("value", "map_values(items)")]
            } else {
                &[("col", "items")]
            };
            let list = |(name, sql): &(&str, &str)| Ok(((*name).to_owned(), template(sql, &[("items", items)])?));
            position.iter().chain(values).map(list).collect::<Result<_>>()?
        }
        ("stack", [rows, values @ ..])
            if !values.is_empty()
                && let Ok(rows @ 1..=10_000) = rows.to_string().parse::<usize>() =>
        {
            let width = values.len().div_ceil(rows);
            let cell = |at: usize| values.get(at).cloned().unwrap_or(Expr::value(Value::Null));
            let list = |column| call("make_array", (0..rows).map(|row| cell(row * width + column)));
            numbered("col", (0..width).map(list).collect())
        }
        ("json_tuple", [text, keys @ ..]) => {
            let list = |key| template("[kernel.json_at(text, key, 'lenient')]", &[("text", text), ("key", key)]);
            numbered("c", keys.iter().map(list).collect::<Result<_>>()?)
        }
        ("unnest", [_, ..]) => Vec::from_iter(arguments.iter().map(|list| ("unnest".to_owned(), list.clone()))),
        ("generate_series" | "range", _) => vec![(name.to_owned(), call(name, arguments.to_vec()))],
        _ => return Err(Error::refusal(format!("`{name}` cannot make rows of these arguments"), "")),
    };
    if !names.is_empty() && names.len() != lists.len() {
        return Err(Error::refusal(
            format!("`{name}` gives {} columns, and has {} names", lists.len(), names.len()),
            "",
        ));
    }
    let named = |(position, (own, list))| (names.get(position).cloned().unwrap_or_else(|| Ident::new(own)), list);
    Ok(lists.into_iter().enumerate().map(named).collect())
}

fn name_and_arguments(expr: &Expr) -> Option<(String, Vec<Expr>)> {
    let Expr::Function(function) = expr else { return None };
    function_name(expr).zip(parse::arguments(function))
}

fn unnested(name: &str, arguments: &[Expr], alias: Option<&TableAlias>) -> Result<TableFactor> {
    let names = Vec::from_iter(alias.iter().flat_map(|alias| &alias.columns).map(|column| column.name.clone()));
    let (names, array_exprs) = columns(name, arguments, &names)?.into_iter().unzip();
    let alias = Some(table_alias(alias.map_or(Ident::new(name), |alias| alias.name.clone()), names));
    Ok(TableFactor::UNNEST { alias, array_exprs, with_offset: false, with_offset_alias: None, with_ordinality: false })
}

/// For those in the list of columns, and for `LATERAL VIEW`.
pub fn in_select(select: &mut Select) -> Result<()> {
    for item in std::mem::take(&mut select.projection) {
        let (expr, names) = match &item {
            SelectItem::UnnamedExpr(expr) => (Some(expr), &[][..]),
            SelectItem::ExprWithAlias { expr, alias } => (Some(expr), std::slice::from_ref(alias)),
            SelectItem::ExprWithAliases { expr, aliases } => (Some(expr), &aliases[..]),
            _ => (None, &[][..]),
        };
        let Some((name, arguments)) = expr.filter(|expr| is_generator(expr)).and_then(name_and_arguments) else {
            select.projection.push(item);
            continue;
        };
        let unnest = if name.ends_with("_outer") { "unnest_outer" } else { "unnest" };
        let item = |(alias, list)| SelectItem::ExprWithAlias { expr: call(unnest, [list]), alias };
        select.projection.extend(columns(&name, &arguments, names)?.into_iter().map(item));
    }
    for view in std::mem::take(&mut select.lateral_views) {
        let (Some((name, arguments)), Some(from)) = (name_and_arguments(&view.lateral_view), select.from.last_mut())
        else {
            return Err(Error::refusal("`LATERAL VIEW` follows a table, and takes a function such as `explode`", ""));
        };
        // The view's name may be left out, and the parser then takes `AS` for it.
        let alias = table_alias(last_part(&view.lateral_view_name), view.lateral_col_alias);
        let join_operator = if view.outer || name.ends_with("_outer") {
            JoinOperator::Left(JoinConstraint::On(Expr::value(Value::Boolean(true))))
        } else {
            JoinOperator::CrossJoin(JoinConstraint::None)
        };
        from.joins.push(Join { relation: unnested(&name, &arguments, Some(&alias))?, global: false, join_operator });
    }
    Ok(())
}

fn last_part(name: &ObjectName) -> Ident {
    name.0.last().and_then(|part| part.as_ident()).cloned().unwrap_or(Ident::new(""))
}

/// For those in `FROM`. The engine's own are left to it unless they use columns.
pub fn in_table(table: &mut TableFactor) -> Result<()> {
    match table {
        TableFactor::Table { name, args: Some(TableFunctionArgs { args, .. }), alias, .. }
        | TableFactor::Function { name, args, alias, .. } => {
            let name = last_part(name).value.to_lowercase();
            let value = |argument: &FunctionArg| match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Some(value.clone()),
                _ => None,
            };
            let arguments = args.iter().map(value).collect::<Option<Vec<_>>>().unwrap_or_default();
            if name.ends_with("_outer") {
                return Err(Error::refusal(format!("`{name}` is not supported in FROM"), "write `LATERAL VIEW OUTER`"));
            } else if GENERATORS.contains(&name.as_str()) || name == "unnest" || !columns_in(&arguments).is_empty() {
                *table = unnested(&name, &arguments, alias.as_ref())?;
            }
        }
        TableFactor::UNNEST { alias, array_exprs, with_offset: false, with_ordinality, .. }
            if *with_ordinality || !columns_in(array_exprs).is_empty() =>
        {
            let mut alias = alias.take().unwrap_or(table_alias(Ident::new("unnest"), Vec::new()));
            if let (true, [items]) = (*with_ordinality, &array_exprs[..]) {
                array_exprs.push(template("generate_series(1, size(items))", &[("items", items)])?);
                let names = table_alias(alias.name.clone(), vec![Ident::new("unnest"), Ident::new("ordinality")]);
                alias.columns.extend(names.columns.into_iter().skip(alias.columns.len()));
            } else if *with_ordinality {
                return Err(Error::refusal("`WITH ORDINALITY` takes one list", ""));
            }
            *table = unnested("unnest", array_exprs, Some(&alias))?;
        }
        _ => {}
    }
    Ok(())
}
