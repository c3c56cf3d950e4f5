//! Order among stages.

use std::collections::BTreeSet;

use crate::{Action, Error, Pipeline, Result, StageId};

impl Pipeline {
    /// `targets` and all that they need, each stage after its inputs.
    pub fn in_order(&self, targets: impl IntoIterator<Item = StageId>) -> Result<Vec<StageId>> {
        self.order_or_cycle(targets).map_err(|cycle| self.cycle_error(&cycle))
    }

    /// Fails on a cycle, unless an `out` that was only named in passing is what closes it. If the
    /// stage does read that, it fails on the missing file, with a hint.
    pub(crate) fn break_cycles(&mut self) -> Result<()> {
        while let Err(cycle) = self.order_or_cycle(self.stage_ids()) {
            let is_doubtful = |edge: &&[StageId]| {
                let inferred = &self[edge[0]].inferred;
                let mut inputs = inferred.inputs.iter().filter(|input| input.stage() == Some(edge[1]));
                inputs.all(|input| inferred.doubtful_inputs.contains(input))
                    && self[edge[0]].checked_against().all(|id| id != edge[1])
            };
            let doubtful: Vec<&[StageId]> = cycle.windows(2).filter(is_doubtful).collect();
            if doubtful.is_empty() {
                return Err(self.cycle_error(&cycle));
            }
            for edge in doubtful {
                self.stages[edge[0].0].inferred.inputs.retain(|input| input.stage() != Some(edge[1]));
            }
        }
        Ok(())
    }

    /// A cycle starts and ends with the same stage.
    fn order_or_cycle(
        &self,
        targets: impl IntoIterator<Item = StageId>,
    ) -> std::result::Result<Vec<StageId>, Vec<StageId>> {
        #[derive(Clone, Copy, PartialEq)]
        enum Mark {
            New,
            Open,
            Done,
        }
        let mut marks = vec![Mark::New; self.stages.len()];
        let earlier = |id: StageId| self[id].stage_inputs().chain(self[id].checked_against());
        let mut order = Vec::new();
        for target in targets {
            if marks[target.0] == Mark::Done {
                continue;
            }
            marks[target.0] = Mark::Open;
            // An explicit stack, because a chain may be longer than the thread's own can hold.
            let mut trail = vec![(target, earlier(target))];
            while let Some((id, inputs)) = trail.last_mut() {
                match inputs.find(|input| marks[input.0] != Mark::Done) {
                    None => {
                        marks[id.0] = Mark::Done;
                        order.push(*id);
                        trail.pop();
                    }
                    Some(input) if marks[input.0] == Mark::Open => {
                        let cycle = trail.iter().map(|(id, _)| *id).skip_while(|id| *id != input);
                        return Err(cycle.chain([input]).collect());
                    }
                    Some(input) => {
                        marks[input.0] = Mark::Open;
                        trail.push((input, earlier(input)));
                    }
                }
            }
        }
        Ok(order)
    }

    fn cycle_error(&self, cycle: &[StageId]) -> Error {
        let names: Vec<&str> = cycle.iter().map(|id| self[*id].name.as_str()).collect();
        let error = Error::new(format!("the stages form a cycle: {}", names.join(" -> ")))
            .hint("each of them names the next, or its `out`, in its code, in `uses` or in a check");
        self.blame(&["stages", names[0]], error)
    }

    /// The Python stages among `stages` and, through Python stages alone, above them: all that
    /// could have put an object into their pickles.
    pub fn python_lineage(&self, stages: impl IntoIterator<Item = StageId>) -> BTreeSet<StageId> {
        let (mut lineage, mut waiting) = (BTreeSet::new(), Vec::from_iter(stages));
        while let Some(id) = waiting.pop() {
            if matches!(self[id].action, Action::Python(_)) && lineage.insert(id) {
                waiting.extend(self[id].stage_inputs());
            }
        }
        lineage
    }
}
