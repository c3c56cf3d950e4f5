//! The recipe of a stage: the one place that says what is in a key.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

use ckb_model::{
    Digest, Encoder, Fact, Form, Key, Params, Piece, Recipe, Shape, StageResult, Topic, suffix_of, value_at,
};
use ckb_plan::{
    Action, Binding, Dialect, FileSet, Input, ParamSet, Pipeline, Rewritten, Role, SourceId, Stage, StageId,
};

use crate::pieces::SourcePieces;
use crate::released_recipe::released_recipe;
use crate::{Dependency, Failure, Notice, Project};

pub type Identity = Option<(Digest, Shape)>;

/// The setting that marks the recipe of a watched run. No version that cannot check reads makes such a recipe.
pub const WATCHED: &str = "watched";

/// Whether a run of this stage on this machine would be watched.
pub fn will_watch(stage: &Stage) -> bool {
    stage.sees_paths() && !stage.declared.is_unwatched && ckb_sandbox::refusal().is_none()
}

/// What a recipe is made for.
#[derive(Clone)]
pub struct Occasion {
    pub stage: StageId,
    pub params: Arc<ParamSet>,
    /// For each stage input in order. `None` where it has yet to run.
    pub results: Vec<Option<Arc<StageResult>>>,
    /// It has no values for a stage without `each`.
    pub piece: Piece,
    /// What stands for each input that is cut for the piece. `None` where that has yet to run.
    pub shares: BTreeMap<Input, Option<Dependency>>,
    /// The columns that a query's table gets from the piece, unless it has them.
    pub axis_columns: BTreeMap<Input, Piece>,
}

impl Occasion {
    pub fn new(stage: StageId, params: Arc<ParamSet>, results: Vec<Option<Arc<StageResult>>>) -> Self {
        Self { stage, params, results, piece: Piece::default(), shares: BTreeMap::new(), axis_columns: BTreeMap::new() }
    }

    /// What the history calls it.
    pub fn name(&self, pipeline: &Pipeline) -> String {
        self.piece.name_in(&pipeline[self.stage].name)
    }
}

/// A stage's recipe, with what its inputs were when that was made.
#[derive(Clone)]
pub struct Keyed {
    pub occasion: Occasion,
    /// With no reads. For a watched run it is the base of the record's recipe.
    pub recipe: Recipe,
    pub is_watched: bool,
    /// The files that analysis only guessed at, which a watched run leaves to its reads.
    pub guesses: Vec<FileSet>,
    /// The params files that a run finds in another form than the project has.
    pub rewritten: Vec<Rewritten>,
    /// The recipe that ckb 0.1 would give, if that is another.
    pub released: Option<Recipe>,
    /// The names of the runner's corrections among the recipe's parts.
    pub corrections: Vec<&'static str>,
    /// What each input was when it was keyed.
    pub dependencies: Vec<(Dependency, Identity)>,
    /// The inputs whose files the code may open by itself, besides being given their tables.
    pub by_path: Vec<Input>,
    /// Why it runs in every invocation, if it does.
    pub always: Option<String>,
}

impl Keyed {
    /// Two nodes with the same one would make the same run. They may share a record even with different ones, if
    /// that run turns out to read none of what differs in their params files.
    pub fn run_key(&self) -> Key {
        if self.open_files().next().is_none() {
            return self.recipe.key();
        }
        let texts =
            self.open_files().map(|file| (file.path.to_string_lossy().into_owned(), Digest::of(&file.text).into()));
        self.recipe.with_reads(texts).key()
    }

    /// The rewritten files that count only by what a run reads of them.
    pub fn open_files(&self) -> impl Iterator<Item = &Rewritten> {
        self.rewritten.iter().filter(|file| file.form.is_none())
    }

    pub fn may_open(&self, pipeline: &Pipeline, input: &str) -> bool {
        self.by_path.iter().any(|named| pipeline.name_of(*named) == input)
    }

    /// For a pickle, a digest of the code and packages that give its bytes their behaviour.
    pub fn code_digest(&self, form: Form) -> Option<Digest> {
        let topics = match form {
            Form::ProjectPickle => &[Topic::Code, Topic::File, Topic::Env, Topic::Runtime][..],
            Form::Pickle => &[Topic::Runtime],
            _ => return None,
        };
        let mut encoder = Encoder::new("ckb behaviour 1");
        // An object may have come in with another pickle.
        let inherited = self.dependencies.iter().filter_map(|(what, _)| what.result()?.code_digest);
        // A correction to how tables are stored does not change what a pickle does.
        let recipe = self.recipe.only(|topic, name| topic != Topic::Runtime || !self.corrections.contains(&name));
        for digest in BTreeSet::from_iter(inherited.chain([recipe.digest_of(topics)])) {
            encoder.field(digest.0);
        }
        Some(encoder.finish())
    }
}

