//! The checked graph.

use std::collections::HashMap;
use std::ops::Index;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};

use ckb_model::{Digest, Params, Pattern, PieceFilter, ReadOptions};
use serde::{Deserialize, Serialize};

use crate::include::Documents;
use crate::outs::Outs;
use crate::{Action, Error, Glob, ParamsFile, Programs, PythonEnvironment, Result, Site, SparkSettings, Stage, paths};

/// The position of a stage in its pipeline.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct StageId(pub usize);

/// The position of a source in its pipeline.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SourceId(pub usize);

/// A stage, or some of its pieces, as a command line names it.
#[derive(Clone, Debug, PartialEq)]
pub struct Target {
    pub stage: StageId,
    pub pieces: Option<PieceFilter>,
}

impl From<StageId> for Target {
    fn from(stage: StageId) -> Self {
        Self { stage, pieces: None }
    }
}

/// Something that a stage can take by name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Input {
    Source(SourceId),
    /// A stage with one out. One with several is an input only by its members.
    Stage(StageId),
    /// By its position among the stage's outs.
    Member(StageId, usize),
}

impl Input {
    /// The stage that makes it.
    pub fn stage(self) -> Option<StageId> {
        match self {
            Self::Source(_) => None,
            Self::Stage(id) | Self::Member(id, _) => Some(id),
        }
    }
}

/// `ckb.yaml` with its code analysed: every name is resolved, and the stages have no cycle.
#[derive(Debug)]
pub struct Pipeline {
    /// Canonical.
    pub root: PathBuf,
    /// With their defaults.
    pub params: Params,
    pub params_files: Vec<ParamsFile>,
    pub sources: Vec<Source>,
    pub stages: Vec<Stage>,
    pub programs: Programs,
    /// The shared cache, as written.
    pub remote: Option<String>,
    pub spark: SparkSettings,
    /// That of the queries which name none.
    pub(crate) dialect: crate::Dialect,
    pub(crate) cache: PathBuf,
    /// Sources and stages, by their names in lower case.
    pub(crate) names: HashMap<String, Input>,
    pub(crate) outs: Outs,
    pub(crate) documents: Documents,
    pub(crate) site: OnceLock<Arc<Site>>,
    pub(crate) environment: Mutex<Option<Arc<PythonEnvironment>>>,
}

