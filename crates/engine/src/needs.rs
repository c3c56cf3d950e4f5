//! Refuses, before anything runs, a build that lacks a source, a tool or its Python.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};

use ckb_plan::{FileSet, Glob, Input};
use fs_err as fs;

use crate::{Dependency, InputFile, Inputs};

/// Fails unless a source is there, or a stage has its tools and its interpreter.
pub fn require(inputs: Inputs, input: Input) -> ckb_plan::Result<()> {
    let pipeline = inputs.pipeline;
    match input {
        Input::Source(id) if let Some(url) = &pipeline[id].url => {
            let (name, found) = (&pipeline[id].name, inputs.scan(&Dependency::Source(id)).map(|scanned| scanned.found));
            let is_unfinished = |found: &InputFile| found.content.files(&found.at).iter().flatten().any(is_staging);
            let cause = match found {
                Err(cause) => format!("source `{name}`: {cause}"),
                Ok(found) if found.is_empty() => format!("source `{name}` is missing: it names nothing at {url}"),
                Ok(found) if found.iter().any(is_unfinished) => {
                    format!("Spark is still writing {url}, or failed to finish it")
                }
                Ok(_) => return Ok(()),
            };
            Err(pipeline.blame(&["sources", name], ckb_plan::Error::new(cause)))
        }
        Input::Source(id) => {
            let source = &pipeline[id];
            let (folders, problem) = match &source.files {
                FileSet::Path(path) => {
                    let is_absent = fs::metadata(pipeline.root.join(path))
                        .is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound);
                    (BTreeSet::from_iter((!is_absent).then(|| path.clone())), "does not exist")
                }
                FileSet::Glob(glob) => {
                    let skip = |path: &Path, is_folder| pipeline.is_never_data(path, is_folder);
                    (folders_of(&pipeline.root, glob, &skip)?, "matches nothing")
                }
            };
            if !folders.is_empty() {
                return refuse_unfinished(&pipeline.root, &folders)
                    .map_err(|error| pipeline.blame(&["sources", &source.name], error));
            }
            let written = source.files.written();
            let error =
                ckb_plan::Error::new(format!("source `{}` is missing: {} {problem}", source.name, written.display()));
            let hint = similar_file(&pipeline.root, written)
                .map_or("paths are relative to ckb.yaml".to_owned(), |path| {
                    format!("did you mean {}?", path.display())
                });
            Err(pipeline.blame(&["sources", &source.name], error.hint(hint)))
        }
        Input::Stage(id) | Input::Member(id, _) => {
            let stage = &pipeline[id];
            if let Some(problem) = &stage.inferred.problem {
                return Err(pipeline.blame(&["stages", &stage.name, stage.action.kind()], problem.clone()));
            }
            let missing =
                stage.declared.tools.iter().find(|tool| pipeline.programs.find(&pipeline.root, tool).is_none());
            missing.map_or(Ok(()), |tool| {
                let error = ckb_plan::Error::new(format!("the tool `{tool}` of stage `{}` is not on PATH", stage.name));
                Err(pipeline
                    .blame(&["stages", &stage.name, "tools"], error.hint("install it, or take it out of `tools`")))
            })
        }
    }
}

/// Refuses a folder in which Spark is still writing, or has failed to.
pub fn require_finished(root: &Path, files: &FileSet) -> ckb_plan::Result<()> {
    match files {
        FileSet::Path(path) => refuse_unfinished(root, &[path.clone()].into()),
        FileSet::Glob(glob) => refuse_unfinished(root, &folders_of(root, glob, &|_, _| false)?),
    }
}

/// The folders that match, and those that hold a match, from the glob's base down.
fn folders_of(root: &Path, glob: &Glob, skip: &dyn Fn(&Path, bool) -> bool) -> std::io::Result<BTreeSet<PathBuf>> {
    let met = RefCell::new(HashSet::new());
    let matches = glob.expand(root, &|path, is_folder| {
        met.borrow_mut().extend(is_folder.then(|| path.to_owned()));
        skip(path, is_folder)
    })?;
    let (met, mut folders) = (met.into_inner(), BTreeSet::new());
    for path in &matches {
        let is_folder = !met.is_empty() && met.contains(&root.join(path));
        for folder in path.ancestors().skip(usize::from(!is_folder)) {
            if folders.contains(folder) || !folder.starts_with(glob.base()) {
                break;
            }
            folders.insert(folder.to_owned());
        }
    }
    Ok(folders)
}

fn refuse_unfinished(root: &Path, folders: &BTreeSet<PathBuf>) -> ckb_plan::Result<()> {
    let is_unfinished = |folder: &&PathBuf| {
        let mut names = fs::read_dir(root.join(folder)).into_iter().flatten().flatten().map(|entry| entry.file_name());
        names.any(|name| is_staging(&name))
    };
    folders.iter().find(is_unfinished).map_or(Ok(()), |folder| {
        Err(ckb_plan::Error::new(format!("Spark is still writing {}, or failed to finish it", folder.display()))
            .hint("wait for that job, or run it again; it is done when its `_temporary` folder is gone"))
    })
}

fn is_staging(name: &std::ffi::OsStr) -> bool {
    name == "_temporary" || name.as_encoded_bytes().starts_with(b".spark-staging")
}

fn similar_file(root: &Path, missing: &Path) -> Option<PathBuf> {
    let entries = fs::read_dir(root.join(missing.parent()?)).ok()?.flatten();
    let names: Vec<String> = entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
    let name = ckb_model::nearest(missing.file_name()?.to_str()?, names.iter().map(String::as_str))?;
    Some(missing.with_file_name(name)).filter(|similar| similar != missing)
}
