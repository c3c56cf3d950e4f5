//! Functions written in Rust, which a definition calls as `kernel.NAME`.

mod json;
mod lists;
mod regexes;
pub mod times;

use std::hash::{Hash, Hasher};

use arrow::array::{Array, ArrayRef, AsArray, new_null_array};
use arrow::datatypes::DataType::{self, Boolean, Float64, Int64, Interval, Timestamp, Utf8};
use arrow::datatypes::IntervalUnit::MonthDayNano;
use arrow::datatypes::TimeUnit::Microsecond;
use datafusion::common::{DFSchema, Result, exec_err, plan_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, cast,
};

/// It gets a column for each argument, and the type that it is to give.
pub type Run = fn(&[ArrayRef], &DataType) -> Result<ArrayRef>;

pub fn call(name: &str, arguments: Vec<Expr>, schema: &DFSchema) -> Result<Expr> {
    let texts = || DataType::new_list(Utf8, true);
    let (takes, gives, run): (&[DataType], DataType, Run) = match (name, &arguments[..]) {
        _ if let Some(own) = name.strip_prefix("spark_") => return crate::spark::kernel(own, arguments, schema),
        ("refuse", [cause]) => return plan_err!("{}", text_of(cause).unwrap_or_default()),
        ("numbered", [value, number]) => return Ok(value.clone().alias(format!("{} #{number}", value.schema_name()))),
        ("seeded_random", [seed]) => return Ok(crate::seeds::random(seed.clone())),
        ("field", [value, name]) => return field(value, text_of(name).unwrap_or_default(), schema),
        ("local_as_utc", _) => {
            (&[Timestamp(Microsecond, None), Utf8], Timestamp(Microsecond, None), times::local_as_utc)
        }
        ("fail", _) => (&[Utf8], DataType::Null, fail),
        ("ascii_classes", _) => (&[Utf8], Utf8, regexes::ascii_classes),
        ("regexp_group", _) => (&[Utf8, Utf8, Int64], Utf8, regexes::group),
        ("regexp_groups", _) => (&[Utf8, Utf8, Int64], texts(), regexes::groups),
        ("regexp_split", _) => (&[Utf8, Utf8, Int64], texts(), regexes::split),
        ("regexp_replace_all", _) => (&[Utf8, Utf8, Utf8], Utf8, regexes::replace_all),
        ("parse_time", _) => (&[Utf8, Utf8, Utf8, Boolean], Timestamp(Microsecond, None), times::parse),
        ("duckdb_pattern", _) => (&[Utf8], Utf8, times::duckdb_pattern),
        (times::SCALED, _) => (&[Interval(MonthDayNano), Float64], Interval(MonthDayNano), times::scaled),
        ("json_at", _) => (&[Utf8, Utf8, Utf8], Utf8, json::at),
        ("json_keys", _) => (&[Utf8], texts(), json::keys),
        ("json_items", _) => (&[Utf8], texts(), json::items),
        ("from_json", [_, layout]) => (&[Utf8, Utf8], json::type_of(text_of(layout))?, json::typed),
        ("most_common", [list]) => return lists::most_common_of(list.clone(), &list.get_type(schema)?),
        _ => return plan_err!("Invalid function 'kernel.{name}'."),
    };
    if takes.len() != arguments.len() {
        return plan_err!("`kernel.{name}` takes {} arguments", takes.len());
    }
    let arguments = arguments.into_iter().zip(takes).map(|(value, kind)| cast(value, kind.clone()));
    Ok(function(name, gives, run).call(arguments.collect()))
}

/// Plans are compared by their text, so two kernels that differ in what they do must differ in name or in their arguments.
pub fn function(name: &str, gives: DataType, run: Run) -> ScalarUDF {
    ScalarUDF::from(Kernel {
        name: name.to_owned(),
        gives,
        run,
        signature: Signature::variadic_any(Volatility::Immutable),
    })
}

pub fn text_of(value: &Expr) -> Option<&str> {
    if let Expr::Literal(literal, _) = value { literal.try_as_str().flatten() } else { None }
}

/// The texts of one row of the first `N` columns, or `None` if one is null.
pub fn texts_at<const N: usize>(columns: &[ArrayRef], row: usize) -> Option<[&str; N]> {
    let is_whole = columns.iter().all(|column| column.is_valid(row));
    is_whole.then(|| std::array::from_fn(|position| columns[position].as_string::<i32>().value(row)))
}

/// A struct's field, by its name in any case.
fn field(value: &Expr, name: &str, schema: &DFSchema) -> Result<Expr> {
    let own = match value.get_type(schema)? {
        DataType::Struct(fields) if fields.find(name).is_none() => {
            fields.iter().map(|field| field.name().clone()).find(|own| own.eq_ignore_ascii_case(name))
        }
        _ => None,
    };
    Ok(datafusion::functions::core::expr_fn::get_field(value.clone(), own.as_deref().unwrap_or(name)))
}

fn fail(columns: &[ArrayRef], gives: &DataType) -> Result<ArrayRef> {
    match columns[0].as_string::<i32>().iter().flatten().next() {
        Some(cause) => exec_err!("{cause}"),
        None => Ok(new_null_array(gives, columns[0].len())),
    }
}

#[derive(Debug)]
struct Kernel {
    name: String,
    gives: DataType,
    run: Run,
    signature: Signature,
}

impl PartialEq for Kernel {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && self.gives == other.gives
    }
}

impl Eq for Kernel {}

impl Hash for Kernel {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for Kernel {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.gives.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let columns = call.args.iter().map(|value| value.to_array(call.number_rows));
        (self.run)(&columns.collect::<Result<Vec<_>>>()?, &self.gives).map(ColumnarValue::Array)
    }
}
