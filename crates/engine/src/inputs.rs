//! Scans what a stage reads.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use ckb_model::{Digest, Encoder, Shape, StageResult};
use ckb_plan::{FileInput, FileSet, Input, Pipeline, SourceId, StageId};
use ckb_store::{Content, Scan, Store};
use fs_err as fs;

use crate::Project;

/// Something that must stay as it was keyed until the stage has ended.
#[derive(Clone, Debug)]
pub enum Dependency {
    Source(SourceId),
    Result(StageId, StageResult),
    /// A result at its `out` in the project itself.
    Placed(StageId, StageResult),
    Files(FileInput),
    Tool(PathBuf),
}

/// A file or folder of an input. Only a glob has other than one.
#[derive(Clone)]
pub struct InputFile {
    /// Where the code expects it: relative to the project, or absolute.
    pub at: PathBuf,
    /// Where its bytes are: an absolute path, or a URL.
    pub real: PathBuf,
    pub content: Content,
}

impl Dependency {
    pub fn input(&self) -> Option<Input> {
        match self {
            Self::Source(id) => Some(Input::Source(*id)),
            Self::Result(id, _) => Some(Input::Stage(*id)),
            _ => None,
        }
    }

    pub fn result(&self) -> Option<&StageResult> {
        match self {
            Self::Result(_, result) => Some(result),
            _ => None,
        }
    }

    pub fn path(&self, pipeline: &Pipeline) -> PathBuf {
        match self {
            Self::Source(id) => pipeline[*id].files.written().to_owned(),
            Self::Result(id, result) | Self::Placed(id, result) => pipeline[*id].out_of(result),
            Self::Files(file) => file.files.written().to_owned(),
            Self::Tool(path) => path.clone(),
        }
    }

    fn file_set<'a>(&'a self, pipeline: &'a Pipeline) -> Option<&'a FileSet> {
        match self {
            Self::Source(id) => Some(&pipeline[*id].files),
            Self::Files(file) => Some(&file.files),
            _ => None,
        }
    }

    /// The folder below which the names of its files count.
    pub fn base(&self, pipeline: &Pipeline) -> PathBuf {
        match self.file_set(pipeline) {
            Some(FileSet::Glob(glob)) => glob.base().to_owned(),
            Some(FileSet::Path(path)) => path.clone(),
            None => self.path(pipeline),
        }
    }

    /// What a scan found, as one digest and shape. `None` if it found nothing.
    pub fn identify(&self, pipeline: &Pipeline, found: &[InputFile]) -> Option<(Digest, Shape)> {
        let first = found.first()?;
        let Some(FileSet::Glob(glob)) = self.file_set(pipeline) else {
            return Some((first.content.digest(), first.content.shape()));
        };
        let mut encoder = Encoder::new("ckb glob 1");
        for InputFile { at, content, .. } in found {
            let name = at.strip_prefix(glob.base()).unwrap_or(at).as_os_str();
            encoder.field(name.as_encoded_bytes()).field(content.shape().as_str()).field(content.digest().0);
        }
        Some((encoder.finish(), Shape::Folder))
    }
}

