//! A stage: what `ckb.yaml` says of it, and what its code was found to use.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use ckb_analysis::mention::Mention;
use ckb_analysis::python::PythonCall;
use ckb_analysis::spark_sql;
use ckb_model::{Digest, Params, Value};
use serde::{Deserialize, Serialize};

use crate::{Error, FileInput, FileSet, Ignored, Input, Segment, StageId};

/// A step of the pipeline.
#[derive(Debug, Default)]
pub struct Stage {
    pub name: String,
    pub action: Action,
    pub declared: Declared,
    pub inferred: Inferred,
}

/// The keys of a stage in `ckb.yaml`, other than its code. Analysis changes none of them.
#[derive(Debug, Default)]
pub struct Declared {
    pub(crate) out: Option<PathBuf>,
    pub(crate) uses: Vec<String>,
    /// The columns that a function gets of an input, if not all.
    pub columns: BTreeMap<String, Vec<String>>,
    pub tools: Vec<String>,
    pub(crate) always: bool,
    pub cpus: Option<usize>,
    /// `isolate: false`.
    pub in_project: bool,
    /// `watch: false`.
    pub is_unwatched: bool,
    /// With the entries at the top of the pipeline.
    pub ignored: Arc<Ignored>,
    /// The folder that outlives a failed run.
    pub state: Option<PathBuf>,
}

/// What a stage depends on, as far as its code shows. Each list takes in what `uses` and `env` add to it.
#[derive(Debug, Default)]
pub struct Inferred {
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
    /// The inputs that the code takes by name, or `uses` lists. They count even if a run leaves them alone.
    pub named_inputs: BTreeSet<Input>,
    /// The inputs that the code names by their paths, or `uses` lists.
    pub by_path: BTreeSet<Input>,
    /// The inputs that the code reads at their `out` in the project itself.
    pub reads_placed: BTreeSet<StageId>,
    /// The inputs whose `out` the code names only in passing.
    pub(crate) doubtful_inputs: BTreeSet<StageId>,
    pub files: Vec<FileInput>,
    /// Those of the files that `uses` lists. Any other that is no code is a guess, which a watched run does without.
    pub listed_files: Vec<FileSet>,
    /// Paths that are known only once the params are.
    pub(crate) param_paths: Vec<Mention>,
    pub env: BTreeSet<String>,
    pub uses_spark: bool,
    /// How its query or its Spark code asks for the time, as in `the query uses now()`.
    pub(crate) clock: Option<String>,
    pub paths: PathNeeds,
    /// What is wrong with its interpreter. It stops only a command that needs this stage.
    pub problem: Option<Error>,
    pub warnings: BTreeSet<Warning>,
}

/// What the code needs of the folder that it runs in, besides its inputs. None of it is in the key.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PathNeeds {
    /// The code may leave its folder, so relative paths would not serve it.
    pub changes_folder: bool,
    /// The project's folders that the scripts of a command must find ahead on `PYTHONPATH`.
    pub installed_folders: Vec<PathBuf>,
    /// Some Python code is imported from where it is, and not from a copy.
    pub imports_in_place: bool,
    /// Project paths that the code visibly writes or removes.
    pub written: BTreeSet<PathBuf>,
    pub virtualenvs: BTreeSet<PathBuf>,
    /// The variables that a command expands outside quotes.
    pub unquoted_variables: BTreeSet<String>,
}

/// The code of a stage.
#[derive(Clone, Debug, Serialize, Deserialize)]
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
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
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
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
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

impl Stage {
    pub fn stage_inputs(&self) -> impl Iterator<Item = StageId> + '_ {
        self.inferred.inputs.iter().filter_map(|input| match input {
            Input::Stage(id) => Some(*id),
            Input::Source(_) => None,
        })
    }

    /// Why it runs in every invocation with these params, if it does.
    pub fn always(&self, params: &Params) -> Option<String> {
        if self.declared.always {
            return Some("always: true".to_owned());
        }
        if let Some(clock) = &self.inferred.clock {
            return Some(format!("always: {clock}"));
        }
        if !self.inferred.uses_spark || !self.sees_paths() {
            return None;
        }
        // A function may hand Spark a param such as `day < current_date`.
        let values = self.inferred.params.iter().filter_map(|name| params.get(name));
        let call = values.flat_map(Value::texts).find_map(spark_sql::clock_in)?;
        Some(format!("always: the code uses {call}"))
    }

    /// False where the stage runs every time anyway, or `uses` has settled the matter.
    pub(crate) fn deserves(&self, warning: &Warning) -> bool {
        let is_cached = !self.declared.always && self.inferred.clock.is_none();
        match warning {
            Warning::OutsideFolder(folder) => {
                is_cached && !self.inferred.files.iter().any(|file| file.files.covers(folder))
            }
            Warning::Url(_) | Warning::Clock(_) => is_cached,
            Warning::PartialListing(_) => self.declared.uses.is_empty() && !self.declared.in_project,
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
