//! What a run may see of results: its own, those that it was given, and none of the others.

use std::collections::BTreeSet;
use std::io;
use std::ops::Bound;
use std::path::{Path, PathBuf};

use ckb_model::{Pattern, Read};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::interpreters::is_python_or_r;
use super::walk::Place;
use super::{Access, Touch, View};
use crate::project_files::sought_by;

/// A folder that the user has at a stage's own out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OutFolder {
    /// It is there for the stage to write in: it is empty, or has a `.gitkeep` or the like.
    Prepared,
    /// It holds what an earlier run by hand or by another tool made. Such a tool may have removed it before each run,
    /// so `cp` and `mv`, whose meaning it would change, find it only by a path that leads into it.
    Used,
}

impl View {
    /// A member of the stage is named as in `train.model`.
    pub(super) fn is_own(&self, maker: &str) -> bool {
        maker.split('.').next() == Some(&self.setting.maker)
    }

    /// Makes a folder in the stage's own out, if the user has it and the call is to find it.
    pub(super) fn provide_out_folder(&mut self, path: &Path, is_last: bool, touch: Touch) -> io::Result<()> {
        let name = self.mirror.name_of(path);
        let Some((out, kind)) = self.setting.out_folders.iter().find(|(out, _)| name.starts_with(out)) else {
            return Ok(());
        };
        let is_found = match kind {
            _ if !is_last => true,
            _ if touch.access.writes() => false,
            OutFolder::Prepared if *out == name => true,
            _ => is_python_or_r(touch.thread),
        };
        // What the stage has made or removed there is final.
        let is_decided = (is_found || touch.access.writes()) && !self.out_folders_seen.insert(path.to_owned());
        if is_found && !is_decided && path.symlink_metadata().is_err() && self.mirror.original(path).is_dir() {
            let is_users = *out == name || holds_keeper(&self.mirror.original(path));
            return if is_users { std::fs::create_dir(path) } else { Ok(()) };
        }
        Ok(())
    }

    pub(super) fn is_foreign(&self, maker: &str) -> bool {
        !self.is_own(maker) && !self.setting.given.contains(maker)
    }

    /// Whether a path in an out belongs to what the stage is given of that, or leads there.
    fn is_given(&self, maker: &str, path: &Path) -> bool {
        let is_among = |pieces: &BTreeSet<PathBuf>| {
            let mut from_here = pieces.range::<Path, _>((Bound::Included(path), Bound::Unbounded));
            path.ancestors().any(|above| pieces.contains(above))
                || from_here.next().is_some_and(|piece| piece.starts_with(path))
        };
        self.setting.given.contains(maker) && self.setting.given_pieces.get(maker).is_none_or(is_among)
    }

    /// Deals with a path in an out, and gives the answer to the call. `None` if the path is like any other.
    pub(super) fn touch_out(&mut self, place: &Place, access: Access, is_resolving: bool) -> Option<Option<Errno>> {
        let maker = self.setting.files.out_at(&place.name)?.1.to_owned();
        let is_in_project = !place.is_private && !place.is_alias;
        if place.is_alias || self.is_given(&maker, &place.name) {
            if !is_in_project {
                return None;
            }
            if access.writes() {
                self.seen.written.insert(place.name.clone());
            } else if !is_resolving {
                self.seen.read_in_place.insert(maker);
            }
            return Some(None);
        }
        let is_own = self.is_own(&maker);
        if is_own && place.is_private {
            return Some(None);
        }
        if !access.learns() {
            if access.writes() {
                // The test before a write or a `mkdir` has learnt nothing that the result depends on.
                self.seen.trespasses.remove(&place.name);
                self.made.insert(place.path.clone());
            }
            if access.writes() && is_in_project {
                self.seen.written.insert(place.name.clone());
            }
            return Some(None);
        }
        // A listing of the project itself cannot leave outs out, so the walk that it belongs to may go on through them.
        let is_walking = is_in_project
            && matches!(access, Access::Exists | Access::Status { .. } | Access::OpenFolder)
            && place.name.parent().is_some_and(|folder| self.listed.contains(folder));
        if is_walking {
            self.listed.insert(place.name.clone());
        }
        if is_walking || (!is_own && (self.setting.files.is_ignored)(&place.name)) {
            return Some(None);
        }
        // Opening a folder is the first step of listing it, which a `mkdir` of it does not make right.
        let is_listing = place.is_folder() && matches!(access, Access::OpenFolder | Access::Read);
        if self.made.contains(&place.path) && (is_own || !is_listing) {
            return Some(None);
        }
        if !is_own && !is_resolving {
            self.seen.trespasses.insert(place.name.clone(), maker);
        }
        Some(is_in_project.then_some(Errno::NOENT))
    }

    /// Keeps track of the outs that belong in a folder which is being listed, and are not shown there.
    pub(super) fn note_missing_outs(&mut self, folder: &Place, read: &Read) {
        let inner = self.setting.files.outs_below(&folder.name).filter(|(out, _)| out.parent() == Some(&folder.name));
        let is_sought = sought_by(read);
        let inner = inner.filter(|(out, _)| out.file_name().is_some_and(&is_sought));
        let is_here = |pattern: &Pattern| {
            pattern
                .spelled(|_| Some("x".to_owned()))
                .strip_prefix(&folder.name)
                .is_ok_and(|name| name.iter().count() == 1 && is_sought(name.as_os_str()))
        };
        let patterns = self.setting.files.patterns_below(&folder.name).filter(|(pattern, _)| is_here(pattern));
        let makers = inner.map(|(_, maker)| maker).chain(patterns.map(|(_, maker)| maker.as_str()));
        let makers = Vec::from_iter(makers.filter(|maker| self.is_foreign(maker)).map(str::to_owned));
        if !makers.is_empty() {
            self.seen.partial_listings.entry(folder.name.clone()).or_default().extend(makers);
        }
    }
}

/// A folder inside an out is the user's only if they keep it in git. Any other is part of an earlier result.
fn holds_keeper(folder: &Path) -> bool {
    [".gitkeep", ".gitignore"].iter().any(|name| folder.join(name).exists())
}
