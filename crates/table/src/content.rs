//! Digests of what a table holds, whatever its row groups, compression or parts.

use std::collections::BTreeMap;
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::UNIX_EPOCH;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, SchemaRef};
use arrow::row::{RowConverter, SortField};
use ckb_model::{Digest, Encoder, Interrupt};
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder,
};

use crate::{Error, NamedTable, Result, Table, TableFile, Workspace, portable};

pub fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// The queries of a build read many of the same columns, which are hashed once.
fn digest_of_part(file: &mut fs_err::File, start: u64, length: u64) -> Result<Digest> {
    type Part = ([u64; 4], [i64; 2]);
    static KNOWN: Mutex<BTreeMap<Part, Digest>> = Mutex::new(BTreeMap::new());
    let (known, found) = (|| KNOWN.lock().unwrap_or_else(PoisonError::into_inner), file.metadata()?);
    let part = ([found.dev(), found.ino(), start, length], [found.ctime(), found.ctime_nsec()]);
    if let Some(digest) = known().get(&part) {
        return Ok(*digest);
    }
    file.seek(SeekFrom::Start(start))?;
    let digest = blake3::Hasher::new().update_reader(file.take(length))?.finalize().into();
    // Within a tick of the file's clock, which may be two seconds long, a write or a new file could have the same time.
    let age = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().saturating_sub(found.ctime().unsigned_abs());
    if age > 3 {
        known().insert(part, digest);
    }
    Ok(digest)
}

impl TableFile {
    pub(crate) fn footer(&self) -> Result<ArrowReaderMetadata> {
        let file = fs_err::File::open(&self.path)?;
        ArrowReaderMetadata::load(file.file(), ArrowReaderOptions::new()).map_err(|cause| self.unreadable(&cause))
    }

    /// The rows of a local Parquet file, in its own types.
    pub(crate) fn batches(&self) -> Result<ParquetRecordBatchReader> {
        let file = fs_err::File::open(&self.path)?.into_file();
        Ok(ParquetRecordBatchReaderBuilder::new_with_metadata(file, self.footer()?).with_batch_size(8192).build()?)
    }
}

impl Table {
    /// `text` calls this table `t`.
    pub(crate) fn query(
        &self,
        text: &str,
        workspace: Workspace,
        mut take: impl FnMut(&RecordBatch) -> Result<bool>,
    ) -> Result<SchemaRef> {
        let tables = [NamedTable { name: "t", member: None, table: self.clone() }];
        let scratch = tempfile::tempdir_in(workspace.folder)?;
        workspace.engine.read(text, &tables, scratch.path(), &mut take)
    }

    pub(crate) fn schema(&self, workspace: Workspace) -> Result<SchemaRef> {
        self.query("SELECT * FROM t LIMIT 0", workspace, |_| Ok(false))
    }

    pub fn column_names(&self, workspace: Workspace) -> Result<Vec<String>> {
        Ok(self.schema(workspace)?.fields().iter().map(|field| field.name().clone()).collect())
    }

    /// Writes all its columns to one file, or these alone and in this order.
    pub fn project(
        &self,
        columns: Option<&[String]>,
        path: &Path,
        workspace: Workspace,
        interrupt: &Interrupt,
    ) -> Result<()> {
        let tables = [NamedTable { name: "t", member: None, table: self.clone() }];
        workspace.engine.write(&selection(columns), &tables, workspace.folder, path, interrupt)
    }

    /// Gives each row as bytes that differ whenever any of its values does, and returns a digest of the names and types.
    fn each_row(
        &self,
        columns: Option<&[String]>,
        workspace: Workspace,
        interrupt: &Interrupt,
        mut take: impl FnMut(&[u8]),
    ) -> Result<Digest> {
        let schema = self.query(&selection(columns), workspace, |batch| {
            let fields = batch.columns().iter().map(|column| SortField::new(column.data_type().clone()));
            RowConverter::new(fields.collect())?
                .convert_columns(batch.columns())?
                .iter()
                .for_each(|row| take(row.data()));
            if interrupt.is_requested() { Err(Error::Interrupted) } else { Ok(true) }
        })?;
        let mut encoder = Encoder::new("ckb columns 1");
        for field in schema.fields() {
            encoder.field(field.name()).field(field.data_type().to_string());
        }
        Ok(encoder.finish())
    }

