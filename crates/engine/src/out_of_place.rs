//! What is amiss at the project's `out` paths: results that have no stage, and files in the way of results.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use ckb_model::stage_of;
use ckb_plan::Pipeline;
use ckb_store::Obstacle;

use crate::{Project, Result, StageStatus};

/// A result that ckb placed for a stage which is gone.
pub struct Leftover {
    pub stage: String,
    pub out: PathBuf,
}

/// What has been edited, committed or made an input since is the user's, and no leftover.
pub fn leftovers(project: &Project) -> Result<Vec<Leftover>> {
    let (store, mut leftovers) = (project.cache.store, Vec::new());
    let has_pieces: HashMap<&str, bool> =
        project.pipeline.stages.iter().map(|stage| (stage.name.as_str(), stage.has_pieces())).collect();
    for (stage, out) in store.placed_outs()? {
        let is_gone = has_pieces.get(stage_of(&stage)) != Some(&stage.contains('@'));
        if is_gone && !has_use_for(project.pipeline, &out) && store.is_ours(&out)? && !store.is_in_git(&out) {
            leftovers.push(Leftover { stage, out });
        }
    }
    Ok(leftovers)
}

fn has_use_for(pipeline: &Pipeline, path: &Path) -> bool {
    let mut sources = pipeline.sources.iter().map(|source| &source.files);
    let mut files = pipeline.stages.iter().flat_map(|stage| &stage.inferred.files).map(|file| &file.files);
    pipeline.stage_at(path).is_some()
        || pipeline.holds_an_out(path)
        || sources.any(|source| source.covers(path) || source.written().starts_with(path))
        || files.any(|files| files.written().starts_with(path))
}

/// What keeps the result of a fresh stage from its `out`.
pub fn obstacles(project: &Project, status: &StageStatus) -> Result<Vec<Obstacle>> {
    if project.pipeline[status.stage].has_pieces() && status.piece.0.is_empty() {
        return Ok(Vec::new());
    }
    let Some(result) = status.result.as_deref().filter(|result| result.on_cluster.is_none()) else {
        return Ok(Vec::new());
    };
    let mut obstacles = Vec::new();
    for (out, part) in project.pipeline[status.stage].parts_of(result) {
        obstacles.extend(project.cache.store.obstacle(&part.object, &out.of_piece(&status.piece).path_of(part))?);
    }
    Ok(obstacles)
}
