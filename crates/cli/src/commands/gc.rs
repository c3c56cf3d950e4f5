use std::collections::{BTreeMap, HashMap};
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use bytesize::ByteSize;
use ckb_engine::{Cache, Leftover, Project, Request};
use ckb_store::Policy;
use serde_json::json;

use crate::Result;
use crate::error::warning_line;
use crate::output::grid;
use crate::output::text::{count, print_json, printable, size};
use crate::project::with_cache;

/// Free space in the cache
#[derive(clap::Args)]
#[command(after_help = "\
It keeps the current results of every project that shares the cache, and all that was used lately.
No option takes a placed target, or what a live checkpoint() uses. It waits for running builds.
It also removes the results that ckb placed for stages which are gone, unless they were edited or committed.

Examples:
  ckb gc --dry-run
  ckb gc --max-size 50G --older-than 7d
  ckb gc --intermediates        What follows them stays fresh")]
pub struct Gc {
    /// Go on until the results take no more than this, first with those that are old and quick to make
    #[arg(long, value_name = "SIZE")]
    max_size: Option<ByteSize>,
    /// Free what is not current and has not been used for this long
    #[arg(long, value_name = "AGE", default_value = "30d", value_parser = humantime::parse_duration)]
    older_than: Duration,
    /// Also free the results of stages that are not final
    #[arg(long)]
    intermediates: bool,
    /// Only say what would be freed
    #[arg(long)]
    dry_run: bool,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

impl Gc {
    pub fn run(self, folder: Option<&Path>) -> Result<()> {
        with_cache(folder, |session| {
            let (pipeline, store) = (session.pipeline(), session.project.cache.store);

            let finals = pipeline.final_stages();
            let mut stages: HashMap<&str, bool> =
                pipeline.stages.iter().map(|stage| (stage.name.as_str(), false)).collect();
            stages.extend(finals.iter().map(|id| (pipeline[*id].name.as_str(), true)));
            // A source may be missing just now, and then what was last built stands for what is current.
            let cache = Cache { remote: None, observer: &|_| {}, ..session.project.cache };
            let statuses = ckb_engine::records_of(
                &Project { cache, ..session.project },
                &Request {
                    targets: finals.into_iter().map(Into::into).collect(),
                    points: vec![pipeline.defaults()],
                    force: Vec::new(),
                },
            );
            let current = statuses
                .iter()
                .flatten()
                .flat_map(|status| status.runs())
                .filter_map(|status| Some((status.key?, stages[pipeline[status.stage].name.as_str()])));
            let policy = Policy {
                older_than: self.older_than,
                max_size: self.max_size.map(|most| most.0),
                drops_intermediates: self.intermediates,
                is_dry_run: self.dry_run,
                stages: &stages,
                current: &Vec::from_iter(current),
            };
            let alone = store.exclude_builds(|| session.progress.conclude("waiting for running builds to end\n"))?;
            let leftovers = ckb_engine::leftovers(&session.project)?;
            for Leftover { stage, out } in leftovers.iter().filter(|_| !self.dry_run) {
                store.withdraw(out, None)?;
                store.forget_placed(stage, out)?;
            }
            let leftovers = Vec::from_iter(leftovers.iter().map(|leftover| leftover.out.display().to_string()));
            let collected = store.collect(&policy, &alone)?;
            for aside in &collected.damaged {
                let text = format!(
                    "a result had been changed or damaged, so it was not deleted; it is now at {}",
                    aside.display()
                );
                session.progress.conclude(&format!("{}\n", warning_line(&text)));
            }
            if policy.max_size.is_some_and(|most| collected.kept_bytes > most) {
                session.progress.conclude(&format!(
                    "{}\n",
                    warning_line(
                        "the cache is still over that size, since the rest is current targets, linked to, or in use"
                    )
                ));
            }
            let bytes = collected.leftover_bytes + collected.freed.iter().map(|(_, bytes)| bytes).sum::<u64>();
            if self.json {
                let freed = json!({"results": collected.freed.len(), "bytes": bytes});
                return Ok(print_json(
                    &json!({"dry_run": self.dry_run, "freed": freed, "leftovers": leftovers, "kept": {"results": collected.kept, "bytes": collected.kept_bytes}}),
                )?);
            }
            let mut by_stage: BTreeMap<&str, (usize, u64)> = BTreeMap::new();
            for (stage, bytes) in &collected.freed {
                let sums = by_stage.entry(stage.as_deref().unwrap_or("(copies of sources)")).or_default();
                *sums = (sums.0 + 1, sums.1 + bytes);
            }
            let mut rows: Vec<_> = by_stage
                .iter()
                .map(|(stage, (results, bytes))| {
                    vec![size(*bytes), count(*results, "result"), printable(stage).into_owned()]
                })
                .collect();
            if collected.leftover_bytes > 0 {
                rows.push(vec![
                    size(collected.leftover_bytes),
                    String::new(),
                    "(left by killed runs, or by failed ones)".into(),
                ]);
            }
            let (verb, kept) = (if self.dry_run { "would free" } else { "freed" }, count(collected.kept, "result"));
            let mut table = grid::align(&rows, &[true, false, false], None).0;
            for out in &leftovers {
                let verb = if self.dry_run { "would remove" } else { "removed" };
                table += &format!("{verb} {}, which no stage makes any longer\n", printable(out));
            }
            Ok(writeln!(
                io::stdout(),
                "{table}{verb} {}, and kept {kept} ({})",
                size(bytes),
                size(collected.kept_bytes)
            )?)
        })
    }
}
