//! Which stages must run: a state machine that one thread owns.
//!
//! A node is keyed once its inputs' digests are known, which a record can tell without any
//! bytes. Bytes are asked for only by a target and by a stage that must run. If they are gone,
//! their key is made again; and since that may give another digest, all that follows from it goes
//! back to being unkeyed. Forcing a stage is the same step.

mod expand;
mod gates;
mod wants;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use ckb_model::{Key, StageResult, Topic};
use ckb_plan::Target;
use ckb_store::{NewRecord, Presence, Record};

use self::expand::Expansions;
use self::gates::Gates;
pub use self::wants::Want;
use crate::acceptance_mark::unmarked;
use crate::cutoff;
use crate::cutoff::Cutoff;
use crate::lookup::{Hit, Lookup};
use crate::nodes::{Graph, Node, NodeId, Role};
use crate::ready::Ready;
use crate::recipe::{Keyed, WATCHED};
use crate::task::{Cause, Task};
use crate::{Dependency, Event, Failure, Notice, Project, Result};

/// Something that keeps deleting a result must not keep a build going for ever.
const MAX_RUNS_OF_A_KEY: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Build,
    Status,
    /// For `show` and `path`: the last result of an `always` stage serves.
    Lookup,
    /// Like `Lookup`, except that nothing needs its bytes.
    Records,
}

impl Mode {
    pub fn runs_always_stages(self) -> bool {
        matches!(self, Self::Build | Self::Status)
    }
}

pub enum State {
    /// The inputs before this position are known, or for a node that gathers, the pieces.
    Unkeyed(usize),
    /// Its key is queued or running.
    Pending(Key),
    Known(Key, Arc<StageResult>),
    Failed(Arc<Failure>),
}

/// What the invocation knows of a key. Nodes with equal keys share one run.
enum Slot {
    Known { result: Arc<StageResult>, is_new: bool },
    Wanted(Cause),
    Started,
    Failed(Arc<Failure>),
}

struct Entry {
    slot: Slot,
    /// Nodes that have had this key. Some may have moved on.
    holders: Vec<NodeId>,
    params: String,
    runs: usize,
    /// The key of its record, once it has one. That takes in its reads, or the mark of an accepted result.
    recorded_as: Option<Key>,
    is_watched: bool,
    /// What making the result took, if this invocation did not.
    seconds: f64,
    cutoff: Option<Box<Cutoff>>,
}

impl Entry {
    fn serve(&mut self, Hit { key, record, is_watched }: Hit) {
        self.slot = Slot::Known { result: Arc::new(record.result), is_new: false };
        self.recorded_as = Some(key);
        self.is_watched = is_watched;
        self.seconds = record.seconds;
    }
}

pub struct Schedule<'a> {
    project: &'a Project<'a>,
    /// What to run even if it has a record.
    force: &'a [Target],
    /// For each node, whether `force` names it.
    is_forced: Vec<bool>,
    pub wants: Vec<Want>,
    /// How many of the wanted nodes are runs.
    pub wanted_runs: usize,
    expansions: Expansions,
    gates: Gates,
    /// The stages whose pieces have become known, for the owner to take.
    pub newly_expanded: Vec<NodeId>,
    /// Whether a stage has ended yet.
    has_begun: bool,
    pub graph: Graph,
    mode: Mode,
    pub states: Vec<State>,
    /// Why each node must run, once it is certain that it must.
    pub reasons: Vec<Option<Vec<String>>>,
    pub ready: Ready,
    /// Nodes that have become known or failed, for the owner to take.
    pub news: Vec<NodeId>,
    entries: HashMap<Key, Entry>,
    pub lookup: Lookup<'a>,
    to_visit: VecDeque<NodeId>,
}

