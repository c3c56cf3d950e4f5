//! Which files make up a table, and what their folders add to it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use ckb_model::{TableFormat, suffix_of};
use fs_err as fs;
use object_store::ObjectStore;

use crate::read::{format_inside, holds_records, is_plain_integer};
use crate::{Error, Result};

/// What Hive and Spark call the folder for a null.
const NULL_PARTITION: &str = "__HIVE_DEFAULT_PARTITION__";

/// A file on S3 or HDFS.
#[derive(Clone, Debug)]
pub struct RemoteFile {
    pub store: Arc<dyn ObjectStore>,
    pub path: object_store::path::Path,
    pub size: u64,
}

/// One of the files that make up a table.
#[derive(Clone, Debug)]
pub struct TableFile {
    pub path: PathBuf,
    /// What a message calls it.
    pub shown: PathBuf,
    /// Its path below the table's folder. Empty for a table that is one file.
    pub inner: PathBuf,
    /// Present when `path` is a URL. Only Parquet is read there.
    pub remote: Option<RemoteFile>,
}

/// Files of one format that are read as one table.
#[derive(Clone, Debug)]
pub struct Table {
    pub(crate) files: Vec<TableFile>,
    pub format: TableFormat,
    pub(crate) _holder: Holder,
}

/// Whatever removes a table's temporary files when it is dropped.
#[derive(Clone, Default)]
pub(crate) struct Holder {
    _kept: Option<Arc<dyn Send + Sync>>,
}

impl std::fmt::Debug for Holder {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Holder")
    }
}

impl Table {
    /// `format` overrides the files' extensions.
    pub fn of(mut files: Vec<TableFile>, format: Option<TableFormat>) -> Result<Self> {
        files.retain(|file| !is_bookkeeping(&file.inner));
        let first = files.first().ok_or_else(|| Error::NotATable("it holds no files".into()))?;
        let format_of = |file: &TableFile| format.map_or_else(|| file.format(), Ok);
        let format = format_of(first)?;
        for file in &files {
            let is_json = |format| matches!(format, TableFormat::Json | TableFormat::JsonLines);
            let other = format_of(file)?;
            if other != format && !(is_json(other) && is_json(format)) {
                let (first, other) = (first.shown.display(), file.shown.display());
                return Err(Error::NotATable(format!("it mixes formats: {first} and {other}")));
            }
        }
        Ok(Self { files, format, _holder: Holder::default() })
    }

    pub fn parquet_file(path: PathBuf, shown: PathBuf) -> Self {
        Self {
            files: vec![TableFile { path, shown, inner: PathBuf::new(), remote: None }],
            format: TableFormat::Parquet,
            _holder: Holder::default(),
        }
    }

    /// The table keeps `holder` for as long as any copy of it lives.
    pub fn held_by(self, holder: impl Send + Sync + 'static) -> Self {
        Self { _holder: Holder { _kept: Some(Arc::new(holder)) }, ..self }
    }

    pub fn files(&self) -> &[TableFile] {
        &self.files
    }

    /// Whether engines can read it as it is.
    pub fn is_parquet(&self) -> bool {
        self.format == TableFormat::Parquet && !self.is_packed()
    }

    pub fn is_packed(&self) -> bool {
        self.files.iter().any(|file| TableFormat::is_packed(&file.path))
    }

    pub fn is_remote(&self) -> bool {
        self.files.iter().any(|file| file.remote.is_some())
    }

    /// The one Parquet file that is the whole table, if there is one.
    pub fn only_file(&self) -> Option<&Path> {
        match &self.files[..] {
            [file] if self.is_parquet() && file.partitions().is_empty() && file.remote.is_none() => Some(&file.path),
            _ => None,
        }
    }

    /// Engines read paths as URLs and globs, and pass over some names, so they are shown links with
    /// plain, ordered ones. Returns the columns that are folders, and whether each is an integer.
    pub fn link_into(&self, folder: &Path) -> Result<Vec<(String, bool)>> {
        self.lay_out(|file, name| {
            let link = folder.join(name);
            fs::create_dir_all(link.parent().unwrap_or(folder))?;
            Ok(fs::os::unix::fs::symlink(&file.path, link)?)
        })
    }

