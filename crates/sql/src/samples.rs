//! Small tables for the tests of the optimizer's rules.

use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray};

use ckb_table::{NamedTable, ParquetWriter, Table};

/// The columns `k`, `s`, `f` and `v`. An `id` before them counts the rows.
pub type Row = (Option<i64>, Option<&'static str>, Option<f64>, Option<i64>);

pub fn table(folder: &Path, name: &'static str, rows: &[Row]) -> NamedTable<'static> {
    let batch = RecordBatch::try_from_iter([
        ("id", Arc::new(Int64Array::from_iter_values(0..rows.len() as i64)) as ArrayRef),
        ("k", Arc::new(Int64Array::from_iter(rows.iter().map(|row| row.0)))),
        ("s", Arc::new(StringArray::from_iter(rows.iter().map(|row| row.1)))),
        ("f", Arc::new(Float64Array::from_iter(rows.iter().map(|row| row.2)))),
        ("v", Arc::new(Int64Array::from_iter(rows.iter().map(|row| row.3)))),
    ])
    .unwrap();
    let path = folder.join(name).with_extension("parquet");
    let mut writer = ParquetWriter::create(&path, &batch.schema()).unwrap();
    writer.write(&batch).and_then(|()| writer.finish(&[])).unwrap();
    NamedTable { name, member: None, table: Table::parquet_file(path.clone(), path) }
}
