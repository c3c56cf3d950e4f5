//! What a build would do, and where a result is, without running anything.

use std::sync::Arc;

use ckb_model::{Key, StageResult};
use ckb_plan::StageId;
use ckb_store::Presence;

use crate::acceptance_mark::{marked, unmarked};
use crate::cutoff;
use crate::lookup::Lookup;
use crate::nodes::{Needed, NodeId};
use crate::recipe::Keyed;
use crate::schedule::{Mode, Schedule, State};
use crate::task::Cause;
use crate::{Project, Request, Result};

/// Whether a build would run a stage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    /// A build would not run it.
    Fresh,
    /// A build will.
    Stale,
    /// That depends on what a stale input turns out to be.
    Pending,
}

impl Freshness {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Fresh => "fresh",
            Self::Stale => "stale",
            Self::Pending => "pending",
        }
    }
}

/// What `ckb status` says of a stage.
pub struct StageStatus {
    pub stage: StageId,
    pub freshness: Freshness,
    pub reasons: Vec<String>,
    /// Present when it is fresh.
    pub result: Option<Arc<StageResult>>,
    pub key: Option<Key>,
    /// Whether it has a result from a run that was not watched, though stages of its kind can be.
    pub is_unwatched: bool,
}

/// Each stage that the request needs, after its inputs.
pub fn status(project: &Project, request: &Request) -> Result<Vec<StageStatus>> {
    survey(project, request, Mode::Status)
}

/// Like `status`, except that an `always` stage is fresh if it has ever run as it now is.
/// The targets that are fresh have their bytes here.
pub fn look_up(project: &Project, request: &Request) -> Result<Vec<StageStatus>> {
    let mut statuses = survey(project, request, Mode::Lookup)?;
    for target in
        statuses.iter_mut().filter(|status| project.cache.remote.is_some() && request.targets.contains(&status.stage))
    {
        let Some(result) = target.result.clone() else { continue };
        project.cache.fetch(&[&result])?;
        if !matches!(project.cache.presence(&result)?, Presence::Whole(_)) {
            let reasons = vec!["its result could not be downloaded".to_owned()];
            *target = StageStatus {
                stage: target.stage,
                freshness: Freshness::Stale,
                reasons,
                result: None,
                key: None,
                is_unwatched: false,
            };
        }
    }
    Ok(statuses)
}

/// The stages that have a record as they now are count as fresh, with or without their bytes.
pub fn records_of(project: &Project, request: &Request) -> Result<Vec<StageStatus>> {
    survey(project, request, Mode::Records)
}

fn survey(project: &Project, request: &Request, mode: Mode) -> Result<Vec<StageStatus>> {
    let nodes = Needed::by(project, request)?.nodes;
    let mut schedule = Schedule::new(project, &request.force, nodes.clone(), mode);
    project.cache.store.in_snapshot(|| schedule.settle())?;
    // Last stages first, because one that runs needs the bytes of its inputs, and those may be gone.
    let mut only_if_needed = vec![false; nodes.len()];
    for id in (0..nodes.len()).rev().filter(|_| mode == Mode::Status) {
        if matches!(schedule.states[id], State::Unkeyed(_)) {
            let is_certain = !only_if_needed[id] && certain_reasons(project, &schedule, id, mode)?.is_some();
            for input in &nodes[id].inputs {
                let is_lacking = schedule.demand_bytes(*input, Some(id))? || only_if_needed[*input];
                only_if_needed[*input] = is_lacking && !is_certain;
            }
        }
    }
    let mut statuses: Vec<StageStatus> = Vec::with_capacity(nodes.len());
    for (id, node) in nodes.iter().enumerate() {
        let result = schedule.result(id).cloned();
        let (freshness, reasons) = if result.is_some() {
            (Freshness::Fresh, schedule.cutoff(id).map(|cutoff| cutoff.reasons.clone()).unwrap_or_default())
        } else if let Some(reasons) = certain_reasons(project, &schedule, id, mode)? {
            (if only_if_needed[id] { Freshness::Pending } else { Freshness::Stale }, reasons)
        } else {
            let unknown = node.inputs.iter().map(|input| &statuses[*input]).filter(|input| input.result.is_none());
            (
                Freshness::Pending,
                unknown.map(|input| format!("input {} may change", project.pipeline[input.stage].name)).collect(),
            )
        };
        statuses.push(StageStatus {
            stage: node.stage,
            freshness,
            reasons,
            is_unwatched: result.is_some() && project.pipeline[node.stage].sees_paths() && !schedule.is_watched(id),
            result,
            key: schedule.use_of(id).map(|(key, _)| key),
        });
    }
    Ok(statuses)
}

/// Why a node that is not known will run whatever its inputs turn out to be, if it will.
fn certain_reasons(project: &Project, schedule: &Schedule, id: NodeId, mode: Mode) -> Result<Option<Vec<String>>> {
    if let State::Failed(failure) = &schedule.states[id] {
        return Ok(Some(vec![failure.cause.clone()]));
    } else if let Some(reasons) = &schedule.reasons[id] {
        return Ok(Some(reasons.clone()));
    }
    let keyed = match schedule.keyed(id) {
        Ok(keyed) => keyed,
        Err(failure) => return Ok(Some(vec![failure.cause])),
    };
    let cause = match keyed.always.clone().filter(|_| mode.runs_always_stages()) {
        Some(why) => Cause::Always(why),
        // Only a whole key can be looked up in a shared cache.
        None if project.cache.remote.is_some_and(|remote| remote.failure().is_none()) => return Ok(None),
        None if may_have_record(project, &schedule.lookup, &keyed)? => return Ok(None),
        None if !cutoff::near_misses(project, &schedule.lookup, &keyed)?.is_empty() => return Ok(None),
        None => Cause::NoRecord,
    };
    schedule.explain(&keyed, &cause).map(Some)
}

/// Whether some record here, real or accepted, may serve once the unknown inputs are known.
fn may_have_record(project: &Project, lookup: &Lookup, keyed: &Keyed) -> Result<bool> {
    let store = project.cache.store;
    let has_one = |form: &Keyed| -> Result<bool> {
        for recipe in [&form.recipe].into_iter().chain(&form.released) {
            for outline in [recipe, &marked(recipe, store)] {
                for one in store.recipes_like(outline, usize::MAX)?.iter().map(unmarked) {
                    let holds = || !form.is_watched || lookup.comparable_to(form, &one).recipe.may_become(&one);
                    if recipe.may_become(&one.base()) && holds() {
                        return Ok(true);
                    }
                }
            }
        }
        Ok(false)
    };
    Ok(has_one(keyed)? || lookup.other_form(keyed).map_or(Ok(false), |other| has_one(&other))?)
}
