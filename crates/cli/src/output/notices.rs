//! The words for what the engine notices.

use ckb_engine::Notice;
use ckb_model::Escaped;
use ckb_plan::Warning;

use crate::output::text::{count, size, some_of};

/// Whether it is a warning, and what it says.
pub fn describe(stage: &str, notice: &Notice) -> (bool, String) {
    match notice {
        Notice::Unfit(files) => {
            let files = some_of(&Vec::from_iter(files.iter().map(|file| file.display().to_string())), 4);
            (
                true,
                format!(
                    "source `{stage}` leaves out {files}: the name has no value of the kind that the path asks for"
                ),
            )
        }
        Notice::CheckFailed { stage, cause, rows } => {
            let place = stage.as_ref().map(|stage| format!("in `{stage}`, ")).unwrap_or_default();
            let first = rows.first().map(|row| format!(", such as {row}")).unwrap_or_default();
            (true, format!("{place}{cause}{first}"))
        }
        Notice::NoPieces => (true, format!("`{stage}` has no pieces, since there are no values for its `each`")),
        Notice::NoPiece(path) => (
            true,
            format!(
                "{} is no piece of `{stage}`, and stays because ckb did not place it so; stages do not find it, and other readers of the folder will",
                path.display()
            ),
        ),
        Notice::ListedPieces { folder, input } => (
            true,
            format!(
                "`{stage}` lists `{}`, and finds only its own pieces of `{input}` there; for all of them, gather them in a stage with no `each`",
                Escaped(if folder.as_os_str().is_empty() { ".".as_ref() } else { folder })
            ),
        ),
        Notice::Gap { input, dates } => {
            (true, format!("the window of `{stage}` has a gap: `{input}` has nothing for {}", some_of(dates, 4)))
        }
        Notice::Code(Warning::OutsideFolder(folder)) => (
            true,
            format!(
                "`{stage}` names {}, a folder outside the project, and will not run again when that changes; declare it under `sources`",
                folder.display()
            ),
        ),
        Notice::Code(Warning::Url(url)) => (
            true,
            format!(
                "`{stage}` names {url}, and will not run again when that changes; declare a local copy under `sources`, or set `always: true`"
            ),
        ),
        Notice::Code(Warning::Clock(call)) => (
            true,
            format!(
                "`{stage}` reads the clock with {call}, and will not run again when the date changes; pass the date as a param, or set `always: true`"
            ),
        ),
        Notice::Code(Warning::Misspelt(name, near)) => {
            (true, format!("in `{stage}`, ${name} is not set; did you mean ${near}?"))
        }
        Notice::Code(Warning::PartialListing(folder)) => (
            true,
            format!(
                "`{stage}` lists `{}`, and will find only its own inputs there; name what it should find under `uses`",
                folder.display()
            ),
        ),
        Notice::Dropped(paths) => {
            let names: Vec<String> = paths.iter().map(|path| path.display().to_string()).collect();
            (false, format!("`{stage}` wrote outside its out, and this was dropped: {}", some_of(&names, 10)))
        }
        Notice::WroteInProject(paths) => {
            let names: Vec<String> = paths.iter().map(|path| path.display().to_string()).collect();
            (
                true,
                format!(
                    "`{stage}` wrote in the project itself, which a cached run will not do again: {}",
                    some_of(&names, 10)
                ),
            )
        }
        Notice::PartialListing { folder, stages } => {
            let (folder, stages) = (Escaped(folder), some_of(stages, 10));
            (
                true,
                format!(
                    "`{stage}` lists `{folder}`, and does not find the results of other stages there; if it should, add `uses: [{stages}]`"
                ),
            )
        }
        Notice::Unsettled { path, is_own_doing: true } => {
            let path = Escaped(path);
            (
                true,
                format!(
                    "`{stage}` reads {path} and then changes it, so it runs in every build; if its result does not depend on that, add `ignore: [{path}]`"
                ),
            )
        }
        Notice::Unsettled { path, .. } => (
            true,
            format!("{} changed after `{stage}` had read it, so the next build runs `{stage}` again", Escaped(path)),
        ),
        Notice::HiddenParam { name, file } => (
            true,
            format!(
                "`{stage}` reads `{name}` of {}, which its `params` list hides; if it needs that, add it to the list",
                file.display()
            ),
        ),
        Notice::ManyReads(number) => (
            false,
            format!(
                "`{stage}` has {}, which slow every check of it; declare their folder under `sources` and add it to `uses`",
                count(*number, "read")
            ),
        ),
        Notice::PrivatePath(file) => (
            true,
            format!(
                "{} holds the path of the folder that `{stage}` ran in, which is gone; have it write paths relative to the project",
                file.display()
            ),
        ),
        Notice::NotWatched(cause) => (
            true,
            format!(
                "stages cannot be watched here: {cause}. Each gets, and depends on, only the files that its code names or `uses` lists"
            ),
        ),
        Notice::BlindSpot(why) => (
            true,
            format!(
                "`{stage}` could not be watched throughout: {why}. From there on it had the files that its code names; list any others under `uses`"
            ),
        ),
        Notice::StateEmptied(read) => (
            false,
            format!(
                "`{stage}` starts with empty state: {} has changed since its last attempt",
                read.lines().next().unwrap_or_default()
            ),
        ),
        Notice::Stored(text) => (true, format!("`{stage}`: {text}")),
        Notice::SlowCopy { path, bytes } => (
            false,
            format!(
                "{} ({}) was copied for `{stage}`; declare it under `sources` to have it linked",
                path.display(),
                size(*bytes)
            ),
        ),
        Notice::BackgroundProcesses => (
            true,
            format!(
                "`{stage}` left processes running, and they were killed; end the command with `wait` if they matter"
            ),
        ),
        Notice::Reading { file, line, text, is_doubt } => {
            (*is_doubt, format!("{}{}: {text}", file.display(), line.map_or(String::new(), |line| format!(":{line}"))))
        }
        Notice::Damaged(aside) => (
            true,
            format!(
                "the cached result of `{stage}` was changed or damaged, and will not be used; whatever was saved in it is now at {}",
                aside.display()
            ),
        ),
        Notice::InTheWay { obstacle, result } => (
            true,
            format!(
                "{} is in the way: ckb did not put it there, or it has been edited, so it was left alone. Move it{or_flag} to have the result of `{stage}` placed; that is at {}",
                obstacle.display(),
                result.display(),
                or_flag = if stage == "checkpoint" { "" } else { ", or build with --overwrite," }
            ),
        ),
        Notice::Overwritten { obstacle, kept_at } => {
            (true, format!("{} was in the way, and is now at {}", obstacle.display(), kept_at.display()))
        }
        Notice::NotPlaced { out, cause } => {
            (true, format!("the result of `{stage}` could not be placed at {}: {cause}", out.display()))
        }
        Notice::RemoteFailed(cause) => (true, format!("going on without the shared cache: {cause}")),
        Notice::Outdated(out) => {
            (true, format!("{} is outdated: it is from an earlier build of `{stage}`", out.display()))
        }
    }
}
