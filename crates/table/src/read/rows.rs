//! One delimited file as a header and rows of cells.

use std::cell::Cell;
use std::collections::HashSet;
use std::io::{BufRead, Read};

use ckb_model::{Interrupt, ReadOptions, TableFormat};
use csv::StringRecord;
use encoding_rs::Encoding;

use super::records::{is_blank, reader, reader_with};
use super::{LARGEST_ROW, Remark, decode, layout, quoting};
use crate::{Error, Result, TableFile};

const SAMPLE_BYTES: u64 = 256 << 10;
/// Read after the file's own text. It comes out as a row of its own unless a quote was left
/// open, which the parser would otherwise accept, with all later rows inside one cell.
const END_MARK: &str = "\u{ffff}";

pub struct TextFile<'a> {
    pub file: &'a TableFile,
    is_sheet: bool,
    pub encoding: &'static Encoding,
    /// The length, as UTF-8, of what comes before the header.
    pub preamble: u64,
    pub delimiter: u8,
    escape: Option<u8>,
    has_header: bool,
    /// Whether a blank follows each delimiter of the header, as in `a, b`. The cells' blanks are then layout too.
    is_spaced: bool,
    /// The number of the file's own columns. Those of its partition folders follow.
    width: usize,
    partition_values: Vec<String>,
    pub columns: Vec<String>,
}

impl<'a> TextFile<'a> {
    pub fn open(
        file: &'a TableFile,
        format: TableFormat,
        options: &ReadOptions,
        remarks: &mut Vec<Remark>,
    ) -> Result<Self> {
        let is_sheet = format == TableFormat::Xlsx;
        let mut this = Self {
            file,
            is_sheet,
            encoding: if is_sheet {
                encoding_rs::UTF_8
            } else {
                decode::encoding_of(file, options.encoding.as_deref(), remarks)?
            },
            preamble: 0,
            delimiter: b',',
            escape: None,
            has_header: options.header.unwrap_or(true),
            is_spaced: false,
            width: 0,
            partition_values: Vec::new(),
            columns: Vec::new(),
        };
        this.preamble = match options.skip {
            Some(rows) if is_sheet => this.record_starts()?.nth(rows).unwrap_or(u64::MAX),
            lines => length_of_lines(this.text()?, lines.unwrap_or(0))?,
        };
        let mut sample = Vec::new();
        this.text()?.take(SAMPLE_BYTES).read_to_end(&mut sample)?;
        // Excel reads, and some programs write, a first line that names the delimiter.
        let (announced, length) = match sample[..] {
            [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter, b'\r' | b'\n', ..] => (Some(delimiter), 5),
            [b'"', b's', b'e', b'p', b'=', delimiter, b'"', b'\r' | b'\n', ..] => (Some(delimiter), 7),
            _ => (None, 0),
        };
        let stated = if is_sheet { Some(b',') } else { options.delimiter.or(announced) };
        let usual = if format == TableFormat::Tsv { b'\t' } else { b',' };
        let layout = layout::sniff(&sample[length..], stated, usual, this.has_header && options.skip.is_none());
        this.delimiter = layout.delimiter;
        this.preamble = this.preamble.saturating_add(length as u64 + layout.titles);
        if layout.titles > 0 {
            let text =
                "took this line for the header, and those above it for titles; set the source's `skip` to be sure";
            remarks.push(Remark::new(file, Some(this.line_at(0)), text.into(), true));
        }
        this.escape = quoting::uses_backslash(|| this.text(), this.delimiter)?.then_some(b'\\');
        this.read_header()?;
        for (name, cell) in file.partition_cells() {
            if !this.columns.iter().any(|column| column == name) {
                this.columns.push(name.to_owned());
                this.partition_values.push(cell);
            }
        }
        Ok(this)
    }

    pub fn whole_text(&self) -> Result<impl BufRead + use<>> {
        decode::text(self.file, self.encoding)
    }

    fn record_starts(&self) -> Result<impl Iterator<Item = u64> + use<>> {
        let records = reader(self.delimiter, self.whole_text()?).into_byte_records().map_while(csv::Result::ok);
        Ok(records.filter_map(|record| record.position().map(csv::Position::byte)))
    }

    fn text(&self) -> Result<impl BufRead + use<>> {
        let mut text = self.whole_text()?;
        std::io::copy(&mut text.by_ref().take(self.preamble), &mut std::io::sink())?;
        Ok(text)
    }

    fn read_header(&mut self) -> Result<()> {
        let mut first = None;
        self.each_record(|_, record| {
            first = (!is_blank(record)).then(|| record.clone());
            Ok(first.is_none())
        })?;
        let first = first.ok_or_else(|| self.error(0, "the file is empty, without even a header".into()))?;
        self.is_spaced = self.has_header && first.len() > 1 && first.iter().skip(1).all(|name| name.starts_with(' '));
        let mut names: Vec<&str> = first.iter().map(|name| if self.has_header { name.trim() } else { "" }).collect();
        // A delimiter at the end of every line makes no column.
        while self.has_header && names.last() == Some(&"") && self.is_empty_column(names.len() - 1)? {
            names.pop();
        }
        let mut taken = HashSet::new();
        for (index, name) in names.iter().enumerate() {
            let name = if name.is_empty() { format!("column_{}", index + 1) } else { (*name).to_owned() };
            let numbered = (2..).map(|copy| format!("{name}_{copy}")).filter(|other| !names.contains(&other.as_str()));
            self.columns.extend(std::iter::once(name.clone()).chain(numbered).find(|name| taken.insert(name.clone())));
        }
        self.width = names.len();
        Ok(())
    }

