//! One delimited file as a header and rows of cells.

use std::collections::HashSet;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use ckb_model::{Interrupt, ReadOptions, TableFormat};
use csv::StringRecord;
use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::{Remark, decode};
use crate::files::NULL_PARTITION;
use crate::{Error, Result, TableFile};

const DELIMITERS: [u8; 4] = *b",\t;|";
const SAMPLE_BYTES: u64 = 256 << 10;
/// Read after the file's own text. It comes out as a row of its own unless a quote was left
/// open, which the parser would otherwise accept, with all later rows inside one cell.
const END_MARK: &str = "\u{ffff}";

pub struct TextFile<'a> {
    file: &'a TableFile,
    encoding: &'static Encoding,
    /// The length, as UTF-8, of what comes before the header.
    preamble: u64,
    delimiter: u8,
    has_header: bool,
    /// The number of the file's own columns. Those of its partition folders follow.
    width: usize,
    partition_values: Vec<String>,
    pub columns: Vec<String>,
}

fn is_blank(record: &StringRecord) -> bool {
    record.iter().all(|cell| cell.trim().is_empty())
}

fn reader<R: Read>(delimiter: u8, text: R) -> csv::Reader<R> {
    csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .buffer_capacity(256 << 10)
        .from_reader(text)
}

impl<'a> TextFile<'a> {
    pub fn open(
        file: &'a TableFile,
        format: TableFormat,
        options: &ReadOptions,
        remarks: &mut Vec<Remark>,
    ) -> Result<Self> {
        let mut this = Self {
            file,
            encoding: decode::encoding_of(file, options.encoding.as_deref(), remarks)?,
            preamble: 0,
            delimiter: b',',
            has_header: options.header.unwrap_or(true),
            width: 0,
            partition_values: Vec::new(),
            columns: Vec::new(),
        };
        this.preamble = length_of_lines(this.text()?, options.skip.unwrap_or(0))?;
        let mut sample = Vec::new();
        this.text()?.take(SAMPLE_BYTES).read_to_end(&mut sample)?;
        // Excel reads, and some programs write, a first line that names the delimiter.
        let announced = match sample[..] {
            [b's', b'e', b'p', b'=', delimiter, b'\r' | b'\n', ..] => Some(delimiter),
            _ => None,
        };
        this.preamble += if announced.is_some() { 5 } else { 0 };
        let usual = if format == TableFormat::Tsv { b'\t' } else { b',' };
        this.delimiter = options.delimiter.or(announced).unwrap_or_else(|| sniff(&sample, usual));
        this.read_header()?;
        for (name, value) in file.partitions() {
            if !this.columns.iter().any(|column| column == name) {
                let value = percent_encoding::percent_decode_str(value).decode_utf8_lossy();
                this.columns.push(name.to_owned());
                this.partition_values.push(if value == NULL_PARTITION { String::new() } else { value.into_owned() });
            }
        }
        Ok(this)
    }

    pub fn shown(&self) -> &Path {
        &self.file.shown
    }

    fn whole_text(&self) -> Result<impl BufRead + use<>> {
        let mut decoding = DecodeReaderBytesBuilder::new();
        decoding
            .encoding(Some(self.encoding).filter(|encoding| *encoding != encoding_rs::UTF_8))
            .utf8_passthru(true)
            .strip_bom(true);
        Ok(BufReader::new(decoding.build(fs_err::File::open(&self.file.path)?)))
    }

    fn text(&self) -> Result<impl BufRead + use<>> {
        let mut text = self.whole_text()?;
        std::io::copy(&mut text.by_ref().take(self.preamble), &mut std::io::sink())?;
        Ok(text)
    }

    fn read_header(&mut self) -> Result<()> {
        let mut records = reader(self.delimiter, self.text()?).into_records();
        let first = records.find(|record| !record.as_ref().is_ok_and(is_blank));
        let first = first.ok_or_else(|| self.error(0, "the file is empty, without even a header".into()))??;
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
        for record in reader(self.delimiter, self.text()?).records() {
            if record?.get(index).is_some_and(|cell| !cell.trim().is_empty()) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Gives each row's offset and its cells, one for each column. Returns how many rows were
    /// left out because they held only delimiters.
    pub fn each_row(
        &self,
        interrupt: &Interrupt,
        mut take: impl FnMut(u64, &mut dyn Iterator<Item = &str>) -> Result<()>,
    ) -> Result<usize> {
        let end = format!("\n{END_MARK}");
        let mut reader = reader(self.delimiter, self.text()?.chain(end.as_bytes()));
        let (mut record, mut awaits_header, mut blank_rows) = (StringRecord::new(), self.has_header, 0);
        while reader.read_record(&mut record)? {
            let offset = record.position().map_or(0, csv::Position::byte);
            if interrupt.is_requested() {
                return Err(Error::Interrupted);
            } else if record.as_slice() == END_MARK {
                continue;
            } else if record.as_slice().ends_with(&end) {
                return Err(self.error(offset, "a quote opens in this row and never closes".into()));
            } else if is_blank(&record) && (self.width > 1 || awaits_header) {
                blank_rows += usize::from(record.len() > 1);
                continue;
            } else if std::mem::take(&mut awaits_header) {
                continue;
            }
            let is_trailing_delimiter = || record.iter().skip(self.width).all(|cell| cell.trim().is_empty());
            if record.len() < self.width || (record.len() > self.width && !is_trailing_delimiter()) {
                let (found, width) = (record.len(), self.width);
                let cause = format!(
                    "this row has {found} cells and the first has {width}; mend the row, or give the source a `delimiter`, or `skip` for lines above the header"
                );
                return Err(self.error(offset, cause));
            }
            take(offset, &mut record.iter().take(self.width).chain(self.partition_values.iter().map(String::as_str)))?;
        }
        Ok(blank_rows)
    }

    /// An error about the row that starts at or after `offset`.
    pub fn error(&self, offset: u64, cause: String) -> Error {
        let (mut line, mut before) = (1, 0);
        let bytes = self.whole_text().into_iter().flat_map(Read::bytes).map_while(std::io::Result::ok);
        for (at, byte) in (0..).zip(bytes) {
            if at >= self.preamble + offset && byte != b'\r' && byte != b'\n' {
                break;
            }
            line += usize::from(byte == b'\r' || (byte == b'\n' && before != b'\r'));
            before = byte;
        }
        Error::Text { file: self.file.shown.clone(), line, cause }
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
        (length, before) = (length + 1, byte);
    }
    Ok(length)
}

/// The delimiter that splits the header and gives the most rows its width; `usual` in a tie.
fn sniff(sample: &[u8], usual: u8) -> u8 {
    let score = |delimiter: u8| {
        let records = reader(delimiter, sample).into_records().map_while(csv::Result::ok);
        let widths: Vec<usize> =
            records.filter(|record| !is_blank(record)).take(200).map(|record| record.len()).collect();
        let header = widths.first().copied().filter(|width| *width > 1)?;
        Some((widths.iter().filter(|width| **width == header).count(), header, delimiter == usual))
    };
    let scored = DELIMITERS.into_iter().filter_map(|delimiter| Some((score(delimiter)?, delimiter)));
    scored.max().map_or(usual, |(_, delimiter)| delimiter)
}
