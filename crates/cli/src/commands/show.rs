use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::path::Path;

use ckb_engine::{Failure, Found, JobInput, Watched};
use ckb_model::{Shape, suffix_of};
use ckb_plan::Input;
use ckb_runners::Tables;
use ckb_table::{RowFormat, Table};
use console::Term;

use crate::session::{Overrides, Session, with_cache};
use crate::text::{printable, size};
use crate::{Error, Result, grid};

const DEFAULT_ROWS: usize = 20;

/// Print a source, a built result or a checkpoint
#[derive(clap::Args)]
#[command(after_help = "\
A table is printed as rows, any other file as it is, and a folder as a list of its files.

Examples:
  ckb show offers
  ckb show split.train --limit 5
  ckb show cheapest -p max_price=300 --format csv > cheapest.csv")]
pub struct Show {
    /// A source, a stage, a checkpoint, or a member of a folder, as in split.train
    name: String,
    #[command(flatten)]
    overrides: Overrides,
    #[arg(long, value_enum, default_value_t = Format::Table)]
    format: Format,
    /// Print at most this many rows [default: 20 for table, all for csv and jsonl]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Print one JSON document: a table as an array of rows, a value as itself
    #[arg(long, conflicts_with = "format")]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Table,
    Csv,
    Jsonl,
}

impl Show {
    pub fn run(self, folder: Option<&Path>) -> Result<()> {
        with_cache(folder, |session| {
            let project = &session.project;
            let params = self.overrides.params(project.pipeline)?;
            let (input, member) = match project.pipeline.input_and_member(&self.name, &session.folder) {
                Ok(named) => named,
                Err(unknown) => {
                    return self.print_checkpoint(session, &session.checkpoint_named(&self.name)?.ok_or(unknown)?);
                }
            };
            let what = match input {
                Input::Source(id) => project.require(input).map(|()| Watched::Source(id))?,
                Input::Stage(id) => Watched::Result(id, (*session.built(id, params)?).clone()),
            };
            let (input, tables) =
                (JobInput { found: project.look(&what)?, what }, Tables { project, label: &self.name });
            // Only a table can be shown from where it is.
            let input = if tables.files(&input, member).is_ok() { input } else { project.localized(&input)? };
            let found = member.map(|member| tables.member(&input, member)).transpose()?;
            let found = found.as_ref().map_or(&input.found[..], std::slice::from_ref);
            // A folder of several tables is listed, unless rows were asked for.
            let is_listed = member.is_none()
                && matches!(&input.what, Watched::Result(_, result) if result.object.shape == Shape::Folder && result.form != ckb_model::Form::Table)
                && self.format == Format::Table;
            // So is a value that happens to be a list of objects printed as itself.
            let is_value = input.what.result().is_some_and(|result| result.form == ckb_model::Form::Json);
            let is_listed = is_listed || (is_value && self.format != Format::Csv);
            let mut out = BufWriter::new(io::stdout().lock());
            match (tables.files(&input, member), found) {
                (Ok(_), _) if !is_listed => self.print_table(session, &tables.open(&input, member)?, &mut out)?,
                (_, [file]) if suffix_of(&file.at) == ".json" && (self.json || self.format == Format::Jsonl) => {
                    writeln!(out, "{}", ckb_runners::read_json(&file.real)?)?;
                }
                (Err(failure), _) if self.format != Format::Table => {
                    return Err(Error::usage(failure.cause, "leave out --format to see it as it is"));
                }
                _ if self.json => {
                    writeln!(out, "{}", serde_json::json!(listing(found).map(|(path, _)| path).collect::<Vec<_>>()))?
                }
                (_, [file]) if file.content.shape() != Shape::Folder => self.print_file(file, &mut out)?,
                _ => {
                    let files = listing(found).take(self.limit.unwrap_or(usize::MAX));
                    let rows: Vec<_> =
                        files.map(|(path, bytes)| vec![size(bytes), printable(&path).into_owned()]).collect();
                    out.write_all(grid::align(&rows, &[true, false], None).0.as_bytes())?;
                }
            }
            Ok(out.flush()?)
        })
    }

    /// Only its script can tell whether a checkpoint is up to date, so this is what that last gave.
    fn print_checkpoint(&self, session: &Session, name: &str) -> Result<()> {
        let store = session.project.store;
        let table = store
            .last_used(name)?
            .map(|result| ckb_runners::stored_table(&session.project, &result))
            .transpose()?
            .flatten();
        let gone =
            || Failure::new(format!("the result of {name} is no longer in the cache")).hint("run its script again");
        let mut out = BufWriter::new(io::stdout().lock());
        self.print_table(session, &table.ok_or_else(gone)?, &mut out)?;
        Ok(out.flush()?)
    }

    fn print_table(&self, session: &Session, table: &Table, out: &mut dyn Write) -> Result<()> {
        let scratch = session.project.store.scratch()?;
        let format = match self.format {
            _ if self.json => RowFormat::JsonArray,
            Format::Csv => RowFormat::Csv,
            Format::Jsonl => RowFormat::JsonLines,
            Format::Table => {
                let preview = ckb_table::preview(table, self.limit.unwrap_or(DEFAULT_ROWS), scratch.path())?;
                return Ok(out.write_all(grid::table(&preview, &Term::stdout()).as_bytes())?);
            }
        };
        Ok(ckb_table::print_rows(table, format, self.limit.unwrap_or(usize::MAX), scratch.path(), out)?)
    }

    fn print_file(&self, file: &Found, out: &mut dyn Write) -> Result<()> {
        let mut reader = BufReader::new(fs_err::File::open(&file.real)?);
        let on_terminal = console::user_attended();
        if on_terminal && reader.fill_buf()?.contains(&0) {
            let failure = Failure::new(format!("`{}` is a binary file of {}", self.name, size(file.content.size())));
            return Err(failure
                .hint(format!("it is at {}; or redirect this command to a file", file.real.display()))
                .into());
        }
        let mut line = Vec::new();
        for _ in 0..self.limit.unwrap_or(usize::MAX) {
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
fn listing(found: &[Found]) -> impl Iterator<Item = (String, u64)> {
    let files =
        found.iter().flat_map(|found| found.content.files(&found.at).into_iter().zip(found.content.files(&found.real)));
    files.map(|(at, real)| (at.to_string_lossy().into_owned(), real.metadata().map_or(0, |found| found.len())))
}
