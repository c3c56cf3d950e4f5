//! What a build would do, and where a result is, without running anything.

use std::sync::Arc;

use ckb_model::{Key, Piece, StageResult};
use ckb_plan::StageId;
use ckb_store::Presence;

use crate::acceptance_mark::{marked, unmarked};
use crate::cutoff;
use crate::lookup::Lookup;
use crate::nodes::{Needed, NodeId, Role};
use crate::recipe::Keyed;
use crate::schedule::{Mode, Schedule, State, Want};
use crate::task::Cause;
use crate::{CheckReport, Project, Request, Result};

/// Of the records that have a piece's outline, and that are mostly those of its siblings.
const MOST_TRIED_FOR_A_PIECE: usize = 4;
const MOST_NAMED_PIECES: usize = 3;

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

/// What `ckb status` says of a stage, or of a piece.
pub struct StageStatus {
    pub stage: StageId,
    /// It has no values unless this is one piece, or a stage of which the request names just one.
    pub piece: Piece,
    /// Those that the request needs. The first of `reasons` then counts them, and the others name a few.
    pub pieces: Vec<StageStatus>,
    pub freshness: Freshness,
    pub reasons: Vec<String>,
    /// Present when it is fresh.
    pub result: Option<Arc<StageResult>>,
    pub key: Option<Key>,
    /// Whether it has a result from a run that was not watched, though stages of its kind can be.
    pub is_unwatched: bool,
    pub checks: Vec<CheckReport>,
}

impl StageStatus {
    /// A few pieces to name, the stale ones before the pending.
    pub fn first_unfresh_pieces(&self) -> impl Iterator<Item = &Self> {
        first_unfresh(&self.pieces)
    }

    /// Its pieces, or else itself.
    pub fn runs(&self) -> &[Self] {
        if self.pieces.is_empty() { std::slice::from_ref(self) } else { &self.pieces }
    }
}

/// Each stage that the request needs, after its inputs.
pub fn status(project: &Project, request: &Request) -> Result<Vec<StageStatus>> {
    survey(project, request, Mode::Status)
}

