//! The reads of watched runs: recording them when a run ends, and checking them at a lookup.

mod answers;
mod config_files;
pub(crate) mod members;
mod order;
mod packages;
mod record;
mod values;

use std::sync::Arc;

pub(crate) use answers::Answers;
use ckb_plan::{Ignored, Site};
use ckb_sandbox::ProjectFiles;
pub(crate) use record::record;

/// The project as a stage with these entries under `ignore` sees it.
pub fn project_files(site: &Site, ignored: &Arc<Ignored>) -> ProjectFiles {
    let (root, ignored) = (site.root.clone(), ignored.clone());
    ProjectFiles {
        root: site.root.clone(),
        cache: site.cache.clone(),
        outs: site.outs.clone(),
        out_patterns: site.out_patterns.clone(),
        is_ignored: Arc::new(move |path| ignored.entry_for(&root, path).is_some()),
    }
}
