//! CSV and TSV to Parquet, in two passes: the first settles each column's type from every row,
//! and the second converts. Memory does not grow with the file.

mod cells;
mod decode;
mod rows;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema};
use ckb_model::{Interrupt, ReadOptions, nearest};

pub(crate) use cells::is_plain_integer;
use cells::{ColumnBuilder, Evidence, Nulls};
use rows::TextFile;

use crate::write::ParquetWriter;
use crate::{Error, Result, Table};

const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 64 << 20;

/// Something that the reader decided, and that the user should know.
#[derive(Debug, PartialEq, Eq)]
pub enum Remark {
    GuessedEncoding { file: PathBuf, encoding: &'static str },
    BlankRows { file: PathBuf, count: usize },
}

pub fn text_to_parquet(
    table: &Table,
    options: &ReadOptions,
    path: &Path,
    interrupt: &Interrupt,
) -> Result<Vec<Remark>> {
    let mut remarks = Vec::new();
    let nulls = Nulls(options.nulls.as_deref());
    let files = table.files.iter().map(|file| TextFile::open(file, table.format, options, &mut remarks));
    let files: Vec<TextFile> = files.collect::<Result<_>>()?;
    let mut names: Vec<&str> = Vec::new();
    let positions: Vec<Vec<usize>> = files.iter().map(|file| positions_of(&file.columns, &mut names)).collect();
    if let Some(name) = options.columns.keys().find(|name| !names.contains(&name.as_str())) {
        let advice = nearest(name, names.iter().copied())
            .map_or(format!("it has {}", names.join(", ")), |near| format!("did you mean `{near}`?"));
        return Err(files[0].error(0, format!("`columns` names `{name}`, and there is no such column; {advice}")));
    }

    let mut evidence = vec![Evidence::default(); names.len()];
    for (file, positions) in files.iter().zip(&positions) {
        let count = file.each_row(interrupt, |_, cells| {
            positions.iter().zip(cells).for_each(|(column, cell)| evidence[*column].add(cell, nulls));
            Ok(())
        })?;
        remarks.extend((count > 0).then(|| Remark::BlankRows { file: file.shown().to_owned(), count }));
    }

    let kind_of =
        |(name, evidence): (&&str, &Evidence)| options.columns.get(*name).copied().unwrap_or(evidence.verdict());
    let mut builders: Vec<ColumnBuilder> = names.iter().zip(&evidence).map(kind_of).map(ColumnBuilder::new).collect();
    let fields = names.iter().zip(&builders).map(|(name, builder)| Field::new(*name, builder.data_type(), true));
    let schema = Arc::new(Schema::new(Vec::from_iter(fields)));
    let mut writer = ParquetWriter::create(path, &schema)?;
    let mut flush = |builders: &mut [ColumnBuilder]| {
        writer.write(&RecordBatch::try_new(schema.clone(), builders.iter_mut().map(ColumnBuilder::finish).collect())?)
    };
    let (mut rows, mut bytes) = (0, 0);
    for (file, positions) in files.iter().zip(&positions) {
        let absent: Vec<usize> = (0..names.len()).filter(|column| !positions.contains(column)).collect();
        file.each_row(interrupt, |offset, cells| {
            for (column, cell) in positions.iter().zip(cells) {
                bytes += cell.len();
                if !builders[*column].push(cell, nulls) {
                    let (name, kind) = (names[*column], builders[*column].kind.as_str());
                    let cause = format!(
                        "`{cell}` in column `{name}` is not of type {kind}; change `columns`, or list it in `nulls`"
                    );
                    return Err(file.error(offset, cause));
                }
            }
            absent.iter().for_each(|column| builders[*column].push_null());
            rows += 1;
            if rows == BATCH_ROWS || bytes > BATCH_BYTES {
                (rows, bytes) = (0, 0);
                flush(&mut builders)?;
            }
            Ok(())
        })?;
    }
    flush(&mut builders)?;
    writer.finish(&[])?;
    Ok(remarks)
}

/// Where each of a file's columns goes in the table, which grows by those that are new.
fn positions_of<'a>(columns: &'a [String], names: &mut Vec<&'a str>) -> Vec<usize> {
    let position = |column: &'a String| {
        names.iter().position(|name| name == column).unwrap_or_else(|| {
            names.push(column);
            names.len() - 1
        })
    };
    columns.iter().map(position).collect()
}

impl From<csv::Error> for Error {
    fn from(error: csv::Error) -> Self {
        match error.into_kind() {
            csv::ErrorKind::Io(cause) => Self::Io(cause),
            other => Self::Engine(format!("{other:?}")),
        }
    }
}
