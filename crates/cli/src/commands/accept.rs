use std::path::Path;

use serde_json::json;

use crate::Result;
use crate::output::text::{print_json, some_of};
use crate::project::{Overrides, with_session};

/// Keep a stage's result across an edit of its code, on your word that it is the same
#[derive(clap::Args)]
#[command(after_help = "\
Nothing checks that it is. The result holds for this project alone and is never pushed; `ckb build
--force STAGE` undoes it.

Examples:
  ckb accept features
  ckb accept features model -p alpha=0.5")]
pub struct Accept {
    /// Stages whose code, and nothing else, has changed since they were built
    #[arg(value_name = "STAGE", required = true)]
    stages: Vec<String>,
    #[command(flatten)]
    overrides: Overrides,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

impl Accept {
    pub fn run(self, folder: Option<&Path>) -> Result<()> {
        with_session(folder, |session| {
            let (pipeline, wanted, mut entries) = (session.pipeline(), session.targets(&self.stages)?, Vec::new());
            let params = self.overrides.params(pipeline)?;
            let order = pipeline.in_order(wanted.iter().map(|target| target.stage))?;
            for target in order.into_iter().flat_map(|stage| wanted.iter().filter(move |target| target.stage == stage))
            {
                let (name, changes) = (
                    pipeline.name_of_target(target),
                    ckb_engine::accept(&session.project, target.clone(), params.clone())?,
                );
                session.progress.conclude(&match &changes[..] {
                    [] => format!("{name} is fresh, so there is nothing to accept\n"),
                    _ => format!("accepted {name}: {}\n", some_of(&changes, 4)),
                });
                entries.push(json!({"name": name, "status": if changes.is_empty() { "fresh" } else { "accepted" }, "reasons": changes}));
            }
            if self.json {
                print_json(&json!({"stages": entries}))?;
            }
            Ok(())
        })
    }
}
