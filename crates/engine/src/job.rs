//! One run of one stage, as plain data that could be sent down a pipe.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use ckb_model::{Form, Params, Piece, ReadOptions, Shape, TableFormat, Value, value_at};
use ckb_plan::{
    Action, Binding, FileSet, Ignored, PathNeeds, Pipeline, PythonCall, Rewritten, Role, Site, is_locale_variable,
};
use ckb_sandbox::OutFolder;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::recipe::{Keyed, Occasion};
use crate::{Dependency, Failure, GatherKind, InputFile, Scanned};

/// All that a runner is told about a run. What it may ask for along the way is in [`crate::Host`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Job {
    pub site: Arc<Site>,
    /// The stage's name.
    pub stage: String,
    /// Whether the stage has `each`.
    pub is_piece: bool,
    pub action: Action,
    /// Those that the code takes, by the names that it has for them.
    #[serde(serialize_with = "write_params", deserialize_with = "read_params")]
    pub params: Params,
    /// The JSON of those whose maps a params file has in another order, or with keys that are no text.
    pub params_as_in_files: BTreeMap<String, String>,
    /// The params files that it finds in another form than the project has.
    pub rewritten: Vec<Rewritten>,
    pub inputs: Vec<JobInput>,
    /// The inputs that the code takes by name, by the names that it has for them.
    pub names: BTreeMap<String, Named>,
    /// One, unless the stage has members.
    pub outs: Vec<Out>,
    /// Whether the code writes at its outs itself, and does not return its result.
    pub writes_outs: bool,
    /// Whether a command gets `$out_NAME` for each member.
    pub has_out_variables: bool,
    /// How many threads the stage can keep busy without crowding the others.
    pub threads: usize,
    /// `isolate: false`.
    pub in_project: bool,
    pub uses_spark: bool,
    /// Whether analysis has found Python code in it.
    pub runs_python: bool,
    /// The locale variables that the stage takes from the user. The others are fixed.
    pub own_locale: BTreeSet<String>,
    pub paths: PathNeeds,
    /// The functions that may have put objects into its pickled inputs.
    pub picklers: Vec<Pickler>,
    pub is_watched: bool,
    /// The files that its code names and that it is not given ahead, since a watched run gets what it asks for.
    pub guesses: Vec<FileSet>,
    pub ignored: Arc<Ignored>,
    pub state: Option<State>,
    /// Present if a person attends the run.
    pub terminal: Option<Terminal>,
}

/// A folder that outlives a failed run.
#[derive(Debug, Serialize, Deserialize)]
pub struct State {
    /// Where the code expects it.
    pub path: PathBuf,
    /// Where the runner may keep it, with anything else that the next attempt needs. It may not exist yet.
    pub folder: PathBuf,
}

/// What a run does with the terminal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Terminal {
    /// It opens a shell in place of the stage's code.
    Shell,
    /// It runs the code, and an exception opens a debugger.
    Debug,
}

/// What a name in the code stands for, by the names of the job's inputs.
#[derive(Debug, Serialize, Deserialize)]
pub enum Named {
    /// With the name of an entry, if it stands for one entry of a folder.
    Input(String, Option<String>),
    /// All the outs of a stage: each member's name, and its input.
    Members(Vec<(String, String)>),
}

/// Where a stage's result, or a member of it, belongs in the project.
#[derive(Debug, Serialize, Deserialize)]
pub struct Out {
    /// Less the extension, if that is known only from the result.
    pub path: PathBuf,
    /// Whether the stage has the key `out`.
    pub is_declared: bool,
    pub member: Option<String>,
    /// Who finds a folder there from the start, if anyone does.
    pub folder: Option<OutFolder>,
    /// Whether a returned result is to be pickled, whatever it is.
    pub wants_pickle: bool,
}

/// Something that a stage is known to read, with its files as they were just before the run.
#[derive(Debug, Serialize, Deserialize)]
pub struct JobInput {
    /// Empty unless it is a source or a result.
    pub name: String,
    pub kind: InputKind,
    /// Where the code expects it, which may be a glob.
    pub path: PathBuf,
    /// The folder below which the names of its files count.
    pub base: PathBuf,
    pub found: Vec<InputFile>,
    /// The columns that a function gets of it, if not all.
    pub columns: Option<Vec<String>>,
    /// Whether the code may open its files by itself, besides being given its table.
    pub may_open: bool,
    /// Whether it is only the part of an input that belongs to this piece.
    pub is_share: bool,
    pub gather: Option<Gathered>,
    /// Whether it is a group of text files that differ in layout. It is kept as Parquet, and the code gets it in the format of its path.
    pub as_text: bool,
}

