//! A Parquet table as text.

use std::io::Write;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, RecordBatchReader};
use arrow::datatypes::{DataType, Field, SchemaRef};
use arrow::json::writer::{EncoderOptions, JsonArray, JsonFormat, LineDelimited, WriterBuilder, make_encoder};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use crate::{Result, Table, Workspace};

/// A way to print rows for other programs to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RowFormat {
    Csv,
    JsonLines,
    JsonArray,
}

/// The heading of a column in a preview.
pub struct Column {
    pub name: String,
    pub type_name: String,
    pub is_numeric: bool,
}

/// The first rows of a table, as text.
pub struct Preview {
    pub columns: Vec<Column>,
    /// `None` is null.
    pub rows: Vec<Vec<Option<String>>>,
    pub total_rows: u64,
}

/// The first rows of a table.
pub fn preview(table: &Table, limit: usize, workspace: Workspace) -> Result<Preview> {
    let mut rows = Vec::new();
    let schema = each_batch(table, limit, workspace, |batch| {
        rows.extend(cells(batch, false)?);
        Ok(())
    })?;
    let column = |field: &Arc<Field>| Column {
        name: field.name().clone(),
        type_name: type_name(field.data_type()),
        is_numeric: field.data_type().is_numeric(),
    };
    Ok(Preview { columns: schema.fields().iter().map(column).collect(), rows, total_rows: table.row_count(workspace)? })
}

pub fn print_rows(
    table: &Table,
    format: RowFormat,
    limit: usize,
    workspace: Workspace,
    out: &mut dyn Write,
) -> Result<()> {
    match format {
        RowFormat::Csv => print_csv(table, b',', limit, workspace, out),
        RowFormat::JsonLines => print_json::<LineDelimited>(table, limit, workspace, out),
        RowFormat::JsonArray => print_json::<JsonArray>(table, limit, workspace, out).and_then(|()| Ok(writeln!(out)?)),
    }
}

fn print_json<F: JsonFormat>(table: &Table, limit: usize, workspace: Workspace, out: &mut dyn Write) -> Result<()> {
    let mut writer = WriterBuilder::new().with_explicit_nulls(true).build::<_, F>(out);
    each_batch(table, limit, workspace, |batch| Ok(writer.write(batch)?))?;
    Ok(writer.finish()?)
}

pub(crate) fn print_csv(
    table: &Table,
    delimiter: u8,
    limit: usize,
    workspace: Workspace,
    out: &mut dyn Write,
) -> Result<()> {
    let (mut writer, mut has_header) = (csv::WriterBuilder::new().delimiter(delimiter).from_writer(out), false);
    let names = |schema: &SchemaRef| Vec::from_iter(schema.fields().iter().map(|field| field.name().clone()));
    let schema = each_batch(table, limit, workspace, |batch| {
        if !std::mem::replace(&mut has_header, true) {
            writer.write_record(names(&batch.schema()))?;
        }
        let mut rows = cells(batch, true)?.into_iter();
        Ok(rows.try_for_each(|row| writer.write_record(row.into_iter().map(Option::unwrap_or_default)))?)
    })?;
    if !has_header {
        writer.write_record(names(&schema))?;
    }
    Ok(writer.flush()?)
}

pub(crate) fn each_batch(
    table: &Table,
    limit: usize,
    workspace: Workspace,
    mut take: impl FnMut(&RecordBatch) -> Result<()>,
) -> Result<SchemaRef> {
    let mut left = limit;
    let mut take_some = |batch: &RecordBatch| {
        let rows = left.min(batch.num_rows());
        left -= rows;
        take(&batch.slice(0, rows)).map(|()| left > 0)
    };
    // What ckb wrote reads the same without the engine, which a preview should not have to start.
    if let Some(path) = table.only_file() {
        let unreadable = |cause| table.files[0].unreadable(&cause);
        let builder =
            ParquetRecordBatchReaderBuilder::try_new(fs_err::File::open(path)?.into_file()).map_err(unreadable)?;
        let is_own =
            builder.metadata().file_metadata().created_by().is_some_and(|writer| writer.starts_with("parquet-rs"));
        if is_own && !crate::footer::hides_rows(builder.metadata()) {
            let mut reader = builder.with_batch_size(limit.clamp(1, 8192)).build()?;
            while let Some(batch) = reader.next()
                && take_some(&batch?)?
            {}
            return Ok(reader.schema());
        }
    }
    table.query("SELECT * FROM t", workspace, take_some)
}

pub(crate) fn cells(batch: &RecordBatch, nested_as_json: bool) -> Result<Vec<Vec<Option<String>>>> {
    let mut rows = vec![Vec::with_capacity(batch.num_columns()); batch.num_rows()];
    for column in batch.columns() {
        let texts = if nested_as_json && column.data_type().is_nested() { as_json(column)? } else { as_text(column)? };
        let nulls = column.logical_nulls();
        for (index, (row, text)) in rows.iter_mut().zip(texts).enumerate() {
            row.push(nulls.as_ref().is_none_or(|nulls| nulls.is_valid(index)).then_some(text));
        }
    }
    Ok(rows)
}

fn as_text(column: &ArrayRef) -> Result<Vec<String>> {
    let options = FormatOptions::new().with_null("null");
    let formatter = ArrayFormatter::try_new(column, &options)?;
    (0..column.len()).map(|row| Ok(formatter.value(row).try_to_string()?)).collect()
}

/// Null is empty.
pub fn as_json(column: &ArrayRef) -> Result<Vec<String>> {
    let field = Arc::new(Field::new("", column.data_type().clone(), true));
    let options = EncoderOptions::default().with_explicit_nulls(true);
    let mut encoder = make_encoder(&field, column, &options)?;
    let encode = |row| {
        let mut text = Vec::new();
        if !encoder.is_null(row) {
            encoder.encode(row, &mut text);
        }
        String::from_utf8_lossy(&text).into_owned()
    };
    Ok((0..column.len()).map(encode).collect())
}

pub(crate) fn type_name(data_type: &DataType) -> String {
    match data_type {
        DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => "string".into(),
        DataType::Binary | DataType::LargeBinary | DataType::BinaryView | DataType::FixedSizeBinary(_) => {
            "binary".into()
        }
        DataType::Boolean => "bool".into(),
        DataType::Date32 | DataType::Date64 => "date".into(),
        DataType::Timestamp(_, zone) => if zone.is_some() { "timestamptz" } else { "timestamp" }.into(),
        DataType::Decimal128(digits, scale) | DataType::Decimal256(digits, scale) => {
            format!("decimal({digits},{scale})")
        }
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            format!("list<{}>", type_name(item.data_type()))
        }
        DataType::Dictionary(_, values) => type_name(values),
        other => other.to_string().split('(').next().unwrap_or_default().to_lowercase(),
    }
}
