//! The checked graph.

use std::collections::HashMap;
use std::ops::Index;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};

use ckb_model::{Digest, Params, ReadOptions};
use serde::{Deserialize, Serialize};

use crate::outs::Outs;
use crate::yaml::Document;
use crate::{Action, Error, Glob, Programs, PythonEnvironment, Result, Site, SparkSettings, Stage, paths};

/// The position of a stage in its pipeline.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct StageId(pub usize);

/// The position of a source in its pipeline.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SourceId(pub usize);

/// Something that a stage can take by name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Input {
    Source(SourceId),
    Stage(StageId),
}

/// `ckb.yaml` with its code analysed: every name is resolved, and the stages have no cycle.
#[derive(Debug)]
pub struct Pipeline {
    /// Canonical.
    pub root: PathBuf,
    pub params: Params,
    pub sources: Vec<Source>,
    pub stages: Vec<Stage>,
    pub programs: Programs,
    /// The shared cache, as written.
    pub remote: Option<String>,
    pub spark: SparkSettings,
    pub(crate) cache: PathBuf,
    /// Sources and stages, by their names in lower case.
    pub(crate) names: HashMap<String, Input>,
    pub(crate) outs: Outs,
    pub(crate) document: Document,
    pub(crate) site: OnceLock<Arc<Site>>,
    pub(crate) environment: Mutex<Option<Arc<PythonEnvironment>>>,
}

/// Named files that no stage makes.
#[derive(Debug)]
pub struct Source {
    pub name: String,
    /// For a source on S3 or HDFS, where a stage finds its copy.
    pub files: FileSet,
    /// Of a source on S3 or HDFS; for a glob, up to the first wildcard.
    pub url: Option<String>,
    pub options: ReadOptions,
}

/// Relative to the project, unless absolute.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum FileSet {
    Path(PathBuf),
    Glob(Glob),
}

impl FileSet {
    /// A name with brackets or stars that exists as it is written is no glob.
    pub fn new(root: &Path, path: PathBuf) -> Self {
        match Glob::new(&path) {
            Some(glob) if !root.join(&path).exists() => Self::Glob(glob),
            _ => Self::Path(path),
        }
    }

    pub fn written(&self) -> &Path {
        match self {
            Self::Path(path) if path.as_os_str().is_empty() => Path::new("."),
            Self::Path(path) => path,
            Self::Glob(glob) => glob.pattern(),
        }
    }

    pub fn covers(&self, path: &Path) -> bool {
        match self {
            Self::Path(own) => path.starts_with(own) && paths::is_inside(own) == paths::is_inside(path),
            Self::Glob(glob) => glob.covers(path),
        }
    }
}

/// Files that a stage reads without their being a source or a result.
#[derive(Clone, Debug, PartialEq)]
pub struct FileInput {
    pub files: FileSet,
    pub role: Role,
}

/// How a file enters a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Keyed by its bytes.
    Data,
    /// Keyed by what the analysis made of it, which holds for the bytes with this digest.
    Code(Digest),
}

impl Index<StageId> for Pipeline {
    type Output = Stage;

    fn index(&self, id: StageId) -> &Stage {
        &self.stages[id.0]
    }
}

impl Index<SourceId> for Pipeline {
    type Output = Source;

    fn index(&self, id: SourceId) -> &Source {
        &self.sources[id.0]
    }
}

impl Pipeline {
    pub fn stage_ids(&self) -> impl Iterator<Item = StageId> + use<> {
        (0..self.stages.len()).map(StageId)
    }

    pub fn name_of(&self, input: Input) -> &str {
        match input {
            Input::Source(id) => &self[id].name,
            Input::Stage(id) => &self[id].name,
        }
    }

    /// Names are unique ignoring case, so SQL and the command line need not keep it.
    pub(crate) fn input_named(&self, name: &str) -> Option<Input> {
        self.names.get(&name.to_ascii_lowercase()).copied()
    }

    /// Shell variables and Python names keep their case.
    pub(crate) fn input_named_exactly(&self, name: &str) -> Option<Input> {
        self.input_named(name).filter(|input| self.name_of(*input) == name)
    }

    pub(crate) fn input_names(&self) -> impl Iterator<Item = &str> {
        let sources = self.sources.iter().map(|source| source.name.as_str());
        sources.chain(self.stages.iter().map(|stage| stage.name.as_str()))
    }

    pub(crate) fn all_names(&self) -> impl Iterator<Item = &str> {
        self.input_names().chain(self.params.keys().map(String::as_str))
    }

    /// A stage by its name, or by its `out` as seen from `folder` or from the project.
    pub fn target(&self, text: &str, folder: &Path) -> Result<StageId> {
        let by_path = |base: &Path| self.outs.exactly(&paths::within(&self.root, &paths::normalize(&base.join(text)))?);
        match self.input_named(text) {
            Some(Input::Stage(id)) => Ok(id),
            named => by_path(folder).or_else(|| by_path(&self.root)).ok_or_else(|| match named {
                Some(_) => Error::new(format!("`{text}` is a source, not a stage")),
                None => Error::new(format!("unknown stage `{text}`")).suggest(
                    text,
                    "stages",
                    self.stages.iter().map(|stage| stage.name.as_str()),
                ),
            }),
        }
    }

    /// A source or a stage, and the member of it that `NAME.member` asks for.
    pub fn input_and_member<'a>(&self, text: &'a str, folder: &Path) -> Result<(Input, Option<&'a str>)> {
        if let Some(input) = self.input_named(text).or(self.target(text, folder).ok().map(Input::Stage)) {
            return Ok((input, None));
        }
        let member = text.split_once('.').and_then(|(name, member)| Some((self.input_named(name)?, Some(member))));
        member.ok_or_else(|| {
            Error::new(format!("unknown source or stage `{text}`")).suggest(text, "names", self.input_names())
        })
    }

    /// The stages that nothing else uses.
    pub fn final_stages(&self) -> Vec<StageId> {
        let mut is_used = vec![false; self.stages.len()];
        self.stages.iter().flat_map(Stage::stage_inputs).for_each(|id| is_used[id.0] = true);
        self.stage_ids().filter(|id| !is_used[id.0]).collect()
    }

    /// Gives `error` the line of a key in `ckb.yaml`.
    pub fn blame(&self, place: &[&str], error: Error) -> Error {
        self.document.blame(place, error)
    }

    /// Gives an error of the engine the line at which the user wrote what it is about. `at` is a line and
    /// a column of the canonical text.
    pub fn blame_query(&self, stage: &Stage, at: Option<(u64, u64)>, error: Error) -> Error {
        let Action::Sql { query, written, .. } = &stage.action else { return error };
        let line = ckb_analysis::sql::line_of(&written.text, query, at, &error.cause);
        self.document.blame_within(&["stages", &stage.name, "sql"], Error { file: written.file.clone(), line, ..error })
    }

    /// Whether a folder or a glob passes over this full path, because it is never data.
    pub fn is_never_data(&self, path: &Path, is_folder: bool) -> bool {
        let name = path.file_name().unwrap_or_default();
        name == ".git"
            || name == ".DS_Store"
            || is_folder
                && (name == ".ckb" || name == "__pycache__" || path == self.cache || paths::is_virtualenv(path))
    }

    /// Whether a project path is a declared source, or lies in one.
    pub fn is_in_source(&self, path: &Path) -> bool {
        self.sources.iter().any(|source| source.files.covers(path))
    }
}
