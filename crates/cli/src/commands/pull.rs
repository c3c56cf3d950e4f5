use std::path::Path;

use ckb_store::Presence;
use serde_json::json;

use super::push::{needing_remote, remote, selection};
use crate::Result;
use crate::output::text::{count, print_json, size, some_of};
use crate::project::{Overrides, with_remote};

/// Download results from the shared cache, to work without it
#[derive(clap::Args)]
#[command(after_help = "\
A build downloads only what it needs. This gets the targets and every result above them.

Examples:
  ckb pull
  ckb pull model -p alpha=0.5")]
pub struct Pull {
    /// Stages, with all that they are made from, or checkpoints [default: all]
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
        with_remote(folder, |session| {
            let (store, on_remote) = (session.project.cache.store, remote(session)?.checkpoints()?);
            let mut known: Vec<String> = on_remote.iter().map(|(name, _)| name.clone()).collect();
            // Other projects may share the remote.
            if self.targets.is_empty() && !session.pipeline().stages.is_empty() {
                let used = store.used_names()?;
                known.retain(|name| used.contains(name));
            }
            let (targets, names) = selection(session, &self.targets, &known);
            let request = targets.map(|targets| session.request(&targets, &self.overrides)).transpose()?;
            let (wanted, moved) = needing_remote(session, |project| {
                let mut wanted = Vec::new();
                let statuses =
                    request.map(|request| ckb_engine::records_of(project, &request)).transpose()?.unwrap_or_default();
                for run in statuses.iter().flat_map(|status| status.runs()) {
                    let name = run.piece.name_in(&project.pipeline[run.stage].name);
                    wanted.push((name, String::new(), run.key.zip(run.result.as_deref().cloned())));
                }
                for (name, keys) in on_remote.iter().filter(|(name, _)| names.contains(name)) {
                    for key in keys {
                        let found = project.cache.record(*key)?.map(|record| (*key, record.result));
                        wanted.push((name.clone(), key.to_string(), found));
                    }
                }
                let moved = project
                    .cache
                    .fetch(&Vec::from_iter(wanted.iter().filter_map(|(.., found)| Some(&found.as_ref()?.1))))?;
                Ok((wanted, moved))
            })?;
            let (mut uses, mut missing) = (Vec::new(), Vec::new());
            for (name, params, found) in &wanted {
                uses.extend(found.as_ref().map(|(key, _)| (name.as_str(), params.as_str(), *key)));
                let presence = found.as_ref().map(|(_, result)| session.project.cache.presence(result)).transpose()?;
                if !matches!(presence, Some(Presence::Whole(_))) {
                    missing.push(name.as_str());
                }
            }
            store.note_uses(&uses)?;
            missing.dedup();
            let lacks = if missing.is_empty() {
                String::new()
            } else {
                format!(
                    "; not there, damaged, or following a stage that must run: {}",
                    some_of(&Vec::from_iter(missing.iter().map(|name| (*name).to_owned())), 20)
                )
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
