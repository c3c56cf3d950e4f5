//! The report. Its template escapes all text, and its policy lets it load nothing and run only its own script.

mod chart;
mod graph;
mod stage;
mod sweep;

use ckb_engine::Request;
use maud::{DOCTYPE, PreEscaped, html};

pub use sweep::remember as remember_sweep;

use crate::Result;
use crate::output::text::count;
use crate::project::Session;
use crate::views::estimate;
use crate::views::outline::{self, COLOURS};

const SCRIPT: &str = include_str!("sort.js");

pub fn render(session: &Session, request: &Request) -> Result<String> {
    let (pipeline, statuses) = (session.pipeline(), ckb_engine::status(&session.project, request)?);
    let nodes = outline::nodes(pipeline, &statuses);
    let title = pipeline.root.file_name().unwrap_or_default().to_string_lossy();
    let colours = COLOURS.iter().map(|(class, fill, line)| format!(".{class} {{ --fill: {fill}; --line: {line} }}\n"));
    let counts =
        COLOURS.iter().map(|(class, ..)| (class, nodes.iter().filter(|node| node.status == Some(class)).count()));
    let stages = statuses.iter().map(|status| stage::render(session, status)).collect::<Result<Vec<_>>>()?;
    // No text of the user's can hold this, since it is made from that text.
    let nonce = ckb_model::Digest::of(String::from_iter(stages.iter().map(|stage| stage.0.as_str())));
    let policy = format!("default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'nonce-{nonce}'");
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content=(policy);
                link rel="icon" href="data:,";
                title { (title) " · ckb" }
                style { (PreEscaped(include_str!("style.css"))) (PreEscaped(String::from_iter(colours))) }
            }
            body {
                h1 { (title) }
                p.facts {
                    (count(statuses.len(), "stage"))
                    @for (class, number) in counts.filter(|(_, number)| *number > 0) { " " span.badge.(class) { (number) " " (class) } }
                    @if let Some(sentence) = estimate::Estimate::of(session, &statuses)?.sentence() { " · " (sentence) }
                    " · " (chrono::Local::now().format("%Y-%m-%d %H:%M"))
                }
                p.facts { @for (name, value) in request.points.iter().flat_map(|point| point.iter()).filter(|(name, _)| !ckb_plan::is_file_name(name)) { code { (name) " = " (value) } " " } }
                .scrolls { (graph::render(&nodes)) }
                (sweep::render(session)?)
                @for stage in &stages { (stage) }
                script nonce=(nonce) { (PreEscaped(SCRIPT)) }
            }
        }
    };
    Ok(page.into_string())
}
