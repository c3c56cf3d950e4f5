use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::Path;
use std::time::Instant;

use ckb_engine::{BuildOptions, Failure, GatherKind, NodeReport, Outcome, Report, Request, Terminal};
use ckb_model::{Form, PieceFilter, StageResult};
use ckb_plan::{Input, StageId, Target};
use ckb_sql::workspace;
use console::Term;
use serde_json::json;

use super::{push, shell};
use crate::error::warning_line;
use crate::output::grid;
use crate::output::text::{count, duration, printable, some_of};
use crate::project::{Overrides, Session, with_session};
use crate::views::checks;
use crate::views::result::describe;
use crate::{Error, Result};

const PREVIEW_ROWS: usize = 10;
/// With more targets than this, their previews and paths would bury the build's own lines.
const FEW_TARGETS: usize = 3;

/// Build stages, running only what is not in the cache
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  ckb build                       Every stage that nothing else uses
  ckb build out/report.html       A stage, by its out or its name
  ckb build daily@2026-12-21      One piece of a stage with `each`
  ckb build model -p alpha=0.5    Prints the result's path, and leaves out/ alone
  ckb build --force clean --json  Run `clean` even if it is cached, and report as JSON")]
pub struct Build {
    /// Stages or pieces, by name or out path [default: every stage that nothing else uses]
    #[arg(value_name = "TARGET")]
    targets: Vec<String>,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    jobs: Jobs,
    /// After a failure, go on with the stages that do not need the failed one
    #[arg(short, long)]
    keep_going: bool,
    /// Run this stage, or these pieces, even if its result is cached
    #[arg(long, value_name = "STAGE")]
    force: Vec<String>,
    /// Also run the stages whose cached results come from runs that were not watched
    #[arg(long)]
    unwatched: bool,
    /// Run the one target with the terminal, so that `breakpoint()` works and an exception opens pdb; record nothing of it
    #[arg(long, conflicts_with_all = ["json", "push", "local", "unwatched", "force"])]
    debug: bool,
    /// Move what is in the way of a result into the cache, and say where to
    #[arg(long, conflicts_with_all = ["assignments", "params_file", "debug"])]
    overwrite: bool,
    /// Upload the results to the shared cache, even if some stage fails
    #[arg(long)]
    push: bool,
    /// Download a result that is kept in `spark.store`, or join gathered tables into one file, and give the path of the copy
    #[arg(long)]
    local: bool,
    /// Print one JSON document, also when a stage fails
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct Jobs {
    /// How many stages may run at once [default: the number of cores]
    #[arg(short, long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    #[command(flatten)]
    pub memory: Memory,
}

#[derive(clap::Args)]
pub struct Memory {
    /// What all SQL together may hold before it spills to disk, such as 2G [default: half of the machine's]
    #[arg(long, value_name = "SIZE")]
    memory: Option<bytesize::ByteSize>,
}

impl Memory {
    pub fn apply(&self) {
        self.memory.into_iter().for_each(|size| ckb_sql::limit_memory(size.as_u64()));
    }
}

impl Jobs {
    pub fn count(&self) -> usize {
        self.jobs.or_else(|| std::thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get)
    }
}

impl Build {
    pub fn run(self, folder: Option<&Path>) -> Result<()> {
        let started = Instant::now();
        self.jobs.memory.apply();
        with_session(folder, |session| {
            let mut request = session.request(&self.targets, &self.overrides)?;
            if self.debug {
                let [target] = &self.targets[..] else {
                    return Err(Error::usage("--debug takes one stage", "name it, as in `ckb build train --debug`"));
                };
                return shell::attend(session, target, &self.overrides, self.jobs.count(), Terminal::Debug);
            }
            request.force = session.targets(&self.force)?;
            if self.unwatched {
                let statuses =
                    ckb_engine::records_of(&session.project, &session.request(&self.targets, &self.overrides)?)?;
                let runs = statuses.iter().flat_map(|status| status.runs());
                let unwatched =
                    runs.filter(|run| run.is_unwatched && ckb_engine::will_watch(&session.pipeline()[run.stage]));
                request.force.extend(unwatched.map(|run| Target {
                    stage: run.stage,
                    pieces: (!run.piece.0.is_empty()).then(|| PieceFilter(run.piece.to_string())),
                }));
            }
            if self.push {
                push::remote(session)?;
            }
            let place = self.overrides.is_empty();
            let options =
                BuildOptions { jobs: self.jobs.count(), keep_going: self.keep_going, place, overwrite: self.overwrite };
            let report = build_with_overrides(session, &request, &options, "setting")?;
            let targets: Vec<&NodeReport> = report.targets.iter().flatten().map(|node| &report.nodes[*node]).collect();
            let built = || targets.iter().filter_map(|node| Some((*node, node.outcome.result()?)));
            let mut closing = String::new();
            if place && targets.len() <= FEW_TARGETS {
                for (node, result) in built() {
                    let on_cluster = result.on_cluster.as_ref().map(|kept| kept.url.clone());
                    let placed = node.placements.placed.iter().map(|out| out.to_string_lossy().into_owned());
                    let places = Vec::from_iter(placed.chain(on_cluster));
                    if !places.is_empty() {
                        closing += &format!("{} is at {}\n", printable(&name_of(session, node)), some_of(&places, 4));
                    }
                }
            }
            if console::user_attended_stderr() && !self.json && targets.len() <= FEW_TARGETS {
                let previews = built().filter_map(|(node, result)| preview(session, node.stage, result));
                closing = previews.map(|text| format!("\n{text}\n")).collect::<String>() + &closing;
            }
            session.progress.conclude(&format!("{closing}{}\n", summary(&report, started)));
            let mut stdout = Vec::new();
            if self.json {
                writeln!(stdout, "{:#}", document(session, &report, &targets, self.local)?)?;
            } else {
                for (node, result) in built().filter(|(_, result)| {
                    !place || (self.local && (result.on_cluster.is_some() || result.gather.is_some()))
                }) {
                    stdout.extend(session.path_of(node.stage, result, self.local)?.as_os_str().as_encoded_bytes());
                    stdout.push(b'\n');
                }
            }
            let printed = io::stdout().write_all(&stdout);
            if self.push {
                push::push_built(session, &report)?;
            }
            if !report.is_whole() {
                return Err(Error::Reported);
            }
            Ok(printed?)
        })
    }
}

/// Warns of each override that changes nothing: before the build if that is certain, and else once the stages' reads show it.
pub fn build_with_overrides(
    session: &Session,
    request: &Request,
    options: &BuildOptions,
    verb: &str,
) -> Result<Report> {
    let warn = |name: &String| {
        let subject = match &request.targets[..] {
            [only] => format!("`{}` does not use", session.pipeline()[only.stage].name),
            _ => "no stage of this build uses".to_owned(),
        };
        let text = format!("{subject} the param `{name}`, so {verb} it changes nothing");
        session.progress.conclude(&format!("{}\n", warning_line(&text)));
    };
    let certain = ckb_engine::unused_params(&session.project, request, None)?;
    certain.iter().for_each(warn);
    let report = ckb_engine::build(&session.project, request, options)?;
    ckb_engine::unused_params(&session.project, request, Some(&report))?.difference(&certain).for_each(warn);
    Ok(report)
}

/// Of a target, as the command line has it.
fn name_of(session: &Session, node: &NodeReport) -> String {
    session.pipeline().name_of_target(&Target { stage: node.stage, pieces: node.filter.clone() })
}

fn status_word(outcome: &Outcome) -> &'static str {
    match outcome {
        Outcome::Ran(_) => "ran",
        Outcome::Cached(_) => "cached",
        Outcome::Failed(_) => "failed",
        Outcome::Blocked => "blocked",
    }
}

