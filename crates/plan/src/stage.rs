//! A stage: what `ckb.yaml` says of it, and what its code was found to use.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use ckb_analysis::mention::{Load, Mention};
use ckb_analysis::python::PythonCall;
use ckb_analysis::spark_sql;
use ckb_analysis::sql::Dialect;
use ckb_model::{Digest, Params, Piece, Value, value_at};
use serde::{Deserialize, Serialize};

use crate::{Axis, Binding, Check, Error, FileInput, FileSet, Ignored, Input, Member, Segment, StageId, Window};

/// A step of the pipeline.
#[derive(Debug, Default)]
pub struct Stage {
    pub name: String,
    pub action: Action,
    pub declared: Declared,
    pub inferred: Inferred,
    /// Those of the sources that it reads, and then its own. They are in no key of its runs.
    pub checks: Vec<Arc<Check>>,
}

/// The keys of a stage in `ckb.yaml`, other than its code. Analysis changes none of them.
#[derive(Debug, Default)]
pub struct Declared {
    /// With `returns`, the folder of the members that have no path of their own.
    pub(crate) out: Option<PathBuf>,
    /// Empty unless it has several outs, or `returns`.
    pub members: Vec<Member>,
    /// Whether a command gets `$out_NAME` for each member.
    pub has_out_variables: bool,
    pub with: BTreeMap<String, Binding>,
    pub each: Vec<Axis>,
    pub windows: BTreeMap<Input, Window>,
    pub(crate) uses: Vec<String>,
    /// The params and leaves that it gets of a params file, if not all.
    pub params: Option<Vec<Vec<String>>>,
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
    /// For each param, the keys that lead to what the stage takes of it. No keys at all stand for the whole.
    pub params: BTreeMap<String, BTreeSet<Vec<String>>>,
    /// The axes that a query names as it would a column. An input that is cut by one gets that column, if it has none.
    pub axis_columns: Vec<String>,
    /// The inputs that only give the values of an axis, as far as the code shows.
    pub only_for_values: BTreeSet<Input>,
    /// What the code takes as an argument or a variable, by that name.
    pub names: BTreeMap<String, Binding>,
    pub inputs: BTreeSet<Input>,
    /// The inputs that the code takes by name, or `uses` lists. They count even if a run leaves them alone.
    pub named_inputs: BTreeSet<Input>,
    /// The inputs that the code names by their paths, or `uses` lists.
    pub by_path: BTreeSet<Input>,
    /// The inputs that the code reads at their `out` in the project itself.
    pub reads_placed: BTreeSet<Input>,
    /// The inputs whose `out` the code names only in passing.
    pub(crate) doubtful_inputs: BTreeSet<Input>,
    pub files: Vec<FileInput>,
    /// Those of the files that `uses` lists. Any other that is no code is a guess, which a watched run does without.
    pub listed_files: Vec<FileSet>,
    /// The calls by which its Python code loads config files. `None` if it may read such a file again.
    pub loads: Option<Vec<Load>>,
    /// Paths that are known only once the params are.
    pub(crate) param_paths: Vec<Mention>,
    pub env: BTreeSet<String>,
    pub uses_spark: bool,
    /// How its query or its Spark code asks for the time, as in `the query uses now()`.
    pub(crate) clock: Option<String>,
    /// The corrections to the SQL engine that could change its answer, which are in its key.
    pub corrections: BTreeSet<&'static str>,
    /// Whether others could, if a column that it names is a timestamp or a list.
    pub may_turn_on_types: bool,
    pub paths: PathNeeds,
    /// What is wrong with its interpreter. It stops only a command that needs this stage.
    pub problem: Option<Error>,
    pub warnings: BTreeSet<Warning>,
}

impl Inferred {
    /// `path` is a param's name, and the keys that lead into it.
    pub(crate) fn use_param(&mut self, path: &[String]) {
        if let Some((name, keys)) = path.split_first() {
            self.params.entry(name.clone()).or_default().insert(keys.to_vec());
        }
    }

    /// Whether the key holds any of the param or leaf at `path`.
    pub fn takes_param(&self, path: &[String]) -> bool {
        let Some((name, keys)) = path.split_first() else { return false };
        self.params.get(name).is_some_and(|entries| entries.iter().any(|entry| crate::overlap(entry, keys)))
    }

    /// Whether it takes less than the whole of some param.
    pub fn narrows_params(&self) -> bool {
        self.params.values().any(|entries| !entries.contains(&Vec::new()))
    }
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
        dialect: Dialect,
        written: WrittenQuery,
        tables: Vec<TableName>,
        /// The same text in pieces, if Spark runs it.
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
    /// The source, stage or out that it is.
    pub input: String,
    /// The entry of that, if the table is one entry of a folder.
    pub entry: Option<String>,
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
    /// The stages that make its inputs, each once.
    pub fn stage_inputs(&self) -> impl Iterator<Item = StageId> + '_ {
        let mut last = None;
        self.inferred.inputs.iter().filter_map(|input| input.stage()).filter(move |id| last.replace(*id) != Some(*id))
    }

    /// The params and the values of axes that the code is given, by the names that it has for them.
    pub fn given_params(&self, params: &Params, piece: &Piece) -> Params {
        let value = |(name, binding): (&String, &Binding)| match binding {
            Binding::Param(path) if path.is_empty() => Some((name.clone(), Value::Map(params.clone()))),
            Binding::Param(path) => Some((name.clone(), value_at(params, path)?.clone())),
            Binding::Axis => Some((name.clone(), piece.get(name)?.as_param())),
            _ => None,
        };
        self.inferred.names.iter().filter_map(value).collect()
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
        let call = self
            .given_params(params, &Piece::default())
            .values()
            .flat_map(Value::texts)
            .find_map(spark_sql::clock_in)?;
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
