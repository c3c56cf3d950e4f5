//! Combines the values that inputs and params have: the same axis pairs them, and different axes multiply.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use ckb_model::Piece;
use ckb_plan::{Error, Stage};

use super::MOST_PIECES;

/// The values that one input or param has.
pub(super) struct Supply<'a> {
    pub name: &'a str,
    pub axes: Vec<String>,
    /// In the order of their values, unless they come from a param.
    pub pieces: Vec<&'a Piece>,
    /// Those of its axes that the stage has.
    pub shared: Vec<String>,
    /// It may lack values of this axis that the stage has.
    pub window_axis: Option<String>,
    /// The axes whose values `each` takes from here.
    led: Vec<String>,
    by_shared: HashMap<Vec<String>, Vec<usize>>,
    /// What a message calls the piece at a position.
    describe: Box<dyn Fn(usize) -> String + 'a>,
}

impl<'a> Supply<'a> {
    pub fn new(
        stage: &Stage,
        name: &'a str,
        axes: Vec<String>,
        pieces: Vec<&'a Piece>,
        led: Vec<String>,
        describe: Box<dyn Fn(usize) -> String + 'a>,
    ) -> Self {
        let shared = Vec::from_iter(axes.iter().filter(|axis| stage.has_axis(axis)).cloned());
        let mut by_shared: HashMap<_, Vec<usize>> = HashMap::with_capacity(pieces.len());
        for (position, piece) in pieces.iter().enumerate() {
            by_shared.entry(piece.pairing_key(&shared)).or_default().push(position);
        }
        Self { name, axes, pieces, shared, window_axis: None, led, by_shared, describe }
    }

    pub fn has(&self, axis: &str) -> bool {
        self.shared.iter().any(|own| own == axis)
    }

    /// Of the pieces that pair with one of the stage.
    pub fn positions_for(&self, piece: &Piece) -> &[usize] {
        self.by_shared.get(&piece.pairing_key(&self.shared)).map_or(&[], Vec::as_slice)
    }

    fn no_mate(&self, position: usize, other: &Supply, values: Piece) -> Error {
        let values = Vec::from_iter(values.0.iter().map(|(axis, value)| format!("{axis}={value}"))).join(", ");
        Error::new(format!("{} has no mate: `{}` has nothing for {values}", (self.describe)(position), other.name))
    }
}

/// The stage's pieces, in the order of their values.
pub(super) fn join(stage: &Stage, supplies: &[Supply]) -> Result<Vec<Piece>, Error> {
    let mut order = Vec::from_iter(supplies);
    // What has several axes comes early, so that only the combinations that it has are made.
    order.sort_by_key(|supply| (supply.led.is_empty(), supply.window_axis.is_some(), Reverse(supply.shared.len())));
    let (mut pieces, mut done) = (vec![Piece::default()], Vec::new());
    for supply in order {
        pieces = joined(stage, pieces, &done, supply)?;
        done.push(supply);
    }
    let axes = stage.axes();
    let mut pieces = Vec::from_iter(pieces.iter().map(|piece| piece.only(&axes)));
    pieces.sort_by(Piece::order);
    Ok(pieces)
}

/// `pieces` have the axes of `done`, and get those of `supply`.
fn joined(stage: &Stage, pieces: Vec<Piece>, done: &[&Supply], supply: &Supply) -> Result<Vec<Piece>, Error> {
    let first_with = |axis: &str| done.iter().find(|earlier| earlier.has(axis));
    let (mut common, new): (Vec<&String>, Vec<&String>) =
        supply.shared.iter().partition(|axis| first_with(axis).is_some());
    common.retain(|axis| supply.window_axis.as_ref() != Some(*axis));
    let kept = [&common[..], &new[..]].concat();
    let (mut mates, mut seen) = (HashMap::<_, (Vec<usize>, bool)>::new(), HashSet::new());
    for (position, piece) in supply.pieces.iter().enumerate().filter(|(_, piece)| seen.insert(piece.pairing_key(&kept)))
    {
        mates.entry(piece.pairing_key(&common)).or_default().0.push(position);
    }
    let earlier = common.first().and_then(|axis| first_with(axis));
    let mut joined = Vec::new();
    for piece in &pieces {
        let Some((positions, is_used)) = mates.get_mut(&piece.pairing_key(&common)) else {
            match earlier.and_then(|earlier| Some((earlier, earlier.positions_for(piece).first()?))) {
                Some((earlier, position)) => return Err(earlier.no_mate(*position, supply, piece.only(&common))),
                // It has no values at all. A window over it is empty, and otherwise there are no pieces.
                None if new.is_empty() => joined.push(piece.clone()),
                None => {}
            }
            continue;
        };
        *is_used = true;
        if joined.len() + positions.len() > MOST_PIECES {
            return Err(Error::new(format!("stage `{}` would have more than {MOST_PIECES} pieces", stage.name))
                .hint("use fewer axes, or coarser ones"));
        }
        joined.extend(positions.iter().map(|at| Piece([piece.0.clone(), supply.pieces[*at].only(&new).0].concat())));
    }
    // Where `each` says whose values count, another input may have more.
    let may_have_more = common.iter().any(|axis| done.iter().any(|earlier| earlier.led.contains(axis)));
    let unused =
        mates.values().filter(|(_, is_used)| !is_used && !may_have_more).map(|(positions, _)| positions[0]).min();
    match unused.zip(earlier) {
        Some((position, earlier)) => Err(supply
            .no_mate(position, earlier, supply.pieces[position].only(&common))
            .hint(format!("to leave it out, say whose values count: `each: {{{}: {}}}`", common[0], earlier.name))),
        None => Ok(joined),
    }
}
