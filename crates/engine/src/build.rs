//! Runs what the schedule asks for: a thread for each running stage, and one that commits.
//!
//! A finished stage frees its slots at once. Its bytes are synced and recorded together with
//! whatever else finished meanwhile, and only then is its lock released and its result known.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Sender};
use std::thread::{self, Scope};
use std::time::{Duration, Instant};

use ckb_model::{Key, StageResult};
use ckb_store::{Content, Current, Lock, Presence, room_for_open_files};

use crate::commit::{Ended, Message, commit, most_gathered};
use crate::execute::Execution;
use crate::nodes::{Needed, NodeId, Role};
use crate::place::{self, Placements, Placer};
use crate::schedule::{Mode, Schedule, State, Want};
use crate::task::{Cause, Task};
use crate::{Event, NodeReport, Outcome, Project, Report, Request, Result, vanished};

/// How often the locks that other processes hold are tried again.
const POLL: Duration = Duration::from_millis(20);
/// The SQL planner recurses as deep as a query nests.
const DEEP_STACK: usize = 32 << 20;
/// Small enough for the C library to use it again.
const PLAIN_STACK: usize = 8 << 20;

/// How a build is run, which is in no key.
pub struct BuildOptions {
    pub jobs: usize,
    pub keep_going: bool,
    /// Whether results go to their `out` paths.
    pub place: bool,
    /// Whether what is in their way is moved into the cache.
    pub overwrite: bool,
}

struct Build<'a> {
    project: &'a Project<'a>,
    options: &'a BuildOptions,
    schedule: Schedule<'a>,
    reports: Vec<NodeReport>,
    /// The nodes that a run of this invocation was for.
    has_run: Vec<bool>,
    /// Tasks whose lock another process holds, or another task.
    waiting: Vec<Task>,
    /// The locks of the tasks that have started, and whose ends have yet to be received.
    held: HashSet<Key>,
    /// The records that this invocation has made.
    made: HashSet<Key>,
    free_slots: usize,
    uncommitted: usize,
    has_failed: bool,
    /// How many runs the observer has been told of.
    planned: usize,
    /// The stages whose pieces it has been given the counts of.
    summed_up: HashSet<NodeId>,
}

pub fn build(project: &Project, request: &Request, options: &BuildOptions) -> Result<Report> {
    let Needed { nodes, targets } = Needed::by(project, request)?;
    let mut build = Build {
        project,
        options,
        schedule: Schedule::new(project, &request.force, nodes, Mode::Build),
        reports: Vec::new(),
        has_run: Vec::new(),
        waiting: Vec::new(),
        held: HashSet::new(),
        made: HashSet::new(),
        free_slots: options.jobs,
        uncommitted: 0,
        has_failed: false,
        planned: 0,
        summed_up: HashSet::new(),
    };
    project.cache.store.in_snapshot(|| build.settle())?;
    if !build.schedule.ready.is_empty() {
        project.cache.interrupt.expect_orderly_stop();
        thread::scope(|scope| build.drive(scope))?;
    }
    let nodes = build.conclude();
    project.cache.store.require_sound()?;
    Ok(Report { nodes, targets })
}

