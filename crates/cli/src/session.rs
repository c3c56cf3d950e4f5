//! What every command on a project starts with: the pipeline, the cache and the signals.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Once};

use ckb_engine::{Event, Failure, Freshness, JobInput, Project, Request, Watched};
use ckb_model::{Form, Key, Params, StageResult};
use ckb_plan::{Action, Pipeline, StageId};
use ckb_runners::{Runners, Tables};
use ckb_store::{Remote, Store};
use ckb_table::Table;
use serde_json::json;

use crate::commands::checkpoints;
use crate::error::warning_line;
use crate::progress::Progress;
use crate::signals::{catch_signals, end_soon_after};
use crate::text::some_of;
use crate::{Error, Result};

const IS_SECOND_TRY: &str = "CKB_HAS_MENDED_DATABASE";

#[derive(clap::Args)]
pub struct Overrides {
    /// Override a param; the text is read by the type of its default
    #[arg(short = 'p', long = "param", value_name = "NAME=VALUE")]
    assignments: Vec<String>,
    /// Override params with the typed values of a JSON object in this file; - is stdin
    #[arg(long = "params", value_name = "FILE")]
    params_file: Option<PathBuf>,
}

impl Overrides {
    pub fn is_empty(&self) -> bool {
        self.assignments.is_empty() && self.params_file.is_none()
    }

    pub fn params(&self, pipeline: &Pipeline) -> Result<Params> {
        let mut point = match &self.params_file {
            Some(file) => pipeline.point_from_json(&read_input(file)?)?,
            None => Vec::new(),
        };
        point.extend(pipeline.point_from_assignments(&self.assignments)?);
        Ok(ckb_plan::overridden(&pipeline.params, &point)?)
    }
}

/// The text of a file that the command line names, or of stdin for `-`.
pub fn read_input(file: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let read = match file.to_str() {
        Some("-") => std::io::stdin().read_to_end(&mut bytes),
        _ => fs_err::File::open(file).and_then(|mut file| file.read_to_end(&mut bytes)),
    };
    read.map_err(ckb_plan::Error::from)?;
    Ok(ckb_plan::decode_text(&bytes).map_err(|error| ckb_plan::Error { file: Some(file.to_owned()), ..error })?)
}

pub struct Session<'a> {
    pub project: Project<'a>,
    pub progress: &'a Progress<'a>,
    /// What paths on the command line are relative to.
    pub folder: PathBuf,
}

pub fn with_session(folder: Option<&Path>, command: impl FnOnce(&Session) -> Result<()>) -> Result<()> {
    start(folder, Needs::Pipeline, command)
}

/// For a command that also serves a folder with checkpoints and no pipeline file.
pub fn with_cache(folder: Option<&Path>, command: impl FnOnce(&Session) -> Result<()>) -> Result<()> {
    start(folder, Needs::Cache, command)
}

/// For a command that also serves a fresh clone of such a folder.
pub fn with_remote(folder: Option<&Path>, command: impl FnOnce(&Session) -> Result<()>) -> Result<()> {
    let has_remote = std::env::var_os("CKB_REMOTE").is_some_and(|remote| !remote.is_empty());
    start(folder, if has_remote { Needs::Nothing } else { Needs::Cache }, command)
}

#[derive(Clone, Copy, PartialEq)]
enum Needs {
    Pipeline,
    Cache,
    Nothing,
}

pub fn cache_of(root: &Path) -> PathBuf {
    std::env::var_os("CKB_CACHE_DIR").filter(|cache| !cache.is_empty()).map_or_else(|| root.join(".ckb"), PathBuf::from)
}

/// The shared cache, as a URL or an absolute path. An empty CKB_REMOTE turns off the pipeline's own.
pub fn remote_of(root: &Path, in_pipeline: Option<&str>) -> Result<Option<String>> {
    let given = std::env::var("CKB_REMOTE").ok().or(in_pipeline.map(str::to_owned));
    Ok(given.filter(|given| !given.is_empty()).map(|given| ckb_plan::remote_url(root, &given)).transpose()?)
}

pub fn open_store(root: &Path) -> Result<Store> {
    let opened = Store::open(&cache_of(root), root);
    if opened.is_err() && mend_database(root)? {
        return Ok(Store::open(&cache_of(root), root)?);
    } else if opened.as_ref().is_ok_and(Store::has_lost_its_records) && std::env::var_os(IS_SECOND_TRY).is_none() {
        warn("the cache's database was missing or empty, so its stages will run again");
    }
    Ok(opened?)
}

fn warn(text: &str) {
    let _ = writeln!(std::io::stderr(), "{}", warning_line(text));
}

