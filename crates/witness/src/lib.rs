//! The way by which a command with nothing to do sees files and variables.
//!
//! Each look is noted with a digest of what it found. If all of them would find the same later,
//! the command would decide the same, and need not read the pipeline again. Whatever depends on
//! anything else (a child, a server, the bytes of data) calls `give_up`.

mod looks;
mod nearby;
mod question;

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use rayon::prelude::*;

pub use looks::*;
use nearby::{Nearby, folder_and_name};
use question::{Answer, Question};

static IS_NOTING: AtomicBool = AtomicBool::new(false);
/// For each look: its question, its answer, and its subject with a zero after it.
static NOTES: Mutex<Vec<u8>> = Mutex::new(Vec::new());
const HEAD: usize = 1 + size_of::<Answer>();
/// The likeliest changes are among the first looks, so those are tried first.
const FIRST: usize = 64;

fn notes() -> MutexGuard<'static, Vec<u8>> {
    NOTES.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn begin() {
    IS_NOTING.store(true, Ordering::SeqCst);
}

pub fn give_up() {
    if IS_NOTING.swap(false, Ordering::SeqCst) {
        *notes() = Vec::new();
    }
}

pub fn is_noting() -> bool {
    IS_NOTING.load(Ordering::SeqCst)
}

fn note(question: Question, subject: impl AsRef<OsStr>, answer: impl FnOnce() -> Answer) {
    let subject = subject.as_ref().as_bytes();
    // No file or variable has a zero in its name, now or later.
    if is_noting() && !subject.contains(&0) {
        let (answer, mut notes) = (answer(), notes());
        [&[question as u8], &answer[..], subject, &[0]].iter().for_each(|field| notes.extend_from_slice(field));
    }
}

fn entries(mut notes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = std::ffi::CStr::from_bytes_until_nul(notes.get(HEAD..)?).ok()?.count_bytes();
        notes.split_off(..HEAD + length + 1)
    })
}

/// Ends the noting. There is a testimony if it has at least this many looks, and holds now:
/// the command may itself have changed what it saw.
pub fn testimony(fewest_looks: usize) -> Option<Vec<u8>> {
    let notes = IS_NOTING.swap(false, Ordering::SeqCst).then(|| std::mem::take(&mut *notes()))?;
    let mut seen = HashSet::new();
    let mut distinct = Vec::from_iter(entries(&notes).filter(|entry| seen.insert(*entry)));
    distinct.get_mut(FIRST..).unwrap_or_default().sort_by_cached_key(|entry| folder_and_name(subject(entry)).0);
    (distinct.len() >= fewest_looks).then(|| distinct.concat()).filter(|testimony| holds(testimony))
}

/// Whether every look finds what it found then.
pub fn holds(testimony: &[u8]) -> bool {
    let mut entries = entries(testimony);
    all_hold(&Vec::from_iter(entries.by_ref().take(FIRST))) && {
        let rest = Vec::from_iter(entries);
        rest.is_empty() || rest.par_chunks(256).all(all_hold)
    }
}

fn all_hold(entries: &[&[u8]]) -> bool {
    let mut nearby = Nearby::default();
    entries.iter().all(|entry| {
        let question = Question::ALL.get(usize::from(entry[0]));
        question.is_some_and(|question| question.ask(subject(entry), &mut nearby) == entry[1..HEAD])
    })
}

fn subject(entry: &[u8]) -> &[u8] {
    &entry[HEAD..entry.len() - 1]
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;
    use std::path::Path;

    use fs_err as fs;
    use fs_err::os::unix::fs::symlink;

    use super::*;

    type Step = fn(&Path);

    /// One test, since a process has one set of notes.
    #[test]
    fn a_testimony_holds_until_something_that_was_seen_changes() {
        let relink: Step = |at| {
            fs::remove_file(at.join("link")).unwrap();
            symlink("folder", at.join("link")).unwrap();
        };
        let cases: [(Step, Step); 11] = [
            (|at| assert!(["a", "b", ""].iter().all(|name| !exists(at.join("link").join(name)))), relink),
            (
                |at| ["a", "b", "", "."].iter().for_each(|name| drop(symlink_metadata(at.join("folder").join(name)))),
                |at| fs::write(at.join("folder/b"), "").unwrap(),
            ),
            (|at| assert!(!exists(at.join("new"))), |at| fs::write(at.join("new"), "").unwrap()),
            (|at| assert!(is_file(at.join("link"))), relink),
            (|at| drop(read(at.join("file"))), |at| fs::write(at.join("file"), "2").unwrap()),
            (|at| drop(read_dir(at.join("folder"))), |at| fs::write(at.join("folder/new"), "").unwrap()),
            (|at| drop(read_dir(at.join("new"))), |at| fs::create_dir(at.join("new")).unwrap()),
            (|at| drop(read_link(at.join("link"))), relink),
            (|at| drop(canonicalize(at.join("link"))), relink),
            (|at| drop(symlink_metadata(at.join("file"))), |at| fs::write(at.join("file"), "12").unwrap()),
            (
                |at| drop(metadata(at.join("link"))),
                |at| fs::set_permissions(at.join("file"), PermissionsExt::from_mode(0o700)).unwrap(),
            ),
        ];
        for (number, (look, change)) in cases.into_iter().enumerate() {
            let folder = tempfile::tempdir().unwrap();
            let at = folder.path();
            fs::write(at.join("file"), "1").unwrap();
            fs::create_dir(at.join("folder")).unwrap();
            symlink("file", at.join("link")).unwrap();
            begin();
            (0..1000).for_each(|filler| assert!(!is_dir(at.join(filler.to_string()))));
            look(at);
            let said = testimony(1001).unwrap();
            fs::write(at.join("unseen"), "").unwrap();
            assert!(holds(&said), "{number}");
            change(at);
            assert!(!holds(&said), "{number}");
        }
        begin();
        give_up();
        assert_eq!(testimony(0), None);
    }
}
