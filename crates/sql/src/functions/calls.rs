//! Gives each call in a syntax tree its meaning.

use ckb_analysis::sql::walk::change_expressions;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, DuplicateTreatment, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentClause,
    FunctionArguments, Ident,
};

use super::definitions::{Argument, Definition, Role, overloads};
use super::expand::PLACEHOLDER;
use super::{ENGINE, takes_many_rows};
use crate::parse::{self, call, text};
use crate::{Error, Result, syntax};

/// Before a name in a definition, it asks for the engine's own function and no definition of that name.
const OF_ENGINE: &str = "engine.";

/// In lower case, with its dots.
pub fn name_of(function: &Function) -> String {
    let parts = function.name.0.iter().filter_map(|part| part.as_ident());
    Vec::from_iter(parts.map(|part| part.value.to_ascii_lowercase())).join(".")
}

fn is_engines(name: &str) -> bool {
    ENGINE.scalar.contains(name) || ENGINE.of_many_rows.contains(name)
}

/// Whether it calls a function that only a definition gives.
pub fn is_added(function: &Function) -> bool {
    let name = name_of(function);
    !is_engines(&name) && !overloads(&name).is_empty()
}

pub fn has_definition(name: &str) -> bool {
    !overloads(name).is_empty()
}

/// A call that is replaced once the types of its arguments are known.
pub fn defined_call(name: &str, arguments: impl IntoIterator<Item = Expr>) -> Expr {
    call(PLACEHOLDER, [text(name)].into_iter().chain(arguments))
}

/// Makes a call one of the function `name`. Its arguments have been resolved already.
pub fn resolve(expr: &mut Expr, name: &str) -> Result<()> {
    let Expr::Function(function) = expr else { return Ok(()) };
    if let Some(own) = name.strip_prefix(OF_ENGINE) {
        function.name = Ident::new(own).into();
        return Ok(());
    }
    let (definitions, arguments) = (overloads(name), parse::arguments(function));
    let is_kernel = name.starts_with("kernel.") || name.starts_with("datafusion_spark.");
    let is_of_rows = definitions.iter().any(|definition| definition.role != Role::Row);
    if !is_of_rows && (ENGINE.scalar.contains(name) || !definitions.is_empty()) && has_modifier(function) {
        let cause = format!("`{}` is no aggregate, so it takes no DISTINCT, ORDER BY, FILTER or OVER", function.name);
        return Err(Error::refusal(cause, ""));
    }
    let chosen = arguments.as_ref().and_then(|arguments| {
        let known =
            Vec::from_iter(arguments.iter().map(|value| Argument {
                kind: None,
                literal: matches!(value, Expr::Value(_)).then(|| value.to_string()),
            }));
        let with_role =
            |role| definitions.iter().find(|definition| definition.role == role && definition.accepts(&known));
        function.over.as_ref().and_then(|_| with_role(Role::Window)).or_else(|| with_role(Role::Group))
    });
    match (chosen, arguments) {
        (Some(definition), Some(arguments)) => *expr = aggregate(definition, name, function, arguments)?,
        _ if is_engines(name) || (definitions.is_empty() && !is_kernel) => {}
        (None, Some(arguments)) if !is_of_rows => *expr = defined_call(name, arguments),
        _ => return Err(Error::refusal(super::expand::wrong_arguments(name, "these arguments"), "")),
    }
    Ok(())
}

fn has_modifier(function: &Function) -> bool {
    let is_in_list = matches!(&function.args, FunctionArguments::List(list)
        if list.duplicate_treatment == Some(DuplicateTreatment::Distinct) || !list.clauses.is_empty());
    is_in_list || function.over.is_some() || function.filter.is_some() || !function.within_group.is_empty()
}

/// Default SQL with expressions in the place of some names.
pub fn template(sql: &str, values: &[(&str, &Expr)]) -> Result<Expr> {
    let mut body = parse::expression(sql)?;
    syntax::in_default_dialect(&mut body)?;
    let values = Vec::from_iter(values.iter().map(|(name, value)| (*name, vec![(*value).clone()])));
    substitute(&mut body, &values, |_| {});
    Ok(body)
}

