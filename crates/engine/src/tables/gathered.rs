//! Gathered pieces as one table. It is written for whoever reads it, and is not kept, so the cache holds each row once.

use std::path::Path;

use ckb_model::{Form, Piece, Recipe, StageResult, Topic, Value, parse_json_object};
use ckb_sql::workspace;
use ckb_table::{Gathering, Part, Table};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::Tables;
use crate::{Failure, Notice, Scanned};

/// For a larger table, a look at its columns costs less than a needless copy.
const SMALL_TABLE: u64 = 1 << 20;
const VALUE_COLUMN: &str = "value";

/// How code gets a gather, unless it asks for something else.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum GatherKind {
    /// Of tables, or of dicts of scalars.
    Table,
    /// A mapping from each value to an object.
    Values,
    /// A folder with an entry for each value.
    Files,
}

/// A value that is no dict is a row with the one column `value`. `None` for a list, which may be a table of its own.
fn row_of(piece: &Scanned) -> Option<Vec<(String, Value)>> {
    let found = piece.found.first().filter(|_| piece.what.result().is_some_and(|result| result.form == Form::Json))?;
    let text = fs_err::read_to_string(&found.real).ok()?;
    match text.trim_start().chars().next()? {
        '{' => parse_json_object(&text).ok(),
        '[' => None,
        _ => parse_json_object(&format!("{{\"{VALUE_COLUMN}\":{text}}}")).ok(),
    }
}

fn is_dict_of_scalars(file: &Path) -> bool {
    let entries = fs_err::read_to_string(file).ok().and_then(|text| parse_json_object(&text).ok());
    entries.is_some_and(|entries| entries.iter().all(|(_, value)| !matches!(value, Value::List(_) | Value::Map(_))))
}

impl Tables<'_> {
    pub fn gather_kind(&self, input: &Scanned) -> GatherKind {
        let Some(gather) = input.what.result().and_then(|result| result.gather.as_ref()) else {
            return GatherKind::Files;
        };
        let forms = || gather.pieces.iter().map(|(_, result)| result.form).zip(&input.found);
        if gather.pieces.is_empty() {
            let is_returned =
                input.what.input().and_then(|input| input.stage()).map(|id| !self.project.pipeline[id].sees_out());
            if is_returned.unwrap_or(true) { GatherKind::Table } else { GatherKind::Files }
        } else if forms()
            .all(|(form, file)| form == Form::Table || (form == Form::Json && is_dict_of_scalars(&file.real)))
        {
            GatherKind::Table
        } else if forms().any(|(form, _)| form == Form::Files) {
            GatherKind::Files
        } else {
            GatherKind::Values
        }
    }

    pub(super) fn gathered(&self, input: &Scanned, member: Option<&str>) -> Result<Table, Failure> {
        let part_of = |(values, piece): (Piece, Scanned)| {
            let part = match row_of(&piece).filter(|_| member.is_none()) {
                Some(row) => Part::Row(row),
                None => Part::Table(self.open(&piece, member)?),
            };
            Ok((values, part))
        };
        let mut parts = self.some_pieces(input)?.into_par_iter().map(part_of).collect::<Result<Vec<_>, Failure>>()?;
        // Among tables or dicts, a function that has returned None has no rows.
        let is_none = |part: &Part| match part {
            Part::Row(row)
                if let [(name, value)] = &row[..]
                    && name == VALUE_COLUMN =>
            {
                Some(*value == Value::Null)
            }
            _ => None,
        };
        if parts.iter().any(|(_, part)| is_none(part).is_none()) {
            parts.retain(|(_, part)| is_none(part) != Some(true));
        }
        self.joined(input, &parts, false)
    }

    /// Fails if there are none, since nothing would tell the table's columns.
    pub(super) fn some_pieces(&self, input: &Scanned) -> Result<Vec<(Piece, Scanned)>, Failure> {
        let name = input.name(self.project.pipeline);
        Some(input.pieces()).filter(|pieces| !pieces.is_empty()).ok_or_else(|| {
            Failure::new(format!("`{name}` has no pieces to gather, so its table has no columns"))
                .hint("check the files, the list or the table that its values come from")
        })
    }

    /// The table of an input, with a column for each of `values` that it lacks.
    pub(crate) fn with_axis_columns(&self, input: &Scanned, table: Table, values: &Piece) -> Result<Table, Failure> {
        if table.size() > SMALL_TABLE {
            let names = table.column_names(workspace(self.project.cache.store.scratch()?.path()))?;
            if values.0.iter().all(|(axis, _)| names.iter().any(|name| name.eq_ignore_ascii_case(axis))) {
                return Ok(table);
            }
        }
        self.joined(input, &[(values.clone(), Part::Table(table))], true)
    }

    fn joined(&self, input: &Scanned, parts: &[(Piece, Part)], keeps_columns: bool) -> Result<Table, Failure> {
        let (cache, pipeline) = (self.project.cache, self.project.pipeline);
        let scratch = cache.store.scratch()?;
        let (path, workspace) = (scratch.path().join("gathered.parquet"), workspace(scratch.path()));
        let warnings = Gathering { parts, keeps_columns, workspace, interrupt: cache.interrupt }.write(&path).map_err(
            |error| {
                let failure = Failure::from(error);
                match failure.is_interruption() {
                    true => failure,
                    false => Failure { cause: format!("in `{}`, {}", input.name(pipeline), failure.cause), ..failure },
                }
            },
        )?;
        for text in warnings {
            cache.notify(
                self.label,
                Notice::Reading { file: input.name(pipeline).into(), line: None, text, is_doubt: true },
            );
        }
        Ok(Table::parquet_file(path, input.name(pipeline).into()).held_by(scratch))
    }

    /// The gathered table as one file in the cache, for a person who has asked for a copy.
    pub fn kept_copy(&self, input: &Scanned) -> Result<StageResult, Failure> {
        let mut recipe: Recipe = self.recipe(input, None);
        recipe.add(Topic::Setting, "gathered", "");
        self.project.cache.made_once(&recipe, Form::Table, "table.parquet".as_ref(), |path| {
            let table = self.gathered(input, None)?;
            table.only_file().map(|file| fs_err::rename(file, path)).transpose()?;
            Ok(None)
        })
    }
}
