//! One NaN, which is above every number, and one zero in keys.
//!
//! The engine compares floats by their bits. A NaN with the sign bit set, which is what `0.0 / 0` gives on x86, would be below
//! every number and apart from other NaNs. So each NaN is made plain where it is read or computed.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, PrimitiveArray};
use arrow::datatypes::{ArrowPrimitiveType, DataType, FieldRef, Float32Type, Float64Type};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema, Result, internal_datafusion_err};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, LogicalPlan, Projection, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Volatility,
};

fn is_float(value: &Expr, schema: &DFSchema) -> bool {
    value.get_type(schema).is_ok_and(|kind| kind.is_floating())
}

fn plain(value: Expr, is_key: bool) -> Expr {
    ScalarUDF::from(Plain { is_key, signature: Signature::any(1, Volatility::Immutable) }).call(vec![value])
}

/// For a plan that is not optimized yet, since the optimizer works out constants.
pub fn in_expressions(plan: LogicalPlan) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| {
        let (schema, preserver) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
        let node = node.map_expressions(|whole| {
            let name = preserver.save(&whole);
            let changed = with_plain_nans(whole, &schema, false)?.transform_data(|whole| in_keys(whole, &schema))?;
            Ok(changed.update_data(|whole| name.restore(whole)))
        })?;
        node.transform_data(|node| match node {
            LogicalPlan::Sort(mut sort) if sort.expr.len() > 1 => {
                sort.expr.iter_mut().for_each(|key| make_key(&mut key.expr, &schema));
                Ok(Transformed::yes(LogicalPlan::Sort(sort)))
            }
            other => Ok(Transformed::no(other)),
        })
    })
    .data()
}

/// A chain of arithmetic needs it only at its end.
fn with_plain_nans(expr: Expr, schema: &DFSchema, is_operand: bool) -> Result<Transformed<Expr>> {
    let is_arithmetic = match &expr {
        Expr::BinaryExpr(binary) => binary.op.is_numerical_operators(),
        other => matches!(other, Expr::Negative(_)),
    };
    let is_computed = is_arithmetic || matches!(expr, Expr::ScalarFunction(_));
    let needs_it = is_computed && !is_operand && is_float(&expr, schema);
    let expr = expr.map_children(|child| with_plain_nans(child, schema, is_arithmetic))?;
    Ok(if needs_it { Transformed::yes(plain(expr.data, false)) } else { expr })
}

/// Groupings, joins and comparisons take -0.0 for 0.0 by themselves. Sorts do not, which shows in ties, and nor does `nullif`.
fn make_key(key: &mut Expr, schema: &DFSchema) {
    if is_float(key, schema) {
        *key = plain(key.clone(), true);
    }
}

fn in_keys(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    expr.transform_up(|part| match part {
        Expr::WindowFunction(mut call) => {
            call.params.partition_by.iter_mut().for_each(|key| make_key(key, schema));
            call.params.order_by.iter_mut().for_each(|key| make_key(&mut key.expr, schema));
            Ok(Transformed::yes(Expr::WindowFunction(call)))
        }
        Expr::ScalarFunction(mut call) if call.name() == "nullif" => {
            call.args.iter_mut().for_each(|value| make_key(value, schema));
            Ok(Transformed::yes(Expr::ScalarFunction(call)))
        }
        other => Ok(Transformed::no(other)),
    })
}

/// For an optimized plan, whose scans have their filters and have lost the columns that nothing needs.
pub fn in_columns(plan: LogicalPlan) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| {
        // The columns before these have been passed on from the node's input.
        let first_new = match &node {
            LogicalPlan::TableScan(_) => 0,
            LogicalPlan::Aggregate(aggregate) => aggregate.group_expr_len()?,
            LogicalPlan::Window(window) => window.input.schema().fields().len(),
            _ => return Ok(Transformed::no(node)),
        };
        let schema = node.schema().clone();
        let is_new_float = |position: usize| position >= first_new && schema.field(position).data_type().is_floating();
        if !(0..schema.fields().len()).any(is_new_float) {
            return Ok(Transformed::no(node));
        }
        let columns = schema.iter().enumerate().map(|(position, (table, field))| {
            let column = Expr::Column(Column::from((table, field)));
            if is_new_float(position) {
                plain(column, false).alias_qualified(table.cloned(), field.name())
            } else {
                column
            }
        });
        Ok(Transformed::yes(LogicalPlan::Projection(Projection::try_new(columns.collect(), Arc::new(node))?)))
    })
    .data()
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Plain {
    /// Whether -0.0 becomes 0.0 too.
    is_key: bool,
    signature: Signature,
}

impl Plain {
    /// Most arrays need no change, and are not copied.
    fn mended<T: ArrowPrimitiveType>(&self, array: &ArrayRef, nan: T::Native) -> ArrayRef {
        use arrow::array::ArrowNativeTypeOp;
        let (values, zero): (&PrimitiveArray<T>, _) = (array.as_primitive(), T::Native::ZERO);
        let mend = |value: T::Native| match value.partial_cmp(&zero) {
            None => nan,
            Some(std::cmp::Ordering::Equal) if self.is_key => zero,
            _ => value,
        };
        let is_plain = values.values().iter().fold(true, |so_far, value| so_far & mend(*value).is_eq(*value));
        if is_plain { array.clone() } else { Arc::new(values.unary::<_, T>(mend)) }
    }
}

impl ScalarUDFImpl for Plain {
    fn name(&self) -> &str {
        if self.is_key { "float_key" } else { "plain_nan" }
    }

    /// It does not show in the name of a column.
    fn schema_name(&self, arguments: &[Expr]) -> Result<String> {
        Ok(arguments.iter().map(|argument| argument.schema_name().to_string()).collect())
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        arguments.first().cloned().ok_or_else(|| internal_datafusion_err!("it takes one argument"))
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs) -> Result<FieldRef> {
        call.arg_fields.first().cloned().ok_or_else(|| internal_datafusion_err!("it takes one argument"))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let argument = call.args.first().ok_or_else(|| internal_datafusion_err!("it takes one argument"))?;
        let array = argument.to_array(call.number_rows)?;
        Ok(ColumnarValue::Array(match array.data_type() {
            DataType::Float64 => self.mended::<Float64Type>(&array, f64::NAN),
            DataType::Float32 => self.mended::<Float32Type>(&array, f32::NAN),
            _ => array,
        }))
    }
}
