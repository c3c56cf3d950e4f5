//! What each kind of access needs in the private folder, and what it makes a read.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use ckb_model::Read;
use rustix::io::Errno;

use super::walk::{Destination, Place};
use super::{Access, Touch, View};
use crate::project_files::{ABSENT, listing_fact, modified};

impl View {
    /// Prepares for a call on an absolute path. Returns the error that it must fail with instead, if any.
    pub fn touch(&mut self, path: &Path, touch: Touch) -> Option<Errno> {
        match self.try_touch(path, touch) {
            Ok(refusal) => refusal,
            Err(cause) => {
                let error = Errno::from_io_error(&cause).unwrap_or(Errno::IO);
                // By hand, the stage would meet these too.
                if ![Errno::ACCESS, Errno::NOENT, Errno::NAMETOOLONG].contains(&error) {
                    let shown = self.mirror.name_of(path);
                    let cause = format!("{} could not be brought into its folder: {cause}", shown.display());
                    self.failure.get_or_insert(io::Error::other(cause));
                }
                Some(error)
            }
        }
    }

    fn try_touch(&mut self, path: &Path, mut touch: Touch) -> io::Result<Option<Errno>> {
        if touch.access == Access::Link {
            touch.access = Access::Edit;
            if let Destination::Counted(Place { name, is_private: false, .. }) = self.walk(path, touch)? {
                self.seen.hard_linked.insert(name);
            }
        }
        if let Some(answer) = self.touch_by_python(path, touch)? {
            return Ok(answer);
        }
        // This is how `shm_open` and `sem_open` reach memory that processes share.
        if path.parent() == Some(Path::new("/dev/shm")) && touch.access == Access::Edit {
            return Ok(None);
        }
        let place = match self.walk(path, touch)? {
            Destination::Counted(place) => place,
            Destination::Unread(path) => {
                self.touch_installed(&path, touch.access);
                return Ok(None);
            }
        };
        let is_resolving = self.is_resolving(&place, touch);
        if let Some(answer) = self.touch_out(&place, touch.access, is_resolving) {
            return Ok(answer);
        }
        let is_link =
            place.found.as_ref().is_some_and(fs::Metadata::is_symlink) && !self.mirror.is_linked_file(&place.path);
        if is_link && touch.access.learns() {
            self.note_link(&place.path);
        } else if touch.access.learns() && !self.is_made(&place.path) {
            self.note_read(&place, touch);
        }
        if place.is_private {
            self.prepare(&place, touch)?;
        }
        if touch.access.writes() {
            self.note_write(&place, touch.access);
        } else if touch.access == Access::Run {
            self.touch_installed(&place.path, touch.access);
            self.touch_interpreter(&place.path, touch.thread);
        }
        Ok(None)
    }

    /// Whether this looks like a step of `realpath`, which asks about each folder on the way to a path.
    fn is_resolving(&mut self, place: &Place, touch: Touch) -> bool {
        if touch.follows || !matches!(touch.access, Access::Exists | Access::Status { .. }) {
            self.last_step.remove(&touch.thread);
            return false;
        }
        let last = self.last_step.insert(touch.thread, place.path.clone());
        last.as_deref() == place.path.parent()
    }

    fn note_read(&mut self, place: &Place, touch: Touch) {
        let (name, files) = (place.name.clone(), &self.setting.files);
        let is_file = place.found.as_ref().is_some_and(|found| found.is_file() || found.is_symlink());
        // Every clone has these, by whatever name.
        let holds_project = place.is_folder()
            && (files.cache.starts_with(&place.path)
                || self.mirror.folder.starts_with(&place.path)
                || files.root.starts_with(&place.path)
                || name == Path::new("~"));
        // A copy of the project may have no repository.
        let is_hidden = (place.is_private && files.is_hidden(&name)) || (name.ends_with(".git") && !is_file);
        if holds_project || is_hidden || name.iter().any(|part| part == "__pycache__") {
            return;
        }
        // A stage that waits for a file depends on its being there, and not on the times that it was not.
        let if_absent = Read::Kind(name.clone());
        if place.found.is_some() && self.seen.reads.get(&if_absent) == Some(&ABSENT.into()) {
            self.seen.reads.remove(&if_absent);
        }
        if !touch.follows && !place.is_alias && !self.setting.files.real(&name).is_symlink() {
            self.note(Read::Link(name.clone()));
        }
        match touch.access {
            Access::Read | Access::Run | Access::Edit | Access::MoveAway if is_file => {
                self.touch_installed(&place.path, Access::Visit);
                if place.is_private {
                    self.seen.opened_privately.insert(name.clone());
                }
                self.note_opening(place, touch.thread);
                let read = self.read_of_file(place, touch);
                self.note(read);
            }
            // A process that is not watched may go on to open it.
            Access::Exists | Access::Status { .. }
                if is_file && self.setting.is_shared && !self.python.is_searching(touch.thread, &name) =>
            {
                self.note_opening(place, 0);
                self.note(Read::Content(name));
            }
            Access::Status { with_time } => {
                if with_time && place.found.is_some() {
                    self.note_time(&name, touch.thread);
                }
                self.note(if is_file { Read::Size(name) } else { Read::Kind(name) });
            }
            _ => self.note(Read::Kind(name)),
        }
    }

