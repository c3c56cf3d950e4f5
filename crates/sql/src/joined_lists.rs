//! `concat_ws` over a list joins its items, as in Spark. The engine would print the list.

use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::functions_nested::expr_fn::{array_to_string, cardinality};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, lit, when};

use crate::by_type::change_expressions;
use crate::collect;

/// For a plan that has no casts of the engine's own yet.
pub fn by_items(plan: LogicalPlan) -> Result<LogicalPlan> {
    change_expressions(plan, &in_call)
}

fn in_call(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let Expr::ScalarFunction(mut call) = expr else { return Ok(Transformed::no(expr)) };
    let is_list = |value: &Expr| value.get_type(schema).is_ok_and(|kind| kind.is_list());
    match (call.func.name(), &mut call.args[..]) {
        ("concat", values @ [_, ..]) if values.iter().all(is_list) => {
            plan_err!("`concat` is for text; join lists with `array_concat` or `||`")
        }
        ("concat_ws", [separator, values @ ..]) if values.iter().any(is_list) => {
            for list in values.iter_mut().filter(|value| is_list(value)) {
                // A list with no items is null, and so adds no separator.
                let has_items = cardinality(collect::without_nulls().call(vec![list.clone()])).gt(lit(0));
                *list = when(has_items, array_to_string(list.clone(), separator.clone())).end()?;
            }
            Ok(Transformed::yes(Expr::ScalarFunction(call)))
        }
        _ => Ok(Transformed::no(Expr::ScalarFunction(call))),
    }
}
