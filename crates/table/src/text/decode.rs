//! Which encoding a text file has.

use std::io::Read;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use fs_err::File;

use super::Remark;
use crate::{Error, Result, TableFile};

const CHUNK: usize = 256 << 10;

/// A byte-order mark wins, then the source's option, then UTF-8 if the whole file is that, then
/// a guess. Whichever it is, every byte must decode.
pub fn encoding_of(file: &TableFile, option: Option<&str>, remarks: &mut Vec<Remark>) -> Result<&'static Encoding> {
    let mut start = Vec::new();
    File::open(&file.path)?.take(1024).read_to_end(&mut start)?;
    let marked = Encoding::for_bom(&start).map(|(encoding, _)| encoding);
    let stated = marked.or(option.and_then(|label| Encoding::for_label(label.as_bytes()))).or(unmarked_utf16(&start));
    let mut encoding = stated.unwrap_or(UTF_8);
    let mut bad_line = first_bad_line(file, encoding)?;
    if bad_line.is_some() && stated.is_none() && !is_mostly_utf8(file)? {
        encoding = guess(file)?;
        remarks.push(Remark::GuessedEncoding { file: file.shown.clone(), encoding: encoding.name() });
        bad_line = first_bad_line(file, encoding)?;
    }
    bad_line.map_or(Ok(encoding), |line| {
        let cause = format!("this line is not valid {}; mend it, or give the source an `encoding`", encoding.name());
        Err(Error::Text { file: file.shown.clone(), line, cause })
    })
}

fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let zeros = |first: usize| start.iter().skip(first).step_by(2).filter(|byte| **byte == 0).count();
    [(1, UTF_16LE), (0, UTF_16BE)]
        .into_iter()
        .find(|(first, _)| zeros(*first) * 8 > start.len())
        .map(|(_, encoding)| encoding)
}

/// Stops when `take` returns false. The last chunk is empty.
fn each_chunk(file: &TableFile, mut take: impl FnMut(&[u8]) -> bool) -> Result<()> {
    let (mut file, mut buffer) = (File::open(&file.path)?, vec![0; CHUNK]);
    loop {
        let length = file.read(&mut buffer)?;
        if !take(&buffer[..length]) || length == 0 {
            return Ok(());
        }
    }
}

fn first_bad_line(file: &TableFile, encoding: &'static Encoding) -> Result<Option<usize>> {
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let (mut text, mut line, mut is_bad) = (String::with_capacity(4 * CHUNK), 1, false);
    each_chunk(file, |chunk| {
        text.clear();
        let (outcome, _) = decoder.decode_to_string_without_replacement(chunk, &mut text, chunk.is_empty());
        line += text.matches('\n').count();
        is_bad = outcome != DecoderResult::InputEmpty;
        !is_bad
    })?;
    Ok(is_bad.then_some(line))
}

/// A UTF-8 file with one damaged byte must be an error, not a guess that garbles all the rest.
fn is_mostly_utf8(file: &TableFile) -> Result<bool> {
    let (mut good, mut bad) = (0, 0);
    each_chunk(file, |chunk| {
        for run in chunk.utf8_chunks() {
            good += run.valid().chars().filter(|c| !c.is_ascii()).count();
            bad += run.invalid().len();
        }
        true
    })?;
    Ok(good > 2 * bad)
}

fn guess(file: &TableFile) -> Result<&'static Encoding> {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    let mut telling_chunks = 0;
    each_chunk(file, |chunk| {
        detector.feed(chunk, chunk.is_empty());
        telling_chunks += usize::from(!chunk.is_ascii());
        telling_chunks < 16
    })?;
    Ok(detector.guess(None, Utf8Detection::Deny))
}