    fn note_time(&mut self, name: &Path, thread: u32) {
        let is_listed = |folder: &Path| self.listed.contains(folder);
        let files = &self.setting.files;
        if !self.times.contains_key(name)
            && name.ancestors().skip(1).any(is_listed)
            && files.out_at(name).is_none()
            && !files.holds_outs(name)
            && let Ok(found) = files.real(name).metadata()
        {
            self.times.insert(name.to_owned(), modified(&found));
            self.seen.is_order_doubtful &= super::interpreters::is_python_or_r(thread);
        }
    }

    /// Gives the private entry what the call needs of it.
    fn prepare(&mut self, place: &Place, touch: Touch) -> io::Result<()> {
        let path = &place.path;
        if place.is_folder() {
            return self.prepare_folder(path, touch);
        }
        if touch.follows && !touch.access.writes() && touch.access != Access::Run {
            self.mirror.link_if_large(path)?;
        } else {
            self.mirror.keep_as_file(path)?;
        }
        match touch.access {
            Access::Read | Access::Run | Access::Edit | Access::Amend | Access::MoveAway => self.mirror.fill(path),
            Access::Replace if !is_writable(place) => self.mirror.fill(path),
            Access::Visit | Access::Exists | Access::Status { .. } if self.setting.is_shared => self.mirror.fill(path),
            _ => Ok(()),
        }
    }

    fn prepare_folder(&mut self, folder: &Path, touch: Touch) -> io::Result<()> {
        match touch.access {
            Access::Status { .. } if !self.changed_folders.contains(folder) => self.mirror.restore_time(folder),
            Access::OpenFolder if self.python.lists_for_search(touch.thread) => {}
            Access::OpenFolder | Access::Read if self.is_passed_through(touch.thread, folder) => {}
            // Some file systems leave out of a listing what was added after the folder was opened.
            Access::OpenFolder | Access::Read | Access::Remove | Access::MoveOnto => {
                let entries = self.mirror.complete(folder, &mut self.zones)?;
                if self.setting.is_shared {
                    entries.iter().for_each(|entry| self.share(entry));
                }
            }
            Access::MoveAway => self.read_all(folder, true),
            _ => {}
        }
        Ok(())
    }

    fn note_write(&mut self, place: &Place, access: Access) {
        let (path, is_new) = (&place.path, place.found.is_none());
        if self.note_obstacle(place, access) {
            return;
        }
        if access == Access::MakeFolder {
            self.seen.reads.remove(&Read::Kind(place.name.clone()));
        }
        let is_made = match access {
            _ if place.is_folder() => false,
            Access::Remove | Access::MoveAway => !is_new,
            Access::Replace => is_new || is_writable(place),
            Access::MoveOnto => true,
            // Had the project had the file, the stage would now find that in front of its own lines.
            Access::Amend if place.is_private => false,
            _ => is_new,
        };
        if is_made {
            self.made.insert(path.clone());
        }
        let has_effect = is_made || access != Access::MakeFolder;
        if has_effect && place.is_private {
            self.mirror.give_up(path);
            self.changed_folders.extend(path.parent().map(Path::to_owned));
        } else if has_effect && !place.name.iter().any(|name| name == "__pycache__") {
            self.seen.written.insert(place.name.clone());
        }
    }

