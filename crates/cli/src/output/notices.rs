//! The words for what the engine notices.

use ckb_engine::Notice;
use ckb_plan::Warning;

use crate::output::text::{size, some_of};

/// Whether it is a warning, and what it says.
pub fn describe(stage: &str, notice: &Notice) -> (bool, String) {
    match notice {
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
                "{} is in the way: ckb did not put it there, or it has been edited, so it was left alone. Move it to have the result of `{stage}` placed; that is at {}",
                obstacle.display(),
                result.display()
            ),
        ),
        Notice::NotPlaced { out, cause } => {
            (true, format!("the result of `{stage}` could not be placed at {}: {cause}", out.display()))
        }
        Notice::RemoteFailed(cause) => (true, format!("going on without the shared cache: {cause}")),
        Notice::Outdated(out) => {
            (true, format!("{} is outdated: it is from an earlier build of `{stage}`", out.display()))
        }
    }
}
