//! A stage's section of the report.

use std::io::Read;
use std::path::Path;

use base64::Engine;
use ckb_engine::{CheckReport, StageStatus, Verdict};
use ckb_model::{Form, Shape, StageResult, suffix_of};
use ckb_plan::{Action, Input, PythonCall};
use ckb_sql::workspace;
use ckb_store::Presence;
use ckb_table::Preview;
use maud::{Markup, html};

use crate::Result;
use crate::output::text::{count, duration, size};
use crate::project::Session;
use crate::views::{checks, metrics};

const ROWS: usize = 10;
const FILES: usize = 20;
const CELL_LENGTH: usize = 200;
const TEXT_BYTES: u64 = 4000;
const LARGEST_GATHER: u64 = 64 << 20;
const LARGEST_IMAGE: u64 = 4 << 20;
/// An SVG that is shown as an image runs no script.
const IMAGES: [(&str, &str); 6] =
    [(".png", "png"), (".jpg", "jpeg"), (".jpeg", "jpeg"), (".gif", "gif"), (".webp", "webp"), (".svg", "svg+xml")];

pub fn render(session: &Session, status: &StageStatus) -> Result<Markup> {
    let (stage, store) = (&session.pipeline()[status.stage], session.project.cache.store);
    let made = status.key.map(|key| store.run_of(key)).transpose()?.flatten();
    let run = if made.is_some() { made } else { store.history(Some(&stage.name), 1)?.pop() };
    let result = status.result.as_deref().cloned().or(store.last_used(&stage.name)?);
    let code = match &stage.action {
        Action::Sql { written, .. } => written.text.clone(),
        Action::Run { command } => command.clone(),
        Action::Python(call) => function_text(&session.pipeline().root, call).unwrap_or_else(|| call.entry.clone()),
    };
    let state = status.freshness.as_str();
    Ok(html! {
        section id={"stage-" (stage.name)} {
            h2 { (stage.name) " " span.badge.(state) { (state) } " " span.facts { (stage.action.kind()) } }
            @if !status.reasons.is_empty() { p.reasons { (status.reasons.join("; ")) } }
            @if let Some(run) = &run {
                p.facts {
                    @if stage.has_pieces() { (run.stage) ": " }
                    @match (&run.result, run.is_accepted) {
                        (None, _) => { "Failed after " (duration(run.seconds)) }
                        (_, true) => { "Accepted" }
                        _ => { "Ran in " (duration(run.seconds)) }
                    }
                    " on " (crate::output::text::local_time(run.ended).format("%Y-%m-%d %H:%M")) ": " (run.reasons.join("; "))
                }
            }
            @for report in checks::summed_up(status) {
                p.facts {
                    span.badge.(class_of(report)) { (report.as_str()) } " "
                    (report.describe(&session.project).unwrap_or_else(|| report.name(&session.project)))
                }
                @if let Verdict::Failed(violations) = &report.verdict {
                    @if !violations.lines().is_empty() { pre { (violations.lines().join("\n")) } }
                }
            }
            .halves {
                pre { code { (code.trim_end()) } }
                div {
                    @if let Some(result) = &result {
                        @if status.result.is_none() { p.facts { "The last result, which may be outdated:" } }
                        @for (input, part) in session.parts(status.stage, result) {
                            @if !result.members.is_empty() { h3 { (session.pipeline().name_of(input)) } }
                            (preview(session, input, part).unwrap_or_else(|_| html! { p.facts { "The result cannot be shown." } }))
                        }
                        (metrics_table(session, &stage.name, result))
                    }
                }
            }
        }
    })
}

/// A check has the colour of the state that it gives its stage, and a warning that of `pending`.
fn class_of(report: &CheckReport) -> &'static str {
    match report.verdict {
        Verdict::Passed => "fresh",
        Verdict::Failed(_) if !report.check.is_warning => "stale",
        Verdict::Failed(_) | Verdict::Pending => "pending",
    }
}

