//! Cuts delimited text into records, with no view on what they mean.

use std::io::Read;

use csv::StringRecord;

pub fn is_blank(record: &StringRecord) -> bool {
    record.iter().all(|cell| cell.trim().is_empty())
}

pub fn reader<R: Read>(delimiter: u8, text: R) -> csv::Reader<R> {
    reader_with(delimiter, None, text)
}

pub fn reader_with<R: Read>(delimiter: u8, escape: Option<u8>, text: R) -> csv::Reader<R> {
    csv::ReaderBuilder::new()
        .escape(escape)
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .buffer_capacity(256 << 10)
        .from_reader(text)
}
