//! A table on stdout.

use std::io::{self, BufWriter, Write};

use ckb_sql::workspace;
use ckb_table::{RowFormat, Table};
use console::Term;

use crate::Result;
use crate::output::grid;
use crate::project::Session;

const DEFAULT_ROWS: usize = 20;

#[derive(clap::Args)]
pub struct Rows {
    #[arg(long, value_enum, default_value_t = Format::Table)]
    pub format: Format,
    /// Print at most this many rows [default: 20 for table, all for csv and jsonl]
    #[arg(long, value_name = "N")]
    pub limit: Option<usize>,
    /// Print one JSON document: a table as an array of rows, a value as itself
    #[arg(long, conflicts_with = "format")]
    pub json: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Table,
    Csv,
    Jsonl,
}

impl Rows {
    /// `bytes` is the size of its files, if it has any that the user knows.
    pub fn print(&self, session: &Session, table: &Table, bytes: Option<u64>) -> Result<()> {
        let (scratch, mut out) = (session.project.cache.store.scratch()?, BufWriter::new(io::stdout().lock()));
        let format = match self.format {
            _ if self.json => Some(RowFormat::JsonArray),
            Format::Csv => Some(RowFormat::Csv),
            Format::Jsonl => Some(RowFormat::JsonLines),
            Format::Table => None,
        };
        if let Some(format) = format {
            ckb_table::print_rows(
                table,
                format,
                self.limit.unwrap_or(usize::MAX),
                workspace(scratch.path()),
                &mut out,
            )?;
        } else {
            let preview = ckb_table::preview(table, self.limit.unwrap_or(DEFAULT_ROWS), workspace(scratch.path()))?;
            out.write_all(grid::table(&preview, bytes, &Term::stdout()).as_bytes())?;
        }
        Ok(out.flush()?)
    }
}

pub fn as_json(session: &Session, table: &Table, limit: usize) -> Result<serde_json::Value> {
    let mut text = Vec::new();
    ckb_table::print_rows(
        table,
        RowFormat::JsonArray,
        limit,
        workspace(session.project.cache.store.scratch()?.path()),
        &mut text,
    )?;
    Ok(serde_json::from_slice(&text).map_err(io::Error::from)?)
}
