//! Parquet as ckb writes it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use fs_err::File;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::column::writer::ColumnCloseResult;
use parquet::file::metadata::ParquetMetaDataReader;
use parquet::file::properties::{EnabledStatistics, WriterProperties};

use crate::{Error, Result};

/// Bounds what a writer holds in memory, however wide the rows are.
const ROW_GROUP_BYTES: usize = 64 << 20;
const ROW_GROUP_ROWS: usize = 512 << 10;

pub struct ParquetWriter {
    schema: SchemaRef,
    writer: ArrowWriter<File>,
}

impl ParquetWriter {
    pub fn create(path: &Path, schema: &Schema) -> Result<Self> {
        if let Some(field) = schema.fields().iter().find(|field| matches!(field.data_type(), DataType::Interval(_))) {
            let cause = format!(
                "the column `{}` is an interval, which Parquet cannot hold; take its parts with date_part",
                field.name()
            );
            return Err(Error::Engine(cause));
        }
        let schema = Arc::new(Schema::new(Vec::from_iter(schema.fields().iter().map(portable_field))));
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_max_row_group_row_count(Some(ROW_GROUP_ROWS))
            .set_max_row_group_bytes(Some(ROW_GROUP_BYTES))
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .set_offset_index_disabled(true)
            .build();
        let writer = ArrowWriter::try_new(File::create(path)?, schema.clone(), Some(properties))?;
        Ok(Self { schema, writer })
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let strictly = CastOptions { safe: false, ..CastOptions::default() };
        let columns = batch.columns().iter().zip(self.schema.fields());
        let columns = columns.map(|(column, field)| cast_with_options(column, field.data_type(), &strictly));
        let rows = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let batch = RecordBatch::try_new_with_options(
            self.schema.clone(),
            columns.collect::<std::result::Result<_, _>>()?,
            &rows,
        )?;
        Ok(self.writer.write(&batch)?)
    }

    /// Ends the file with the rows of `more`, which other writers of the same schema made.
    /// Their bytes are copied, not decoded.
    pub fn finish(self, more: &[PathBuf]) -> Result<()> {
        let (mut writer, _) = self.writer.into_serialized_writer()?;
        for path in more {
            let part = File::open(path)?.into_file();
            for row_group in ParquetMetaDataReader::new().parse_and_finish(&part)?.row_groups() {
                let mut copy = writer.next_row_group()?;
                for column in row_group.columns() {
                    let written = ColumnCloseResult {
                        bytes_written: column.compressed_size().unsigned_abs(),
                        rows_written: row_group.num_rows().unsigned_abs(),
                        metadata: column.clone(),
                        bloom_filter: None,
                        column_index: None,
                        offset_index: None,
                    };
                    copy.append_column(&part, written)?;
                }
                copy.close()?;
            }
            fs_err::remove_file(path)?;
        }
        writer.close()?;
        Ok(())
    }
}

/// Always nullable, so that the bytes do not depend on what the optimizer could prove.
fn portable_field(field: &FieldRef) -> FieldRef {
    Arc::new(Field::new(field.name(), portable_type(field.data_type()), true))
}

/// Leaves out the layouts that only the engine cares about, and that other readers may not know.
fn portable_type(data_type: &DataType) -> DataType {
    let inner = |field: &FieldRef| Arc::new(field.as_ref().clone().with_data_type(portable_type(field.data_type())));
    match data_type {
        DataType::Utf8View | DataType::LargeUtf8 => DataType::Utf8,
        DataType::BinaryView | DataType::LargeBinary => DataType::Binary,
        DataType::Dictionary(_, values) => portable_type(values),
        DataType::List(item) | DataType::LargeList(item) | DataType::ListView(item) => DataType::List(inner(item)),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(inner).collect()),
        DataType::Map(entries, is_sorted) => DataType::Map(inner(entries), *is_sorted),
        other => other.clone(),
    }
}
