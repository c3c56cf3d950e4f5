//! The engine's events on stderr: a line each, and on a terminal a live line below them.

use std::collections::{HashMap, HashSet};
use std::io::{self, BufWriter, Stderr, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ckb_engine::{Event, Failure};
use ckb_plan::{Action, Pipeline};
use console::{StyledObject, pad_str, style};
use indicatif::{ProgressBar, ProgressStyle};

use crate::error::{error_line, hint_line, warning_line};
use crate::output::notices;
use crate::output::text::{count, duration, printable, size, some_of};

const LAST_LINES: usize = 20;
const WIDEST_NAME: usize = 24;
/// Of each thing that can be said of a stage's pieces, this many are. A line with their counts follows.
const MOST_PIECES_TOLD: usize = 5;
/// A piece that takes this long gets its line in any case, which shows that the build goes on.
const LONG_RUN: f64 = 5.0;

pub struct Progress<'a> {
    pipeline: &'a Pipeline,
    name_width: usize,
    state: Mutex<State>,
}

struct State {
    /// Flushed when anything is about to take time, so that thousands of cached stages are one write.
    stderr: BufWriter<Stderr>,
    bar: Option<ProgressBar>,
    shows_cached: bool,
    stages: usize,
    done: usize,
    running: Vec<String>,
    /// Each stage that reads a table would repeat what is to be said of it.
    said: HashSet<String>,
    /// For each stage with pieces and each kind of line, how often it has come.
    told: HashMap<(String, String), usize>,
}

fn word(text: &str) -> StyledObject<String> {
    style(format!("{text:<7}")).for_stderr()
}

impl<'a> Progress<'a> {
    pub fn new(pipeline: &'a Pipeline) -> Self {
        let name_width = pipeline.stages.iter().map(|stage| stage.name.len()).max().unwrap_or(0).min(WIDEST_NAME);
        let state = State {
            stderr: BufWriter::new(io::stderr()),
            bar: None,
            shows_cached: true,
            stages: 0,
            done: 0,
            running: Vec::new(),
            said: HashSet::new(),
            told: HashMap::new(),
        };
        Self { pipeline, name_width, state: Mutex::new(state) }
    }

    pub fn observe(&self, event: Event) {
        let mut state = self.state();
        let timed = |verdict: StyledObject<String>, label: &str, seconds: f64, reasons: &[String]| {
            let name = pad_str(&printable(label), self.name_width, console::Alignment::Left, None).into_owned();
            format!("{verdict} {name}  {:>6}  {}", duration(seconds), some_of(reasons, 4))
        };
        let line = match event {
            Event::Planned { stages } => return state.stages = stages,
            Event::Cached { label, reasons } => {
                state.end(label);
                if state.shows_cached && (!is_piece(label) || (!reasons.is_empty() && state.may_tell(label, "cached")))
                {
                    let why = if reasons.is_empty() { String::new() } else { format!("  {}", some_of(reasons, 4)) };
                    state.write(&format!("{} {}{why}", word("cached").dim(), printable(label)));
                }
                return;
            }
            Event::Pieces { label, ran, cached, failed, blocked } => {
                let counts = [(failed, "failed"), (ran, "ran"), (blocked, "blocked"), (cached, "cached")];
                let mut counts = counts.into_iter().filter(|(number, _)| *number > 0);
                let Some((number, verdict)) =
                    counts.next().filter(|(_, verdict)| state.shows_cached || *verdict != "cached")
                else {
                    return;
                };
                let look = match verdict {
                    "failed" => word(verdict).red().bold(),
                    "ran" => word(verdict).green(),
                    _ => word(verdict).dim(),
                };
                let others = String::from_iter(counts.map(|(number, verdict)| format!(", {number} {verdict}")));
                format!(
                    "{look} {}  {number} of {}{others}",
                    printable(label),
                    count(ran + cached + failed + blocked, "piece")
                )
            }
            Event::Transfer { verb, done, total } => return state.transfer(verb, done, total),
            Event::Started { label } => return state.start(label),
            Event::Waiting { label } if !state.may_tell(label, "waiting") => return,
            Event::Waiting { label } => {
                format!("{} {}: another ckb process is running it", word("waiting").yellow(), printable(label))
            }
            Event::Output { label, line } => {
                format!("{} {line}", style(format!("{} |", printable(label))).for_stderr().dim())
            }
            Event::Ran { label, seconds, reasons } => {
                state.end(label);
                if !state.may_tell(label, "ran") && seconds < LONG_RUN {
                    return;
                }
                timed(word("ran").green(), label, seconds, reasons)
            }
            Event::Failed { label, seconds, reasons, failure } => {
                state.end(label);
                if !state.may_tell(label, "failed") {
                    return;
                }
                format!(
                    "{}\n{}",
                    timed(word("failed").red().bold(), label, seconds, reasons).trim_end(),
                    self.explain(label, failure)
                )
            }
            Event::Notice { label, notice } => match notices::describe(label, &notice) {
                (_, text) if !state.said.insert(text.clone()) => return,
                _ if !state.may_tell(label, &format!("{:?}", std::mem::discriminant(&notice))) => return,
                (true, text) => warning_line(&text),
                (false, text) => format!("{} {}", style("note:").for_stderr().cyan(), printable(&text)),
            },
        };
        state.write(line.trim_end());
        let _ = state.stderr.flush();
    }

