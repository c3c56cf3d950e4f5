//! Columns with no values. A reader has to guess their type, and takes them for text.

use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, new_null_array};
use arrow::datatypes::{DataType, Field, Schema};

use crate::read::USUAL_NULLS;
use crate::{ParquetWriter, Result, Table};

/// A word such as `NA` counts as none, as it does among numbers.
pub(crate) fn has_no_values(column: &ArrayRef) -> bool {
    let is_null = |cell: Option<&str>| cell.is_none_or(|word| USUAL_NULLS.contains(&word));
    column.logical_null_count() == column.len()
        || column.as_string_opt::<i32>().is_some_and(|text| text.iter().all(is_null))
}

impl Table {
    /// A copy in which such columns have no type, or with `is_number` are integers.
    /// `None` if it has none, or is not one file.
    pub fn with_untyped_columns(&self, path: &Path, is_number: bool) -> Result<Option<Self>> {
        let Some(file) = self.only_file().and(self.files.first()) else { return Ok(None) };
        let schema = file.footer()?.schema().clone();
        let mut are_empty = Vec::from_iter(schema.fields().iter().map(|field| *field.data_type() == DataType::Utf8));
        for batch in file.batches()? {
            are_empty.iter_mut().zip(batch?.columns()).for_each(|(so_far, column)| *so_far &= has_no_values(column));
            if !are_empty.contains(&true) {
                break;
            }
        }
        if !are_empty.contains(&true) {
            return Ok(None);
        }
        let fields = schema.fields().iter().zip(&are_empty).map(|(field, is_empty)| {
            let untyped = if is_number { DataType::Int64 } else { DataType::Null };
            Field::new(field.name(), if *is_empty { untyped } else { field.data_type().clone() }, true)
        });
        let schema = Arc::new(Schema::new(Vec::from_iter(fields)));
        let mut writer = ParquetWriter::create(path, &schema)?;
        for batch in file.batches()? {
            let batch = batch?;
            let columns =
                batch.columns().iter().zip(schema.fields()).zip(&are_empty).map(|((column, field), is_empty)| {
                    match is_empty {
                        true => new_null_array(field.data_type(), column.len()),
                        false => column.clone(),
                    }
                });
            writer.write(&RecordBatch::try_new(schema.clone(), columns.collect())?)?;
        }
        writer.finish(&[])?;
        Ok(Some(Self::parquet_file(path.to_owned(), file.shown.clone())))
    }
}
