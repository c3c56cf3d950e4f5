//! Runs one stage with a person at the terminal.

use ckb_plan::{ParamSet, Target};

use crate::execute::Execution;
use crate::nodes::Needed;
use crate::schedule::{Mode, Schedule};
use crate::{Failure, Project, Request, Terminal};

/// The stage's inputs must have been built. Nothing is recorded.
pub fn attend(project: &Project, target: Target, params: ParamSet, terminal: Terminal) -> Result<(), Failure> {
    let nodes = Needed::by(project, &Request::of(target, params))?.nodes;
    let last = nodes.len() - 1;
    let mut schedule = Schedule::new(project, &[], nodes, Mode::Records);
    schedule.settle()?;
    let changed = || Failure::new("one of its inputs has changed since it was built").hint("try again");
    let Some(last) = schedule.only_run(last) else {
        let first = schedule.pieces(last).and_then(<[_]>::first).ok_or_else(changed)?;
        let hint = format!("name one, as in `{}`", schedule.graph.nodes[*first].label);
        return Err(Failure::new("it has several pieces").hint(hint));
    };
    if schedule.graph.nodes[last].inputs.iter().any(|input| schedule.result(*input).is_none()) {
        return Err(changed());
    }
    let keyed = schedule.keyed(last)?;
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    Execution { node: &schedule.graph.nodes[last], keyed: &keyed, threads }.attend(project, terminal)
}
