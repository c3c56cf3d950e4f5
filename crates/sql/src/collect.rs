//! `without_nulls(list)`, which `collect_list` and `collect_set` are made with. A null gives an empty list.

use std::sync::Arc;

use arrow::array::{Array, AsArray, ListArray, UInt32Array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::take;
use arrow::datatypes::DataType;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};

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