/// An invocation scans each source and file once, so all its stages agree on what they hold.
#[derive(Default)]
pub struct Recipes {
    seen: RefCell<HashMap<(PathBuf, std::mem::Discriminant<Dependency>), Identity>>,
    divided: RefCell<HashMap<SourceId, Arc<SourcePieces>>>,
    /// Each source with axes as a gather of all its pieces.
    gathered: RefCell<HashMap<SourceId, (Dependency, Identity)>>,
}

impl Recipes {
    /// The recipe of a watched run, or of one that is not.
    pub fn of(&self, project: &Project, occasion: Occasion, is_watched: bool) -> Result<Keyed, Failure> {
        let Occasion { stage: id, ref params, ref results, ref piece, ref shares, .. } = occasion;
        let (pipeline, stage) = (project.pipeline, &project.pipeline[id]);
        let (mut recipe, mut dependencies) = (Recipe::default(), Vec::new());
        add_own_parts(project, &occasion, &mut recipe);
        add_bindings(pipeline, stage, params, &mut recipe)?;

        let results: HashMap<StageId, &StageResult> =
            stage.stage_inputs().zip(results).filter_map(|(id, result)| Some((id, result.as_deref()?))).collect();
        for input in &stage.inferred.inputs {
            if stage.inferred.only_for_values.contains(input) && !stage.sees_paths() {
                continue;
            }
            let (name, out) = (pipeline.name_of(*input), pipeline.out(*input).map(|out| out.of_piece(piece)));
            let what = match (shares.get(input), *input) {
                (Some(share), _) => share.clone(),
                (None, Input::Source(source)) => Some(Dependency::Source(source)),
                (None, Input::Stage(producer) | Input::Member(producer, _)) => {
                    let result = results.get(&producer).and_then(|result| out?.part_of(result));
                    result.map(|result| Dependency::of_result(pipeline, *input, &Piece::default(), result.clone()))
                }
            };
            let own_path =
                what.as_ref().filter(|what| what.is_of_groups() || out.is_none()).map(|what| what.path(pipeline));
            let path =
                own_path.or_else(|| out.filter(|_| stage.sees_paths()).map(|out| out.path())).unwrap_or_default();
            match &what {
                None => recipe.add(Topic::Input, name, Fact::Unknown),
                Some(what) if let Some(result) = what.result() => {
                    let topic = if input.stage().is_some() { Topic::Input } else { Topic::Source };
                    recipe.add(topic, name, result_fact(result));
                    let placed = stage.inferred.reads_placed.contains(input).then(|| what.as_placed(pipeline));
                    let identity = Some(Dependency::identity_of(result));
                    dependencies.extend([(what.clone(), identity)].into_iter().chain(placed.into_iter().flatten()));
                }
                Some(what) => {
                    let (what, identity) = self.identified(project, what.clone())?;
                    add_source(pipeline, stage, &what, identity, &mut recipe);
                    dependencies.push((what, identity));
                }
            }
            if stage.sees_paths() {
                recipe.add(Topic::Option, format!("path of {name}"), path.to_string_lossy().into_owned());
            }
        }

        // The code that a pickle names must be there to load it. It is keyed by way of the pickle.
        let pickles = dependencies.iter().filter_map(|(what, _)| match what {
            Dependency::Result(input, result, _) if result.form == Form::ProjectPickle && stage.sees_paths() => {
                input.stage()
            }
            _ => None,
        });
        let carried =
            pipeline.python_lineage(pickles).into_iter().flat_map(|producer| pipeline[producer].inferred.files.clone());
        let by_params = pipeline.named_by_params(id, params);
        if let Some(other) = by_params.untracked_results.first().map(|other| pipeline.name_of(*other)) {
            return Err(Failure::new(format!("a param names the out of `{other}`, which is not one of its inputs"))
                .hint(format!("add `uses: [{other}]`")));
        }
        let own = stage.inferred.files.iter().cloned().chain(by_params.files);
        let (mut guesses, rewritten) = (Vec::new(), pipeline.rewritten_files(stage, params));
        for file in own.chain(carried) {
            let is_guess = file.role == Role::Data && !stage.inferred.listed_files.contains(&file.files);
            let path = file.files.written();
            let is_state = stage.declared.state.as_ref().is_some_and(|state| path.starts_with(state));
            let is_listed = rewritten.iter().any(|listed| listed.form.is_some() && listed.path == path);
            if is_guess && (is_state || is_listed || stage.declared.ignored.entry_for(&pipeline.root, path).is_some()) {
                continue;
            }
            // Spark's JVM is not watched, so it is given what it may want.
            if is_guess && is_watched && !stage.inferred.uses_spark {
                guesses.push(file.files);
                continue;
            }
            let (role, name) = (file.role, file.files.written().to_string_lossy().into_owned());
            let what = Dependency::Files(file);
            let identity = match role {
                Role::Code(digest) => Some((digest, Shape::File)),
                Role::Data => self.identify(project, &what)?,
            };
            if role == Role::Data && identity.is_some() {
                recipe.add(Topic::File, name, fact(identity, ""));
            }
            dependencies.push((what, identity));
        }

        for file in &rewritten {
            add_rewritten(pipeline, stage, file, &dependencies, &mut recipe)?;
        }

        for tool in &stage.declared.tools {
            let path = pipeline
                .programs
                .find(&pipeline.root, tool)
                .ok_or_else(|| Failure::new(format!("`{tool}` is not on PATH")))?;
            let what = Dependency::Tool(path);
            let identity = self.identify(project, &what)?;
            recipe.add(Topic::Tool, tool, fact(identity, ""));
            dependencies.push((what, identity));
        }
        let mut corrections = Vec::new();
        for (name, version) in project.runner.corrections(stage) {
            recipe.add(Topic::Runtime, name, version);
            corrections.push(name);
        }
        if is_watched {
            recipe.add(Topic::Setting, WATCHED, "");
        }
        if let Some(dropped) = ckb_store::dropped_topic() {
            recipe = recipe.only(|topic, name| topic.as_str() != dropped || name == WATCHED);
        }
        let by_path = stage.inferred.by_path.iter().copied().chain(by_params.results).collect();
        let released =
            if is_watched || stage.has_pieces() { None } else { released_recipe(stage, params, &recipe, &corrections) };
        let always = stage.always(params);
        Ok(Keyed {
            occasion,
            recipe,
            is_watched,
            guesses,
            rewritten,
            released,
            corrections,
            dependencies,
            by_path,
            always,
        })
    }

