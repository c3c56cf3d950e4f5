//! A source or a result as a table in Parquet. Text is parsed once and kept in the cache.

use std::path::Path;

use ckb_model::{Form, Object, ReadOptions, Recipe, Shape, TableFormat, Topic};
use ckb_sql::workspace;
use ckb_store::Content;
use ckb_table::{Conversion, Remark, Table};

use super::files_of;
use crate::{Dependency, Failure, InputFile, Notice, Project, Scanned};

/// A piece up to this size is parsed in less time than it takes to keep the parsed table.
const SMALL_PIECE: u64 = 256 << 10;

/// Opens inputs as Parquet tables. One in another format is converted once, and kept in the cache.
pub struct Tables<'a> {
    pub project: &'a Project<'a>,
    /// Who is told what the reader decided.
    pub label: &'a str,
}

impl Tables<'_> {
    pub fn open(&self, input: &Scanned, member: Option<&str>) -> Result<Table, Failure> {
        Ok(self.open_with_object(input, member)?.0)
    }

    /// Also gives the object in the cache that it was parsed to, unless it is Parquet by itself.
    pub(crate) fn open_with_object(
        &self,
        input: &Scanned,
        member: Option<&str>,
    ) -> Result<(Table, Option<Object>), Failure> {
        if input.what.is_gather() {
            return Ok((self.gathered(input, member)?, None));
        }
        let table = self.files(input, member)?;
        if table.is_parquet() {
            return Ok((table, None));
        }
        let options = &self.options(input);
        self.derived(
            || self.recipe(input, member),
            input,
            |path, scratch| {
                let table = if table.is_remote() {
                    self.files(&self.project.inputs().localized(input)?, member)?
                } else {
                    table
                };
                Ok(Conversion { options, workspace: workspace(scratch), interrupt: self.project.cache.interrupt }
                    .to_parquet(&table, path)?)
            },
        )
    }

    /// The table as one Parquet file, for a reader that could make something else of several. One
    /// that is such a file already is written anew only if it does not `serve`.
    pub(crate) fn in_one_file(
        &self,
        input: &Scanned,
        member: Option<&str>,
        serves: fn(&Table) -> ckb_table::Result<bool>,
    ) -> Result<Table, Failure> {
        let table = self.open(input, member)?;
        if table.only_file().is_some() && serves(&table)? {
            Ok(table)
        } else {
            self.rewritten(&table, input, member, None)
        }
    }

    /// Only these columns, in one file.
    pub(crate) fn projected(&self, input: &Scanned, columns: &[String]) -> Result<Table, Failure> {
        self.rewritten(&self.with_columns(input, columns)?, input, None, Some(columns))
    }

    /// The whole table, if it has these columns.
    pub(crate) fn with_columns(&self, input: &Scanned, columns: &[String]) -> Result<Table, Failure> {
        let table = self.open(input, None)?;
        let names = table.column_names(workspace(self.project.cache.store.scratch()?.path()))?;
        let Some(wrong) = columns.iter().find(|column| !names.contains(column)) else { return Ok(table) };
        let error = ckb_plan::Error::new(format!(
            "in the `columns` of `{}`: there is no column `{wrong}`",
            input.name(self.project.pipeline)
        ));
        let error = error.suggest(wrong, "columns", names.iter().map(String::as_str));
        Err(Failure { hint: error.hint, ..Failure::new(error.cause) })
    }

    fn rewritten(
        &self,
        table: &Table,
        input: &Scanned,
        member: Option<&str>,
        columns: Option<&[String]>,
    ) -> Result<Table, Failure> {
        let mut recipe = self.recipe(input, member);
        recipe.add(Topic::Setting, "rewritten with", format!("{columns:?}"));
        recipe.add(Topic::Runtime, "SQL engine", ckb_sql::engine_version());
        let write = |path: &Path, scratch: &Path| {
            Ok(table.project(columns, path, workspace(scratch), self.project.cache.interrupt).map(|()| Vec::new())?)
        };
        Ok(self.derived(|| recipe, input, write)?.0)
    }

    /// The files that make up the table, if the input or that member of it is one.
    pub fn files(&self, input: &Scanned, member: Option<&str>) -> Result<Table, Failure> {
        let pipeline = self.project.pipeline;
        let name = input.name(self.project.pipeline);
        let files = match member {
            // The first piece tells whether they are tables, and in which format.
            _ if input.what.is_gather() => {
                let (_, first) = &self.some_pieces(input)?[0];
                let is_value = first.what.result().is_some_and(|result| result.form == Form::Json);
                return if is_value && member.is_none() {
                    self.gathered(input, None)
                } else {
                    self.files(first, member)
                };
            }
            Some(member) => {
                let InputFile { at, real, content } = self.member(input, member)?;
                files_of(self.project.cache.store, &content, &real, &at, &at)?
            }
            None if let Some((first, _)) = input.what.result().and_then(|result| result.members.first()) => {
                return Err(Failure::new(format!("`{name}` has several outs"))
                    .hint(format!("name one of them, as in `{name}.{first}`")));
            }
            None if input.what.result().is_some_and(|result| result.form == Form::Members) => {
                let first =
                    input.found.iter().flat_map(|found| found.content.files(Path::new(""))).next().unwrap_or_default();
                let hint = format!("name one of them, as in `{name}.{}`", first.with_extension("").display());
                return Err(Failure::new(format!("`{name}` is a dict of tables")).hint(hint));
            }
            None => {
                let base = input.what.base(pipeline);
                let files = input
                    .found
                    .iter()
                    .map(|found| files_of(self.project.cache.store, &found.content, &found.real, &found.at, &base));
                files.collect::<Result<Vec<_>, _>>()?.concat()
            }
        };
        // Only its content tells what an archive holds.
        if input.is_remote() && files.iter().any(|file| ckb_model::suffix_of(&file.shown) == ".zip") {
            return self.files(&self.project.inputs().localized(input)?, member);
        }
        Table::of(files, self.options(input).format).map_err(|cause| {
            let failure = Failure::new(format!("`{name}` is not a table: {cause}"));
            match input.what {
                Dependency::Source(_) | Dependency::SourcePart(_) => {
                    failure.hint("give the source a `format`, or a glob that picks the table's files")
                }
                _ => failure.hint(format!(
                    "give it an `out` that ends in .parquet or .csv, or name a file in it, as in `{name}.train`"
                )),
            }
        })
    }

    /// The entry of a folder whose name, with or without its extension, is `member`.
    pub fn member(&self, input: &Scanned, member: &str) -> Result<InputFile, Failure> {
        let name = input.name(self.project.pipeline);
        if input.what.is_gather() {
            return Err(Failure::new(format!(
                "`{name}` is gathered from pieces, so `{name}.{member}` can only be taken as a table"
            )));
        }
        let [InputFile { at, real, content: Content::Folder { entries, .. } }] = &input.found[..] else {
            return Err(Failure::new(format!("`{name}` is not a folder, so it has no member `{member}`")));
        };
        let stem = |file: &Path| file.to_string_lossy().split('.').next().unwrap_or_default().to_owned();
        // An exact name is best, then a table, and Parquet is the best of tables.
        let rank = |(file, content): &(std::ffi::OsString, Content)| {
            let (file, format) = (Path::new(file), TableFormat::of(Path::new(file)));
            let is_plain = format.is_some_and(TableFormat::is_plainly_a_table) && !TableFormat::is_packed(file);
            let is_table = is_plain || content.shape() == Shape::Folder;
            let is_exact = file == Path::new(member);
            (is_exact || stem(file).eq_ignore_ascii_case(member)).then_some((
                is_exact,
                stem(file) == member,
                is_table,
                format == Some(TableFormat::Parquet) && is_table,
                format.is_some(),
            ))
        };
        let best = entries.iter().filter_map(|entry| Some((rank(entry)?, entry))).max_by_key(|(rank, _)| *rank);
        best.map(|(_, (file, content))| InputFile {
            at: at.join(file),
            real: real.join(file),
            content: content.clone(),
        })
        .ok_or_else(|| {
            let members: Vec<String> = entries.iter().take(20).map(|(file, _)| stem(Path::new(file))).collect();
            Failure::new(format!("`{name}` has no member `{member}`"))
                .hint(format!("its members are {}", members.join(", ")))
        })
    }

    pub(crate) fn options(&self, input: &Scanned) -> ReadOptions {
        match &input.what {
            Dependency::Source(id) => self.project.pipeline[*id].options.clone(),
            Dependency::SourcePart(part) => self.project.pipeline[part.source].options.clone(),
            _ => ReadOptions::default(),
        }
    }

    /// Whether what is made of an input is made for each reader, and not kept in the cache.
    pub(crate) fn is_made_anew(&self, input: &Scanned) -> bool {
        let is_piece = match &input.what {
            Dependency::SourcePart(_) => true,
            Dependency::Result(input, ..) => input.stage().is_some_and(|id| self.project.pipeline[id].has_pieces()),
            _ => false,
        };
        let size = || input.found.iter().map(|found| found.content.size()).sum::<u64>();
        input.what.is_gather() || (is_piece && size() <= SMALL_PIECE)
    }

    /// The one Parquet file that `write` makes of an input, with its object if the cache keeps it.
    /// `write` gets the file's path and an empty folder.
    fn derived(
        &self,
        recipe: impl FnOnce() -> Recipe,
        input: &Scanned,
        write: impl FnOnce(&Path, &Path) -> Result<Vec<Remark>, Failure>,
    ) -> Result<(Table, Option<Object>), Failure> {
        let (cache, shown) = (self.project.cache, input.what.path(self.project.pipeline));
        if self.is_made_anew(input) {
            let scratch = cache.store.scratch()?;
            let path = scratch.path().join("table.parquet");
            self.tell(write(&path, scratch.path())?);
            return Ok((Table::parquet_file(path, shown).held_by(scratch), None));
        }
        let write = |path: &Path| {
            let remarks = write(path, cache.store.scratch()?.path())?;
            self.project.inputs().confirm_unmoved(input)?;
            Ok(Some(serde_json::to_value(remarks)?))
        };
        let made = cache.made_once(&recipe(), Form::Table, "table.parquet".as_ref(), write)?;
        // A doubt stands until an option settles it, so it is said whenever the table is read.
        self.tell(made.details.clone().and_then(|all| serde_json::from_value(all).ok()).unwrap_or_default());
        Ok((Table::parquet_file(cache.location(&made), shown), Some(made.object)))
    }

    fn tell(&self, remarks: Vec<Remark>) {
        for Remark { file, line, text, is_doubt } in remarks {
            self.project.cache.notify(self.label, Notice::Reading { file, line, text, is_doubt });
        }
    }

    pub(crate) fn recipe(&self, input: &Scanned, member: Option<&str>) -> Recipe {
        let pipeline = self.project.pipeline;
        let mut recipe = Recipe::default();
        recipe.add(Topic::Setting, "kind", "table");
        recipe.add(Topic::Setting, "member", member.unwrap_or_default());
        recipe.add(Topic::Setting, "suffix", ckb_model::suffix_of(&input.what.path(self.project.pipeline)));
        recipe.add(
            Topic::Source,
            "files",
            input.what.identify(pipeline, &input.found).map(|(digest, _)| digest).unwrap_or_default(),
        );
        recipe.add(Topic::Runtime, "table reader", ckb_table::READER_VERSION);
        for (option, text) in self.options(input).facts() {
            recipe.add(Topic::Option, option, text);
        }
        recipe
    }
}
