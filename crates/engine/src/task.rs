//! A run that the scheduler has decided on.

use ckb_model::Key;

use crate::nodes::NodeId;
use crate::recipe::Keyed;

/// A key that must be computed, all of whose inputs have their bytes.
pub struct Task {
    pub key: Key,
    pub node: NodeId,
    pub keyed: Keyed,
    pub cause: Cause,
    pub reasons: Vec<String>,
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
