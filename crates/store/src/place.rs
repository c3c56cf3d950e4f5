//! Puts objects at paths in the project, and never in the place of anything that is the user's.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::PoisonError;

use ckb_model::{Digest, Object};
use fs_err as fs;
use fs_err::os::unix::fs::symlink;

use crate::content::read_whole;
use crate::failpoints::between_failpoints;
use crate::objects::stamps_after_move;
use crate::occupant::{MARK, Occupant, mark};
use crate::{Content, Error, Lock, Modes, Result, Scan, Store, copy_content, keepers, publish, stat_cache};

/// How a result is put at its `out`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    Copy,
    /// A copy of the same content that is already there is kept.
    Link,
}

impl Placement {
    /// A small result that was asked for is a real copy, which can be mailed, committed or edited.
    pub fn for_target(object: &Object) -> Self {
        if object.size <= 16 << 20 { Self::Copy } else { Self::Link }
    }
}

/// Whether a result could be put at its `out`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Placed {
    Done,
    /// Replacing what is at this project path would lose something, so it was left as it is.
    InTheWay(PathBuf),
}

impl Store {
    /// `content` is what `check` found for the object, and `at` is relative to the project, or absolute.
    pub fn place(&self, object: &Object, content: &Content, at: &Path, how: Placement) -> Result<Placed> {
        let (path, occupant) = (self.project_root.join(at), self.occupant(at)?);
        if self.is_in_place(object, content, at, &occupant, how)? {
            return Ok(Placed::Done);
        }
        // A new link appears whole and replaces nothing, so it needs neither a lock nor a draft.
        if how == Placement::Link
            && matches!(occupant, Occupant::Nothing)
            && path.parent().is_some_and(make_plain_folder)
            && between_failpoints(|| symlink(self.plain_link_target(object, &path), &path)).is_ok()
        {
            return Ok(Placed::Done);
        }
        let _placing = self.lock_placement()?;
        if let Some(obstacle) = self.make_parents(at)? {
            return Ok(Placed::InTheWay(obstacle));
        }
        let occupant = self.occupant(at)?;
        if !self.may_replace(at, &occupant, object, Some(content))? {
            return Ok(Placed::InTheWay(at.to_owned()));
        }
        let with_keepers = self.with_keepers(at, &occupant)?;
        // Files cannot be renamed from the cache, which may be on another file system.
        let room = self.scratch_in(path.parent().unwrap_or(&path))?;
        let draft = room.folder.path().join("draft");
        // A link into the cache would lead nowhere in a clone.
        let is_committed = || matches!(occupant, Occupant::Bytes(_)) && self.is_in_git(at);
        let copied = match how {
            Placement::Link if with_keepers.is_none() && !is_committed() => {
                symlink(self.link_target(object, &path)?, &draft).map(|()| None)?
            }
            _ => Some(self.draft_copy(object, content, &draft, at)?),
        };
        if let Some(found) = with_keepers {
            keepers::copy(found, &path, &draft)?;
        }
        match occupant {
            Occupant::Nothing if publish::rename_new(&draft, &path)? => {}
            Occupant::Nothing => return Ok(Placed::InTheWay(at.to_owned())),
            // Asked after the copying, so that an edit made meanwhile is seen.
            _ if self.occupant(at)?.is_same_as(&occupant) => publish::swap(&draft, &path)?,
            _ => return Ok(Placed::InTheWay(at.to_owned())),
        }
        if let Some(copied) = copied {
            let mut hashed = Vec::new();
            stamps_after_move(&copied, &path, &mut hashed)?;
            self.database.write(|transaction| stat_cache::remember(transaction, &hashed))?;
        }
        Ok(Placed::Done)
    }

    /// Removes what we placed at `at`, unless it is a copy of `keep`.
    pub fn withdraw(&self, at: &Path, keep: Option<Digest>) -> Result<()> {
        match self.occupant(at)? {
            Occupant::Nothing | Occupant::Foreign => return Ok(()),
            Occupant::Bytes(found) if [found.digest(), found.without_keepers().digest()].map(Some).contains(&keep) => {
                return Ok(());
            }
            _ => {}
        }
        let _placing = self.lock_placement()?;
        if !self.is_ours(at)? {
            return Ok(());
        }
        let (path, occupant) = (self.project_root.join(at), self.occupant(at)?);
        match self.with_keepers(at, &occupant)? {
            Some(found) => Ok(keepers::remove_all_else(found, &path)?),
            None => Ok(publish::remove(&path)?),
        }
    }

    /// Moves what is at a project path into the cache, where nothing ever deletes it, and says where to.
    pub fn move_out_of_the_way(&self, at: &Path) -> Result<PathBuf> {
        let (_placing, path) = (self.lock_placement()?, self.project_root.join(at));
        let found = self.scan(&path, Scan::Exactly)?;
        let mut folders = (1..).map(|number: u64| self.root.join(format!("overwritten/{number}")));
        let kept_at = folders.find(|folder| !folder.exists()).unwrap_or_default().join(at);
        fs::create_dir_all(kept_at.parent().unwrap_or(&self.root))?;
        // The cache may be on another file system.
        if fs::rename(&path, &kept_at).is_err() {
            copy_content(&found, &path, &kept_at, Modes::Kept, &|_| false)?;
            publish::sync(&Vec::from_iter(found.files(&kept_at).into_iter().filter(|file| !file.is_symlink())))?;
            publish::remove(&path)?;
        }
        keepers::copy(&found, &kept_at, &path)?;
        Ok(kept_at)
    }

