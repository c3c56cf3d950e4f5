//! A sheet of a workbook as CSV, so that titles, names and types follow the same rules as there.

use std::io::BufReader;
use std::path::PathBuf;

use calamine::{CellErrorType, DataRef, Reader, SheetType, SheetVisible, Xlsx};
use ckb_model::nearest;
use fs_err::File;

use super::{Conversion, Remark, unpack};
use crate::{Error, Result, TableFile};

/// Excel's own limits.
const MOST_ROWS: u32 = 1 << 20;
const MOST_COLUMNS: u32 = 1 << 14;

type Workbook = Xlsx<BufReader<File>>;

/// Each row of the sheet is one record, so that an error can give the row's number.
pub fn as_csv(
    conversion: &Conversion,
    file: &TableFile,
    path: PathBuf,
    remarks: &mut Vec<Remark>,
) -> Result<TableFile> {
    let convert = |remarks: &mut Vec<Remark>| {
        let expanded = zip::ZipArchive::new(File::open(&file.path)?).ok().and_then(|parts| parts.decompressed_size());
        if expanded > Some(unpack::most_bytes_from(file.size()?).into()) {
            return Err(unpack::too_large().into());
        }
        let mut workbook = Xlsx::new(BufReader::new(File::open(&file.path)?))?;
        let (sheet, columns) = choose(conversion, &mut workbook, file, remarks)?;
        let mut writer = csv::Writer::from_writer(File::create(&path)?);
        let (mut row, mut number) = (vec![String::new(); columns.clone().count()], 0);
        each_cell(conversion, &mut workbook, &sheet, |(at, column), text| {
            if at < number {
                return Err(Error::Engine(format!("the rows of sheet `{sheet}` are out of order")));
            }
            while number < at {
                writer.write_record(row.iter_mut().map(std::mem::take))?;
                number += 1;
            }
            row.get_mut(column.saturating_sub(columns.start) as usize)
                .into_iter()
                .for_each(|cell| cell.clone_from(&text));
            Ok(())
        })?;
        writer.write_record(row)?;
        Ok(writer.flush()?)
    };
    convert(remarks)
        .map_err(|cause| if matches!(cause, Error::Interrupted) { cause } else { file.unreadable(&cause) })?;
    Ok(TableFile { path, ..file.clone() })
}

/// The sheet, and the columns that hold anything.
fn choose(
    conversion: &Conversion,
    workbook: &mut Workbook,
    file: &TableFile,
    remarks: &mut Vec<Remark>,
) -> Result<(String, std::ops::Range<u32>)> {
    let sheets = workbook.sheets_metadata().to_vec();
    let names = || sheets.iter().map(|sheet| sheet.name.as_str());
    let listed = Vec::from_iter(names()).join(", ");
    let candidates: Vec<&str> = match conversion.options.sheet.as_deref() {
        Some(wanted) => {
            let by_number = || names().nth(wanted.parse::<usize>().ok()?.checked_sub(1)?);
            let found = names().find(|name| name.to_lowercase() == wanted.to_lowercase()).or_else(by_number);
            let advice = nearest(wanted, names()).map_or(String::new(), |near| format!("; did you mean `{near}`?"));
            vec![found.ok_or_else(|| Error::Engine(format!("it has no `sheet` `{wanted}`, only {listed}{advice}")))?]
        }
        None => {
            let shown = sheets.iter().filter(|sheet| sheet.visible == SheetVisible::Visible);
            shown.filter(|sheet| sheet.typ == SheetType::WorkSheet).map(|sheet| sheet.name.as_str()).collect()
        }
    };
    for (index, name) in candidates.iter().enumerate() {
        let (mut first, mut end) = (u32::MAX, 0);
        each_cell(conversion, workbook, name, |(_, column), _| {
            first = first.min(column);
            end = end.max(column + 1);
            Ok(())
        })?;
        if end > 0 {
            let text = format!("read the sheet `{name}`; set the source's `sheet` to choose among {listed}");
            if index + 1 < candidates.len() {
                remarks.push(Remark::new(file, None, text, true));
            }
            return Ok(((*name).to_owned(), first..end));
        }
    }
    Err(Error::Engine("the sheet is empty, without even a header".into()))
}

fn each_cell(
    conversion: &Conversion,
    workbook: &mut Workbook,
    sheet: &str,
    mut take: impl FnMut((u32, u32), String) -> Result<()>,
) -> Result<()> {
    let mut cells = workbook.worksheet_cells_reader(sheet)?;
    while let Some(cell) = cells.next_cell()? {
        let (position @ (row, column), text) =
            (cell.get_position(), text_of(cell.get_value(), conversion.options.decimal));
        if conversion.interrupt.is_requested() {
            return Err(Error::Interrupted);
        } else if row >= MOST_ROWS || column >= MOST_COLUMNS {
            return Err(Error::Engine("a cell lies outside what a sheet can hold".into()));
        } else if !text.is_empty() {
            take(position, text)?;
        }
    }
    Ok(())
}

fn text_of(value: &DataRef, decimal: Option<char>) -> String {
    match value {
        DataRef::Int(number) => number.to_string(),
        DataRef::Float(number) => {
            let text = if number.abs() < 1e15 { number.to_string() } else { format!("{number:e}") };
            text.replace('.', &decimal.unwrap_or('.').to_string())
        }
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => text.clone(),
        DataRef::SharedString(text) => (*text).to_owned(),
        DataRef::Bool(value) => value.to_string(),
        DataRef::DateTime(time) if time.is_duration() || (0.0..1.0).contains(&time.as_f64()) => {
            let seconds = (time.as_f64() * 86_400.0).round() as i64;
            let (sign, seconds) = (if seconds < 0 { "-" } else { "" }, seconds.abs());
            format!("{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
        }
        DataRef::DateTime(time) => match time.as_datetime() {
            Some(time) if time.time() == chrono::NaiveTime::MIN => time.date().to_string(),
            Some(time) => time.to_string(),
            None => time.as_f64().to_string(),
        },
        DataRef::Error(CellErrorType::NA) | DataRef::Empty => String::new(),
        DataRef::Error(error) => error.to_string(),
    }
}

impl From<calamine::XlsxError> for Error {
    fn from(error: calamine::XlsxError) -> Self {
        Self::Engine(error.to_string())
    }
}
