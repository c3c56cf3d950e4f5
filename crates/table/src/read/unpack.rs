//! Compressed files. They are known by their first bytes, since a download often loses its suffix.

use std::io::{self, BufRead, BufReader, Read, Seek, Write};
use std::path::Path;

use ckb_model::{Interrupt, TableFormat};
use fs_err::File;
use zip::ZipArchive;

use super::decode;
use crate::{Error, Result, TableFile};

/// Real tables shrink by 3 to 50 times. A file that goes past both of these is refused.
const MOST_EXPANSION: u64 = 200;
const ALWAYS_ALLOWED: u64 = 1 << 30;

pub fn most_bytes_from(packed: u64) -> u64 {
    packed.saturating_mul(MOST_EXPANSION).max(ALWAYS_ALLOWED)
}

pub fn too_large() -> io::Error {
    io::Error::other(format!("it expands to over 1 GiB and over {MOST_EXPANSION} times its size; unpack it yourself"))
}

/// Gives `read` the plain bytes, and says whether they differ from the file's own.
fn with_plain<T>(
    path: &Path,
    format: TableFormat,
    read: impl FnOnce(&mut dyn Read, bool) -> io::Result<T>,
) -> io::Result<T> {
    let mut file = BufReader::new(File::open(path)?);
    match file.fill_buf()? {
        [0x1f, 0x8b, ..] => read(&mut flate2::bufread::MultiGzDecoder::new(file), true),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => read(&mut zstd::Decoder::with_buffer(file)?, true),
        [b'P', b'K', 3, 4, ..] => {
            let mut archive = ZipArchive::new(&mut file)?;
            if archive.index_for_name("[Content_Types].xml").is_none() {
                let name = only_table(&archive, Some(format)).map_err(io::Error::other)?;
                return read(&mut archive.by_name(&name)?, true);
            } else if format != TableFormat::Xlsx {
                return Err(io::Error::other("it is a workbook; give the source `format: xlsx`"));
            }
            file.rewind()?;
            read(&mut file, false)
        }
        _ => read(&mut file, false),
    }
}

fn only_table<R: Read + Seek>(
    archive: &ZipArchive<R>,
    format: Option<TableFormat>,
) -> std::result::Result<String, String> {
    let is_litter =
        |name: &str| name.ends_with('/') || name.split('/').any(|part| part.starts_with('.') || part == "__MACOSX");
    let names: Vec<String> = archive.file_names().flatten().map(String::from).filter(|name| !is_litter(name)).collect();
    let tables = Vec::from_iter(names.iter().filter(|name| TableFormat::of(Path::new(name)).is_some()));
    match (&tables[..], &names[..]) {
        ([table], _) => Ok((*table).clone()),
        ([], [only]) if format.is_some() => Ok(only.clone()),
        _ => Err(format!(
            "the archive holds {} tables, and must hold one (it has {})",
            tables.len(),
            names[..names.len().min(10)].join(", ")
        )),
    }
}

/// The format of the one table in a zip archive.
pub fn format_inside(file: &TableFile) -> Result<TableFormat> {
    let unusable = |cause: String| Error::NotATable(format!("{}: {cause}", file.shown.display()));
    let archive = ZipArchive::new(File::open(&file.path)?).map_err(|cause| unusable(cause.to_string()))?;
    TableFormat::of(only_table(&archive, None).map_err(unusable)?.as_ref()).ok_or_else(|| unusable("no table".into()))
}

/// Whether a JSON file starts as a list of objects, or as an object on each line.
pub fn holds_records(file: &TableFile) -> bool {
    let mut start = Vec::new();
    if with_plain(&file.path, TableFormat::Json, |plain, _| plain.take(1 << 20).read_to_end(&mut start)).is_err() {
        return true;
    }
    let text = decode::marked_encoding(&start).unwrap_or(encoding_rs::UTF_8).decode(&start).0;
    match text.trim_start().strip_prefix('[') {
        Some(items) => items.trim_start().starts_with(['{', ']']),
        None => {
            let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
            let is_first_whole = lines.next().is_some_and(|line| line.starts_with('{') && line.ends_with('}'));
            is_first_whole && (lines.next().is_some() || !file.inner.as_os_str().is_empty())
        }
    }
}

/// The file itself, or its plain bytes at `to`.
pub fn unpacked(file: &TableFile, format: TableFormat, to: &Path, interrupt: &Interrupt) -> Result<TableFile> {
    let most = most_bytes_from(file.size()?);
    let copy = |plain: &mut dyn Read, is_packed: bool| {
        let Some(mut copy) = is_packed.then(|| File::create(to)).transpose()? else { return Ok(file.path.clone()) };
        let (mut buffer, mut written) = (vec![0; 1 << 20], 0);
        while let length @ 1.. = plain.read(&mut buffer)?
            && !interrupt.is_requested()
        {
            written += length as u64;
            if written > most {
                return Err(too_large());
            }
            copy.write_all(&buffer[..length])?;
        }
        Ok(to.to_owned())
    };
    let path = with_plain(&file.path, format, copy).map_err(|cause| file.unreadable(&cause))?;
    if interrupt.is_requested() { Err(Error::Interrupted) } else { Ok(TableFile { path, ..file.clone() }) }
}