/// Says whether there was any damage.
pub fn mend_database(root: &Path) -> Result<bool> {
    let aside = ckb_store::set_damaged_database_aside(&cache_of(root))?;
    let said = |aside: PathBuf| {
        warn(&format!(
            "the cache's database was damaged, so its stages will run again; it is now at {}",
            aside.display()
        ))
    };
    Ok(aside.map(said).is_some())
}

/// Damage that is met on the way ends a command, which then starts again with a new database.
fn start(folder: Option<&Path>, needs: Needs, command: impl FnOnce(&Session) -> Result<()>) -> Result<()> {
    let (start, root) = locate(folder, needs)?;
    let outcome = run_in(start, &root, command);
    let is_mended = mend_database(&root)?;
    // One that has printed its report, or read its input, cannot be repeated.
    let may_repeat = matches!(outcome, Err(Error::Failed(_) | Error::Usage(_)))
        && std::env::var_os(IS_SECOND_TRY).is_none()
        && !std::env::args_os().any(|argument| argument == "-");
    if is_mended && may_repeat {
        return Err(Command::new(std::env::current_exe()?)
            .args(std::env::args_os().skip(1))
            .env(IS_SECOND_TRY, "1")
            .exec()
            .into());
    }
    outcome
}

fn run_in(start: PathBuf, root: &Path, command: impl FnOnce(&Session) -> Result<()>) -> Result<()> {
    let interrupt = catch_signals()?;
    let store = open_store(root)?;
    let pipeline = match ckb_plan::find_pipeline_file(root) {
        Some(file) => {
            ckb_plan::load(&file, store.root(), &|interpreter| ckb_runners::probe(&store, root, interpreter))?
        }
        None => ckb_plan::without_stages(root, store.root())?,
    };
    let (progress, runners) = (Progress::new(&pipeline), Runners::default());
    let watchdog = Once::new();
    let observer = |event: Event| {
        if matches!(event, Event::Started { .. }) {
            watchdog.call_once(|| end_soon_after(interrupt.clone()));
        }
        progress.observe(event);
    };
    let remote = remote_of(root, pipeline.remote.as_deref())?.map(|url| Remote::new(url, &store, &interrupt));
    let project = Project {
        pipeline: &pipeline,
        store: &store,
        remote: remote.as_ref(),
        runner: &runners,
        observer: &observer,
        interrupt: &interrupt,
    };
    let outcome = command(&Session { project, progress: &progress, folder: start });
    if interrupt.is_requested() { Err(Error::Interrupted) } else { outcome }
}

/// The folder to start from, and the project's root.
fn locate(folder: Option<&Path>, needs: Needs) -> Result<(PathBuf, PathBuf)> {
    let given = folder.unwrap_or(Path::new("."));
    let start = given.canonicalize().ok().filter(|start| start.is_dir());
    let start = start.ok_or_else(|| {
        Error::usage(format!("{} is not a folder", given.display()), "-C takes the folder that holds ckb.yaml")
    })?;
    let candidates = || start.ancestors().take(if folder.is_some() { 1 } else { usize::MAX });
    let root = candidates().find(|folder| ckb_plan::find_pipeline_file(folder).is_some());
    let root = root.or_else(|| candidates().find(|folder| needs != Needs::Pipeline && cache_of(folder).is_dir()));
    let root = root.or((needs == Needs::Nothing).then_some(&start));
    let above = if folder.is_some() { "" } else { " or any folder above it" };
    let missing = || {
        Error::usage(
            format!("there is no ckb.yaml in {}{above}", start.display()),
            "`ckb init` makes a small project to start from",
        )
    };
    Ok((start.clone(), root.ok_or_else(missing)?.to_owned()))
}

