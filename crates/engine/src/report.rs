//! What became of a build.

use std::sync::Arc;

use ckb_model::{Key, Piece, PieceFilter, StageResult};
use ckb_plan::StageId;

use crate::{CheckReport, Failure, Placements};

/// What became of every node of a build.
pub struct Report {
    /// Each stage after its inputs, and then the pieces.
    pub nodes: Vec<NodeReport>,
    /// For each point, the position in `nodes` of each target.
    pub targets: Vec<Vec<usize>>,
}

impl Report {
    /// Each run, and each stage that has no piece to stand for it, in the order of the stages.
    pub fn listed(&self) -> impl Iterator<Item = &NodeReport> {
        let pieces_of = |node: &NodeReport| Vec::from_iter(node.pieces.iter().map(|piece| &self.nodes[*piece]));
        let stages = self.nodes.iter().filter(|node| node.piece.0.is_empty() && node.filter.is_none());
        let failed_selections =
            self.nodes.iter().filter(|node| node.filter.is_some() && matches!(node.outcome, Outcome::Failed(_)));
        stages
            .flat_map(move |node| node.is_listed.then_some(node).into_iter().chain(pieces_of(node)))
            .chain(failed_selections)
    }

    /// Whether everything that was needed has a result.
    pub fn is_whole(&self) -> bool {
        let targets = self.targets.iter().flatten().map(|node| &self.nodes[*node]);
        self.listed().chain(targets).all(|node| node.outcome.result().is_some())
    }
}

/// What became of one stage with one set of params, or of some of its pieces.
#[derive(Clone)]
pub struct NodeReport {
    pub stage: StageId,
    /// It has no values unless this is one piece.
    pub piece: Piece,
    /// Present for pieces that the request has named.
    pub filter: Option<PieceFilter>,
    pub inputs: Vec<usize>,
    /// Those of its pieces that were needed.
    pub pieces: Vec<usize>,
    /// False if its pieces stand for it.
    pub(crate) is_listed: bool,
    pub outcome: Outcome,
    /// Present with a result.
    pub key: Option<Key>,
    pub seconds: f64,
    /// What a cached result once took to make.
    pub seconds_saved: f64,
    pub reasons: Vec<String>,
    pub placements: Placements,
    pub checks: Vec<CheckReport>,
}

/// How a node of a build ended.
#[derive(Clone)]
pub enum Outcome {
    Ran(Arc<StageResult>),
    Cached(Arc<StageResult>),
    Failed(Arc<Failure>),
    /// An input failed, or the build stopped first.
    Blocked,
}

impl Outcome {
    pub fn result(&self) -> Option<&StageResult> {
        match self {
            Self::Ran(result) | Self::Cached(result) => Some(result),
            Self::Failed(_) | Self::Blocked => None,
        }
    }
}
