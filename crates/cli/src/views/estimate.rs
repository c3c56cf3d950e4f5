//! How long a build would take, going by each stage's last run.

use std::collections::HashMap;

use ckb_engine::{Freshness, StageStatus};
use serde::Serialize;

use crate::Result;
use crate::output::text::{count, duration};
use crate::project::Session;

#[derive(Serialize)]
pub struct Estimate {
    /// For the stale stages alone.
    seconds: f64,
    /// If every pending one runs too.
    at_most: f64,
    /// The stages that may run and never have.
    unknown: Vec<String>,
}

impl Estimate {
    /// `statuses` has each stage after its inputs.
    pub fn of(session: &Session, statuses: &[StageStatus]) -> Result<Self> {
        let (pipeline, mut times, mut unknown) = (session.pipeline(), HashMap::new(), Vec::new());
        for status in statuses.iter().filter(|status| status.freshness != Freshness::Fresh) {
            let (store, name) = (session.project.cache.store, &pipeline[status.stage].name);
            let seconds = match pipeline[status.stage].has_pieces() {
                // Every piece is taken to be like the last that ran.
                true => store.history(Some(name), 1)?.pop().map(|run| run.seconds),
                false => store.last_seconds(name)?,
            };
            match seconds {
                Some(seconds) => drop(times.insert(status.stage, seconds)),
                None => unknown.push(name.clone()),
            }
        }
        let cores = if times.is_empty() { 1 } else { std::thread::available_parallelism().map_or(1, usize::from) };
        // No build is shorter than its longest chain, or than its work shared among the cores.
        let length = |counts: fn(Freshness) -> bool| {
            let (mut ends, mut work) = (vec![0.0; pipeline.stages.len()], 0.0);
            for status in statuses {
                let runs = status
                    .runs()
                    .iter()
                    .filter(|run| run.freshness != Freshness::Fresh && counts(run.freshness))
                    .count();
                let (stage, own) =
                    (&pipeline[status.stage], times.get(&status.stage).filter(|_| runs > 0).unwrap_or(&0.0));
                ends[status.stage.0] = stage.stage_inputs().map(|input| ends[input.0]).fold(0.0, f64::max) + own;
                work += own * runs as f64 * stage.declared.cpus.unwrap_or(1).min(cores) as f64;
            }
            (ends.into_iter().fold(work / cores as f64, f64::max) * 1e3).round() / 1e3
        };
        Ok(Self { seconds: length(|freshness| freshness == Freshness::Stale), at_most: length(|_| true), unknown })
    }

    /// `None` if no run has a time to go by.
    pub fn sentence(&self) -> Option<String> {
        let (least, most) = (duration(self.seconds), duration(self.at_most));
        let range = if least == most { format!("about {most}") } else { format!("from {least} to {most}") };
        let more = match self.unknown.len() {
            0 => String::new(),
            stages => format!(", and more for {} with no earlier run", count(stages, "stage")),
        };
        (self.at_most > 0.0).then(|| format!("a build would take {range}{more}"))
    }
}
