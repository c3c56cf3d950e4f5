//! Arithmetic on integers that is right or fails. The engine's own wraps around, and drops remainders.

use std::sync::Arc;

use arrow::array::Datum;
use arrow::compute::kernels::numeric;
use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema, Result, exec_datafusion_err, internal_err};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    Aggregate, ColumnarValue, Expr, ExprSchemable, LogicalPlan, Operator, Projection, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Volatility, Window, binary_expr, cast, lit,
};
use datafusion::sql::sqlparser::ast::BinaryOperator;

/// Holds the sum of any table's 64-bit integers.
const WIDE: DataType = DataType::Decimal128(38, 0);

fn is_integer(value: &Expr, schema: &DFSchema) -> bool {
    // The key of a join with USING is in two tables, and has not been given either's name yet.
    let resolved = || {
        value.clone().transform_up(|part| {
            let bare = part.try_as_col().filter(|column| column.relation.is_none());
            let first = bare.and_then(|column| schema.columns_with_unqualified_name(&column.name).into_iter().next());
            Ok(first.map_or(Transformed::no(part), |column| Transformed::yes(Expr::Column(column))))
        })
    };
    value.get_type(schema).or_else(|_| resolved()?.data.get_type(schema)).is_ok_and(|kind| kind.is_integer())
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
        Ok(match operator.filter(|_| is_integer(&raw.left, schema) && is_integer(&raw.right, schema)) {
            None => PlannerResult::Original(raw),
            Some(Operator::Divide) => PlannerResult::Planned(cast(raw.left, DataType::Float64) / raw.right),
            Some(operator) => PlannerResult::Planned(checked_call(raw.left, operator, raw.right)),
        })
    }
}

fn checked_call(left: Expr, operator: Operator, right: Expr) -> Expr {
    let signature = Signature::exact(vec![DataType::Int64; 2], Volatility::Immutable);
    let operands = [left, right].map(|operand| cast(operand, DataType::Int64));
    ScalarUDF::from(Checked { operator, signature }).call(operands.into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Checked {
    operator: Operator,
    signature: Signature,
}

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &str {
        match self.operator {
            Operator::Plus => "checked_add",
            Operator::Minus => "checked_subtract",
            Operator::IntegerDivide => "checked_divide",
            _ => "checked_multiply",
        }
    }

    /// A column with no alias is still named `a + b`.
    fn schema_name(&self, operands: &[Expr]) -> Result<String> {
        let [left, right] = operands else { return internal_err!("an operator has two operands") };
        Ok(binary_expr(left.clone(), self.operator, right.clone()).schema_name().to_string())
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Int64)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arrays = ColumnarValue::values_to_arrays(&call.args)?;
        let [left, right] = &arrays[..] else { return internal_err!("an operator has two operands") };
        let kernel: fn(&dyn Datum, &dyn Datum) -> _ = match self.operator {
            Operator::Plus => numeric::add,
            Operator::Minus => numeric::sub,
            Operator::IntegerDivide => numeric::div,
            _ => numeric::mul,
        };
        let outcome =
            kernel(left, right).map_err(|cause| exec_datafusion_err!("{cause}; cast an operand to DOUBLE or DECIMAL"));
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
        let checked = whole.transform_up(|part| match (part.get_type(&schema), part) {
            (Ok(kind), Expr::Negative(operand)) if kind.is_signed_integer() => {
                Ok(Transformed::yes(cast(checked_call(lit(0), Operator::Minus, *operand), kind)))
            }
            (_, other) => Ok(Transformed::no(other)),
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
