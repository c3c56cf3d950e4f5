//! Cuts a table into a file for each value of some columns, in one pass.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use arrow::array::{Array, RecordBatch};
use arrow::compute::interleave_record_batch;
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use arrow::util::display::array_value_to_string;
use ckb_model::{AxisValue, Digest, Encoder, Interrupt, Piece, Value, nearest};
use rayon::prelude::*;

use crate::gather::is_row_number;
use crate::pandas_groups::{PandasGroups, is_from_pandas};
use crate::{Error, Lines, ParquetWriter, Result, Table, Workspace};

/// A group's file has bytes that depend on its own rows alone. The table is held in memory meanwhile.
pub struct Cutting<'a> {
    pub axes: &'a [String],
    /// Whether the table promises no order, so that each group gets a digest of its rows in any order.
    pub is_unordered: bool,
    /// The table's text, with the ending of its files, if the groups are to be their own lines of that.
    pub lines: Option<(&'a Lines, &'a str)>,
    pub most_groups: usize,
    pub workspace: Workspace<'a>,
    pub interrupt: &'a Interrupt,
}

pub struct Group {
    pub piece: Piece,
    pub path: PathBuf,
    /// Of its rows in any order, if the table promises none.
    pub rows: Option<Digest>,
}

impl Cutting<'_> {
    /// Writes the groups in `folder`, and returns them in the order of their values, with any warnings.
    pub fn cut(&self, table: &Table, folder: &Path) -> Result<(Vec<Group>, Vec<String>)> {
        let file = table.only_file().and(table.files.first());
        let own_schema = file.map(|file| file.footer().map(|footer| footer.schema().clone())).transpose()?;
        let of_pandas = file.zip(own_schema.filter(|schema| is_from_pandas(schema)));
        let schema =
            of_pandas.as_ref().map_or_else(|| table.schema(self.workspace), |(_, schema)| Ok(schema.clone()))?;
        let kept =
            Vec::from_iter((0..schema.fields().len()).filter(|position| !is_row_number(schema.field(*position))));
        let names = Vec::from_iter(kept.iter().map(|position| schema.field(*position).name().as_str()));
        let keys = self.axes.iter().map(|axis| position_of(axis, &names)).collect::<Result<Vec<_>>>()?;
        let mut batches: Vec<RecordBatch> = Vec::new();
        let mut take = |batch: &RecordBatch| {
            batches.push(batch.project(&kept)?);
            if self.interrupt.is_requested() { Err(Error::Interrupted) } else { Ok(true) }
        };
        match of_pandas {
            Some((file, _)) => file.batches()?.try_for_each(|batch| take(&batch?).map(drop))?,
            None => drop(table.query("SELECT * FROM t", self.workspace, take)?),
        }
        let pandas = batches.first().filter(|_| of_pandas.is_some()).map(|rows| PandasGroups::of(&schema, rows));
        let (pandas, batches) = (pandas.transpose()?, Vec::from_iter(&batches));
        let mut groups = Vec::new();
        for rows in self.rows_by_value(&batches, &keys)? {
            let Some((batch, row)) = rows.first().copied() else { continue };
            let values = self
                .axes
                .iter()
                .zip(&keys)
                .map(|(axis, key)| Ok((axis.clone(), value_at(batches[batch].column(*key), row, axis)?)));
            groups.push((Piece(values.collect::<Result<_>>()?), rows));
        }
        groups.sort_by(|a, b| a.0.order(&b.0));
        let mut first_rows = vec![0];
        batches.iter().for_each(|batch| first_rows.push(first_rows[first_rows.len() - 1] + batch.num_rows()));
        let lines = self.lines.filter(|(lines, _)| first_rows.last() == Some(&lines.row_count()));
        let write = |(position, (piece, rows)): (usize, (Piece, Vec<(usize, usize)>))| {
            if let Some((lines, suffix)) = lines {
                let path = folder.join(format!("{position}{suffix}"));
                fs_err::write(&path, lines.file_with(rows.iter().map(|(batch, row)| first_rows[*batch] + row)))?;
                return Ok(Group { piece, path, rows: None });
            }
            let (group, path) = (interleave_record_batch(&batches, &rows)?, folder.join(format!("{position}.parquet")));
            match &pandas {
                Some(pandas) => pandas.write(&group, &path)?,
                None => {
                    let mut writer = ParquetWriter::create(&path, &group.schema())?;
                    writer.write(&group).and_then(|()| writer.finish(&[]))?;
                }
            }
            Ok(Group { piece, path, rows: self.is_unordered.then(|| digest_in_any_order(&group)).flatten() })
        };
        let lost = pandas.iter().flat_map(|pandas| &pandas.lost);
        let warnings = lost.map(|part| format!("in a group, its {part} has only the types that Parquet can hold"));
        Ok((groups.into_par_iter().enumerate().map(write).collect::<Result<_>>()?, warnings.collect()))
    }

    /// For each group, the batch and the position of each of its rows.
    fn rows_by_value(&self, batches: &[&RecordBatch], keys: &[usize]) -> Result<Vec<Vec<(usize, usize)>>> {
        let Some(first) = batches.first() else { return Ok(Vec::new()) };
        let converter =
            RowConverter::new(keys.iter().map(|key| SortField::new(first.column(*key).data_type().clone())).collect())?;
        let mut groups: HashMap<Vec<u8>, Vec<(usize, usize)>> = HashMap::new();
        for (number, batch) in batches.iter().enumerate() {
            let values =
                converter.convert_columns(&Vec::from_iter(keys.iter().map(|key| batch.column(*key).clone())))?;
            for (row, value) in values.iter().enumerate() {
                match groups.get_mut(value.data()) {
                    Some(rows) => rows.push((number, row)),
                    None => drop(groups.insert(value.data().to_vec(), vec![(number, row)])),
                }
            }
            if groups.len() > self.most_groups {
                let cause =
                    format!("it has more than {} different values of {}", self.most_groups, self.axes.join(" and "));
                return Err(Error::Usage { cause, hint: Some("cut it by a coarser column".to_owned()) });
            }
        }
        Ok(groups.into_values().collect())
    }
}

