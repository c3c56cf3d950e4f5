//! Joins the tables of pieces into one, with a column for each axis.

use std::path::Path;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, BooleanArray, Float64Array, Int64Array, NullArray, RecordBatch, RecordBatchOptions, StringArray,
    new_null_array,
};
use arrow::compute::{CastOptions, cast_with_options, kernels::cmp::distinct};
use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use ckb_model::{AxisValue, Interrupt, Piece, Value};
use indexmap::IndexMap;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use rayon::prelude::*;

use crate::empty_columns::has_no_values;
use crate::widen::widened;
use crate::{Error, ParquetWriter, Result, Table, Workspace, portable};

/// A table up to this size is read without a query, which would take far longer than the reading.
const SMALL: u64 = 128 << 10;
/// Small tables are kept in memory between the look at their columns and the writing, up to this much in all.
/// The rest are read twice.
const MOST_HELD: u64 = 64 << 20;
/// The writer has a cost for each batch, so it gets this many small tables as one.
const MOST_JOINED: usize = 32;

/// What one piece has made.
pub enum Part {
    /// In Parquet.
    Table(Table),
    /// A dict of scalars.
    Row(Vec<(String, Value)>),
}

/// Writes the rows of many pieces, in order, as one Parquet file.
pub struct Gathering<'a> {
    /// Each with its values for the axes that become columns.
    pub parts: &'a [(Piece, Part)],
    /// Whether a column that has an axis's name is left as it is. Otherwise it must hold the value.
    pub keeps_columns: bool,
    pub workspace: Workspace<'a>,
    pub interrupt: &'a Interrupt,
}

/// What the first look at a small part has found.
struct Small {
    schema: SchemaRef,
    /// The positions of those with no values.
    empty_columns: Vec<usize>,
    held: Option<RecordBatch>,
}

impl Small {
    fn of(rows: RecordBatch, is_held: bool) -> Self {
        let is_empty = |position: &usize| has_no_values(rows.column(*position));
        let empty_columns = (0..rows.num_columns()).filter(is_empty).collect();
        Self { schema: rows.schema(), empty_columns, held: is_held.then_some(rows) }
    }
}

fn size_if_small(part: &Part) -> Option<u64> {
    match part {
        Part::Table(table) => table.only_file().map(|_| table.size()).filter(|size| *size <= SMALL),
        Part::Row(_) => Some(0),
    }
}

/// pandas stores the row numbers of a filtered table, which mean nothing beside another's.
pub(crate) fn is_row_number(column: &Field) -> bool {
    column.name().starts_with("__index_level_") && column.data_type().is_integer()
}

