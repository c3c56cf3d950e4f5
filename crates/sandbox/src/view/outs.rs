//! What a run may see of results: its own, those that it was given, and none of the others.

use ckb_model::Read;
use rustix::io::Errno;

use super::walk::Place;
use super::{Access, View};
use crate::project_files::sought_by;

impl View {
    pub(super) fn is_foreign(&self, maker: &str) -> bool {
        maker != self.setting.maker && !self.setting.given.contains(maker)
    }

    /// Deals with a path in an out, and gives the answer to the call. `None` if the path is like any other.
    pub(super) fn touch_out(&mut self, place: &Place, access: Access, is_resolving: bool) -> Option<Option<Errno>> {
        let maker = self.setting.files.out_at(&place.name)?.1.to_owned();
        let is_in_project = !place.is_private && !place.is_alias;
        if place.is_alias || self.setting.given.contains(&maker) {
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
        let is_own = maker == self.setting.maker;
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
        let makers =
            Vec::from_iter(inner.filter(|(_, maker)| self.is_foreign(maker)).map(|(_, maker)| maker.to_owned()));
        if !makers.is_empty() {
            self.seen.partial_listings.entry(folder.name.clone()).or_default().extend(makers);
        }
    }
}
