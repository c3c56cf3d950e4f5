//! Works out the pieces of a stage with `each`, and what each of them gets of its inputs.

mod groups;
mod join;
mod sources;
mod windows;

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

use ckb_model::{AxisValue, Gather, Piece, StageResult, Value, value_at};
use ckb_plan::{Error, Input, ParamSet, Pipeline, Stage, StageId, ValuesFrom};

pub(crate) use self::groups::{Cut, Groups};
use self::join::{Supply, join};
pub use self::sources::SourcePart;
pub(crate) use self::sources::SourcePieces;
use self::windows::Windows;
use crate::Dependency;
use crate::nodes::NodeId;

/// Each takes a few kilobytes of memory during a build.
pub const MOST_PIECES: usize = 1_000_000;
/// The folder, in a private folder, for what has no path in the project.
pub const MADE_FOR_THE_RUN: &str = "_members";

/// One piece of a stage, before it has a key.
pub struct PiecePlan {
    pub piece: Piece,
    /// What it gets of each input that is cut for it.
    pub shares: BTreeMap<Input, Share>,
    /// For each window that has gaps, its input and the dates that it lacks.
    pub gaps: Vec<(Input, Vec<String>)>,
}

/// What a piece gets of an input.
pub struct Share {
    pub content: Shared,
    /// The values by which it is cut, and which are not among its columns.
    pub fixed: Piece,
}

/// What a share is made of.
pub enum Shared {
    /// Files of a source, or groups of a table.
    Known(Box<Dependency>),
    /// Pieces of another stage, with the axes over which they are gathered. With none, it is one piece.
    Pieces(Vec<String>, Vec<NodeId>),
}

/// An input that has axes of the stage.
pub(crate) enum Divided {
    Source(Arc<SourcePieces>),
    Stage(Vec<(Piece, NodeId)>),
    Table(Arc<Groups>),
}

/// The axes that a stage takes from an input's columns, given those that the input has of its own. A table that is
/// cut by a column is cut by its own axes in the same way.
pub(crate) fn column_axes(stage: &Stage, input: Input, own: &[&str]) -> Vec<String> {
    let axes = || stage.declared.each.iter();
    let is_column = |axis: &ckb_plan::Axis| axis.from == ValuesFrom::Input(input) && !own.contains(&axis.name.as_str());
    if !axes().any(is_column) {
        return Vec::new();
    }
    axes().filter(|axis| is_column(axis) || own.contains(&axis.name.as_str())).map(|axis| axis.name.clone()).collect()
}

/// The pieces, in the order of their values.
pub(crate) fn plan(
    pipeline: &Pipeline,
    id: StageId,
    params: &ParamSet,
    inputs: &[(Input, Divided)],
) -> Result<Vec<PiecePlan>, Error> {
    let stage = &pipeline[id];
    let of_params = values_of_params(stage, params)?;
    let mut supplies =
        Vec::from_iter(inputs.iter().map(|(input, divided)| supply_of(pipeline, stage, *input, divided)));
    supplies.extend(of_params.iter().map(|(name, axis, pieces)| {
        let describe = move |position: usize| format!("the value {} of the param `{name}`", pieces[position]);
        Supply::new(stage, name, vec![axis.clone()], pieces.iter().collect(), vec![axis.clone()], Box::new(describe))
    }));
    if let Some(axis) = stage.axes().into_iter().find(|axis| !supplies.iter().any(|supply| supply.has(axis))) {
        return Err(pipeline.no_values(stage, axis));
    }
    if let Some(input) = stage.declared.windows.keys().find(|input| inputs.iter().all(|(other, _)| other != *input)) {
        let name = pipeline.name_of(*input);
        return Err(Error::new(format!("`{name}` has no axis of stage `{}`, and so no window", stage.name)));
    }
    let mut windows = Vec::new();
    for ((input, _), supply) in inputs.iter().zip(&mut supplies) {
        let own = stage.declared.windows.get(input).map(|window| Windows::new(supply, *window)).transpose()?;
        supply.window_axis = own.as_ref().map(|own| own.axis.clone());
        windows.push(own);
    }
    let pieces = join(stage, &supplies)?;
    check_outs(pipeline, id, &pieces)?;
    let plan_of = |piece: Piece| {
        let (mut shares, mut gaps) = (BTreeMap::new(), Vec::new());
        for (((input, divided), supply), windows) in inputs.iter().zip(&supplies).zip(&windows) {
            let (positions, lacking) = match windows {
                Some(windows) => windows.around(&piece),
                None => (supply.positions_for(&piece).to_vec(), Vec::new()),
            };
            gaps.extend((!lacking.is_empty()).then_some((*input, lacking)));
            shares.insert(*input, share_of(pipeline, stage, *input, divided, supply, &piece, &positions));
        }
        PiecePlan { piece, shares, gaps }
    };
    Ok(pieces.into_iter().map(plan_of).collect())
}

