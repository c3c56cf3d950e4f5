//! Keeps a result across an edit of its code, on the user's word.

use ckb_model::{Read, Recipe, StageResult, Topic};
use ckb_plan::{ParamSet, Target};
use ckb_store::{NewRecord, Run};

use crate::acceptance_mark::{marked, unmarked};
use crate::nodes::{Needed, NodeId};
use crate::schedule::{Mode, Schedule};
use crate::{Failure, Project, Request};

const MOST_RUNS_SEARCHED: u32 = 100;

/// Returns the changes that were accepted, which are none if the stage is fresh.
pub fn accept(project: &Project, target: Target, params: ParamSet) -> Result<Vec<String>, Failure> {
    let name = &project.pipeline[target.stage].name;
    let nodes = Needed::by(project, &Request::of(target, params))?.nodes;
    let last = nodes.len() - 1;
    let mut schedule = Schedule::new(project, &[], nodes, Mode::Lookup);
    schedule.settle()?;
    if !schedule.graph.nodes[last].is_run() && schedule.pieces(last).is_none() {
        return Err(Failure::new(format!("`{name}` cannot be accepted: the table that gives its pieces is not built")));
    }
    let mut changes = Vec::new();
    for node in schedule.holders_of(last) {
        let new = accept_run(project, &schedule, node)?;
        changes.extend(Vec::from_iter(new.into_iter().filter(|change| !changes.contains(change))));
    }
    Ok(changes)
}

fn accept_run(project: &Project, schedule: &Schedule, node: NodeId) -> Result<Vec<String>, Failure> {
    let own = &schedule.graph.nodes[node];
    let (stage, name) = (&project.pipeline[own.stage], &own.label);
    let refusal = |why: String| Failure::new(format!("`{name}` cannot be accepted: {why}"));
    if let Some(why) = stage.always(&own.params) {
        return Err(refusal(format!("it runs every time ({why})")));
    } else if schedule.result(node).is_some() {
        return Ok(Vec::new());
    } else if let Some(input) =
        schedule.graph.nodes[node].inputs.iter().find(|input| schedule.result(**input).is_none())
    {
        let input = &schedule.graph.nodes[*input].label;
        return Err(
            refusal(format!("its input `{input}` is not built")).hint(format!("build or accept `{input}` first"))
        );
    }
    let keyed = schedule.keyed(node)?;
    let lookup = &schedule.lookup;
    let mut candidates = Vec::from_iter(lookup.earlier_recipe(&keyed)?);
    for run in project.cache.store.history(Some(name), MOST_RUNS_SEARCHED)? {
        candidates.extend(project.cache.store.recipe(run.key)?);
    }
    for earlier in &candidates {
        let (plain, keyed) = (unmarked(earlier), lookup.comparable_to(&keyed, earlier));
        let recipe = &keyed.recipe;
        let Some(record) = project.cache.store.record(earlier.key())? else { continue };
        let differs_in_code =
            [recipe].into_iter().chain(&keyed.released).any(|form| beyond_code(form, &plain).is_empty());
        if differs_in_code && project.cache.whole_result(earlier.key())?.is_some() {
            let (marked, changes) = (marked(recipe, project.cache.store), keyed.reasons_since(&plain));
            // The edit may read other columns, so nothing is known of what this code reads.
            let result = StageResult { reads: None, ..record.result };
            let output = project.cache.store.run_of(earlier.key())?.map(|run| run.output).unwrap_or_default();
            let run =
                Run { stage: name, recipe: &marked, result: Some(&result), seconds: 0.0, reasons: &changes, output };
            let record = NewRecord {
                recipe: &marked,
                bytes: &[],
                result: result.clone(),
                seconds: record.seconds,
                is_shareable: false,
            };
            project.cache.store.commit(&[record], &[run])?;
            return Ok(changes);
        }
    }
    let why = match candidates
        .first()
        .map(|earlier| beyond_code(&lookup.comparable_to(&keyed, earlier).recipe, &unmarked(earlier)))
    {
        None => "it has never been built".to_owned(),
        Some(changes) if changes.is_empty() => "its earlier result is no longer in the cache".to_owned(),
        Some(changes) => format!("more than its code has changed ({})", changes.join(", ")),
    };
    Err(refusal(why).hint(format!("run `ckb build {name}`")))
}

/// An import that comes or goes is code, and another version of a package is not.
fn beyond_code(recipe: &Recipe, earlier: &Recipe) -> Vec<String> {
    let rest = |own: &Recipe, other: &Recipe| {
        own.only(|topic, name| match topic {
            Topic::Code => false,
            Topic::Read => !matches!(name.parse(), Ok(Read::Code(_) | Read::Cells(_))),
            Topic::Setting => name != "python",
            Topic::Runtime => other.has(topic, name),
            _ => true,
        })
    };
    rest(recipe, earlier).reasons_since(&rest(earlier, recipe))
}