impl Gathering<'_> {
    /// Returns a warning for each column that has become text because its pieces disagree.
    pub fn write(&self, path: &Path) -> Result<Vec<String>> {
        let mut budget = MOST_HELD;
        let sizes: Vec<Option<u64>> = self.parts.par_iter().map(|(_, part)| size_if_small(part)).collect();
        let are_held = Vec::from_iter(sizes.iter().map(|size| {
            budget = budget.saturating_sub(size.unwrap_or(0));
            budget > 0
        }));
        let look = |(((_, part), size), is_held): ((&(Piece, Part), Option<u64>), bool)| {
            size.map(|_| load(part).map(|rows| Small::of(rows, is_held))).transpose()
        };
        let looks = self.parts.par_iter().zip(sizes).zip(are_held);
        let small: Vec<Option<Small>> = looks.map(look).collect::<Result<_>>()?;
        let (schema, warnings) = self.schema(&small)?;
        let mut writer = ParquetWriter::create(path, &schema)?;
        let mut write = |batch: &RecordBatch| match self.interrupt.is_requested() {
            true => Err(Error::Interrupted),
            false => writer.write(batch),
        };
        let parts = Vec::from_iter(self.parts.iter().zip(small));
        for run in parts.chunk_by(|a, b| a.1.is_some() && b.1.is_some()).flat_map(|run| run.chunks(MOST_JOINED)) {
            if let [((piece, Part::Table(table)), None)] = run {
                table.query("SELECT * FROM t", self.workspace, |batch: &RecordBatch| {
                    write(&self.conformed(batch, piece, &schema)?).map(|()| true)
                })?;
                continue;
            }
            let rows_of = |((piece, part), small): &(&(Piece, Part), Option<Small>)| {
                let held = small.as_ref().and_then(|small| small.held.clone());
                self.conformed(&held.map_or_else(|| load(part), Ok)?, piece, &schema)
            };
            write(&arrow::compute::concat_batches(
                &schema,
                &run.par_iter().map(rows_of).collect::<Result<Vec<_>>>()?,
            )?)?;
        }
        writer.finish(&[]).map(|()| warnings)
    }

    /// The axes that no piece has as a column come first.
    fn schema(&self, small: &[Option<Small>]) -> Result<(SchemaRef, Vec<String>)> {
        // For each column: the first field of its name, and the type of the values so far.
        let mut columns: IndexMap<String, (Field, DataType)> = IndexMap::new();
        let (mut axes, mut warnings) = (IndexMap::<&str, DataType>::new(), Vec::new());
        // For each column, the first piece in which it is text, and the first in which it is not.
        let mut examples: IndexMap<String, [Option<&Piece>; 2]> = IndexMap::new();
        for ((piece, part), small) in self.parts.iter().zip(small) {
            let schema = match (small, part) {
                (Some(small), _) => small.schema.clone(),
                (None, Part::Table(table)) => table.schema(self.workspace)?,
                (None, Part::Row(_)) => continue,
            };
            for (position, field) in schema.fields().iter().enumerate().filter(|(_, field)| !is_row_number(field)) {
                // A reader has to guess the type of a column with no values.
                let is_empty = small.as_ref().is_some_and(|small| small.empty_columns.contains(&position));
                let own = if is_empty { DataType::Null } else { portable::data_type(field.data_type()) };
                let is_alike = |name: &&String| is_other_spelling(name, field.name(), &schema);
                let name =
                    columns.get_key_value(field.name()).map(|(name, _)| name).or_else(|| columns.keys().find(is_alike));
                let name = name.unwrap_or(field.name()).clone();
                if own != DataType::Null {
                    examples.entry(name.clone()).or_default()[usize::from(own != DataType::Utf8)].get_or_insert(piece);
                }
                let (_, so_far) =
                    columns.entry(name).or_insert_with(|| ((*portable::field(field)).clone(), DataType::Null));
                *so_far = widened(so_far, &own);
            }
            for (axis, value) in &piece.0 {
                let so_far = axes.entry(axis).or_insert(DataType::Null);
                *so_far = widened(so_far, &type_of(value));
            }
        }
        for (name, examples) in examples {
            if let [Some(text), Some(other)] = examples {
                warnings.push(format!(
                    "the column `{name}` is text in the piece {text} and not in {other}, so it is text in all; mend that piece, or give the source `columns` or `nulls`"
                ));
            }
        }
        axes.retain(|axis, _| !columns.keys().any(|column| column.eq_ignore_ascii_case(axis)));
        let own = columns
            .into_values()
            .map(|(first, kind)| if kind == DataType::Null { first } else { first.with_data_type(kind) });
        let fields = axes.into_iter().map(|(axis, kind)| Field::new(axis, kind, true)).chain(own);
        let fields = fields.map(|field| portable::field(&Arc::new(field.with_nullable(true))));
        Ok((Arc::new(Schema::new(Vec::from_iter(fields))), warnings))
    }

    fn conformed(&self, batch: &RecordBatch, piece: &Piece, schema: &SchemaRef) -> Result<RecordBatch> {
        let (rows, mut columns) = (batch.num_rows(), Vec::new());
        for field in schema.fields() {
            let (name, kind) = (field.name(), field.data_type());
            let axis = piece.0.iter().find(|(axis, _)| axis.eq_ignore_ascii_case(name));
            let of_axis = axis.map(|(_, value)| cast(&repeated(&value.as_param(), rows), kind));
            let own = batch.column_by_name(name).or_else(|| {
                let is_alike = |own: &FieldRef| is_other_spelling(own.name(), name, schema);
                Some(batch.column(batch.schema_ref().fields().iter().position(is_alike)?))
            });
            let own = own.map(|column| cast(column, kind)).transpose().map_err(|cause| Error::Usage {
                cause: format!("the column `{name}` of the piece {piece} does not go with that of the others: {cause}"),
                hint: Some("cast it to one type in the stage that makes the pieces".to_owned()),
            })?;
            columns.push(match (own, of_axis) {
                (Some(own), Some(expected))
                    if !self.keeps_columns && !expected.as_ref().is_ok_and(|expected| are_equal(&own, expected)) =>
                {
                    return Err(Error::Usage {
                        cause: format!(
                            "the piece {piece} has a column `{name}` with other values than that of its axis"
                        ),
                        hint: Some("rename the column, or the axis".to_owned()),
                    });
                }
                (Some(own), _) => own,
                (None, Some(of_axis)) => of_axis?,
                (None, None) => new_null_array(kind, rows),
            });
        }
        Ok(RecordBatch::try_new_with_options(
            schema.clone(),
            columns,
            &RecordBatchOptions::new().with_row_count(Some(rows)),
        )?)
    }
}

