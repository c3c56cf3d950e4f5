use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use ckb_engine::{BuildOptions, Failure, Outcome, Report, Request};
use ckb_plan::StageId;
use serde_json::json;

use super::build::{Jobs, build_with_overrides, summary};
use super::push;
use crate::output::text::print_json;
use crate::project::{Overrides, Session, read_input, with_session};
use crate::views::metrics;
use crate::views::points::{self, Row};
use crate::{Error, Result};

/// Build a stage for many values of its params, and compare the results
#[derive(clap::Args)]
#[command(after_help = "\
All points are one graph, so what they share runs once. Metrics are the scalars of a JSON value, of
a one-row table, or of metrics.json in a folder. A sweep has fewer than a million points.

Examples:
  ckb sweep score --grid alpha=0.1,1,10 --grid depth=2,4 --sort rmse
  ckb sweep score --grid 'layers=[8],[8,8]' --format csv > scores.csv
  python3 propose.py | ckb sweep score --points - --json")]
pub struct Sweep {
    /// A stage, by name or out path
    target: String,
    /// Values of one param; several grids give every combination
    #[arg(long, value_name = "NAME=A,B,C", required_unless_present = "points")]
    grid: Vec<String>,
    /// JSON Lines, an object of params for each point; - is stdin
    #[arg(long, value_name = "FILE")]
    points: Option<PathBuf>,
    #[command(flatten)]
    overrides: Overrides,
    /// Put the best first. Lower is better, unless the name says otherwise (r2, auc, accuracy, ...); METRIC:max and
    /// METRIC:min say which
    #[arg(long, value_name = "METRIC")]
    sort: Option<String>,
    #[command(flatten)]
    jobs: Jobs,
    #[arg(long, value_enum, default_value_t = Format::Table)]
    format: Format,
    /// Upload the results to the shared cache, even if some point fails
    #[arg(long)]
    push: bool,
    /// Print one JSON document, also when a point fails
    #[arg(long, conflicts_with = "format")]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Table,
    Csv,
}

impl Sweep {
    pub fn run(self, folder: Option<&Path>) -> Result<()> {
        let started = Instant::now();
        self.jobs.memory.apply();
        with_session(folder, |session| {
            let pipeline = session.pipeline();
            let target = pipeline.target_or_pieces(&self.target, &session.folder)?;
            let lines = self.points.as_deref().map(|file| Ok::<_, Error>((file, read_input(file)?))).transpose()?;
            let swept = pipeline.sweep_points(&self.grid, lines.as_ref().map(|(file, text)| (*file, text.as_str())))?;
            let fixed = self.overrides.params(pipeline)?;
            let points = swept.iter().map(|point| fixed.with(point)).collect::<ckb_plan::Result<_>>()?;
            let name = pipeline.name_of_target(&target);
            let request = Request { targets: vec![target], points, force: Vec::new() };
            self.push.then(|| push::remote(session)).transpose()?;
            session.progress.hide_cached();
            let options = BuildOptions { jobs: self.jobs.count(), keep_going: true, place: false, overwrite: false };
            let report = build_with_overrides(session, &request, &options, "sweeping")?;
            session.progress.conclude(&format!("{}\n", summary(&report, started)));

            let mut rows: Vec<Row> = swept
                .into_iter()
                .zip(&report.targets)
                .map(|(params, nodes)| row(session, &report, params, nodes[0]))
                .collect();
            let ranking = points::rank(&mut rows, self.sort.as_deref());
            // A cache that cannot be written may do without.
            let _ = crate::views::page::remember_sweep(session, &name, &rows);
            let printed = match self.format {
                _ if self.json => print_json(&document(session, &report, &rows)),
                Format::Csv => points::write_csv(&rows, io::stdout()),
                Format::Table => io::stdout()
                    .write_all(points::table(&rows, ranking.as_ref().ok().and_then(Option::as_ref)).as_bytes()),
            };
            self.push.then(|| push::push_built(session, &report)).transpose()?;
            if rows.iter().any(|row| row.outcome.is_err()) { Err(Error::Reported) } else { ranking.and(Ok(printed?)) }
        })
    }
}

fn row(session: &Session, report: &Report, params: ckb_plan::Point, node: usize) -> Row {
    let target = &report.nodes[node];
    let Some(result) = target.outcome.result() else {
        let (stage, failure) = first_failure(report, node);
        return Row {
            params,
            metrics: Default::default(),
            outcome: Err((session.pipeline()[stage].name.clone(), failure)),
            is_best: false,
        };
    };
    // A cache that cannot be written has no folder for a result with members.
    let path = session.path_of(target.stage, result, false).unwrap_or_default();
    Row {
        params,
        metrics: metrics::of(session, &session.pipeline()[target.stage].name, result),
        outcome: Ok(path),
        is_best: false,
    }
}

/// The stage that kept a node from being built.
fn first_failure(report: &Report, mut node: usize) -> (StageId, Failure) {
    loop {
        let here = &report.nodes[node];
        match (&here.outcome, here.inputs.iter().find(|input| report.nodes[**input].outcome.result().is_none())) {
            (Outcome::Failed(failure), _) => return (here.stage, (**failure).clone()),
            (_, Some(input)) => node = *input,
            (_, None) => return (here.stage, Failure::interrupted()),
        }
    }
}

fn document(session: &Session, report: &Report, rows: &[Row]) -> serde_json::Value {
    let point = |row: &Row| {
        let params: serde_json::Map<_, _> =
            row.params.iter().map(|(name, value)| (name.clone(), json!(value))).collect();
        let path = row.outcome.as_ref().ok().map(|path| path.to_string_lossy());
        let mut entry = json!({"params": params, "status": row.status(), "path": path, "metrics": row.metrics});
        if let Err((stage, failure)) = &row.outcome {
            entry["stage"] = json!(stage);
            super::build::add_failure(&mut entry, failure);
        } else if row.is_best {
            entry["best"] = json!(true);
        }
        entry
    };
    let mut ran: BTreeMap<&str, usize> = BTreeMap::new();
    for node in report.listed().filter(|node| matches!(node.outcome, Outcome::Ran(_))) {
        *ran.entry(&session.pipeline()[node.stage].name).or_default() += 1;
    }
    json!({"points": rows.iter().map(point).collect::<Vec<_>>(), "ran": ran})
}