    /// Of whole rows of these columns, or of all, in their order.
    pub fn values_digest(
        &self,
        columns: Option<&[String]>,
        workspace: Workspace,
        interrupt: &Interrupt,
    ) -> Result<Digest> {
        let mut encoder = Encoder::new("ckb values 1");
        encoder.field(self.row_count(workspace)?.to_le_bytes());
        if columns.is_none_or(|columns| !columns.is_empty()) {
            let (mut hasher, mut buffer) = (blake3::Hasher::new(), Vec::new());
            let schema = self.each_row(columns, workspace, interrupt, |row| {
                buffer.extend_from_slice(row);
                // The hash is many times faster on long runs of bytes.
                if buffer.len() >= 1 << 16 {
                    hasher.update(&std::mem::take(&mut buffer));
                }
            })?;
            encoder.field(schema.0).field(hasher.update(&buffer).finalize().as_bytes());
        }
        Ok(encoder.finish())
    }

    /// Of the rows in any order. A sum, unlike an exclusive or, counts a row that is there twice.
    pub fn unordered_digest(&self, workspace: Workspace, interrupt: &Interrupt) -> Result<Digest> {
        let mut sums = [0u128; 2];
        let schema = self.each_row(None, workspace, interrupt, |row| {
            for (sum, half) in sums.iter_mut().zip(blake3::hash(row).as_bytes().as_chunks().0) {
                *sum = sum.wrapping_add(u128::from_le_bytes(*half));
            }
        })?;
        Ok(Encoder::new("ckb rows 1")
            .field(schema.0)
            .field(sums[0].to_le_bytes())
            .field(sums[1].to_le_bytes())
            .finish())
    }

    /// Of the pages of these columns as they lie in the files. Equal pages hold equal values.
    pub fn stored_digest(&self, columns: &[String]) -> Result<Digest> {
        let mut encoder = Encoder::new("ckb pages 1");
        let columns: Vec<String> = columns.iter().map(|name| name.to_lowercase()).collect();
        let is_read = |name: &str| columns.contains(&name.to_lowercase());
        for file in &self.files {
            let (footer, mut bytes) = (file.footer()?, fs_err::File::open(&file.path)?);
            encoder.field("file").field(format!("{:?}", file.partitions()));
            for field in footer.schema().fields().iter().filter(|field| is_read(field.name())) {
                encoder.field(field.name()).field(field.data_type().to_string());
            }
            for group in footer.metadata().row_groups() {
                encoder.field(group.num_rows().to_le_bytes());
                for chunk in group
                    .columns()
                    .iter()
                    .filter(|chunk| chunk.column_path().parts().first().is_some_and(|name| is_read(name)))
                {
                    let start = chunk.dictionary_page_offset().filter(|at| *at > 0).unwrap_or(chunk.data_page_offset());
                    let pages =
                        digest_of_part(&mut bytes, start.unsigned_abs(), chunk.compressed_size().unsigned_abs())?;
                    encoder.field(format!("{:?} {:?}", chunk.column_descr(), chunk.compression())).field(pages.0);
                }
            }
        }
        Ok(encoder.finish())
    }

    /// Of what a dataframe library makes of these columns, or of all, besides their values: the exact
    /// types, the order of categories, and notes such as pandas' index.
    pub fn metadata_digest(&self, columns: Option<&[String]>, workspace: Workspace) -> Result<Digest> {
        let mut encoder = Encoder::new("ckb dress 1");
        let footer = self.only_file().and(self.files.first()).map(TableFile::footer).transpose()?;
        let mut fields: Vec<_> = match &footer {
            Some(footer) => footer.schema().fields().to_vec(),
            None => self.schema(workspace)?.fields().iter().map(portable::field).collect(),
        };
        fields.retain(|field| columns.is_none_or(|columns| columns.contains(field.name())));
        for field in &fields {
            encoder.field(field.data_type().to_string()).field([u8::from(field.is_nullable())]);
            encoder.field(format!("{:?} {:?}", field.dict_is_ordered(), BTreeMap::from_iter(field.metadata())));
            // No row shows the categories that are unused, or their order.
            if portable::contains(field.data_type(), &|kind| matches!(kind, DataType::Dictionary(..))) {
                encoder.field(self.stored_digest(std::slice::from_ref(field.name()))?.0);
            }
        }
        let notes = footer.iter().filter_map(|footer| footer.metadata().file_metadata().key_value_metadata()).flatten();
        for note in
            notes.filter(|note| !["ARROW:", "org.apache.spark.", "writer."].iter().any(|own| note.key.starts_with(own)))
        {
            let text = note.value.as_deref().unwrap_or_default();
            let text = columns.map_or(text.to_owned(), |columns| said_of(columns, text));
            if !text.is_empty() {
                encoder.field(&note.key).field(text);
            }
        }
        for metadata in self.spark_metadata(columns)? {
            encoder.field(metadata);
        }
        Ok(encoder.finish())
    }

