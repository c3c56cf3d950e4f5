//! Which encoding a text file has.

use std::io::{BufRead, BufReader, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{
    DecoderResult, EUC_JP, EUC_KR, Encoding, SHIFT_JIS, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1251, WINDOWS_1252,
};
use encoding_rs_io::DecodeReaderBytesBuilder;
use fs_err::File;

use super::Remark;
use crate::{Result, TableFile};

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
        let text =
            format!("it is not UTF-8, and was read as {}; set the source's `encoding` to be sure", encoding.name());
        remarks.push(Remark::new(file, None, text, true));
        bad_line = first_bad_line(file, encoding)?;
    }
    bad_line.map_or(Ok(encoding), |line| {
        let cause = format!("this line is not valid {}; mend it, or give the source an `encoding`", encoding.name());
        Err(file.error(line, cause))
    })
}

/// The file as UTF-8, with no byte-order mark.
pub fn text(file: &TableFile, encoding: &'static Encoding) -> Result<impl BufRead + use<>> {
    let mut decoding = DecodeReaderBytesBuilder::new();
    decoding.encoding(Some(encoding).filter(|encoding| *encoding != UTF_8)).utf8_passthru(true).strip_bom(true);
    Ok(BufReader::with_capacity(CHUNK, decoding.build(File::open(&file.path)?)))
}

pub fn marked_encoding(start: &[u8]) -> Option<&'static Encoding> {
    Encoding::for_bom(start).map(|(encoding, _)| encoding).or(unmarked_utf16(start))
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

/// The detector needs more text than a short list of names has. With little, the likely encodings go first.
fn guess(file: &TableFile) -> Result<&'static Encoding> {
    const LITTLE: usize = 200;
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    let (mut telling_chunks, mut telling_lines, mut foreign_bytes) = (0, Vec::new(), 0);
    each_chunk(file, |chunk| {
        detector.feed(chunk, chunk.is_empty());
        telling_chunks += usize::from(!chunk.is_ascii());
        foreign_bytes += chunk.iter().filter(|byte| !byte.is_ascii()).count();
        if foreign_bytes < LITTLE {
            telling_lines
                .extend(chunk.split_inclusive(|byte| *byte == b'\n').filter(|line| !line.is_ascii()).flatten());
        }
        telling_chunks < 16
    })?;
    let guessed = detector.guess(None, Utf8Detection::Deny);
    if foreign_bytes >= LITTLE || (foreign_bytes >= 24 && [EUC_KR, WINDOWS_1251].contains(&guessed)) {
        return Ok(guessed);
    }
    let scored = [SHIFT_JIS, EUC_JP].into_iter().filter_map(|encoding| {
        Some((japaneseness(&encoding.decode_without_bom_handling_and_without_replacement(&telling_lines)?), encoding))
    });
    let japanese = scored.filter(|(score, _)| *score > 0).max_by_key(|(score, _)| *score);
    let is_western = || {
        WINDOWS_1252
            .decode(&telling_lines)
            .0
            .chars()
            .all(|c| c.is_ascii() || !"¹³¿¯¥¼½¾¦¬¤¨¸".contains(c) && !c.is_control())
    };
    let is_latin = guessed.is_single_byte() && guessed.decode(&[0xe9]).0 == "é";
    Ok(match japanese {
        Some((_, encoding)) => encoding,
        None if (foreign_bytes < 12 && is_western()) || (!is_latin && foreign_bytes < 4) => WINDOWS_1252,
        None => guessed,
    })
}

/// Western text read as Japanese gives odd characters, alone and in the middle of words.
fn japaneseness(text: &str) -> isize {
    let characters: Vec<char> = format!(" {text} ").chars().collect();
    let score = |around: &[char]| {
        let is_alone = around[0].is_ascii() && around[2].is_ascii();
        let is_common = matches!(SHIFT_JIS.encode(&around[1].to_string()).0[..], [0x81..=0x83 | 0x87..=0x98, _]);
        match around[1] {
            _ if around[1].is_ascii() => 0,
            _ if is_alone && (around[0].is_ascii_alphabetic() || around[2].is_ascii_alphabetic() || !is_common) => -3,
            _ if is_common => 3,
            'ｦ'..='ﾟ' => 1,
            _ => -1,
        }
    };
    characters.windows(3).map(score).sum()
}
