//! The points of a sweep as rows: their order, the best of them, and their text.

use std::cmp::Ordering;
use std::io::{self, Write};
use std::path::PathBuf;

use ckb_engine::Failure;
use ckb_plan::Point;
use console::style;
use serde_json::{Value, json};

use crate::output::grid;
use crate::output::text::printable;
use crate::views::metrics::{self, Metrics};
use crate::{Error, Result};

const HIGHER_IS_BETTER: [&str; 12] =
    ["r2", "auc", "accuracy", "acc", "f1", "precision", "recall", "score", "likelihood", "ndcg", "profit", "reward"];
const LOWER_IS_BETTER: [&str; 11] =
    ["loss", "logloss", "error", "err", "rmse", "mse", "mae", "mape", "aic", "bic", "brier"];

pub struct Row {
    pub params: Point,
    pub metrics: Metrics,
    /// The result's path, or the stage that failed.
    pub outcome: std::result::Result<PathBuf, (String, Failure)>,
    pub is_best: bool,
}

pub struct Ranking {
    metric: String,
    is_descending: bool,
}

impl Row {
    pub fn status(&self) -> &'static str {
        if self.outcome.is_ok() { "ok" } else { "failed" }
    }

    fn param(&self, name: &str) -> Option<&ckb_model::Value> {
        self.params.iter().find(|(other, _)| other == name).map(|(_, value)| value)
    }
}

/// Whether higher is better, if the name tells.
fn direction_of(metric: &str) -> Option<bool> {
    let lower = metric.to_lowercase();
    let has = |known: &[&str]| lower.split(|c: char| !c.is_alphanumeric()).any(|word| known.contains(&word));
    // scikit-learn negates its losses, as in `neg_log_loss`.
    if has(&LOWER_IS_BETTER) { Some(has(&["neg"])) } else { has(&HIGHER_IS_BETTER).then_some(true) }
}

/// Each name once, in the order of first appearance.
fn distinct<'a>(names: impl Iterator<Item = &'a String>) -> Vec<&'a str> {
    let mut seen = std::collections::HashSet::new();
    names.map(String::as_str).filter(|name| seen.insert(*name)).collect()
}

fn param_names(rows: &[Row]) -> Vec<&str> {
    distinct(rows.iter().flat_map(|row| &row.params).map(|(name, _)| name))
}

/// Without those that only repeat a param.
fn metric_names(rows: &[Row]) -> Vec<&str> {
    let mut names = distinct(rows.iter().flat_map(|row| row.metrics.keys()));
    names.retain(|name| {
        rows.iter().any(|row| {
            row.metrics.get(*name).is_some_and(|metric| row.param(name).is_none_or(|param| json!(param) != *metric))
        })
    });
    names
}

/// Sorts if asked to, and marks the best row: by `sort`, or else by the first metric whose name
/// says what is better. Returns what the mark goes by.
pub fn rank(rows: &mut [Row], sort: Option<&str>) -> Result<Option<Ranking>> {
    let (metrics, params) = (metric_names(rows), param_names(rows));
    let (metric, is_descending) = match sort.map(|sort| (sort, sort.rsplit_once(':'))) {
        Some((_, Some((name, end @ ("max" | "min"))))) => (name, end == "max"),
        Some((name, _)) => (name, direction_of(name).unwrap_or(false)),
        None => match metrics.iter().find_map(|name| Some((*name, direction_of(name)?))) {
            Some(known) => known,
            None => return Ok(None),
        },
    };
    // The name of a member is left out where it is not needed, and may be given all the same.
    let is_known = metrics.contains(&metric) || params.contains(&metric);
    let metric = metric
        .split_once('.')
        .map(|(_, rest)| rest)
        .filter(|rest| !is_known && metrics.contains(rest))
        .unwrap_or(metric);
    let is_metric = metrics.contains(&metric);
    if !is_metric && !params.contains(&metric) {
        let error = ckb_plan::Error::new(format!("cannot sort by `{metric}`: no point has such a metric"));
        return Err(Error::Usage(error.suggest(metric, "metrics", metrics)));
    }
    let metric = metric.to_owned();
    let value = |row: &Row| {
        if is_metric { row.metrics.get(&metric).cloned() } else { row.param(&metric).map(|value| json!(value)) }
    };
    // A failed point or a NaN comes last, whichever way the rest go.
    let order = |a: &Row, b: &Row| match (value(a).filter(|a| !a.is_null()), value(b).filter(|b| !b.is_null())) {
        (Some(a), Some(b)) => {
            if is_descending {
                compare(&b, &a)
            } else {
                compare(&a, &b)
            }
        }
        (a, b) => b.is_some().cmp(&a.is_some()),
    };
    if sort.is_some() {
        rows.sort_by(order);
    }
    let best = rows
        .iter_mut()
        .min_by(|a, b| order(a, b))
        .filter(|row| is_metric && value(row).is_some_and(|value| value.is_number()));
    Ok(best.map(|row| row.is_best = true).map(|()| Ranking { metric, is_descending }))
}

