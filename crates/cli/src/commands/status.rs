use std::io::{self, Write};
use std::path::Path;

use ckb_engine::Freshness;
use console::style;
use serde_json::json;

use crate::session::{Overrides, with_session};
use crate::text::{print_json, some_of};
use crate::{Error, Result, grid};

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
            let statuses = session.project.status(&session.request(&self.targets, &self.overrides)?)?;
            let rows = statuses.iter().map(|status| {
                let (word, look) = match status.freshness {
                    Freshness::Fresh => ("fresh", style("fresh").green()),
                    Freshness::Stale => ("stale", style("stale").red()),
                    Freshness::Pending => ("pending", style("pending").yellow()),
                };
                (word, look, &session.pipeline()[status.stage].name, &status.reasons)
            });
            let printed = if self.json {
                let stages =
                    rows.map(|(word, _, name, reasons)| json!({"name": name, "status": word, "reasons": reasons}));
                print_json(&json!({"stages": stages.collect::<Vec<_>>()}))
            } else {
                let rows: Vec<_> = rows
                    .map(|(_, look, name, reasons)| vec![look.to_string(), name.clone(), some_of(reasons, 8)])
                    .collect();
                io::stdout().write_all(grid::align(&rows, &[false; 3], None).0.as_bytes())
            };
            if self.check && statuses.iter().any(|status| status.freshness != Freshness::Fresh) {
                Err(Error::Reported)
            } else {
                Ok(printed?)
            }
        })
    }
}
