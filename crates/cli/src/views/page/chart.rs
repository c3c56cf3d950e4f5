//! A metric against a param, as SVG.

use indexmap::IndexSet;
use maud::{Markup, html};
use serde_json::{Value, json};

use crate::views::metrics::short;

const WIDTH: f64 = 330.0;
const HEIGHT: f64 = 200.0;
const LEFT: f64 = 72.0;
const BOTTOM: f64 = 40.0;
const MARGIN: f64 = 24.0;
/// About the width of a label.
const LABEL: f64 = 46.0;

/// From 0 at the least of `values` to 1 at the greatest.
fn scale(values: impl Iterator<Item = f64>) -> (f64, f64, impl Fn(f64) -> f64) {
    let (least, most) =
        values.fold((f64::INFINITY, f64::NEG_INFINITY), |(least, most), value| (least.min(value), most.max(value)));
    (least, most, move |value| if most > least { (value - least) / (most - least) } else { 0.5 })
}

/// Each dot is the param's value, the metric's, and whether its point is the best.
pub fn render(param: &str, metric: &str, dots: &[(Value, f64, bool)]) -> Markup {
    let numbers: Option<Vec<f64>> = dots.iter().map(|(value, ..)| value.as_f64()).collect();
    let (least, most, _) = scale(numbers.iter().flatten().copied());
    let is_logarithmic = numbers.is_some() && least > 0.0 && most / least >= 100.0;
    let words: IndexSet<String> = dots.iter().map(|(value, ..)| short(value)).collect();
    let places: Vec<f64> = match numbers {
        Some(numbers) => numbers.into_iter().map(|number| if is_logarithmic { number.ln() } else { number }).collect(),
        None => dots.iter().map(|(value, ..)| words.get_index_of(&short(value)).unwrap_or(0) as f64).collect(),
    };
    let ((.., along), (low, high, up)) = (scale(places.iter().copied()), scale(dots.iter().map(|dot| dot.1)));
    let x = |place: f64| (LEFT + 10.0 + along(place) * (WIDTH - LEFT - MARGIN - 10.0)).round();
    let y = |value: f64| (HEIGHT - BOTTOM - 8.0 - up(value) * (HEIGHT - BOTTOM - MARGIN - 16.0)).round();
    let mut ticks = Vec::from_iter(places.iter().zip(dots).map(|(place, (value, ..))| (x(*place), short(value))));
    ticks.sort_by(|a, b| a.0.total_cmp(&b.0));
    ticks.dedup_by(|next, kept| next.0 - kept.0 < LABEL);
    html! {
        @if !dots.is_empty() {
            svg.chart role="img" aria-label={(metric) " against " (param)} width=(WIDTH) height=(HEIGHT) {
                text.name x=(LEFT) y="14" { (metric) }
                text.name.middle x=((LEFT + WIDTH - MARGIN) / 2.0) y=(HEIGHT - 4.0) { (param) @if is_logarithmic { " (log scale)" } }
                @for value in [low, low / 2.0 + high / 2.0, high] {
                    line x1=(LEFT) x2=(WIDTH - MARGIN + 10.0) y1=(y(value)) y2=(y(value)) {}
                    text.end x=(LEFT - 6.0) y=(y(value) + 4.0) { (short(&json!(value))) }
                }
                @for (x, label) in &ticks { text.middle x=(x) y=(HEIGHT - BOTTOM + 14.0) { (console::truncate_str(label, 9, "…")) } }
                @for (place, (value, height, is_best)) in places.iter().zip(dots) {
                    circle.best[*is_best] cx=(x(*place)) cy=(y(*height)) r="4" { title { (param) " = " (short(value)) ", " (metric) " = " (height) } }
                }
            }
        }
    }
}
