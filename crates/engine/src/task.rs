//! A run that the scheduler has decided on.

use ckb_model::Key;

use crate::nodes::{Node, NodeId};
use crate::recipe::Keyed;

/// A key that must be computed, all of whose inputs have their bytes.
pub struct Task {
    pub key: Key,
    pub id: NodeId,
    /// A copy, since the graph may grow while the task runs on another thread.
    pub node: Node,
    pub keyed: Keyed,
    pub cause: Cause,
    pub reasons: Vec<String>,
    /// The key whose lock it needs, once that has been worked out.
    pub lock: Option<Key>,
}

/// Why a task must run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    NoRecord,
    Always(String),
    Forced,
    Evicted,
    Damaged,
}
