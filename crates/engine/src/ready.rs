//! The tasks that can start, with the one that has the longest chain of work after it first.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::nodes::{Graph, Role};
use crate::task::Task;
use crate::{Project, Result};

/// For a stage that has never run. With no history at all, the deepest chain goes first.
const ASSUMED_SECONDS: f64 = 1.0;

#[derive(Default)]
pub struct Ready {
    /// By their chains, and then in the order in which they came.
    tasks: BTreeMap<(Reverse<u64>, usize), Task>,
    added: usize,
    /// For each node but the pieces, the hundredths of a second from its start to the end of the build. Worked out
    /// when a task first needs it.
    chains: Vec<u64>,
}

impl Ready {
    pub fn add(&mut self, project: &Project, graph: &Graph, task: Task) -> Result<()> {
        if self.chains.is_empty() {
            self.chains = vec![0; graph.nodes.partition_point(|node| !matches!(node.role, Role::Piece(..)))];
            for id in (0..self.chains.len()).rev() {
                let name = &project.pipeline[graph.nodes[id].stage].name;
                let seconds = project.cache.store.last_seconds(name)?.unwrap_or(ASSUMED_SECONDS);
                let after =
                    graph.consumers[id].iter().filter_map(|consumer| self.chains.get(*consumer)).max().unwrap_or(&0);
                self.chains[id] = after + 1 + (seconds * 100.0) as u64;
            }
        }
        let id = if let Role::Piece(all, _) = task.node.role { all } else { task.id };
        self.added += 1;
        self.tasks.insert((Reverse(self.chains[id]), self.added), task);
        Ok(())
    }

    pub fn first(&self) -> Option<&Task> {
        self.tasks.first_key_value().map(|(_, task)| task)
    }

    pub fn take_first(&mut self) -> Option<Task> {
        self.tasks.pop_first().map(|(_, task)| task)
    }

    pub fn len(&self) -> usize {
        self.tasks.len()
    }

    pub fn is_empty(&self) -> bool {
        self.tasks.is_empty()
    }
}
