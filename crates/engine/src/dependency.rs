//! What a stage reads, as far as is known before it runs.

use std::path::PathBuf;
use std::sync::Arc;

use ckb_model::{Digest, Encoder, Gather, Piece, Shape, StageResult};
use ckb_plan::{FileInput, FileSet, Input, Pipeline, SourceId};
use ckb_store::Content;
use serde::{Deserialize, Serialize};

use crate::pieces::SourcePart;

/// Something that must stay as it was keyed until the stage has ended.
#[derive(Clone, Debug)]
pub enum Dependency {
    Source(SourceId),
    /// One or more pieces of a source.
    SourcePart(Arc<SourcePart>),
    /// A stage's result, a member or some pieces of it, or groups of a table. The path is where the code expects it.
    Result(Input, StageResult, PathBuf),
    /// A result at its `out` in the project itself.
    Placed(Input, PathBuf),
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
    /// The result of a piece, or with no values that of a whole stage.
    pub fn of_result(pipeline: &Pipeline, input: Input, piece: &Piece, result: StageResult) -> Self {
        let at = pipeline.out(input).map(|out| out.of_piece(piece).path_of(&result)).unwrap_or_default();
        Self::Result(input, result, at)
    }

    /// The axes over which it is gathered, if it is.
    pub fn gathered_axes(&self) -> Option<&[String]> {
        match self {
            Self::SourcePart(part) => Some(&part.axes[..]).filter(|axes| !axes.is_empty()),
            _ => Some(&self.result()?.gather.as_ref()?.axes),
        }
    }

    pub fn is_gather(&self) -> bool {
        self.gathered_axes().is_some()
    }

    /// Whether it is one or more groups of a table, which have no place in the project.
    pub(crate) fn is_of_groups(&self) -> bool {
        matches!(self, Self::Result(_, _, at) if at.starts_with(crate::MADE_FOR_THE_RUN))
    }

    /// Each piece of a gathered result by itself.
    pub(crate) fn gathered_results(&self, pipeline: &Pipeline) -> Vec<Self> {
        let Self::Result(input, StageResult { gather: Some(gather), .. }, at) = self else { return Vec::new() };
        let alone = |(piece, result): &(Piece, Arc<StageResult>)| match self.is_of_groups() {
            true => Self::Result(*input, (**result).clone(), at.join(format!("{}.parquet", piece.entry_name()))),
            false => Self::of_result(pipeline, *input, piece, (**result).clone()),
        };
        gather.pieces.iter().map(alone).collect()
    }

    /// What a scan of a result must find.
    pub(crate) fn identity_of(result: &StageResult) -> (Digest, Shape) {
        match (&result.gather, &result.on_cluster) {
            (Some(gather), _) => {
                identify_gather(gather, gather.pieces.iter().map(|(_, piece)| Self::identity_of(piece).0))
            }
            (_, Some(kept)) => (kept.listing, Shape::Folder),
            _ => (result.object.digest, result.object.shape),
        }
    }

    /// The same results at their `out` paths in the project, with what a scan must find there.
    pub(crate) fn as_placed(&self, pipeline: &Pipeline) -> Vec<(Self, Option<(Digest, Shape)>)> {
        match self {
            _ if self.is_of_groups() => Vec::new(),
            _ if self.is_gather() => {
                self.gathered_results(pipeline).iter().flat_map(|one| one.as_placed(pipeline)).collect()
            }
            Self::Result(input, result, at) => {
                vec![(Self::Placed(*input, at.clone()), Some(Self::identity_of(result)))]
            }
            _ => Vec::new(),
        }
    }

    pub fn input(&self) -> Option<Input> {
        match self {
            Self::Source(id) => Some(Input::Source(*id)),
            Self::SourcePart(part) => Some(Input::Source(part.source)),
            Self::Result(input, ..) => Some(*input),
            _ => None,
        }
    }

    pub fn result(&self) -> Option<&StageResult> {
        match self {
            Self::Result(_, result, _) => Some(result),
            _ => None,
        }
    }

    pub fn path(&self, pipeline: &Pipeline) -> PathBuf {
        match self {
            Self::Source(id) => pipeline[*id].files.written().to_owned(),
            Self::SourcePart(part) => part.path.clone(),
            Self::Result(.., at) | Self::Placed(_, at) => at.clone(),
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
            None if let Self::SourcePart(part) = self => part.base.clone(),
            None => self.path(pipeline),
        }
    }

    /// What a scan found, as one digest and shape. `None` if it found nothing.
    pub fn identify(&self, pipeline: &Pipeline, found: &[InputFile]) -> Option<(Digest, Shape)> {
        if let Self::SourcePart(part) = self {
            return Some(part.identify(found.iter()));
        } else if let Some(gather) = self.result().and_then(|result| result.gather.as_ref()) {
            return Some(identify_gather(gather, found.iter().map(|found| found.content.digest())));
        }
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

fn identify_gather(gather: &Gather, digests: impl Iterator<Item = Digest>) -> (Digest, Shape) {
    let mut encoder = Encoder::new("ckb gathered files 1");
    for ((piece, _), digest) in gather.pieces.iter().zip(digests) {
        piece.encode(&gather.axes, &mut encoder);
        encoder.field(digest.0);
    }
    (encoder.finish(), Shape::Folder)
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
        self.found.iter().any(InputFile::is_remote)
    }

    /// Each piece of a gather by itself, with its values for the gathered axes.
    pub fn pieces(&self) -> Vec<(Piece, Self)> {
        match &self.what {
            Dependency::SourcePart(part) => {
                let alone = part.split().map(|(piece, files)| {
                    let (values, found) =
                        (piece.pieces[0].piece.only(&part.axes), self.found.get(files).unwrap_or_default().to_vec());
                    (values, Self { what: Dependency::SourcePart(Arc::new(piece)), found })
                });
                alone.collect()
            }
            Dependency::Result(input, StageResult { gather: Some(gather), .. }, _) => {
                let alone = gather.pieces.iter().zip(&self.found).map(|((piece, result), found)| {
                    let what = Dependency::Result(*input, (**result).clone(), found.at.clone());
                    (piece.only(&gather.axes), Self { what, found: vec![found.clone()] })
                });
                alone.collect()
            }
            _ => Vec::new(),
        }
    }
}
