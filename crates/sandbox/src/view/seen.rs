//! What a watched run was seen to do.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use ckb_model::{Fact, Read};
use serde::{Deserialize, Serialize};

use super::Opening;
use crate::project_files::CTIME;

/// The outcome of a watch. Paths are named as in a [`Read`], unless said otherwise.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Seen {
    /// Each with what [`crate::ProjectFiles::glance`] gave when it was first read. One of a result has `Unknown`.
    pub reads: BTreeMap<Read, Fact>,
    /// Whether only Python or R asked for the times in [`Read::Order`]. They do whenever they test for a file.
    pub is_order_doubtful: bool,
    /// The real folders of Python packages, each with the entries in it that were opened.
    pub packages: BTreeMap<PathBuf, BTreeSet<String>>,
    pub has_changed_packages: bool,
    /// The files that were opened by way of the private folder.
    pub opened_privately: BTreeSet<PathBuf>,
    /// Each time that a YAML, JSON or TOML file was opened.
    pub openings: BTreeMap<PathBuf, Vec<Opening>>,
    /// What the run wrote outside the private folder.
    pub written: BTreeSet<PathBuf>,
    /// The files outside the private folder that it made hard links to.
    pub hard_linked: BTreeSet<PathBuf>,
    /// The makers of the given outs that were read at their place in the project itself.
    pub read_in_place: BTreeSet<String>,
    /// The paths in outs that were not given and were asked for, each with its maker.
    pub trespasses: BTreeMap<PathBuf, String>,
    /// The folders whose listings left out such outs, each with their makers.
    pub partial_listings: BTreeMap<PathBuf, BTreeSet<String>>,
    /// Whether a process that is not watched may have read the private folder.
    pub is_shared: bool,
    /// Why there may be reads that were not seen.
    pub blind_spot: Option<String>,
    /// A setuid program that was run, and could not gain its rights.
    pub setuid_program: Option<PathBuf>,
    /// Large files that had to be copied, with their sizes.
    pub copied: Vec<(PathBuf, u64)>,
}

impl Seen {
    /// Whether two stamps of a file show no write. A hard link to it changes its ctime, and nothing in it.
    pub fn is_unwritten(&self, path: &Path, at_first: &Fact, now: &Fact) -> bool {
        match (at_first, now) {
            (Fact::Text(at_first), Fact::Text(now)) if self.hard_linked.contains(path) => {
                at_first.split(CTIME).next() == now.split(CTIME).next()
            }
            _ => at_first == now,
        }
    }
}
