//! Rows of text in aligned columns.

use ckb_table::Preview;
use console::{Alignment, measure_text_width, pad_str, style, truncate_str};

use crate::output::text::{count, printable, size};

const WIDEST_CELL: usize = 60;
const GAP: &str = "  ";

/// Cells may carry colour. Columns that do not fit `width` are left out, and the number of them is returned.
pub fn align(rows: &[Vec<String>], is_right_aligned: &[bool], width: Option<usize>) -> (String, usize) {
    let widest = |column: usize| rows.iter().map(|row| measure_text_width(&row[column])).max().unwrap_or(0);
    let mut widths: Vec<usize> = (0..is_right_aligned.len()).map(widest).collect();
    while widths.len() > 1
        && width.is_some_and(|width| widths.iter().map(|one| one + GAP.len()).sum::<usize>() > width + GAP.len())
    {
        widths.pop();
    }
    let mut text = String::new();
    for row in rows {
        let cells = row.iter().zip(&widths).zip(is_right_aligned).map(|((cell, width), is_right)| {
            pad_str(cell, *width, if *is_right { Alignment::Right } else { Alignment::Left }, None)
        });
        text += cells.collect::<Vec<_>>().join(GAP).trim_end();
        text.push('\n');
    }
    (text, is_right_aligned.len() - widths.len())
}

pub fn cell(text: &str) -> String {
    truncate_str(&printable(text), WIDEST_CELL, "…").into_owned()
}

pub fn table(preview: &Preview, bytes: Option<u64>, terminal: &console::Term) -> String {
    let styled = |text: &str| {
        let cell = style(cell(text));
        if matches!(terminal.target(), console::TermTarget::Stderr) { cell.for_stderr() } else { cell }
    };
    let mut rows = vec![
        preview.columns.iter().map(|column| styled(&column.name).bold().to_string()).collect(),
        preview.columns.iter().map(|column| styled(&column.type_name).dim().to_string()).collect(),
    ];
    let cell = |cell: &Option<String>| cell.as_deref().map_or_else(|| styled("null").dim(), styled).to_string();
    rows.extend(preview.rows.iter().map(|row| row.iter().map(cell).collect()));
    let is_numeric: Vec<bool> = preview.columns.iter().map(|column| column.is_numeric).collect();
    let (text, hidden) = align(&rows, &is_numeric, terminal.size_checked().map(|(_, columns)| columns.into()));
    let mut summary = count(preview.total_rows, "row");
    if (preview.rows.len() as u64) < preview.total_rows {
        summary += &format!(", {} shown", preview.rows.len());
    }
    summary.extend(bytes.map(|bytes| format!(", {}", size(bytes))));
    if hidden > 0 {
        summary += &format!("; {} too wide to show", count(hidden, "more column"));
    }
    format!("{text}{}\n", styled(&summary).dim())
}
