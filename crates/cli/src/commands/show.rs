use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::path::Path;

use ckb_engine::{Failure, GatherKind, InputFile};
use ckb_model::{Form, Shape, suffix_of};
use ckb_sql::workspace;
use ckb_table::Table;
use serde_json::{Value, json};

use crate::output::grid;
use crate::output::rows::{Format, Rows};
use crate::output::text::{count, print_json, printable, size};
use crate::project::{Named, Overrides, Session, with_cache};
use crate::{Error, Result};

/// Print a source, a built result or a checkpoint
#[derive(clap::Args)]
#[command(after_help = "\
A table is printed as rows, any other file as it is, and a folder as a list of its files.

Examples:
  ckb show offers
  ckb show offers --stats
  ckb show split.train --limit 5
  ckb show cheapest -p max_price=300 --format csv > cheapest.csv")]
pub struct Show {
    /// A source, a stage, a checkpoint, or a member of a folder, as in split.train
    name: String,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    rows: Rows,
    /// Print each column's nulls, minimum, maximum and number of distinct values
    #[arg(long, conflicts_with_all = ["format", "limit"])]
    stats: bool,
}

impl Show {
    pub fn run(self, folder: Option<&Path>) -> Result<()> {
        with_cache(folder, |session| {
            let (input, member) = match Named::find(session, &self.name, self.overrides.params(session.pipeline())?)? {
                Named::Input(input, member) => (input, member),
                Named::Checkpoint(table) => return self.print_table(session, &table, table.size()),
                Named::CheckpointValue(file) if file.content.shape() == Shape::Folder => {
                    return self.print_listing(&[file], &mut io::stdout());
                }
                Named::CheckpointValue(file) => return self.print_file(&file, &mut io::stdout()),
            };
            let Rows { format, json, .. } = self.rows;
            let is_gathered_table = input.what.is_gather() && session.tables().gather_kind(&input) == GatherKind::Table;
            // A folder of several tables is listed and a value is itself, unless rows were asked for.
            let is_shown_as_it_is =
                input.what.result().filter(|_| member.is_none() && !self.stats && !is_gathered_table).is_some_and(
                    |result| {
                        (result.object.shape == Shape::Folder && result.form != Form::Table && format == Format::Table)
                            || (result.form == Form::Json && format != Format::Csv)
                    },
                );
            let table = session.tables().files(&input, member);
            if let Some(files) = table.as_ref().ok().filter(|_| !is_shown_as_it_is) {
                let table = session.tables().open(&input, member)?;
                return self.print_table(
                    session,
                    &table,
                    if input.what.is_gather() { table.size() } else { files.size() },
                );
            }
            let (found, mut out) = (&session.files(&input, member)?[..], BufWriter::new(io::stdout().lock()));
            match (table, found) {
                (Err(failure), _) if self.stats => {
                    return Err(Error::usage(failure.cause, "leave out --stats to see it as it is"));
                }
                (_, [file]) if suffix_of(&file.at) == ".json" && (json || format == Format::Jsonl) => {
                    writeln!(out, "{}", ckb_engine::read_json(&file.real)?)?;
                }
                (Err(failure), _) if format != Format::Table => {
                    return Err(Error::usage(failure.cause, "leave out --format to see it as it is"));
                }
                (_, [file]) if file.content.shape() != Shape::Folder && !json && !input.what.is_gather() => {
                    self.print_file(file, &mut out)?
                }
                _ => self.print_listing(found, &mut out)?,
            }
            Ok(out.flush()?)
        })
    }

    fn print_table(&self, session: &Session, table: &Table, bytes: u64) -> Result<()> {
        if !self.stats {
            return self.rows.print(session, table, Some(bytes));
        }
        let scratch = session.project.cache.store.scratch()?;
        let (columns, rows) =
            (ckb_table::column_stats(table, workspace(scratch.path()))?, table.row_count(workspace(scratch.path()))?);
        if self.rows.json {
            return Ok(print_json(&json!({"rows": rows, "bytes": bytes, "columns": columns}))?);
        }
        let text = |value: &Value| match value {
            Value::Null => String::new(),
            Value::String(text) => grid::cell(text),
            other => other.to_string(),
        };
        let titles =
            ["column", "type", "nulls", "min", "max", "distinct"].map(|title| console::style(title).bold().to_string());
        let lines = columns.iter().map(|column| {
            let values = [&column.nulls, &column.min, &column.max, &column.distinct].map(text);
            [grid::cell(&column.name), column.type_name.clone()].into_iter().chain(values).collect()
        });
        let lines = Vec::from_iter([titles.to_vec()].into_iter().chain(lines));
        let aligned = grid::align(&lines, &[false, false, true, true, true, true], None).0;
        Ok(writeln!(io::stdout(), "{aligned}{}, {}", count(rows, "row"), size(bytes))?)
    }

    fn print_listing(&self, found: &[InputFile], out: &mut dyn Write) -> Result<()> {
        if self.rows.json {
            return Ok(writeln!(out, "{}", json!(listing(found).map(|(path, _)| path).collect::<Vec<_>>()))?);
        }
        let files = listing(found).take(self.rows.limit.unwrap_or(usize::MAX));
        let rows: Vec<_> = files.map(|(path, bytes)| vec![size(bytes), printable(&path).into_owned()]).collect();
        Ok(out.write_all(grid::align(&rows, &[true, false], None).0.as_bytes())?)
    }

    fn print_file(&self, file: &InputFile, out: &mut dyn Write) -> Result<()> {
        let mut reader = BufReader::new(fs_err::File::open(&file.real)?);
        let on_terminal = console::user_attended();
        if on_terminal && reader.fill_buf()?.contains(&0) {
            let failure = Failure::new(format!("`{}` is a binary file of {}", self.name, size(file.content.size())));
            return Err(failure
                .hint(format!("it is at {}; or redirect this command to a file", file.real.display()))
                .into());
        }
        let mut line = Vec::new();
        for _ in 0..self.rows.limit.unwrap_or(usize::MAX) {
            line.clear();
            if reader.read_until(b'\n', &mut line)? == 0 {
                break;
            } else if on_terminal {
                writeln!(out, "{}", printable(&String::from_utf8_lossy(&line).trim_end().replace('\t', "    ")))?;
            } else {
                out.write_all(&line)?;
            }
        }
        Ok(())
    }
}

/// Each file's path in the project, and its size.
fn listing(found: &[InputFile]) -> impl Iterator<Item = (String, u64)> {
    let files =
        found.iter().flat_map(|found| found.content.files(&found.at).into_iter().zip(found.content.files(&found.real)));
    files.map(|(at, real)| (at.to_string_lossy().into_owned(), real.metadata().map_or(0, |found| found.len())))
}
