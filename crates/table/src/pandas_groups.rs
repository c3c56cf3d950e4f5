//! The groups of a table that pandas wrote keep its index, its categories and its other types.
//!
//! Those are in notes in the footer. A group gets the notes less all that tells of other rows, so that its bytes depend on its own.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use serde_json::{Value, json};

use crate::{ParquetWriter, Result};

/// The notes of pyarrow, and of ckb's Python worker.
const PANDAS: &str = "pandas";
const OWN: &str = "ckb.pandas";

pub(crate) struct PandasGroups {
    schema: SchemaRef,
    own: Value,
    /// What only the whole table's supplement holds, as in `column tags`.
    pub lost: Vec<String>,
}

pub(crate) fn is_from_pandas(schema: &Schema) -> bool {
    schema.metadata().contains_key(PANDAS)
}

impl PandasGroups {
    /// `whole` has the notes of the table's footer. `rows` are its first, with the columns that are kept.
    pub fn of(whole: &Schema, rows: &RecordBatch) -> Result<Self> {
        let note = |key: &str| {
            whole.metadata().get(key).and_then(|text| serde_json::from_str(text).ok()).filter(Value::is_object)
        };
        let (mut pandas, mut own) = (note(PANDAS).unwrap_or(json!({})), note(OWN).unwrap_or(json!({})));
        let is_kept = |name: &Value| name.as_str().is_some_and(|name| rows.column_by_name(name).is_some());
        let list = |key: &str| pandas[key].as_array().cloned().unwrap_or_default();
        let (mut indexes, mut columns) = (list("index_columns"), list("columns"));
        indexes.retain(is_kept);
        columns.retain(|column| is_kept(&column["field_name"]));
        let of_rows = ["row_numbers", "supplement"].map(|key| own.as_object_mut().and_then(|own| own.remove(key)));
        let supplement = of_rows[1].iter().filter_map(Value::as_object).flat_map(|entries| entries.keys());
        let lost = supplement.filter(|entry| !needs_no_supplement(entry, &columns)).cloned().collect();
        // Parquet has the categories of text as the column's dictionary, of which a group would get only its own.
        for column in columns.iter().filter(|column| !indexes.contains(&column["field_name"])) {
            let name = column["field_name"].as_str().unwrap_or_default();
            if let Some(coded) = rows.column_by_name(name).and_then(|values| values.as_any_dictionary_opt()) {
                let categories = arrow::compute::cast(coded.values(), &DataType::Utf8)?;
                let categories = Vec::from_iter(categories.as_string::<i32>().iter().flatten());
                if own["categories"][name].is_null() {
                    own["categories"][name] = json!([categories, column["metadata"]["ordered"] == true]);
                }
            }
        }
        own["is_group"] = json!(true);
        (pandas["index_columns"], pandas["columns"]) = (indexes.into(), columns.into());
        let plain = |field: &Arc<Field>| match field.data_type() {
            DataType::Dictionary(_, values) => Field::new(field.name(), (**values).clone(), true),
            _ => (**field).clone(),
        };
        let fields = Vec::from_iter(rows.schema_ref().fields().iter().map(plain));
        let schema = Schema::new(fields).with_metadata(HashMap::from([(PANDAS.to_owned(), pandas.to_string())]));
        Ok(Self { schema: Arc::new(schema), own, lost })
    }

    pub fn write(&self, group: &RecordBatch, path: &Path) -> Result<()> {
        let mut writer = ParquetWriter::with_own_types(path, self.schema.clone())?;
        writer.write(group)?;
        // pyarrow looks for its note in the schema, or beside it, by how it is asked to read.
        writer.add_note(PANDAS, self.schema.metadata().get(PANDAS).cloned().unwrap_or_default());
        writer.add_note(OWN, self.own.to_string());
        writer.finish(&[])
    }
}

/// Whether Parquet has all the values of this entry's column, and the supplement only a finer point of its type.
fn needs_no_supplement(entry: &str, columns: &[Value]) -> bool {
    let name = entry.strip_prefix("column ");
    let column = columns.iter().find(|column| column["field_name"].as_str() == name);
    entry == "index"
        || column.is_some_and(|column| match column["numpy_type"].as_str().unwrap_or_default() {
            "object" => ["unicode", "date", "decimal"].iter().any(|plain| column["pandas_type"] == *plain),
            other => ["period", "interval", "datetime", "timedelta"].iter().any(|start| other.starts_with(start)),
        })
}