    fn is_in_place(
        &self,
        object: &Object,
        content: &Content,
        at: &Path,
        occupant: &Occupant,
        how: Placement,
    ) -> Result<bool> {
        match occupant {
            Occupant::OurLink(target) if how == Placement::Link => {
                let path = self.project_root.join(at);
                Ok(*target == self.plain_link_target(object, &path) && self.has_plain_parents(&path)
                    || *target == self.link_target(object, &path)?)
            }
            // The same bytes are as good as ours: this is a clone that holds its results, or a
            // project whose cache was deleted.
            Occupant::Bytes(found) if found.digest() == object.digest => {
                self.claim(at, object.digest)?;
                Ok(found.shape() == object.shape)
            }
            Occupant::Bytes(found) if self.with_keepers(at, occupant)?.is_some() => {
                let digest = found.without_keepers().digest();
                let is_same = digest == content.without_keepers().digest();
                if is_same {
                    self.claim(at, digest)?;
                }
                Ok(is_same)
            }
            _ => Ok(false),
        }
    }

    /// Whether the folder of `path` is there, with no link on the way to it. The last such folder is remembered.
    fn has_plain_parents(&self, path: &Path) -> bool {
        let (folder, mut last) =
            (path.parent().unwrap_or(path), self.plain_folder.lock().unwrap_or_else(PoisonError::into_inner));
        let mut unknown = folder.ancestors().take_while(|above| !last.starts_with(above));
        let is_plain = unknown.all(|above| above.symlink_metadata().is_ok_and(|found| found.is_dir()));
        if is_plain && last.as_os_str() != folder {
            *last = folder.to_owned();
        }
        is_plain
    }

    /// Returns what is in the way, if anything is. An earlier result may be where a folder must go.
    fn make_parents(&self, at: &Path) -> Result<Option<PathBuf>> {
        let mut parent = PathBuf::new();
        for part in at.parent().into_iter().flatten() {
            parent.push(part);
            let path = self.project_root.join(&parent);
            if path.is_dir() && !Self::is_link_or_draft(&path) {
                continue;
            }
            if path.symlink_metadata().is_ok() {
                if !self.is_ours(&parent)? {
                    return Ok(Some(parent));
                }
                fs::remove_file(&path)?;
            }
            fs::create_dir_all(&path)?;
        }
        Ok(None)
    }

    fn draft_copy(&self, object: &Object, content: &Content, draft: &Path, at: &Path) -> Result<Content> {
        let source = self.object_path(object);
        copy_content(content, &source, draft, Modes::Plain, &|_| false)?;
        let mut files = content.files(draft);
        files.retain(|file| !file.is_symlink());
        stat_cache::backdate(&files)?;
        publish::sync(&files)?;
        // Where the file system has such marks, the copy stays ours if the cache is deleted.
        let _ = rustix::fs::setxattr(draft, MARK, &mark(at, object.digest), rustix::fs::XattrFlags::empty());
        let copied = read_whole(draft)?;
        if copied.digest() != object.digest {
            return Err(Error::Unsettled(source));
        }
        // Claimed before it is visible, so that a kill cannot leave a copy that looks foreign.
        self.claim(at, object.digest)?;
        self.claim(at, content.without_keepers().digest())?;
        Ok(copied)
    }

    /// Relative when the cache is in the project, so that the link survives a move.
    fn link_target(&self, object: &Object, link: &Path) -> io::Result<PathBuf> {
        let folder = fs::canonicalize(link.parent().unwrap_or(link))?;
        Ok(self.plain_link_target(object, &folder.join("link")))
    }

    /// The same, on the assumption that no folder on the way to `link` is a link itself.
    fn plain_link_target(&self, object: &Object, link: &Path) -> PathBuf {
        let target = self.object_path(object);
        let is_together = target.starts_with(&self.project_root) && link.starts_with(&self.project_root);
        let relative = link.parent().filter(|_| is_together).and_then(|folder| pathdiff::diff_paths(&target, folder));
        relative.unwrap_or(target)
    }

    fn lock_placement(&self) -> io::Result<Lock> {
        Lock::exclusive(&self.lock_path(format!("placing-{}", Digest::of(&self.project))))
    }
}

/// Says whether the folder is there with no link on the way to it. It is made if it alone is missing, as a piece's is.
fn make_plain_folder(folder: &Path) -> bool {
    let is_plain = |folder: &Path| fs::canonicalize(folder).is_ok_and(|real| real == folder);
    folder.parent().is_some_and(is_plain)
        && folder.symlink_metadata().map_or_else(|_| fs::create_dir(folder).is_ok(), |found| found.is_dir())
}
