//! One budget for all the queries of a process.

use std::sync::{Arc, OnceLock};

use arrow::compute::SortOptions;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::execution::memory_pool::{FairSpillPool, MemoryPool};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::{HashJoinExec, SortMergeJoinExec};
use sysinfo::{MemoryRefreshKind, ProcessesToUpdate, RefreshKind, System};

static LIMIT: OnceLock<u64> = OnceLock::new();

/// Counts only before the first query.
pub fn limit_memory(bytes: u64) {
    let _ = LIMIT.set(bytes);
}

/// Half by default, since the engine counts only its largest buffers, and other stages run beside it.
pub fn limit() -> u64 {
    *LIMIT.get_or_init(|| {
        let mut system =
            System::new_with_specifics(RefreshKind::nothing().with_memory(MemoryRefreshKind::nothing().with_ram()));
        let own = sysinfo::get_current_pid().ok().and_then(|pid| {
            system.refresh_processes_specifics(
                ProcessesToUpdate::Some(&[pid]),
                false,
                sysinfo::ProcessRefreshKind::nothing(),
            );
            system.process(pid)?.cgroup_limits()
        });
        let groups = own.into_iter().chain(system.cgroup_limits()).map(|group| group.total_memory);
        groups.chain([system.total_memory()]).filter(|bytes| *bytes > 0).min().unwrap_or(4 << 30) / 2
    })
}

pub fn pool() -> Arc<dyn MemoryPool> {
    static POOL: OnceLock<Arc<dyn MemoryPool>> = OnceLock::new();
    POOL.get_or_init(|| Arc::new(FairSpillPool::new(limit().try_into().unwrap_or(usize::MAX)))).clone()
}

/// A hash join cannot spill. The engine's own option for merge joins has no effect on one core.
#[derive(Debug)]
pub struct MergeJoins;

impl PhysicalOptimizerRule for MergeJoins {
    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, _: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        plan.transform_up(|node| {
            // Only a hash join knows how `NOT IN` treats nulls.
            let join =
                node.downcast_ref::<HashJoinExec>().filter(|join| !join.null_aware && !join.contains_projection());
            let Some(join) = join else { return Ok(Transformed::no(node)) };
            let merge = SortMergeJoinExec::try_new(
                join.left().clone(),
                join.right().clone(),
                join.on().to_vec(),
                join.filter().cloned(),
                *join.join_type(),
                vec![SortOptions::default(); join.on().len()],
                join.null_equality(),
            )?;
            Ok(Transformed::yes(Arc::new(merge) as _))
        })
        .data()
    }

    fn name(&self) -> &str {
        "merge_joins"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