fn position_of(axis: &str, names: &[&str]) -> Result<usize> {
    let found = names
        .iter()
        .position(|name| *name == axis)
        .or_else(|| names.iter().position(|name| name.eq_ignore_ascii_case(axis)));
    found.ok_or_else(|| Error::Usage {
        cause: format!("it has no column `{axis}`"),
        hint: Some(
            nearest(axis, names.iter().copied())
                .map_or(format!("it has {}", names.join(", ")), |near| format!("did you mean `{near}`?")),
        ),
    })
}

fn value_at(column: &dyn Array, row: usize, axis: &str) -> Result<AxisValue> {
    if column.logical_nulls().is_some_and(|nulls| nulls.is_null(row)) {
        return Ok(AxisValue::Null);
    }
    let text = array_value_to_string(column, row)?;
    let kind = if let DataType::Dictionary(_, values) = column.data_type() { values } else { column.data_type() };
    let typed = match kind {
        _ if kind.is_nested() => {
            return Err(Error::Usage {
                cause: format!("its column `{axis}` holds lists or structs, which cannot name a piece"),
                hint: None,
            });
        }
        _ if kind.is_integer() => text.parse().ok().map(AxisValue::Int),
        _ if kind.is_floating() => text.parse().ok().and_then(|number| AxisValue::of_param(&Value::Float(number))),
        DataType::Boolean => text.parse().ok().map(AxisValue::Bool),
        DataType::Date32 => AxisValue::date(&text),
        _ => None,
    };
    Ok(typed.unwrap_or(AxisValue::Text(text)))
}

/// `None` for types that cannot be sorted.
fn digest_in_any_order(group: &RecordBatch) -> Option<Digest> {
    let fields = group.columns().iter().map(|column| SortField::new(column.data_type().clone()));
    let rows = RowConverter::new(fields.collect()).ok()?.convert_columns(group.columns()).ok()?;
    let (mut sorted, mut encoder) = (Vec::from_iter(&rows), Encoder::new("ckb group 1"));
    sorted.sort_unstable();
    for field in group.schema_ref().fields() {
        encoder.field(field.name()).field(field.data_type().to_string());
    }
    Some(sorted.iter().fold(&mut encoder, |encoder, row| encoder.field(row.data())).finish())
}
