//! A table as a file of another format.

use std::io::{BufWriter, Write};
use std::path::Path;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type, Int64Type, TimeUnit};
use ckb_model::{Interrupt, TableFormat};
use fs_err::File;
use rust_xlsxwriter::{Format, Workbook, Worksheet, XlsxError};

use crate::print::{cells, each_batch, print_csv};
use crate::{Error, Result, RowFormat, Table, Workspace, print_rows};

const MOST_ROWS: u64 = (1 << 20) - 1;
/// Excel keeps no more digits of a number.
const MOST_DIGITS: usize = 15;
/// Excel counts days from the end of 1899, and is a day out before March 1900.
const UNIX_EPOCH_DAY: f64 = 25_569.0;
const DAYS_THAT_EXCEL_HAS: std::ops::Range<f64> = 61.0..2_958_466.0;

pub fn export(
    table: &Table,
    format: TableFormat,
    path: &Path,
    workspace: Workspace,
    interrupt: &Interrupt,
) -> Result<()> {
    let as_text = |print: &dyn Fn(&mut dyn Write) -> Result<()>| {
        let mut file = BufWriter::new(File::create(path)?);
        print(&mut file).and_then(|()| Ok(file.flush()?))
    };
    let rows = |format| as_text(&|file| print_rows(table, format, usize::MAX, workspace, file));
    match (format, table.only_file()) {
        (TableFormat::Parquet, Some(file)) => {
            Ok(std::io::copy(&mut File::open(file)?, &mut File::create(path)?).map(drop)?)
        }
        (TableFormat::Parquet, None) => table.project(None, path, workspace, interrupt),
        (TableFormat::Csv, _) => rows(RowFormat::Csv),
        (TableFormat::Tsv, _) => as_text(&|file| print_csv(table, b'\t', usize::MAX, workspace, file)),
        (TableFormat::JsonLines, _) => rows(RowFormat::JsonLines),
        (TableFormat::Json, _) => rows(RowFormat::JsonArray),
        (TableFormat::Xlsx, _) => workbook(table, path, workspace),
        (TableFormat::Arrow, _) => {
            let mut writer =
                arrow::ipc::writer::FileWriter::try_new_buffered(File::create(path)?, &*table.schema(workspace)?)?;
            table.query("SELECT * FROM t", workspace, |batch| Ok(writer.write(batch).map(|()| true)?))?;
            Ok(writer.finish()?)
        }
    }
}

/// Text is written as text, so that no cell is a formula. So is what a sheet's numbers and dates cannot hold.
fn workbook(table: &Table, path: &Path, workspace: Workspace) -> Result<()> {
    if let rows @ MOST_ROWS.. = table.row_count(workspace)?.saturating_sub(1) {
        return Err(Error::Engine(format!(
            "a sheet holds {MOST_ROWS} rows, and this has {}; export it as .csv or .parquet",
            rows + 1
        )));
    }
    let mut workbook = Workbook::new();
    workbook.set_tempdir(workspace.folder)?;
    let (sheet, names) = (workbook.add_worksheet_with_constant_memory()?, table.column_names(workspace)?);
    let place = |column: usize| u16::try_from(column).unwrap_or(u16::MAX);
    for (column, name) in names.iter().enumerate() {
        sheet.write_string_with_format(0, place(column), name, &Format::new().set_bold())?;
        sheet.set_column_width(place(column), name.chars().count().clamp(18, 60) as f64)?;
    }
    sheet.set_freeze_panes(1, 0)?;
    let mut row = 0;
    each_batch(table, usize::MAX, workspace, |batch| {
        let numbers: Vec<_> = batch.columns().iter().map(as_numbers).collect::<Result<_>>()?;
        for (index, texts) in cells(batch, true)?.into_iter().enumerate() {
            row += 1;
            for (column, text) in texts.iter().enumerate().filter_map(|(column, text)| Some((column, text.as_ref()?))) {
                let number = numbers[column].as_ref().map(|numbers| numbers[index]);
                write_cell(sheet, (row, place(column)), batch.column(column).data_type(), text, number).map_err(
                    |cause| {
                        Error::Engine(format!(
                            "row {row} of the column `{}` does not fit a sheet: {cause}",
                            names[column]
                        ))
                    },
                )?;
            }
        }
        Ok(())
    })?;
    Ok(workbook.save(path)?)
}

/// Dates and times are in days, as a sheet has them.
fn as_numbers(column: &ArrayRef) -> Result<Option<Vec<f64>>> {
    Ok(match column.data_type() {
        DataType::Date32 | DataType::Date64 | DataType::Timestamp(..) => {
            let zone = if let DataType::Timestamp(_, zone) = column.data_type() { zone.clone() } else { None };
            let time = cast(&cast(column, &DataType::Timestamp(TimeUnit::Microsecond, zone))?, &DataType::Int64)?;
            Some(
                time.as_primitive::<Int64Type>()
                    .values()
                    .iter()
                    .map(|time| *time as f64 / 86_400e6 + UNIX_EPOCH_DAY)
                    .collect(),
            )
        }
        kind if kind.is_numeric() => {
            Some(cast(column, &DataType::Float64)?.as_primitive::<Float64Type>().values().to_vec())
        }
        _ => None,
    })
}

fn write_cell(
    sheet: &mut Worksheet,
    (row, column): (u32, u16),
    kind: &DataType,
    text: &str,
    number: Option<f64>,
) -> std::result::Result<(), XlsxError> {
    let digits =
        || text.trim_end_matches(|c| text.contains('.') && c == '0').bytes().filter(u8::is_ascii_digit).count();
    match (kind, number) {
        (DataType::Boolean, _) => sheet.write_boolean(row, column, text == "true"),
        (_, Some(days)) if kind.is_temporal() && DAYS_THAT_EXCEL_HAS.contains(&days) => {
            let look = if matches!(kind, DataType::Timestamp(..)) { "yyyy-mm-dd hh:mm:ss" } else { "yyyy-mm-dd" };
            sheet.write_number_with_format(row, column, days, &Format::new().set_num_format(look))
        }
        (_, Some(number))
            if kind.is_numeric() && number.is_finite() && (kind.is_floating() || digits() <= MOST_DIGITS) =>
        {
            sheet.write_number(row, column, number)
        }
        _ => sheet.write_string(row, column, text),
    }
    .map(drop)
}

impl From<XlsxError> for Error {
    fn from(error: XlsxError) -> Self {
        Self::Engine(error.to_string())
    }
}
