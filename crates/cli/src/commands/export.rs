use std::path::{Path, PathBuf};

use ckb_engine::InputFile;
use ckb_model::{Shape, TableFormat, suffix_of};
use ckb_sql::workspace;
use ckb_table::Table;
use serde_json::json;

use crate::output::save::save;
use crate::output::text::{print_json, printable, size};
use crate::project::{Named, Overrides, Session, with_cache};
use crate::{Error, Result};

/// Write a real copy of a source, a result or a checkpoint
#[derive(clap::Args)]
#[command(after_help = "\
A table is converted by the file's extension: .parquet, .csv, .tsv, .jsonl, .json, .xlsx or .arrow.
Anything else is copied as it is.

Examples:
  ckb export cheapest cheapest.xlsx
  ckb export split.test test.csv -p seed=2")]
pub struct Export {
    /// A source, a stage, a checkpoint, or a member of a folder, as in split.train
    name: String,
    file: PathBuf,
    #[command(flatten)]
    overrides: Overrides,
    /// Replace the file even if ckb did not write it
    #[arg(long)]
    force: bool,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

impl Export {
    pub fn run(self, folder: Option<&Path>) -> Result<()> {
        with_cache(folder, |session| {
            let format = TableFormat::of(&self.file).filter(|_| !TableFormat::is_packed(&self.file));
            match Named::find(session, &self.name, self.overrides.params(session.pipeline())?)? {
                Named::Checkpoint(table) => self.convert(session, &table, format)?,
                Named::CheckpointValue(file) => {
                    let copy = |to: &Path| {
                        ckb_store::copy_content(&file.content, &file.real, to, ckb_store::Modes::Plain, &|_| false)
                    };
                    save(session, &self.file, self.force, |to| Ok(copy(to).map(drop)?))?
                }
                Named::Input(input, member) => {
                    let is_own_format = |file: &InputFile| match file.content.shape() {
                        Shape::Folder => suffix_of(&self.file).is_empty(),
                        _ => suffix_of(&file.at) == suffix_of(&self.file),
                    };
                    let is_value = input.what.result().is_some_and(|result| result.form == ckb_model::Form::Json);
                    match session.tables().files(&input, member) {
                        Ok(_) if format.is_some_and(|format| !is_value || format != TableFormat::Json) => {
                            self.convert(session, &session.tables().open(&input, member)?, format)?
                        }
                        table => match (&session.files(&input, member)?[..], table) {
                            ([file], table) if is_own_format(file) || (table.is_err() && format.is_none()) => {
                                let copy = |to: &Path| {
                                    ckb_store::copy_content(
                                        &file.content,
                                        &file.real,
                                        to,
                                        ckb_store::Modes::Plain,
                                        &|_| false,
                                    )
                                };
                                save(session, &self.file, self.force, |to| Ok(copy(to).map(drop)?))?
                            }
                            (_, Ok(_)) => return Err(self.unknown_format()),
                            (_, Err(failure)) => {
                                return Err(Error::usage(failure.cause, "export it with its own extension"));
                            }
                        },
                    }
                }
            }
            let path = session.folder.join(&self.file);
            let bytes = session.project.cache.store.scan(&path, ckb_store::Scan::Exactly)?.size();
            session.progress.conclude(&format!(
                "wrote {} ({})\n",
                printable(&self.file.to_string_lossy()),
                size(bytes)
            ));
            if self.json {
                print_json(&json!({"path": path.to_string_lossy(), "bytes": bytes}))?;
            }
            Ok(())
        })
    }

    fn convert(&self, session: &Session, table: &Table, format: Option<TableFormat>) -> Result<()> {
        let (format, scratch) = (format.ok_or_else(|| self.unknown_format())?, session.project.cache.store.scratch()?);
        save(session, &self.file, self.force, |to| {
            Ok(ckb_table::export(table, format, to, workspace(scratch.path()), session.project.cache.interrupt)?)
        })
    }

    fn unknown_format(&self) -> Error {
        Error::usage(
            format!("the name {} does not say how to write a table", self.file.display()),
            "end it in .parquet, .csv, .tsv, .jsonl, .json, .xlsx or .arrow",
        )
    }
}
