use std::io::{self, Write};
use std::path::Path;

use ckb_engine::Request;
use ckb_model::{Extent, Fact, Part, Read, Recipe, Topic, parse_json, stage_of};
use ckb_store::PastRun;
use console::style;
use serde_json::json;

use crate::output::grid;
use crate::output::text::{duration, local_time, print_json, printable, some_of};
use crate::project::{CHECKPOINT_PREFIX, Overrides, Session, with_cache};
use crate::views::metrics;
use crate::{Error, Result};

/// List past runs of stages and checkpoints, the newest first
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  ckb log
  ckb log model --limit 100
  ckb log model --output       What its run printed, whether that failed or is now cached")]
pub struct Log {
    /// A stage, a piece or a checkpoint [default: all]
    name: Option<String>,
    /// Print what the run that failed last, or else made the result in use, printed, up to its last 64 KB
    #[arg(long, requires = "name", conflicts_with = "json")]
    output: bool,
    #[command(flatten)]
    overrides: Overrides,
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
            if let Some(name) = name.as_deref().filter(|_| self.output) {
                let none = || Error::Failed(ckb_engine::Failure::new(format!("`{name}` has never run here")));
                let output = self.run_in_question(session, name)?.ok_or_else(none)?.output;
                // A stage's own colours and cursor movements would act on the terminal again.
                let lines = output
                    .lines()
                    .map(|line| format!("{}\n", printable(&console::strip_ansi_codes(line).replace('\t', "    "))));
                let text = if console::user_attended() { lines.collect() } else { output };
                return Ok(io::stdout().write_all(text.as_bytes())?);
            }
            let mut runs = session
                .project
                .cache
                .store
                .history(name.as_deref(), if self.overrides.is_empty() { self.limit } else { u32::MAX })?;
            runs.iter_mut().try_for_each(|run| add_params_read(session, run))?;
            if !self.overrides.is_empty() {
                let (wanted, defaults) = (self.overrides.params(session.pipeline())?, &session.pipeline().params);
                let chosen = Vec::from_iter(wanted.iter().filter(|(name, value)| defaults.get(*name) != Some(value)));
                runs.retain(|run| {
                    chosen
                        .iter()
                        .all(|(name, value)| run.params.get(*name).is_none_or(|used| is_part_of(used, &json!(value))))
                });
                runs.truncate(self.limit as usize);
            }
            let time = |run: &PastRun| local_time(run.ended);
            let metrics = |run: &PastRun| {
                run.result
                    .as_ref()
                    .map(|result| {
                        metrics::of(
                            session,
                            if run.stage.starts_with(CHECKPOINT_PREFIX) { &run.stage } else { stage_of(&run.stage) },
                            result,
                        )
                    })
                    .unwrap_or_default()
            };
            if self.json {
                let entry = |run: &PastRun| {
                    let checkpoint = run.stage.strip_prefix(CHECKPOINT_PREFIX);
                    let mut entry = json!({
                        "name": checkpoint.unwrap_or(stage_of(&run.stage)),
                        "checkpoint": checkpoint.is_some(),
                        "status": verdict(run),
                        "time": time(run).to_rfc3339(),
                        "seconds": (run.seconds * 1e3).round() / 1e3,
                        "params": run.params,
                        "reasons": run.reasons,
                        "digest": run.result.as_ref().map(|result| result.object.digest),
                        "metrics": metrics(run),
                    });
                    if checkpoint.is_none()
                        && let Some(piece) = piece_of(session, run)
                    {
                        entry["piece"] = piece;
                    }
                    entry
                };
                return Ok(print_json(&json!({"runs": Vec::from_iter(runs.iter().map(entry))}))?);
            }
            let pairs = |map: &metrics::Metrics| {
                some_of(&Vec::from_iter(map.iter().map(|(name, value)| format!("{name}={}", metrics::short(value)))), 6)
            };
            let row = |run: &PastRun| {
                let verdict =
                    if run.result.is_some() { style(verdict(run)).green() } else { style(verdict(run)).red() };
                let (when, name) =
                    (time(run).format("%Y-%m-%d %H:%M:%S").to_string(), printable(&run.stage).into_owned());
                vec![
                    when,
                    verdict.to_string(),
                    name,
                    duration(run.seconds),
                    pairs(&metrics::leaves(&run.params)),
                    some_of(&run.reasons, 4),
                    pairs(&metrics(run)),
                ]
            };
            let is_right = [false, false, false, true, false, false, false];
            Ok(io::stdout()
                .write_all(grid::align(&Vec::from_iter(runs.iter().map(row)), &is_right, None).0.as_bytes())?)
        })
    }

    fn run_in_question(&self, session: &Session, name: &str) -> Result<Option<PastRun>> {
        let (store, pipeline) = (session.project.cache.store, session.pipeline());
        let (newest, params) = (store.history(Some(name), 1)?.pop(), self.overrides.params(pipeline)?);
        let request =
            pipeline.target_or_pieces(name, &session.folder).map(|target| Request::of(target, params.clone()));
        let current =
            request.ok().and_then(|request| ckb_engine::records_of(&session.project, &request).ok()?.pop()?.key);
        let has_params = |run: &PastRun| {
            run.params.iter().all(|(name, used)| params.get(name).is_some_and(|value| is_part_of(used, &json!(value))))
        };
        let key = match &newest {
            // A failure is in the past once its edit has been taken back.
            Some(run) if run.result.is_none() => {
                // A failed run has no reads, so its key is the base of a record's.
                let base = current.map(|key| store.recipe(key)).transpose()?.flatten().map(|recipe| recipe.base_key());
                current.filter(|key| {
                    ![Some(*key), base].contains(&Some(run.key)) && (has_params(run) || !self.overrides.is_empty())
                })
            }
            _ if self.overrides.is_empty() => store.last_key(name)?,
            _ => current,
        };
        let made = key.map(|key| store.run_of(key)).transpose()?.flatten();
        Ok(made.or(newest.filter(|run| self.overrides.is_empty() || has_params(run))))
    }
}

