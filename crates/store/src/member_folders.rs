//! A result with members or pieces as one folder, for commands that must give a path. It holds only links to objects.

use std::path::{Path, PathBuf};
use std::time::Duration;

use ckb_model::{Form, Shape, StageResult};
use fs_err as fs;

use crate::{Result, Store, publish};

const FOLDER: &str = "members";
const MANY_LINKS: usize = 100;

impl Store {
    /// It is made on first use.
    pub fn member_folder(&self, result: &StageResult) -> Result<PathBuf> {
        let folder = self.root.join(FOLDER).join(result.object.digest.to_string());
        if folder.is_dir() {
            return Ok(folder);
        }
        let scratch = self.scratch()?;
        let draft = scratch.path().join(FOLDER);
        self.link_parts(result, &draft, &folder)?;
        fs::create_dir_all(self.root.join(FOLDER))?;
        publish::rename_new(&draft, &folder)?;
        Ok(folder)
    }

    /// Makes the folder `draft`, with links that will hold once it is at `folder`.
    fn link_parts(&self, result: &StageResult, draft: &Path, folder: &Path) -> Result<()> {
        fs::create_dir(draft)?;
        // A record may come from a remote, so no name in it is trusted to be plain.
        let members = result.members.iter().filter(|(name, _)| Path::new(name).file_name() == Some(name.as_ref()));
        let mut entries = Vec::from_iter(
            members.map(|(name, member)| (PathBuf::from(format!("{name}{}", member.object.suffix)), member)),
        );
        for (axes, piece, part) in
            result.gather.iter().flat_map(|all| all.pieces.iter().map(|(piece, part)| (&all.axes, piece, part)))
        {
            let inner = match (part.form, part.object.shape) {
                (Form::Table, Shape::Folder) => piece.only(axes).as_folders(),
                (Form::Table, _) => piece.only(axes).as_folders().join("part.parquet"),
                _ => format!("{}{}", piece.only(axes).entry_name(), part.object.suffix).into(),
            };
            entries.push((inner, part));
        }
        for (inner, part) in entries.into_iter().filter(|(_, part)| part.on_cluster.is_none()) {
            let (link, placed) = (draft.join(&inner), folder.join(&inner));
            if part.gather.is_some() {
                self.link_parts(part, &link, &placed)?;
                continue;
            }
            fs::create_dir_all(link.parent().unwrap_or(draft))?;
            let object = self.object_path(&part.object);
            fs::os::unix::fs::symlink(
                pathdiff::diff_paths(&object, placed.parent().unwrap_or(folder)).unwrap_or(object),
                link,
            )?;
        }
        Ok(())
    }

    /// Removes those with a link that leads nowhere, and old ones of many pieces, unless someone has saved a file there.
    pub(crate) fn clear_member_folders(&self, older_than: Duration) {
        for folder in entries(&self.root.join(FOLDER)) {
            let links = leaves(&folder);
            let age =
                fs::metadata(&folder).and_then(|found| found.modified()).ok().and_then(|made| made.elapsed().ok());
            let is_due =
                links.iter().any(|link| !link.exists()) || (links.len() > MANY_LINKS && age >= Some(older_than));
            if is_due && links.iter().all(|link| Self::is_link_or_draft(link)) {
                // What cannot be removed costs next to no space.
                let _ = publish::remove(&folder);
            }
        }
    }
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}

fn leaves(path: &Path) -> Vec<PathBuf> {
    let is_folder = path.symlink_metadata().is_ok_and(|found| found.is_dir());
    if is_folder { entries(path).iter().flat_map(|entry| leaves(entry)).collect() } else { vec![path.to_owned()] }
}
