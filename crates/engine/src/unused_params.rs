//! Finds the overrides that can have had no effect on a build.

use std::collections::BTreeSet;

use ckb_model::{Extent, Read};
use ckb_plan::{Input, Pipeline, is_file_name, overlap};

use crate::{Project, Report, Request, Result, will_watch};

/// The overridden params and leaves on which no stage of the request depends. `report` is that of its build, and
/// without it only what is certain beforehand is told.
pub fn unused_params(project: &Project, request: &Request, report: Option<&Report>) -> Result<BTreeSet<String>> {
    let pipeline = project.pipeline;
    let mut unused: BTreeSet<&Vec<String>> = request.points.iter().flat_map(|point| &point.overridden).collect();
    // An override is repeated under the name of each file that has it.
    let repeats = |path: &[String], other: &[String]| {
        other.len() == path.len() + 1 && other.ends_with(path) && is_file_name(&other[0])
    };
    let all = unused.clone();
    if unused.is_empty() {
        return Ok(BTreeSet::new());
    }
    for id in pipeline.in_order(request.stages())? {
        let stage = &pipeline[id];
        unused.retain(|path| {
            !stage.depends_on_param(path)
                && !stage.has_axis_from(path)
                && (report.is_some() || !pipeline.may_open(stage, path))
        });
    }
    for node in report.into_iter().flat_map(Report::listed) {
        let stage = &pipeline[node.stage];
        if !unused.iter().any(|path| pipeline.may_open(stage, path)) {
            continue;
        }
        let recipe = node.key.map(|key| project.cache.store.recipe(key)).transpose()?.flatten();
        // Where a params file is an input, all of it counts.
        let has_input = !stage.inferred.listed_files.is_empty() || stage.inferred.uses_spark || !will_watch(stage);
        let sources = stage.inferred.inputs.iter().filter_map(|input| match input {
            Input::Source(id) => Some(&pipeline[*id].files),
            _ => None,
        });
        let inputs = sources.chain(stage.inferred.files.iter().filter(|_| has_input).map(|file| &file.files));
        let whole = Vec::from_iter(
            pipeline.params_files.iter().filter(|file| inputs.clone().any(|files| files.covers(&file.path))),
        );
        unused.retain(|path| {
            // A run that failed has no reads to tell.
            let Some(recipe) = &recipe else { return !pipeline.may_open(stage, path) };
            let mut reads = recipe.subjects().into_iter().filter_map(|subject| subject.parse::<Read>().ok());
            !whole.iter().any(|file| file.has(path)) && !reads.any(|read| holds(pipeline, &read, path))
        });
    }
    let is_given = |path: &&&Vec<String>| !all.iter().any(|other| repeats(other, path));
    let has_no_effect = |path: &&&Vec<String>| all.iter().all(|other| !repeats(path, other) || unused.contains(other));
    // An anchor and its aliases are set together, and one use of any is enough.
    let followers = |path: &[String]| request.points.first().map(|point| point.followers_of(path)).unwrap_or_default();
    let stands_alone = |path: &&&Vec<String>| {
        followers(path).iter().all(|other| unused.contains(other) || !all.contains(other))
            && !all.iter().any(|other| followers(other).contains(path))
    };
    Ok(unused.iter().filter(is_given).filter(has_no_effect).filter(stands_alone).map(|path| path.join(".")).collect())
}

fn holds(pipeline: &Pipeline, read: &Read, path: &[String]) -> bool {
    let Some(file) = pipeline.params_files.iter().find(|file| read.path() == Some(&file.path) && file.has(path)) else {
        return false;
    };
    let path = file.keys_of(path);
    match read {
        Read::Value(value) if value.extent != Extent::Kind => overlap(&value.keys, path),
        Read::Value(value) => value.keys.starts_with(path),
        _ => read.is_of_bytes(),
    }
}
