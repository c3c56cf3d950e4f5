//! Early cutoff: keeps a stage cached if its tables have changed only in what it does not read.

use std::collections::BTreeSet;

use ckb_model::{Key, Reads, Recipe, StageResult, Topic};
use ckb_plan::Stage;
use ckb_store::Record;

use crate::execute::Execution;
use crate::recipe::Keyed;
use crate::{Project, Result, tables, upgrade};

/// Each may cost a reading of its tables.
const MOST_CANDIDATES: usize = 3;

/// An earlier record that serves for a recipe which has none.
#[derive(Clone)]
pub struct Cutoff {
    pub recipe: Recipe,
    pub record: Record,
    pub reasons: Vec<String>,
    /// Whether the earlier one may be pushed.
    pub is_shareable: bool,
}

fn without(recipe: &Recipe, tables: &BTreeSet<&str>) -> Recipe {
    recipe.only(|topic, name| match (topic, name.rsplit_once(" of ")) {
        (Topic::Input | Topic::Source, _) => !tables.contains(name),
        (Topic::Option, Some((option, source))) => option == "path" || !tables.contains(source),
        _ => true,
    })
}

/// The records that differ from `recipe` in tables alone, or may once its inputs are known. The likeliest come first.
pub(crate) fn near_misses(
    project: &Project,
    stage: &Stage,
    keyed @ Keyed { recipe, .. }: &Keyed,
) -> Result<Vec<(Recipe, Record)>> {
    if !stage.reads_tables() || stage.inferred.inputs.is_empty() {
        return Ok(Vec::new());
    }
    let newest = upgrade::earlier_recipe(project, &stage.name, keyed)?;
    let (mut found, mut seen) = (Vec::new(), BTreeSet::<Key>::new());
    let mut candidates = Vec::from_iter(newest);
    for form in [recipe].into_iter().chain(&keyed.released) {
        candidates.extend(project.cache.store.recipes_like(form, MOST_CANDIDATES)?);
    }
    for earlier in candidates {
        let Some(record) = project.cache.store.record(earlier.key())?.filter(|_| seen.insert(earlier.key())) else {
            continue;
        };
        let Some(reads) = &record.result.reads else { continue };
        let tables = reads
            .tables
            .iter()
            .map(|read| read.input.as_str())
            .filter(|name| !keyed.may_open(project.pipeline, name))
            .collect();
        let is_near = |form: &Recipe| without(form, &tables).may_become(&without(&earlier, &tables));
        if is_near(recipe)
            || (keyed.released.as_ref().is_some_and(is_near)
                && upgrade::outlives_upgrade(project, keyed, &record.result))
        {
            found.push((earlier, record));
        }
    }
    found.truncate(MOST_CANDIDATES);
    Ok(found)
}

/// The bytes of the inputs must be here. Whatever goes wrong in comparing them, the stage runs and meets that itself.
pub(crate) fn try_cutoff(project: &Project, execution: &Execution) -> Result<Option<Cutoff>> {
    let recipe = &execution.keyed.recipe;
    for (earlier, Record { result, seconds }) in
        near_misses(project, &project.pipeline[execution.node.stage], execution.keyed)?
    {
        let Some(before) = &result.reads else { continue };
        let (compared, _) = execution.with_job(project, |job, host| {
            let as_tables = Vec::from_iter(before.tables.iter().map(|read| read.input.clone()));
            match project.runner.would_read(job, host, &as_tables)? {
                Some(used) => tables::reads::if_same(host, before, &used),
                None => Ok(None),
            }
        });
        if let Ok(Some(now)) = compared {
            let reasons =
                execution.keyed.reasons_since(&earlier).into_iter().map(|change| explained(change, &now)).collect();
            let record = Record { result: StageResult { reads: Some(Box::new(now)), ..result }, seconds };
            let is_shareable = project.cache.store.is_shareable(earlier.key())?;
            return Ok(Some(Cutoff { recipe: recipe.clone(), record, reasons, is_shareable }));
        }
    }
    Ok(None)
}

fn explained(change: String, reads: &Reads) -> String {
    let is_about = |name: &str| change.split([' ', ':']).any(|word| word == name);
    match reads.tables.iter().any(|read| is_about(&read.input) && read.columns.is_some()) {
        true => format!("{change}, but not in the columns that it reads"),
        false => format!("{change}, but holds the same rows"),
    }
}