    /// The files of a source by its axes, if it has any.
    pub(crate) fn divided(&self, project: &Project, id: SourceId) -> crate::Result<Arc<SourcePieces>> {
        if let Some(divided) = self.divided.borrow().get(&id) {
            return Ok(divided.clone());
        }
        let found = project.inputs().scan(&Dependency::Source(id))?.found;
        let divided = Arc::new(SourcePieces::of(project.pipeline, id, found)?);
        if project.pipeline[id].pattern.is_some() && !divided.unfit.is_empty() {
            project.cache.notify(&project.pipeline[id].name, Notice::Unfit(divided.unfit.clone()));
        }
        self.divided.borrow_mut().insert(id, divided.clone());
        Ok(divided)
    }

    /// For a source or a part of one. A whole source with axes becomes a gather of its pieces.
    pub(crate) fn identified(&self, project: &Project, what: Dependency) -> Result<(Dependency, Identity), Failure> {
        let identity = match &what {
            Dependency::Source(id) if project.pipeline[*id].pattern.is_some() => {
                if let Some(gathered) = self.gathered.borrow().get(id) {
                    return Ok(gathered.clone());
                }
                let whole = Dependency::SourcePart(self.divided(project, *id)?.whole().into());
                let gathered = self.identified(project, whole)?;
                self.gathered.borrow_mut().insert(*id, gathered.clone());
                return Ok(gathered);
            }
            Dependency::SourcePart(part) => Some(part.identify(part.found())),
            _ => self.identify(project, &what)?,
        };
        Ok((what, identity))
    }

