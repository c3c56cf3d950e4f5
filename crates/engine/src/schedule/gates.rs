//! Where checks stand in the schedule: those of a source before a stage that reads it is keyed, and a stage's own before its result is
//! passed on. They run on the schedule's thread, as the cutting of a table does.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use ckb_model::Key;
use ckb_plan::{Check, Input};

use super::{Mode, Schedule};
use crate::checks::{CheckReport, CheckRun, Verdict, named};
use crate::nodes::{NodeId, Role};
use crate::{Dependency, Failure, Notice};

#[derive(Default)]
pub(super) struct Gates {
    /// Many stages may read one source, and the points of a sweep may have one result.
    verdicts: HashMap<Key, Verdict>,
    reports: HashMap<NodeId, Vec<CheckReport>>,
}

impl Schedule<'_> {
    /// A result that fails its checks can still be shown, kept and shared.
    pub(super) fn has_gates(&self) -> bool {
        matches!(self.mode, Mode::Build | Mode::Status)
    }

    /// A source's checks belong to a stage as a whole, and a stage's own to each of its runs.
    pub fn checks_of(&self, id: NodeId) -> Vec<CheckReport> {
        let node = &self.graph.nodes[id];
        let belongs = |check: &&Arc<Check>| match node.role {
            Role::Whole => true,
            Role::AllPieces => check.is_of_source(),
            Role::Piece(..) => !check.is_of_source(),
            Role::SomePieces(_) => false,
        };
        let report = |check: &Arc<Check>| {
            let made =
                self.gates.reports.get(&id).into_iter().flatten().rfind(|report| Arc::ptr_eq(&report.check, check));
            made.cloned().unwrap_or(CheckReport { check: check.clone(), verdict: Verdict::Pending })
        };
        self.project.pipeline[node.stage].checks.iter().filter(belongs).map(report).collect()
    }

    /// Whether the node is held up only by a check that a build would run.
    pub fn awaits_check(&self, id: NodeId) -> bool {
        let stopping = || self.gates.reports.get(&id).into_iter().flatten().filter(|report| !report.check.is_warning);
        stopping().any(|report| matches!(report.verdict, Verdict::Pending))
            && !stopping().any(|report| matches!(report.verdict, Verdict::Failed(_)))
    }

    /// Says whether the node may be keyed. If not, it has failed, or waits for a stage that its checks read.
    pub(super) fn passes_source_checks(&mut self, id: NodeId) -> bool {
        if !self.has_gates() || self.project.pipeline[self.graph.nodes[id].stage].checks.is_empty() {
            return true;
        }
        let reports = self.gates.reports.entry(id).or_default();
        reports.retain(|report| report.check.is_of_source());
        // A node comes here again for each of its pieces that ends, and one that had failed a source's check would not.
        let has_passed = !reports.is_empty() || self.passes(id, true);
        let node = &self.graph.nodes[id];
        has_passed && (!node.is_run() || node.checked_against.iter().all(|other| self.result(*other).is_some()))
    }

    /// For a run that has just become known. It may fail, or go back to being unkeyed if bytes have to be made again.
    pub(super) fn check_result(&mut self, id: NodeId) {
        if self.has_gates() && !self.project.pipeline[self.graph.nodes[id].stage].checks.is_empty() {
            self.passes(id, false);
        }
    }

    fn passes(&mut self, id: NodeId, of_sources: bool) -> bool {
        let (project, mut causes, mut rows) = (self.project, Vec::new(), Vec::new());
        for CheckReport { check, .. } in
            self.checks_of(id).into_iter().filter(|report| report.check.is_of_source() == of_sources)
        {
            let verdict = match self.verdict(id, &check) {
                Ok(Some(verdict)) => verdict,
                Ok(None) => return false,
                Err(failure) => {
                    let cause = if failure.is_interruption() {
                        failure.cause
                    } else {
                        format!("in {}: {}", named(project, &check), failure.cause)
                    };
                    self.fail(id, Arc::new(Failure { cause, ..failure }));
                    return false;
                }
            };
            let lines = if let Verdict::Failed(violations) = &verdict { violations.lines() } else { Vec::new() };
            let report = CheckReport { check, verdict };
            match report.describe(project) {
                Some(cause) if !report.check.is_warning => {
                    causes.push(cause);
                    rows.extend(lines);
                }
                Some(cause) if self.mode == Mode::Build => {
                    let stage = (!of_sources).then(|| self.graph.nodes[id].label.clone());
                    project
                        .cache
                        .notify(&self.graph.nodes[id].label, Notice::CheckFailed { stage, cause, rows: lines });
                }
                _ => {}
            }
            self.gates.reports.entry(id).or_default().push(report);
        }
        if !causes.is_empty() {
            let name = self.graph.nodes[id].piece().name_in(&project.pipeline[self.graph.nodes[id].stage].name);
            let hint = (!of_sources)
                .then(|| format!("the result is cached, and `ckb show {name}` with the same params shows it"));
            self.fail(id, Arc::new(Failure { hint, violations: Some(rows.into()), ..Failure::new(causes.join("; ")) }));
        }
        causes.is_empty()
    }

    /// `None` if the bytes of one of its tables have to be made again first.
    fn verdict(&mut self, id: NodeId, check: &Check) -> Result<Option<Verdict>, Failure> {
        let (project, node) = (self.project, self.graph.nodes[id].clone());
        let (mut tables, mut producers) = (BTreeMap::new(), Vec::new());
        for input in check.query.inferred.inputs.iter().copied() {
            if let Input::Source(source) = input {
                tables.insert(input, self.lookup.recipes.identified(project, Dependency::Source(source))?);
                continue;
            }
            let producer = [id]
                .iter()
                .chain(&node.checked_against)
                .copied()
                .find(|other| Some(self.graph.nodes[*other].stage) == input.stage());
            let part = producer.and_then(|producer| project.pipeline.out(input)?.part_of(self.result(producer)?));
            let Some((producer, part)) = producer.zip(part.cloned()) else { return Ok(None) };
            tables.insert(
                input,
                (Dependency::of_result(project.pipeline, input, self.graph.nodes[producer].piece(), part), None),
            );
            producers.push(producer);
        }
        let run = CheckRun { project, check, params: check.query.given_params(&node.params, node.piece()), tables };
        let recipe = run.recipe();
        if let Some(verdict) = self.gates.verdicts.get(&recipe.key()) {
            return Ok(Some(verdict.clone()));
        }
        let verdict = match run.cached(&recipe)? {
            Some(verdict) => verdict,
            None if self.mode != Mode::Build => Verdict::Pending,
            None => {
                for holder in Vec::from_iter(producers.into_iter().flat_map(|producer| self.holders_of(producer))) {
                    if self.demand_bytes(holder, None)? {
                        return Ok(None);
                    }
                }
                run.run(&recipe)?
            }
        };
        self.gates.verdicts.insert(recipe.key(), verdict.clone());
        Ok(Some(verdict))
    }
}
