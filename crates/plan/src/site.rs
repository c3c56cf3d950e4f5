//! What the run of any stage needs to know of its project.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ckb_model::Pattern;
use serde::{Deserialize, Serialize};

use crate::{FileSet, Pipeline, SparkSettings};

/// The project's folders, programs and settings as plain data, without its graph.
#[derive(Debug, Serialize, Deserialize)]
pub struct Site {
    /// Canonical.
    pub root: PathBuf,
    pub cache: PathBuf,
    /// The value of `PATH` for stages.
    pub path_variable: OsString,
    pub bash: Option<PathBuf>,
    pub python: Option<PathBuf>,
    pub spark: SparkSettings,
    /// The name of the stage that each `out` belongs to, or that of the member, as in `train.model`.
    pub outs: Arc<BTreeMap<PathBuf, String>>,
    /// The same for the outs of stages with `each`, the most specific first.
    pub out_patterns: Arc<Vec<(Pattern, String)>>,
    sources: Vec<FileSet>,
}

impl Site {
    /// The name of the stage whose `out` is this project path, or holds it.
    pub fn stage_at(&self, path: &Path) -> Option<&str> {
        let by_pattern =
            |path: &Path| self.out_patterns.iter().find(|(pattern, _)| pattern.matches(path)).map(|(_, name)| name);
        path.ancestors().find_map(|above| self.outs.get(above).or_else(|| by_pattern(above))).map(String::as_str)
    }

    /// Whether a project path is a declared source, or lies in one.
    pub fn is_in_source(&self, path: &Path) -> bool {
        self.sources.iter().any(|source| source.covers(path))
    }
}

impl Pipeline {
    /// It is made on first use.
    pub fn site(&self) -> &Arc<Site> {
        self.site.get_or_init(|| {
            let outs = self.outs.paths().map(|(path, input)| (path.to_owned(), self.name_of(input).to_owned()));
            Arc::new(Site {
                root: self.root.clone(),
                cache: self.cache.clone(),
                path_variable: self.programs.path_variable(),
                bash: self.programs.find(&self.root, "bash"),
                python: self.programs.python.clone().ok(),
                spark: self.spark.clone(),
                outs: Arc::new(outs.collect()),
                out_patterns: Arc::new(
                    self.outs
                        .patterns
                        .iter()
                        .map(|(pattern, input)| (pattern.clone(), self.name_of(*input).to_owned()))
                        .collect(),
                ),
                sources: self.sources.iter().map(|source| source.files.clone()).collect(),
            })
        })
    }
}
