//! What the calls of Python, R and notebook kernels mean: imports, installed packages and scripts.
//!
//! Python finds a module by listing folders. A hook in each interpreter, `python/ckb/_worker/import_hook.py`, says
//! what it seeks by asking whether `FOLDER/\x01NAME` exists, so that only those names count. Without the hook, the
//! whole listing does.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, Read as _};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use ckb_model::Read;
use rustix::io::Errno;

use super::walk::{Destination, Place};
use super::zones::in_site_packages;
use super::{Access, Touch, View};
use crate::project_files::{Listing, may_be_module};

/// How far a thread has come with the listing that its hook has announced.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Search {
    Announced,
    Opened,
}

#[derive(Default)]
pub struct Python {
    /// For each folder: its names when it was first searched, and the modules that were sought in it.
    pub sought: HashMap<PathBuf, (Listing, BTreeSet<String>)>,
    searches: HashMap<u32, Search>,
    /// The files whose bytecode was asked for, and those that were run as scripts.
    code: HashSet<PathBuf>,
    /// The notebooks that had been opened when a kernel was started.
    pub executed: HashSet<PathBuf>,
}

impl Python {
    /// Whether the folder that a thread has just opened is listed only to find modules.
    pub fn lists_for_search(&self, thread: u32) -> bool {
        self.searches.get(&thread) == Some(&Search::Opened)
    }

    /// Whether a `stat` of this file is only the import system's look at what it has found.
    pub fn is_searching(&self, thread: u32, name: &Path) -> bool {
        name.extension().is_some_and(|extension| extension == "py") && is_python(thread)
    }
}

fn program_of(thread: u32) -> OsString {
    let program = fs::read_link(format!("/proc/{thread}/exe")).unwrap_or_default();
    program.file_name().unwrap_or_default().to_owned()
}

fn is_python(thread: u32) -> bool {
    let program = program_of(thread);
    program.as_bytes().starts_with(b"python") || program.as_bytes().starts_with(b"pypy")
}

pub fn is_python_or_r(thread: u32) -> bool {
    is_python(thread) || program_of(thread) == "R"
}

/// Whether a Python process was given this file to run.
fn is_script_of(thread: u32, file: &Path) -> bool {
    let words = fs::read(format!("/proc/{thread}/cmdline")).unwrap_or_default();
    let script = words.split(|byte| *byte == 0).skip(1).find(|word| !word.starts_with(b"-"));
    let runs_other_code = words
        .split(|byte| *byte == 0)
        .skip(1)
        .take_while(|word| word.starts_with(b"-"))
        .any(|word| word.ends_with(b"m") || word.ends_with(b"c"));
    !runs_other_code
        && script.is_some_and(|script| Path::new(OsStr::from_bytes(script)).file_name() == file.file_name())
}

impl View {
    /// Deals with a message of the hook or a look for bytecode, and gives the answer to the call.
    pub(super) fn touch_by_python(&mut self, path: &Path, touch: Touch) -> io::Result<Option<Option<Errno>>> {
        if self.python.searches.remove(&touch.thread) == Some(Search::Announced) && touch.access == Access::OpenFolder {
            self.python.searches.insert(touch.thread, Search::Opened);
        }
        let name = path.as_os_str().as_bytes().rsplit(|byte| *byte == b'/').next().unwrap_or_default();
        if let (Some(module), Some(folder), Access::Exists) = (name.strip_prefix(b"\x01"), path.parent(), touch.access)
        {
            if module.is_empty() {
                self.python.searches.insert(touch.thread, Search::Announced);
                return Ok(Some(Some(Errno::NOENT)));
            }
            let is_there = self.seek(folder, &String::from_utf8_lossy(module), touch)?;
            return Ok(Some(Some(if is_there { Errno::EXIST } else { Errno::NOENT })));
        }
        if let (Some(message), Some(file), Access::Exists) = (name.strip_prefix(b"\x02"), path.parent(), touch.access) {
            self.note_load(file, message, touch.thread);
            return Ok(Some(Some(Errno::NOENT)));
        }
        if touch.access == Access::Read
            && name.ends_with(b".pyc")
            && let Some(source) = self.source_of(path)
        {
            return Ok(Some(match self.walk(&source, Touch { access: Access::Visit, ..touch })? {
                Destination::Unread(source) => {
                    self.touch_installed(&source, Access::Read);
                    None
                }
                // Python then reads the source, which is what the result depends on.
                Destination::Counted(place) => {
                    self.python.code.insert(place.name);
                    Some(Errno::NOENT)
                }
            }));
        }
        Ok(None)
    }

