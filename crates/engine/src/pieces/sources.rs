//! The pieces of a source: by the axes in its path, or by its `name=value` folders.

use std::collections::HashMap;
use std::ops::Range;
use std::path::{Path, PathBuf};

use ckb_model::{AxisValue, Digest, Encoder, Pattern, Piece, Shape};
use ckb_plan::{Error, Pipeline, SourceId};

use crate::{Dependency, InputFile};

/// The files of a source that have one value for each of its axes.
#[derive(Clone, Debug)]
pub(crate) struct PieceFiles {
    pub piece: Piece,
    /// A file, a folder, or a glob.
    pub path: PathBuf,
    /// The folder below which the names of its files count.
    pub base: PathBuf,
    pub found: Vec<InputFile>,
}

pub(crate) struct SourcePieces {
    id: SourceId,
    path: PathBuf,
    base: PathBuf,
    pub axes: Vec<String>,
    /// In the order of their values.
    pub pieces: Vec<PieceFiles>,
    /// The files that the path's wildcards find, and whose text is no value of an axis's kind.
    pub unfit: Vec<PathBuf>,
}

/// Some pieces of a source, as they were when the command began.
#[derive(Debug)]
pub struct SourcePart {
    pub source: SourceId,
    /// The axes over which they are gathered. With none, it is one piece.
    pub axes: Vec<String>,
    pub path: PathBuf,
    pub base: PathBuf,
    pub(crate) pieces: Vec<PieceFiles>,
}

impl SourcePieces {
    /// `found` is a scan of the whole source. One that has no axes has no pieces.
    pub fn of(pipeline: &Pipeline, id: SourceId, found: Vec<InputFile>) -> Result<Self, Error> {
        let whole = Dependency::Source(id);
        let (path, base) = (whole.path(pipeline), whole.base(pipeline));
        let mut source = Self { id, path, base, axes: Vec::new(), pieces: Vec::new(), unfit: Vec::new() };
        let divided = match &pipeline[id].pattern {
            Some(pattern) => source.divide_by_pattern(pattern, found),
            None => source.divide_by_folders(&found),
        };
        divided.map_err(|error| pipeline.blame(&["sources", &pipeline[id].name], error))?;
        source.pieces.sort_by(|a, b| a.piece.order(&b.piece));
        Ok(source)
    }

    fn divide_by_pattern(&mut self, pattern: &Pattern, found: Vec<InputFile>) -> Result<(), Error> {
        self.axes = pattern.axes().into_iter().map(str::to_owned).collect();
        let mut known = HashMap::new();
        for file in found {
            // A remote listing has the files in a folder that fits, and not the folder.
            let mut fitting = file.at.ancestors().map(|path| (path, pattern.fits(path)));
            let Some((fitted, mut ways)) = fitting.find(|(_, ways)| !ways.is_empty()) else {
                self.unfit.push(file.at);
                continue;
            };
            if let [(one, _), (other, _)] = &ways[..] {
                let cause = format!("{} fits the path in two ways: as {one}, and as {other}", fitted.display());
                return Err(Error::new(cause)
                    .hint("give an axis a kind, as in {name:int}, or put text between the axes that no value has"));
            }
            let Some((piece, texts)) = ways.pop() else { continue };
            let (path, base) = if pattern.has_wildcards() {
                let text_of = |axis: &str| Some(texts[piece.0.iter().position(|(name, _)| name == axis)?].clone());
                let glob = pattern.spelled(text_of);
                let base = glob.iter().zip(fitted).take_while(|(a, b)| a == b).map(|(name, _)| name).collect();
                (glob, base)
            } else {
                (fitted.to_owned(), fitted.to_owned())
            };
            self.add(&mut known, PieceFiles { piece, path, base, found: vec![file] })?;
        }
        Ok(())
    }