/// The pieces of an input that is gathered.
#[derive(Debug, Serialize, Deserialize)]
pub struct Gathered {
    pub kind: GatherKind,
    /// Empty for a query, which gets only the table.
    pub pieces: Vec<GatheredPiece>,
}

/// One piece of a gather.
#[derive(Debug, Serialize, Deserialize)]
pub struct GatheredPiece {
    /// For the gathered axes.
    pub values: Piece,
    pub form: Form,
    /// The folder below which the names of its files count, or its one file.
    pub base: PathBuf,
    /// Where the code expects each of its files.
    pub files: Vec<PathBuf>,
}

/// What an input is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum InputKind {
    Source {
        has_url: bool,
        has_read_options: bool,
    },
    Result {
        form: Form,
        shape: Shape,
        /// Whether a Python function returned it, so that ckb's own worker wrote it.
        is_returned: bool,
    },
    Code,
    /// Files that are neither a source nor a result.
    Data,
}

/// A function whose objects a pickled input may hold.
#[derive(Debug, Serialize, Deserialize)]
pub struct Pickler {
    pub call: PythonCall,
    /// Whether the pickle may name its classes and functions, so that its code must be there to load it.
    pub is_named: bool,
}

impl Job {
    pub(crate) fn new(
        pipeline: &Pipeline,
        keyed: &Keyed,
        inputs: &[Scanned],
        threads: usize,
        gather_kind: &dyn Fn(&Scanned) -> GatherKind,
    ) -> Self {
        let Occasion { stage, params, piece, .. } = &keyed.occasion;
        let stage = &pipeline[*stage];
        let gathered = |input: &Scanned| match stage.sees_paths() {
            true => Gathered { kind: gather_kind(input), pieces: gathered_pieces(pipeline, input) },
            false => Gathered { kind: GatherKind::Table, pieces: Vec::new() },
        };
        let describe = |input: &Scanned| {
            let name = input.name(pipeline);
            Some(JobInput {
                name: name.to_owned(),
                kind: kind_of(pipeline, &input.what)?,
                path: input.what.path(pipeline),
                base: input.what.base(pipeline),
                found: input.found.clone(),
                columns: stage.declared.columns.get(name).cloned(),
                may_open: keyed.may_open(pipeline, name),
                is_share: input.what.input().is_some_and(|input| keyed.occasion.shares.contains_key(&input)),
                gather: input.what.is_gather().then(|| gathered(input)),
                as_text: input.what.is_of_groups()
                    && input.what.result().is_some_and(|group| group.form == Form::Table)
                    && TableFormat::of(&input.what.path(pipeline)).is_some_and(|format| format != TableFormat::Parquet),
            })
        };
        let as_in_files = |(name, binding): (&String, &Binding)| {
            let Binding::Param(path) = binding else { return None };
            Some((name.clone(), pipeline.as_in_files(path, value_at(params, path)?, true)?))
        };
        Self {
            params_as_in_files: stage.inferred.names.iter().filter_map(as_in_files).collect(),
            site: pipeline.site().clone(),
            stage: stage.name.clone(),
            is_piece: stage.has_pieces(),
            action: stage.action.clone(),
            params: stage.given_params(params, piece),
            rewritten: keyed.rewritten.clone(),
            inputs: inputs.iter().filter_map(describe).collect(),
            names: stage
                .inferred
                .names
                .iter()
                .filter_map(|(name, binding)| Some((name.clone(), named(pipeline, binding)?)))
                .collect(),
            outs: stage.outs().map(|out| describe_out(out.of_piece(piece))).collect(),
            writes_outs: stage.sees_out(),
            has_out_variables: stage.declared.has_out_variables,
            threads,
            in_project: stage.declared.in_project,
            uses_spark: stage.inferred.uses_spark,
            runs_python: !stage.inferred.runtime.is_empty(),
            own_locale: stage.inferred.env.iter().filter(|name| is_locale_variable(name)).cloned().collect(),
            paths: stage.inferred.paths.clone(),
            picklers: picklers(pipeline, inputs),
            is_watched: keyed.is_watched,
            guesses: keyed.guesses.clone(),
            ignored: stage.declared.ignored.clone(),
            state: stage.declared.state.clone().map(|path| State { path, folder: PathBuf::new() }),
            terminal: None,
        }
    }

    /// `None` if the stage has members.
    pub fn only_out(&self) -> Option<&Out> {
        self.outs.first().filter(|out| out.member.is_none())
    }

    pub fn input(&self, name: &str) -> Result<&JobInput, Failure> {
        let found = self.inputs.iter().find(|input| input.name == name);
        found.ok_or_else(|| Failure::new(format!("`{name}` is not an input")))
    }
}

impl JobInput {
    /// Whether its files are known by URLs.
    pub fn is_remote(&self) -> bool {
        self.found.first().is_some_and(InputFile::is_remote)
    }
}

