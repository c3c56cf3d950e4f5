//! Keeps each `out` path in step with its stage's result.

use ckb_model::StageResult;
use ckb_store::{Placed, Placement, Presence};

use crate::nodes::Node;
use crate::{Event, Notice, Project};

/// Says whether the result is now at its `out`. A result that cannot be placed is still a
/// result, so trouble here is a notice and no failure.
pub(crate) fn place(project: &Project, node: &Node, result: &StageResult) -> bool {
    let notify = |notice| (project.cache.observer)(Event::Notice { label: &node.label, notice });
    let stage = &project.pipeline[node.stage];
    let (out, object) = (stage.out_of(result), &result.object);
    let how = if node.is_target { Placement::for_target(object) } else { Placement::Link };
    // An earlier version of the function may have returned something of another kind.
    let withdrawn = stage
        .possible_outs()
        .iter()
        .filter(|other| **other != out || result.on_cluster.is_some())
        .try_for_each(|other| project.cache.store.withdraw(other, None));
    if result.on_cluster.is_some() && withdrawn.is_ok() {
        return false;
    }
    let placed = withdrawn.and_then(|()| project.cache.store.check(object)).and_then(|presence| match presence {
        Presence::Whole(content) => project.cache.store.place(object, &content, &out, how).map(Some),
        // Nothing needs the bytes, but what is at `out` must not be older or altered.
        Presence::Absent | Presence::Damaged => {
            if matches!(presence, Presence::Damaged) {
                project.cache.store.set_aside(object)?.into_iter().for_each(|aside| notify(Notice::Damaged(aside)));
            }
            project.cache.store.withdraw(&out, Some(object.digest)).map(|()| None)
        }
    });
    match placed {
        Ok(Some(Placed::Done)) => return true,
        Ok(None) => {}
        Ok(Some(Placed::InTheWay(obstacle))) => {
            notify(Notice::InTheWay { obstacle, result: project.cache.store.object_path(object) })
        }
        Err(cause) => notify(Notice::NotPlaced { out, cause: cause.to_string() }),
    }
    false
}

pub(crate) fn warn_if_outdated(project: &Project, node: &Node) {
    let outs = project.pipeline[node.stage].possible_outs();
    if let Some(out) = outs.into_iter().find(|out| project.cache.store.is_ours(out).unwrap_or(false)) {
        (project.cache.observer)(Event::Notice { label: &node.label, notice: Notice::Outdated(out) });
    }
}