/// Those that the run took from a params file.
fn add_params_read(session: &Session, run: &mut PastRun) -> Result<()> {
    let has_files = !session.pipeline().params_files.is_empty();
    let recipe = if has_files { session.project.cache.store.recipe(run.key)? } else { None };
    for Part(topic, subject, fact) in recipe.iter().flat_map(Recipe::parts) {
        if let (Topic::Read, Ok(Read::Value(read)), Fact::Text(text)) = (topic, subject.parse(), fact)
            && let (Extent::Whole, Some((leaf, above)), Ok(value)) =
                (read.extent, read.keys.split_last(), parse_json(text))
        {
            let map =
                above.iter().try_fold(&mut run.params, |map, key| map.entry(key).or_insert(json!({})).as_object_mut());
            map.into_iter().for_each(|map| drop(map.insert(leaf.clone(), value.clone())));
        }
    }
    Ok(())
}

/// The history has a piece only by its name, so each value gets the type that its text suggests.
fn piece_of(session: &Session, run: &PastRun) -> Option<serde_json::Value> {
    let (stage, values) = run.stage.split_once('@')?;
    let stage = session.pipeline().stages.iter().find(|known| known.name == stage);
    let axes = stage.map(|stage| stage.axes()).filter(|axes| !axes.is_empty()).unwrap_or(vec!["value"]);
    let (mut piece, mut rest) = (serde_json::Map::new(), values);
    for (position, axis) in axes.iter().enumerate().rev() {
        let label = format!("{}{axis}=", if position == 0 { "" } else { "," });
        let (before, text) = if axes.len() == 1 { ("", rest) } else { rest.split_once(&label)? };
        let typed = serde_json::from_str::<serde_json::Value>(text)
            .ok()
            .filter(|value| !value.is_array() && !value.is_object());
        piece.shift_insert(0, (*axis).to_owned(), typed.unwrap_or_else(|| json!(text)));
        rest = before;
    }
    Some(piece.into())
}

fn verdict(run: &PastRun) -> &'static str {
    match (&run.result, run.is_accepted) {
        (None, _) => "failed",
        (_, true) => "accepted",
        _ => "ran",
    }
}

/// History holds only the entries of a map that the stage took.
fn is_part_of(used: &serde_json::Value, value: &serde_json::Value) -> bool {
    match (used.as_object(), value.as_object()) {
        (Some(used), Some(entries)) => {
            used.iter().all(|(name, used)| entries.get(name).is_some_and(|entry| is_part_of(used, entry)))
        }
        _ => used == value,
    }
}
