//! Scans what a stage reads.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use ckb_model::{Digest, Form, Recipe, Shape, StageResult, Topic};
use ckb_plan::{FileInput, FileSet, Input, Pipeline, Role, SourceId};
use ckb_store::{Content, Scan, Store};
use fs_err as fs;

use crate::pieces::{SourcePart, SourcePieces};
use crate::{Cache, Dependency, Failure, InputFile, Scanned};

/// For more remote files than this, one listing of their source takes fewer requests than a look at each.
const MOST_LISTED_ALONE: usize = 16;

/// Finds out what a pipeline's sources, files and results hold right now.
#[derive(Clone, Copy)]
pub struct Inputs<'a> {
    pub pipeline: &'a Pipeline,
    pub cache: Cache<'a>,
}

impl Inputs<'_> {
    pub fn scan(&self, what: &Dependency) -> ckb_store::Result<Scanned> {
        Ok(Scanned { found: self.files_of(what)?, what: what.clone() })
    }

    /// A whole source, which is a gather of its pieces if its path has axes.
    pub fn source(&self, id: SourceId) -> Result<Scanned, Failure> {
        let whole = self.scan(&Dependency::Source(id))?;
        if self.pipeline[id].pattern.is_none() {
            return Ok(whole);
        }
        let part = SourcePieces::of(self.pipeline, id, whole.found)?.whole();
        Ok(Scanned { found: part.found().cloned().collect(), what: Dependency::SourcePart(part.into()) })
    }

    fn files_of(&self, what: &Dependency) -> ckb_store::Result<Vec<InputFile>> {
        let (pipeline, at) = (self.pipeline, what.path(self.pipeline));
        let one = |real: PathBuf| {
            Ok(vec![InputFile { content: self.cache.store.scan(&real, Scan::Exactly)?, real, at: at.clone() }])
        };
        match what {
            Dependency::SourcePart(part) => self.scan_part(part),
            Dependency::Result(..) if what.is_gather() => self.scan_gathered(&what.gathered_results(pipeline)),
            Dependency::Result(_, StageResult { on_cluster: Some(kept), .. }, _) => {
                self.scan_url(&kept.url, &FileSet::Path(at))
            }
            Dependency::Source(id) if let Some(url) = &pipeline[*id].url => self.scan_url(url, &pipeline[*id].files),
            Dependency::Result(Input::Stage(id), result, _) if !result.members.is_empty() => {
                let mut found = Vec::new();
                for input in pipeline.inputs_made_by(*id) {
                    if let Some(member) = pipeline.out(input).and_then(|out| out.part_of(result)) {
                        found.extend(self.files_of(&Dependency::of_result(
                            pipeline,
                            input,
                            &Default::default(),
                            member.clone(),
                        ))?);
                    }
                }
                Ok(found)
            }
            Dependency::Result(_, result, _) => one(self.cache.store.object_path(&result.object)),
            Dependency::Placed(..) | Dependency::Tool(_) => one(fs::canonicalize(pipeline.root.join(&at))?),
            Dependency::Source(id) => {
                self.scan_files(&pipeline[*id].files, &|path, is_folder| pipeline.is_never_data(path, is_folder))
            }
            Dependency::Files(file) => {
                let copies = LazyLock::new(|| self.cache.store.copy_paths().unwrap_or_default());
                let skip = |path: &Path, is_folder: bool| {
                    pipeline.is_never_data(path, is_folder) || self.is_placed(path, &copies)
                };
                let mut found = self.scan_files(&file.files, &skip)?;
                found.retain_mut(|found| self.prune(&mut found.content, &found.at));
                Ok(found)
            }
        }
    }

    fn scan_gathered(&self, pieces: &[Dependency]) -> ckb_store::Result<Vec<InputFile>> {
        let results = Vec::from_iter(pieces.iter().filter_map(Dependency::result));
        if results.iter().any(|result| result.on_cluster.is_some()) {
            return Ok(pieces.iter().map(|piece| self.files_of(piece)).collect::<Result<Vec<_>, _>>()?.concat());
        }
        let real = Vec::from_iter(results.iter().map(|result| self.cache.store.object_path(&result.object)));
        let scanned = pieces.iter().zip(self.cache.store.scan_all(&real, Scan::Exactly)?).zip(real);
        Ok(scanned.map(|((piece, content), real)| InputFile { at: piece.path(self.pipeline), real, content }).collect())
    }

    /// Looks only at the files that it had. One that has come since belongs to the next build.
    fn scan_part(&self, part: &SourcePart) -> ckb_store::Result<Vec<InputFile>> {
        let before = Vec::from_iter(part.found());
        let url = self.pipeline[part.source].url.as_deref().unwrap_or_default();
        let contents = if url.is_empty() {
            let real = Vec::from_iter(before.iter().map(|found| found.real.clone()));
            let skip = |path: &Path, is_folder: bool| self.pipeline.is_never_data(path, is_folder);
            self.cache.store.scan_all(&real, Scan::Skipping(&skip))?.into_iter().map(Some).collect()
        } else if before.len() <= MOST_LISTED_ALONE {
            let if_same = |found: &&InputFile| {
                let is_same = self.cache.store.is_as_listed(url, &found.real.to_string_lossy(), &found.content)?;
                Ok(is_same.then(|| found.content.clone()))
            };
            before.iter().map(if_same).collect::<ckb_store::Result<Vec<_>>>()?
        } else {
            let whole = self.files_of(&Dependency::Source(part.source))?;
            let now: HashMap<PathBuf, &Content> =
                whole.iter().flat_map(|found| found.content.leaves(&found.at)).collect();
            before.iter().map(|found| now.get(&found.at).map(|content| (*content).clone())).collect()
        };
        let found = before.into_iter().zip(contents);
        Ok(found
            .filter_map(|(found, content)| {
                Some(InputFile { content: content?, at: found.at.clone(), real: found.real.clone() })
            })
            .collect())
    }

    fn scan_files(
        &self,
        files: &FileSet,
        skip: &(dyn Fn(&Path, bool) -> bool + Sync),
    ) -> ckb_store::Result<Vec<InputFile>> {
        let root = &self.pipeline.root;
        let paths = match files {
            FileSet::Path(path) => vec![path.clone()],
            FileSet::Glob(glob) => glob.expand(root, skip)?,
        };
        let real: Vec<PathBuf> = paths.iter().map(|path| root.join(path)).collect();
        let contents = self.cache.store.scan_all(&real, Scan::Skipping(skip))?;
        Ok(paths
            .into_iter()
            .zip(real)
            .zip(contents)
            .map(|((at, real), content)| InputFile { at, real, content })
            .collect())
    }

    /// Whether a full path is a stage's `out`, or what a stage that is gone left at its own.
    fn is_placed(&self, path: &Path, copies: &HashSet<PathBuf>) -> bool {
        path.strip_prefix(&self.pipeline.root).is_ok_and(|inner| {
            self.pipeline.stage_at(inner).is_some()
                || Store::is_link_or_draft(path)
                || (copies.contains(inner) && self.cache.store.is_ours(inner).unwrap_or(false))
        })
    }

    /// Drops the folders that are there only because results were placed in them, since a fresh
    /// clone lacks those. Says whether anything is left.
    fn prune(&self, content: &mut Content, at: &Path) -> bool {
        match content {
            Content::Folder { entries, .. } if self.pipeline.holds_an_out(at) => {
                entries.retain_mut(|(name, entry)| self.prune(entry, &at.join(name)));
                !entries.is_empty()
            }
            _ => true,
        }
    }

    /// Nothing, if nothing is there.
    fn scan_url(&self, url: &str, files: &FileSet) -> ckb_store::Result<Vec<InputFile>> {
        let real = PathBuf::from(url);
        let FileSet::Glob(glob) = files else {
            let listed = self.cache.store.list_remote(url, &|inner| !inner.ends_with(".DS_Store"))?;
            return Ok(Vec::from_iter(listed.map(|content| InputFile {
                at: files.written().to_owned(),
                real,
                content,
            })));
        };
        let is_wanted = |inner: &Path| glob.covers(&glob.base().join(inner)) && !inner.as_os_str().is_empty();
        let listed = self.cache.store.list_remote(url, &is_wanted)?;
        let files = listed.iter().flat_map(|listed| listed.leaves(Path::new("")));
        Ok(files
            .map(|(inner, file)| InputFile {
                at: glob.base().join(&inner),
                real: real.join(inner),
                content: file.clone(),
            })
            .collect())
    }

    /// The same input with its bytes on this machine. A copy is kept in the cache.
    pub fn localized(&self, input: &Scanned) -> Result<Scanned, Failure> {
        if !input.is_remote() {
            return Ok(input.clone());
        }
        if input.what.is_gather() {
            // A copy of each piece, so that a new one downloads no other.
            let copies = input.pieces().into_iter().map(|(_, piece)| Ok(self.localized(&piece)?.found));
            return Ok(Scanned {
                what: input.what.clone(),
                found: copies.collect::<Result<Vec<_>, Failure>>()?.concat(),
            });
        }
        let (store, base, mut recipe) = (self.cache.store, input.what.base(self.pipeline), Recipe::default());
        let inside =
            |copy: &Path, at: &Path| -> PathBuf { copy.iter().chain(at.strip_prefix(&base).unwrap_or(at)).collect() };
        recipe.add(Topic::Setting, "kind", "download");
        recipe.add(Topic::Setting, "name", base.file_name().unwrap_or_default().to_string_lossy().into_owned());
        recipe.add(
            Topic::Source,
            "files",
            input.what.identify(self.pipeline, &input.found).map(|(digest, _)| digest).unwrap_or_default(),
        );
        let copy = self.cache.made_once(&recipe, Form::Files, &base, |copy| {
            let mut files = Vec::new();
            for InputFile { at, real, content } in &input.found {
                let places = content.leaves(real).into_iter().zip(content.files(at));
                files.extend(places.map(|((url, file), at)| (url, file.size(), inside(copy, &at))));
            }
            store.download_remote(&files, self.cache.interrupt)?;
            self.confirm_unmoved(input)?;
            Ok(None)
        })?;
        let copy = self.cache.location(&copy);
        let found = input.found.iter().map(|found| InputFile { real: inside(&copy, &found.at), ..found.clone() });
        Ok(Scanned { what: input.what.clone(), found: found.collect() })
    }

    /// Scans it, and fails unless it is what it was when the stage was keyed.
    pub(crate) fn as_keyed(&self, what: &Dependency, keyed: Option<(Digest, Shape)>) -> Result<Scanned, Failure> {
        let scanned = self.scan(what);
        let identity = scanned.as_ref().ok().and_then(|scanned| what.identify(self.pipeline, &scanned.found));
        let is_same = match what {
            Dependency::Files(FileInput { role: Role::Code(digest), .. }) => {
                identity.is_some_and(|(now, _)| now == *digest)
            }
            _ => identity == keyed,
        };
        let path = what.path(self.pipeline);
        match what {
            _ if is_same => Ok(scanned?),
            Dependency::Placed(input, _) => {
                let name = self.pipeline.name_of(*input);
                Err(Failure::new(format!(
                "it reads {} in the project itself, and that is not this build's result of `{name}`",
                path.display()
            ))
            .hint(format!(
                "have it read \"${name}\" instead; nothing is placed when a param is overridden or a file is in the way"
            )))
            }
            _ => Err(scanned.err().map_or_else(|| changed(&path, "after the build began"), Failure::from)),
        }
    }

    /// Fails if anything has written to an input since it was scanned.
    pub fn confirm_unmoved(&self, input: &Scanned) -> Result<(), Failure> {
        let during = |path: &Path| changed(path, "while the stage ran");
        let now = self.files_of(&input.what).map_err(|_| during(&input.what.path(self.pipeline)))?;
        if !now.iter().map(|found| &found.at).eq(input.found.iter().map(|found| &found.at)) {
            return Err(during(&input.what.path(self.pipeline)));
        }
        // Other folders are copied, and may rightly change as results are placed in them.
        let watch_folders =
            matches!(input.what, Dependency::Source(_) | Dependency::SourcePart(_) | Dependency::Result(..));
        let moved =
            |(now, before): (&InputFile, &InputFile)| now.content.moved_since(&before.content, &now.at, watch_folders);
        now.iter().zip(&input.found).find_map(moved).map_or(Ok(()), |path| Err(during(&path)))
    }
}

pub(crate) fn changed(path: &Path, when: &str) -> Failure {
    Failure::new(format!("its input {} changed {when}", path.display()))
        .hint("nothing was recorded: build again. If it was the stage that wrote there, it has changed the original; have it write only to its `out`")
}