    fn identify(&self, project: &Project, what: &Dependency) -> Result<Identity, Failure> {
        let name = (what.path(project.pipeline), std::mem::discriminant(what));
        if let Some(identity) = self.seen.borrow().get(&name) {
            return Ok(*identity);
        }
        let identity = what.identify(project.pipeline, &project.inputs().scan(what)?.found);
        self.seen.borrow_mut().insert(name, identity);
        Ok(identity)
    }
}

fn add_source(pipeline: &Pipeline, stage: &Stage, what: &Dependency, identity: Identity, recipe: &mut Recipe) {
    let Some(Input::Source(id)) = what.input() else { return };
    let name = &pipeline[id].name;
    // The run bit of a file matters only to code that could run it.
    let counted = identity.map(|(digest, shape)| match shape {
        Shape::Program if !stage.sees_paths() => (digest, Shape::File),
        _ => (digest, shape),
    });
    recipe.add(Topic::Source, name, fact(counted, &suffix_of(&what.path(pipeline))));
    for (option, text) in pipeline[id].options.facts().into_iter().filter(|_| stage.reads_tables()) {
        recipe.add(Topic::Option, format!("{option} of {name}"), text);
    }
}

/// All that decides the rows of a table. `identity` is that of a source.
pub(crate) fn table_recipe(pipeline: &Pipeline, table: &Dependency, identity: Identity) -> Recipe {
    let mut recipe = Recipe::default();
    match (table.result(), table.input()) {
        (Some(result), _) => recipe.add(Topic::Input, "table", result_fact(result)),
        (None, Some(Input::Source(id))) => {
            recipe.add(Topic::Source, "table", fact(identity, &suffix_of(&table.path(pipeline))));
            pipeline[id].options.facts().into_iter().for_each(|(option, text)| recipe.add(Topic::Option, option, text));
        }
        (None, _) => {}
    }
    recipe
}

/// The parts that need no scan of any file.
fn add_own_parts(project: &Project, occasion: &Occasion, recipe: &mut Recipe) {
    let (stage, params, piece) = (&project.pipeline[occasion.stage], &*occasion.params, &occasion.piece);
    for (axis, value) in &piece.0 {
        if stage.inferred.names.get(axis) == Some(&Binding::Axis) {
            recipe.add(Topic::Setting, format!("value of {axis}"), value.as_param().to_string());
        }
    }
    for (input, columns) in &occasion.axis_columns {
        let mut encoder = Encoder::new("ckb axis columns 1");
        columns.encode(&stage.inferred.axis_columns, &mut encoder);
        recipe.add(Topic::Setting, format!("axis column in {}", project.pipeline.name_of(*input)), encoder.finish());
    }
    recipe.add(Topic::Setting, "kind", stage.action.kind());
    if let Action::Python(call) = &stage.action {
        recipe.add(Topic::Setting, "python", call.entry.as_str());
    }
    for (position, out) in stage.outs().map(|out| out.of_piece(piece)).enumerate() {
        let title = out.member.map_or("out".to_owned(), |member| format!("out {}", member.name));
        if out.wants_pickle() {
            recipe.add(Topic::Setting, format!("{title} ending in .pkl"), "");
        }
        if stage.sees_out() {
            let made_ahead = if out.is_declared() { "" } else { "/" };
            recipe.add(Topic::Setting, title, format!("{}{made_ahead}", out.path().display()));
        } else if out.member.is_some() {
            recipe.add(Topic::Setting, title, format!("item {}", position + 1));
        }
    }
    if stage.declared.has_out_variables && matches!(stage.action, Action::Run { .. }) {
        recipe.add(Topic::Setting, "outs as variables", "");
    }
    if stage.declared.in_project && stage.sees_paths() {
        recipe.add(Topic::Setting, "isolate: false", "");
    }
    if stage.inferred.uses_spark {
        recipe.add(Topic::Setting, "engine", "spark");
        if let Some(store) = &project.pipeline.spark.store {
            recipe.add(Topic::Setting, "spark.store", store.as_str());
        }
    } else if matches!(stage.action, Action::Sql { dialect: Dialect::Spark, .. }) {
        recipe.add(Topic::Setting, "dialect", "spark");
    }
    if stage.always(params).is_some() {
        recipe.add(Topic::Setting, "always", "");
    }
    for (input, columns) in &stage.declared.columns {
        recipe.add(Topic::Setting, format!("columns of {input}"), serde_json::json!(columns).to_string());
    }
    for (name, digest) in &stage.inferred.code {
        recipe.add(Topic::Code, name, *digest);
    }
    for (name, paths) in &stage.inferred.params {
        if let Some(value) = params.get(name) {
            let value = value.only(&Vec::from_iter(paths.iter().map(Vec::as_slice)));
            recipe.add(Topic::Param, name, value.to_string());
            let keys = project.pipeline.as_in_files(std::slice::from_ref(name), &value, false);
            if let Some(keys) = keys.filter(|_| stage.sees_paths()) {
                recipe.add(Topic::Option, format!("order or type of the keys in {name}"), Digest::of(keys));
            }
        }
    }
    for name in stage.inferred.env.iter().map(String::as_str).chain(stage.sees_paths().then_some("TZ")) {
        // A variable that is not set has no part, so that a script's own variables leave no trace.
        if let Some(value) = std::env::var_os(name) {
            recipe.add(
                Topic::Env,
                name,
                Encoder::new("ckb env 1").field(name).field(value.as_encoded_bytes()).finish(),
            );
        }
    }
    // Listing a locale variable frees it from the fixed locale, even while it is not set.
    for name in stage.inferred.env.iter().filter(|name| ckb_plan::is_locale_variable(name)) {
        recipe.add(Topic::Setting, format!("{name} in env"), "");
    }
    for (name, version) in &stage.inferred.runtime {
        recipe.add(Topic::Runtime, name, version.as_str());
    }
    for (name, version) in project.runner.versions(stage) {
        recipe.add(Topic::Runtime, name, version);
    }
}