/// For each axis that comes from a list: the param's name, the axis, and the values.
fn values_of_params(stage: &Stage, params: &ParamSet) -> Result<Vec<(String, String, Vec<Piece>)>, Error> {
    let mut all = Vec::new();
    for axis in &stage.declared.each {
        let ValuesFrom::Param(path) = &axis.from else { continue };
        let (name, mut pieces, mut seen) = (path.join("."), Vec::new(), std::collections::HashSet::new());
        let Some(Value::List(items)) = value_at(params, path) else {
            return Err(Error::new(format!("the param `{name}` gives the values of `{}`, and is no list", axis.name)));
        };
        for item in items {
            let value = AxisValue::of_param(item).ok_or_else(|| {
                Error::new(format!("the param `{name}` holds a list or a map, which cannot name a piece"))
                    .hint("list names, and have the code look each up in a map param")
            })?;
            if !seen.insert(value.pairing_key()) {
                return Err(Error::new(format!("the param `{name}` has the value {value} twice")));
            }
            pieces.push(Piece(vec![(axis.name.clone(), value)]));
        }
        all.push((name, axis.name.clone(), pieces));
    }
    Ok(all)
}

fn supply_of<'a>(pipeline: &'a Pipeline, stage: &Stage, input: Input, divided: &'a Divided) -> Supply<'a> {
    let name = pipeline.name_of(input);
    let led = stage.declared.each.iter().filter(|axis| axis.from == ValuesFrom::Input(input));
    let led = led.map(|axis| axis.name.clone()).collect();
    match divided {
        Divided::Source(source) => {
            let describe = |position: usize| source.pieces[position].path.display().to_string();
            let pieces = source.pieces.iter().map(|files| &files.piece).collect();
            Supply::new(stage, name, source.axes.clone(), pieces, led, Box::new(describe))
        }
        Divided::Stage(pieces) => {
            let axes = pipeline.axes_of(input).into_iter().map(str::to_owned).collect();
            let describe = move |position: usize| pieces[position].0.name_in(name);
            Supply::new(stage, name, axes, pieces.iter().map(|(piece, _)| piece).collect(), led, Box::new(describe))
        }
        Divided::Table(table) => {
            let describe = move |position: usize| format!("the group {} of `{name}`", table.groups[position].0);
            let pieces = table.groups.iter().map(|(piece, _)| piece).collect();
            Supply::new(stage, name, table.axes.clone(), pieces, led, Box::new(describe))
        }
    }
}

fn share_of(
    pipeline: &Pipeline,
    stage: &Stage,
    input: Input,
    divided: &Divided,
    supply: &Supply,
    piece: &Piece,
    positions: &[usize],
) -> Share {
    let is_gathered = |axis: &&String| !stage.has_axis(axis) || supply.window_axis.as_ref() == Some(*axis);
    let (gathered, fixed): (Vec<&String>, Vec<&String>) = supply.axes.iter().partition(is_gathered);
    let (gathered, fixed) = (Vec::from_iter(gathered.into_iter().cloned()), piece.only(&fixed));
    match divided {
        Divided::Source(source) => {
            let part = Dependency::SourcePart(Arc::new(source.part(gathered, positions)));
            Share { content: Shared::Known(Box::new(part)), fixed }
        }
        Divided::Stage(pieces) => {
            Share { content: Shared::Pieces(gathered, positions.iter().map(|at| pieces[*at].1).collect()), fixed }
        }
        Divided::Table(table) => {
            let (result, suffix) = match positions {
                [only] if gathered.is_empty() => (StageResult::clone(&table.groups[*only].1), table.suffix),
                _ => {
                    let pieces = positions.iter().map(|at| table.groups[*at].clone()).collect();
                    (Gather { axes: gathered, pieces }.into_result(&[]), "")
                }
            };
            let at = PathBuf::from(format!("{MADE_FOR_THE_RUN}/{}{suffix}", pipeline.name_of(input)));
            Share { content: Shared::Known(Box::new(Dependency::Result(input, result, at))), fixed: Piece::default() }
        }
    }
}

/// Fails if two pieces would be placed at one path, or one at the path of another stage.
fn check_outs(pipeline: &Pipeline, id: StageId, pieces: &[Piece]) -> Result<(), Error> {
    let stage = &pipeline[id];
    // The folders of macOS usually take two names that differ only in case for one.
    let ignores_case = cfg!(target_os = "macos");
    for (input, out) in pipeline.inputs_made_by(id).into_iter().zip(stage.outs()) {
        let mut owners: HashMap<String, &Piece> = HashMap::new();
        for piece in pieces.iter().filter(|_| out.is_declared() || ignores_case) {
            let (path, name) = (out.of_piece(piece).path(), || piece.name_in(&stage.name));
            let text = path.to_string_lossy();
            if let Some(other) = owners.insert(if ignores_case { text.to_lowercase() } else { text.to_string() }, piece)
            {
                let cause = format!("{} and {} would both be placed at {text}", other.name_in(&stage.name), name());
                return Err(Error::new(cause).hint("change `out`, or one of the values"));
            }
            if let Some(other) = pipeline.result_at(&path).filter(|other| *other != input) {
                let cause =
                    format!("{} would be placed at {text}, which is an out of `{}`", name(), pipeline.name_of(other));
                return Err(Error::new(cause).hint("give the two stages folders of their own"));
            }
        }
    }
    Ok(())
}
