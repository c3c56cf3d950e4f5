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
mod lines;
mod numbers;
mod quoting;
mod records;
mod rows;
mod sheets;
mod unpack;

use std::path::{Path, PathBuf};

use ckb_model::{Interrupt, ReadOptions, TableFormat, nearest};
use serde::{Deserialize, Serialize};

pub(crate) use cells::USUAL_NULLS;
pub use lines::Lines;
pub(crate) use numbers::is_plain_integer;
pub(crate) use unpack::{format_inside, holds_records};

use crate::{Result, Table, TableFile, Workspace};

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

/// Reads a table of any format into one Parquet file.
pub struct Conversion<'a> {
    pub options: &'a ReadOptions,
    pub workspace: Workspace<'a>,
    pub interrupt: &'a Interrupt,
}

impl Conversion<'_> {
    pub fn to_parquet(&self, table: &Table, path: &Path) -> Result<Vec<Remark>> {
        let (mut remarks, mut files) = (Vec::new(), Vec::new());
        for (number, file) in table.files.iter().enumerate() {
            let plain = self.workspace.folder.join(format!("plain-{number}"));
            let file = unpack::unpacked(file, table.format, &plain, self.interrupt)?;
            let converted = self.workspace.folder.join(format!("converted-{number}"));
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

#[cfg(test)]
mod tests {
    use arrow::array::RecordBatch;
    use arrow::datatypes::SchemaRef;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::{Engine, NamedTable};

    /// Text is read with no query.
    struct NoEngine;

    impl Engine for NoEngine {
        fn read(
            &self,
            query: &str,
            _: &[NamedTable],
            _: &Path,
            _: &mut dyn FnMut(&RecordBatch) -> Result<bool>,
        ) -> Result<SchemaRef> {
            panic!("{query}")
        }

        fn write(&self, query: &str, _: &[NamedTable], _: &Path, _: &Path, _: &Interrupt) -> Result<()> {
            panic!("{query}")
        }
    }

    const PIECES: [&[u8]; 28] = [
        b",",
        b";",
        b"\t",
        b"|",
        b"\n",
        b"\r",
        b"\"",
        b"\\",
        b" ",
        b"#",
        b"1",
        b"234",
        b".",
        b"/",
        b"2024",
        b"-",
        b":",
        b"a",
        b"NA",
        b"sep=",
        b"\xff",
        b"\x93\x8c",
        b"\0",
        "年".as_bytes(),
        b"{\"a\":",
        b"}",
        b"[",
        b"]",
    ];

    fn read(bytes: &[u8], name: &str) -> Result<(u64, Vec<Remark>)> {
        let folder = tempfile::tempdir().unwrap();
        let workspace = Workspace { engine: &NoEngine, folder: folder.path() };
        let (path, result) = (folder.path().join(name), folder.path().join("result.parquet"));
        fs_err::write(&path, bytes).unwrap();
        let table =
            Table::of(vec![TableFile { shown: path.clone(), path, inner: PathBuf::new(), remote: None }], None)?;
        let remarks = Conversion { options: &ReadOptions::default(), workspace, interrupt: &Interrupt::default() }
            .to_parquet(&table, &result)?;
        Ok((Table::parquet_file(result.clone(), result).row_count(workspace)?, remarks))
    }

    proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(9), failure_persistence: None, ..ProptestConfig::default() })]

            #[test]
            fn any_bytes_give_a_table_or_an_error_with_a_line(
                pieces in prop::collection::vec(prop::sample::select(&PIECES[..]), 0..40),
                name in prop::sample::select(vec!["t.csv", "t.jsonl"]),
            ) {
                let outcome = read(&pieces.concat(), name);
                prop_assert!(matches!(outcome, Ok(_) | Err(crate::Error::Text { line: 1.., .. })), "{outcome:?}");
            }

            #[test]
            fn no_line_is_dropped_without_a_remark(lines in prop::collection::vec("[,; ]{0,2}[a1][,;|a1. ]{0,5}", 1..7)) {
                if let Ok((rows, remarks)) = read(lines.join("\n").as_bytes(), "t.csv") {
                    let titles = remarks.iter().find(|remark| remark.text.contains("titles")).and_then(|remark| remark.line);
                    prop_assert_eq!(rows as usize + titles.unwrap_or(1), lines.len());
                }
            }
        }
}
