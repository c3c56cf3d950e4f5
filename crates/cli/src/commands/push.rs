use std::path::Path;

use ckb_engine::{Event, Failure, Notice, Project, Report};
use ckb_model::Key;
use ckb_store::{Remote, Transferred};
use serde_json::json;

use super::checkpoints;
use crate::session::{Overrides, Session, with_cache};
use crate::text::{count, print_json, size};
use crate::{Error, Result};

/// Upload results to the shared cache
#[derive(clap::Args)]
#[command(after_help = "\
The shared cache is `remote:` in ckb.yaml, or CKB_REMOTE. Sources are never uploaded.

Examples:
  ckb push                      Every built stage, and every checkpoint
  ckb push model -p alpha=0.5")]
pub struct Push {
    /// Stages, with all that they are made from [default: all, and the checkpoints]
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
            let (store, mut keys, mut unbuilt) = (session.project.store, Vec::new(), Vec::new());
            remote(session)?;
            if !session.pipeline().stages.is_empty() || !self.targets.is_empty() {
                let request = session.request(&self.targets, &self.overrides)?;
                let observer = without_remote_warning(session);
                for status in (Project { observer: &observer, ..session.project }).records_of(&request)? {
                    keys.extend(status.key);
                    unbuilt.extend(
                        (status.key.is_none() && request.targets.contains(&status.stage))
                            .then(|| session.pipeline()[status.stage].name.clone()),
                    );
                }
            }
            for name in store
                .used_names()?
                .iter()
                .filter(|name| self.targets.is_empty() && name.starts_with(checkpoints::PREFIX))
            {
                keys.extend(store.last_key(name)?);
            }
            let Transferred { files, bytes, records } = push(session, &keys)?;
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
    session.project.remote.ok_or_else(|| {
        Error::usage(
            "there is no shared cache",
            "set `remote:` in ckb.yaml, or CKB_REMOTE, to a folder, s3:// or hdfs://",
        )
    })
}

/// For a command that does not go on without the remote.
pub fn without_remote_warning(session: &Session) -> impl Fn(Event) + Sync {
    let observer = session.project.observer;
    move |event| {
        if !matches!(event, Event::Notice { notice: Notice::RemoteFailed(_), .. }) {
            observer(event);
        }
    }
}

pub fn push_built(session: &Session, report: &Report) -> Result<Transferred> {
    push(session, &Vec::from_iter(report.nodes.iter().filter_map(|node| node.key)))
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
