//! Where a project, its cache and its shared cache are.

use std::path::{Path, PathBuf};

use crate::{Error, Result};

/// What a folder must have for a command to take it for the project.
#[derive(Clone, Copy, PartialEq)]
pub enum Needs {
    Pipeline,
    Cache,
    Nothing,
}

/// The folder to start from, and the project's root.
pub fn locate(folder: Option<&Path>, needs: Needs) -> Result<(PathBuf, PathBuf)> {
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
            match start.join("dvc.yaml").exists() {
                true => "`ckb import dvc` writes one from dvc.yaml",
                false => "`ckb init` makes a small project to start from",
            },
        )
    };
    Ok((start.clone(), root.ok_or_else(missing)?.to_owned()))
}

pub fn cache_of(root: &Path) -> PathBuf {
    std::env::var_os("CKB_CACHE_DIR").filter(|cache| !cache.is_empty()).map_or_else(|| root.join(".ckb"), PathBuf::from)
}

/// The shared cache, as a URL or an absolute path. An empty CKB_REMOTE turns off the pipeline's own.
pub fn remote_of(root: &Path, in_pipeline: Option<&str>) -> Result<Option<String>> {
    let given = std::env::var("CKB_REMOTE").ok().or(in_pipeline.map(str::to_owned));
    Ok(given.filter(|given| !given.is_empty()).map(|given| ckb_plan::remote_url(root, &given)).transpose()?)
}
