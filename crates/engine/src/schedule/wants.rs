//! Which nodes a request needs. A piece is needed only if a target, or a piece that is needed, takes it.

use std::collections::VecDeque;

use ckb_plan::Input;

use super::Schedule;
use crate::nodes::{NodeId, Role};
use crate::pieces::column_axes;

/// What is wanted of a node.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Want {
    Nothing,
    /// Of a stage with `each`: only which pieces it has.
    Values,
    Result,
}

/// How a stage with `each` takes the result of another.
pub(super) enum Taken {
    Whole,
    /// Each piece takes those with its own values.
    ByPieces,
    /// As a table that is cut by these columns.
    ByColumns(Vec<String>),
}

impl Schedule<'_> {
    pub fn want(&mut self, nodes: impl IntoIterator<Item = NodeId>, want: Want) {
        let mut waiting = VecDeque::from_iter(nodes.into_iter().map(|id| (id, want)));
        while let Some((id, want)) = waiting.pop_front() {
            if self.wants[id] >= want {
                continue;
            }
            self.wants[id] = want;
            self.to_visit.push_back(id);
            let node = &self.graph.nodes[id];
            self.wanted_runs += usize::from(node.is_run());
            match node.role {
                Role::Whole | Role::Piece(..) => {
                    let checked_against = node.checked_against.iter().filter(|_| self.has_gates());
                    waiting.extend(node.inputs.iter().chain(checked_against).map(|input| (*input, Want::Result)));
                }
                Role::SomePieces(_) => waiting.push_back((node.inputs[0], Want::Values)),
                Role::AllPieces => waiting.extend(self.taken_by(id).into_iter().map(|(_, input, taken)| match taken {
                    Taken::ByPieces => (input, Want::Values),
                    Taken::Whole | Taken::ByColumns(_) => (input, Want::Result),
                })),
            }
            if want == Want::Result {
                waiting.extend(self.pieces(id).into_iter().flatten().map(|piece| (*piece, Want::Result)));
            }
            // A stage all of whose pieces are wanted is as good as wanted itself, and is reported so.
            if let Role::Piece(all, _) = node.role
                && self.expansions.count_wanted(all)
            {
                waiting.push_back((all, Want::Result));
            }
        }
    }

    /// For the node of all pieces: each input that is a result, with its node.
    pub(super) fn taken_by(&self, id: NodeId) -> Vec<(Input, NodeId, Taken)> {
        let (pipeline, nodes) = (self.project.pipeline, &self.graph.nodes);
        let stage = &pipeline[nodes[id].stage];
        let taken = |input: &Input| {
            let node = nodes[id].inputs.iter().find(|node| Some(nodes[**node].stage) == input.stage())?;
            let own = pipeline.axes_of(*input);
            let taken = match column_axes(stage, *input, &own) {
                columns if !columns.is_empty() => Taken::ByColumns(columns),
                _ if own.iter().any(|axis| stage.has_axis(axis)) => Taken::ByPieces,
                _ => Taken::Whole,
            };
            Some((*input, *node, taken))
        };
        stage.inferred.inputs.iter().filter_map(taken).collect()
    }

    /// The runs whose bytes make up a node's result.
    pub fn holders_of(&self, id: NodeId) -> Vec<NodeId> {
        if self.graph.nodes[id].is_run() { vec![id] } else { self.pieces(id).unwrap_or_default().to_vec() }
    }

    /// The runs whose bytes a run needs. Of a table that is cut, a piece needs only its group.
    pub fn holders_of_inputs(&self, id: NodeId) -> Vec<NodeId> {
        let (pipeline, nodes) = (self.project.pipeline, &self.graph.nodes);
        let is_only_cut = |input: NodeId| {
            let Role::Piece(_, plan) = &nodes[id].role else { return false };
            let mut of_stage =
                pipeline[nodes[id].stage].inferred.inputs.iter().filter(|own| own.stage() == Some(nodes[input].stage));
            !matches!(nodes[input].role, Role::Piece(..)) && of_stage.all(|own| plan.shares.contains_key(own))
        };
        nodes[id]
            .inputs
            .iter()
            .filter(|input| !is_only_cut(**input))
            .flat_map(|input| self.holders_of(*input))
            .collect()
    }
}
