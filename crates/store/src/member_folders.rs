//! A result with members as one folder, for commands that must give a path. It holds only links to the members' objects.

use std::path::{Path, PathBuf};

use ckb_model::StageResult;
use fs_err as fs;

use crate::{Result, Store, publish};

const FOLDER: &str = "members";

impl Store {
    /// It is made on first use.
    pub fn member_folder(&self, result: &StageResult) -> Result<PathBuf> {
        let folder = self.root.join(FOLDER).join(result.object.digest.to_string());
        if folder.is_dir() {
            return Ok(folder);
        }
        let scratch = self.scratch()?;
        let draft = scratch.path().join(FOLDER);
        fs::create_dir(&draft)?;
        // A record may come from a remote, so no name in it is trusted to be plain.
        for (name, member) in
            result.members.iter().filter(|(name, _)| Path::new(name).file_name() == Some(name.as_ref()))
        {
            let object = self.object_path(&member.object);
            let target = pathdiff::diff_paths(&object, &folder).unwrap_or(object);
            fs::os::unix::fs::symlink(target, draft.join(format!("{name}{}", member.object.suffix)))?;
        }
        fs::create_dir_all(self.root.join(FOLDER))?;
        publish::rename_new(&draft, &folder)?;
        Ok(folder)
    }

    /// Removes those with a link that leads nowhere, unless someone has saved a file there.
    pub(crate) fn clear_broken_member_folders(&self) {
        let entries = |folder: &Path| {
            Vec::from_iter(fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()))
        };
        for folder in entries(&self.root.join(FOLDER)) {
            let links = entries(&folder);
            if links.iter().all(|link| Self::is_link_or_draft(link)) && links.iter().any(|link| !link.exists()) {
                // What cannot be removed costs next to no space.
                let _ = publish::remove(&folder);
            }
        }
    }
}
