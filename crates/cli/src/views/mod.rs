//! What several commands say of a project: its graph, results, metrics, differences and sweeps.

pub mod changes;
pub mod checks;
pub mod estimate;
pub mod metrics;
pub mod outline;
pub mod page;
pub mod points;
pub mod result;