    /// Gives `place` each file with its plain name.
    pub fn lay_out(&self, mut place: impl FnMut(&TableFile, PathBuf) -> Result<()>) -> Result<Vec<(String, bool)>> {
        let Some(first) = self.files.first() else { return Ok(Vec::new()) };
        let mut columns: Vec<_> = first.partitions().iter().map(|(name, _)| ((*name).to_owned(), true)).collect();
        for (number, file) in self.files.iter().enumerate() {
            let (partitions, shown) = (file.partitions(), file.shown.display());
            if !partitions.iter().map(|(name, _)| *name).eq(columns.iter().map(|(name, _)| name)) {
                return Err(Error::Engine(format!(
                    "{} and {shown} are partitioned by different columns",
                    first.shown.display()
                )));
            }
            // Engines pass over empty files, but a Parquet file with no rows is not empty.
            if file.size()? == 0 {
                return Err(Error::Engine(format!("{shown} is empty, and so is no Parquet file")));
            }
            let mut link = PathBuf::new();
            for ((name, value), (_, is_integer)) in partitions.iter().zip(&mut columns) {
                *is_integer &= *value == NULL_PARTITION || is_plain_integer(value);
                link.push(format!("{name}={value}"));
            }
            place(file, link.join(format!("part-{number:09}.parquet")))?;
        }
        Ok(columns)
    }

    /// Whether the files are named as parts of one table, and not as tables of their own.
    pub fn is_in_parts(&self) -> bool {
        let is_part = |file: &TableFile| {
            let name = file.inner.file_stem().unwrap_or_default().to_string_lossy();
            let number = ["part", "data"].iter().find_map(|prefix| name.strip_prefix(prefix)).unwrap_or(&name);
            !file.partitions().is_empty()
                || number.trim_start_matches(['-', '_', '.']).starts_with('0')
                || name.starts_with("part-")
                || (number.len() < name.len() && number.ends_with(|c: char| c.is_ascii_digit()))
        };
        self.is_parquet() && self.files.iter().all(is_part)
    }
}

impl TableFile {
    fn format(&self) -> Result<TableFormat> {
        let (shown, is_here) = (self.shown.display(), self.remote.is_none());
        match TableFormat::of(&self.shown) {
            Some(TableFormat::Json) if is_here && !holds_records(self) => {
                Err(Error::NotATable(format!("{shown} is neither a list of objects nor an object on each line")))
            }
            Some(format) => Ok(format),
            None if is_here && suffix_of(&self.shown).ends_with(".zip") => format_inside(self),
            None => Err(Error::NotATable(format!("{shown} has no table's extension"))),
        }
    }

    pub(crate) fn error(&self, line: usize, cause: String) -> Error {
        Error::Text { file: self.shown.clone(), line, cause }
    }

    pub(crate) fn unreadable(&self, cause: &dyn std::fmt::Display) -> Error {
        Error::Engine(format!("cannot read {}: {cause}", self.shown.display()))
    }

    /// The partitions as cells of text, in which null is empty.
    pub(crate) fn partition_cells(&self) -> Vec<(&str, String)> {
        let cell = |value| match value {
            NULL_PARTITION => String::new(),
            _ => percent_encoding::percent_decode_str(value).decode_utf8_lossy().into_owned(),
        };
        self.partitions().into_iter().map(|(name, value)| (name, cell(value))).collect()
    }

    pub(crate) fn size(&self) -> std::io::Result<u64> {
        self.remote.as_ref().map_or_else(|| Ok(fs::metadata(&self.path)?.len()), |remote| Ok(remote.size))
    }

    /// The `name=value` folders on the way to the file.
    pub(crate) fn partitions(&self) -> Vec<(&str, &str)> {
        let folders = self.inner.parent().into_iter().flatten();
        folders.filter_map(|folder| folder.to_str()?.split_once('=')).filter(|(name, _)| !name.is_empty()).collect()
    }
}

/// `_SUCCESS`, `.part-0.crc`, `.DS_Store`, `_temporary/...`
fn is_bookkeeping(inner: &Path) -> bool {
    inner
        .iter()
        .map(|name| name.as_encoded_bytes())
        .any(|name| name.starts_with(b".") || (name.starts_with(b"_") && !name.contains(&b'=')))
}