/// From its `def` to the next statement that is not indented.
fn function_text(root: &Path, call: &PythonCall) -> Option<String> {
    let name = format!("{}.py", call.module.replace('.', "/"));
    let (_, file) = call.module_files.iter().find(|(inner, _)| *inner == name)?;
    let text = ckb_plan::decode_text(&fs_err::read(root.join(file)).ok()?).ok()?;
    let opening = format!("def {}(", call.function);
    let mut lines = text.lines().skip_while(|line| !line.trim_start_matches("async ").starts_with(&opening));
    let first = lines.next()?;
    let body = lines.take_while(|line| line.is_empty() || line.starts_with([' ', '\t', ')', '#']));
    Some(format!("# {}\n{first}\n{}", call.entry, Vec::from_iter(body).join("\n")))
}

/// For a result whose preview does not show them.
fn metrics_table(session: &Session, stage: &str, result: &StageResult) -> Markup {
    let is_hidden = result.form.is_pickle() || (result.form == Form::Files && result.object.shape == Shape::Folder);
    let metrics = if is_hidden { metrics::of(session, stage, result) } else { Default::default() };
    html! {
        @if !metrics.is_empty() {
            table { @for (name, value) in &metrics { tr { td { (name) } td.number { (metrics::short(value)) } } } }
        }
    }
}

fn preview(session: &Session, input: Input, result: &StageResult) -> Result<Markup> {
    let Presence::Whole(content) = session.project.cache.presence(result)? else {
        return Ok(html! { p.facts { "The result is not in this cache." } });
    };
    let path = session.project.cache.location(result);
    let is_one = result.form == Form::Table || (result.form == Form::Files && result.object.shape != Shape::Folder);
    // A gather has to be written out to be shown.
    let is_small_gather = result.gather.is_some() && content.size() <= LARGEST_GATHER;
    if let Some(Ok(table)) = (is_one || is_small_gather).then(|| session.table_of(input, result)) {
        return Ok(rows(
            &ckb_table::preview(&table, ROWS, workspace(session.project.cache.store.scratch()?.path()))?,
            content.size(),
        ));
    } else if result.object.shape != Shape::Folder {
        let other = || Ok(html! { p.facts { (result.object.suffix) " file, " (size(content.size())) } });
        return image(&path, content.size())
            .or_else(|| text(&path).filter(|_| !result.form.is_pickle()))
            .map_or_else(other, Ok);
    }
    let files = content.leaves(Path::new(""));
    let shown = || files.iter().take(FILES);
    Ok(html! {
        table { @for (name, file) in shown() { tr { td { (name.display()) } td.number { (size(file.size())) } } } }
        p.facts { (count(files.len(), "file")) }
        @for (name, file) in shown().filter(|(name, _)| !path.join(name).is_symlink()) {
            @if let Some(image) = image(&path.join(name), file.size()) { figure { (image) figcaption { (name.display()) } } }
        }
    })
}

fn rows(preview: &Preview, bytes: u64) -> Markup {
    html! {
        .scrolls { table {
            thead { tr { @for column in &preview.columns { th.number[column.is_numeric] { (column.name) small { (column.type_name) } } } } }
            tbody { @for row in &preview.rows { tr { @for (cell, column) in row.iter().zip(&preview.columns) {
                td.number[column.is_numeric].null[cell.is_none()] { (console::truncate_str(cell.as_deref().unwrap_or("null"), CELL_LENGTH, "…")) }
            } } } }
        } }
        p.facts { (count(preview.total_rows, "row")) ", " (size(bytes)) }
    }
}

fn image(path: &Path, bytes: u64) -> Option<Markup> {
    let (_, kind) = IMAGES.iter().find(|(suffix, _)| *suffix == suffix_of(path) && bytes <= LARGEST_IMAGE)?;
    let encoded = base64::engine::general_purpose::STANDARD.encode(fs_err::read(path).ok()?);
    Some(html! { img alt="The result" src={"data:image/" (kind) ";base64," (encoded)}; })
}

fn text(path: &Path) -> Option<Markup> {
    let mut start = Vec::new();
    fs_err::File::open(path).ok()?.take(TEXT_BYTES).read_to_end(&mut start).ok()?;
    (!start.contains(&0))
        .then(|| html! { pre { (String::from_utf8_lossy(&start)) @if start.len() as u64 == TEXT_BYTES { "…" } } })
}