    fn is_empty_column(&self, index: usize) -> Result<bool> {
        let mut is_empty = true;
        self.each_record(|_, record| {
            is_empty = record.get(index).is_none_or(|cell| cell.trim().is_empty());
            Ok(is_empty)
        })?;
        Ok(is_empty)
    }

    /// Gives each record with its offset, until `take` returns false.
    fn each_record(&self, mut take: impl FnMut(u64, &StringRecord) -> Result<bool>) -> Result<()> {
        let (end, allowance) = (format!("\n{END_MARK}"), Cell::new(LARGEST_ROW));
        let text = Rationed { inner: self.text()?, allowance: &allowance };
        let (mut reader, mut record) =
            (reader_with(self.delimiter, self.escape, text.chain(end.as_bytes())), StringRecord::new());
        loop {
            let offset = reader.position().byte();
            let outcome = reader.read_record(&mut record);
            if allowance.replace(LARGEST_ROW) == 0 {
                let cause = format!("this row is over {} MiB; a quote in it may never close", LARGEST_ROW >> 20);
                return Err(self.error(offset, cause));
            } else if !outcome? || record.as_slice() == END_MARK {
                return Ok(());
            } else if record.as_slice().ends_with(&end) {
                return Err(self.error(offset, "a quote opens in this row and never closes".into()));
            } else if !take(offset, &record)? {
                return Ok(());
            }
        }
    }

    /// Gives each row's offset and its cells, one for each column. Returns how many rows were
    /// left out because they held only delimiters.
    pub fn each_row(
        &self,
        interrupt: &Interrupt,
        mut take: impl FnMut(u64, &mut dyn Iterator<Item = &str>) -> Result<()>,
    ) -> Result<usize> {
        let (mut awaits_header, mut blank_rows) = (self.has_header, 0);
        self.each_record(|offset, record| {
            if interrupt.is_requested() {
                return Err(Error::Interrupted);
            } else if is_blank(record) && (self.width > 1 || awaits_header) {
                blank_rows += usize::from(record.len() > 1 && !awaits_header);
                return Ok(true);
            } else if std::mem::take(&mut awaits_header) {
                return Ok(true);
            }
            let is_trailing_delimiter = || record.iter().skip(self.width).all(|cell| cell.trim().is_empty());
            if record.len() < self.width || (record.len() > self.width && !is_trailing_delimiter()) {
                let (found, width) = (record.len(), self.width);
                let cause = format!(
                    "this row has {found} cells and the first has {width}; mend the row, or give the source a `delimiter`, or `skip` for lines above the header"
                );
                return Err(self.error(offset, cause));
            }
            let cells = record.iter().take(self.width).map(|cell| if self.is_spaced { cell.trim() } else { cell });
            take(offset, &mut cells.chain(self.partition_values.iter().map(String::as_str)))?;
            Ok(true)
        })?;
        Ok(blank_rows)
    }

    /// Between the rows of a table of one column, where each may be meant as a null.
    pub fn empty_lines(&self) -> Result<usize> {
        let (mut count, mut waiting, mut is_quoted, mut has_begun) = (0, 0, false, false);
        for line in (self.width == 1).then(|| self.text()).transpose()?.into_iter().flat_map(|text| text.split(b'\n')) {
            let line = line?;
            if line.is_empty() || line == b"\r" {
                waiting += usize::from(has_begun && !is_quoted);
            } else {
                count += waiting;
                waiting = 0;
                has_begun = true;
                is_quoted ^= line.iter().filter(|byte| **byte == b'"').count() % 2 == 1;
            }
        }
        Ok(count)
    }

    /// An error about the row that starts at or after `offset`.
    pub fn error(&self, offset: u64, cause: String) -> Error {
        self.file.error(self.line_at(offset), cause)
    }

    pub fn line_at(&self, offset: u64) -> usize {
        let offset = self.preamble.saturating_add(offset);
        if self.is_sheet {
            return self.record_starts().map_or(1, |starts| starts.take_while(|start| *start <= offset).count());
        }
        let (mut line, mut before) = (1, 0);
        let bytes = self.whole_text().into_iter().flat_map(Read::bytes).map_while(std::io::Result::ok);
        for (at, byte) in (0..).zip(bytes) {
            if at >= offset && byte != b'\r' && byte != b'\n' {
                break;
            }
            line += usize::from(byte == b'\r' || (byte == b'\n' && before != b'\r'));
            before = byte;
        }
        line
    }
}

/// Ends once it has read its allowance, which its owner may renew.
struct Rationed<'a, R> {
    inner: R,
    allowance: &'a Cell<usize>,
}

impl<R: Read> Read for Rationed<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let most = buffer.len().min(self.allowance.get());
        self.inner.read(&mut buffer[..most]).inspect(|length| self.allowance.update(|left| left - length))
    }
}

fn length_of_lines(text: impl BufRead, lines: usize) -> Result<u64> {
    let (mut length, mut left, mut before) = (0, lines, 0);
    for byte in text.bytes() {
        let byte = byte?;
        let ends_pair = byte == b'\n' && before == b'\r';
        if left == 0 && !ends_pair {
            break;
        }
        left -= usize::from(!ends_pair && (byte == b'\r' || byte == b'\n'));
        length += 1;
        before = byte;
    }
    Ok(length)
}
