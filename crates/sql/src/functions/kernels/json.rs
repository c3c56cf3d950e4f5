//! Kernels that read JSON text.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, ListArray, ListBuilder, StringArray, StringBuilder,
    StructArray,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use datafusion::common::{Result, exec_datafusion_err, exec_err, plan_datafusion_err, plan_err};
use datafusion::sql::sqlparser::dialect::SparkSqlDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use serde_json::Value;

use super::texts_at;

#[derive(Debug, PartialEq)]
enum Step<'a> {
    Key(&'a str),
    /// Below 0, it counts from the end.
    Index(i64),
}

/// For `$.a[0]."b c"['d']`, the pointer `/a/0`, or one key alone.
fn steps(path: &str) -> Option<Vec<Step<'_>>> {
    if let Some(pointer) = path.strip_prefix('/') {
        return Some(pointer.split('/').map(Step::Key).collect());
    }
    let Some(mut rest) = path.strip_prefix('$') else { return Some(vec![Step::Key(path)]) };
    let mut steps = Vec::new();
    while !rest.is_empty() {
        let (step, later) = if let Some(quoted) = rest.strip_prefix(".\"") {
            quoted.split_once('"').map(|(key, later)| (Step::Key(key), later))?
        } else if let Some(quoted) = rest.strip_prefix("['") {
            quoted.split_once("']").map(|(key, later)| (Step::Key(key), later))?
        } else if let Some(bracketed) = rest.strip_prefix('[') {
            let (index, later) = bracketed.split_once(']')?;
            (Step::Index(index.trim_start_matches('#').parse().ok()?), later)
        } else {
            let dotted = rest.strip_prefix('.')?;
            let (key, later) = dotted.split_at(dotted.find(['.', '[']).unwrap_or(dotted.len()));
            (!key.is_empty() && key != "*").then_some((Step::Key(key), later))?
        };
        steps.push(step);
        rest = later;
    }
    Some(steps)
}

fn follow<'a>(value: &'a Value, step: &Step) -> Option<&'a Value> {
    match (value, step) {
        (Value::Array(items), Step::Index(index)) => {
            items.get(usize::try_from(if *index < 0 { index + items.len() as i64 } else { *index }).ok()?)
        }
        (Value::Array(items), Step::Key(key)) => items.get(key.parse::<usize>().ok()?),
        (_, Step::Key(key)) => value.get(key),
        (_, Step::Index(_)) => None,
    }
}

fn as_text(value: &Value) -> Option<String> {
    match value {
        Value::Null => None,
        Value::String(text) => Some(text.clone()),
        other => Some(other.to_string()),
    }
}

fn parsed(text: &str) -> Result<Value> {
    serde_json::from_str(text).map_err(|cause| {
        exec_datafusion_err!(
            "'{}' is not JSON ({cause}); test it with json_valid",
            String::from_iter(text.chars().take(60))
        )
    })
}

/// The third column says what to give: `json`, `text`, or `lenient` for text, and null where the input is not JSON.
pub fn at(columns: &[ArrayRef], _: &DataType) -> Result<ArrayRef> {
    let of_row = |row| {
        let Some([text, path, form]) = texts_at(columns, row) else { return Ok(None) };
        let Some(steps) = steps(path) else {
            return exec_err!("'{path}' is not a JSON path such as '$.a[0].b'; a path has no wildcards");
        };
        let whole = if form == "lenient" { serde_json::from_str(text).unwrap_or_default() } else { parsed(text)? };
        let found = steps.iter().try_fold(&whole, follow);
        Ok(if form == "json" { found.map(Value::to_string) } else { found.and_then(as_text) })
    };
    Ok(Arc::new((0..columns[0].len()).map(of_row).collect::<Result<StringArray>>()?))
}

fn lists(column: &ArrayRef, items_of: fn(&Value) -> Vec<String>) -> Result<ArrayRef> {
    let mut lists = ListBuilder::new(StringBuilder::new());
    for text in column.as_string::<i32>() {
        lists.append_option(text.map(parsed).transpose()?.map(|value| items_of(&value).into_iter().map(Some)));
    }
    Ok(Arc::new(lists.finish()))
}