    pub fn hide_cached(&self) {
        self.state().shows_cached = false;
    }

    /// Ends the live line, and prints `text` after all that came before.
    pub fn conclude(&self, text: &str) {
        let mut state = self.state();
        state.bar.take().inspect(|bar| bar.finish_and_clear());
        let _ = state.stderr.write_all(text.as_bytes()).and_then(|()| state.stderr.flush());
    }

    fn explain(&self, label: &str, failure: &Failure) -> String {
        let name = label.split(['[', '@']).next().unwrap_or(label);
        let mut lines = vec![error_line(&format!("stage `{label}` failed: {}", failure.cause))];
        if failure.is_interruption() {
            return lines.remove(0);
        }
        let mut quote = |title: &str, text: Vec<&str>| {
            if !text.is_empty() {
                lines.push(format!("  {title}:"));
            }
            lines.extend(text.iter().map(|line| format!("    {line}")));
        };
        match self.pipeline.stages.iter().find(|stage| stage.name == name).map(|stage| &stage.action) {
            _ if let Some(rows) = &failure.violations => {
                let rows = Vec::from_iter(rows.iter().map(|row| printable(row)));
                quote("rows", rows.iter().map(AsRef::as_ref).collect());
            }
            Some(Action::Run { command, .. }) => quote("command", command.lines().collect()),
            Some(Action::Sql { written, .. }) => quote("query", written.text.lines().collect()),
            Some(Action::Python(call)) => quote("function", vec![&call.entry]),
            None => {}
        }
        let output: Vec<&str> = failure.output.lines().collect();
        quote("last output", output[output.len().saturating_sub(LAST_LINES)..].to_vec());
        for log in failure.remains.iter().flat_map(|remains| &remains.logs) {
            let text: Vec<_> =
                log.end.lines().map(|line| printable(&line.replace('\t', "    ")).into_owned()).collect();
            let end = text[text.len().saturating_sub(LAST_LINES)..].iter().map(String::as_str).collect();
            quote(&format!("end of {}", printable(&log.path.to_string_lossy())), end);
        }
        lines.extend(failure.traceback.lines().map(|line| format!("  {line}")));
        if let Some(folder) = failure.remains.as_ref().and_then(|remains| remains.folder.as_ref()) {
            let shown = folder.strip_prefix(&self.pipeline.root).unwrap_or(folder);
            lines.push(format!("  its folder is kept at {}", printable(&shown.to_string_lossy())));
        }
        lines.extend(failure.hint.as_deref().map(hint_line));
        lines.join("\n")
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Progress<'_> {
    fn drop(&mut self) {
        self.conclude("");
    }
}

fn is_piece(label: &str) -> bool {
    label.chars().find(|c| "@[".contains(*c)) == Some('@')
}

impl State {
    /// Counts a line of this kind, and says whether it is still worth printing.
    fn may_tell(&mut self, label: &str, kind: &str) -> bool {
        !is_piece(label) || {
            let told = self.told.entry((ckb_model::stage_of(label).to_owned(), kind.to_owned())).or_default();
            *told += 1;
            *told <= MOST_PIECES_TOLD
        }
    }

    /// A build goes on if nobody reads its progress.
    fn write(&mut self, line: &str) {
        let _ = match &self.bar {
            Some(bar) => bar.suspend(|| writeln!(self.stderr, "{line}").and_then(|()| self.stderr.flush())),
            None => writeln!(self.stderr, "{line}"),
        };
    }

    fn transfer(&mut self, verb: &str, done: u64, total: u64) {
        self.show_bar();
        match &self.bar {
            Some(bar) if done < total => bar.set_message(format!("{verb} {} of {}", size(done), size(total))),
            _ => self.redraw(),
        }
    }

    fn start(&mut self, label: &str) {
        self.show_bar();
        self.running.push(label.to_owned());
        self.redraw();
    }

    fn show_bar(&mut self) {
        let _ = self.stderr.flush();
        if self.bar.is_none() && console::user_attended_stderr() {
            let look = ProgressStyle::with_template("{spinner} {prefix} {elapsed:.dim}  {wide_msg}");
            let bar = ProgressBar::new_spinner().with_style(look.unwrap_or_else(|_| ProgressStyle::default_spinner()));
            bar.enable_steady_tick(Duration::from_millis(100));
            self.bar = Some(bar);
        }
    }

    fn end(&mut self, label: &str) {
        self.running.retain(|other| other != label);
        self.done += 1;
        self.redraw();
    }

    fn redraw(&self) {
        if let Some(bar) = &self.bar {
            bar.set_prefix(format!("{}/{}", self.done.min(self.stages), self.stages));
            bar.set_message(some_of(&self.running, 8));
        }
    }
}