fn compare(a: &Value, b: &Value) -> Ordering {
    match (a.as_f64(), b.as_f64()) {
        (Some(a), Some(b)) => a.total_cmp(&b),
        (None, None) => a.to_string().cmp(&b.to_string()),
        (a, b) => b.is_some().cmp(&a.is_some()),
    }
}

/// The header, then each row. `spell` is for numbers and booleans.
fn cells(rows: &[Row], spell: fn(&Value) -> String) -> Vec<Vec<String>> {
    let (params, metrics) = (param_names(rows), metric_names(rows));
    let titles = metrics.iter().map(|name| {
        if params.contains(name) || ["status", "path"].contains(name) {
            format!("metric_{name}")
        } else {
            (*name).to_owned()
        }
    });
    let mut lines = vec![params.iter().map(|name| (*name).to_owned()).chain(titles).collect()];
    for row in rows {
        let param = |name: &&str| match row.param(name) {
            Some(ckb_model::Value::Text(text)) => text.clone(),
            other => other.map(ToString::to_string).unwrap_or_default(),
        };
        let metric = |name: &&str| match row.metrics.get(*name) {
            None | Some(Value::Null) => String::new(),
            Some(Value::String(text)) => text.clone(),
            Some(other) => spell(other),
        };
        lines.push(params.iter().map(param).chain(metrics.iter().map(metric)).collect());
    }
    lines
}

pub fn write_csv(rows: &[Row], out: impl Write) -> io::Result<()> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    let path = |row: &Row| row.outcome.as_ref().map(|path| path.to_string_lossy().into_owned()).unwrap_or_default();
    let ends = [["status".to_owned(), "path".to_owned()]]
        .into_iter()
        .chain(rows.iter().map(|row| [row.status().to_owned(), path(row)]));
    for (line, end) in cells(rows, Value::to_string).into_iter().zip(ends) {
        writer.write_record(line.into_iter().chain(end))?;
    }
    { out }.write_all(&writer.into_inner().map_err(csv::IntoInnerError::into_error)?)
}

pub fn table(rows: &[Row], ranking: Option<&Ranking>) -> String {
    let mut lines = cells(rows, metrics::short);
    let is_number =
        |column: usize| lines.iter().skip(1).all(|line| line[column].is_empty() || line[column].parse::<f64>().is_ok());
    let is_right: Vec<bool> = (0..lines[0].len()).map(is_number).chain([false]).collect();
    let has_metrics = rows.iter().any(|row| !row.metrics.is_empty());
    let remark = |row: &Row| match (&row.outcome, ranking) {
        (Err((stage, _)), _) => style(format!("failed in {stage}")).red().to_string(),
        (_, Some(Ranking { metric, is_descending })) if row.is_best => {
            style(format!("* best: {} {}", if *is_descending { "highest" } else { "lowest" }, printable(metric)))
                .green()
                .bold()
                .to_string()
        }
        (Ok(path), _) if !has_metrics => printable(&path.to_string_lossy()).into_owned(),
        _ => String::new(),
    };
    for (line, remark) in lines.iter_mut().zip([String::new()].into_iter().chain(rows.iter().map(remark))) {
        line.iter_mut().for_each(|cell| *cell = printable(cell).into_owned());
        line.push(remark);
    }
    lines[0].iter_mut().filter(|title| !title.is_empty()).for_each(|title| *title = style(&title).bold().to_string());
    grid::align(&lines, &is_right, None).0
}