pub fn keys(columns: &[ArrayRef], _: &DataType) -> Result<ArrayRef> {
    lists(&columns[0], |value| value.as_object().into_iter().flat_map(|entries| entries.keys().cloned()).collect())
}

pub fn items(columns: &[ArrayRef], _: &DataType) -> Result<ArrayRef> {
    lists(&columns[0], |value| value.as_array().into_iter().flatten().map(Value::to_string).collect())
}

/// For a layout as Spark writes it: `a STRING, n INT`, or one type such as `ARRAY<INT>`.
pub fn type_of(layout: Option<&str>) -> Result<DataType> {
    let read = |text: String| {
        let mut parser = Parser::new(&SparkSqlDialect).try_with_sql(&text.replace(':', " ")).ok()?;
        parser.parse_data_type().ok().filter(|_| parser.peek_token() == Token::EOF)
    };
    let written = layout.and_then(|layout| read(layout.to_owned()).or_else(|| read(format!("STRUCT<{layout} >"))));
    let kind = written.as_ref().map(crate::spark::types::of_written).transpose()?.filter(DataType::is_nested);
    let kind = kind.ok_or_else(|| plan_datafusion_err!("`from_json` takes a layout such as 'a STRING, n INT'"))?;
    if ckb_table::portable::contains(&kind, &|part| {
        part.is_temporal() || part.is_decimal() || *part == DataType::Binary
    }) {
        return plan_err!("`from_json` reads no dates, times, decimals or bytes; read them as STRING, and cast that");
    }
    Ok(kind)
}

/// As in Spark, a value of another type is null, and text that is no object gives a struct of nulls.
pub fn typed(columns: &[ArrayRef], kind: &DataType) -> Result<ArrayRef> {
    let read = |text: Option<&str>| match text.filter(|text| !text.trim().is_empty()).map(serde_json::from_str) {
        None => Value::Null,
        Some(Ok(Value::Object(entries))) if matches!(kind, DataType::List(item) if item.data_type().is_nested()) => {
            Value::Array(vec![Value::Object(entries)])
        }
        Some(Ok(value)) if kind.is_list() || Value::is_object(&value) => value,
        Some(_) => Value::Object(Default::default()),
    };
    let values = Vec::from_iter(columns[0].as_string::<i32>().iter().map(read));
    column_of(&Vec::from_iter(&values), kind)
}

fn column_of(values: &[&Value], kind: &DataType) -> Result<ArrayRef> {
    let each = || values.iter().copied();
    Ok(match kind {
        DataType::Boolean => Arc::new(BooleanArray::from_iter(each().map(Value::as_bool))),
        _ if kind.is_integer() => cast(&Int64Array::from_iter(each().map(Value::as_i64)), kind)?,
        _ if kind.is_floating() => cast(&Float64Array::from_iter(each().map(Value::as_f64)), kind)?,
        DataType::List(item) => {
            let items = column_of(&Vec::from_iter(each().filter_map(Value::as_array).flatten()), item.data_type())?;
            let offsets = OffsetBuffer::from_lengths(each().map(|value| value.as_array().map_or(0, Vec::len)));
            Arc::new(ListArray::try_new(
                item.clone(),
                offsets,
                items,
                Some(NullBuffer::from_iter(each().map(Value::is_array))),
            )?)
        }
        DataType::Struct(fields) => {
            let members = fields
                .iter()
                .map(|field| column_of(&Vec::from_iter(each().map(|value| &value[field.name()])), field.data_type()));
            let nulls = NullBuffer::from_iter(each().map(Value::is_object));
            Arc::new(StructArray::try_new(fields.clone(), members.collect::<Result<_>>()?, Some(nulls))?)
        }
        _ => Arc::new(StringArray::from_iter(each().map(as_text))),
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_step_added_to_any_path_is_read_as_its_last(path in r#"\$[.\[\]"'#a年0*-]{0,8}"#) {
            let longer = format!("{path}[-2]");
            if let Some(mut expected) = steps(&path) {
                expected.push(Step::Index(-2));
                prop_assert_eq!(steps(&longer), Some(expected));
            }
        }
    }
}