impl<'a> Schedule<'a> {
    pub fn new(project: &'a Project<'a>, force: &'a [Target], nodes: Vec<Node>, mode: Mode) -> Self {
        let mut schedule = Self {
            project,
            force,
            is_forced: Vec::new(),
            wants: Vec::new(),
            wanted_runs: 0,
            expansions: Expansions::default(),
            gates: Gates::default(),
            newly_expanded: Vec::new(),
            has_begun: false,
            graph: Graph::default(),
            mode,
            states: Vec::new(),
            reasons: Vec::new(),
            ready: Ready::default(),
            news: Vec::new(),
            entries: HashMap::with_capacity(nodes.len()),
            lookup: Lookup::new(project, !mode.runs_always_stages()),
            to_visit: VecDeque::new(),
        };
        for node in nodes {
            let is_forced = force.iter().any(|target| target.stage == node.stage);
            schedule.add(node, is_forced);
        }
        let all = 0..schedule.graph.nodes.len();
        let asked_for = Vec::from_iter(all.clone().filter(|id| schedule.graph.nodes[*id].is_asked_for));
        schedule.want(asked_for, Want::Result);
        // Inputs first, which is also the order in which they are reported.
        schedule.to_visit = all.collect();
        schedule
    }

    /// Its inputs may be in any state. Nothing is done for it until it is wanted.
    fn add(&mut self, node: Node, is_forced: bool) -> NodeId {
        self.states.push(State::Unkeyed(0));
        self.reasons.push(None);
        self.is_forced.push(is_forced);
        self.wants.push(Want::Nothing);
        self.graph.add(node)
    }

    /// Takes every node as far as it can go without anything running.
    pub fn settle(&mut self) -> Result<()> {
        while let Some(node) = self.to_visit.pop_front() {
            let State::Unkeyed(from) = self.states[node] else { continue };
            if self.wants[node] == Want::Nothing {
                continue;
            } else if !self.graph.nodes[node].is_run() {
                if self.passes_source_checks(node) {
                    self.gather(node)?;
                }
                continue;
            }
            let inputs = &self.graph.nodes[node].inputs;
            match (from..inputs.len()).find(|position| self.result(inputs[*position]).is_none()) {
                Some(position) => self.states[node] = State::Unkeyed(position),
                None if !self.passes_source_checks(node) => {}
                None => match self.keyed(node) {
                    Ok(keyed) => self.decide(node, keyed)?,
                    Err(failure) => self.fail(node, Arc::new(failure)),
                },
            }
        }
        Ok(())
    }

    pub fn result(&self, node: NodeId) -> Option<&Arc<StageResult>> {
        match &self.states[node] {
            State::Known(_, result) => Some(result),
            _ => None,
        }
    }

    /// The node's recipe, with a gap for each input that is not known.
    pub fn keyed(&self, node: NodeId) -> std::result::Result<Keyed, Failure> {
        self.lookup.keyed(self.occasion(node))
    }

    fn decide(&mut self, node: NodeId, keyed: Keyed) -> Result<()> {
        let key = keyed.run_key();
        let entry = match self.entries.entry(key) {
            std::collections::hash_map::Entry::Occupied(entry) => entry.into_mut(),
            std::collections::hash_map::Entry::Vacant(place) => {
                let always = keyed.always.clone().filter(|_| self.mode.runs_always_stages());
                let hit = if always.is_some() { None } else { self.lookup.find(&keyed)? };
                let entry = place.insert(Entry {
                    slot: Slot::Wanted(always.map_or(Cause::NoRecord, Cause::Always)),
                    holders: Vec::new(),
                    params: keyed.recipe.params(),
                    runs: 0,
                    recorded_as: None,
                    is_watched: keyed.is_watched,
                    seconds: 0.0,
                    cutoff: None,
                });
                if let Some(hit) = hit {
                    entry.serve(hit);
                }
                entry
            }
        };
        entry.holders.push(node);
        let is_forced = self.is_forced[node];
        match &entry.slot {
            Slot::Known { is_new: false, .. } if is_forced => self.make_again(key, Cause::Forced, node),
            Slot::Known { result, .. } => {
                let result = result.clone();
                self.know(node, key, result);
                if self.graph.nodes[node].is_target {
                    self.demand_bytes(node, None)?;
                }
            }
            Slot::Wanted(_) if entry.runs == MAX_RUNS_OF_A_KEY => {
                self.fail(node, Arc::new(Failure::new("its result keeps vanishing from the cache")));
            }
            Slot::Wanted(cause) => {
                let cause = if is_forced { Cause::Forced } else { cause.clone() };
                self.prepare(node, key, keyed, cause)?;
            }
            Slot::Started => {
                self.reasons[node] = Some(self.explain(&keyed, &Cause::NoRecord)?);
                self.states[node] = State::Pending(key);
            }
            Slot::Failed(failure) => {
                let failure = failure.clone();
                self.fail(node, failure);
            }
        }
        Ok(())
    }

