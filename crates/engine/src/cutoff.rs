//! Early cutoff: keeps a stage cached if its inputs have changed only in what it does not read.

use std::collections::BTreeSet;

use ckb_model::{Key, Reads, Recipe, StageResult, Topic};
use ckb_store::Record;

use crate::execute::Execution;
use crate::host::LocalHost;
use crate::lookup::Lookup;
use crate::nodes::Node;
use crate::reads::members;
use crate::recipe::{Keyed, WATCHED};
use crate::{Failure, Job, Project, Result, tables, upgrade};

/// Each may cost a reading of its tables.
const MOST_CANDIDATES: usize = 3;

/// An earlier record that serves for a recipe which has none.
#[derive(Clone)]
pub struct Cutoff {
    /// With the earlier record's reads.
    pub recipe: Recipe,
    pub record: Record,
    pub reasons: Vec<String>,
    /// Whether the earlier one may be pushed.
    pub is_shareable: bool,
}

/// A record that differs from the stage only in inputs of which it read a part.
pub(crate) struct NearMiss {
    earlier: Recipe,
    record: Record,
    /// The stage, in that record's terms.
    now: Keyed,
}

fn without(recipe: &Recipe, inputs: &BTreeSet<&str>) -> Recipe {
    recipe.only(|topic, name| match (topic, name.rsplit_once(" of ")) {
        (Topic::Input | Topic::Source, _) => !inputs.contains(name),
        (Topic::Option, Some((option, source))) => option == "path" || !inputs.contains(source),
        _ => true,
    })
}

/// Also those that may be near misses once the stage's inputs are known. The likeliest come first.
pub(crate) fn near_misses(project: &Project, lookup: &Lookup, keyed: &Keyed) -> Result<Vec<NearMiss>> {
    let store = project.cache.store;
    if project.pipeline[keyed.occasion.stage].inferred.inputs.is_empty() {
        return Ok(Vec::new());
    }
    let mut candidates = Vec::from_iter(lookup.earlier_recipe(keyed)?);
    // Records that were not watched are tried only for as long as the stage has had no watched run.
    let is_unwatched =
        candidates.first().is_some_and(|newest| keyed.is_watched && !newest.has(Topic::Setting, WATCHED));
    let unwatched = is_unwatched.then(|| lookup.other_form(keyed)).flatten();
    // A piece is compared with its own past alone, since its siblings have the same outline.
    for form in [keyed].into_iter().chain(&unwatched).filter(|_| keyed.occasion.piece.0.is_empty()) {
        for recipe in [&form.recipe].into_iter().chain(&form.released) {
            candidates.extend(store.recipes_like(recipe, MOST_CANDIDATES)?);
        }
    }
    let (mut found, mut seen) = (Vec::new(), BTreeSet::<Key>::new());
    for earlier in candidates {
        let Some(record) = store.record(earlier.key())?.filter(|_| seen.insert(earlier.key())) else { continue };
        let Some(reads) = &record.result.reads else { continue };
        let tables =
            reads.tables.iter().map(|read| read.input.as_str()).filter(|name| !keyed.may_open(project.pipeline, name));
        let in_part: BTreeSet<&str> = tables.chain(reads.members.iter().map(|read| read.input.as_str())).collect();
        if in_part.is_empty() {
            continue;
        }
        let now = lookup.comparable_to(keyed, &earlier);
        let is_near = |form: &Recipe| without(form, &in_part).may_become(&without(&earlier, &in_part));
        if is_near(&now.recipe)
            || (now.released.as_ref().is_some_and(is_near) && upgrade::outlives_upgrade(project, &now, &record.result))
        {
            found.push(NearMiss { earlier, record, now });
        }
    }
    found.truncate(MOST_CANDIDATES);
    Ok(found)
}

/// The bytes of the inputs must be here. Whatever goes wrong in comparing them, the stage runs and meets that itself.
pub(crate) fn try_cutoff(project: &Project, lookup: &Lookup, node: &Node, keyed: &Keyed) -> Result<Option<Cutoff>> {
    for NearMiss { earlier, record: Record { result, seconds }, now } in near_misses(project, lookup, keyed)? {
        let Some(before) = &result.reads else { continue };
        let execution = Execution { node, keyed, threads: 1 };
        if let (Ok(Some(reads)), _) = execution.with_job(project, |job, host| if_same(job, host, before)) {
            let reasons = now.reasons_since(&earlier).into_iter().map(|change| explained(change, &reads)).collect();
            let record = Record { result: StageResult { reads: Some(Box::new(reads)), ..result }, seconds };
            let is_shareable = project.cache.store.is_shareable(earlier.key())?;
            return Ok(Some(Cutoff { recipe: now.recipe, record, reasons, is_shareable }));
        }
    }
    Ok(None)
}

/// What a run would record now, if it would read just what the earlier one did.
fn if_same(job: Job, host: &LocalHost, before: &Reads) -> std::result::Result<Option<Reads>, Failure> {
    for read in &before.members {
        if !members::holds(host, read)? {
            return Ok(None);
        }
    }
    if before.tables.is_empty() {
        return Ok(Some(before.clone()));
    }
    let as_tables = Vec::from_iter(before.tables.iter().map(|read| read.input.clone()));
    match host.project.runner.would_read(&job, host, &as_tables)? {
        Some(used) => tables::reads::if_same(host, before, &tables::reads::compared(host, used)),
        None => Ok(None),
    }
}

fn explained(change: String, reads: &Reads) -> String {
    let is_about = |name: &str| change.split([' ', ':']).any(|word| word == name);
    if reads.members.iter().any(|read| is_about(&read.input)) {
        format!("{change}, but not in the files that it reads")
    } else if reads.tables.iter().any(|read| is_about(&read.input) && read.columns.is_some()) {
        format!("{change}, but not in the columns that it reads")
    } else {
        format!("{change}, but holds the same rows")
    }
}
