//! Writes the text of a `ckb.yaml` from a project's `dvc.yaml` files. It reads those, and never runs DVC.

mod command;
mod draft;
mod entries;
mod folding;
mod groups;
mod needs;
mod values;

use std::path::{Path, PathBuf};

use crate::config::{Format, Tree};
use crate::yaml::read_text;
use crate::{Error, Glob, Result, paths};

const FILE: &str = "dvc.yaml";

/// A pipeline file that has yet to be saved.
pub struct Imported {
    pub text: String,
    pub stages: usize,
    pub files: Vec<PathBuf>,
    /// What could not be carried over.
    pub notes: Vec<String>,
}

/// `root` is canonical.
pub fn import(root: &Path) -> Result<Imported> {
    let mut reader = entries::Reader::new(root);
    let mut files = Vec::new();
    for file in find(root)? {
        let in_file = |error: Error| Error { file: error.file.or(Some(file.clone())), ..error };
        let tree = Tree::parse(&read_text(root, &file)?.0, Format::Yaml).map_err(in_file)?;
        if reader.add_file(&file, &tree).map_err(in_file)? {
            files.push(file);
        }
    }
    if files.is_empty() {
        return Err(Error::new(format!("there is no {FILE} with stages in {} or below it", root.display()))
            .hint("run this at the top of a DVC project"));
    }
    let mut draft = reader.finish()?;
    needs::add_to(root, &mut draft);
    Ok(Imported { text: draft.text(), stages: draft.stages.len(), files, notes: draft.notes })
}

/// The outermost first. A folder with a `.dvc` of its own is another project.
fn find(root: &Path) -> Result<Vec<PathBuf>> {
    let is_apart =
        |path: &Path| path.ancestors().take_while(|above| *above != root).any(|above| above.join(".dvc").is_dir());
    let skip = |path: &Path, is_folder: bool| {
        is_folder && (paths::is_virtualenv(path) || path.ends_with("node_modules") || is_apart(path))
    };
    let mut files = Glob::new(&Path::new("**").join(FILE)).map_or(Ok(Vec::new()), |glob| glob.expand(root, &skip))?;
    files.sort_by_key(|file| file.iter().count());
    Ok(files)
}