    /// Queues a node that must run, unless the bytes of an input have to be made again first.
    fn prepare(&mut self, node: NodeId, key: Key, keyed: Keyed, cause: Cause) -> Result<()> {
        let reasons = self.explain(&keyed, &cause)?;
        self.reasons[node] = Some(reasons.clone());
        let inputs = self.holders_of_inputs(node);
        // Every input is asked before any is unkeyed, since one may follow from another.
        let known: Vec<_> =
            inputs.iter().filter_map(|input| Some((*input, self.key(*input)?, self.result(*input)?.clone()))).collect();
        let needed =
            Vec::from_iter(known.iter().map(|(input, _, result)| self.parts_needed(*input, result, Some(node))));
        if self.mode == Mode::Build {
            self.project.cache.fetch(&needed.concat())?;
        }
        let are_whole = self.mode == Mode::Records || self.project.cache.are_surely_whole(&needed.concat());
        for ((input, input_key, _), parts) in known.iter().zip(&needed).filter(|_| !are_whole) {
            if let Some(cause) = self.lack_of_bytes(*input, parts)? {
                self.make_again(*input_key, cause, *input);
            }
        }
        if !inputs.iter().all(|input| self.result(*input).is_some()) {
            return Ok(());
        }
        if cause == Cause::NoRecord && self.try_cutoff(node, key, &keyed)? {
            self.reasons[node] = None;
            return self.decide(node, keyed);
        }
        if let Role::Piece(_, plan) = &self.graph.nodes[node].role {
            for (input, dates) in &plan.gaps {
                let notice =
                    Notice::Gap { input: self.project.pipeline.name_of(*input).to_owned(), dates: dates.clone() };
                self.project.cache.notify(&self.graph.nodes[node].label, notice);
            }
        }
        self.states[node] = State::Pending(key);
        self.set_slot(key, Slot::Started);
        let task = Task { key, id: node, node: self.graph.nodes[node].clone(), keyed, cause, reasons, lock: None };
        self.ready.add(self.project, &self.graph, task)?;
        Ok(())
    }

    /// Says whether an earlier result serves for the key. A build records that it does, and other commands write nothing.
    fn try_cutoff(&mut self, node: NodeId, key: Key, keyed: &Keyed) -> Result<bool> {
        // Only a build may download anything.
        let is_here = |(what, _): &(Dependency, _)| match what {
            Dependency::Source(id) => self.project.pipeline[*id].url.is_none(),
            Dependency::SourcePart(part) => self.project.pipeline[part.source].url.is_none(),
            other => other.result().is_none_or(|result| result.parts().all(|part| part.on_cluster.is_none())),
        };
        let may_compare = keyed.always.is_none()
            && (self.mode == Mode::Build || (self.mode != Mode::Records && keyed.dependencies.iter().all(is_here)));
        if !may_compare {
            return Ok(false);
        }
        let Some(cutoff) = cutoff::try_cutoff(self.project, &self.lookup, &self.graph.nodes[node], keyed)? else {
            return Ok(false);
        };
        let Cutoff { recipe, record: Record { result, seconds }, is_shareable, .. } = &cutoff;
        if self.mode == Mode::Build {
            let record = NewRecord {
                recipe,
                bytes: &[],
                result: result.clone(),
                seconds: *seconds,
                is_shareable: *is_shareable,
            };
            self.project.cache.store.commit(&[record], &[])?;
        }
        if let Some(entry) = self.entries.get_mut(&key) {
            entry.serve(Hit {
                key: recipe.key(),
                record: cutoff.record.clone(),
                is_watched: recipe.has(Topic::Setting, WATCHED),
            });
            entry.cutoff = Some(Box::new(cutoff));
        }
        Ok(true)
    }

    pub fn cutoff(&self, node: NodeId) -> Option<&Cutoff> {
        self.entries.get(&self.key(node)?)?.cutoff.as_deref()
    }

