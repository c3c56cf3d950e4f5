use std::io::{self, Write};
use std::path::Path;

use ckb_engine::Freshness;
use console::style;
use serde_json::json;

use crate::output::grid;
use crate::output::text::{count, some_of};
use crate::project::{Overrides, with_session};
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
    /// Stages, by name or out path [default: every stage that nothing else uses]
    #[arg(value_name = "TARGET")]
    targets: Vec<String>,
    #[command(flatten)]
    overrides: Overrides,
    /// Exit with 1 unless everything is fresh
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
            let rows = statuses
                .iter()
                .map(|status| (status.freshness.as_str(), &session.pipeline()[status.stage].name, &status.reasons));
            let unwatched = statuses.iter().filter(|status| status.is_unwatched);
            let stdout = if self.json {
                let stages =
                    rows.map(|(word, name, reasons)| json!({"name": name, "status": word, "reasons": reasons}));
                format!(
                    "{:#}\n",
                    json!({"stages": stages.collect::<Vec<_>>(), "estimate": estimate, "unwatched": unwatched.clone().count()})
                )
            } else {
                let rows: Vec<_> =
                    rows.map(|(word, name, reasons)| vec![coloured(word), name.clone(), some_of(reasons, 8)]).collect();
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
            let is_fresh = statuses.iter().all(|status| status.freshness == Freshness::Fresh);
            if self.check && !is_fresh {
                return Err(Error::Reported);
            }
            Ok(printed?)
        })
    }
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
