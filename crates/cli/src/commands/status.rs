use std::io::{self, Write};
use std::path::Path;

use ckb_engine::{Freshness, StageStatus, Verdict};
use ckb_store::Obstacle;
use console::style;
use serde_json::json;

use crate::output::grid;
use crate::output::text::{count, printable, some_of};
use crate::project::{Overrides, Session, with_session};
use crate::views::checks;
use crate::views::estimate::Estimate;
use crate::{Error, Result};

/// Say what a build would run, and why
#[derive(clap::Args)]
#[command(after_help = "\
A stage is fresh if a build would not run it, stale if it would, and pending if that depends on what
a stale input turns out to be.

Examples:
  ckb status
  ckb status model -p alpha=0.5
  ckb status --check || echo 'results are out of date'")]
pub struct Status {
    /// Stages or pieces, by name or out path [default: every stage that nothing else uses]
    #[arg(value_name = "TARGET")]
    targets: Vec<String>,
    #[command(flatten)]
    overrides: Overrides,
    /// Exit with 1 unless everything is fresh, and no other file is in the way of a result
    #[arg(long)]
    check: bool,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

impl Status {
    pub fn run(self, folder: Option<&Path>) -> Result<()> {
        with_session(folder, |session| {
            let statuses = ckb_engine::status(&session.project, &session.request(&self.targets, &self.overrides)?)?;
            let estimate = Estimate::of(session, &statuses)?;
            let runs = Vec::from_iter(statuses.iter().flat_map(StageStatus::runs));
            let mut obstacles = Vec::new();
            for run in &runs {
                let is_placed_by_build = self.overrides.is_empty();
                obstacles.push(if is_placed_by_build {
                    ckb_engine::obstacles(&session.project, run)?
                } else {
                    Vec::new()
                });
            }
            let leftovers = ckb_engine::leftovers(&session.project)?;
            let leftovers = Vec::from_iter(leftovers.iter().map(|leftover| leftover.out.display().to_string()));
            let unwatched = runs.iter().filter(|status| status.is_unwatched);
            let stdout = if self.json {
                let stages = Vec::from_iter(
                    runs.iter().zip(&obstacles).map(|(status, obstacles)| entry(session, status, obstacles)),
                );
                let unwatched = unwatched.clone().count();
                format!(
                    "{:#}\n",
                    json!({"stages": stages, "estimate": estimate, "unwatched": unwatched, "leftovers": leftovers})
                )
            } else {
                let (mut rows, mut of_runs) = (Vec::new(), obstacles.iter());
                for status in &statuses {
                    let own = Vec::from_iter(of_runs.by_ref().take(status.runs().len()).flatten());
                    rows.extend(rows_of(session, status, &own));
                }
                grid::align(&rows, &[false; 3], None).0
            };
            let printed = io::stdout().write_all(stdout.as_bytes());
            if let Some(sentence) = estimate.sentence().filter(|_| !self.json) {
                session.progress.conclude(&format!("{sentence}\n"));
            }
            let could_be_watched =
                unwatched.filter(|status| ckb_engine::will_watch(&session.pipeline()[status.stage])).count();
            if could_be_watched > 0 && !self.json {
                let results = count(could_be_watched, "result");
                session.progress.conclude(&format!(
                    "{results} in use came from a run that was not watched; `ckb build --unwatched` runs those again\n"
                ));
            }
            if !leftovers.is_empty() && !self.json {
                let paths = some_of(&leftovers, 8);
                session
                    .progress
                    .conclude(&format!("no stage makes {paths} any longer; `ckb gc` removes what ckb placed there\n"));
            }
            let is_blocked = obstacles.iter().flatten().any(|obstacle| !obstacle.is_edit);
            let is_fresh = statuses.iter().all(|status| status.freshness == Freshness::Fresh);
            let is_unchecked =
                statuses.iter().flat_map(checks::summed_up).any(|report| matches!(report.verdict, Verdict::Pending));
            if self.check && (is_blocked || is_unchecked || !is_fresh) {
                return Err(Error::Reported);
            }
            Ok(printed?)
        })
    }
}

fn entry(session: &Session, status: &StageStatus, obstacles: &[Obstacle]) -> serde_json::Value {
    let name = &session.pipeline()[status.stage].name;
    let mut entry = json!({"name": name, "status": status.freshness.as_str(), "reasons": status.reasons});
    if !status.piece.0.is_empty() {
        entry["piece"] = status.piece.to_json();
    }
    checks::add_to(&mut entry, session, &status.checks);
    if !obstacles.is_empty() {
        entry["in_the_way"] = obstacles.iter().map(|obstacle| obstacle.path.to_string_lossy()).collect();
    }
    entry
}

/// A row for the stage, and one for each of the first few pieces that are not fresh.
fn rows_of(session: &Session, status: &StageStatus, obstacles: &[&Obstacle]) -> Vec<Vec<String>> {
    let remark = |Obstacle { path, is_edit }: &&Obstacle| match is_edit {
        true => format!("{} has been edited, and is in the way", path.display()),
        false => format!("{} is in the way, and is not its result", path.display()),
    };
    let name = &session.pipeline()[status.stage].name;
    let reasons = status.reasons.iter().take(if status.pieces.is_empty() { usize::MAX } else { 1 });
    let remarks =
        Vec::from_iter(obstacles.iter().map(remark).chain(reasons.cloned()).chain(checks::remarks(session, status)));
    let mut rows = vec![vec![coloured(status.freshness.as_str()), name.clone(), some_of(&remarks, 8)]];
    for piece in status.first_unfresh_pieces() {
        let line = format!("  {}: {}", printable(&piece.piece.name_in(name)), some_of(&piece.reasons, 4));
        rows.push(vec![String::new(), String::new(), line]);
    }
    rows
}

pub fn coloured(state: &str) -> String {
    match state {
        "fresh" => style(state).green(),
        "stale" => style(state).red(),
        "pending" => style(state).yellow(),
        _ => style(state).dim(),
    }
    .to_string()
}
