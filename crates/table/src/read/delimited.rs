//! CSV and TSV to Parquet.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema};
use ckb_model::{ColumnType, TableFormat};
use indexmap::IndexSet;

use super::cells::{ColumnBuilder, Nulls, Reading};
use super::evidence::{Conventions, Evidence};
use super::rows::TextFile;
use super::{BATCH_BYTES, BATCH_ROWS, Conversion, Remark};
use crate::write::ParquetWriter;
use crate::{Error, Result, TableFile};

pub fn convert(
    conversion @ Conversion { options, interrupt, .. }: &Conversion,
    files: &[TableFile],
    format: TableFormat,
    path: &Path,
    remarks: &mut Vec<Remark>,
) -> Result<()> {
    let files: Vec<TextFile> =
        files.iter().map(|file| TextFile::open(file, format, options, remarks)).collect::<Result<_>>()?;
    let mut names: IndexSet<&str> = IndexSet::new();
    let positions: Vec<Vec<usize>> =
        files.iter().map(|file| file.columns.iter().map(|column| names.insert_full(column).0).collect()).collect();
    if let Some(cause) = conversion.unknown_column(&Vec::from_iter(names.iter().copied())) {
        return Err(files[0].error(0, cause));
    }

    // Files with different delimiters come from different programs, and may differ in their numbers and dates too.
    let mut evidence: BTreeMap<u8, Vec<Evidence>> = BTreeMap::new();
    for (number, (file, positions)) in files.iter().zip(&positions).enumerate() {
        let stated = Conventions::stated(options, file.delimiter);
        let columns = evidence.entry(file.delimiter).or_insert_with(|| vec![Evidence::default(); names.len()]);
        let count = file.each_row(interrupt, |offset, cells| {
            positions
                .iter()
                .zip(cells)
                .for_each(|(column, cell)| columns[*column].add(cell, (number, offset), &stated));
            Ok(())
        })?;
        let count = count + file.empty_lines()?;
        let text = format!("left out {count} blank row{}", if count == 1 { "" } else { "s" });
        if count > 0 {
            remarks.push(Remark::new(file.file, None, text, false));
        }
    }

    let (mut readings, mut kinds) = (BTreeMap::<u8, Vec<Reading>>::new(), vec![None; names.len()]);
    for (delimiter, columns) in &evidence {
        let table = Conventions::stated(options, *delimiter).with(columns);
        for ((name, column), kind) in names.iter().zip(columns).zip(&mut kinds) {
            let stated = options.columns.get(*name).copied();
            let (reading, doubt) = column
                .verdict(stated, &table)
                .map_err(|doubt| files[doubt.example.at.0].error(doubt.example.at.1, doubt.about(name)))?;
            remarks.extend(doubt.map(|doubt| {
                let (file, offset) = (&files[doubt.example.at.0], doubt.example.at.1);
                Remark::new(file.file, Some(file.line_at(offset)), doubt.about(name), true)
            }));
            if column.has_values() || stated.is_some() {
                *kind = Some(kind.map_or(reading.kind, |kind| wider(kind, reading.kind)));
            }
            readings.entry(*delimiter).or_default().push(reading);
        }
    }
    let builder = |kind: Option<ColumnType>| {
        ColumnBuilder::new(Reading { kind: kind.unwrap_or(ColumnType::Text), ..Reading::TEXT })
    };
    let (mut builders, nulls) = (Vec::from_iter(kinds.into_iter().map(builder)), Nulls(options.nulls.as_deref()));
    if let Some(format) = &options.date_format
        && !builders.iter().any(|builder| builder.data_type().is_temporal())
    {
        let text =
            format!("no column fits the `date_format` {format}; give one the type `date` in `columns` to see why");
        remarks.push(Remark::new(files[0].file, None, text, true));
    }
    let fields = names.iter().zip(&builders).map(|(name, builder)| Field::new(*name, builder.data_type(), true));
    let schema = Arc::new(Schema::new(Vec::from_iter(fields)));
    let mut writer = ParquetWriter::create(path, &schema)?;
    let mut flush = |builders: &mut [ColumnBuilder]| {
        writer.write(&RecordBatch::try_new(schema.clone(), builders.iter_mut().map(ColumnBuilder::finish).collect())?)
    };
    let (mut rows, mut bytes) = (0, 0);
    for (file, positions) in files.iter().zip(&positions) {
        builders.iter_mut().zip(&readings[&file.delimiter]).for_each(|(builder, reading)| builder.read_as(*reading));
        let absent: Vec<usize> = (0..names.len()).filter(|column| !positions.contains(column)).collect();
        file.each_row(interrupt, |offset, cells| {
            for (column, cell) in positions.iter().zip(cells) {
                bytes += cell.len();
                builders[*column].push(names[*column], cell, nulls).map_err(|cause| file.error(offset, cause))?;
            }
            absent.iter().for_each(|column| builders[*column].push_null());
            rows += 1;
            if rows == BATCH_ROWS || bytes > BATCH_BYTES {
                rows = 0;
                bytes = 0;
                flush(&mut builders)?;
            }
            Ok(())
        })?;
    }
    flush(&mut builders)?;
    writer.finish(&[])
}

fn wider(one: ColumnType, other: ColumnType) -> ColumnType {
    use ColumnType::{Date, Float, Int, Text, Timestamp};
    match (one, other) {
        _ if one == other => one,
        (Int, Float) | (Float, Int) => Float,
        (Date, Timestamp) | (Timestamp, Date) => Timestamp,
        _ => Text,
    }
}

impl From<csv::Error> for Error {
    fn from(error: csv::Error) -> Self {
        match error.into_kind() {
            csv::ErrorKind::Io(cause) => Self::Io(cause),
            other => Self::Engine(format!("{other:?}")),
        }
    }
}
