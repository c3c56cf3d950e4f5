//! `collect_list` and `collect_set`, as Spark has them: no nulls in the list, and an empty list
//! for no rows. The set is sorted as well, so that it is the same on every run.
//!
//! Both are `array_agg` underneath, which has fast paths that an aggregate of our own would lack.

use std::ops::ControlFlow;
use std::sync::Arc;

use arrow::array::{Array, AsArray, ListArray, UInt32Array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::take;
use arrow::datatypes::DataType;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};
use datafusion::sql::sqlparser::ast::{
    DuplicateTreatment, Expr, FunctionArguments, Ident, ObjectName, visit_expressions_mut,
};

use crate::Result;
use crate::parse::expression;

fn name_of(expr: &Expr) -> Option<String> {
    let Expr::Function(function) = expr else { return None };
    Some(function.name.to_string().to_ascii_lowercase()).filter(|name| name == "collect_list" || name == "collect_set")
}

pub fn is_collect(expr: &Expr) -> bool {
    name_of(expr).is_some()
}

pub fn rewrite(expr: &mut Expr) -> Result<()> {
    let (Some(name), Expr::Function(function)) = (name_of(expr), &mut *expr) else { return Ok(()) };
    function.name = ObjectName::from(vec![Ident::new("array_agg")]);
    let mut wrapped = expression(match (name.as_str(), &mut function.args) {
        ("collect_list", _) => "without_nulls(list)",
        ("collect_set", FunctionArguments::List(arguments)) if function.over.is_none() => {
            arguments.duplicate_treatment = Some(DuplicateTreatment::Distinct);
            "array_sort(without_nulls(list))"
        }
        _ => "array_sort(array_distinct(without_nulls(list)))",
    })?;
    let _ = visit_expressions_mut(&mut wrapped, |inner| match inner {
        Expr::Identifier(_) => {
            *inner = expr.clone();
            ControlFlow::Break(())
        }
        _ => ControlFlow::Continue(()),
    });
    *expr = wrapped;
    Ok(())
}

pub fn without_nulls() -> ScalarUDF {
    ScalarUDF::from(WithoutNulls(Signature::any(1, Volatility::Immutable)))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct WithoutNulls(Signature);

impl ScalarUDFImpl for WithoutNulls {
    fn name(&self) -> &str {
        "without_nulls"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> datafusion::error::Result<DataType> {
        Ok(arguments[0].clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> datafusion::error::Result<ColumnarValue> {
        let argument = call.args[0].to_array(call.number_rows)?;
        let (Some(lists), DataType::List(item)) = (argument.as_list_opt::<i32>(), argument.data_type()) else {
            return datafusion::common::exec_err!("without_nulls takes a list");
        };
        let nulls = lists.values().logical_nulls();
        let (mut kept, mut lengths) = (Vec::new(), Vec::with_capacity(lists.len()));
        for (row, bounds) in lists.offsets().windows(2).enumerate() {
            let before = kept.len();
            let is_kept =
                |at: &u32| lists.is_valid(row) && nulls.as_ref().is_none_or(|nulls| nulls.is_valid(*at as usize));
            kept.extend((bounds[0].unsigned_abs()..bounds[1].unsigned_abs()).filter(is_kept));
            lengths.push(kept.len() - before);
        }
        let values = take(lists.values(), &UInt32Array::from(kept), None)?;
        Ok(ColumnarValue::Array(Arc::new(ListArray::try_new(
            item.clone(),
            OffsetBuffer::from_lengths(lengths),
            values,
            None,
        )?)))
    }
}
