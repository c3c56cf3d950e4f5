//! Takes away the placed results of pieces that no longer exist. It goes by what is on disk, which a killed build
//! or a deleted cache cannot have left out of date.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use ckb_model::Piece;
use ckb_plan::{Glob, Input, Out, Pipeline};
use fs_err as fs;

use crate::nodes::Node;
use crate::{Notice, Project};

/// `pieces` are all that the node's stage has now.
pub(crate) fn withdraw(project: &Project, node: &Node, pieces: &[&Piece]) {
    let (pipeline, store) = (project.pipeline, project.cache.store);
    let stage = &pipeline[node.stage];
    for (input, out) in pipeline.inputs_made_by(node.stage).into_iter().zip(stage.outs()) {
        let base = out.base();
        for path in vanished_at(pipeline, input, out, pieces) {
            if let Err(cause) = store.withdraw(&path, None) {
                project.cache.notify(&node.label, Notice::NotPlaced { out: path.clone(), cause: cause.to_string() });
            } else if pipeline.root.join(&path).symlink_metadata().is_ok() {
                project.cache.notify(&node.label, Notice::NoPiece(path.clone()));
            }
            // Only an empty folder can be removed so.
            let mut above = path.ancestors().skip(1).take_while(|above| *above != base);
            above.all(|folder| fs::remove_dir(pipeline.root.join(folder)).is_ok());
        }
    }
    // It only informs `gc`, so a cache that cannot be written may do without.
    let _ = store.forget_other_pieces(&stage.name, &pieces.iter().map(|piece| piece.name_in(&stage.name)).collect());
}

/// The paths that look like the out of a piece, and are that of none of `pieces`.
pub(crate) fn vanished_at(pipeline: &Pipeline, input: Input, out: Out, pieces: &[&Piece]) -> Vec<PathBuf> {
    if out.has_value_folders() {
        let (mut found, mut live) = (Vec::new(), HashSet::with_capacity(pieces.len()));
        for folders in pieces.iter().map(|piece| piece.as_folders()) {
            live.extend(folders.ancestors().filter_map(|above| Some(above.to_str()?.to_owned())));
        }
        let depth = input.stage().map_or(0, |id| pipeline[id].axes().len());
        other_folders(&pipeline.root.join(out.base()), Path::new(""), depth, &live, &mut found);
        return found.into_iter().map(|inner| out.base().join(inner)).collect();
    }
    let live: HashSet<PathBuf> = pieces.iter().flat_map(|piece| out.of_piece(piece).possible_paths()).collect();
    let globs = out.possible_paths().into_iter().filter_map(|pattern| Glob::new(&pattern));
    let found = globs.flat_map(|glob| glob.expand(&pipeline.root, &|_, _| false).unwrap_or_default());
    found.filter(|path| !live.contains(path) && pipeline.result_at(path) == Some(input)).collect()
}

fn other_folders(base: &Path, inner: &Path, depth: usize, live: &HashSet<String>, found: &mut Vec<PathBuf>) {
    for entry in fs::read_dir(base.join(inner)).into_iter().flatten().flatten() {
        let path = inner.join(entry.file_name());
        if !path.to_str().is_some_and(|path| live.contains(path)) {
            found.extend(entry.file_name().as_encoded_bytes().contains(&b'=').then_some(path));
        } else if depth > 1 {
            other_folders(base, &path, depth - 1, live, found);
        }
    }
}