    fn divide_by_folders(&mut self, found: &[InputFile]) -> Result<(), Error> {
        let (mut known, mut loose) = (HashMap::new(), None);
        for whole in found {
            for (inner, content) in whole.content.leaves(Path::new("")) {
                // Joining an empty path would add a slash.
                let below =
                    |path: &Path| if inner.as_os_str().is_empty() { path.to_owned() } else { path.join(&inner) };
                let file = InputFile { at: below(&whole.at), real: below(&whole.real), content: content.clone() };
                let names = Vec::from_iter(
                    file.at.strip_prefix(&self.base).unwrap_or(&inner).iter().map(|name| name.to_string_lossy()),
                );
                // As `_SUCCESS` and `.part-0.crc` are.
                if names.iter().any(|name| name.starts_with('.') || (name.starts_with('_') && !name.contains('='))) {
                    continue;
                }
                let (mut piece, mut folder, mut path) = (Piece::default(), self.base.clone(), self.base.clone());
                for name in &names[..names.len().saturating_sub(1)] {
                    folder.push(&**name);
                    if let Some((axis, text)) = name.split_once('=').filter(|(axis, _)| !axis.is_empty()) {
                        piece.0.push((axis.to_owned(), AxisValue::of_folder(text)));
                        path.clone_from(&folder);
                    }
                }
                let axes = Vec::from_iter(piece.0.iter().map(|(axis, _)| axis.clone()));
                if axes.is_empty() || (!self.axes.is_empty() && axes != self.axes) {
                    loose.get_or_insert(file.at.clone());
                    continue;
                }
                self.axes = axes;
                self.add(&mut known, PieceFiles { piece, base: path.clone(), path, found: vec![file.clone()] })?;
            }
        }
        // It cannot be cut by its folders without losing that file, and may still be used whole.
        self.unfit.extend(loose.filter(|_| !self.axes.is_empty()));
        Ok(())
    }

    fn add(&mut self, known: &mut HashMap<Vec<String>, usize>, files: PieceFiles) -> Result<(), Error> {
        let position = *known.entry(files.piece.pairing_key(&self.axes)).or_insert(self.pieces.len());
        match self.pieces.get_mut(position) {
            None => self.pieces.push(files),
            Some(same) if same.path == files.path => same.found.extend(files.found),
            Some(other) => {
                let (one, other) = (other.path.display(), files.path.display());
                return Err(Error::new(format!("{one} and {other} both stand for {}", files.piece))
                    .hint("remove or rename one of them"));
            }
        }
        Ok(())
    }

    pub fn part(&self, axes: Vec<String>, positions: &[usize]) -> SourcePart {
        let pieces = Vec::from_iter(positions.iter().map(|position| self.pieces[*position].clone()));
        let (path, base) = match &pieces[..] {
            [only] if axes.is_empty() => (only.path.clone(), only.base.clone()),
            _ => (self.path.clone(), self.base.clone()),
        };
        SourcePart { source: self.id, axes, path, base, pieces }
    }

    pub fn whole(&self) -> SourcePart {
        self.part(self.axes.clone(), &Vec::from_iter(0..self.pieces.len()))
    }
}

impl SourcePart {
    pub(crate) fn found(&self) -> impl Iterator<Item = &InputFile> {
        self.pieces.iter().flat_map(|piece| &piece.found)
    }

    /// Each piece by itself, with the positions of its files among all.
    pub(crate) fn split(&self) -> impl Iterator<Item = (Self, Range<usize>)> {
        let mut end = 0;
        self.pieces.iter().map(move |piece| {
            end += piece.found.len();
            let (path, base) = (piece.path.clone(), piece.base.clone());
            (
                Self { source: self.source, axes: Vec::new(), path, base, pieces: vec![piece.clone()] },
                end - piece.found.len()..end,
            )
        })
    }

    /// One piece goes by its bytes and the names below its own folder, so its values are no part of this.
    pub(crate) fn identify<'a>(&self, found: impl Iterator<Item = &'a InputFile>) -> (Digest, Shape) {
        let mut encoder = Encoder::new("ckb source part 1");
        self.pieces.iter().for_each(|files| files.piece.encode(&self.axes, &mut encoder));
        // Only S3 tells a file by its content. Elsewhere two files may agree in size and time, which is all that is listed.
        let goes_by_name =
            self.found().next().is_some_and(|file| file.is_remote() && !file.real.to_string_lossy().starts_with("s3"));
        if goes_by_name {
            encoder.field(self.path.as_os_str().as_encoded_bytes());
        }
        for InputFile { at, content, .. } in found {
            if *at == self.base && !goes_by_name {
                return (content.digest(), content.shape());
            }
            let name = at.strip_prefix(&self.base).unwrap_or(at).as_os_str();
            encoder.field(name.as_encoded_bytes()).field(content.shape().as_str()).field(content.digest().0);
        }
        (encoder.finish(), Shape::Folder)
    }
}