    /// A write that is about to fail teaches the stage what is in its way. Says whether this one is.
    fn note_obstacle(&mut self, place: &Place, access: Access) -> bool {
        let (path, is_new) = (&place.path, place.found.is_none());
        let fails_at_end = match access {
            Access::Create => !is_new,
            Access::MakeFolder => !is_new && !path.is_dir(),
            Access::Remove | Access::MoveAway => is_new,
            Access::Replace | Access::Edit => place.is_folder(),
            _ => false,
        };
        // How many names from the end of the path the obstacle is.
        let missing_folders = path.ancestors().skip(1).take_while(|above| !above.is_dir()).count();
        if place.is_folder() && !fails_at_end && access != Access::MakeFolder && !self.is_made(path) {
            self.note(Read::Kind(place.name.clone()));
            if matches!(access, Access::Remove | Access::MoveOnto) {
                self.list(0, path);
            }
        }
        if !fails_at_end && missing_folders == 0 {
            return false;
        }
        if let Some((obstacle, name)) = path.ancestors().zip(place.name.ancestors()).nth(missing_folders)
            && !self.is_made(obstacle)
        {
            self.note(Read::Kind(name.to_owned()));
        }
        true
    }

    /// A thread is reading the names in the folder that it has open.
    pub fn list(&mut self, thread: u32, folder: &Path) {
        if Some(folder) == self.mirror.top.parent() {
            self.cache_walkers.insert(thread);
        }
        if self.python.lists_for_search(thread) || self.is_passed_through(thread, folder) {
            return;
        }
        let visit = Touch::implied(Access::Visit);
        let Ok(Destination::Counted(place)) = self.walk(folder, visit) else { return };
        let files = &self.setting.files;
        let read = match self.setting.shell.as_ref().filter(|shell| shell.is_program_of(thread)) {
            Some(shell) => Read::Matches(place.name.clone(), shell.patterns.clone()),
            None => Read::Names(place.name.clone()),
        };
        let is_hidden = place.is_private && files.is_hidden(&place.name);
        if is_hidden
            || self.seen.reads.contains_key(&read)
            || self.touch_out(&place, Access::OpenFolder, false).is_some()
        {
            return;
        }
        self.note_missing_outs(&place, &read);
        self.listed.insert(place.name.clone());
        if place.is_private || place.is_alias {
            self.note(read);
        } else if !self.is_made(&place.path) {
            let mut names = self.setting.files.counted_names_in(&place.name);
            names.retain(|name, _| !self.made.contains(&place.path.join(name)));
            let answer = listing_fact(&read, &names);
            self.note_with(read, answer);
        }
    }

    /// A walk of the project itself, as by `find`, comes through the cache to the folders that stand for those above the
    /// project. If they were filled for it, it would go on to walk the whole machine.
    fn is_passed_through(&self, thread: u32, folder: &Path) -> bool {
        self.cache_walkers.contains(&thread)
            && self.mirror.folder.starts_with(folder)
            && self.mirror.holds(folder)
            && folder != self.mirror.folder
    }

    /// Treats all that is at a path as read, and provides it. With `is_moving`, links are not followed.
    pub(super) fn read_all(&mut self, path: &Path, is_moving: bool) {
        let touch = |access| Touch { follows: !is_moving, ..Touch::implied(access) };
        let (mut waiting, mut visited) = (vec![path.to_owned()], std::collections::HashSet::new());
        while let Some(path) = waiting.pop() {
            if is_moving {
                let _ = self.mirror.keep_as_file(&path);
            }
            let Ok(Destination::Counted(place)) = self.walk(&path, touch(Access::Visit)) else { continue };
            let is_foreign = self.setting.files.out_at(&place.name).is_some_and(|(_, maker)| self.is_foreign(maker));
            if (is_foreign && !place.is_private) || !visited.insert(place.path.clone()) || place.found.is_none() {
                continue;
            }
            self.touch(&place.path, touch(Access::Read));
            if place.is_folder() {
                self.list(0, &place.path);
                waiting.extend(fs::read_dir(&place.path).into_iter().flatten().flatten().map(|entry| entry.path()));
            }
        }
    }
}

fn is_writable(place: &Place) -> bool {
    rustix::process::geteuid().is_root() || place.found.as_ref().is_none_or(|found| found.mode() & 0o200 != 0)
}