impl Session<'_> {
    pub fn pipeline(&self) -> &Pipeline {
        self.project.pipeline
    }

    pub fn stages(&self, names: &[String]) -> Result<Vec<StageId>> {
        let mut stages = Vec::new();
        for name in names {
            let stage = self.pipeline().target(name, &self.folder)?;
            stages.extend((!stages.contains(&stage)).then_some(stage));
        }
        Ok(stages)
    }

    /// With no targets the request is for the whole pipeline, so every source must be there.
    pub fn request(&self, targets: &[String], overrides: &Overrides) -> Result<Request> {
        let pipeline = self.pipeline();
        let points = vec![overrides.params(pipeline)?];
        if pipeline.stages.is_empty() {
            return Err(Error::usage("the pipeline has no stages", "add one under `stages:` in ckb.yaml"));
        } else if targets.is_empty() {
            (0..pipeline.sources.len())
                .try_for_each(|id| self.project.require(ckb_plan::Input::Source(ckb_plan::SourceId(id))))?;
        }
        let targets = if targets.is_empty() { pipeline.final_stages() } else { self.stages(targets)? };
        Ok(Request { targets, points, force: Vec::new() })
    }

    /// The current result of a stage, with its bytes whole.
    pub fn built(&self, stage: StageId, params: Params) -> Result<Arc<StageResult>> {
        Ok(self.built_with_key(stage, params)?.1)
    }

    pub fn built_with_key(&self, stage: StageId, params: Params) -> Result<(Key, Arc<StageResult>)> {
        let mut statuses =
            self.project.look_up(&Request { targets: vec![stage], points: vec![params], force: Vec::new() })?;
        if let Some(built) = statuses.last_mut().and_then(|target| target.key.zip(target.result.take())) {
            return Ok(built);
        }
        let name = &self.pipeline()[stage].name;
        let why = statuses.iter().rfind(|status| status.freshness == Freshness::Stale).map(|status| {
            match status.stage == stage {
                true => some_of(&status.reasons, 4),
                false => format!("`{}`: {}", self.pipeline()[status.stage].name, some_of(&status.reasons, 4)),
            }
        });
        let failure = Failure::new(format!("`{name}` is not built ({})", why.unwrap_or_default()));
        Err(failure.hint(format!("run `ckb build {name}`, with the same params")).into())
    }

    /// What the history calls the checkpoint that has this path or name, if there is one.
    pub fn checkpoint_named(&self, text: &str) -> Result<Option<String>> {
        Ok(self.checkpoint_among(&self.project.store.used_names()?, text))
    }

    pub fn checkpoint_among(&self, names: &[String], text: &str) -> Option<String> {
        let path = self.folder.join(text);
        let checkpoints =
            || names.iter().filter_map(|name| Some((name, Path::new(name.strip_prefix(checkpoints::PREFIX)?))));
        let by_path = checkpoints().find(|(_, at)| *at == Path::new(text) || self.pipeline().root.join(at) == path);
        let by_end: Vec<_> = checkpoints().filter(|(_, at)| at.ends_with(text)).collect();
        by_path.or(by_end.first().copied().filter(|_| by_end.len() == 1)).map(|(name, _)| name.clone())
    }

    /// A stage of the pipeline, one that it used to have, or a checkpoint.
    pub fn name_in_history(&self, text: &str) -> Result<String> {
        match self.pipeline().target(text, &self.folder) {
            Ok(stage) => Ok(self.pipeline()[stage].name.clone()),
            Err(_) if !self.project.store.history(Some(text), 1)?.is_empty() => Ok(text.to_owned()),
            Err(unknown) => Ok(self.checkpoint_named(text)?.ok_or(unknown)?),
        }
    }

    pub fn table_of(&self, stage: StageId, result: &StageResult) -> Result<Table> {
        let (project, what) = (&self.project, Watched::Result(stage, result.clone()));
        let input = JobInput { found: project.look(&what)?, what };
        Ok(Tables { project, label: &project.pipeline[stage].name }.open(&input, None)?)
    }

    /// A URL if the result is kept on a cluster, unless a local copy is asked for.
    pub fn path_of(&self, stage: StageId, result: &StageResult, is_local: bool) -> Result<PathBuf> {
        if !is_local || result.elsewhere.is_none() {
            return Ok(self.project.location(result));
        }
        let what = Watched::Result(stage, result.clone());
        let copy = self.project.localized(&JobInput { found: self.project.look(&what)?, what })?;
        Ok(copy.found.into_iter().next().ok_or_else(|| Failure::new("the result has vanished"))?.real)
    }

    /// A result as `--json` gives it.
    pub fn describe(&self, stage: StageId, result: &StageResult, is_local: bool) -> Result<serde_json::Value> {
        let path = self.path_of(stage, result, is_local)?;
        let mut description =
            json!({"kind": result.form.kind(), "path": path.to_string_lossy(), "digest": result.object.digest});
        let pipeline = self.pipeline();
        match result.form {
            Form::Json => description["value"] = ckb_runners::read_json(&path)?,
            Form::Members => {
                let stems =
                    fs_err::read_dir(&path)?.flatten().map(|entry| Path::new(&entry.file_name()).with_extension(""));
                description["members"] = json!(stems.collect::<BTreeSet<_>>());
            }
            Form::ProjectPickle => {
                let folders = pipeline.python_lineage([stage]).into_iter().flat_map(|id| match &pipeline[id].action {
                    Action::Python(call) => &call.folders[..],
                    _ => &[],
                });
                let folders = folders.map(|folder| pipeline.root.join(folder).to_string_lossy().into_owned());
                description["python_path"] = json!(folders.collect::<BTreeSet<_>>());
            }
            Form::Table if pipeline[stage].returns_from_python() => description["returned"] = json!(true),
            Form::Table | Form::Pickle | Form::Files => {}
        }
        Ok(description)
    }
}