/// The closing line of a build that began at `started`.
pub fn summary(report: &Report, started: Instant) -> String {
    let counts = ["ran", "cached", "failed", "blocked"].into_iter().filter_map(|word| {
        let count = report.listed().filter(|node| status_word(&node.outcome) == word).count();
        (count > 0 || word == "ran").then(|| format!("{count} {word}"))
    });
    let has_cached = report.listed().any(|node| matches!(node.outcome, Outcome::Cached(_)));
    let saved =
        if has_cached { format!("; the cache saved {}", duration(seconds_saved(report))) } else { String::new() };
    let obstacles = report.listed().flat_map(|node| &node.placements.obstacles);
    let in_the_way = match &Vec::from_iter(obstacles.map(|path| path.display().to_string()))[..] {
        [] => String::new(),
        paths => format!("; {} not placed, with {} in the way", count(paths.len(), "result"), some_of(paths, 3)),
    };
    let (counts, time) = (counts.collect::<Vec<_>>().join(", "), duration(started.elapsed().as_secs_f64()));
    format!("{counts} in {time}{saved}{in_the_way}")
}

fn seconds_saved(report: &Report) -> f64 {
    (report.listed().map(|node| node.seconds_saved).sum::<f64>() * 1e3).round() / 1e3
}

pub fn add_failure(entry: &mut serde_json::Value, failure: &Failure) {
    entry["error"] = json!(failure.cause);
    entry["hint"] = json!(failure.hint);
    entry["output"] = json!(format!("{}{}", failure.output, failure.traceback));
    if let Some(remains) = &failure.remains {
        entry["folder"] = json!(remains.folder.as_deref().map(Path::to_string_lossy));
        entry["logs"] =
            remains.logs.iter().map(|log| (log.path.to_string_lossy().into_owned(), json!(log.end))).collect();
    }
}

