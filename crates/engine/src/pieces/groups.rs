//! A table cut into groups by the values of some columns. The cache keeps the groups, and a record of them all.

use std::sync::Arc;
use std::time::Instant;

use ckb_model::{Digest, Form, Piece, Recipe, StageResult, Topic, suffix_of};
use ckb_plan::{Action, Stage};
use ckb_sql::workspace;
use ckb_store::NewRecord;
use ckb_table::{Conversion, Cutting, Group};

use super::MOST_PIECES;
use crate::recipe::{Identity, table_recipe};
use crate::{Dependency, Failure, Notice, Project, Tables};

/// Raise it whenever the same table could give groups with other bytes.
const CUTTER_VERSION: &str = "2";
const PARQUET: &str = ".parquet";

pub(crate) struct Groups {
    pub axes: Vec<String>,
    /// In the order of their values.
    pub groups: Vec<(Piece, Arc<StageResult>)>,
    /// That of the file which a piece gets.
    pub suffix: &'static str,
}

/// How a stage wants a table cut.
pub(crate) struct Cut {
    axes: Vec<String>,
    suffix: &'static str,
}

impl Cut {
    /// A command gets its one group of a text file as text.
    pub fn new(project: &Project, stage: &Stage, table: &Dependency, axes: Vec<String>) -> Self {
        let own = suffix_of(&table.path(project.pipeline));
        let has_window = table.input().is_some_and(|input| stage.declared.windows.contains_key(&input));
        let as_text = [".csv", ".tsv"].into_iter().find(|suffix| own.starts_with(suffix));
        let suffix = as_text.filter(|_| matches!(stage.action, Action::Run { .. }) && !has_window).unwrap_or(PARQUET);
        Self { axes, suffix }
    }
}

impl Groups {
    /// `identity` is that of a source.
    pub fn recipe(project: &Project, table: &Dependency, identity: Identity, cut: &Cut) -> Recipe {
        let mut recipe = table_recipe(project.pipeline, table, identity);
        recipe.add(Topic::Setting, "cut by", format!("{:?}", cut.axes));
        recipe.add(Topic::Setting, "as", cut.suffix);
        recipe.add(Topic::Setting, "has no order", is_unordered(table).to_string());
        recipe.add(Topic::Runtime, "cutter", CUTTER_VERSION);
        recipe.add(Topic::Runtime, "table reader", ckb_table::READER_VERSION);
        recipe
    }

    /// From the cache alone.
    pub fn cached(project: &Project, recipe: &Recipe, cut: &Cut) -> Result<Option<Self>, Failure> {
        let record = project.cache.whole_result(recipe.key())?;
        Ok(record.and_then(|record| Self::of(cut, record)))
    }

    /// The table's bytes must be here.
    pub fn cut(project: &Project, table: &Dependency, recipe: &Recipe, cut: &Cut) -> Result<Self, Failure> {
        let (store, started) = (project.cache.store, Instant::now());
        let (input, scratch, room) = (project.inputs().scan(table)?, Arc::new(store.scratch()?), store.scratch()?);
        let (name, workspace) = (input.name(project.pipeline), workspace(room.path()));
        let (tables, interrupt) = (Tables { project, label: name }, project.cache.interrupt);
        let opened = tables.open(&input, None)?;
        let conversion = Conversion { options: &tables.options(&input), workspace, interrupt };
        let lines = match cut.suffix {
            PARQUET => None,
            _ => conversion.lines(&tables.files(&project.inputs().localized(&input)?, None)?)?,
        };
        let cutting = Cutting {
            axes: &cut.axes,
            is_unordered: is_unordered(table),
            lines: lines.as_ref().map(|lines| (lines, cut.suffix)),
            most_groups: MOST_PIECES,
            workspace,
            interrupt,
        };
        let (groups, warnings) = cutting.cut(&opened, scratch.path())?;
        for text in warnings {
            project.cache.notify(name, Notice::Reading { file: name.into(), line: None, text, is_doubt: true });
        }
        let (mut members, mut bytes, mut first_orders) = (Vec::new(), Vec::new(), Vec::new());
        for Group { piece, path, rows } in groups {
            let of_rows = rows.map(recipe_of_rows);
            let earlier =
                of_rows.as_ref().map(|recipe| project.cache.whole_result(recipe.key())).transpose()?.flatten();
            let group = match earlier {
                Some(earlier) => earlier,
                None => {
                    let admitted = store.admit(&path, scratch.clone())?;
                    let form = if admitted.object.suffix == PARQUET { Form::Table } else { Form::Files };
                    let group = StageResult::new(form, admitted.object.clone());
                    first_orders.extend(of_rows.map(|recipe| (recipe, group.clone())));
                    bytes.push(admitted);
                    group
                }
            };
            members.push((serde_json::to_string(&piece)?, group));
        }
        project.inputs().confirm_unmoved(&input)?;
        let (result, seconds) = (StageResult::of_members(members), started.elapsed().as_secs_f64());
        let all = NewRecord { recipe, bytes: &bytes, result: result.clone(), seconds, is_shareable: false };
        let each =
            first_orders.iter().map(|(recipe, group)| NewRecord { recipe, bytes: &[], result: group.clone(), ..all });
        let mut records = Vec::from_iter(each);
        records.insert(0, all);
        store.commit(&records, &[])?;
        Self::of(cut, result).ok_or_else(|| Failure::new("its groups cannot be named"))
    }

    fn of(cut: &Cut, record: StageResult) -> Option<Self> {
        let groups =
            record.members.into_iter().map(|(name, group)| Some((serde_json::from_str(&name).ok()?, Arc::new(group))));
        Some(Self { axes: cut.axes.clone(), groups: groups.collect::<Option<_>>()?, suffix: cut.suffix })
    }
}

/// Where a table promises no order, a group keeps the order in which its rows were first cut. So the same rows in
/// another order give the same bytes, and run nothing.
fn recipe_of_rows(rows: Digest) -> Recipe {
    let mut recipe = Recipe::default();
    recipe.add(Topic::Setting, "kind", "group");
    recipe.add(Topic::Input, "rows", rows);
    recipe.add(Topic::Runtime, "cutter", CUTTER_VERSION);
    recipe
}

fn is_unordered(table: &Dependency) -> bool {
    table.result().is_some_and(|result| result.parts().any(|part| part.is_unordered))
}