impl<'a> Build<'a> {
    fn drive<'scope>(&mut self, scope: &'scope Scope<'scope, '_>) -> Result<()>
    where
        'a: 'scope,
    {
        let (to_scheduler, messages) = mpsc::channel();
        let (to_committer, endings) = mpsc::channel();
        let (project, committed) = (self.project, to_scheduler.clone());
        let has_other_work = Arc::new(AtomicBool::new(false));
        let told = has_other_work.clone();
        let batch = most_gathered(room_for_open_files());
        // Half of the next batch may gather while one is synced.
        let most_uncommitted = self.options.jobs + batch + batch / 2;
        thread::Builder::new()
            .spawn_scoped(scope, move || commit(project, batch, &told, &endings, &committed))
            .map_err(ckb_store::Error::from)?;
        loop {
            while !self.is_stopping()
                && self.uncommitted < most_uncommitted
                && let Some((task, lock)) = self.next_task()?
            {
                self.start(scope, task, lock, to_scheduler.clone(), to_committer.clone())?;
            }
            let is_busy = self.schedule.ready.len() > 2 * self.options.jobs && !self.is_stopping();
            has_other_work.store(is_busy, Ordering::Relaxed);
            if self.uncommitted == 0 && (self.waiting.is_empty() || self.is_stopping()) {
                return Ok(());
            }
            for message in messages.recv_timeout(POLL).into_iter().chain(messages.try_iter()) {
                self.receive(message);
            }
            self.settle()?;
        }
    }

    fn is_stopping(&self) -> bool {
        self.project.cache.interrupt.is_requested() || (self.has_failed && !self.options.keep_going)
    }

    fn slots_for(&self, task: &Task) -> usize {
        self.project.pipeline[task.node.stage].declared.cpus.unwrap_or(1).min(self.options.jobs)
    }

    /// The next task that fits the free slots and that nobody else is doing or has just done.
    fn next_task(&mut self) -> Result<Option<(Task, Lock)>> {
        let mut waited = 0;
        loop {
            let is_retry = waited < self.waiting.len();
            let next = if is_retry { self.waiting.get(waited) } else { self.schedule.ready.first() };
            if next.is_none_or(|task| self.slots_for(task) > self.free_slots) {
                return Ok(None);
            }
            let task = if is_retry { Some(self.waiting.remove(waited)) } else { self.schedule.ready.take_first() };
            let Some(mut task) = task.filter(|task| self.schedule.still_wants(task)) else { continue };
            let wanted = match task.lock {
                Some(key) => key,
                None => *task.lock.insert(self.schedule.lookup.lock_key(&task.keyed)?),
            };
            let is_held_here = self.held.contains(&wanted);
            let lock = if is_held_here { None } else { self.project.cache.store.try_lock(wanted)? };
            let Some(lock) = lock else {
                if !is_retry && !is_held_here {
                    (self.project.cache.observer)(Event::Waiting { label: &task.node.label });
                }
                self.waiting.insert(waited, task);
                waited += 1;
                continue;
            };
            match self.made_meanwhile(&task)? {
                Some(made) => self.schedule.finish(&task, Ok(made)),
                None => return Ok(Some((task, lock))),
            }
            self.settle()?;
        }
    }

    /// A run that is forced, or that is due in every build, is served only by one of this build.
    fn made_meanwhile(&self, task: &Task) -> Result<Option<(Key, StageResult)>> {
        let must_be_new = matches!(task.cause, Cause::Always(_) | Cause::Forced);
        let hit = self.schedule.lookup.made_meanwhile(&task.keyed)?;
        let Some(hit) = hit.filter(|hit| !must_be_new || self.made.contains(&hit.key)) else { return Ok(None) };
        let is_whole = matches!(self.project.cache.presence(&hit.record.result)?, Presence::Whole(_));
        Ok(is_whole.then_some((hit.key, hit.record.result)))
    }

    fn start<'scope>(
        &mut self,
        scope: &'scope Scope<'scope, '_>,
        task: Task,
        lock: Lock,
        to_scheduler: Sender<Message>,
        to_committer: Sender<Ended>,
    ) -> Result<()>
    where
        'a: 'scope,
    {
        let (project, slots) = (self.project, self.slots_for(&task));
        let stage = &project.pipeline[task.node.stage];
        // Stages that have few others beside them share the idle slots.
        let company = self.uncommitted + self.schedule.ready.len();
        let threads = if stage.declared.cpus.is_some() { slots } else { (self.options.jobs / (company + 1)).max(1) };
        self.free_slots -= slots;
        self.uncommitted += 1;
        self.held.extend(task.lock);
        (project.cache.observer)(Event::Started { label: &task.node.label });
        let work = move || {
            let started = Instant::now();
            if task.cause == Cause::Forced {
                project.cache.store.drop_state(task.key);
            }
            let (outcome, output) = Execution { node: &task.node, keyed: &task.keyed, threads }.run(project);
            // The receivers go away only when the build has already failed.
            let _ = to_scheduler.send(Message::Freed { slots, has_failed: outcome.is_err() });
            let _ = to_committer.send(Ended {
                task,
                outcome,
                output,
                seconds: started.elapsed().as_secs_f64(),
                _lock: lock,
            });
        };
        let stack = if stage.reads_tables() { DEEP_STACK } else { PLAIN_STACK };
        thread::Builder::new().stack_size(stack).spawn_scoped(scope, work).map_err(ckb_store::Error::from)?;
        Ok(())
    }

    fn receive(&mut self, message: Message) {
        match message {
            Message::Freed { slots, has_failed } => {
                self.free_slots += slots;
                self.has_failed |= has_failed;
            }
            Message::Committed { task, outcome, seconds } => {
                self.uncommitted -= 1;
                self.held.retain(|key| Some(*key) != task.lock);
                self.made.extend(outcome.iter().map(|(key, _)| *key));
                // Its record may show that the runs which wait for it will read different values.
                self.waiting.iter_mut().filter(|other| other.lock == task.lock).for_each(|other| other.lock = None);
                self.has_run[task.id] = true;
                let report = &mut self.reports[task.id];
                report.seconds += seconds;
                report.reasons.clone_from(&task.reasons);
                if outcome.is_ok() {
                    (self.project.cache.observer)(Event::Ran {
                        label: &task.node.label,
                        seconds,
                        reasons: &report.reasons,
                    });
                }
                self.schedule.finish(&task, outcome.map_err(Arc::new));
            }
        }
    }

    /// Settles the schedule, and then reports and places what has become known.
    fn settle(&mut self) -> Result<()> {
        self.schedule.settle()?;
        self.report_new_nodes();
        for id in std::mem::take(&mut self.schedule.newly_expanded).into_iter().filter(|_| self.options.place) {
            let nodes = &self.schedule.graph.nodes;
            let pieces = self.schedule.pieces(id).unwrap_or_default().iter().map(|piece| nodes[*piece].piece());
            vanished::withdraw(self.project, &nodes[id], &Vec::from_iter(pieces));
        }
        let mut news = std::mem::take(&mut self.schedule.news);
        // A stage's pieces come just before the stage.
        let nodes = &self.schedule.graph.nodes;
        news.sort_unstable_by_key(|id| {
            if let Role::Piece(all, _) = nodes[*id].role { (all, *id) } else { (*id, usize::MAX) }
        });
        news.dedup();
        let mut contents = self.check_for_placing(&news);
        news.into_iter().for_each(|node| self.announce(node, contents.remove(&node)));
        Ok(())
    }

    /// The content of those results that one look at all of them finds whole.
    fn check_for_placing(&self, nodes: &[NodeId]) -> HashMap<NodeId, Content> {
        let placed = nodes.iter().filter(|id| self.options.place && self.schedule.graph.nodes[**id].is_run());
        let (ids, objects): (Vec<NodeId>, Vec<_>) =
            placed.filter_map(|id| Some((*id, self.schedule.result(*id)?.only_object()?))).unzip();
        let contents = ids.into_iter().zip(self.project.cache.store.check_all(&objects));
        contents.filter_map(|(id, content)| Some((id, content?))).collect()
    }

    /// A node counts as blocked until something else becomes of it.
    fn report_new_nodes(&mut self) {
        let nodes = &self.schedule.graph.nodes;
        if std::mem::replace(&mut self.planned, self.schedule.wanted_runs) != self.planned {
            (self.project.cache.observer)(Event::Planned { stages: self.planned });
        }
        self.has_run.resize(nodes.len(), false);
        self.reports.extend(nodes[self.reports.len()..].iter().map(|node| NodeReport {
            stage: node.stage,
            piece: node.piece().clone(),
            filter: if let Role::SomePieces(filter) = &node.role { Some(filter.clone()) } else { None },
            inputs: node.inputs.clone(),
            pieces: Vec::new(),
            is_listed: true,
            outcome: Outcome::Blocked,
            key: None,
            seconds: 0.0,
            seconds_saved: 0.0,
            reasons: Vec::new(),
            placements: Placements::default(),
            checks: Vec::new(),
        }));
    }

    /// Tells what has become of the pieces of a stage, once.
    fn sum_up(&mut self, id: NodeId) {
        let (node, pieces) = (&self.schedule.graph.nodes[id], self.wanted_pieces(id));
        if !matches!(node.role, Role::AllPieces) || pieces.is_empty() || !self.summed_up.insert(id) {
            return;
        }
        let count =
            |is_so: fn(&Outcome) -> bool| pieces.iter().filter(|piece| is_so(&self.reports[**piece].outcome)).count();
        (self.project.cache.observer)(Event::Pieces {
            label: &node.label,
            ran: count(|outcome| matches!(outcome, Outcome::Ran(_))),
            cached: count(|outcome| matches!(outcome, Outcome::Cached(_))),
            failed: count(|outcome| matches!(outcome, Outcome::Failed(_))),
            blocked: count(|outcome| matches!(outcome, Outcome::Blocked)),
        });
    }

    fn wanted_pieces(&self, id: NodeId) -> Vec<NodeId> {
        let pieces = self.schedule.pieces(id).unwrap_or_default().iter().copied();
        pieces.filter(|piece| self.schedule.wants[*piece] != Want::Nothing).collect()
    }

    fn announce(&mut self, id: NodeId, checked: Option<Content>) {
        if !self.schedule.graph.nodes[id].is_run() && self.schedule.result(id).is_some() {
            return self.sum_up(id);
        }
        let (node, report) = (&self.schedule.graph.nodes[id], &mut self.reports[id]);
        let label = &node.label;
        report.outcome = match &self.schedule.states[id] {
            State::Known(_, result) if self.has_run[id] => Outcome::Ran(result.clone()),
            State::Known(_, result) => {
                if report.outcome.result().is_none() {
                    report.reasons = self.schedule.cutoff(id).map(|cutoff| cutoff.reasons.clone()).unwrap_or_default();
                    (self.project.cache.observer)(Event::Cached { label, reasons: &report.reasons });
                }
                Outcome::Cached(result.clone())
            }
            State::Failed(failure) => {
                self.has_failed = true;
                (self.project.cache.observer)(Event::Failed {
                    label,
                    seconds: report.seconds,
                    reasons: &report.reasons,
                    failure,
                });
                Outcome::Failed(failure.clone())
            }
            State::Unkeyed(_) | State::Pending(_) => return,
        };
        if self.options.place
            && let Some(result) = report.outcome.result()
        {
            let key = self.schedule.use_of(id).map(|(key, _)| key);
            report.placements =
                Placer { project: self.project, node, key, overwrites: self.options.overwrite, checked }.place(result);
        }
    }

    fn conclude(mut self) -> Vec<NodeReport> {
        let (pipeline, nodes) = (self.project.pipeline, &self.schedule.graph.nodes);
        let names = Vec::from_iter(nodes.iter().map(|node| node.piece().name_in(&pipeline[node.stage].name)));
        let (mut uses, mut current) = (Vec::new(), Vec::new());
        for (id, (node, report)) in nodes.iter().zip(&mut self.reports).enumerate() {
            report.checks = self.schedule.checks_of(id);
            if !node.is_run() || self.schedule.wants[id] == Want::Nothing {
                continue;
            }
            let name = names[id].as_str();
            report.seconds_saved = self.schedule.seconds_saved(id);
            report.key = self.schedule.use_of(id).map(|(key, _)| key);
            if self.options.place
                && let Some(key) = report.key
            {
                let Placements { placed, obstacles } = &report.placements;
                let nowhere = (placed.is_empty() || !obstacles.is_empty()).then(PathBuf::new);
                let outs = placed.iter().cloned().chain(nowhere);
                current.extend(outs.map(|out| Current { stage: name, key, is_target: node.is_target, out }));
            }
            match self.schedule.use_of(id) {
                Some((key, params)) if !self.has_run[id] => uses.push((name, params, key)),
                Some(_) => {}
                None => {
                    if !matches!(report.outcome, Outcome::Failed(_)) {
                        report.outcome = Outcome::Blocked;
                        report.placements = Placements::default();
                    }
                    if self.options.place {
                        place::warn_if_outdated(self.project, node);
                    }
                }
            }
        }
        // These only inform later reasons and `gc`, so a cache that cannot be written may do without.
        let store = self.project.cache.store;
        let _ = store.in_snapshot(|| store.note_uses(&uses));
        let _ = store.in_snapshot(|| store.note_current(&current));
        for id in 0..self.reports.len() {
            if !self.schedule.graph.nodes[id].is_run() {
                self.sum_up(id);
                self.conclude_pieces(id);
            }
        }
        self.reports
    }

    /// For a node that stands for pieces, once those are concluded.
    fn conclude_pieces(&mut self, id: NodeId) {
        let (pieces, stage) = (self.wanted_pieces(id), &self.project.pipeline[self.reports[id].stage]);
        let one = self.schedule.only_run(id).map(|piece| self.reports[piece].clone());
        let is_placed = pieces.iter().any(|piece| !self.reports[*piece].placements.placed.is_empty());
        let report = &mut self.reports[id];
        if let Some(result) = self.schedule.result(id) {
            let has_run = pieces.iter().any(|piece| self.has_run[*piece]);
            report.outcome = if has_run { Outcome::Ran(result.clone()) } else { Outcome::Cached(result.clone()) };
            report.placements.placed =
                stage.parts_of(result).filter(|_| is_placed).map(|(out, part)| out.path_of(part)).collect();
        }
        if let Some(one) = one {
            (report.piece, report.placements) = (one.piece, one.placements);
        }
        report.is_listed = self.schedule.pieces(id).is_none_or(<[NodeId]>::is_empty);
        report.inputs.splice(0..0, pieces.iter().copied());
        report.pieces = pieces;
    }
}