fn document(session: &Session, report: &Report, targets: &[&NodeReport], is_local: bool) -> Result<serde_json::Value> {
    let pipeline = session.pipeline();
    let stages = report.listed().map(|node| {
        let (name, status) = (&pipeline[node.stage].name, status_word(&node.outcome));
        let mut entry = json!({"name": name, "status": status, "seconds": (node.seconds * 1e3).round() / 1e3, "reasons": node.reasons});
        if !node.piece.0.is_empty() {
            entry["piece"] = node.piece.to_json();
        }
        if let Outcome::Failed(failure) = &node.outcome {
            add_failure(&mut entry, failure);
        }
        checks::add_to(&mut entry, session, &node.checks);
        if !node.placements.obstacles.is_empty() {
            entry["in_the_way"] = node.placements.obstacles.iter().map(|path| path.to_string_lossy()).collect();
        }
        entry
    });
    let mut results = serde_json::Map::new();
    for (node, result) in targets.iter().filter_map(|node| Some((node, node.outcome.result()?))) {
        let (stage, mut description) = (&pipeline[node.stage], describe(session, node.stage, result, is_local)?);
        for (out, part) in stage.parts_of(result) {
            let path = out.of_piece(&node.piece).path_of(part);
            if node.placements.placed.contains(&path) {
                let described = match out.member {
                    Some(member) => &mut description["outs"][&member.name],
                    None => &mut description,
                };
                described["out"] = json!(pipeline.root.join(path).to_string_lossy());
            }
        }
        if !node.piece.0.is_empty() {
            description["piece"] = node.piece.to_json();
        }
        results.insert(name_of(session, node), description);
    }
    Ok(json!({"stages": stages.collect::<Vec<_>>(), "targets": results, "seconds_saved": seconds_saved(report)}))
}

/// The start of a result, if it is of a kind that reads well on a terminal.
fn preview(session: &Session, stage: StageId, result: &StageResult) -> Option<String> {
    const LARGEST_TEXT: u64 = 1 << 20;
    let path = session.project.cache.store.object_path(&result.object);
    // A gather has to be written out to be shown.
    let is_small_table =
        result.object.size <= LARGEST_TEXT && session.gather_kind(stage, result).ok()? == Some(GatherKind::Table);
    let text = match if is_small_table { Form::Table } else { result.form } {
        Form::Table => {
            let table = session.table_of(Input::Stage(stage), result).ok()?;
            let scratch = session.project.cache.store.scratch().ok()?;
            return Some(grid::table(
                &ckb_table::preview(&table, PREVIEW_ROWS, workspace(scratch.path())).ok()?,
                None,
                &Term::stderr(),
            ));
        }
        _ if result.object.size > LARGEST_TEXT => return None,
        Form::Json => fs_err::read_to_string(path).ok()?,
        _ if [".txt", ".csv", ".tsv", ".md"].contains(&result.object.suffix.as_str()) => {
            fs_err::read_to_string(path).ok()?
        }
        _ => return None,
    };
    let width = Term::stderr().size().1.into();
    let lines = text.lines().take(PREVIEW_ROWS).chain(text.lines().nth(PREVIEW_ROWS).map(|_| "…"));
    Some(
        lines
            .map(|line| format!("{}\n", console::truncate_str(&printable(&line.replace('\t', " ")), width, "…")))
            .collect(),
    )
}
