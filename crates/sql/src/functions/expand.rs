//! Replaces a call by the body of the definition that fits the types of its arguments.

use std::collections::HashMap;
use std::sync::LazyLock;

use arrow::datatypes::{DataType, Field, TimeUnit};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue, internal_err, plan_datafusion_err, plan_err};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawScalarExpr};
use datafusion::logical_expr::{Expr, ExprSchemable, ScalarUDF, cast};
use datafusion::sql::sqlparser::ast;

use super::definitions::{Argument, Definition, Role, kind_name, overloads};
use super::{calls, kernels};
use crate::spark::{casts, types};
use crate::{parse, session};

/// Stands in the syntax tree for every defined function. Its first argument is the function's name.
pub const PLACEHOLDER: &str = "__defined";

/// Bodies are planned here, in the default dialect, whatever the dialect of the query.
static FOR_BODIES: LazyLock<Result<SessionState>> = LazyLock::new(|| {
    let mut state = SessionStateBuilder::new().with_default_features().build();
    session::add_default_dialect(&mut state).map(|()| state)
});

pub fn placeholder() -> ScalarUDF {
    kernels::function(PLACEHOLDER, DataType::Null, |_, _| internal_err!("a function has not been expanded"))
}

#[derive(Debug)]
pub struct Expander;

impl ExprPlanner for Expander {
    fn plan_scalar(&self, mut call: RawScalarExpr, schema: &DFSchema) -> Result<PlannerResult<RawScalarExpr>> {
        if call.func.name() != PLACEHOLDER {
            // A definition may give one of the engine's functions a meaning for more types.
            return Ok(match fitting(call.func.name(), &call.args, schema) {
                Some(definition) => PlannerResult::Planned(expanded(definition, call.func.name(), call.args, schema)?),
                None => PlannerResult::Original(call),
            });
        }
        let Some(name) = call.args.first().and_then(kernels::text_of).map(str::to_owned) else {
            return plan_err!("Invalid function '{PLACEHOLDER}'.");
        };
        call.args.remove(0);
        expand(&name, call.args, schema).map(PlannerResult::Planned)
    }
}

fn expand(name: &str, arguments: Vec<Expr>, schema: &DFSchema) -> Result<Expr> {
    if let Some(kernel) = name.strip_prefix("kernel.") {
        return kernels::call(kernel, arguments, schema);
    } else if let Some(own) = name.strip_prefix("datafusion_spark.") {
        let function = datafusion_spark::all_default_scalar_functions().into_iter().find(|known| known.name() == own);
        return Ok(function.ok_or_else(|| plan_datafusion_err!("Invalid function '{name}'."))?.call(arguments));
    } else if let Some(definition) = fitting(name, &arguments, schema) {
        return expanded(definition, name, arguments, schema);
    }
    let kinds = arguments.iter().map(|argument| argument.get_type(schema).map(|kind| kind_name(&kind)));
    let given = format!("({})", kinds.collect::<Result<Vec<_>>>()?.join(", "));
    plan_err!("{}", wrong_arguments(name, &given))
}

pub fn wrong_arguments(name: &str, given: &str) -> String {
    let mut forms = Vec::from_iter(overloads(name).iter().map(|definition| format!("({})", definition.written)));
    forms.dedup();
    let shown = name.rsplit('.').next().unwrap_or(name).trim_start_matches('_');
    format!("`{shown}` does not take {given}; it takes {}", forms.join(" or "))
}

fn fitting(name: &str, arguments: &[Expr], schema: &DFSchema) -> Option<&'static Definition> {
    let mut definitions = overloads(name).iter().filter(|definition| definition.role == Role::Row).peekable();
    definitions.peek()?;
    let known = Vec::from_iter(arguments.iter().map(|argument| Argument {
        kind: types::type_of(argument, schema).ok(),
        literal: as_written(argument).map(|literal| literal.to_string()),
    }));
    definitions.find(|definition| definition.accepts(&known))
}

/// A literal goes into a body as it is, since the type of what some functions give depends on its value.
fn as_written(value: &Expr) -> Option<ast::Expr> {
    match value {
        Expr::Literal(ScalarValue::Int64(Some(number)), _) => Some(parse::number(number)),
        Expr::Literal(ScalarValue::Boolean(Some(flag)), _) => Some(ast::Expr::value(ast::Value::Boolean(*flag))),
        other => kernels::text_of(other).map(parse::text),
    }
}

fn converted(value: Expr, kind: &str, is_sparks: bool, schema: &DFSchema) -> Result<Expr> {
    let own = value.get_type(schema)?;
    let target = match kind {
        _ if kind_name(&own) == kind && !matches!(own, DataType::Dictionary(..)) => return Ok(value),
        "common" => return Ok(value),
        "timestamp" if is_sparks => types::instant(),
        "text" => DataType::Utf8,
        "integer" => DataType::Int64,
        "double" => DataType::Float64,
        "date" => DataType::Date32,
        "timestamp" => DataType::Timestamp(TimeUnit::Microsecond, None),
        _ => return internal_err!("a definition names the unknown type `{kind}`"),
    };
    if is_sparks { casts::cast(value, &target, false, schema) } else { Ok(cast(value, target)) }
}

/// The body is planned over a table with a column for each argument, and the arguments then take the places of those columns.
fn expanded(definition: &Definition, name: &str, mut arguments: Vec<Expr>, schema: &DFSchema) -> Result<Expr> {
    if let Some(position) = definition.parameters.iter().position(|parameter| parameter.name == definition.body)
        && definition.parameters[position].converted_to.is_none()
    {
        return Ok(arguments.swap_remove(position));
    }
    // Where one parameter has the common type, all have.
    if definition.parameters.iter().any(|parameter| parameter.converted_to == Some("common")) {
        arguments = types::unified(arguments, schema)?;
    }
    let (mut stand_ins, mut fields, mut values) = (Vec::new(), Vec::new(), HashMap::new());
    for (position, mut value) in arguments.into_iter().enumerate() {
        if let Some(kind) = definition.parameter_at(position).and_then(|parameter| parameter.converted_to) {
            value = converted(value, kind, name.starts_with("spark."), schema)?;
        }
        let column = format!("argument {position}");
        stand_ins.push(as_written(&value).unwrap_or_else(|| ast::Expr::Identifier(parse::quoted(&column))));
        fields.push(Field::new(&column, value.get_type(schema)?, true));
        values.insert(column, (value, 0));
    }
    let mut body = calls::body_of(definition, name).map_err(|cause| plan_datafusion_err!("{cause}"))?;
    calls::substitute(&mut body, &calls::bound(definition, stand_ins), |_| {});
    let state = FOR_BODIES.as_ref().map_err(|cause| plan_datafusion_err!("{cause}"))?;
    let table = DFSchema::from_unqualified_fields(fields.into(), HashMap::new())?;
    let planned = state.create_logical_expr_from_sql_expr(ast::ExprWithAlias { expr: body, alias: None }, &table)?;
    let with_values = planned.unalias_nested().data.transform_up(|part| {
        let Expr::Column(column) = &part else { return Ok(Transformed::no(part)) };
        let Some((value, uses)) = values.get_mut(&column.name) else { return Ok(Transformed::no(part)) };
        *uses += 1;
        if *uses > 1 && value.is_volatile() {
            let shown = name.rsplit('.').next().unwrap_or(name);
            return plan_err!("`{shown}` cannot take a random value directly; compute that in a subquery");
        }
        Ok(Transformed::yes(value.clone()))
    });
    with_values.data()
}
