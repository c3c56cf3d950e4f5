//! Pieces that are taken together.

use std::sync::Arc;

use crate::{Digest, Encoder, Form, Object, Piece, Shape, StageResult};

/// References to the results of pieces, in the order of their values. It has no bytes and no record of its own.
#[derive(Debug, PartialEq, Eq)]
pub struct Gather {
    /// The axes in which the pieces differ.
    pub axes: Vec<String>,
    pub pieces: Vec<(Piece, Arc<StageResult>)>,
}

impl Gather {
    /// The pieces of a stage with several outs give a gather for each member.
    pub fn into_result(self, members: &[&str]) -> StageResult {
        if members.is_empty() {
            return self.into_single();
        }
        let of_member = |name: &&str| {
            let parts = self
                .pieces
                .iter()
                .filter_map(|(piece, all)| Some((piece.clone(), Arc::new(all.member(name)?.clone()))));
            ((*name).to_owned(), Self { axes: self.axes.clone(), pieces: parts.collect() }.into_single())
        };
        StageResult::of_members(members.iter().map(of_member).collect())
    }

    fn into_single(self) -> StageResult {
        let mut encoder = Encoder::new("ckb gather 1");
        for (piece, result) in &self.pieces {
            let StageResult { form, object, code_digest, .. } = &**result;
            piece.encode(&self.axes, &mut encoder);
            encoder.field(object.digest.0).field(object.shape.as_str()).field(&object.suffix);
            encoder.field(form.suffix()).field([u8::from(*form == Form::Members)]);
            encoder.field(code_digest.unwrap_or_default().0);
        }
        let results = || self.pieces.iter().map(|(_, result)| result);
        // Whoever loads a pickle needs its code, and is keyed by that.
        let pickle =
            [Form::ProjectPickle, Form::Pickle].into_iter().find(|form| results().any(|one| one.form == *form));
        let (digest, size) = (encoder.finish(), results().map(|result| result.object.size).sum());
        let object = Object { digest, shape: Shape::Folder, suffix: String::new(), size };
        let code_digest = pickle.map(|_| {
            let mut encoder = Encoder::new("ckb gathered behaviour 1");
            let digests = std::collections::BTreeSet::<Digest>::from_iter(results().filter_map(|one| one.code_digest));
            digests.into_iter().fold(&mut encoder, |encoder, digest| encoder.field(digest.0)).finish()
        });
        StageResult {
            code_digest,
            gather: Some(Arc::new(self)),
            ..StageResult::new(pickle.unwrap_or(Form::Files), object)
        }
    }
}

impl Piece {
    /// Adds its values for `axes`, with their types.
    pub fn encode(&self, axes: &[String], encoder: &mut Encoder) {
        for (axis, value) in self.0.iter().filter(|(axis, _)| axes.contains(axis)) {
            encoder.field(axis).field(value.kind()).field(value.to_string());
        }
    }
}
