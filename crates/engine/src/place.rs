//! Keeps each `out` path in step with its stage's result.

use std::path::{Path, PathBuf};

use ckb_model::{Key, Object, StageResult};
use ckb_plan::Out;
use ckb_store::{Content, Current, Placed, Placement, Presence};

use crate::nodes::Node;
use crate::{Event, Notice, Project};

/// Where a build has put a result, and what kept it from where it belongs.
#[derive(Clone, Default)]
pub struct Placements {
    pub placed: Vec<PathBuf>,
    pub obstacles: Vec<PathBuf>,
}

/// Places the result of one node. One that cannot be placed is still a result, so trouble here is a notice and no failure.
pub(crate) struct Placer<'a> {
    pub project: &'a Project<'a>,
    pub node: &'a Node,
    /// Of the result's record.
    pub key: Option<Key>,
    /// Whether what is in the way is moved into the cache.
    pub overwrites: bool,
    /// The content of a result with one object, if that has just been found whole.
    pub checked: Option<Content>,
}

impl Placer<'_> {
    pub fn place(&self, result: &StageResult) -> Placements {
        let mut placements = Placements::default();
        for (out, part) in self.project.pipeline[self.node.stage].parts_of(result) {
            self.place_part(out.of_piece(self.node.piece()), part, &mut placements);
        }
        placements
    }

    fn place_part(&self, place: Out, result: &StageResult, placements: &mut Placements) {
        let out = place.path_of(result);
        // An earlier version of the function may have returned something of another kind.
        let is_settled = place.has_value_folders() && self.project.pipeline.root.join(&out).symlink_metadata().is_ok();
        let mut others = if is_settled && result.on_cluster.is_none() { Vec::new() } else { place.possible_paths() };
        if place.has_value_folders() && !others.is_empty() {
            others = vec![place.base().join(self.node.piece().as_folders())];
        }
        others.retain(|other| *other != out || result.on_cluster.is_some());
        for other in others {
            if let Err(cause) = self.project.cache.store.withdraw(&other, None) {
                self.notify(Notice::NotPlaced { out: other, cause: cause.to_string() });
            }
        }
        if result.on_cluster.is_some() {
            return;
        }
        match self.place_object(&result.object, &out) {
            Ok(Some(Placed::Done)) => placements.placed.push(out),
            Ok(Some(Placed::InTheWay(obstacle))) => {
                placements.obstacles.push(obstacle.clone());
                self.notify(Notice::InTheWay {
                    obstacle,
                    result: self.project.cache.store.object_path(&result.object),
                });
            }
            Ok(None) => {}
            Err(cause) => self.notify(Notice::NotPlaced { out, cause: cause.to_string() }),
        }
    }

    /// `None` if its bytes are gone.
    fn place_object(&self, object: &Object, out: &Path) -> ckb_store::Result<Option<Placed>> {
        let store = self.project.cache.store;
        let content =
            match self.checked.clone().map_or_else(|| store.check(object), |content| Ok(Presence::Whole(content)))? {
                Presence::Whole(content) => content,
                // Nothing needs the bytes, but what is at `out` must not be older or altered.
                lacking => {
                    if matches!(lacking, Presence::Damaged) {
                        store.set_aside(object)?.into_iter().for_each(|aside| self.notify(Notice::Damaged(aside)));
                    }
                    return store.withdraw(out, Some(object.digest)).map(|()| None);
                }
            };
        let how = if self.node.is_copied { Placement::for_target(object) } else { Placement::Link };
        // Noted before it is linked, in case the build is killed.
        if self.node.is_copied
            && how == Placement::Link
            && let Some(key) = self.key
            && store.obstacle(object, out)?.is_none()
        {
            let stage = &self.node.piece().name_in(&self.project.pipeline[self.node.stage].name);
            let _ = store.note_current(&[Current { stage, key, is_target: true, out: out.to_owned() }]);
        }
        match store.place(object, &content, out, how)? {
            Placed::InTheWay(obstacle) if self.overwrites => {
                let kept_at = store.move_out_of_the_way(&obstacle)?;
                self.notify(Notice::Overwritten { obstacle, kept_at });
                store.place(object, &content, out, how).map(Some)
            }
            placed => Ok(Some(placed)),
        }
    }

    fn notify(&self, notice: Notice) {
        self.project.cache.notify(&self.node.label, notice);
    }
}

pub(crate) fn warn_if_outdated(project: &Project, node: &Node) {
    let outs = project.pipeline[node.stage].outs().flat_map(|out| out.of_piece(node.piece()).possible_paths());
    for out in outs.filter(|out| project.cache.store.is_ours(out).unwrap_or(false)) {
        (project.cache.observer)(Event::Notice { label: &node.label, notice: Notice::Outdated(out) });
    }
}
