use std::io::{self, Write};
use std::path::Path;

use chrono::{DateTime, Local};
use ckb_store::PastRun;
use console::style;
use serde_json::json;

use super::checkpoints;
use crate::session::with_cache;
use crate::text::{duration, print_json, printable, some_of};
use crate::{Error, Result, grid, metrics};

/// List past runs of stages and checkpoints, the newest first
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  ckb log
  ckb log model --limit 100
  ckb log model --output       What its last run printed, whether it failed or not")]
pub struct Log {
    /// A stage or a checkpoint [default: all]
    name: Option<String>,
    /// Print what the newest run printed, up to its last 64 KB
    #[arg(long, requires = "name", conflicts_with = "json")]
    output: bool,
    /// List at most this many runs
    #[arg(long, value_name = "N", default_value_t = 20)]
    limit: u32,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

impl Log {
    pub fn run(self, folder: Option<&Path>) -> Result<()> {
        with_cache(folder, |session| {
            let name = self.name.as_deref().map(|name| session.name_in_history(name)).transpose()?;
            let runs = session.project.store.history(name.as_deref(), self.limit)?;
            if self.output {
                let none =
                    || Error::Failed(ckb_engine::Failure::new(format!("`{}` has never run", name.unwrap_or_default())));
                return Ok(io::stdout().write_all(runs.first().ok_or_else(none)?.output.as_bytes())?);
            }
            let time =
                |run: &PastRun| DateTime::from_timestamp_millis(run.ended).unwrap_or_default().with_timezone(&Local);
            let metrics = |run: &PastRun| {
                run.result.as_ref().map(|result| metrics::of(session, &run.stage, result)).unwrap_or_default()
            };
            if self.json {
                let entry = |run: &PastRun| {
                    let checkpoint = run.stage.strip_prefix(checkpoints::PREFIX);
                    json!({
                        "name": checkpoint.unwrap_or(&run.stage),
                        "checkpoint": checkpoint.is_some(),
                        "status": if run.result.is_some() { "ran" } else { "failed" },
                        "time": time(run).to_rfc3339(),
                        "seconds": (run.seconds * 1e3).round() / 1e3,
                        "params": run.params,
                        "reasons": run.reasons,
                        "digest": run.result.as_ref().map(|result| result.object.digest),
                        "metrics": metrics(run),
                    })
                };
                return Ok(print_json(&json!({"runs": Vec::from_iter(runs.iter().map(entry))}))?);
            }
            let pairs = |map: &metrics::Metrics| {
                some_of(&Vec::from_iter(map.iter().map(|(name, value)| format!("{name}={}", metrics::short(value)))), 6)
            };
            let row = |run: &PastRun| {
                let verdict = if run.result.is_some() { style("ran").green() } else { style("failed").red() };
                let (when, name) =
                    (time(run).format("%Y-%m-%d %H:%M:%S").to_string(), printable(&run.stage).into_owned());
                vec![
                    when,
                    verdict.to_string(),
                    name,
                    duration(run.seconds),
                    pairs(&run.params),
                    some_of(&run.reasons, 4),
                    pairs(&metrics(run)),
                ]
            };
            let is_right = [false, false, false, true, false, false, false];
            Ok(io::stdout()
                .write_all(grid::align(&Vec::from_iter(runs.iter().map(row)), &is_right, None).0.as_bytes())?)
        })
    }
}
