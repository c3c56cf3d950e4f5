//! Adds a node for each piece of a stage once its values are known, and gathers their results.
//!
//! The values may come from a result. If that is made again and turns out otherwise, the pieces are given up,
//! and new ones are added in their place.

use std::collections::HashMap;
use std::sync::Arc;

use ckb_model::{Digest, Gather, Key, Piece, PieceFilter, StageResult};
use ckb_plan::Input;
use ckb_store::Presence;

use super::wants::Taken;
use super::{Mode, Schedule, State, Want};
use crate::nodes::{Node, NodeId, Role};
use crate::pieces::{self, Cut, Divided, Groups, PiecePlan, Shared, column_axes};
use crate::recipe::Occasion;
use crate::{Dependency, Error, Failure, Notice, Result};

/// More targets than this are placed as links, since a real copy takes a sync.
const MOST_COPIED: usize = 100;
const MOST_NAMED: usize = 3;

#[derive(Default)]
pub(super) struct Expansions {
    of_nodes: HashMap<NodeId, Expansion>,
    /// How many have been made, those that were given up too.
    made: usize,
    /// The points of a sweep cut the same tables.
    cuts: HashMap<Key, Arc<Groups>>,
}

struct Expansion {
    number: usize,
    basis: Vec<Basis>,
    pieces: Vec<NodeId>,
    wanted: usize,
    /// Whether a command has named just this piece, so that its result is no gather.
    is_one_piece: bool,
}

/// What an input was when the values were taken from it.
#[derive(PartialEq)]
enum Basis {
    Table(Digest),
    Expansion(usize),
}

/// Why there are no pieces.
enum Setback {
    NotYet,
    Mistake(ckb_plan::Error),
    Failed(Failure),
}

impl Expansions {
    /// Notes that one more piece is wanted, and says whether all now are.
    pub fn count_wanted(&mut self, all: NodeId) -> bool {
        self.of_nodes.get_mut(&all).is_some_and(|expansion| {
            expansion.wanted += 1;
            expansion.wanted == expansion.pieces.len()
        })
    }
}

