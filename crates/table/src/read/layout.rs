//! Where the table starts in a delimited file, and what delimits it, going by the file's start.

use csv::StringRecord;

use super::cells::Nulls;
use super::evidence::is_value;
use super::records::{is_blank, reader};

const DELIMITERS: [u8; 4] = *b",\t;|";
const SAMPLE_ROWS: usize = 200;
const MOST_TITLE_ROWS: usize = 30;

pub struct Layout {
    pub delimiter: u8,
    /// How many bytes of titles stand above the header.
    pub titles: u64,
}

/// Takes the delimiter that splits the header and gives the most rows its width; `usual` in a tie.
pub fn sniff(sample: &[u8], stated: Option<u8>, usual: u8, may_have_titles: bool) -> Layout {
    let scored = |delimiter: u8| {
        let records = reader(delimiter, sample).into_records().map_while(csv::Result::ok).take(SAMPLE_ROWS);
        let records: Vec<StringRecord> = records.filter(|record| !is_blank(record)).collect();
        let start = if may_have_titles { header_below_titles(&records, sample).unwrap_or(0) } else { 0 };
        let header = records.get(start).filter(|header| header.len() > 1)?;
        let fitting = records[start..].iter().filter(|record| record.len() == header.len()).count();
        let titles = header.position().filter(|_| start > 0).map_or(0, csv::Position::byte);
        // Decimal commas can give `a;b,c` and `1;2,5` the same width either way.
        let holds_other = |cell: &str| cell.bytes().any(|byte| byte != delimiter && b"\t;".contains(&byte));
        let is_clean = !records[start..].iter().all(|record| record.iter().any(holds_other));
        Some(((fitting, is_clean, header.len(), delimiter == usual), delimiter, titles))
    };
    let best = stated.as_ref().map_or(&DELIMITERS[..], std::slice::from_ref).iter().copied().filter_map(scored).max();
    let (_, delimiter, titles) = best.unwrap_or(((0, false, 0, false), stated.unwrap_or(usual), 0));
    Layout { delimiter, titles }
}

fn filled(record: &StringRecord) -> usize {
    record.iter().filter(|cell| !cell.trim().is_empty()).count()
}

/// A wrong guess here would drop rows, so it takes clear signs. Without them the file is ragged, and says so.
fn header_below_titles(records: &[StringRecord], sample: &[u8]) -> Option<usize> {
    let widths = || records.iter().map(StringRecord::len);
    let width = widths().max_by_key(|width| (widths().filter(|other| other == width).count(), *width))?;
    let is_title = |record: &StringRecord| {
        record[0].starts_with('#') && record.len() != width
            || (record.len() < width && filled(record) <= 2)
            || (filled(record) <= (width / 2).min(2) && record.len() == width && !record[0].trim().is_empty())
    };
    let is_set_apart = |index: usize| {
        let start = |index: usize| records[index].position().map_or(0, |at| at.byte() as usize);
        let text = String::from_utf8_lossy(sample.get(start(index - 1)..).unwrap_or_default()).replace("\r\n", "\n");
        let next = text.trim_start().split(['\n', '\r']).nth(1);
        next.is_some_and(|line| line.bytes().all(|byte| DELIMITERS.contains(&byte) || byte == b' '))
    };
    let above = || 1..records.len().min(MOST_TITLE_ROWS);
    let start = records.iter().take(MOST_TITLE_ROWS).position(|record| !is_title(record)).filter(|start| *start > 0);
    // A title with a delimiter in it is known by the empty line below it.
    let is_prose = records[0].len() != width || records[0].iter().skip(1).any(|cell| cell.starts_with(' '));
    let start = start.or_else(|| above().find(|at| is_set_apart(*at)).filter(|_| is_prose))?;
    let (header, rows) = (&records[start], &records[start + 1..]);
    let is_year = |cell: &str| cell.trim().parse::<u16>().is_ok_and(|year| (1800..2200).contains(&year));
    let is_typed = |column: usize| {
        let mut cells = rows.iter().filter_map(|row| row.get(column));
        !is_value(&header[column]) && !Nulls(None).in_values(header[column].trim()) && cells.any(is_value)
    };
    let has_names = header.len() == width
        && 2 * filled(header) > width
        && header.iter().enumerate().all(|(column, cell)| !is_value(cell) || (column > 0 && is_year(cell)));
    let is_narrow = records[..start].iter().all(|title| title.len() < width);
    let is_full = records[..start].iter().any(|title| filled(title) == width);
    let is_clear = (is_set_apart(start) && !is_full)
        || (is_narrow && filled(&records[0]) == 1 && (width > 2 || records[0][0].trim().contains(' ')))
        || (0..width).any(|column| header.len() == width && is_typed(column));
    (width > 1 && has_names && is_clear).then_some(start)
}
