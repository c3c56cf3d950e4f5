//! What is at an `out`, whose it is, and whether replacing it would lose anything.
//!
//! A link is ours if it leads to an object. A copy is ours while its content is something that
//! we put at that path, so the smallest edit makes it the user's.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};

use ckb_model::{Digest, Encoder, Object, Shape};
use fs_err as fs;
use rusqlite::params;

use crate::scratch::DRAFT_PREFIX;
use crate::{Content, Presence, Result, Scan, Store, git};

pub(crate) const MARK: &str = "user.ckb.placed";

/// What keeps a result from its `out`.
pub struct Obstacle {
    pub path: PathBuf,
    /// Whether it is that very result, which has been edited since it was placed.
    pub is_edit: bool,
}

pub(crate) enum Occupant {
    Nothing,
    OurLink(PathBuf),
    /// Whose it is depends on its content.
    Bytes(Content),
    Foreign,
}

impl Occupant {
    pub(crate) fn is_same_as(&self, earlier: &Self) -> bool {
        match (self, earlier) {
            (Self::OurLink(_), Self::OurLink(_)) => true,
            (Self::Bytes(now), Self::Bytes(before)) => now.digest() == before.digest(),
            _ => false,
        }
    }
}

impl Store {
    /// What would keep a build from placing an object at a project path. It changes nothing.
    pub fn obstacle(&self, object: &Object, at: &Path) -> Result<Option<Obstacle>> {
        let occupant = self.occupant(at)?;
        let content = match &occupant {
            Occupant::OurLink(_) => return Ok(None),
            Occupant::Nothing => return self.obstacle_above(at),
            Occupant::Bytes(found) if found.digest() == object.digest => return Ok(None),
            Occupant::Bytes(_) | Occupant::Foreign => self.content_of(object)?,
        };
        if self.may_replace(at, &occupant, object, content.as_ref())? {
            return Ok(None);
        }
        Ok(Some(Obstacle { path: at.to_owned(), is_edit: self.was_last_placed(at, object.digest)? }))
    }

    /// A file where a folder must go.
    fn obstacle_above(&self, at: &Path) -> Result<Option<Obstacle>> {
        let nearest = at.ancestors().skip(1).find(|above| self.project_root.join(above).symlink_metadata().is_ok());
        Ok(match nearest {
            Some(above) if !self.project_root.join(above).is_dir() && !self.is_ours(above)? => {
                Some(Obstacle { path: above.to_owned(), is_edit: false })
            }
            _ => None,
        })
    }

    /// Whether nothing is lost by putting an object, whose content this is, in the occupant's place.
    pub(crate) fn may_replace(
        &self,
        at: &Path,
        occupant: &Occupant,
        object: &Object,
        content: Option<&Content>,
    ) -> Result<bool> {
        let found = match occupant {
            Occupant::Nothing | Occupant::OurLink(_) => return Ok(true),
            Occupant::Foreign => return Ok(false),
            Occupant::Bytes(found) => found,
        };
        if object.shape != Shape::Folder && self.with_keepers(at, occupant)?.is_some() {
            return Ok(false);
        }
        let rest = found.without_keepers();
        if self.is_our_content(at, found)? || self.is_our_content(at, &rest)? || self.was_a_result(rest.digest())? {
            return Ok(true);
        }
        // A result may lack some of its members, and git may hold the other files.
        let earlier = self.folders_placed_at(at)?;
        let is_known = |inner: &Path, leaf: &Content| {
            let mut results = content.into_iter().chain(&earlier);
            results.any(|result| result.entry(inner).is_some_and(|same| same.digest() == leaf.digest()))
        };
        let unknown = rest.leaves(Path::new("")).into_iter().filter(|(inner, leaf)| !is_known(inner, leaf));
        let unknown: Vec<PathBuf> = unknown.map(|(inner, _)| at.iter().chain(&inner).collect()).collect();
        Ok(unknown.is_empty() || git::holds(&self.project_root, at, &unknown))
    }

