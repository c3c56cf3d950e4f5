//! Files that carry their own types.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};

use arrow::array::RecordBatchReader;
use arrow::ipc::reader::{FileReader, StreamReader};
use ckb_model::TableFormat;

use super::Conversion;
use crate::write::ParquetWriter;
use crate::{Result, Table, TableFile};

/// Takes Arrow's file format, which is also Feather's, and its stream format.
pub fn ipc_as_parquet(file: &TableFile, path: PathBuf) -> Result<TableFile> {
    let convert = || {
        let mut bytes = BufReader::new(fs_err::File::open(&file.path)?);
        let mut batches: Box<dyn RecordBatchReader> = match bytes.fill_buf()? {
            start if start.starts_with(b"ARROW1") => Box::new(FileReader::try_new(bytes, None)?),
            [0xff, 0xff, 0xff, 0xff, ..] => Box::new(StreamReader::try_new(bytes, None)?),
            _ => return Err(std::io::Error::other("it is not in Arrow's IPC format").into()),
        };
        let mut writer = ParquetWriter::create(&path, &batches.schema())?;
        batches.try_for_each(|batch| writer.write(&batch?))?;
        writer.finish(&[])
    };
    convert().map_err(|cause: crate::Error| file.unreadable(&cause))?;
    Ok(TableFile { path, ..file.clone() })
}

/// The engine matches the files' columns and adds their partitions.
pub fn join(conversion: &Conversion, files: Vec<TableFile>, path: &Path) -> Result<()> {
    let table = Table { files, format: TableFormat::Parquet, _holder: Default::default() };
    table.project(None, path, conversion.workspace, conversion.interrupt)
}
