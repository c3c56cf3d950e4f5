//! The rows of a CSV or TSV table as they are written, for a command that is to get some of them.

use std::io::Read;
use std::ops::Range;

use ckb_model::TableFormat;
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};

use super::rows::TextFile;
use super::{Conversion, unpack};
use crate::{Result, Table};

/// A table's text, in UTF-8.
pub struct Lines {
    text: String,
    /// The first file's header, and all that is above it.
    head: Range<usize>,
    rows: Vec<Range<usize>>,
    encoding: &'static Encoding,
    has_byte_order_mark: bool,
}

impl Conversion<'_> {
    /// `None` unless the table is text whose files are laid out alike, and hold all its columns.
    pub fn lines(&self, table: &Table) -> Result<Option<Lines>> {
        if !matches!(table.format, TableFormat::Csv | TableFormat::Tsv) || table.is_remote() {
            return Ok(None);
        }
        let mut all: Option<(Lines, Vec<String>, u8)> = None;
        for file in &table.files {
            let plain = unpack::unpacked(file, table.format, &self.workspace.folder.join("lines"), self.interrupt)?;
            let own = TextFile::open(&plain, table.format, self.options, &mut Vec::new())?;
            let mut first_bytes = Vec::new();
            fs_err::File::open(&plain.path)?.take(3).read_to_end(&mut first_bytes)?;
            let (encoding, has_byte_order_mark) = (own.encoding, Encoding::for_bom(&first_bytes).is_some());
            let empty = Lines { text: String::new(), head: 0..0, rows: Vec::new(), encoding, has_byte_order_mark };
            let (lines, columns, delimiter) = all.get_or_insert((empty, own.columns.clone(), own.delimiter));
            if (&*columns, *delimiter) != (&own.columns, own.delimiter) || !file.partitions().is_empty() {
                return Ok(None);
            }
            lines.add(&own, self)?;
        }
        Ok(all.map(|(lines, ..)| lines))
    }
}

impl Lines {
    fn add(&mut self, file: &TextFile, conversion: &Conversion) -> Result<()> {
        let (first, mut starts) = (self.text.len(), Vec::new());
        file.whole_text()?.read_to_string(&mut self.text)?;
        if !self.text.ends_with(['\n', '\r']) {
            self.text += if self.text[first..].contains("\r\n") { "\r\n" } else { "\n" };
        }
        file.each_row(conversion.interrupt, |offset, _| {
            // The parser's offset may lie in the line ending before the row.
            let at = first + usize::try_from(file.preamble + offset).unwrap_or(usize::MAX - first);
            let rest = self.text.get(at..).unwrap_or_default().trim_start_matches(['\r', '\n']);
            starts.push(self.text.len() - rest.len());
            Ok(())
        })?;
        starts.push(self.text.len());
        if first == 0 {
            self.head = 0..starts[0];
        }
        self.rows.extend(starts.windows(2).map(|pair| pair[0]..pair[1]));
        Ok(())
    }

    pub(crate) fn row_count(&self) -> usize {
        self.rows.len()
    }

    /// The header and these rows, in the table's own encoding.
    pub(crate) fn file_with(&self, rows: impl Iterator<Item = usize>) -> Vec<u8> {
        let parts = [&self.head].into_iter().chain(rows.filter_map(|row| self.rows.get(row)));
        let mark = if self.has_byte_order_mark { "\u{feff}" } else { "" };
        let text = String::from_iter([mark].into_iter().chain(parts.filter_map(|part| self.text.get(part.clone()))));
        match self.encoding {
            // The library writes no UTF-16.
            wide if wide == UTF_16LE => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            wide if wide == UTF_16BE => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            other => other.encode(&text).0.into_owned(),
        }
    }
}