impl Schedule<'_> {
    /// In the order of their values. `None` until they are known.
    pub fn pieces(&self, id: NodeId) -> Option<&[NodeId]> {
        Some(&self.expansions.of_nodes.get(&id)?.pieces)
    }

    /// The one run that a node stands for, if it does.
    pub fn only_run(&self, id: NodeId) -> Option<NodeId> {
        match self.expansions.of_nodes.get(&id) {
            Some(expansion) => expansion.pieces.first().copied().filter(|_| expansion.is_one_piece),
            None => self.graph.nodes[id].is_run().then_some(id),
        }
    }

    /// Takes a node of several pieces as far as it can go.
    pub(super) fn gather(&mut self, id: NodeId) -> Result<()> {
        let Some(basis) = self.basis(id) else { return Ok(()) };
        if self.expansions.of_nodes.get(&id).is_none_or(|expansion| expansion.basis != basis) {
            let is_from_table = basis.iter().any(|input| matches!(input, Basis::Table(_)));
            match self.expand(id, basis)? {
                Ok(()) => {}
                Err(Setback::NotYet) => return Ok(()),
                // As with a missing source, nothing should run until it is put right.
                Err(Setback::Mistake(error)) if !self.has_begun && !is_from_table => return Err(Error::Plan(error)),
                Err(Setback::Mistake(error)) => {
                    self.fail(id, Arc::new(Failure { hint: error.hint, ..Failure::new(error.cause) }))
                }
                Err(Setback::Failed(failure)) => self.fail(id, Arc::new(failure)),
            }
        }
        let (State::Unkeyed(from), Some(pieces), Want::Result) = (&self.states[id], self.pieces(id), self.wants[id])
        else {
            return Ok(());
        };
        if let Some(position) = (*from..pieces.len()).find(|position| self.result(pieces[*position]).is_none()) {
            self.states[id] = State::Unkeyed(position);
        } else if let Some(State::Known(key, result)) = self.only_run(id).map(|piece| &self.states[piece]) {
            self.set_known(id, *key, result.clone());
        } else {
            let stage = &self.project.pipeline[self.graph.nodes[id].stage];
            let members = Vec::from_iter(stage.declared.members.iter().map(|member| member.name.as_str()));
            let pieces = pieces
                .iter()
                .filter_map(|piece| Some((self.graph.nodes[*piece].piece().clone(), self.result(*piece)?.clone())));
            let result =
                Gather { axes: stage.axes().into_iter().map(str::to_owned).collect(), pieces: pieces.collect() }
                    .into_result(&members);
            self.set_known(id, result.object.digest, Arc::new(result));
        }
        Ok(())
    }

    /// `None` while some of it is not known.
    fn basis(&self, id: NodeId) -> Option<Vec<Basis>> {
        let of_expansion = |node: NodeId| Some(Basis::Expansion(self.expansions.of_nodes.get(&node)?.number));
        if let Role::SomePieces(_) = self.graph.nodes[id].role {
            return Some(vec![of_expansion(self.graph.nodes[id].inputs[0])?]);
        }
        let of_input = |(_, node, taken): (Input, NodeId, Taken)| match taken {
            Taken::Whole => None,
            Taken::ByPieces => Some(of_expansion(node)),
            Taken::ByColumns(_) => Some(self.result(node).map(|result| Basis::Table(result.object.digest))),
        };
        self.taken_by(id).into_iter().filter_map(of_input).collect()
    }

    fn expand(&mut self, id: NodeId, basis: Vec<Basis>) -> Result<std::result::Result<(), Setback>> {
        self.give_up_pieces(id);
        let found = match self.graph.nodes[id].role.clone() {
            Role::SomePieces(filter) => self.selected(id, &filter).map_err(Setback::Mistake),
            _ => self.planned(id)?.map(|plans| (self.add_pieces(id, plans), false)),
        };
        let (pieces, is_one_piece) = match found {
            Ok(found) => found,
            Err(setback) => return Ok(Err(setback)),
        };
        self.expansions.made += 1;
        let expansion =
            Expansion { number: self.expansions.made, basis, pieces: pieces.clone(), wanted: 0, is_one_piece };
        self.expansions.of_nodes.insert(id, expansion);
        for piece in &pieces {
            self.graph.consumers[*piece].push(id);
        }
        let is_target = self.graph.nodes[id].is_target;
        for piece in pieces.iter().filter(|_| is_target) {
            self.graph.nodes[*piece].is_target = true;
            self.graph.nodes[*piece].is_copied |= pieces.len() <= MOST_COPIED;
            if self.result(*piece).is_some() && !self.demand_bytes(*piece, None)? {
                self.news.push(*piece);
            }
        }
        self.states[id] = State::Unkeyed(0);
        if pieces.is_empty() {
            self.want([id], Want::Result);
        } else if self.wants[id] == Want::Result {
            self.want(pieces, Want::Result);
        }
        self.to_visit.extend(&self.graph.consumers[id]);
        Ok(Ok(()))
    }

    /// What was made of the node's pieces is given up with them.
    fn give_up_pieces(&mut self, id: NodeId) {
        let Some(earlier) = self.expansions.of_nodes.remove(&id) else { return };
        if let Role::AllPieces = self.graph.nodes[id].role {
            self.unkey([&earlier.pieces[..], &self.graph.consumers[id]].concat());
            for piece in earlier.pieces {
                self.wanted_runs -= usize::from(self.wants[piece] != Want::Nothing);
                self.wants[piece] = Want::Nothing;
            }
        }
    }

    /// Also says whether the filter names one piece in full.
    fn selected(&self, id: NodeId, filter: &PieceFilter) -> ckb_plan::Result<(Vec<NodeId>, bool)> {
        let (nodes, name) = (&self.graph.nodes, &self.project.pipeline[self.graph.nodes[id].stage].name);
        let all = self.pieces(nodes[id].inputs[0]).unwrap_or_default();
        let (positions, is_one_piece) = filter.select(all.iter().map(|piece| nodes[*piece].piece()));
        if positions.is_empty() {
            let names = Vec::from_iter(all.iter().map(|piece| nodes[*piece].piece().name_in(name)));
            let hint = match &names[..] {
                [] => "it has none".to_owned(),
                [first, .., last] if names.len() > MOST_NAMED => {
                    format!("its {} pieces go from {first} to {last}", names.len())
                }
                few => format!("it has {}", few.join(", ")),
            };
            return Err(ckb_plan::Error::new(format!("`{name}` has no piece {}", filter.0)).hint(hint));
        }
        Ok((positions.into_iter().map(|position| all[position]).collect(), is_one_piece))
    }

    fn planned(&mut self, id: NodeId) -> Result<std::result::Result<Vec<PiecePlan>, Setback>> {
        let (project, node) = (self.project, self.graph.nodes[id].clone());
        let (stage, mut inputs, mut tables) = (&project.pipeline[node.stage], Vec::new(), Vec::new());
        for input in &stage.inferred.inputs {
            let Input::Source(source) = *input else { continue };
            let divided = self.lookup.recipes.divided(project, source)?;
            let columns = column_axes(stage, *input, &Vec::from_iter(divided.axes.iter().map(String::as_str)));
            if !columns.is_empty() {
                tables.push((*input, Dependency::Source(source), None, columns));
            } else if divided.axes.iter().any(|axis| stage.has_axis(axis)) {
                if let Some(file) = divided.unfit.first().filter(|_| project.pipeline[source].pattern.is_none()) {
                    let folders = Vec::from_iter(divided.axes.iter().map(|axis| format!("{axis}=…"))).join("/");
                    let cause = format!("{} is in no folder {folders}, so it belongs to no piece", file.display());
                    return Ok(Err(Setback::Mistake(
                        ckb_plan::Error::new(cause).hint("move it, or leave it out with a glob"),
                    )));
                }
                inputs.push((*input, Divided::Source(divided)));
            }
        }
        for (input, producer, taken) in self.taken_by(id) {
            match taken {
                Taken::Whole => {}
                Taken::ByPieces => {
                    let pieces = self.pieces(producer).unwrap_or_default().iter();
                    inputs.push((
                        input,
                        Divided::Stage(
                            pieces.map(|piece| (self.graph.nodes[*piece].piece().clone(), *piece)).collect(),
                        ),
                    ));
                }
                Taken::ByColumns(columns) => {
                    let part = self.result(producer).and_then(|result| project.pipeline.out(input)?.part_of(result));
                    let Some(part) = part.cloned() else { return Ok(Err(Setback::NotYet)) };
                    let table = Dependency::of_result(project.pipeline, input, &Piece::default(), part);
                    tables.push((input, table, Some(producer), columns));
                }
            }
        }
        for (input, table, producer, columns) in tables {
            let cut = Cut::new(project, stage, &table, columns.clone());
            match self.groups_of(table, producer, &cut) {
                Ok(Some(groups)) => inputs.push((input, Divided::Table(groups))),
                Ok(None) => return Ok(Err(Setback::NotYet)),
                Err(failure) if failure.is_interruption() => return Ok(Err(Setback::Failed(failure))),
                Err(failure) => {
                    let (name, columns) = (project.pipeline.name_of(input), columns.join(" and "));
                    let cause = format!("`{name}` cannot be cut by {columns}: {}", failure.cause);
                    return Ok(Err(Setback::Failed(Failure { cause, ..failure })));
                }
            }
        }
        Ok(pieces::plan(project.pipeline, node.stage, &node.params, &inputs).map_err(Setback::Mistake))
    }

    /// `None` if the table's bytes have to be made or downloaded first.
    fn groups_of(
        &mut self,
        table: Dependency,
        producer: Option<NodeId>,
        cut: &Cut,
    ) -> std::result::Result<Option<Arc<Groups>>, Failure> {
        let project = self.project;
        let (table, identity) =
            if producer.is_some() { (table, None) } else { self.lookup.recipes.identified(project, table)? };
        let recipe = Groups::recipe(project, &table, identity, cut);
        if let Some(groups) = self.expansions.cuts.get(&recipe.key()) {
            return Ok(Some(groups.clone()));
        }
        let groups = match Groups::cached(project, &recipe, cut)? {
            Some(groups) => groups,
            None if self.has_bytes(&table, producer)? => {
                project.inputs().as_keyed(&table, identity.or(table.result().map(Dependency::identity_of)))?;
                Groups::cut(project, &table, &recipe, cut)?
            }
            None => return Ok(None),
        };
        Ok(Some(self.expansions.cuts.entry(recipe.key()).or_insert(Arc::new(groups)).clone()))
    }

    /// Only a build may download anything.
    fn has_bytes(&mut self, table: &Dependency, producer: Option<NodeId>) -> Result<bool> {
        let mut is_lacking = false;
        for holder in producer.map(|producer| self.holders_of(producer)).unwrap_or_default() {
            is_lacking |= self.demand_bytes(holder, None)?;
        }
        Ok(match (table.result(), table.input()) {
            _ if is_lacking || self.mode == Mode::Build => !is_lacking,
            (Some(result), _) => {
                result.parts().all(|part| part.on_cluster.is_none())
                    && matches!(self.project.cache.presence(result)?, Presence::Whole(_))
            }
            (None, Some(Input::Source(id))) => self.project.pipeline[id].url.is_none(),
            (None, _) => true,
        })
    }

    fn add_pieces(&mut self, id: NodeId, plans: Vec<PiecePlan>) -> Vec<NodeId> {
        let (all, taken) = (self.graph.nodes[id].clone(), self.taken_by(id));
        let name = &self.project.pipeline[all.stage].name;
        let whole = Vec::from_iter(
            taken.iter().filter(|(.., taken)| !matches!(taken, Taken::ByPieces)).map(|(_, node, _)| *node),
        );
        let mut is_forced = vec![false; plans.len()];
        for target in self.force.iter().filter(|target| target.stage == all.stage) {
            match &target.pieces {
                Some(filter) => filter
                    .select(plans.iter().map(|plan| &plan.piece))
                    .0
                    .into_iter()
                    .for_each(|at| is_forced[at] = true),
                None => is_forced.fill(true),
            }
        }
        if plans.is_empty() {
            self.project.cache.notify(&all.label, Notice::NoPieces);
        }
        self.newly_expanded.push(id);
        let add = |(plan, is_forced): (PiecePlan, bool)| {
            let mut inputs = whole.clone();
            for share in plan.shares.values() {
                inputs.extend(if let Shared::Pieces(_, nodes) = &share.content { &nodes[..] } else { &[] });
            }
            inputs.sort_unstable();
            inputs.dedup();
            let label = plan.piece.name_in(name) + &all.label[name.len()..];
            let role = Role::Piece(id, Arc::new(plan));
            let node = Node::new(all.stage, all.params.clone(), label, inputs, role);
            self.add(Node { checked_against: all.checked_against.clone(), ..node }, is_forced)
        };
        plans.into_iter().zip(is_forced).map(add).collect()
    }

    /// What a run is keyed from, with a gap for each input that is not known.
    pub(super) fn occasion(&self, id: NodeId) -> Occasion {
        let (pipeline, nodes) = (self.project.pipeline, &self.graph.nodes);
        let all = if let Role::Piece(all, _) = nodes[id].role { &nodes[all] } else { &nodes[id] };
        let results = all.inputs.iter().map(|input| self.result(*input).cloned()).collect();
        let mut occasion = Occasion::new(all.stage, all.params.clone(), results);
        let Role::Piece(_, plan) = &nodes[id].role else { return occasion };
        occasion.piece = plan.piece.clone();
        for (input, share) in &plan.shares {
            let what = match &share.content {
                Shared::Known(what) => {
                    let mut table = all.inputs.iter().filter(|node| Some(nodes[**node].stage) == input.stage());
                    table.all(|node| self.result(*node).is_some()).then(|| (**what).clone())
                }
                Shared::Pieces(axes, pieces) => self.share_of_results(*input, axes, pieces),
            };
            occasion.shares.insert(*input, what);
            let columns = share.fixed.only(&pipeline[all.stage].inferred.axis_columns);
            occasion.axis_columns.extend((!columns.0.is_empty()).then_some((*input, columns)));
        }
        occasion
    }

    fn share_of_results(&self, input: Input, axes: &[String], pieces: &[NodeId]) -> Option<Dependency> {
        let (pipeline, out) = (self.project.pipeline, self.project.pipeline.out(input)?);
        let part = |id: &NodeId| -> Option<(Piece, Arc<StageResult>)> {
            let whole = self.result(*id)?;
            let part = if out.member.is_some() { Arc::new(out.part_of(whole)?.clone()) } else { whole.clone() };
            Some((self.graph.nodes[*id].piece().clone(), part))
        };
        let pieces = pieces.iter().map(part).collect::<Option<Vec<_>>>()?;
        Some(match &pieces[..] {
            [(piece, result)] if axes.is_empty() => Dependency::of_result(pipeline, input, piece, (**result).clone()),
            _ => Dependency::of_result(
                pipeline,
                input,
                &Piece::default(),
                Gather { axes: axes.to_vec(), pieces }.into_result(&[]),
            ),
        })
    }
}