    /// What the node's result took to make, if it comes from the cache.
    pub fn seconds_saved(&self, node: NodeId) -> f64 {
        self.key(node).and_then(|key| self.entries.get(&key)).map_or(0.0, |entry| entry.seconds)
    }

    /// Has a known node's key made again if it lacks bytes that a consumer, or else a person, needs. Says whether it must be.
    pub fn demand_bytes(&mut self, node: NodeId, consumer: Option<NodeId>) -> Result<bool> {
        let State::Known(key, result) = &self.states[node] else { return Ok(false) };
        let parts = self.parts_needed(node, result, consumer);
        if self.mode == Mode::Build {
            self.project.cache.fetch(&parts)?;
        }
        let (key, lack) = (*key, self.lack_of_bytes(node, &parts)?);
        Ok(lack.map(|cause| self.make_again(key, cause, node)).is_some())
    }

    /// Of a result with members, a consumer needs only those that are its inputs.
    fn parts_needed<'r>(
        &self,
        node: NodeId,
        result: &'r StageResult,
        consumer: Option<NodeId>,
    ) -> Vec<&'r StageResult> {
        let (pipeline, nodes) = (self.project.pipeline, &self.graph.nodes);
        let Some(consumer) = consumer.filter(|_| !result.members.is_empty()) else { return result.parts().collect() };
        let inputs = pipeline[nodes[consumer].stage]
            .inferred
            .inputs
            .iter()
            .filter(|input| input.stage() == Some(nodes[node].stage));
        inputs.filter_map(|input| pipeline.out(*input)?.part_of(result)).collect()
    }

    fn lack_of_bytes(&self, node: NodeId, parts: &[&StageResult]) -> Result<Option<Cause>> {
        for part in parts {
            if let Some(cause) = self.lack_in_part(node, part)? {
                return Ok(Some(cause));
            }
        }
        Ok(None)
    }

    fn lack_in_part(&self, node: NodeId, result: &StageResult) -> Result<Option<Cause>> {
        let is_shared = || {
            result.on_cluster.is_none()
                && self.project.cache.on_remote(|remote| remote.has(&result.object)) == Some(true)
        };
        if self.mode == Mode::Records {
            return Ok(None);
        }
        Ok(match self.project.cache.presence(result)? {
            Presence::Whole(_) => None,
            _ if self.mode != Mode::Build && is_shared() => None,
            Presence::Absent => Some(Cause::Evicted),
            Presence::Damaged => {
                if self.mode == Mode::Build
                    && let Some(aside) = self.project.cache.store.set_aside(&result.object)?
                {
                    (self.project.cache.observer)(Event::Notice {
                        label: &self.graph.nodes[node].label,
                        notice: Notice::Damaged(aside),
                    });
                }
                Some(Cause::Damaged)
            }
        })
    }

    /// Forgets the result of `key`, and the keys of all that follows from it.
    fn make_again(&mut self, key: Key, cause: Cause, node: NodeId) {
        let mut unkeyed = self.holders(key);
        unkeyed.push(node);
        for holder in &unkeyed {
            self.reasons[*holder] = Some(vec![cause.reason().to_owned()]);
        }
        self.set_slot(key, Slot::Wanted(cause));
        self.unkey(unkeyed);
    }

    fn unkey(&mut self, mut unkeyed: Vec<NodeId>) {
        while let Some(node) = unkeyed.pop() {
            match self.states[node] {
                State::Failed(_) => continue,
                State::Known(..) => unkeyed.extend(&self.graph.consumers[node]),
                State::Unkeyed(_) | State::Pending(_) => {}
            }
            self.states[node] = State::Unkeyed(0);
            self.to_visit.push_back(node);
        }
    }

    /// Whether a task that was queued is still of use. If not, it is forgotten.
    pub fn still_wants(&mut self, task: &Task) -> bool {
        let is_wanted = !self.holders(task.key).is_empty();
        if !is_wanted {
            self.set_slot(task.key, Slot::Wanted(task.cause.clone()));
        }
        is_wanted
    }

    /// `outcome` has the key of the task's record.
    pub fn finish(&mut self, task: &Task, outcome: std::result::Result<(Key, StageResult), Arc<Failure>>) {
        self.lookup.answers.forget();
        self.has_begun = true;
        let key = task.key;
        if let Some(entry) = self.entries.get_mut(&key) {
            if let Ok((recorded_as, _)) = &outcome {
                if let Some(replaced) = entry.recorded_as.replace(*recorded_as).filter(|earlier| earlier != recorded_as)
                {
                    // It would come back if the new record were ever collected. A cache that cannot be written has failed the run.
                    let _ = self.project.cache.store.forget(replaced);
                }
                entry.is_watched = task.keyed.is_watched;
            }
            entry.runs += 1;
            entry.seconds = 0.0;
            entry.cutoff = None;
        }
        let outcome = outcome.map(|(_, result)| Arc::new(result));
        self.set_slot(key, outcome.clone().map_or_else(Slot::Failed, |result| Slot::Known { result, is_new: true }));
        for node in self.holders(key) {
            match outcome.clone() {
                Ok(result) => self.know(node, key, result),
                Err(failure) => self.fail(node, failure),
            }
        }
    }

    /// The key of a known node, and the params that it was used with.
    pub fn use_of(&self, node: NodeId) -> Option<(Key, &str)> {
        let State::Known(key, _) = &self.states[node] else { return None };
        let entry = self.entries.get(key)?;
        Some((entry.recorded_as?, entry.params.as_str()))
    }

    /// Whether the result of a known node comes from a watched run.
    pub fn is_watched(&self, node: NodeId) -> bool {
        self.key(node).and_then(|key| self.entries.get(&key)).is_some_and(|entry| entry.is_watched)
    }

    pub fn explain(&self, keyed: &Keyed, cause: &Cause) -> Result<Vec<String>> {
        if matches!(cause, Cause::Forced | Cause::Evicted | Cause::Damaged) {
            return Ok(vec![cause.reason().to_owned()]);
        }
        let earlier = self.lookup.earlier_recipe(keyed)?;
        let changes =
            earlier.map(|earlier| self.lookup.comparable_to(keyed, &earlier).reasons_since(&unmarked(&earlier)));
        Ok(match (cause, changes) {
            (Cause::Always(why), _) => vec![why.clone()],
            (_, None) => vec!["never built".to_owned()],
            (_, Some(changes)) if changes.is_empty() => vec![cause.reason().to_owned()],
            (_, Some(changes)) => changes,
        })
    }

    fn know(&mut self, node: NodeId, key: Key, result: Arc<StageResult>) {
        if let Err(error) = self.project.pipeline[self.graph.nodes[node].stage].check_fit(&result) {
            return self.fail(
                node,
                Arc::new(
                    Failure::new(error.cause).hint("correct `out`; the result is cached, so nothing will run again"),
                ),
            );
        }
        self.set_known(node, key, result);
        self.check_result(node);
    }

    fn set_known(&mut self, node: NodeId, key: Key, result: Arc<StageResult>) {
        self.states[node] = State::Known(key, result);
        self.news.push(node);
        self.to_visit.extend(&self.graph.consumers[node]);
    }

    fn fail(&mut self, node: NodeId, failure: Arc<Failure>) {
        self.states[node] = State::Failed(failure);
        self.news.push(node);
    }

    fn key(&self, node: NodeId) -> Option<Key> {
        match self.states[node] {
            State::Pending(key) | State::Known(key, _) => Some(key),
            _ => None,
        }
    }

    fn holders(&self, key: Key) -> Vec<NodeId> {
        let holders = self.entries.get(&key).into_iter().flat_map(|entry| &entry.holders);
        holders.copied().filter(|node| self.key(*node) == Some(key)).collect()
    }

    fn set_slot(&mut self, key: Key, slot: Slot) {
        self.entries.entry(key).and_modify(|entry| entry.slot = slot);
    }
}

impl Cause {
    fn reason(&self) -> &str {
        match self {
            Self::NoRecord => "no record in the cache",
            Self::Always(why) => why,
            Self::Forced => "forced",
            Self::Evicted => "result is no longer in the cache",
            Self::Damaged => "cached result was changed or damaged",
        }
    }
}
