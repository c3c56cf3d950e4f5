//! An open project, and the stages, checkpoints and results that a command asks it for.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use ckb_engine::Tables;
use ckb_engine::{Dependency, Failure, Freshness, InputFile, Project, Request, Scanned};
use ckb_model::{Key, StageResult};
use ckb_plan::{Input, ParamSet, Pipeline, StageId};
use ckb_table::Table;

use super::overrides::Overrides;
use crate::output::progress::Progress;
use crate::output::text::some_of;
use crate::{Error, Result};

/// Sets checkpoints apart from stages in the history. No stage's name has a blank.
pub const CHECKPOINT_PREFIX: &str = "checkpoint ";

pub struct Session<'a> {
    pub project: Project<'a>,
    pub progress: &'a Progress<'a>,
    /// What paths on the command line are relative to.
    pub folder: PathBuf,
}

impl Session<'_> {
    pub fn pipeline(&self) -> &Pipeline {
        self.project.pipeline
    }

    pub fn stages(&self, names: &[String]) -> Result<Vec<StageId>> {
        let mut stages = Vec::new();
        for name in names {
            let stage = self.pipeline().target(name, &self.folder)?;
            if !stages.contains(&stage) {
                stages.push(stage);
            }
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
                .try_for_each(|id| ckb_engine::require(self.project.inputs(), Input::Source(ckb_plan::SourceId(id))))?;
        }
        let targets = if targets.is_empty() { pipeline.final_stages() } else { self.stages(targets)? };
        Ok(Request { targets, points, force: Vec::new() })
    }

    /// The current result of a stage, with its bytes whole.
    pub fn built(&self, stage: StageId, params: ParamSet) -> Result<Arc<StageResult>> {
        Ok(self.built_with_key(stage, params)?.1)
    }

    pub fn built_with_key(&self, stage: StageId, params: ParamSet) -> Result<(Key, Arc<StageResult>)> {
        let mut statuses = ckb_engine::look_up(
            &self.project,
            &Request { targets: vec![stage], points: vec![params], force: Vec::new() },
        )?;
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
        Ok(self.checkpoint_among(&self.project.cache.store.used_names()?, text))
    }

    pub fn checkpoint_among(&self, names: &[String], text: &str) -> Option<String> {
        let path = self.folder.join(text);
        let checkpoints =
            || names.iter().filter_map(|name| Some((name, Path::new(name.strip_prefix(CHECKPOINT_PREFIX)?))));
        let by_path = checkpoints().find(|(_, at)| *at == Path::new(text) || self.pipeline().root.join(at) == path);
        let by_end: Vec<_> = checkpoints().filter(|(_, at)| at.ends_with(text)).collect();
        by_path.or(by_end.first().copied().filter(|_| by_end.len() == 1)).map(|(name, _)| name.clone())
    }

    /// A stage of the pipeline, one that it used to have, or a checkpoint.
    pub fn name_in_history(&self, text: &str) -> Result<String> {
        match self.pipeline().target(text, &self.folder) {
            Ok(stage) => Ok(self.pipeline()[stage].name.clone()),
            Err(_) if !self.project.cache.store.history(Some(text), 1)?.is_empty() => Ok(text.to_owned()),
            Err(unknown) => Ok(self.checkpoint_named(text)?.ok_or(unknown)?),
        }
    }

    pub fn table_of(&self, input: Input, result: &StageResult) -> Result<Table> {
        let (project, what) = (&self.project, Dependency::Result(input, result.clone()));
        Ok(Tables { project, label: project.pipeline.name_of(input) }.open(&project.inputs().scan(&what)?, None)?)
    }

    /// A URL if the result is kept on a cluster, unless a local copy is asked for.
    pub fn path_of(&self, stage: StageId, result: &StageResult, is_local: bool) -> Result<PathBuf> {
        if !result.members.is_empty() {
            return Ok(self.project.cache.store.member_folder(result)?);
        }
        if !is_local || result.on_cluster.is_none() {
            return Ok(self.project.cache.location(result));
        }
        let what = Dependency::Result(Input::Stage(stage), result.clone());
        let copy = self.project.inputs().localized(&self.project.inputs().scan(&what)?)?;
        Ok(copy.found.into_iter().next().ok_or_else(|| Failure::new("the result has vanished"))?.real)
    }

    pub fn input(&self, input: Input, params: ParamSet) -> Result<Scanned> {
        let what = match input {
            Input::Source(id) => ckb_engine::require(self.project.inputs(), input).map(|()| Dependency::Source(id))?,
            Input::Stage(id) | Input::Member(id, _) => {
                let whole = self.built(id, params)?;
                let part = self.pipeline().out(input).and_then(|out| out.part_of(&whole)).unwrap_or(&whole);
                Dependency::Result(input, part.clone())
            }
        };
        Ok(self.project.inputs().scan(&what)?)
    }

    /// Each out of a stage as an input, with what `result` has for it.
    pub fn parts<'r>(&self, stage: StageId, result: &'r StageResult) -> Vec<(Input, &'r StageResult)> {
        let inputs = self.pipeline().inputs_made_by(stage).into_iter();
        inputs.filter_map(|input| Some((input, self.pipeline().out(input)?.part_of(result)?))).collect()
    }

    pub fn tables(&self) -> Tables<'_> {
        Tables { project: &self.project, label: "" }
    }

    /// Its files, on this machine.
    pub fn files(&self, input: &Scanned, member: Option<&str>) -> Result<Vec<InputFile>> {
        let input = self.project.inputs().localized(input)?;
        Ok(member.map(|member| self.tables().member(&input, member)).transpose()?.map_or(input.found, |one| vec![one]))
    }
}
