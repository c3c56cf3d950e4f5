//! Chooses the groups that become one stage with `each`.
//!
//! A piece gets the pieces of its inputs that have its own values, and all of an input that lacks its axes. A group stays
//! written out where DVC's `deps` say otherwise, since it would run more often than under DVC, or lack a file.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use ckb_model::Pattern;

use super::draft::DraftStage;
use super::groups::{Axis, spelled_out};
use crate::Glob;

const SCRIPTS: [&str; 4] = ["py", "ipynb", "r", "sh"];

pub struct Group {
    pub members: Vec<DraftStage>,
    pub folded: Option<(DraftStage, Vec<Axis>)>,
}

/// A group's position, and a member's in it.
type MemberId = (usize, usize);
type Owners = BTreeMap<PathBuf, MemberId>;

/// For each group, whether to fold it.
pub fn choose(root: &Path, groups: &[Group]) -> Vec<bool> {
    let mut owners = Owners::new();
    for (position, group) in groups.iter().enumerate() {
        for (number, member) in group.members.iter().enumerate() {
            owners.extend(member.outs.iter().map(|out| (PathBuf::from(out), (position, number))));
        }
    }
    let needs = Vec::from_iter(
        groups.iter().map(|group| Vec::from_iter(group.members.iter().map(|member| needs_of(member, &owners)))),
    );
    let mut axes: Vec<&[Axis]> = Vec::new();
    for (position, group) in groups.iter().enumerate() {
        let fits = |(folded, axes): &&(DraftStage, Vec<Axis>)| {
            are_alike(&group.members)
                && patterns_of(folded, axes, &group.members).is_some_and(|patterns| {
                    patterns.iter().all(|pattern| matches_only_its_own(root, pattern, position, groups, &owners))
                })
        };
        axes.push(group.folded.as_ref().filter(fits).map_or(&[], |(_, axes)| axes));
    }
    // Writing one group out may leave its members with a part of another each, so this goes on until all is settled.
    while let Some(position) = first_misfit(groups, &axes, &needs) {
        axes[position] = &[];
    }
    axes.iter().map(|axes| !axes.is_empty()).collect()
}

fn needs_of(stage: &DraftStage, owners: &Owners) -> BTreeSet<MemberId> {
    let of_path = |path: &PathBuf| {
        let inside = owners.range(path.clone()..).take_while(|(out, _)| out.starts_with(path)).map(|(_, id)| *id);
        Vec::from_iter(inside.chain(path.ancestors().filter_map(|above| owners.get(above).copied())))
    };
    stage.listed_deps.iter().flat_map(of_path).collect()
}

/// Pieces share one analysis of the code, and so one set of params.
fn are_alike(members: &[DraftStage]) -> bool {
    let is_script = |path: &&PathBuf| {
        path.extension().is_some_and(|ending| SCRIPTS.iter().any(|known| ending.eq_ignore_ascii_case(known)))
    };
    members.windows(2).all(|pair| {
        let (a, b) = (&pair[0], &pair[1]);
        (&a.listed_params, &a.uses, a.always) == (&b.listed_params, &b.uses, b.always)
            && a.listed_deps.iter().filter(is_script).eq(b.listed_deps.iter().filter(is_script))
    })
}

/// The outs, if each has every axis and gives the members' own paths.
fn patterns_of(folded: &DraftStage, axes: &[Axis], members: &[DraftStage]) -> Option<Vec<Pattern>> {
    let pattern_of = |(position, out): (usize, &String)| {
        let pattern = Pattern::parse(out, false).ok()??;
        let paths = spelled_out(out, axes);
        let is_same = paths.iter().map(Some).eq(members.iter().map(|member| member.outs.get(position)));
        let has_its_axes = BTreeSet::from_iter(pattern.axes()) == axes.iter().map(|axis| axis.name.as_str()).collect();
        (is_same && has_its_axes && paths.iter().all(|path| pattern.fits(Path::new(path)).len() == 1))
            .then_some(pattern)
    };
    folded.outs.iter().enumerate().map(pattern_of).collect::<Option<Vec<_>>>().filter(|outs| !outs.is_empty())
}

/// Any path that fits an `out` is taken for a result of its stage, so no other file of the project may.
fn matches_only_its_own(root: &Path, pattern: &Pattern, own: usize, groups: &[Group], owners: &Owners) -> bool {
    let present = Glob::new(&pattern.spelled(|_| None)).map(|glob| glob.expand(root, &|_, _| false));
    let Some(Ok(present)) = present else { return false };
    let listed = groups.iter().flat_map(|group| &group.members).flat_map(|member| &member.listed_deps);
    let mut fitting = present
        .iter()
        .chain(listed)
        .chain(owners.keys())
        .flat_map(|path| path.ancestors())
        .filter(|path| pattern.matches(path));
    fitting.all(|path| owners.get(path).is_some_and(|(group, _)| *group == own))
}

/// A folded group that gets other results than its members list, or that gives others.
fn first_misfit(groups: &[Group], axes: &[&[Axis]], needs: &[Vec<BTreeSet<MemberId>>]) -> Option<usize> {
    for (taker, members) in needs.iter().enumerate() {
        let of_any = BTreeSet::from_iter(members.iter().flatten().copied());
        for giver in BTreeSet::from_iter(of_any.iter().map(|(group, _)| *group)) {
            let is_giver = |id: &&MemberId| id.0 == giver;
            let fits = |(number, listed): (usize, &BTreeSet<MemberId>)| {
                let listed = Vec::from_iter(listed.iter().filter(is_giver).map(|id| id.1));
                let own_values = values_of(axes[taker], number);
                let is_paired = |other: &usize| {
                    let values = values_of(axes[giver], *other);
                    values.iter().all(|(axis, value)| own_values.get(axis).is_none_or(|own| own == value))
                };
                match (axes[taker], axes[giver]) {
                    ([], _) if listed.is_empty() => true,
                    ([], []) => true,
                    (_, []) => listed.into_iter().eq(of_any.iter().filter(is_giver).map(|id| id.1)),
                    _ => listed.into_iter().eq((0..groups[giver].members.len()).filter(is_paired)),
                }
            };
            if !members.iter().enumerate().all(fits) {
                return Some(if axes[taker].is_empty() { giver } else { taker });
            }
        }
    }
    None
}

/// For each axis, the position of a member's value. The last axis changes fastest.
fn values_of(axes: &[Axis], mut member: usize) -> BTreeMap<&str, usize> {
    let mut values = BTreeMap::new();
    for axis in axes.iter().rev() {
        values.insert(axis.name.as_str(), member % axis.values.len());
        member /= axis.values.len();
    }
    values
}