    /// What Spark keeps with these columns, or with all, such as the categories that MLlib has found in one.
    /// It has an item only for a column that has any.
    pub fn spark_metadata(&self, columns: Option<&[String]>) -> Result<Vec<String>> {
        let Some(footer) = self.files.first().map(TableFile::footer).transpose()? else { return Ok(Vec::new()) };
        let mut notes = footer.metadata().file_metadata().key_value_metadata().into_iter().flatten();
        let note = notes.find(|note| note.key == "org.apache.spark.sql.parquet.row.metadata");
        let text = note.and_then(|note| note.value.as_deref()).unwrap_or_default();
        let schema: serde_json::Value = serde_json::from_str(text).unwrap_or_default();
        let fields = schema["fields"].as_array().into_iter().flatten();
        let read =
            fields.filter(|field| columns.is_none_or(|columns| columns.iter().any(|name| field["name"] == *name)));
        // The text of a field also holds the metadata of the fields inside it.
        Ok(read.map(ToString::to_string).filter(|field| field.contains(r#""metadata":{""#)).collect())
    }

    pub fn size(&self) -> u64 {
        self.files.iter().filter_map(|file| file.size().ok()).sum()
    }

    /// The names of the columns that hold timestamps or lists, at any depth.
    pub fn columns_of_times_or_lists(&self, workspace: Workspace) -> Result<Vec<String>> {
        let is_either = |kind: &arrow::datatypes::DataType| {
            kind.is_list() || matches!(kind, arrow::datatypes::DataType::Timestamp(..))
        };
        let schema = self.schema(workspace)?;
        let columns = schema.fields().iter().filter(|field| crate::portable::contains(field.data_type(), &is_either));
        Ok(columns.map(|field| field.name().clone()).collect())
    }

    pub fn row_count(&self, workspace: Workspace) -> Result<u64> {
        if self.is_remote() {
            return Ok(self.numbers("SELECT count(*) FROM t", workspace)?.into_iter().sum());
        }
        let in_file = |file: &TableFile| {
            Ok(file.footer()?.metadata().row_groups().iter().map(|group| group.num_rows().unsigned_abs()).sum::<u64>())
        };
        self.files.iter().map(in_file).sum()
    }

    /// The counts that a query of one row gives.
    pub(crate) fn numbers(&self, text: &str, workspace: Workspace) -> Result<Vec<u64>> {
        let mut numbers = Vec::new();
        self.query(text, workspace, |batch| {
            let cells = crate::print::cells(batch, false)?.into_iter().flatten();
            numbers.extend(cells.map(|cell| cell.and_then(|text| text.parse::<u64>().ok()).unwrap_or(0)));
            Ok(true)
        })?;
        Ok(numbers)
    }
}

fn selection(columns: Option<&[String]>) -> String {
    let listed = columns.map(|columns| Vec::from_iter(columns.iter().map(|name| quoted(name))).join(", "));
    format!("SELECT {} FROM t", listed.as_deref().unwrap_or("*"))
}

/// What the notes of pandas, and ckb's own, say of these columns.
fn said_of(columns: &[String], note: &str) -> String {
    let note: serde_json::Value = serde_json::from_str(note).unwrap_or_default();
    let about = |name: &String| {
        let described =
            note["columns"].as_array().into_iter().flatten().filter(|column| column["field_name"] == **name);
        let own = [note["categories"].get(name), note["supplement"].get(format!("column {name}"))];
        String::from_iter(described.chain(own.into_iter().flatten()).map(ToString::to_string))
    };
    columns.iter().map(about).collect()
}
