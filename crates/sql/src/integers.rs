//! Arithmetic on integers that is right or fails. The engine's own wraps around, and drops remainders.

use std::sync::Arc;

use arrow::compute::kernels::numeric;
use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema, Result, exec_datafusion_err, internal_err, plan_err};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    Aggregate, ColumnarValue, Expr, ExprSchemable, LogicalPlan, Operator, Projection, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Volatility, Window, cast, lit,
};
use datafusion::sql::sqlparser::ast::BinaryOperator;

/// Holds the sum of any table's 64-bit integers.
const WIDE: DataType = DataType::Decimal128(38, 0);

fn is_integer(value: &Expr, schema: &DFSchema) -> bool {
    chain_in(value).is_some() || value.get_type(schema).is_ok_and(|kind| kind.is_integer())
}

#[derive(Debug)]
pub struct Operators;

impl ExprPlanner for Operators {
    fn plan_binary_op(&self, raw: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let operator = match raw.op {
            BinaryOperator::Plus => Some(Operator::Plus),
            BinaryOperator::Minus => Some(Operator::Minus),
            BinaryOperator::Multiply => Some(Operator::Multiply),
            BinaryOperator::Divide => Some(Operator::Divide),
            BinaryOperator::DuckIntegerDivide => Some(Operator::IntegerDivide),
            _ => None,
        };
        Ok(match operator.filter(|_| is_integer(&raw.right, schema) && is_integer(&raw.left, schema)) {
            None if operator == Some(Operator::IntegerDivide) => {
                return plan_err!("`//` is for integers; for other numbers, write `trunc(a / b)`");
            }
            None => PlannerResult::Original(raw),
            Some(Operator::Divide) => PlannerResult::Planned(cast(raw.left, DataType::Float64) / raw.right),
            Some(operator) => PlannerResult::Planned(checked_call(raw.left, operator, raw.right)),
        })
    }
}

fn chain_in(value: &Expr) -> Option<&Checked> {
    let Expr::ScalarFunction(call) = value else { return None };
    call.func.inner().downcast_ref()
}

pub fn divides(value: &Expr) -> bool {
    chain_in(value).is_some_and(|chain| chain.operators.contains(&Operator::IntegerDivide))
}

/// `a + b - c` is one call, since the engine takes cubic time over calls within calls.
pub fn checked_call(left: Expr, operator: Operator, right: Expr) -> Expr {
    let mut operators = chain_in(&left).map(|chain| chain.operators.clone()).unwrap_or_default();
    let mut operands = match left {
        Expr::ScalarFunction(call) if !operators.is_empty() => call.args,
        first => vec![cast(first, DataType::Int64)],
    };
    operators.push(operator);
    operands.push(cast(right, DataType::Int64));
    let signature = Signature::variadic(vec![DataType::Int64], Volatility::Immutable);
    // Plans are compared by their text, so the name has every operator.
    let name = format!("checked[{}]", String::from_iter(operators.iter().map(Operator::to_string)));
    ScalarUDF::from(Checked { name, operators, signature }).call(operands)
}

/// The operators stand between the operands, and are applied from the left.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Checked {
    name: String,
    operators: Vec<Operator>,
    signature: Signature,
}

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &str {
        &self.name
    }

    /// A column with no alias is still named `a + b`.
    fn schema_name(&self, operands: &[Expr]) -> Result<String> {
        let before = [String::new()].into_iter().chain(self.operators.iter().map(|operator| format!(" {operator} ")));
        Ok(before.zip(operands).map(|(before, operand)| format!("{before}{}", operand.schema_name())).collect())
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Int64)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arrays = ColumnarValue::values_to_arrays(&call.args)?;
        let Some((first, later)) = arrays.split_first() else { return internal_err!("an operator has no operand") };
        let outcome =
            self.operators.iter().zip(later).try_fold(first.clone(), |left, (operator, right)| match operator {
                Operator::Plus => numeric::add(&left, right),
                Operator::Minus => numeric::sub(&left, right),
                Operator::IntegerDivide => numeric::div(&left, right),
                _ => numeric::mul(&left, right),
            });
        let outcome = outcome.map_err(|cause| exec_datafusion_err!("{cause}; cast an operand to DOUBLE or DECIMAL"));
        outcome.map(ColumnarValue::Array)
    }
}

/// What the planner has no hook for.
pub fn checked(plan: LogicalPlan) -> Result<LogicalPlan> {
    with_checked_sums(plan.transform_up_with_subqueries(with_checked_negation).data()?)
}

/// The least integer has no opposite.
fn with_checked_negation(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let (schema, preserver) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
    node.map_expressions(|whole| {
        let name = preserver.save(&whole);
        let checked = whole.transform_up(|part| {
            let kind = matches!(part, Expr::Negative(_)).then(|| part.get_type(&schema));
            Ok(match (kind, part) {
                (Some(Ok(kind)), Expr::Negative(operand)) if kind.is_signed_integer() => {
                    Transformed::yes(cast(checked_call(lit(0), Operator::Minus, *operand), kind))
                }
                (_, other) => Transformed::no(other),
            })
        });
        Ok(checked?.update_data(|whole| name.restore(whole)))
    })
}

/// Sums integers as decimals, and casts each sum back, which fails if it does not fit.
fn with_checked_sums(plan: LogicalPlan) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| {
        let wide = match &node {
            LogicalPlan::Aggregate(Aggregate { input, group_expr, aggr_expr, .. }) => {
                widened(aggr_expr, input.schema())
                    .map(|sums| Aggregate::try_new(input.clone(), group_expr.clone(), sums).map(LogicalPlan::Aggregate))
            }
            LogicalPlan::Window(Window { input, window_expr, .. }) => widened(window_expr, input.schema())
                .map(|sums| Window::try_new(sums, input.clone()).map(LogicalPlan::Window)),
            _ => None,
        };
        let Some(wide) = wide.transpose()? else { return Ok(Transformed::no(node)) };
        // The engine hides this column of a ROLLUP once it has resolved `grouping()`.
        let pairs = node.schema().iter().zip(wide.schema().iter());
        let columns = pairs.filter(|((_, field), _)| field.name() != Aggregate::INTERNAL_GROUPING_ID).map(
            |((table, before), now)| {
                let column = Expr::Column(Column::from(now));
                match before.data_type() == now.1.data_type() {
                    true => column,
                    false => cast(column, before.data_type().clone()).alias_qualified(table.cloned(), before.name()),
                }
            },
        );
        Ok(Transformed::yes(LogicalPlan::Projection(Projection::try_new(columns.collect(), Arc::new(wide))?)))
    })
    .data()
}

/// `None` if none of them is a sum of integers.
fn widened(calls: &[Expr], schema: &DFSchema) -> Option<Vec<Expr>> {
    let mut wide = calls.to_vec();
    for mut call in &mut wide {
        while let Expr::Alias(alias) = call {
            call = &mut alias.expr;
        }
        let operands = match call {
            Expr::AggregateFunction(sum) if sum.func.name() == "sum" => &mut sum.params.args,
            Expr::WindowFunction(sum) if sum.fun.name() == "sum" => &mut sum.params.args,
            _ => continue,
        };
        for operand in operands.iter_mut().filter(|operand| is_integer(operand, schema)) {
            *operand = cast(operand.clone(), WIDE);
        }
    }
    (wide != calls).then_some(wide)
}
