//! Keeps a result across an edit of its code, on the user's word.

use ckb_model::{Read, Recipe, StageResult, Topic};
use ckb_plan::{ParamSet, StageId};
use ckb_store::{NewRecord, Run};

use crate::acceptance_mark::{marked, unmarked};
use crate::nodes::Needed;
use crate::schedule::{Mode, Schedule};
use crate::{Failure, Project, Request};

const MOST_RUNS_SEARCHED: u32 = 100;

/// Returns the changes that were accepted, which are none if the stage is fresh.
pub fn accept(project: &Project, id: StageId, params: ParamSet) -> Result<Vec<String>, Failure> {
    let (stage, request) =
        (&project.pipeline[id], Request { targets: vec![id], points: vec![params], force: Vec::new() });
    let nodes = Needed::by(project, &request)?.nodes;
    let node = nodes.len() - 1;
    let mut schedule = Schedule::new(project, &[], nodes, Mode::Lookup);
    schedule.settle()?;
    let refusal = |why: String| Failure::new(format!("`{}` cannot be accepted: {why}", stage.name));
    if let Some(why) = stage.always(&request.points[0]) {
        return Err(refusal(format!("it runs every time ({why})")));
    } else if schedule.result(node).is_some() {
        return Ok(Vec::new());
    } else if let Some(input) =
        schedule.graph.nodes[node].inputs.iter().find(|input| schedule.result(**input).is_none())
    {
        let input = &project.pipeline[schedule.graph.nodes[*input].stage].name;
        return Err(
            refusal(format!("its input `{input}` is not built")).hint(format!("build or accept `{input}` first"))
        );
    }
    let keyed = schedule.keyed(node)?;
    let lookup = &schedule.lookup;
    let mut candidates = Vec::from_iter(lookup.earlier_recipe(&keyed)?);
    for run in project.cache.store.history(Some(&stage.name), MOST_RUNS_SEARCHED)? {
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
            let run = Run {
                stage: &stage.name,
                recipe: &marked,
                result: Some(&result),
                seconds: 0.0,
                reasons: &changes,
                output,
            };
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
    Err(refusal(why).hint(format!("run `ckb build {}`", stage.name)))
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
