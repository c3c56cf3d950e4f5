//! Turns what a view has collected into the reads of the run.

use std::collections::HashSet;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use ckb_model::{Fact, Read};

use super::{Seen, View};
use crate::project_files::{NO_LINK, listing_fact, order_fact};

impl View {
    /// Whether a file of the private folder was brought on demand, and the stage has not written to it.
    pub fn is_as_brought(&self, path: &Path) -> bool {
        self.mirror.is_as_brought(path)
    }

    /// A result is stored with copies of what its links lead to, so that is read too.
    pub fn follow_links_in(&mut self, result: &Path) {
        let mut waiting = vec![result.to_owned()];
        while let Some(path) = waiting.pop() {
            if path.is_symlink() {
                self.read_all(&path, false);
            } else {
                waiting.extend(fs::read_dir(path).into_iter().flatten().flatten().map(|entry| entry.path()));
            }
        }
    }

    /// For a folder that a person will look at, to whom they would be files of zeros.
    pub fn remove_placeholders(&self) {
        for path in self.mirror.placeholders() {
            let _ = fs::remove_file(path);
        }
    }

    /// Fails if a file that the stage wanted could not be provided.
    pub fn finish(mut self) -> io::Result<Seen> {
        if let Some(failure) = self.failure.take() {
            return Err(failure);
        }
        for (folder, (mut names, sought)) in std::mem::take(&mut self.python.sought) {
            let read = Read::Modules(folder.clone(), Vec::from_iter(sought));
            names.retain(|name, _| !(self.setting.files.is_ignored)(&folder.join(name)));
            let answer = listing_fact(&read, &names);
            self.seen.reads.insert(read, answer);
        }
        for notebook in std::mem::take(&mut self.python.executed) {
            if let Some(stamp) = self.seen.reads.remove(&Read::Content(notebook.clone())) {
                self.seen.reads.insert(Read::Cells(notebook), stamp);
            }
        }
        self.add_order();
        self.drop_implied_reads();
        self.add_r_packages();
        let mut packages = std::mem::take(&mut self.seen.packages);
        packages.retain(|folder, _| {
            !self.is_made(folder) && !folder.starts_with(&self.setting.files.cache) && folder.is_dir()
        });
        self.seen.packages = packages;
        self.seen.copied = std::mem::take(&mut self.mirror.copied);
        self.seen.is_shared = self.setting.is_shared;
        Ok(self.seen)
    }

    fn opened(&self) -> HashSet<PathBuf> {
        self.seen.reads.keys().filter(|read| read.is_of_bytes()).filter_map(Read::path).map(Path::to_owned).collect()
    }

    /// A stage that asks for the times of what it has listed, and opens only some of it, may be picking the newest.
    fn add_order(&mut self) {
        let opened = self.opened();
        let (mut times, reads) = (std::mem::take(&mut self.times), &self.seen.reads);
        // A walk asks about each folder that it goes on to list.
        let is_walked = |path: &PathBuf| self.listed.contains(path);
        let has_other_folders =
            times.keys().any(|path| !is_walked(path) && reads.contains_key(&Read::Kind(path.clone())));
        times.retain(|path, _| (has_other_folders || !is_walked(path)) && !self.seen.written.contains(path));
        if times.len() > 1 && times.keys().any(|path| !opened.contains(path) && !is_walked(path)) {
            let answer = order_fact(&Vec::from_iter(times.values().copied().map(Some)));
            self.seen.reads.insert(Read::Order(times.into_keys().collect()), answer);
        }
    }

    /// Leaves out what another read says too, and the tests before a write outside the private folder.
    fn drop_implied_reads(&mut self) {
        let opened = self.opened();
        let Seen { reads, written, .. } = &mut self.seen;
        let has = |read: Read| reads.contains_key(&read);
        let is_implied = |read: &&Read| match read {
            Read::Kind(path) => opened.contains(path) || written.contains(path) || has(Read::Size(path.clone())),
            Read::Size(path) => opened.contains(path) || written.contains(path),
            Read::Matches(path, _) => has(Read::Names(path.clone())),
            Read::Link(path) if reads.get(read) == Some(&NO_LINK.into()) => {
                path.parent().is_some_and(|folder| has(Read::Names(folder.to_owned())))
            }
            Read::Code(path) => has(Read::Content(path.clone())),
            _ => false,
        };
        for read in Vec::from_iter(reads.keys().filter(is_implied).cloned()) {
            reads.remove(&read);
        }
    }

    /// An R package's version stands for its files, and for R's look at the library that holds it.
    fn add_r_packages(&mut self) {
        let files = &self.setting.files;
        let loaded =
            Vec::from_iter(self.r_packages.iter().filter(|package| !self.is_made(package) && package.is_dir()));
        let libraries: HashSet<&Path> = loaded.iter().filter_map(|package| package.parent()).collect();
        if !libraries.is_empty() {
            let is_in_library = |path: &Path| files.real(path).ancestors().any(|above| libraries.contains(above));
            self.seen.reads.retain(|read, _| !read.path().is_some_and(is_in_library));
        }
        self.seen.reads.extend(loaded.iter().map(|package| (Read::RPackage(files.name_of(package)), Fact::Unknown)));
    }
}
