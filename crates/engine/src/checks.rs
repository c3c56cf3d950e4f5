//! Runs a check, and keeps its outcome in the cache by its query, its params and its tables.

use std::collections::BTreeMap;
use std::sync::Arc;

use ckb_model::{Form, Params, Recipe, Topic, parse_json_object, suffix_of};
use ckb_plan::{Action, Check, Input};
use ckb_sql::{Query, VALUE_COLUMN, workspace};
use ckb_table::{NamedTable, Preview, Table, quoted};
use serde::{Deserialize, Serialize};

use crate::recipe::{Identity, table_recipe};
use crate::{Dependency, Failure, Project, Scanned, Tables};

const SHOWN_ROWS: usize = 5;
const LONGEST_CELL: usize = 60;

/// What became of one check.
#[derive(Clone, Debug)]
pub struct CheckReport {
    pub check: Arc<Check>,
    pub verdict: Verdict,
}

#[derive(Clone, Debug)]
pub enum Verdict {
    Passed,
    Failed(Violations),
    /// Only a build runs a check.
    Pending,
}

impl CheckReport {
    pub fn as_str(&self) -> &'static str {
        match self.verdict {
            Verdict::Passed => "passed",
            Verdict::Failed(_) if self.check.is_warning => "warned",
            Verdict::Failed(_) => "failed",
            Verdict::Pending => "pending",
        }
    }

    /// As in ``the check `id > 0` of source `raw` ``.
    pub fn name(&self, project: &Project) -> String {
        named(project, &self.check)
    }

    /// For a check that has not passed, as in ``the check `amount >= 0` fails for 3 rows``.
    pub fn describe(&self, project: &Project) -> Option<String> {
        let what = match &self.verdict {
            Verdict::Passed => return None,
            Verdict::Pending => "has yet to run".to_owned(),
            Verdict::Failed(Violations { columns, rows, .. }) if columns == &[VALUE_COLUMN] => {
                let value = rows.concat().pop().flatten().filter(|value| value != "false");
                value.map_or("fails".to_owned(), |value| format!("fails: the value is {value}"))
            }
            Verdict::Failed(Violations { count: 1, .. }) => "fails for 1 row".to_owned(),
            Verdict::Failed(Violations { count, .. }) => format!("fails for {count} rows"),
        };
        Some(format!("{} {what}", self.name(project)))
    }
}

pub(crate) fn named(project: &Project, check: &Check) -> String {
    let subject = project.pipeline.name_of(check.subject);
    match check.subject {
        Input::Stage(_) => format!("the check `{}`", check.condition),
        Input::Source(_) => format!("the check `{}` of source `{subject}`", check.condition),
        Input::Member(..) => format!("the check `{}` of `{subject}`", check.condition),
    }
}

/// The rows that break a check: how many, and the first few as text.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Violations {
    pub count: u64,
    pub columns: Vec<String>,
    pub rows: Vec<Vec<Option<String>>>,
}

impl Violations {
    fn of(Preview { columns, mut rows, total_rows }: Preview) -> Self {
        for cell in rows.iter_mut().flatten().flatten().filter(|cell| cell.chars().count() > LONGEST_CELL) {
            *cell = cell.chars().take(LONGEST_CELL).chain(['…']).collect();
        }
        Self { count: total_rows, columns: columns.into_iter().map(|column| column.name).collect(), rows }
    }

    /// A line for each row that is kept. A check of a whole table has none.
    pub fn lines(&self) -> Vec<String> {
        let cell = |(name, value): (&String, &Option<String>)| format!("{name}={}", value.as_deref().unwrap_or("null"));
        let rows = self.rows.iter().filter(|_| self.columns != [VALUE_COLUMN]);
        rows.map(|row| Vec::from_iter(self.columns.iter().zip(row).map(cell)).join("  ")).collect()
    }

    fn into_verdict(self) -> Verdict {
        if self.count == 0 { Verdict::Passed } else { Verdict::Failed(self) }
    }
}

/// A check with all that it reads.
pub(crate) struct CheckRun<'a> {
    pub project: &'a Project<'a>,
    pub check: &'a Check,
    pub params: Params,
    pub tables: BTreeMap<Input, (Dependency, Identity)>,
}

