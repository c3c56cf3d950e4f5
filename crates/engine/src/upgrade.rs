//! Finds the results of ckb 0.1, so that an upgrade runs nothing again.

use ckb_model::{Form, Key, Recipe, StageResult, Topic};
use ckb_plan::{Action, TableName};
use ckb_sql::workspace;
use ckb_store::{NewRecord, Record};

use crate::acceptance_mark::marked;
use crate::recipe::Keyed;
use crate::{Failure, Project, Result, Tables, stored_table};

impl Keyed {
    /// What differs from an earlier recipe, which either release may have made.
    pub(crate) fn reasons_since(&self, earlier: &Recipe) -> Vec<String> {
        let reasons = self.recipe.reasons_since(earlier);
        let Some(released) = &self.released else { return reasons };
        let as_released = released.reasons_since(earlier);
        if as_released.is_empty() {
            // Only a correction can keep that record from serving.
            let runtime = |recipe: &Recipe| recipe.only(|topic, _| topic == Topic::Runtime);
            return runtime(&self.recipe).reasons_since(&runtime(earlier));
        }
        if as_released.len() < reasons.len() { as_released } else { reasons }
    }
}

/// Whether a result of ckb 0.1 is what a run would give today.
pub(crate) fn outlives_upgrade(project: &Project, keyed: &Keyed, result: &StageResult) -> bool {
    if let Action::Sql { query, tables, .. } = &project.pipeline[keyed.occasion.stage].action {
        return keyed.corrections.is_empty()
            || names_time_or_list(project, keyed, query, tables).is_ok_and(|is_so| !is_so);
    }
    // The other correction is to pandas tables, and only Spark writes a result on a cluster.
    if keyed.corrections.is_empty()
        || !matches!(result.form, Form::Table | Form::Members)
        || result.on_cluster.is_some()
    {
        return true;
    }
    project.cache.fetch(&[result]).is_ok()
        && matches!(stored_table(project.cache, result), Ok(Some(table)) if table.has_only_plain_pandas_types())
}

/// Whether the query has the name of a column of its tables that holds timestamps or lists.
fn names_time_or_list(
    project: &Project,
    keyed: &Keyed,
    query: &str,
    names: &[TableName],
) -> std::result::Result<bool, Failure> {
    let query = query.to_lowercase();
    for (what, _) in keyed.dependencies.iter().filter(|(what, _)| what.input().is_some()) {
        project.cache.fetch(what.result().as_slice())?;
        let input = project.inputs().scan(what)?;
        for name in names.iter().filter(|name| name.input == input.name(project.pipeline)) {
            let table = Tables { project, label: &name.input }.open(&input, name.entry.as_deref())?;
            let scratch = project.cache.store.scratch()?;
            if table
                .columns_of_times_or_lists(workspace(scratch.path()))?
                .iter()
                .any(|column| query.contains(&column.to_lowercase()))
            {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// This cache's record under the released key, real or accepted, and the key that it is now under.
pub(crate) fn upgraded_record(project: &Project, keyed: &Keyed) -> Result<Option<(Key, Record)>> {
    let Some(released) = &keyed.released else { return Ok(None) };
    if let Some(record) = project.cache.store.record(released.key())? {
        return adopt(project, keyed, released.key(), &keyed.recipe, record);
    }
    let accepted = marked(released, project.cache.store).key();
    let Some(record) = project.cache.store.record(accepted)? else { return Ok(None) };
    let adopted = adopt(project, keyed, accepted, &marked(&keyed.recipe, project.cache.store), record)?;
    if adopted.as_ref().is_some_and(|(key, _)| *key != accepted) {
        // `--force` undoes an acceptance by forgetting one record, so there must not be two.
        project.cache.store.forget(accepted)?;
    }
    Ok(adopted)
}

/// The same from the shared cache.
pub(crate) fn upgraded_shared_record(project: &Project, keyed: &Keyed) -> Result<Option<(Key, Record)>> {
    let Some(key) = keyed.released.as_ref().map(Recipe::key) else { return Ok(None) };
    // One that is here has been tried already.
    if project.cache.store.record(key)?.is_some() {
        return Ok(None);
    }
    match project.cache.on_remote(|remote| remote.record(key)).flatten() {
        Some(record) => adopt(project, keyed, key, &keyed.recipe, record),
        None => Ok(None),
    }
}

/// Copies a record to `recipe`, so that it also serves after an edit which only the released key sees.
/// A pickle keeps its `code_digest`, since the released keys of its consumers hold that.
fn adopt(
    project: &Project,
    keyed: &Keyed,
    released: Key,
    recipe: &Recipe,
    record: Record,
) -> Result<Option<(Key, Record)>> {
    if !outlives_upgrade(project, keyed, &record.result) {
        return Ok(None);
    }
    let copy = NewRecord {
        recipe,
        bytes: &[],
        result: record.result.clone(),
        seconds: record.seconds,
        is_shareable: project.cache.store.is_shareable(released)?,
    };
    // In a cache that cannot be written, the record serves from where it is.
    let key = if project.cache.store.commit(&[copy], &[]).is_ok() { recipe.key() } else { released };
    Ok(Some((key, record)))
}
