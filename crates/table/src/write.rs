//! Parquet as ckb writes it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, Schema, SchemaRef};
use fs_err::File;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::column::writer::ColumnCloseResult;
use parquet::file::metadata::{KeyValue, ParquetMetaDataReader};
use parquet::file::properties::{EnabledStatistics, WriterProperties};

use crate::{Error, Result, portable};

/// Bounds what a writer holds in memory, however wide the rows are.
const ROW_GROUP_BYTES: usize = 64 << 20;
const ROW_GROUP_ROWS: usize = 512 << 10;

/// Writes batches of rows to one file, in the types that every reader knows.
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
        Self::with_own_types(path, Arc::new(Schema::new(Vec::from_iter(schema.fields().iter().map(portable::field)))))
    }

    /// For rows that come from a file with these types.
    pub(crate) fn with_own_types(path: &Path, schema: SchemaRef) -> Result<Self> {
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
        let columns =
            batch.columns().iter().zip(self.schema.fields()).map(|(column, field)| portable::column(column, field));
        let rows = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let batch = RecordBatch::try_new_with_options(self.schema.clone(), columns.collect::<Result<_>>()?, &rows)?;
        Ok(self.writer.write(&batch)?)
    }

    pub(crate) fn add_note(&mut self, key: &str, text: String) {
        self.writer.append_key_value_metadata(KeyValue::new(key.to_owned(), text));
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
