use std::path::Path;

use ckb_engine::{Failure, Project};
use ckb_store::Presence;
use serde_json::json;

use crate::Result;
use crate::session::{Overrides, with_session};
use crate::text::{count, print_json, size};

/// Download results from the shared cache, to work without it
#[derive(clap::Args)]
#[command(after_help = "\
A build downloads only what it needs. This gets the targets and every result above them.

Examples:
  ckb pull
  ckb pull model -p alpha=0.5")]
pub struct Pull {
    /// Stages, with all that they are made from [default: all]
    #[arg(value_name = "TARGET")]
    targets: Vec<String>,
    #[command(flatten)]
    overrides: Overrides,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

impl Pull {
    pub fn run(self, folder: Option<&Path>) -> Result<()> {
        with_session(folder, |session| {
            let remote = super::push::remote(session)?;
            let observer = super::push::without_remote_warning(session);
            let project = Project { observer: &observer, ..session.project };
            let statuses = project.records_of(&session.request(&self.targets, &self.overrides)?)?;
            let moved =
                project.fetch(&Vec::from_iter(statuses.iter().filter_map(|status| status.result.as_deref())))?;
            if let Some(cause) = remote.failure() {
                return Err(Failure::new(cause).into());
            }
            let uses = statuses
                .iter()
                .filter_map(|status| Some((session.pipeline()[status.stage].name.as_str(), "", status.key?)));
            project.store.note_uses(&Vec::from_iter(uses))?;
            let mut missing = Vec::new();
            for status in &statuses {
                let presence = status.result.as_ref().map(|result| project.presence(result)).transpose()?;
                missing.extend(
                    (!matches!(presence, Some(Presence::Whole(_))))
                        .then(|| session.pipeline()[status.stage].name.as_str()),
                );
            }
            let lacks = if missing.is_empty() {
                String::new()
            } else {
                format!("; not there, damaged, or following a stage that must run: {}", missing.join(", "))
            };
            session.progress.conclude(&format!(
                "pulled {} ({}){lacks}\n",
                count(moved.files, "result"),
                size(moved.bytes)
            ));
            if self.json {
                print_json(&json!({"results": moved.files, "bytes": moved.bytes, "missing": missing}))?;
            }
            Ok(())
        })
    }
}
