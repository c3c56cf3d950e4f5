//! The parts of a key for definitions that count with only some of their members.
//!
//! The code is reached twice. With every definition whole, it gives the stage's files, variables and packages, and
//! the key of ckb 0.1. Narrowed, it gives the parts for its code.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use ckb_model::{Digest, Encoder};

use super::flow::{Flow, MemberId, Origin, UnitId};
use super::members::{Member, MemberKind, ROOT};
use super::module::{Unit, UnitKind};
use super::reach::Reach;
use crate::mention::{Findings, Load};

/// Names that say something about a package, and that the interpreter never reads.
const METADATA: [&str; 18] = [
    "__author__",
    "__author_email__",
    "__authors__",
    "__contact__",
    "__copyright__",
    "__credits__",
    "__date__",
    "__description__",
    "__email__",
    "__license__",
    "__maintainer__",
    "__status__",
    "__summary__",
    "__title__",
    "__url__",
    "__version__",
    "__version_info__",
    "__version_tuple__",
];

pub fn is_metadata(unit: &Unit) -> bool {
    let mut dunders = unit.binds.iter().filter(|name| name.starts_with("__") && name.ends_with("__")).peekable();
    unit.kind == UnitKind::Constant && dunders.peek().is_some() && dunders.all(|name| METADATA.contains(&name.as_str()))
}

/// Whether a narrowed reach could give another key.
pub fn may_leave_out(reach: &Reach) -> bool {
    let mut units = reach.loaded.iter().flat_map(|loaded| loaded.module.units.iter().zip(&loaded.included));
    units.any(|(unit, is_included)| *is_included && (!unit.members.is_empty() || is_metadata(unit)))
}

impl Reach<'_> {
    /// Follows these arguments of the called function, unless a decorator or other code may get them first.
    pub fn follow_params(&mut self, names: Vec<String>) {
        let Some(((module, position), _)) = self.called else { return };
        let unit = &self.loaded[module].module.units[position];
        let function = unit.statement.as_ref().and_then(|statement| statement.as_function_def_stmt());
        if let Some(flow) = &mut self.flow
            && function.is_some_and(|function| function.decorator_list.is_empty())
        {
            flow.give_params((module, position), names.into_iter());
        }
    }

    /// For each param of which the function takes only some entries, the keys that lead to those.
    pub fn param_entries(&self) -> BTreeMap<String, BTreeSet<Vec<String>>> {
        let (Some(flow), Some((function, _))) = (&self.flow, &self.called) else { return BTreeMap::new() };
        if flow.may_be_replaced(self, *function) {
            return BTreeMap::new();
        }
        let narrowed = flow.params.iter().filter(|(_, paths)| !paths.contains(&Vec::new()));
        let of_arguments = narrowed.filter_map(|(origin, paths)| match origin {
            Origin::Argument(name) => Some((name.clone(), paths.clone())),
            Origin::Load(..) => None,
        });
        of_arguments.collect()
    }

    /// Adds the calls that load a config file, with what the code takes of each.
    pub fn add_loads(&self, findings: &mut Findings) {
        let Some(flow) = &self.flow else { return };
        findings.may_rewind_files |= flow.may_rewind();
        let file_of = |module: usize| self.finder.loader.in_project(self.loaded[module].location.file.as_deref()?);
        let Some(program) = self.main.map_or(Some(PathBuf::new()), file_of) else { return };
        for (origin, entries) in &flow.params {
            if let Origin::Load(module, first, last) = *origin
                && let Some(file) = file_of(module)
            {
                findings.loads.push(Load {
                    program: program.clone(),
                    file,
                    lines: first..=last,
                    entries: entries.clone(),
                });
            }
        }
    }
}

/// A definition of which only some members count.
pub struct Narrowed {
    /// Of the definition less its members.
    pub outline: Digest,
    /// A part for each member that counts.
    pub parts: Vec<(String, Digest)>,
    pub reads_names: bool,
}

/// `None` if the unit counts whole. `file` is what a reason calls its module.
pub fn narrowed(reach: &Reach, id: UnitId, file: &str) -> Option<Narrowed> {
    let (flow, members) = (reach.flow.as_ref()?, &reach.loaded[id.0].module.units[id.1].members);
    let root = members.first().filter(|_| !flow.whole.contains(&(id, ROOT)))?;
    let mut narrowed = Narrowed { outline: digest(flow, members, (id, ROOT)), parts: Vec::new(), reads_names: false };
    let mut waiting = vec![(root, format!("{file}:{}", root.name))];
    while let Some((parent, path)) = waiting.pop() {
        narrowed.reads_names |= parent.reads_names;
        for child in parent.children.iter().filter(|child| flow.used.contains(&(id, **child))) {
            let member = &members[*child];
            let (noun, path) = match (&parent.kind, &member.kind) {
                (MemberKind::Dict, _) => ("entry", format!("{path}[{:?}]", member.name)),
                (_, MemberKind::Method(_)) => ("method", format!("{path}.{}", member.name)),
                _ => ("attribute", format!("{path}.{}", member.name)),
            };
            narrowed.parts.push((format!("{noun} {path}"), digest(flow, members, (id, *child))));
            waiting.push((member, path));
        }
    }
    Some(narrowed)
}

/// A member's own code, and the order of those children whose order can matter.
fn digest(flow: &Flow, members: &[Member], id: MemberId) -> Digest {
    let mut encoder = Encoder::new("ckb member 1");
    encoder.field(members[id.1].digest.0);
    for position in &members[id.1].children {
        let (child, is_used) = (&members[*position], flow.used.contains(&(id.0, *position)));
        if child.is_fixed || (child.is_ordered && is_used) || flow.whole.contains(&id) {
            encoder.field(&child.name);
        }
    }
    encoder.finish()
}