impl Project<'_> {
    pub fn scan(&self, what: &Dependency) -> ckb_store::Result<Vec<InputFile>> {
        let (pipeline, at) = (self.pipeline, what.path(self.pipeline));
        let one = |real: PathBuf| {
            Ok(vec![InputFile { content: self.store.scan(&real, Scan::Exactly)?, real, at: at.clone() }])
        };
        match what {
            Dependency::Result(_, StageResult { on_cluster: Some(kept), .. }) => {
                self.scan_url(&kept.url, &FileSet::Path(at))
            }
            Dependency::Source(id) if let Some(url) = &pipeline[*id].url => self.scan_url(url, &pipeline[*id].files),
            Dependency::Result(_, result) => one(self.store.object_path(&result.object)),
            Dependency::Placed(..) | Dependency::Tool(_) => one(fs::canonicalize(pipeline.root.join(&at))?),
            Dependency::Source(id) => {
                self.scan_files(&pipeline[*id].files, &|path, is_folder| pipeline.is_never_data(path, is_folder))
            }
            Dependency::Files(file) => {
                let copies = LazyLock::new(|| self.store.copy_paths().unwrap_or_default());
                let skip = |path: &Path, is_folder: bool| {
                    pipeline.is_never_data(path, is_folder) || self.is_placed(path, &copies)
                };
                let mut found = self.scan_files(&file.files, &skip)?;
                found.retain_mut(|found| self.prune(&mut found.content, &found.at));
                Ok(found)
            }
        }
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
        let contents = self.store.scan_all(&real, Scan::Skipping(skip))?;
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
                || (copies.contains(inner) && self.store.is_ours(inner).unwrap_or(false))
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

    /// Refuses, before anything runs, a build that lacks a source, a tool or its Python.
    pub fn require(&self, input: Input) -> ckb_plan::Result<()> {
        let pipeline = self.pipeline;
        match input {
            Input::Source(id) if let Some(url) = &pipeline[id].url => {
                let (name, found) = (&pipeline[id].name, self.scan(&Dependency::Source(id)));
                let is_unfinished = |found: &InputFile| found.content.files(&found.at).iter().flatten().any(is_staging);
                let cause = match found {
                    Err(cause) => format!("source `{name}`: {cause}"),
                    Ok(found) if found.is_empty() => format!("source `{name}` is missing: it names nothing at {url}"),
                    Ok(found) if found.iter().any(is_unfinished) => {
                        format!("Spark is still writing {url}, or failed to finish it")
                    }
                    Ok(_) => return Ok(()),
                };
                Err(pipeline.blame(&["sources", name], ckb_plan::Error::new(cause)))
            }
            Input::Source(id) => {
                let source = &pipeline[id];
                let (is_there, problem) = match &source.files {
                    FileSet::Path(path) => (
                        !fs::metadata(pipeline.root.join(path))
                            .is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound),
                        "does not exist",
                    ),
                    FileSet::Glob(glob) => {
                        let matches =
                            glob.expand(&pipeline.root, &|path, is_folder| pipeline.is_never_data(path, is_folder));
                        (!matches?.is_empty(), "matches nothing")
                    }
                };
                if is_there {
                    return require_finished(&pipeline.root, &source.files)
                        .map_err(|error| pipeline.blame(&["sources", &source.name], error));
                }
                let written = source.files.written();
                let error = ckb_plan::Error::new(format!(
                    "source `{}` is missing: {} {problem}",
                    source.name,
                    written.display()
                ));
                let hint = similar_file(&pipeline.root, written)
                    .map_or("paths are relative to ckb.yaml".to_owned(), |path| {
                        format!("did you mean {}?", path.display())
                    });
                Err(pipeline.blame(&["sources", &source.name], error.hint(hint)))
            }
            Input::Stage(id) => {
                let stage = &pipeline[id];
                if let Some(problem) = &stage.inferred.problem {
                    return Err(pipeline.blame(&["stages", &stage.name, stage.action.kind()], problem.clone()));
                }
                let missing =
                    stage.declared.tools.iter().find(|tool| pipeline.programs.find(&pipeline.root, tool).is_none());
                missing.map_or(Ok(()), |tool| {
                    let error =
                        ckb_plan::Error::new(format!("the tool `{tool}` of stage `{}` is not on PATH", stage.name));
                    Err(pipeline
                        .blame(&["stages", &stage.name, "tools"], error.hint("install it, or take it out of `tools`")))
                })
            }
        }
    }
}

/// Refuses a folder in which Spark is still writing, or has failed to.
pub fn require_finished(root: &Path, files: &FileSet) -> ckb_plan::Result<()> {
    let folders: BTreeSet<PathBuf> = match files {
        FileSet::Path(path) => [path.clone()].into(),
        FileSet::Glob(glob) => {
            let matches = glob.expand(root, &|_, _| false)?;
            let above =
                matches.iter().flat_map(|path| path.ancestors().take_while(|above| above.starts_with(glob.base())));
            above.map(Path::to_owned).collect()
        }
    };
    let is_unfinished = |folder: &&PathBuf| {
        let mut names = fs::read_dir(root.join(folder)).into_iter().flatten().flatten().map(|entry| entry.file_name());
        names.any(|name| is_staging(&name))
    };
    folders.iter().find(is_unfinished).map_or(Ok(()), |folder| {
        Err(ckb_plan::Error::new(format!("Spark is still writing {}, or failed to finish it", folder.display()))
            .hint("wait for that job, or run it again; it is done when its `_temporary` folder is gone"))
    })
}

fn is_staging(name: &std::ffi::OsStr) -> bool {
    name == "_temporary" || name.as_encoded_bytes().starts_with(b".spark-staging")
}

fn similar_file(root: &Path, missing: &Path) -> Option<PathBuf> {
    let entries = fs::read_dir(root.join(missing.parent()?)).ok()?.flatten();
    let names: Vec<String> = entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
    let name = ckb_model::nearest(missing.file_name()?.to_str()?, names.iter().map(String::as_str))?;
    Some(missing.with_file_name(name)).filter(|similar| similar != missing)
}
