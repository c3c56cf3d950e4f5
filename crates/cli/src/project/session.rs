//! An open project, and the stages, checkpoints and results that a command asks it for.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use ckb_engine::Tables;
use ckb_engine::{Dependency, Failure, Freshness, GatherKind, InputFile, Project, Request, Scanned};
use ckb_model::{Key, Piece, PieceFilter, StageResult};
use ckb_plan::{Input, ParamSet, Pipeline, StageId, Target};
use ckb_table::Table;

use super::overrides::Overrides;
use crate::output::progress::Progress;
use crate::output::text::some_of;
use crate::{Error, Result};

/// Sets checkpoints apart from stages in the history. No stage's name has a blank.
pub const CHECKPOINT_PREFIX: &str = "checkpoint ";

/// The current result of a stage, or of some of its pieces.
pub struct Built {
    /// `None` for a gather, which has no record.
    pub key: Option<Key>,
    pub result: Arc<StageResult>,
    /// It has no values unless this is one piece.
    pub piece: Piece,
}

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

    pub fn targets(&self, names: &[String]) -> Result<Vec<Target>> {
        let mut stages = Vec::new();
        for name in names {
            let stage = self.pipeline().target_or_pieces(name, &self.folder)?;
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
        let targets = if targets.is_empty() {
            pipeline.final_stages().into_iter().map(Target::from).collect()
        } else {
            self.targets(targets)?
        };
        Ok(Request { targets, points, force: Vec::new() })
    }

    /// With its bytes whole.
    pub fn built(&self, target: Target, params: ParamSet) -> Result<Built> {
        let (stage, name) = (target.stage, self.pipeline().name_of_target(&target));
        let statuses = ckb_engine::look_up(&self.project, &Request::of(target, params))?;
        if let Some(last) = statuses.last()
            && let Some(result) = last.result.clone()
        {
            return Ok(Built { key: last.key, result, piece: last.piece.clone() });
        }
        let why =
            statuses.iter().rfind(|status| status.freshness == Freshness::Stale).or(statuses.last()).map(|status| {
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
        match self.pipeline().target_or_pieces(text, &self.folder) {
            Ok(target) if target.pieces.is_some() => {
                // A piece has other spellings than its name. One that is gone has only that.
                let (name, stage) = (self.pipeline().name_of_target(&target), &self.pipeline()[target.stage].name);
                let found = ckb_engine::records_of(&self.project, &Request::of(target, self.pipeline().defaults()));
                let piece = found.ok().and_then(|mut all| all.pop()).map(|status| status.piece).unwrap_or_default();
                Ok(if piece.0.is_empty() { name } else { piece.name_in(stage) })
            }
            Ok(target) => Ok(self.pipeline()[target.stage].name.clone()),
            Err(_) if !self.project.cache.store.history(Some(text), 1)?.is_empty() => Ok(text.to_owned()),
            Err(unknown) => Ok(self.checkpoint_named(text)?.ok_or(unknown)?),
        }
    }

    pub fn scan_result(&self, input: Input, piece: &Piece, result: &StageResult) -> Result<Scanned> {
        Ok(self.project.inputs().scan(&Dependency::of_result(self.pipeline(), input, piece, result.clone()))?)
    }

    /// `None` unless it is a gather.
    pub fn gather_kind(&self, stage: StageId, result: &StageResult) -> Result<Option<GatherKind>> {
        let kind =
            || Ok(self.tables().gather_kind(&self.scan_result(Input::Stage(stage), &Piece::default(), result)?));
        result.gather.is_some().then(kind).transpose()
    }

    pub fn table_of(&self, input: Input, result: &StageResult) -> Result<Table> {
        let tables = Tables { project: &self.project, label: self.pipeline().name_of(input) };
        Ok(tables.open(&self.scan_result(input, &Piece::default(), result)?, None)?)
    }

    /// A URL if the result is kept on a cluster, and a folder of links for a gather, unless a local copy is asked for.
    pub fn path_of(&self, stage: StageId, result: &StageResult, is_local: bool) -> Result<PathBuf> {
        let scanned = || self.scan_result(Input::Stage(stage), &Piece::default(), result);
        if is_local && self.gather_kind(stage, result)? == Some(GatherKind::Table) {
            return Ok(self.project.cache.location(&self.tables().kept_copy(&scanned()?)?));
        } else if !result.members.is_empty() || result.gather.is_some() {
            return Ok(self.project.cache.store.member_folder(result)?);
        }
        if !is_local || result.on_cluster.is_none() {
            return Ok(self.project.cache.location(result));
        }
        let copy = self.project.inputs().localized(&scanned()?)?;
        Ok(copy.found.into_iter().next().ok_or_else(|| Failure::new("the result has vanished"))?.real)
    }

    pub fn input(&self, input: Input, pieces: Option<PieceFilter>, params: ParamSet) -> Result<Scanned> {
        match input {
            Input::Source(id) => {
                ckb_engine::require(self.project.inputs(), input)?;
                Ok(self.project.inputs().source(id)?)
            }
            Input::Stage(stage) | Input::Member(stage, _) => {
                let Built { result, piece, .. } = self.built(Target { stage, pieces }, params)?;
                let part = self.pipeline().out(input).and_then(|out| out.part_of(&result)).unwrap_or(&result);
                self.scan_result(input, &piece, part)
            }
        }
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