fn gathered_pieces(pipeline: &Pipeline, input: &Scanned) -> Vec<GatheredPiece> {
    let describe = |(values, piece): (Piece, Scanned)| GatheredPiece {
        values,
        form: piece.what.result().map_or(Form::Files, |result| result.form),
        base: piece.what.base(pipeline),
        files: piece.found.into_iter().map(|found| found.at).collect(),
    };
    input.pieces().into_iter().map(describe).collect()
}

fn describe_out(out: ckb_plan::Out) -> Out {
    let member = out.member.map(|member| member.name.clone());
    Out { path: out.path(), is_declared: out.is_declared(), member, folder: None, wants_pickle: out.wants_pickle() }
}

fn named(pipeline: &Pipeline, binding: &Binding) -> Option<Named> {
    match binding {
        Binding::Input(input, entry) => Some(Named::Input(pipeline.name_of(*input).to_owned(), entry.clone())),
        Binding::Members(id) => {
            let members = pipeline[*id].declared.members.iter();
            Some(Named::Members(members.map(|member| (member.name.clone(), member.full_name.clone())).collect()))
        }
        Binding::Param(_) | Binding::Axis => None,
    }
}

/// `None` for what is only checked, and which a runner has nothing to do with.
fn kind_of(pipeline: &Pipeline, what: &Dependency) -> Option<InputKind> {
    match what {
        Dependency::Source(id) => Some(InputKind::Source {
            has_url: pipeline[*id].url.is_some(),
            has_read_options: pipeline[*id].options != ReadOptions::default(),
        }),
        Dependency::SourcePart(part) => kind_of(pipeline, &Dependency::Source(part.source)),
        Dependency::Result(input, result, _) => Some(InputKind::Result {
            form: result.form,
            shape: result.object.shape,
            is_returned: input.stage().is_some_and(|id| pipeline[id].returns_from_python()),
        }),
        Dependency::Files(file) if file.role == Role::Data => Some(InputKind::Data),
        Dependency::Files(_) => Some(InputKind::Code),
        Dependency::Placed(..) | Dependency::Tool(_) => None,
    }
}

fn picklers(pipeline: &Pipeline, inputs: &[Scanned]) -> Vec<Pickler> {
    let lineage_of = |is_wanted: fn(Form) -> bool| {
        pipeline.python_lineage(inputs.iter().filter_map(|input| match &input.what {
            Dependency::Result(input, result, _) if is_wanted(result.form) => input.stage(),
            _ => None,
        }))
    };
    let named = lineage_of(|form| form == Form::ProjectPickle);
    let mut picklers = Vec::new();
    for id in lineage_of(Form::is_pickle) {
        if let Action::Python(call) = &pipeline[id].action {
            picklers.push(Pickler { call: (**call).clone(), is_named: named.contains(&id) });
        }
    }
    picklers
}

/// As the text that a recipe holds, because JSON has no NaN or infinity.
fn write_params<S: Serializer>(params: &Params, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&Value::Map(params.clone()))
}

fn read_params<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Params, D::Error> {
    let entries = ckb_model::parse_json_object(&String::deserialize(deserializer)?);
    entries.map(Params::from_iter).map_err(serde::de::Error::custom)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_survives_a_pipe_with_params_that_json_lacks() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("ckb.yaml");
        let text = "params: {rate: .nan, sizes: [1, 1.0]}\nsources: {logs: 'logs/*.txt'}\nstages: {a: {run: echo $rate $sizes}}";
        fs_err::write(&file, text).unwrap();
        let pipeline = ckb_plan::load(&file, &folder.path().join(".ckb"), &|_| Ok(Default::default())).unwrap();
        let params = Arc::new(pipeline.defaults());
        let stage = ckb_plan::StageId(0);
        let keyed = Keyed {
            occasion: Occasion::new(stage, params, Vec::new()),
            recipe: Default::default(),
            is_watched: true,
            guesses: vec![FileSet::new(folder.path(), "data/*.csv".into())],
            rewritten: Vec::new(),
            released: None,
            corrections: Vec::new(),
            dependencies: Vec::new(),
            by_path: Vec::new(),
            always: None,
        };

        let sent = serde_json::to_string(&Job::new(&pipeline, &keyed, &[], 1, &|_| GatherKind::Files)).unwrap();
        let received: Job = serde_json::from_str(&sent).unwrap();

        assert_eq!(Value::Map(received.params.clone()).to_string(), r#"{"rate":NaN,"sizes":[1,1.0]}"#);
        assert!(received.site.is_in_source("logs/a.txt".as_ref()));
        assert_eq!(serde_json::to_string(&received).unwrap(), sent);
    }
}