/// `Amount` in one piece is `amount` in another, unless the table that has `name` has both.
fn is_other_spelling(other: &str, name: &str, of_name: &Schema) -> bool {
    other.eq_ignore_ascii_case(name) && of_name.index_of(other).is_err()
}

fn are_equal(a: &ArrayRef, b: &ArrayRef) -> bool {
    distinct(a, b).is_ok_and(|differing| differing.true_count() == 0)
}

fn cast(column: &ArrayRef, kind: &DataType) -> Result<ArrayRef> {
    if *kind != DataType::Utf8 && has_no_values(column) || column.logical_null_count() == column.len() {
        return Ok(new_null_array(kind, column.len()));
    }
    Ok(cast_with_options(column, kind, &CastOptions { safe: false, ..CastOptions::default() })?)
}

fn type_of(value: &AxisValue) -> DataType {
    if matches!(value, AxisValue::Date(_)) {
        DataType::Date32
    } else {
        repeated(&value.as_param(), 0).data_type().clone()
    }
}

fn repeated(value: &Value, rows: usize) -> ArrayRef {
    match value {
        Value::Null => Arc::new(NullArray::new(rows)),
        Value::Bool(flag) => Arc::new(BooleanArray::from(vec![*flag; rows])),
        Value::Int(number) => Arc::new(Int64Array::from_value(*number, rows)),
        Value::Float(number) => Arc::new(Float64Array::from_value(*number, rows)),
        other => Arc::new(StringArray::from_iter_values(std::iter::repeat_n(other.for_shell(), rows))),
    }
}

fn load(part: &Part) -> Result<RecordBatch> {
    match part {
        Part::Row(entries) => {
            let columns = Vec::from_iter(entries.iter().map(|(_, value)| repeated(value, 1)));
            let fields = entries
                .iter()
                .zip(&columns)
                .map(|((name, _), column)| Field::new(name, column.data_type().clone(), true));
            let schema = Arc::new(Schema::new(Vec::from_iter(fields)));
            Ok(RecordBatch::try_new_with_options(schema, columns, &RecordBatchOptions::new().with_row_count(Some(1)))?)
        }
        Part::Table(table) => {
            let Some(path) = table.only_file() else { return Err(Error::Engine("a piece is not one file".to_owned())) };
            let builder = ParquetRecordBatchReaderBuilder::try_new(bytes::Bytes::from(fs_err::read(path)?))?;
            let schema = builder.schema().clone();
            let batches = builder.build()?.collect::<std::result::Result<Vec<_>, _>>()?;
            Ok(arrow::compute::concat_batches(&schema, &batches)?)
        }
    }
}
