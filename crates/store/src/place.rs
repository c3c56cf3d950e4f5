//! Puts objects at paths in the project, and never in the place of anything that is the user's.
//!
//! A link is ours if it leads to an object. A copy is ours while its content is something that
//! we put at that path, so the smallest edit makes it the user's.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::PoisonError;

use ckb_model::{Digest, Encoder, Object};
use fs_err as fs;
use fs_err::os::unix::fs::symlink;
use rusqlite::params;

use crate::content::read_whole;
use crate::failpoints::between_failpoints;
use crate::objects::stamps_after_move;
use crate::scratch::DRAFT_PREFIX;
use crate::{Content, Error, Lock, Modes, Result, Scan, Store, copy_content, publish, stat_cache};

const MARK: &str = "user.ckb.placed";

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
    /// This project path is not ours, and was left as it is.
    InTheWay(PathBuf),
}

enum Occupant {
    Nothing,
    OurLink(PathBuf),
    /// Whose it is depends on its content.
    Bytes(Content),
    Foreign,
}

impl Store {
    /// `content` is what `check` found for the object, and `at` is relative to the project, or absolute.
    pub fn place(&self, object: &Object, content: &Content, at: &Path, how: Placement) -> Result<Placed> {
        let (path, occupant) = (self.project_root.join(at), self.occupant(at)?);
        if self.is_in_place(object, at, &occupant, how)? {
            return Ok(Placed::Done);
        }
        // A new link appears whole and replaces nothing, so it needs neither a lock nor a draft.
        if how == Placement::Link
            && matches!(occupant, Occupant::Nothing)
            && path.parent().is_some_and(|folder| fs::canonicalize(folder).is_ok_and(|real| real == folder))
            && between_failpoints(|| symlink(self.plain_link_target(object, &path), &path)).is_ok()
        {
            return Ok(Placed::Done);
        }
        let _placing = self.lock_placement()?;
        if let Some(obstacle) = self.make_parents(at)? {
            return Ok(Placed::InTheWay(obstacle));
        }
        let occupant = self.occupant(at)?;
        // Files cannot be renamed from the cache, which may be on another file system.
        let room = self.scratch_in(path.parent().unwrap_or(&path))?;
        let draft = room.folder.path().join("draft");
        let copied = match how {
            Placement::Link => symlink(self.link_target(object, &path)?, &draft).map(|()| None)?,
            Placement::Copy => Some(self.draft_copy(object, content, &draft, at)?),
        };
        match occupant {
            Occupant::Nothing if publish::rename_new(&draft, &path)? => {}
            Occupant::Nothing => return Ok(Placed::InTheWay(at.to_owned())),
            // Asked after the copying, so that an edit made meanwhile is seen.
            _ if self.is_ours(at)? => publish::swap(&draft, &path)?,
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
            Occupant::Bytes(content) if Some(content.digest()) == keep => return Ok(()),
            _ => {}
        }
        let _placing = self.lock_placement()?;
        if self.is_ours(at)? {
            publish::remove(&self.project_root.join(at))?;
        }
        Ok(())
    }

    /// Whether `at` is a placed result, or a folder of nothing but placed results.
    pub fn is_ours(&self, at: &Path) -> Result<bool> {
        Ok(match self.occupant(at)? {
            Occupant::Nothing | Occupant::Foreign => false,
            Occupant::OurLink(_) => true,
            Occupant::Bytes(content) => self.is_our_content(at, &content)?,
        })
    }

    /// Every path at which this project has had a copy placed.
    pub fn copy_paths(&self) -> Result<HashSet<PathBuf>> {
        let connection = self.database.read();
        let mut query = connection.prepare("SELECT DISTINCT path FROM placed WHERE project = ?")?;
        let paths = query.query_map([&self.project], |row| row.get::<_, String>(0).map(PathBuf::from))?;
        Ok(paths.collect::<rusqlite::Result<_>>()?)
    }

