//! `to_json(value)`: any value as JSON text.

use std::sync::Arc;

use arrow::array::StringArray;
use arrow::datatypes::DataType;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};

pub fn function() -> ScalarUDF {
    ScalarUDF::from(ToJson(Signature::any(1, Volatility::Immutable)))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct ToJson(Signature);

impl ScalarUDFImpl for ToJson {
    fn name(&self) -> &str {
        "to_json"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Utf8)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let texts = ckb_table::as_json(&call.args[0].to_array(call.number_rows)?)
            .map_err(|cause| exec_datafusion_err!("{cause}"))?;
        Ok(ColumnarValue::Array(Arc::new(StringArray::from_iter(
            texts.iter().map(|text| Some(text).filter(|text| !text.is_empty())),
        ))))
    }
}
