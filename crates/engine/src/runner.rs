//! The seam between deciding to run a stage and running it.

use std::collections::VecDeque;
use std::sync::{Mutex, PoisonError};

use ckb_model::{ClusterFolder, Footprint, Form, Object, Params, StageResult};
use ckb_plan::{Input, Stage};
use ckb_store::{Admitted, Scratch};

use crate::recipe::Keyed;
use crate::{Event, Failure, Notice, Project, Scanned};

/// How much of a stage's output is kept, for its failure and its history.
const KEPT_OUTPUT: usize = 64 << 10;

/// Does the work of stages, once the engine has decided that they must run.
pub trait Runner: Sync {
    /// The versions, by name, of what would do the work. They enter the key.
    fn versions(&self, stage: &Stage) -> Vec<(&'static str, String)>;

    /// More such versions, each for a fault of ckb 0.1 that touched only some results.
    fn corrections(&self, stage: &Stage) -> Vec<(&'static str, &'static str)>;

    /// Whether a result of ckb 0.1 is certainly free of those faults.
    fn needs_no_correction(&self, project: &Project, result: &StageResult) -> bool;

    /// Runs on a thread of its own, and returns soon after an interrupt.
    fn run(&self, job: &Job, scratch: Scratch) -> Result<Produced, Failure>;

    /// Runs nothing. Gives the footprint that a run would leave, if it would read the same as an earlier
    /// one with the same code did.
    fn reads_the_same(&self, job: &Job, earlier: &Footprint) -> Result<Option<Footprint>, Failure>;
}

/// What a successful run has made, before it is recorded.
pub struct Produced {
    pub bytes: Admitted,
    pub form: Form,
    pub details: Option<serde_json::Value>,
    pub on_cluster: Option<ClusterFolder>,
    pub footprint: Option<Box<Footprint>>,
    /// An earlier result that is to stand for these bytes.
    pub same_as: Option<Object>,
}

impl Produced {
    pub fn new(bytes: Admitted, form: Form) -> Self {
        Self { bytes, form, details: None, on_cluster: None, footprint: None, same_as: None }
    }
}

/// One run of one stage, as a runner gets it.
pub struct Job<'a> {
    pub project: &'a Project<'a>,
    pub stage: &'a Stage,
    pub label: &'a str,
    /// Only those that the stage uses.
    pub params: &'a Params,
    pub inputs: &'a [Scanned],
    /// How many threads the stage can keep busy without crowding the others.
    pub threads: usize,
    pub(crate) keyed: &'a Keyed,
    pub(crate) output: Mutex<VecDeque<u8>>,
}

impl Job<'_> {
    pub fn input(&self, input: Input) -> Result<&Scanned, Failure> {
        let found = self.inputs.iter().find(|candidate| candidate.what.input() == Some(input));
        found.ok_or_else(|| Failure::new(format!("`{}` is not an input", self.project.pipeline.name_of(input))))
    }

    pub fn input_named(&self, name: &str) -> Result<&Scanned, Failure> {
        let input = self.stage.inferred.inputs.iter().find(|input| self.project.pipeline.name_of(**input) == name);
        self.input(*input.ok_or_else(|| Failure::new(format!("`{name}` is not an input")))?)
    }

    /// Whether the code may open an input's files by itself, besides being given its table.
    pub fn may_open(&self, input: &str) -> bool {
        self.keyed.may_open(self.project, input)
    }

    /// What the stage last gave with these params, or else with any.
    pub fn earlier_result(&self) -> ckb_store::Result<Option<StageResult>> {
        let store = self.project.cache.store;
        let key = store.earlier_key(&self.stage.name, &self.keyed.recipe.params())?;
        Ok(key.map(|key| store.record(key)).transpose()?.flatten().map(|record| record.result))
    }

    /// Passes on a line that the stage printed.
    pub fn print(&self, line: &str) {
        (self.project.cache.observer)(Event::Output { label: self.label, line });
        let mut output = self.output.lock().unwrap_or_else(PoisonError::into_inner);
        output.extend(line.as_bytes());
        output.push_back(b'\n');
        let excess = output.len().saturating_sub(KEPT_OUTPUT);
        output.drain(..excess);
    }

    pub fn output(&self) -> String {
        let mut output = self.output.lock().unwrap_or_else(PoisonError::into_inner);
        String::from_utf8_lossy(output.make_contiguous()).into_owned()
    }

    pub fn notify(&self, notice: Notice) {
        (self.project.cache.observer)(Event::Notice { label: self.label, notice });
    }
}
