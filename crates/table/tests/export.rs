//! Each writer's file, read again, is the table that was written.
#![allow(clippy::unwrap_used)]

use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanArray, Date32Array, Float64Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
};
use ckb_model::{Interrupt, ReadOptions, TableFormat};
use ckb_sql::workspace;
use ckb_table::{Conversion, ParquetWriter, Table, TableFile, export};
use fs_err::File;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

type Row = (Option<i64>, Option<f64>, Option<String>, Option<bool>, Option<i32>, Option<i64>);

fn row() -> impl Strategy<Value = Row> {
    use proptest::option::of;
    let number = prop_oneof![
        any::<f64>().prop_filter("finite", |x| x.is_normal()),
        (-9999..9999).prop_map(|n| f64::from(n) / 8.0)
    ];
    let text = prop_oneof!["[a-c0-9,;|\t\n\"'=é東 .-]{1,8}", Just("NA".to_owned()), Just("00123".to_owned())];
    let seconds = (0..4_000_000_000i64).prop_map(|seconds| seconds * 1_000_000);
    (of(any::<i64>()), of(number), of(text), of(any::<bool>()), of(-20_000..40_000), of(seconds))
}

/// Its first row settles each column's type, which text has no other way to tell.
fn table_of(mut rows: Vec<Row>, path: &Path) -> Table {
    rows.insert(0, (Some(1), Some(0.5), Some("word".into()), Some(true), Some(0), Some(1_000_000)));
    let batch = RecordBatch::try_from_iter([
        ("Row", Arc::new(Int64Array::from_iter_values(0..rows.len() as i64)) as ArrayRef),
        ("int", Arc::new(Int64Array::from_iter(rows.iter().map(|row| row.0)))),
        ("float, too", Arc::new(Float64Array::from_iter(rows.iter().map(|row| row.1)))),
        ("文字", Arc::new(StringArray::from_iter(rows.iter().map(|row| row.2.clone())))),
        ("bool", Arc::new(BooleanArray::from_iter(rows.iter().map(|row| row.3)))),
        ("date", Arc::new(Date32Array::from_iter(rows.iter().map(|row| row.4)))),
        ("time", Arc::new(TimestampMicrosecondArray::from_iter(rows.iter().map(|row| row.5)))),
    ])
    .unwrap();
    let mut writer = ParquetWriter::create(path, &batch.schema()).unwrap();
    writer.write(&batch).unwrap();
    writer.finish(&[]).unwrap();
    Table::parquet_file(path.into(), path.into())
}

fn contents(table: &Table, scratch: &Path) -> String {
    let preview = ckb_table::preview(table, usize::MAX, workspace(scratch)).unwrap();
    format!(
        "{:?} {:?}",
        Vec::from_iter(preview.columns.iter().map(|column| (&column.name, &column.type_name))),
        preview.rows
    )
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(6), cases: 200, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_table_comes_back_from_every_format(
        rows in prop::collection::vec(row(), 0..12),
        extension in prop::sample::select(vec!["parquet", "csv", "tsv", "jsonl", "json", "xlsx", "arrow"]),
        packing in prop::sample::select(vec!["", ".gz", ".zst"]),
    ) {
        let (folder, interrupt) = (tempfile::tempdir().unwrap(), &Interrupt::default());
        let (scratch, path) = (folder.path(), folder.path().join(format!("t.{extension}{packing}")));
        let table = table_of(rows, &scratch.join("first.parquet"));
        export(&table, TableFormat::of(&path).unwrap(), &path, workspace(scratch), interrupt).unwrap();
        let plain = fs_err::read(&path).unwrap();
        match packing {
            ".gz" => flate2::write::GzEncoder::new(File::create(&path).unwrap(), Default::default()).write_all(&plain).unwrap(),
            ".zst" => zstd::stream::copy_encode(&plain[..], File::create(&path).unwrap(), 1).unwrap(),
            _ => {}
        }
        let file = TableFile { shown: path.clone(), path, inner: Default::default(), remote: None };
        let again = scratch.join("again.parquet");
        Conversion { options: &ReadOptions::default(), workspace: workspace(scratch), interrupt }.to_parquet(&Table::of(vec![file], None).unwrap(), &again).unwrap();
        prop_assert_eq!(contents(&Table::parquet_file(again.clone(), again), scratch), contents(&table, scratch));
    }
}
