//! The end of a run in a private folder: what it has left there, and what its watch has seen.

use std::collections::BTreeSet;
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use ckb_engine::{Failure, Host, Job, Log, Notice, Out, Output, Remains};
use ckb_model::suffix_of;
use ckb_sandbox::{Seen, Watch};
use fs_err as fs;

use crate::missing_files;
use crate::stage_folder::{SLOW_COPY, StageFolder};

const LOG_SUFFIXES: [&str; 6] = [".log", ".err", ".out", ".stderr", ".stdout", ".rout"];
const MOST_LOGS: usize = 4;
/// How much is kept of the end of each.
const LOG_BYTES: u64 = 64 << 10;

/// Call it once the stage's processes have gone.
pub fn conclude(
    job: &Job,
    host: &dyn Host,
    folder: &StageFolder,
    watch: Option<Watch>,
    mut outcome: Result<Output, Failure>,
) -> Result<Output, Failure> {
    let private = folder.private().path();
    let mut view = watch.map(Watch::finish).transpose()?;
    let mut strays = folder.private().changed_files();
    if let Some(view) = &mut view {
        strays.retain(|path| !view.is_as_brought(&private.join(path)));
        if outcome.is_ok() {
            folder.written_outs().iter().for_each(|made| view.follow_links_in(&made.path));
        }
        view.remove_placeholders();
    }
    let missing = job.outs.iter().find(|out| job.writes_outs && private.join(&out.path).symlink_metadata().is_err());
    if let Some(out) = missing.filter(|_| outcome.is_ok()) {
        outcome = Err(missing_out(out, &strays));
    }
    let seen = view.map(|view| view.finish()).transpose()?;
    if let Some(seen) = &seen {
        report(job, host, seen);
        outcome = judged(job, seen, outcome);
    }
    match outcome {
        Ok(output) => {
            let logs = logs_among(private, strays.iter().cloned());
            if !strays.is_empty() {
                host.notify(Notice::Dropped(strays));
            }
            Ok(Output { seen, logs, ..output })
        }
        Err(failure) if failure.is_interruption() => Err(failure),
        Err(mut failure) => {
            if !job.is_watched {
                failure = missing_files::explain(job, host, private, failure);
            }
            let in_out = job.outs.iter().flat_map(|out| {
                let entries = fs::read_dir(private.join(&out.path)).into_iter().flatten().flatten();
                entries.map(|entry| out.path.join(entry.file_name()))
            });
            let logs = logs_among(private, strays.into_iter().chain(in_out));
            let folder = (job.action.kind() != "sql" && !job.in_project).then(|| private.to_owned());
            Err(Failure { remains: Some(Box::new(Remains { folder, logs })), ..failure })
        }
    }
}

fn missing_out(out: &Out, strays: &[PathBuf]) -> Failure {
    let failure = Failure::new(format!("it ended without making its out, {}", out.path.display()));
    failure.hint(match strays.first() {
        Some(stray) => format!("it wrote {}; have it write to its `out`, or set `out` to that", stray.display()),
        None if out.member.is_some() => "a stage must make each of its outs".to_owned(),
        None => "have it write its result at the path that it gets as `out`".to_owned(),
    })
}

/// A stage that has asked for a result which it was not given has failed, however it took the answer.
fn judged(job: &Job, seen: &Seen, outcome: Result<Output, Failure>) -> Result<Output, Failure> {
    let name = &job.stage;
    if let Some((path, maker)) = seen.trespasses.iter().next().filter(|_| job.terminal.is_none() || outcome.is_err()) {
        let makers = Vec::from_iter(BTreeSet::from_iter(seen.trespasses.values().map(String::as_str))).join(", ");
        let why = if job.input(maker).is_ok() {
            format!("of which `{name}` gets only a table")
        } else {
            format!("which is not an input of `{name}`")
        };
        let failure = outcome
            .err()
            .unwrap_or_else(|| Failure::new(format!("it looked for {}, and went on without it", path.display())));
        if job.input(maker).is_ok_and(|input| input.is_share) {
            let hint = "a piece gets only those with its own values, or those of its `window`";
            return Err(failure.hint(format!("{} is another piece of `{maker}`; {hint}", path.display())));
        }
        return Err(
            failure.hint(format!("{} comes from stage `{maker}`, {why}; add `uses: [{makers}]`", path.display()))
        );
    }
    outcome.map_err(|failure| match &seen.setuid_program {
        Some(program) if failure.hint.is_none() => failure.hint(format!(
            "{} cannot gain rights in a watched stage; set `watch: false` on `{name}`",
            program.display()
        )),
        _ => failure,
    })
}

fn report(job: &Job, host: &dyn Host, seen: &Seen) {
    let is_ignored = |path: &Path| job.ignored.entry_for(&job.site.root, path).is_some();
    for (folder, makers) in seen.partial_listings.iter().filter(|(folder, _)| !is_ignored(folder)) {
        host.notify(Notice::PartialListing { folder: folder.clone(), stages: makers.iter().cloned().collect() });
    }
    let in_project =
        seen.written.iter().filter(|path| path.is_relative() && !path.starts_with("~") && !is_ignored(path));
    let written = Vec::from_iter(in_project.filter(|_| !job.in_project).cloned());
    if !written.is_empty() {
        host.notify(Notice::WroteInProject(written));
    }
    for (path, bytes) in seen.copied.iter().filter(|(_, bytes)| *bytes >= SLOW_COPY) {
        host.notify(Notice::SlowCopy { path: path.clone(), bytes: *bytes });
    }
    if let Some(why) = &seen.blind_spot {
        host.notify(Notice::BlindSpot(why.clone()));
    }
}

fn logs_among(folder: &Path, paths: impl Iterator<Item = PathBuf>) -> Vec<Log> {
    let is_log = |path: &PathBuf| {
        let mut words = path.iter().flat_map(|name| name.to_str().unwrap_or_default().split(['.', '_', '-']));
        LOG_SUFFIXES.contains(&suffix_of(path).as_str()) || words.any(|word| ["log", "logs", "stderr"].contains(&word))
    };
    let read = |path: PathBuf| Some(Log { end: end_of(&folder.join(&path))?, path });
    paths.filter(is_log).filter_map(read).take(MOST_LOGS).collect()
}

/// `None` unless it is a file with text in it.
fn end_of(path: &Path) -> Option<String> {
    let length = fs::symlink_metadata(path).ok().filter(|found| found.is_file())?.len();
    let (mut file, mut bytes) = (fs::File::open(path).ok()?, Vec::new());
    file.seek(SeekFrom::Start(length.saturating_sub(LOG_BYTES))).ok()?;
    file.read_to_end(&mut bytes).ok()?;
    let text = String::from_utf8_lossy(bytes.trim_ascii_end()).into_owned();
    (!text.is_empty() && !bytes.contains(&0)).then_some(text)
}