/// The definition's body, with its own calls resolved. In it, `same` stands for the name that it was called by.
pub fn body_of(definition: &Definition, name: &str) -> Result<Expr> {
    let own = name.rsplit('.').next().unwrap_or(name);
    // After a dot, a keyword such as `floor` is a name only in quotes.
    let mut body = parse::expression(&definition.body.replace(".same", &format!(".\"{own}\"")).replace("same", own))?;
    syntax::in_default_dialect(&mut body)?;
    Ok(body)
}

/// Each parameter with the arguments that it takes.
pub fn bound(definition: &Definition, arguments: Vec<Expr>) -> Vec<(&'static str, Vec<Expr>)> {
    let mut arguments = arguments.into_iter();
    let taken = definition.parameters.iter().map(|parameter| {
        (parameter.name, Vec::from_iter(arguments.by_ref().take(if parameter.is_rest { usize::MAX } else { 1 })))
    });
    taken.collect()
}

/// `each` sees every other node of the body, and none of the values.
pub fn substitute(body: &mut Expr, values: &[(&str, Vec<Expr>)], mut each: impl FnMut(&mut Expr)) {
    let values_of = |expr: &Expr| match expr {
        Expr::Identifier(name) => values.iter().find(|(known, _)| *known == name.value).map(|(_, values)| values),
        _ => None,
    };
    // First the lists of arguments, while no value is in the tree that could be taken for a name.
    change_expressions(body, |expr| {
        if let Expr::InList { list, .. } = expr {
            *list = list.iter().flat_map(|name| vec![name.clone(); values_of(name).map_or(1, Vec::len)]).collect();
        } else if let Expr::Function(Function { args: FunctionArguments::List(list), .. }) = expr {
            let spread = |argument: FunctionArg| match &argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(name)) => {
                    vec![argument.clone(); values_of(name).map_or(1, Vec::len)]
                }
                _ => vec![argument],
            };
            list.args = std::mem::take(&mut list.args).into_iter().flat_map(spread).collect();
        }
    });
    let mut turn = 0;
    change_expressions(body, |expr| match values_of(expr).map(Vec::as_slice) {
        Some([only]) => *expr = only.clone(),
        Some(several @ [_, ..]) => {
            *expr = several[turn % several.len()].clone();
            turn += 1;
        }
        _ => each(expr),
    });
}

/// Every aggregate in the body gets the `DISTINCT`, `ORDER BY`, `FILTER` and `OVER` of the call.
fn aggregate(definition: &Definition, name: &str, written: &Function, arguments: Vec<Expr>) -> Result<Expr> {
    let mut body = body_of(definition, name)?;
    substitute(&mut body, &bound(definition, arguments), |expr| {
        let is_aggregate = takes_many_rows(expr);
        let (true, Expr::Function(inner)) = (is_aggregate, expr) else { return };
        if let Some(filter) = &written.filter {
            add_filter(inner, (**filter).clone());
        }
        inner.over = written.over.clone();
        inner.within_group.extend(written.within_group.clone());
        inner.null_treatment = written.null_treatment.or(inner.null_treatment);
        if let (FunctionArguments::List(list), FunctionArguments::List(given)) = (&mut inner.args, &written.args) {
            list.duplicate_treatment = list.duplicate_treatment.or(given.duplicate_treatment);
            for clause in given.clauses.iter().cloned() {
                match (list.clauses.first_mut(), clause) {
                    (Some(FunctionArgumentClause::OrderBy(keys)), FunctionArgumentClause::OrderBy(more)) => {
                        keys.extend(more)
                    }
                    (_, clause) => list.clauses.push(clause),
                }
            }
        }
    });
    Ok(body)
}

pub fn add_filter(aggregate: &mut Function, condition: Expr) {
    aggregate.filter = Some(Box::new(match aggregate.filter.take() {
        Some(left) => Expr::BinaryOp { left, op: BinaryOperator::And, right: Box::new(condition) },
        None => condition,
    }));
}
