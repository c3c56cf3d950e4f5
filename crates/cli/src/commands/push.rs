use std::path::Path;

use ckb_engine::{Cache, Event, Failure, Freshness, Notice, Project, Report};
use ckb_model::Key;
use ckb_store::{Remote, Transferred};
use serde_json::json;

use crate::output::text::{count, print_json, size};
use crate::project::{CHECKPOINT_PREFIX, Overrides, Session, with_cache};
use crate::{Error, Result};

/// Upload results to the shared cache
#[derive(clap::Args)]
#[command(after_help = "\
The shared cache is `remote:` in ckb.yaml, or CKB_REMOTE. Sources are never uploaded.

Examples:
  ckb push                      Every built stage, and the checkpoints in use
  ckb push model -p alpha=0.5")]
pub struct Push {
    /// Stages, with all that they are made from, or checkpoints [default: all]
    #[arg(value_name = "TARGET")]
    targets: Vec<String>,
    #[command(flatten)]
    overrides: Overrides,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

impl Push {
    pub fn run(self, folder: Option<&Path>) -> Result<()> {
        with_cache(folder, |session| {
            let (store, mut keys, mut unbuilt) = (session.project.cache.store, Vec::new(), Vec::new());
            let remote = remote(session)?;
            let (targets, names) = selection(session, &self.targets, &store.used_names()?);
            if let Some(targets) = targets {
                let request = session.request(&targets, &self.overrides)?;
                for status in needing_remote(session, |project| ckb_engine::records_of(project, &request))? {
                    keys.extend(status.runs().iter().filter_map(|run| run.key));
                    if status.freshness != Freshness::Fresh && request.stages().any(|stage| stage == status.stage) {
                        unbuilt.push(session.pipeline()[status.stage].name.clone());
                    }
                }
            }
            let checkpoints = names.into_iter().map(|name| store.keys_in_use(&name).map(|keys| (name, keys)));
            let checkpoints = checkpoints.collect::<ckb_store::Result<Vec<_>>>()?;
            keys.extend(checkpoints.iter().flat_map(|(_, keys)| keys));
            let Transferred { files, bytes, records } = push(session, &keys)?;
            remote.name_checkpoints(&checkpoints)?;
            if self.json {
                print_json(&json!({"files": files, "bytes": bytes, "records": records, "not_built": unbuilt}))?;
            }
            match unbuilt.is_empty() {
                true => Ok(()),
                false => Err(Failure::new(format!("not built, and so not pushed: {}", unbuilt.join(", ")))
                    .hint("run `ckb build --push`")
                    .into()),
            }
        })
    }
}

pub fn remote<'a>(session: &'a Session) -> Result<&'a Remote<'a>> {
    session.project.cache.remote.ok_or_else(|| {
        Error::usage(
            "there is no shared cache",
            "set `remote:` in ckb.yaml, or CKB_REMOTE, to a folder, s3:// or hdfs://",
        )
    })
}

/// The targets that are stages, unless only checkpoints are asked for, and the checkpoints among `known`.
pub fn selection(session: &Session, targets: &[String], known: &[String]) -> (Option<Vec<String>>, Vec<String>) {
    if targets.is_empty() {
        let checkpoints = known.iter().filter(|name| name.starts_with(CHECKPOINT_PREFIX));
        return ((!session.pipeline().stages.is_empty()).then(Vec::new), checkpoints.cloned().collect());
    }
    let (mut stages, mut names) = (Vec::new(), Vec::new());
    for target in targets {
        let is_stage = session.pipeline().target_or_pieces(target, &session.folder).is_ok();
        match session.checkpoint_among(known, target).filter(|_| !is_stage) {
            Some(name) => names.push(name),
            None => stages.push(target.clone()),
        }
    }
    ((!stages.is_empty()).then_some(stages), names)
}

/// For work that does not go on without the remote, so that its failure is an error and no warning.
pub fn needing_remote<T>(session: &Session, work: impl FnOnce(&Project) -> ckb_engine::Result<T>) -> Result<T> {
    let observer = |event: Event| {
        if !matches!(event, Event::Notice { notice: Notice::RemoteFailed(_), .. }) {
            (session.project.cache.observer)(event);
        }
    };
    let cache = Cache { observer: &observer, ..session.project.cache };
    let outcome = work(&Project { cache, ..session.project })?;
    remote(session)?.failure().map_or(Ok(outcome), |cause| Err(Failure::new(cause).into()))
}

pub fn push_built(session: &Session, report: &Report) -> Result<Transferred> {
    push(session, &Vec::from_iter(report.listed().filter_map(|node| node.key)))
}

fn push(session: &Session, keys: &[Key]) -> Result<Transferred> {
    let remote = remote(session)?;
    let moved = remote
        .push(keys, &|done, total| session.progress.observe(Event::Transfer { verb: "uploading", done, total }))?;
    session.progress.conclude(&format!(
        "pushed {} ({}) and {}\n",
        count(moved.files, "file"),
        size(moved.bytes),
        count(moved.records, "record")
    ));
    Ok(moved)
}
