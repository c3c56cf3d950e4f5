//! The checked graph.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Index;
use std::path::{Path, PathBuf};

use ckb_analysis::mention::Mention;
use ckb_analysis::python::PythonCall;
use ckb_model::{Digest, Params, ReadOptions};

use crate::outs::Outs;
use crate::yaml::Document;
use crate::{Error, Glob, Programs, Result, Segment, SparkSettings, paths};

/// The position of a stage in its pipeline.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StageId(pub usize);

/// The position of a source in its pipeline.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SourceId(pub usize);

/// Something that a stage can take by name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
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
#[derive(Clone, Debug, PartialEq)]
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

/// A step of the pipeline, with what it declares and what its code was found to use.
#[derive(Debug, Default)]
pub struct Stage {
    pub name: String,
    pub action: Action,
    pub(crate) out: Option<PathBuf>,
    /// Each piece of code that the result depends on, under the name that a reason gives it.
    pub code: Vec<(String, Digest)>,
    /// The same with each Python definition whole, as ckb 0.1 keyed it, if that is any different.
    pub whole_code: Option<Vec<(String, Digest)>>,
    /// The versions of the interpreter and of the packages that the code imports.
    pub runtime: BTreeSet<(String, String)>,
    pub params: BTreeSet<String>,
    /// For a param that a function only subscripts with constants, the keys that lead to what it takes.
    pub param_entries: BTreeMap<String, BTreeSet<Vec<String>>>,
    pub inputs: BTreeSet<Input>,
    /// The columns that a function gets of an input, if not all.
    pub columns: BTreeMap<String, Vec<String>>,
    pub files: Vec<FileInput>,
    pub env: BTreeSet<String>,
    pub tools: Vec<String>,
    /// Why it runs in every invocation, if it does.
    pub always: Option<String>,
    pub cpus: Option<usize>,
    pub uses_spark: bool,
    /// What is wrong with its interpreter. It stops only a command that needs this stage.
    pub problem: Option<Error>,
    /// `isolate: false`.
    pub in_project: bool,
    /// The code may leave its folder, so relative paths would not serve it.
    pub changes_folder: bool,
    /// The project's folders that the scripts of a command must find ahead on `PYTHONPATH`.
    pub installed_folders: Vec<PathBuf>,
    /// Some Python code is imported from where it is, and not from a copy.
    pub imports_in_place: bool,
    /// The inputs that the code reads at their `out` in the project itself.
    pub reads_placed: BTreeSet<StageId>,
    /// Project paths that the code visibly writes or removes.
    pub written: BTreeSet<PathBuf>,
    pub virtualenvs: BTreeSet<PathBuf>,
    pub warnings: BTreeSet<Warning>,
    pub(crate) has_uses: bool,
    /// The inputs that the code names by their paths, or `uses` lists.
    pub by_path: BTreeSet<Input>,
    /// The inputs whose `out` the code names only in passing.
    pub(crate) doubtful_inputs: BTreeSet<StageId>,
    /// Paths that are known only once the params are.
    pub(crate) param_paths: Vec<Mention>,
}

/// The code of a stage.
#[derive(Debug)]
pub enum Action {
    Sql {
        /// The canonical text, which is both what is keyed and what runs.
        query: String,
        written: WrittenQuery,
        tables: Vec<TableName>,
        /// The same text in pieces, if it is in Spark's dialect.
        on_spark: Option<Vec<Segment>>,
    },
    Python(Box<PythonCall>),
    Run {
        command: String,
    },
}

/// A query as the user wrote it, for messages.
#[derive(Debug, Default)]
pub struct WrittenQuery {
    pub text: String,
    /// `None` if it is in the pipeline file.
    pub file: Option<PathBuf>,
}

impl Default for Action {
    fn default() -> Self {
        Self::Run { command: String::new() }
    }
}

impl Action {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Sql { .. } => "sql",
            Self::Python(_) => "python",
            Self::Run { .. } => "run",
        }
    }
}

/// A table that a query reads.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableName {
    /// As the engine will ask for it: in lower case, unless it was quoted.
    pub name: String,
    pub member: Option<String>,
    pub input: Input,
}

/// Something in the code that will not do what its author expects.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Warning {
    OutsideFolder(PathBuf),
    Url(String),
    /// The code lists a folder, of which its private folder has only a part.
    PartialListing(PathBuf),
    /// A variable that is not set, and the name that it is probably a slip for.
    Misspelt(String, String),
    /// The call by which the code reads the date.
    Clock(String),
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

impl Stage {
    pub fn stage_inputs(&self) -> impl Iterator<Item = StageId> + '_ {
        self.inputs.iter().filter_map(|input| match input {
            Input::Stage(id) => Some(*id),
            Input::Source(_) => None,
        })
    }

    /// False where the stage runs every time anyway, or `uses` has settled the matter.
    pub(crate) fn deserves(&self, warning: &Warning) -> bool {
        match warning {
            Warning::OutsideFolder(folder) => {
                self.always.is_none() && !self.files.iter().any(|file| file.files.covers(folder))
            }
            Warning::Url(_) | Warning::Clock(_) => self.always.is_none(),
            Warning::PartialListing(_) => !self.has_uses && !self.in_project,
            Warning::Misspelt(..) => true,
        }
    }

    /// Whether the code writes its result itself, and does not return it.
    pub fn sees_out(&self) -> bool {
        match &self.action {
            Action::Sql { .. } => false,
            Action::Python(call) => call.arguments.iter().any(|argument| argument.name == "out"),
            Action::Run { .. } => true,
        }
    }

    /// Whether its result is what a Python function returned, which ckb's worker then wrote.
    pub fn returns_from_python(&self) -> bool {
        matches!(self.action, Action::Python(_)) && !self.sees_out()
    }

    /// Whether ckb reads inputs for it, so that the options of sources matter.
    pub fn reads_tables(&self) -> bool {
        !matches!(self.action, Action::Run { .. })
    }

    /// Whether the code is handed paths, and so can tell where its inputs are.
    pub fn sees_paths(&self) -> bool {
        !matches!(self.action, Action::Sql { .. })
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
