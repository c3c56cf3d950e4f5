//! A table cut into groups by the values of some columns. The cache keeps the groups, and a record of them all.

use std::sync::Arc;
use std::time::Instant;

use ckb_model::{Form, Piece, Recipe, StageResult, Topic, suffix_of};
use ckb_plan::{Action, Stage};
use ckb_sql::workspace;
use ckb_store::NewRecord;
use ckb_table::Cutting;

use super::MOST_PIECES;
use crate::recipe::{Identity, table_recipe};
use crate::{Dependency, Failure, Project, Tables};

/// Raise it whenever the same table could give groups with other bytes.
const CUTTER_VERSION: &str = "1";

pub(crate) struct Groups {
    pub axes: Vec<String>,
    /// In the order of their values.
    pub groups: Vec<(Piece, Arc<StageResult>)>,
    /// Of the table's own path.
    suffix: String,
}

impl Groups {
    /// `identity` is that of a source.
    pub fn recipe(project: &Project, table: &Dependency, identity: Identity, axes: &[String]) -> Recipe {
        let mut recipe = table_recipe(project.pipeline, table, identity);
        recipe.add(Topic::Setting, "cut by", format!("{axes:?}"));
        recipe.add(Topic::Setting, "groups are sorted", is_unordered(table).to_string());
        recipe.add(Topic::Runtime, "cutter", CUTTER_VERSION);
        recipe.add(Topic::Runtime, "table reader", ckb_table::READER_VERSION);
        recipe
    }

    /// From the cache alone.
    pub fn cached(
        project: &Project,
        table: &Dependency,
        recipe: &Recipe,
        axes: &[String],
    ) -> Result<Option<Self>, Failure> {
        let record = project.cache.whole_result(recipe.key())?;
        Ok(record.and_then(|record| Self::of(project, table, axes, record)))
    }

    /// The table's bytes must be here.
    pub fn cut(project: &Project, table: &Dependency, recipe: &Recipe, axes: &[String]) -> Result<Self, Failure> {
        let (store, started) = (project.cache.store, Instant::now());
        let (input, scratch, room) = (project.inputs().scan(table)?, Arc::new(store.scratch()?), store.scratch()?);
        let opened = Tables { project, label: input.name(project.pipeline) }.open(&input, None)?;
        let cutting = Cutting {
            axes,
            is_unordered: is_unordered(table),
            most_groups: MOST_PIECES,
            workspace: workspace(room.path()),
            interrupt: project.cache.interrupt,
        };
        let (mut members, mut bytes) = (Vec::new(), Vec::new());
        for (piece, path) in cutting.cut(&opened, scratch.path())? {
            let admitted = store.admit(&path, scratch.clone())?;
            members.push((serde_json::to_string(&piece)?, StageResult::new(Form::Table, admitted.object.clone())));
            bytes.push(admitted);
        }
        project.inputs().confirm_unmoved(&input)?;
        let (result, seconds) = (StageResult::of_members(members), started.elapsed().as_secs_f64());
        store.commit(
            &[NewRecord { recipe, bytes: &bytes, result: result.clone(), seconds, is_shareable: false }],
            &[],
        )?;
        Self::of(project, table, axes, result).ok_or_else(|| Failure::new("its groups cannot be named"))
    }

    fn of(project: &Project, table: &Dependency, axes: &[String], record: StageResult) -> Option<Self> {
        let groups =
            record.members.into_iter().map(|(name, group)| Some((serde_json::from_str(&name).ok()?, Arc::new(group))));
        Some(Self {
            axes: axes.to_vec(),
            groups: groups.collect::<Option<_>>()?,
            suffix: suffix_of(&table.path(project.pipeline)),
        })
    }

    /// A command gets its group of a text file as text.
    pub fn suffix_for(&self, stage: &Stage) -> &'static str {
        let as_text = [".csv", ".tsv"].into_iter().find(|suffix| self.suffix.starts_with(suffix));
        as_text.filter(|_| matches!(stage.action, Action::Run { .. })).unwrap_or(".parquet")
    }
}

fn is_unordered(table: &Dependency) -> bool {
    table.result().is_some_and(|result| result.parts().any(|part| part.is_unordered))
}