    /// Whether `path` is one of our links, or a placement that is still being made.
    pub fn is_link_or_draft(path: &Path) -> bool {
        path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(DRAFT_PREFIX.as_bytes()))
            || fs::read_link(path).is_ok_and(|target| leads_to_object(&target))
    }

    fn is_in_place(&self, object: &Object, at: &Path, occupant: &Occupant, how: Placement) -> Result<bool> {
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
            _ => Ok(false),
        }
    }

    /// Whether the folder of `path` is there, with no link on the way to it. The last such folder is remembered.
    fn has_plain_parents(&self, path: &Path) -> bool {
        let (folder, mut last) =
            (path.parent().unwrap_or(path), self.plain_folder.lock().unwrap_or_else(PoisonError::into_inner));
        if last.as_os_str() != folder && fs::canonicalize(folder).is_ok_and(|real| real == folder) {
            *last = folder.to_owned();
        }
        last.as_os_str() == folder
    }

    fn occupant(&self, at: &Path) -> Result<Occupant> {
        let path = self.project_root.join(at);
        Ok(match fs::read_link(&path) {
            Ok(target) if leads_to_object(&target) => Occupant::OurLink(target),
            Ok(_) => Occupant::Foreign,
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
                Occupant::Nothing
            }
            // A path inside a linked folder result is in the cache, not in the project.
            Err(_) if at.ancestors().any(|above| Self::is_link_or_draft(&self.project_root.join(above))) => {
                Occupant::Nothing
            }
            Err(_) => self.scan(&path, Scan::Exactly).map_or(Occupant::Foreign, Occupant::Bytes),
        })
    }

    fn is_our_content(&self, at: &Path, content: &Content) -> Result<bool> {
        if self.is_claimed(at, content.digest())? || self.is_marked(at, content.digest()) {
            return Ok(true);
        }
        match content {
            Content::Link(target) => Ok(leads_to_object(target)),
            Content::Folder { entries, .. } if !entries.is_empty() => {
                for (name, entry) in entries {
                    if !self.is_our_content(&at.join(name), entry)? {
                        return Ok(false);
                    }
                }
                Ok(true)
            }
            _ => Ok(false),
        }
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

    fn is_claimed(&self, at: &Path, digest: Digest) -> Result<bool> {
        let connection = self.database.read();
        let mut query = connection.prepare_cached("SELECT 1 FROM placed WHERE path = ? AND digest = ?")?;
        Ok(query.exists(params![at.to_string_lossy(), digest.0])?)
    }

    fn is_marked(&self, at: &Path, digest: Digest) -> bool {
        let mut found = [0; 32];
        rustix::fs::lgetxattr(self.project_root.join(at), MARK, &mut found).is_ok() && found == mark(at, digest)
    }

    fn claim(&self, at: &Path, digest: Digest) -> Result<()> {
        if self.is_claimed(at, digest)? {
            return Ok(());
        }
        self.database.write(|transaction| {
            let mut insert = transaction.prepare_cached("INSERT OR IGNORE INTO placed VALUES (?, ?, ?)")?;
            insert.execute(params![at.to_string_lossy(), digest.0, self.project]).map(drop)
        })
    }
}

fn mark(at: &Path, digest: Digest) -> [u8; 32] {
    Encoder::new("ckb placed 1").field(at.as_os_str().as_encoded_bytes()).field(digest.0).finish().0
}

/// Told by its shape alone, so that links into a cache that has moved or gone are still ours.
fn leads_to_object(target: &Path) -> bool {
    let mut parts = target.iter().rev().map(|part| part.to_str().unwrap_or_default());
    let (Some(name), Some(fan), Some("objects")) = (parts.next(), parts.next(), parts.next()) else {
        return false;
    };
    fan.len() == 2 && name.starts_with(fan) && name.get(..64).is_some_and(|hex| hex.parse::<Digest>().is_ok())
}
