//! Runs one stage with a person at the terminal.

use ckb_plan::{ParamSet, StageId};

use crate::execute::Execution;
use crate::nodes::Needed;
use crate::schedule::{Mode, Schedule};
use crate::{Failure, Project, Request, Terminal};

/// The stage's inputs must have been built. Nothing is recorded.
pub fn attend(project: &Project, stage: StageId, params: ParamSet, terminal: Terminal) -> Result<(), Failure> {
    let nodes = Needed::by(project, &Request { targets: vec![stage], points: vec![params], force: Vec::new() })?.nodes;
    let last = nodes.len() - 1;
    let mut schedule = Schedule::new(project, &[], nodes, Mode::Records);
    schedule.settle()?;
    let keyed = schedule.keyed(last)?;
    if keyed.occasion.results.contains(&None) {
        return Err(Failure::new("one of its inputs has changed since it was built").hint("try again"));
    }
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    Execution { node: &schedule.graph.nodes[last], keyed: &keyed, threads }.attend(project, terminal)
}