/// Named files that no stage makes.
#[derive(Debug)]
pub struct Source {
    pub name: String,
    /// For a source on S3 or HDFS, where a stage finds its copy.
    pub files: FileSet,
    /// If its path has axes. `files` is then a glob that has `*` for each.
    pub pattern: Option<Pattern>,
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
            Input::Member(id, position) => &self[id].declared.members[position].full_name,
        }
    }

    /// Names are unique ignoring case, so SQL and the command line need not keep it.
    pub(crate) fn input_named(&self, name: &str) -> Option<Input> {
        self.names.get(&name.to_ascii_lowercase()).copied()
    }

    /// One of a stage's several outs. Case does not count in their names either.
    pub(crate) fn member_named(&self, input: Input, name: &str) -> Option<Input> {
        let id = input.stage()?;
        let position = self[id].declared.members.iter().position(|member| member.name.eq_ignore_ascii_case(name))?;
        Some(Input::Member(id, position))
    }

    /// Shell variables and Python names keep their case.
    pub(crate) fn input_named_exactly(&self, name: &str) -> Option<Input> {
        self.input_named(name).filter(|input| self.name_of(*input) == name)
    }

    pub(crate) fn input_names(&self) -> impl Iterator<Item = &str> {
        let sources = self.sources.iter().map(|source| source.name.as_str());
        let members =
            self.stages.iter().flat_map(|stage| &stage.declared.members).map(|member| member.full_name.as_str());
        sources.chain(self.stages.iter().map(|stage| stage.name.as_str())).chain(members)
    }

    pub(crate) fn all_names(&self) -> impl Iterator<Item = &str> {
        self.input_names().chain(self.params.keys().map(String::as_str))
    }

    /// Splits `daily@2026-12-21` at its `@`. The `out` of a piece stands for that piece too.
    pub fn split_pieces<'a>(&'a self, text: &'a str, folder: &Path) -> Result<(&'a str, Option<PieceFilter>)> {
        if let Some((name, pieces)) = text.split_once('@')
            && let Some(input) = self.input_named(name.split('.').next().unwrap_or(name))
        {
            if input.stage().is_none_or(|id| self[id].declared.each.is_empty()) {
                return Err(Error::new(format!("`{name}` has no pieces")).hint("only a stage with `each` has"));
            }
            return Ok((name, Some(PieceFilter(pieces.to_owned()))));
        }
        let by_path =
            |base: &Path| self.outs.piece_at(&paths::within(&self.root, &paths::normalize(&base.join(text)))?);
        Ok(match by_path(folder).or_else(|| by_path(&self.root)).filter(|_| self.input_named(text).is_none()) {
            Some((input, pieces)) => (self.name_of(input), Some(pieces)),
            None => (text, None),
        })
    }

    pub fn name_of_target(&self, target: &Target) -> String {
        let name = &self[target.stage].name;
        target.pieces.as_ref().map_or_else(|| name.clone(), |pieces| format!("{name}@{}", pieces.0))
    }

    /// Like `target`, for a command that also takes pieces.
    pub fn target_or_pieces(&self, text: &str, folder: &Path) -> Result<Target> {
        let (name, pieces) = self.split_pieces(text, folder)?;
        Ok(Target { stage: self.target(name, folder)?, pieces })
    }

    /// A stage by its name, by that of a member, or by an `out` as seen from `folder` or from the project.
    pub fn target(&self, text: &str, folder: &Path) -> Result<StageId> {
        match self.find(text, folder) {
            Some(input) => input.stage().ok_or_else(|| Error::new(format!("`{text}` is a source, not a stage"))),
            None if text.split_once('@').is_some_and(|(name, _)| self.input_named(name).is_some()) => {
                Err(Error::new(format!("`{text}` names pieces, and this takes a whole stage")))
            }
            None => {
                let names = self.stages.iter().map(|stage| stage.name.as_str());
                Err(Error::new(format!("unknown stage `{text}`")).suggest(text, "stages", names))
            }
        }
    }

    /// A source, a stage or one of its outs, and the entry of it that `NAME.member` asks for if it is a folder.
    pub fn input_and_member<'a>(&self, text: &'a str, folder: &Path) -> Result<(Input, Option<&'a str>)> {
        if let Some(input) = self.input_named(text).or_else(|| self.find(text, folder)) {
            return Ok((input, None));
        }
        match text.split_once('.').and_then(|(name, member)| Some((self.input_named(name)?, member))) {
            Some((input, member)) => self.reach_into(input, member),
            None => {
                Err(Error::new(format!("unknown source or stage `{text}`")).suggest(text, "names", self.input_names()))
            }
        }
    }

    /// What `INPUT.member` is: one of several outs, or else an entry of a folder, which only a build can tell.
    pub(crate) fn reach_into<'a>(&self, input: Input, member: &'a str) -> Result<(Input, Option<&'a str>)> {
        let members = input.stage().map_or(&[][..], |id| &self[id].declared.members);
        if members.is_empty() {
            return Ok((input, Some(member)));
        }
        let (name, entry) = member.split_once('.').map_or((member, None), |(name, entry)| (name, Some(entry)));
        let found = self.member_named(input, name).ok_or_else(|| {
            let names = members.iter().map(|member| member.name.as_str());
            Error::new(format!("`{}` has no out `{name}`", self.name_of(input))).suggest(name, "outs", names)
        })?;
        Ok((found, entry))
    }

    fn find(&self, text: &str, folder: &Path) -> Option<Input> {
        let by_path = |base: &Path| self.outs.exactly(&paths::within(&self.root, &paths::normalize(&base.join(text)))?);
        let as_member =
            || text.split_once('.').and_then(|(name, member)| self.member_named(self.input_named(name)?, member));
        let named = self.input_named(text);
        named
            .filter(|input| input.stage().is_some())
            .or_else(|| by_path(folder))
            .or_else(|| by_path(&self.root))
            .or_else(as_member)
            .or(named)
    }

    /// The stages that nothing else uses.
    pub fn final_stages(&self) -> Vec<StageId> {
        let mut is_used = vec![false; self.stages.len()];
        self.stages.iter().flat_map(Stage::stage_inputs).for_each(|id| is_used[id.0] = true);
        self.stage_ids().filter(|id| !is_used[id.0]).collect()
    }

    /// Gives `error` the line of a key in `ckb.yaml`, or in the file that it includes.
    pub fn blame(&self, place: &[&str], error: Error) -> Error {
        self.documents.with(place).blame(place, error)
    }

    /// Gives an error of the engine the line at which the user wrote what it is about. `at` is a line and
    /// a column of the canonical text.
    pub fn blame_query(&self, stage: &Stage, at: Option<(u64, u64)>, error: Error) -> Error {
        let Action::Sql { query, written, .. } = &stage.action else { return error };
        let line = ckb_analysis::sql::line_of(&written.text, query, at, &error.cause);
        let place = ["stages", &stage.name, "sql"];
        self.documents.with(&place).blame_within(&place, Error { file: written.file.clone(), line, ..error })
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
