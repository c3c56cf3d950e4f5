//! Any table as one Parquet file, which is what everything else reads.
//!
//! Text takes two passes: the first settles each column's type from every row, and the second
//! converts. Memory does not grow with the file.

mod cells;
mod columnar;
mod dates;
mod decode;
mod delimited;
mod evidence;
mod json;
mod json_records;
mod layout;
mod numbers;
mod rows;
mod sheets;
mod unpack;

use std::path::{Path, PathBuf};

use ckb_model::{Interrupt, ReadOptions, TableFormat, nearest};
use serde::{Deserialize, Serialize};

pub(crate) use numbers::is_plain_integer;
pub(crate) use unpack::{format_inside, holds_records};

use crate::{Result, Table, TableFile};

const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 64 << 20;
/// A row has to fit in memory, and an open quote would make one of the rest of the file.
const LARGEST_ROW: usize = 64 << 20;

/// Something that the reader decided, and that the user should know.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remark {
    pub file: PathBuf,
    pub line: Option<usize>,
    pub text: String,
    /// Whether the decision may be wrong.
    pub is_doubt: bool,
}

impl Remark {
    fn new(file: &TableFile, line: Option<usize>, text: String, is_doubt: bool) -> Self {
        Self { file: file.shown.clone(), line, text, is_doubt }
    }
}

pub struct Conversion<'a> {
    pub options: &'a ReadOptions,
    /// An empty folder.
    pub scratch: &'a Path,
    pub interrupt: &'a Interrupt,
}

impl Conversion<'_> {
    pub fn to_parquet(&self, table: &Table, path: &Path) -> Result<Vec<Remark>> {
        let (mut remarks, mut files) = (Vec::new(), Vec::new());
        for (number, file) in table.files.iter().enumerate() {
            let plain = self.scratch.join(format!("plain-{number}"));
            let file = unpack::unpacked(file, table.format, &plain, self.interrupt)?;
            let converted = self.scratch.join(format!("converted-{number}"));
            files.push(match table.format {
                TableFormat::Xlsx => sheets::as_csv(self, &file, converted, &mut remarks)?,
                TableFormat::Arrow => columnar::ipc_as_parquet(&file, converted)?,
                _ => file,
            });
        }
        match table.format {
            TableFormat::Parquet | TableFormat::Arrow => columnar::join(self, files, path)?,
            TableFormat::Json | TableFormat::JsonLines => json::convert(self, &files, path, &mut remarks)?,
            format => delimited::convert(self, &files, format, path, &mut remarks)?,
        }
        Ok(remarks)
    }

    /// The mistake, if the option `columns` names one that is not among these.
    fn unknown_column(&self, names: &[&str]) -> Option<String> {
        let name = self.options.columns.keys().find(|name| !names.contains(&name.as_str()))?;
        let advice = nearest(name, names.iter().copied())
            .map_or(format!("it has {}", names.join(", ")), |near| format!("did you mean `{near}`?"));
        Some(format!("`columns` names `{name}`, and there is no such column; {advice}"))
    }
}