fn add_rewritten(
    pipeline: &Pipeline,
    stage: &Stage,
    file: &Rewritten,
    dependencies: &[(Dependency, Identity)],
    recipe: &mut Recipe,
) -> Result<(), Failure> {
    let name = file.path.display();
    let holds_it = |what: &Dependency| what.file_set(pipeline).is_some_and(|files| files.covers(&file.path));
    if let Some(form) = file.form {
        recipe.add(Topic::Option, format!("order or spelling of its params in {name}"), form);
    } else if dependencies.iter().any(|(what, _)| holds_it(what)) {
        if stage.declared.in_project {
            return Err(reads_original(file));
        }
        // The input stands for the project's file, and so for no read of this one.
        recipe.add(Topic::Option, format!("overridden {name}"), Digest::of(&file.text));
    }
    Ok(())
}

pub(crate) fn reads_original(file: &Rewritten) -> Failure {
    let why = if file.form.is_some() {
        "which has the keys that its `params` list hides"
    } else {
        "where an override has no effect"
    };
    Failure::new(format!("it reads {} in the project itself, {why}", file.path.display()))
        .hint("have it run in its private folder, and open the file by a relative path")
}

fn add_bindings(pipeline: &Pipeline, stage: &Stage, params: &Params, recipe: &mut Recipe) -> Result<(), Failure> {
    for (name, binding) in &stage.declared.with {
        let text = match binding {
            Binding::Input(input, None) => pipeline.name_of(*input).to_owned(),
            Binding::Input(input, Some(entry)) => format!("{}.{entry}", pipeline.name_of(*input)),
            Binding::Members(id) => pipeline[*id].name.clone(),
            Binding::Axis => continue,
            Binding::Param(path) if value_at(params, path).is_some() => format!("params.{}", path.join(".")),
            Binding::Param(path) => {
                return Err(Failure::new(format!(
                    "`with` binds `{name}` to `{}`, which an override has taken away",
                    path.join(".")
                )));
            }
        };
        recipe.add(Topic::Setting, format!("with {name}"), text);
    }
    Ok(())
}

/// The suffix counts, because it decides how the same bytes are read.
fn fact(identity: Identity, suffix: &str) -> Fact {
    let (digest, shape) = identity.unwrap_or((Digest::default(), Shape::Folder));
    let suffix = if shape == Shape::Folder { "" } else { suffix };
    Encoder::new("ckb input 1").field(digest.0).field(shape.as_str()).field(suffix).finish().into()
}

fn result_fact(StageResult { form, object, code_digest, .. }: &StageResult) -> Fact {
    let mut encoder = Encoder::new("ckb result 1");
    encoder.field(object.digest.0).field(object.shape.as_str()).field(&object.suffix);
    // The same folder arrives in Python as a table, as a dict of them or as a path.
    encoder.field(form.kind()).field([u8::from(*form == Form::Members)]).field(code_digest.unwrap_or_default().0);
    encoder.finish().into()
}
