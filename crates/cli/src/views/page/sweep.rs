//! The last sweep's section of the report.

use indexmap::IndexSet;
use maud::{Markup, html};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::chart;
use crate::Result;
use crate::output::text::count;
use crate::project::Session;
use crate::views::metrics;
use crate::views::points::Row;

#[derive(Serialize, Deserialize)]
struct Sweep {
    target: String,
    points: Vec<Point>,
}

#[derive(Serialize, Deserialize)]
struct Point {
    params: Map<String, Value>,
    metrics: Map<String, Value>,
    has_failed: bool,
    is_best: bool,
}

fn topic(session: &Session) -> String {
    format!("last sweep in {}", session.project.cache.store.project_name())
}

/// The history lacks the points that were cached.
pub fn remember(session: &Session, target: &str, rows: &[Row]) -> Result<()> {
    let point = |row: &Row| Point {
        params: row.params.iter().map(|(name, value)| (name.clone(), serde_json::json!(value))).collect(),
        metrics: row.metrics.clone(),
        has_failed: row.outcome.is_err(),
        is_best: row.is_best,
    };
    let text =
        serde_json::json!(Sweep { target: target.to_owned(), points: rows.iter().map(point).collect() }).to_string();
    let (store, topic) = (session.project.cache.store, topic(session));
    if store.note(&topic)?.as_ref() != Some(&text) {
        store.set_note(&topic, &text)?;
    }
    Ok(())
}

pub fn render(session: &Session) -> Result<Markup> {
    let note = session.project.cache.store.note(&topic(session))?;
    let Some(Sweep { target, points }) = note.and_then(|text| serde_json::from_str(&text).ok()) else {
        return Ok(html! {});
    };
    let params: IndexSet<&String> = points.iter().flat_map(|point| point.params.keys()).collect();
    let mut metrics: IndexSet<&String> = points.iter().flat_map(|point| point.metrics.keys()).collect();
    metrics.retain(|name| points.iter().any(|point| point.metrics.get(*name) != point.params.get(*name)));
    let cell = |value: Option<&Value>| {
        let number = value.and_then(Value::as_f64);
        html! { td.number[number.is_some()] data-value=[number] { (value.map(metrics::short).unwrap_or_default()) } }
    };
    let dots = |param: &String, metric: &String| {
        let dot = |point: &Point| {
            Some((point.params.get(param)?.clone(), point.metrics.get(metric)?.as_f64()?, point.is_best))
        };
        Vec::from_iter(points.iter().filter_map(dot))
    };
    Ok(html! {
        section id="sweep" {
            h2 { "Last sweep: " (target) " " span.facts { (count(points.len(), "point")) } }
            .charts { @for metric in &metrics { @for param in &params { (chart::render(param, metric, &dots(param, metric))) } } }
            .scrolls.tall { table.sortable {
                thead { tr { @for name in params.iter().chain(&metrics) { th.number { button { (name) } } } th { button { "status" } } } }
                tbody { @for point in &points { tr.best[point.is_best] {
                    @for name in &params { (cell(point.params.get(*name))) }
                    @for name in &metrics { (cell(point.metrics.get(*name))) }
                    td { (if point.has_failed { "failed" } else if point.is_best { "best" } else { "ok" }) }
                } } }
            } }
        }
    })
}
