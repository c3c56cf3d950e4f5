//! What each read would give now.

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use ckb_model::{Digest, Encoder, Fact, Read, Recipe};
use ckb_plan::config::Config;
use ckb_plan::{Rewritten, Stage};
use ckb_sandbox::ProjectFiles;
use ckb_store::{Content, Scan};
use fs_err as fs;

use super::{packages, project_files, values};
use crate::Project;
use crate::recipe::Keyed;

/// A parser recurses as deep as the code nests. The memory is reserved, not used.
const PARSER_STACK: usize = 256 << 20;
/// What the record of an unsettled read holds.
pub const UNSETTLED: &str = "changed as the stage ran";

/// Answers reads, and remembers those that take hashing until it is told to forget.
pub struct Answers<'a> {
    project: &'a Project<'a>,
    /// For commands that show the last result, and do not ask whether a build would keep it.
    takes_unsettled: bool,
    known: RefCell<HashMap<Read, Fact>>,
    trees: RefCell<HashMap<PathBuf, Option<Rc<Config>>>>,
    last_rewritten: RefCell<(String, Option<Rc<Config>>)>,
}

impl<'a> Answers<'a> {
    pub fn new(project: &'a Project<'a>, takes_unsettled: bool) -> Self {
        Self {
            project,
            takes_unsettled,
            known: RefCell::default(),
            trees: RefCell::default(),
            last_rewritten: RefCell::default(),
        }
    }

    /// For when a stage has run, which may have written anywhere.
    pub fn forget(&self) {
        self.known.borrow_mut().clear();
        self.trees.borrow_mut().clear();
    }

    /// `base` with these reads as they are now.
    pub fn completed(&self, keyed: &Keyed, base: &Recipe, subjects: Vec<String>) -> Recipe {
        let stage = &self.project.pipeline[keyed.occasion.stage];
        if subjects.is_empty() {
            return base.clone();
        }
        let files = project_files(self.project.pipeline.site(), &stage.declared.ignored);
        let reads = Vec::from_iter(subjects.iter().map(|subject| subject.parse::<Read>().ok()));
        self.hash_together(&files, reads.iter().flatten());
        // A later version may have kinds of reads that this one cannot check.
        let answer =
            |read: &Option<Read>| read.as_ref().map_or("unknown".into(), |read| self.answer(keyed, &files, read));
        base.with_reads(subjects.into_iter().zip(reads.iter().map(answer)))
    }

    /// Hashes on all cores, with one question to the stat cache.
    pub fn hash_together<'b>(&self, files: &ProjectFiles, reads: impl Iterator<Item = &'b Read>) {
        let mut known = self.known.borrow_mut();
        let unknown = reads.filter(|read| matches!(read, Read::Content(_)) && !known.contains_key(read));
        let (reads, paths): (Vec<&Read>, Vec<PathBuf>) = unknown
            .filter_map(|read| Some((read, files.real(read.path()?))))
            .filter(|(_, path)| path.is_file())
            .unzip();
        // If one cannot be read, each is tried by itself later.
        if let Ok(contents) = self.project.cache.store.scan_all(&paths, Scan::Skipping(&|_, _| false)) {
            known.extend(reads.into_iter().cloned().zip(contents.iter().map(super::members::content_fact)));
        }
    }

    /// As a run would find it, in whose folder the params files may be rewritten.
    pub fn answer(&self, keyed: &Keyed, files: &ProjectFiles, read: &Read) -> Fact {
        match (read, keyed.rewritten.iter().find(|file| read.path() == Some(&file.path))) {
            (Read::Value(value), Some(file)) => values::answer(self.tree_of(file).as_deref(), value),
            (Read::Content(_), Some(file)) => {
                let content =
                    Content::File { digest: Digest::of(&file.text), is_program: false, stamp: Default::default() };
                super::members::content_fact(&content)
            }
            (Read::Size(_), Some(file)) => format!("a file of {} bytes", file.text.len()).into(),
            _ => self.answer_in_project(&self.project.pipeline[keyed.occasion.stage], files, read),
        }
    }

    pub fn answer_in_project(&self, stage: &Stage, files: &ProjectFiles, read: &Read) -> Fact {
        if let Some(known) = self.known.borrow().get(read) {
            return known.clone();
        }
        let answer = match read {
            Read::Content(path) => self.content(files, path),
            Read::Code(path) => self.by_form(files, path, ckb_plan::python_form),
            Read::Cells(path) => self.by_form(files, path, ckb_plan::notebook_form),
            Read::Value(value) => values::answer(self.tree(files, &value.file).as_deref(), value),
            Read::Package(name, folder) => {
                packages::version(self.project, name, folder.as_deref().map(|folder| files.real(folder)))
            }
            Read::RPackage(folder) => packages::r_version(&files.real(folder)),
            Read::Ignore(entry) => {
                return if stage.declared.ignored.has_entry(entry) { "listed" } else { "not listed" }.into();
            }
            Read::Unsettled(_) => return if self.takes_unsettled { UNSETTLED } else { "not known" }.into(),
            _ => return files.glance(read),
        };
        self.known.borrow_mut().insert(read.clone(), answer.clone());
        answer
    }

    /// Of a config file.
    pub fn tree(&self, files: &ProjectFiles, path: &Path) -> Option<Rc<Config>> {
        let parse = || values::tree_in(&files.real(path), path).map(Rc::new);
        self.trees.borrow_mut().entry(path.to_owned()).or_insert_with(parse).clone()
    }

    pub fn tree_of(&self, file: &Rewritten) -> Option<Rc<Config>> {
        // One lookup asks about one text many times.
        let mut last = self.last_rewritten.borrow_mut();
        if last.0 != file.text {
            *last = (file.text.clone(), values::tree_of(&file.text, &file.path).map(Rc::new));
        }
        last.1.clone()
    }

    fn content(&self, files: &ProjectFiles, path: &Path) -> Fact {
        let is_bytecode = |path: &Path, _| path.ends_with("__pycache__");
        match self.project.cache.store.scan(&files.real(path), Scan::Skipping(&is_bytecode)) {
            Ok(content) => super::members::content_fact(&content),
            Err(_) => files.glance(&Read::Kind(path.to_owned())),
        }
    }

    /// A file that has no such form goes by its bytes.
    fn by_form(&self, files: &ProjectFiles, path: &Path, form: fn(&[u8]) -> Option<Digest>) -> Fact {
        let real = files.real(path);
        let parse = || form(&fs::read(&real).ok()?);
        let digest = std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().stack_size(PARSER_STACK);
            thread.spawn_scoped(scope, || real.is_file().then(parse)?).ok()?.join().ok()?
        });
        digest.map_or_else(
            || self.content(files, path),
            |digest| Encoder::new("ckb form 1").field(digest.0).finish().into(),
        )
    }
}