/// Like `status`, except that an `always` stage is fresh if it has ever run as it now is.
/// The targets that are fresh have their bytes here.
pub fn look_up(project: &Project, request: &Request) -> Result<Vec<StageStatus>> {
    let mut statuses = survey(project, request, Mode::Lookup)?;
    for target in statuses
        .iter_mut()
        .filter(|status| project.cache.remote.is_some() && request.stages().any(|stage| stage == status.stage))
    {
        let Some(result) = target.result.clone() else { continue };
        project.cache.fetch(&[&result])?;
        if !matches!(project.cache.presence(&result)?, Presence::Whole(_)) {
            target.reasons = vec!["its result could not be downloaded".to_owned()];
            (target.freshness, target.result, target.key) = (Freshness::Stale, None, None);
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
    let (stages, mut schedule) = (0..nodes.len(), Schedule::new(project, &request.force, nodes, mode));
    project.cache.store.in_snapshot(|| {
        schedule.settle()?;
        // Any piece of its inputs may be needed by a stage whose own are not known yet.
        for id in stages.clone().rev() {
            if !schedule.graph.nodes[id].is_run() && schedule.pieces(id).is_none() {
                schedule.want(schedule.graph.nodes[id].inputs.clone(), Want::Result);
            }
        }
        schedule.settle()?;
        let runs = Vec::from_iter(stages.clone().flat_map(|id| runs_of(&schedule, id)));
        let only_if_needed = only_if_needed(project, &mut schedule, &runs, mode)?;
        let mut statuses: Vec<StageStatus> = Vec::with_capacity(stages.len());
        for id in stages {
            let status = status_of(project, &schedule, id, &only_if_needed, mode)?;
            let is_selection = matches!(schedule.graph.nodes[id].role, Role::SomePieces(_));
            match statuses.iter_mut().filter(|_| is_selection).find(|all| all.stage == status.stage) {
                Some(all) if request.targets.len() == 1 => *all = status,
                Some(_) => {}
                None => statuses.push(status),
            }
        }
        Ok(statuses)
    })
}

/// The wanted runs of a stage's node.
fn runs_of(schedule: &Schedule, id: NodeId) -> Vec<NodeId> {
    let is_selection = matches!(schedule.graph.nodes[id].role, Role::SomePieces(_));
    let runs = schedule.holders_of(id).into_iter();
    runs.filter(|run| !is_selection && schedule.wants[*run] != Want::Nothing).collect()
}

/// For each node, whether it would run only for bytes that a pending stage may turn out to need.
fn only_if_needed(project: &Project, schedule: &mut Schedule, runs: &[NodeId], mode: Mode) -> Result<Vec<bool>> {
    let mut only_if_needed = vec![false; schedule.graph.nodes.len()];
    // Last stages first, because one that runs needs the bytes of its inputs, and those may be gone.
    for id in runs.iter().copied().rev().filter(|_| mode == Mode::Status) {
        if matches!(schedule.states[id], State::Unkeyed(_)) {
            let is_certain = !only_if_needed[id] && certain_reasons(project, schedule, id, mode)?.is_some();
            for input in schedule.holders_of_inputs(id) {
                let is_lacking = schedule.demand_bytes(input, Some(id))? || only_if_needed[input];
                only_if_needed[input] = is_lacking && !is_certain;
            }
        }
    }
    Ok(only_if_needed)
}

fn status_of(
    project: &Project,
    schedule: &Schedule,
    id: NodeId,
    only_if_needed: &[bool],
    mode: Mode,
) -> Result<StageStatus> {
    let (nodes, result) = (&schedule.graph.nodes, schedule.result(id).cloned());
    let wanted = schedule.pieces(id).into_iter().flatten().filter(|piece| schedule.wants[**piece] != Want::Nothing);
    let pieces =
        wanted.map(|piece| status_of(project, schedule, *piece, only_if_needed, mode)).collect::<Result<Vec<_>>>()?;
    let (freshness, reasons) = if schedule.pieces(id).is_some() {
        summed_up(&project.pipeline[nodes[id].stage].name, &pieces)
    } else if result.is_some() {
        (Freshness::Fresh, schedule.cutoff(id).map(|cutoff| cutoff.reasons.clone()).unwrap_or_default())
    } else if let Some(reasons) = certain_reasons(project, schedule, id, mode)? {
        (if only_if_needed[id] || schedule.awaits_check(id) { Freshness::Pending } else { Freshness::Stale }, reasons)
    } else {
        let unknown = nodes[id]
            .inputs
            .iter()
            .chain(&nodes[id].checked_against)
            .filter(|input| schedule.result(**input).is_none());
        let mut reasons = Vec::from_iter(
            unknown.map(|input| format!("input {} may change", project.pipeline[nodes[*input].stage].name)),
        );
        reasons.dedup();
        if !nodes[id].is_run() {
            reasons.insert(0, "its pieces are not known yet".to_owned());
        }
        (Freshness::Pending, reasons)
    };
    let run = schedule.only_run(id);
    Ok(StageStatus {
        stage: nodes[id].stage,
        piece: nodes[run.unwrap_or(id)].piece().clone(),
        checks: schedule.checks_of(id),
        pieces,
        freshness,
        reasons,
        is_unwatched: nodes[id].is_run()
            && result.is_some()
            && project.pipeline[nodes[id].stage].sees_paths()
            && !schedule.is_watched(id),
        result,
        key: run.and_then(|run| schedule.use_of(run)).map(|(key, _)| key),
    })
}

fn first_unfresh(pieces: &[StageStatus]) -> impl Iterator<Item = &StageStatus> {
    let that_are = |freshness: Freshness| pieces.iter().filter(move |piece| piece.freshness == freshness);
    that_are(Freshness::Stale).chain(that_are(Freshness::Pending)).take(MOST_NAMED_PIECES)
}

fn summed_up(stage: &str, pieces: &[StageStatus]) -> (Freshness, Vec<String>) {
    let that_are = |freshness: Freshness| pieces.iter().filter(move |piece| piece.freshness == freshness);
    let (stale, pending, all) =
        (that_are(Freshness::Stale).count(), that_are(Freshness::Pending).count(), pieces.len());
    let (freshness, counts) = match (stale, pending) {
        (0, 0) => (Freshness::Fresh, format!("{all} {}", if all == 1 { "piece" } else { "pieces" })),
        (0, _) => (Freshness::Pending, format!("{pending} of {all} pending")),
        (_, 0) => (Freshness::Stale, format!("{stale} of {all} stale")),
        _ => (Freshness::Stale, format!("{stale} of {all} stale, {pending} pending")),
    };
    let named =
        first_unfresh(pieces).map(|piece| format!("{}: {}", piece.piece.name_in(stage), piece.reasons.join(", ")));
    (freshness, [counts].into_iter().chain(named).collect())
}

/// Why a node that is not known will run whatever its inputs turn out to be, if it will.
fn certain_reasons(project: &Project, schedule: &Schedule, id: NodeId, mode: Mode) -> Result<Option<Vec<String>>> {
    if let State::Failed(failure) = &schedule.states[id] {
        return Ok(Some(vec![failure.cause.clone()]));
    } else if let Some(reasons) = &schedule.reasons[id] {
        return Ok(Some(reasons.clone()));
    } else if !schedule.graph.nodes[id].is_run() {
        return Ok(None);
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
    let most = if keyed.occasion.piece.0.is_empty() { usize::MAX } else { MOST_TRIED_FOR_A_PIECE };
    let has_one = |form: &Keyed| -> Result<bool> {
        for recipe in [&form.recipe].into_iter().chain(&form.released) {
            for outline in [recipe, &marked(recipe, store)] {
                let alike = store.recipes_like(outline, most)?;
                if alike.len() == most {
                    return Ok(true);
                }
                for one in alike.iter().map(unmarked) {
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