    /// Provides the entries of a folder that may be this module, and says whether there are any.
    fn seek(&mut self, folder: &Path, module: &str, touch: Touch) -> io::Result<bool> {
        let Destination::Counted(place) = self.walk(folder, Touch { access: Access::Visit, ..touch })? else {
            return Ok(false);
        };
        let files = &self.setting.files;
        if files.out_at(&place.name).is_some() {
            self.list(0, &place.path);
            return Ok(false);
        }
        if module.contains(char::is_whitespace) || (!place.is_private && self.is_made(&place.path)) {
            return Ok(false);
        }
        let (names, sought) = self
            .python
            .sought
            .entry(place.name.clone())
            .or_insert_with(|| (files.names_in(&place.name), BTreeSet::new()));
        if !sought.insert(module.to_owned()) || !place.is_private || !place.is_folder() {
            return Ok(false);
        }
        let found =
            Vec::from_iter(names.keys().filter(|name| may_be_module(name, module)).map(|name| place.path.join(name)));
        found.iter().try_for_each(|path| self.mirror.provide(path, &mut self.zones))?;
        Ok(!found.is_empty())
    }

    /// The source file of cached bytecode, which is named as in `__pycache__/train.cpython-312.pyc`.
    fn source_of(&self, bytecode: &Path) -> Option<PathBuf> {
        let (module, _) = bytecode.file_stem()?.to_str()?.split_once('.')?;
        let folder = bytecode.parent()?;
        let source = format!("{module}.py");
        if folder.ends_with("__pycache__") {
            return Some(folder.with_file_name(source));
        }
        let mut prefixes = [self.setting.files.cache.join("bytecode")]
            .into_iter()
            .chain(std::env::var_os("PYTHONPYCACHEPREFIX").map(PathBuf::from));
        prefixes.find_map(|prefix| Some(Path::new("/").join(folder.strip_prefix(prefix).ok()?).join(&source)))
    }

    /// The read that opening a file makes.
    pub(super) fn read_of_file(&mut self, place: &Place, touch: Touch) -> Read {
        let name = place.name.clone();
        let is_by_python = touch.access == Access::Read
            && name.extension().is_some_and(|extension| extension == "py")
            && is_python(touch.thread);
        if is_by_python && (self.python.code.contains(&name) || is_script_of(touch.thread, &place.path)) {
            self.python.code.insert(name.clone());
            return Read::Code(name);
        }
        Read::Content(name)
    }

    /// Keeps track of the installed software that a path belongs to.
    pub(super) fn touch_installed(&mut self, path: &Path, access: Access) {
        let name = path.file_name().unwrap_or_default();
        if access == Access::Run {
            if path.metadata().is_ok_and(|found| found.mode() & 0o4000 != 0) {
                self.seen.setuid_program = Some(path.to_owned());
            }
            return;
        }
        if name == "package.rds"
            && let Some(meta) = path.parent().filter(|folder| folder.ends_with("Meta"))
        {
            let package = meta.parent().unwrap_or(meta);
            self.r_packages.insert(if self.mirror.holds(package) {
                self.mirror.original(package)
            } else {
                package.to_owned()
            });
        }
        if name == "kernel.json" || name == "ipykernel_launcher.py" {
            let opened = self.seen.reads.keys().filter_map(Read::path);
            self.python.executed.extend(
                opened.filter(|path| path.extension().is_some_and(|ending| ending == "ipynb")).map(Path::to_owned),
            );
        }
        let Some((folder, inner)) = in_site_packages(path).filter(|_| access != Access::Visit) else { return };
        let Some(entry) = inner.iter().next().and_then(OsStr::to_str) else { return };
        self.seen.has_changed_packages |= access.writes() && entry.ends_with(".dist-info");
        // A search for plugins opens other files of every package's metadata.
        let is_used = access == Access::Read && (!entry.ends_with("-info") || name == "METADATA");
        if is_used && !self.seen.packages.get(folder).is_some_and(|entries| entries.contains(entry)) {
            self.seen.packages.entry(folder.to_owned()).or_default().insert(entry.to_owned());
        }
    }

    /// The kernel opens the interpreter of a `#!` line with no call that could be seen.
    pub(super) fn touch_interpreter(&mut self, program: &Path, thread: u32) {
        let mut start = [0; 256];
        if !program.is_file() || fs::File::open(program).and_then(|mut file| file.read(&mut start)).is_err() {
            return;
        }
        let line = start.strip_prefix(b"#!").unwrap_or_default().trim_ascii_start();
        let interpreter = line.split(|byte| byte.is_ascii_whitespace() || *byte == 0).next().unwrap_or_default();
        if !interpreter.is_empty()
            && let Ok(folder) = fs::read_link(format!("/proc/{thread}/cwd"))
        {
            self.touch(&folder.join(OsStr::from_bytes(interpreter)), Touch::implied(Access::Run));
        }
    }
}