    /// The occupant's content, if it is a folder with keepers that no result brought there.
    pub(crate) fn with_keepers<'a>(&self, at: &Path, occupant: &'a Occupant) -> Result<Option<&'a Content>> {
        Ok(match occupant {
            Occupant::Bytes(found) if !found.keepers().is_empty() && !self.is_claimed(at, found.digest())? => {
                Some(found)
            }
            _ => None,
        })
    }

    fn content_of(&self, object: &Object) -> Result<Option<Content>> {
        Ok(match self.check(object)? {
            Presence::Whole(content) => Some(content),
            Presence::Absent | Presence::Damaged => None,
        })
    }

    /// It goes through every record, which only a file of unknown origin at an `out` calls for.
    fn was_a_result(&self, digest: Digest) -> Result<bool> {
        let connection = self.database.read();
        let mut query = connection.prepare(
            "SELECT 1 FROM records WHERE instr(result, ?1) UNION ALL SELECT 1 FROM history WHERE instr(result, ?1)",
        )?;
        Ok(query.exists([format!(r#""digest":"{digest}","shape""#)])?)
    }

    /// Those that the cache still has.
    fn folders_placed_at(&self, at: &Path) -> Result<Vec<Content>> {
        let digests: Vec<Digest> = {
            let connection = self.database.read();
            let mut query = connection.prepare("SELECT DISTINCT digest FROM placed WHERE path = ?")?;
            let rows = query.query_map([at.to_string_lossy()], |row| row.get(0).map(Digest))?;
            rows.collect::<rusqlite::Result<_>>()?
        };
        let mut folders = Vec::new();
        for digest in digests {
            folders.extend(self.content_of(&Object {
                digest,
                shape: Shape::Folder,
                suffix: String::new(),
                size: 0,
            })?);
        }
        Ok(folders)
    }

    /// Whether the user has put keepers in the folder at a project path.
    pub fn has_keepers(&self, at: &Path) -> Result<bool> {
        Ok(self.with_keepers(at, &self.occupant(at)?)?.is_some())
    }

    pub fn is_in_git(&self, at: &Path) -> bool {
        git::tracks(&self.project_root, at)
    }

    /// Whether `at` is a placed result, or a folder of nothing but placed results.
    pub fn is_ours(&self, at: &Path) -> Result<bool> {
        Ok(match self.occupant(at)? {
            Occupant::Nothing | Occupant::Foreign => false,
            Occupant::OurLink(_) => true,
            Occupant::Bytes(content) => {
                self.is_our_content(at, &content)? || self.is_our_content(at, &content.without_keepers())?
            }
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

    pub(crate) fn occupant(&self, at: &Path) -> Result<Occupant> {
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

    fn is_claimed(&self, at: &Path, digest: Digest) -> Result<bool> {
        let connection = self.database.read();
        let mut query = connection.prepare_cached("SELECT 1 FROM placed WHERE path = ? AND digest = ?")?;
        Ok(query.exists(params![at.to_string_lossy(), digest.0])?)
    }

    fn is_marked(&self, at: &Path, digest: Digest) -> bool {
        let mut found = [0; 32];
        rustix::fs::lgetxattr(self.project_root.join(at), MARK, &mut found).is_ok() && found == mark(at, digest)
    }

    pub(crate) fn claim(&self, at: &Path, digest: Digest) -> Result<()> {
        if self.is_claimed(at, digest)? {
            return Ok(());
        }
        self.database.write(|transaction| {
            let mut insert = transaction.prepare_cached("INSERT OR IGNORE INTO placed VALUES (?, ?, ?)")?;
            insert.execute(params![at.to_string_lossy(), digest.0, self.project]).map(drop)
        })
    }
}

pub(crate) fn mark(at: &Path, digest: Digest) -> [u8; 32] {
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
