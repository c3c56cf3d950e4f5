//! Keeps each opening of a config file, with the calls of a loader that its bytes went to.
//!
//! `python/ckb/_worker/config_hook.py` announces such a call by asking whether `FILE/\x02MESSAGE` exists.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use ckb_model::suffix_of;
use serde::{Deserialize, Serialize};

use super::walk::{Destination, Place};
use super::{Access, Touch, View};

const SUFFIXES: [&str; 4] = [".yaml", ".yml", ".json", ".toml"];

/// One time that a config file was opened.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Opening {
    /// Whether it was the private folder's file, and not the project's own.
    pub is_private: bool,
    pub loads: Vec<LoadCall>,
    #[serde(skip)]
    thread: u32,
}

impl Opening {
    pub(super) fn of_earlier_attempt() -> Self {
        Self { is_private: true, ..Self::default() }
    }
}

/// A call of a loader. A path is `None` if it is not the project's.
#[derive(Debug, Serialize, Deserialize)]
pub struct LoadCall {
    /// The script that the interpreter runs. Empty for a stage's function.
    pub program: Option<PathBuf>,
    /// The file that has the call.
    pub file: Option<PathBuf>,
    pub line: usize,
    /// Whether it was given text, which may have gone elsewhere too, and not the open file.
    pub is_of_text: bool,
}

pub(super) fn is_config(path: &Path) -> bool {
    SUFFIXES.contains(&suffix_of(path).as_str())
}

impl View {
    pub(super) fn note_opening(&mut self, place: &Place, thread: u32) {
        if is_config(&place.name) {
            let opening = Opening { is_private: place.is_private, loads: Vec::new(), thread };
            self.seen.openings.entry(place.name.clone()).or_default().push(opening);
            self.last_opened.insert(thread, (place.name.clone(), place.path.metadata().map_or(0, |found| found.len())));
        }
    }

    /// `path` is that of the open file, unless the message is about text.
    pub(super) fn note_load(&mut self, path: &Path, message: &[u8], thread: u32) -> Option<()> {
        let message = Vec::from_iter(message.iter().map(|byte| if *byte == 4 { b'/' } else { *byte }));
        let [program, file, line, size] = Vec::from_iter(message.split(|byte| *byte == 3))[..] else { return None };
        let number = |digits: &[u8]| str::from_utf8(digits).ok()?.parse::<u64>().ok();
        let name = match number(size) {
            Some(size) => self.last_opened.get(&thread).filter(|(_, length)| *length == size)?.0.clone(),
            None => self.name_of(path.as_os_str().as_bytes())?,
        };
        let program = if program.is_empty() { Some(PathBuf::new()) } else { self.name_of(program) };
        let call =
            LoadCall { program, file: self.name_of(file), line: number(line)? as usize, is_of_text: !size.is_empty() };
        self.seen.openings.get_mut(&name)?.iter_mut().rfind(|opening| opening.thread == thread)?.loads.push(call);
        Some(())
    }

    fn name_of(&mut self, path: &[u8]) -> Option<PathBuf> {
        match self.walk(Path::new(OsStr::from_bytes(path)), Touch::implied(Access::Visit)).ok()? {
            Destination::Counted(place) if !place.is_folder() => Some(place.name),
            _ => None,
        }
    }
}
