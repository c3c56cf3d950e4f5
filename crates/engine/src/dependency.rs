//! What a stage reads, as far as is known before it runs.

use std::path::PathBuf;

use ckb_model::{Digest, Encoder, Shape, StageResult};
use ckb_plan::{FileInput, FileSet, Input, Pipeline, SourceId};
use ckb_store::Content;
use serde::{Deserialize, Serialize};

/// Something that must stay as it was keyed until the stage has ended.
#[derive(Clone, Debug)]
pub enum Dependency {
    Source(SourceId),
    /// A stage's result, or one member of it.
    Result(Input, StageResult),
    /// A result at its `out` in the project itself.
    Placed(Input, StageResult),
    Files(FileInput),
    Tool(PathBuf),
}

/// A file or folder of an input. Only a glob has other than one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InputFile {
    /// Where the code expects it: relative to the project, or absolute.
    pub at: PathBuf,
    /// Where its bytes are: an absolute path, or a URL.
    pub real: PathBuf,
    pub content: Content,
}

impl InputFile {
    /// Whether it is known by a URL.
    pub fn is_remote(&self) -> bool {
        self.real.is_relative()
    }
}

impl Dependency {
    pub fn input(&self) -> Option<Input> {
        match self {
            Self::Source(id) => Some(Input::Source(*id)),
            Self::Result(input, _) => Some(*input),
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
            Self::Result(input, result) | Self::Placed(input, result) => {
                pipeline.out(*input).map(|out| out.path_of(result)).unwrap_or_default()
            }
            Self::Files(file) => file.files.written().to_owned(),
            Self::Tool(path) => path.clone(),
        }
    }

    pub(crate) fn file_set<'a>(&'a self, pipeline: &'a Pipeline) -> Option<&'a FileSet> {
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

/// A dependency with the files that it had at one moment.
#[derive(Clone)]
pub struct Scanned {
    pub what: Dependency,
    pub found: Vec<InputFile>,
}

impl Scanned {
    /// Empty unless it is a source or a result.
    pub fn name<'a>(&self, pipeline: &'a Pipeline) -> &'a str {
        self.what.input().map_or("", |input| pipeline.name_of(input))
    }

    /// Whether its files are known by URLs.
    pub fn is_remote(&self) -> bool {
        self.found.first().is_some_and(InputFile::is_remote)
    }
}
