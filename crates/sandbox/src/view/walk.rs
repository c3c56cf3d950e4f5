//! Resolves a path as the kernel is about to, and provides each private entry on the way.

use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::io;
use std::path::{Component, Path, PathBuf};

use ckb_model::Read;

use super::zones::{in_site_packages, is_within, normalized};
use super::{Access, Touch, View};

/// The kernel's limit.
const MOST_LINKS: usize = 40;

/// Where a path leads.
#[allow(clippy::large_enum_variant, reason = "each is taken apart at once")]
pub enum Destination {
    /// To the system, to installed software or to ckb's own files.
    Unread(PathBuf),
    Counted(Place),
}

pub struct Place {
    /// As the processes have it, with no link on the way.
    pub path: PathBuf,
    /// As a read has it.
    pub name: PathBuf,
    pub is_private: bool,
    /// Whether it is an input's own bytes, which a link in the private folder leads to.
    pub is_alias: bool,
    /// What is there now. For a link that stands for a large file, it is the link.
    pub found: Option<Metadata>,
}

impl Place {
    pub fn is_folder(&self) -> bool {
        self.found.as_ref().is_some_and(Metadata::is_dir)
    }
}

/// The names of a path, the last first.
fn steps(path: &Path) -> impl Iterator<Item = OsString> {
    let names = path.components().rev().filter(|part| matches!(part, Component::Normal(_) | Component::ParentDir));
    names.map(|part| part.as_os_str().to_owned())
}

impl View {
    pub(super) fn walk(&mut self, path: &Path, touch: Touch) -> io::Result<Destination> {
        let mut path = path.to_owned();
        for _ in 0..MOST_LINKS {
            let normal = normalized(&path);
            if self.is_unread(&normal) {
                return Ok(Destination::Unread(normal));
            }
            match self.walk_to_link(&path, touch)? {
                Ok(destination) => return Ok(destination),
                Err(through_link) => path = through_link,
            }
        }
        Ok(Destination::Unread(path))
    }

    /// What the text of a path settles. Most calls end here.
    fn is_unread(&self, path: &Path) -> bool {
        if self.mirror.holds(path) {
            return false;
        }
        let is_of_ckb = is_within(path, &self.setting.files.cache);
        let is_apart = is_of_ckb || self.zones.is_system(path) || in_site_packages(path).is_some();
        is_apart && self.alias_of(path).is_none()
    }

    fn alias_of(&self, path: &Path) -> Option<PathBuf> {
        if self.setting.aliases.is_empty() {
            return None;
        }
        path.ancestors().find_map(|above| {
            Some(self.setting.aliases.get(above)?.first()?.iter().chain(path.strip_prefix(above).ok()?).collect())
        })
    }

    /// Gives `Err` with the path that is left to resolve, if there is a link on the way.
    fn walk_to_link(&mut self, path: &Path, touch: Touch) -> io::Result<Result<Destination, PathBuf>> {
        let plain_starts = [&self.mirror.folder, &self.setting.files.root];
        let start = plain_starts.into_iter().find(|start| path.starts_with(start));
        let mut at = start.cloned().unwrap_or_else(|| "/".into());
        let mut rest = Vec::from_iter(steps(path.strip_prefix(&at).unwrap_or(path)));
        let with_rest =
            |at: &Path, rest: &[OsString]| at.iter().chain(rest.iter().rev().map(|name| &**name)).collect::<PathBuf>();
        while let Some(name) = rest.pop() {
            if name == ".." {
                at.pop();
                continue;
            }
            at.push(&name);
            let is_private = self.mirror.holds(&at);
            if is_private {
                self.provide(&at, rest.is_empty(), touch)?;
            } else if self.is_placed_out(&at) {
                // What is there may be a link into the cache, behind which nothing would be known of it.
                return Ok(Ok(self.place(normalized(&with_rest(&at, &rest)))));
            }
            let found = at.symlink_metadata().ok();
            let is_followed = touch.follows || !rest.is_empty();
            match found {
                Some(found) if found.is_symlink() && is_followed && !self.mirror.is_linked_file(&at) => {
                    self.note_link(&at);
                    let target = at.with_file_name(fs::read_link(&at)?);
                    return Ok(Err(with_rest(&target, &rest)));
                }
                Some(found) if found.is_dir() => {
                    if !is_private && self.zones.is_software(&at) {
                        return Ok(Ok(Destination::Unread(normalized(&with_rest(&at, &rest)))));
                    }
                }
                // The call fails here, whatever follows.
                _ if rest.iter().any(|name| name == "..") => break,
                _ => return Ok(Ok(self.place(with_rest(&at, &rest)))),
            }
        }
        Ok(Ok(self.place(at)))
    }

    fn provide(&mut self, path: &Path, is_last: bool, touch: Touch) -> io::Result<()> {
        let Touch { access, is_absolute, .. } = touch;
        if !self.setting.out_folders.is_empty() {
            self.provide_out_folder(path, is_last, touch)?;
        }
        // A `mkdir` succeeds even if the project has the folder, as it did before stages could see the project.
        if is_last && access == Access::MakeFolder && self.mirror.would_be_folder(path) {
            return Ok(());
        }
        // A search upward builds full paths. A plain test for `.git` finds nothing, since git itself would not work.
        if is_last && is_absolute && access.learns() && path.ends_with(".git") {
            return self.mirror.provide_git_marker(path);
        }
        self.mirror.provide(path, &mut self.zones)
    }

    fn is_placed_out(&self, path: &Path) -> bool {
        let files = &self.setting.files;
        path.strip_prefix(&files.root).is_ok_and(|inner| files.maker_of(inner).is_some())
    }

    fn place(&self, path: PathBuf) -> Destination {
        if self.is_unread(&path) {
            return Destination::Unread(path);
        }
        let is_private = self.mirror.holds(&path);
        let alias = if is_private { None } else { self.alias_of(&path) };
        let is_alias = alias.is_some();
        let name = alias
            .unwrap_or_else(|| if is_private { self.mirror.name_of(&path) } else { self.setting.files.name_of(&path) });
        Destination::Counted(Place { found: path.symlink_metadata().ok(), path, name, is_private, is_alias })
    }

    /// A link that the user or an input has is a read. One that ckb or the run has made is not.
    pub(super) fn note_link(&mut self, path: &Path) {
        let Destination::Counted(Place { name, is_private, is_alias, .. }) = self.place(path.to_owned()) else {
            return;
        };
        let files = &self.setting.files;
        let is_theirs = match files.out_at(&name) {
            Some((_, maker)) => !self.is_own(maker),
            None if is_private => files.real(&name).is_symlink(),
            // The project may be reached through a link that a colleague does not have.
            None => is_alias || !path.canonicalize().is_ok_and(|target| files.root.starts_with(target)),
        };
        if is_theirs && !self.is_made(path) {
            self.note(Read::Link(name));
        }
    }
}