impl CheckRun<'_> {
    pub fn recipe(&self) -> Recipe {
        let (mut recipe, query) = (Recipe::default(), &self.check.query);
        if let Action::Sql { query, dialect, .. } = &query.action {
            recipe.add(Topic::Code, "check", format!("{dialect:?} {query}"));
        }
        recipe.add(Topic::Setting, "params", format!("{:?}", self.params));
        for (input, (table, identity)) in &self.tables {
            recipe.add(
                Topic::Input,
                self.project.pipeline.name_of(*input),
                table_recipe(self.project.pipeline, table, *identity).key(),
            );
        }
        recipe.add(Topic::Runtime, "SQL engine", ckb_sql::engine_version());
        recipe.add(Topic::Runtime, "table reader", ckb_table::READER_VERSION);
        query.inferred.corrections.iter().for_each(|name| recipe.add(Topic::Runtime, *name, "1"));
        recipe
    }

    /// A check that reads the clock runs in every build.
    fn is_kept(&self) -> bool {
        self.check.query.always(&self.params).is_none()
    }

    pub fn cached(&self, recipe: &Recipe) -> Result<Option<Verdict>, Failure> {
        let record = self.project.cache.store.record(recipe.key())?.filter(|_| self.is_kept());
        let violations = record.and_then(|record| serde_json::from_value::<Violations>(record.result.details?).ok());
        Ok(violations.map(Violations::into_verdict))
    }

    /// The bytes of its tables must be here.
    pub fn run(&self, recipe: &Recipe) -> Result<Verdict, Failure> {
        let violations = self.violations()?;
        if self.is_kept() {
            // The record holds the outcome. Its file is the same for all checks, so that none takes room.
            let write = |path: &std::path::Path| {
                fs_err::write(path, "{}")?;
                Ok(Some(serde_json::to_value(&violations)?))
            };
            self.project.cache.made_once(recipe, Form::Json, "check.json".as_ref(), write)?;
        }
        Ok(violations.into_verdict())
    }

    /// A JSON file that holds one object, such as a dict of metrics, is no table to a query. A check takes it for a row.
    fn as_one_row(&self, input: &Scanned) -> Result<Option<Table>, Failure> {
        let file = input.found.first().filter(|file| input.found.len() == 1 && suffix_of(&file.at) == ".json");
        let Some(entries) = file.and_then(|file| parse_json_object(&fs_err::read_to_string(&file.real).ok()?).ok())
        else {
            return Ok(None);
        };
        // As params, the values keep their types, and a dict within the dict is a struct.
        let columns = Vec::from_iter(
            entries.iter().enumerate().map(|(number, (name, _))| format!("$p{number} AS {}", quoted(name))),
        );
        let params =
            entries.into_iter().enumerate().map(|(number, (_, value))| (format!("p{number}"), value)).collect();
        let (text, scratch) = (format!("SELECT {}", columns.join(", ")), self.project.cache.store.scratch()?);
        let path = scratch.path().join("row.parquet");
        let query =
            Query { text: &text, dialect: Default::default(), params: &params, tables: &[], scratch: scratch.path() };
        query.write_to(&path, self.project.cache.interrupt).map_err(ckb_table::Error::from)?;
        Ok(Some(Table::parquet_file(path, input.name(self.project.pipeline).into()).held_by(scratch)))
    }

    fn violations(&self) -> Result<Violations, Failure> {
        let (project, store) = (self.project, self.project.cache.store);
        let Action::Sql { query: text, dialect, tables: names, .. } = &self.check.query.action else {
            return Err(Failure::new("it is no query"));
        };
        let scan = |(what, identity): &(Dependency, Identity)| {
            project.inputs().as_keyed(what, identity.or(what.result().map(Dependency::identity_of)))
        };
        let scanned = self.tables.values().map(scan).collect::<Result<Vec<_>, _>>()?;
        let mut tables = Vec::new();
        for (name, input) in names.iter().flat_map(|name| scanned.iter().map(move |input| (name, input))) {
            if input.name(project.pipeline) == name.input {
                let opened = Tables { project, label: &name.input }.open(input, name.entry.as_deref());
                let table = opened.or_else(|failure| self.as_one_row(input)?.ok_or(failure))?;
                tables.push(NamedTable { name: &name.name, member: name.member.as_deref(), table });
            }
        }
        let (scratch, room) = (store.scratch()?, store.scratch()?);
        let path = scratch.path().join("violations.parquet");
        let query = Query { text, dialect: *dialect, params: &self.params, tables: &tables, scratch: scratch.path() };
        query.write_to(&path, project.cache.interrupt).map_err(ckb_table::Error::from)?;
        scanned.iter().try_for_each(|input| project.inputs().confirm_unmoved(input))?;
        let rows = Table::parquet_file(path, "the check's rows".into());
        Ok(Violations::of(ckb_table::preview(&rows, SHOWN_ROWS, workspace(room.path()))?))
    }
}
