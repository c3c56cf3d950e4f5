//! Decides what a piece of text names: a result, project files, something outside, or nothing.
//!
//! Results are recognized by their declared `out` and never by what is on disk, so a fresh clone
//! has the same graph as a built one.

use std::path::{Path, PathBuf};

use ckb_analysis::mention::{Mention, Piece, Usage};
use ckb_model::{Params, suffix_of};
use fs_err as fs;

use crate::{FileInput, FileSet, Glob, Input, Pipeline, Role, Stage, StageId, Warning, paths};

const SYSTEM_FOLDERS: [&str; 9] =
    ["/dev", "/proc", "/sys", "/bin", "/sbin", "/usr/bin", "/usr/sbin", "/usr/local/bin", "/opt/homebrew/bin"];
/// Naming one of these is no sign of reading data from it.
const COMMON_FOLDERS: [&str; 5] = ["/", "/tmp", "/var/tmp", "/usr", "/etc"];
const DATA_SUFFIXES: [&str; 14] = [
    ".csv", ".tsv", ".parquet", ".json", ".jsonl", ".xlsx", ".arrow", ".feather", ".npy", ".pkl", ".yaml", ".gz",
    ".zst", ".zip",
];
const MAX_PATH_LENGTH: usize = 4096;

pub enum Named {
    /// Whether it is named by an absolute path, and so read in the project itself.
    Result(Input, bool),
    Files(FileSet),
    Virtualenv(PathBuf),
    Unwatched(Warning),
}

/// The inputs of a stage whose paths depend on the values of params.
#[derive(Default)]
pub struct ParamInputs {
    pub files: Vec<FileInput>,
    pub warnings: Vec<Warning>,
    /// Stages whose `out` the stage would read in the project itself, though they are not its inputs.
    pub untracked_results: Vec<Input>,
    /// Every stage whose `out` a param names.
    pub results: Vec<Input>,
}

/// A mention with its variables put in.
#[derive(Clone)]
pub struct Spelling {
    pub text: String,
    /// A `*` in the text stands for something unknown.
    pub has_gaps: bool,
    pub has_variables: bool,
}

impl Spelling {
    /// `None` if it starts with something unknown.
    pub fn of(mention: &Mention, params: &Params) -> Option<Self> {
        let mut spelling = Self { text: String::new(), has_gaps: false, has_variables: false };
        for piece in &mention.pieces {
            let value = match piece {
                Piece::Text(text) => Some(text.clone()),
                Piece::Variable(name) => {
                    params.get(name).map(|value| value.for_shell()).or_else(|| std::env::var(name).ok())
                }
                Piece::Unknown => None,
            };
            spelling.has_variables |= matches!(piece, Piece::Variable(name) if name != "HOME");
            match value {
                Some(value) => spelling.text += &value,
                None if spelling.text.is_empty() => return None,
                None if spelling.text.ends_with('*') => spelling.has_gaps = true,
                None => (spelling.text, spelling.has_gaps) = (spelling.text + "*", true),
            }
        }
        let is_possible = (1..=MAX_PATH_LENGTH).contains(&spelling.text.len()) && !spelling.text.contains(['\n', '\0']);
        is_possible.then_some(spelling)
    }

    pub fn path(&self) -> PathBuf {
        paths::from_text(self.text.strip_prefix("file://").unwrap_or(&self.text))
    }
}

impl Pipeline {
    /// What a stage reads because of the values of its params.
    pub fn named_by_params(&self, id: StageId, params: &Params) -> ParamInputs {
        let mut inputs = ParamInputs::default();
        for named in self.resolve_with(id, &self[id], params) {
            match named {
                Named::Files(files) => inputs.files.push(FileInput { files, role: Role::Data }),
                Named::Unwatched(warning) if self[id].deserves(&warning) => inputs.warnings.push(warning),
                Named::Result(other, is_in_place) => {
                    inputs.results.push(other);
                    let is_read_in_project = is_in_place || self[id].declared.in_project;
                    if is_read_in_project && !self[id].inferred.reads_placed.contains(&other) {
                        inputs.untracked_results.push(other);
                    }
                }
                _ => {}
            }
        }
        inputs
    }

    pub(crate) fn resolve_with(&self, id: StageId, stage: &Stage, params: &Params) -> Vec<Named> {
        if stage.inferred.param_paths.is_empty() {
            return Vec::new();
        }
        let (params, mut mentions) = (&self.scope(stage).values(params), Vec::new());
        for mention in &stage.inferred.param_paths {
            match &mention.pieces[..] {
                [Piece::Variable(name)] => {
                    let texts = params.get(name).map(|value| value.texts()).unwrap_or_default();
                    mentions.extend(texts.into_iter().map(|text| Mention::text(text, mention.usage)));
                }
                _ => mentions.push(mention.clone()),
            }
        }
        let spelled = mentions.iter().filter_map(|mention| Some((Spelling::of(mention, params)?, mention.usage)));
        let (written, read): (Vec<_>, Vec<_>) = spelled.partition(|(_, usage)| usage.changes() && !usage.reads());
        let mut named = Vec::new();
        for (spelling, usage) in read {
            if written.iter().any(|(other, _)| other.path() == spelling.path()) {
                continue;
            }
            // A value such as `test` is more often a word than the folder of that name.
            let usage = match usage {
                Usage::Path | Usage::Literal if spelling.text.contains('/') => Usage::Path,
                Usage::Path => Usage::Literal,
                other => other,
            };
            let spelling = Spelling { has_variables: true, ..spelling };
            named.extend(self.resolve(id, &spelling, &spelling.path(), usage));
        }
        named
    }

    /// What `path`, which is `spelling` as seen from the project, names for the stage `own`.
    pub(crate) fn resolve(&self, own: StageId, spelling: &Spelling, path: &Path, usage: Usage) -> Vec<Named> {
        if paths::is_url(&spelling.text) && !spelling.text.starts_with("file://") {
            let is_data = usage != Usage::Literal || !spelling.text.starts_with("http");
            return Vec::from_iter(
                (is_data && !spelling.has_variables).then(|| Named::Unwatched(Warning::Url(redact(&spelling.text)))),
            );
        }
        let is_in_place = !paths::is_inside(path);
        // Most text that starts with a slash is a pattern for sed or awk, and no path at all.
        if path.is_absolute() && !path.ancestors().any(|above| above.parent() == Some(Path::new("/")) && above.exists())
        {
            return Vec::new();
        }
        match paths::within(&self.root, path) {
            Some(inner) => self.resolve_inside(own, spelling, inner, usage, is_in_place),
            None => Vec::from_iter(self.resolve_outside(spelling, path, usage)),
        }
    }

    fn resolve_inside(
        &self,
        own: StageId,
        spelling: &Spelling,
        path: PathBuf,
        usage: Usage,
        is_in_place: bool,
    ) -> Vec<Named> {
        let is_own = |input: Input| input.stage() == Some(own);
        let results = |inputs: Vec<Input>| {
            inputs.into_iter().filter(|input| !is_own(*input)).map(|input| Named::Result(input, is_in_place))
        };
        if let Some(id) = self.outs.owner(&path) {
            return results(vec![id]).collect();
        }
        let is_project = path.as_os_str().is_empty();
        if usage == Usage::Listed && (is_project || self.outs.under(&path).any(|(_, input)| !is_own(input))) {
            let warning = Named::Unwatched(Warning::PartialListing(if is_project { ".".into() } else { path.clone() }));
            let own_files =
                (!is_project && self.root.join(&path).is_dir()).then_some(Named::Files(FileSet::Path(path)));
            return own_files.into_iter().chain([warning]).collect();
        }
        if is_project || (!usage.reads() && self.outs.under(&path).any(|(_, input)| is_own(input))) {
            return Vec::new();
        }
        let found = fs::metadata(self.root.join(&path));
        let glob = if found.is_ok() { None } else { Glob::new(&path).filter(looks_like_files) };
        if found.is_err() && glob.is_none() {
            return Vec::new();
        }
        for above in path.ancestors().filter(|above| !above.as_os_str().is_empty()) {
            let full = self.root.join(above);
            if paths::is_virtualenv(&full) {
                return vec![Named::Virtualenv(above.to_owned())];
            } else if self.is_never_data(&full, true) {
                return Vec::new();
            }
        }
        match (found, glob) {
            (Ok(found), _) if found.is_file() || (found.is_dir() && usage != Usage::Literal) => {
                vec![Named::Files(FileSet::Path(path))]
            }
            (_, Some(glob)) => {
                let is_meant = !spelling.has_gaps || usage.reads();
                let matching = if is_meant { self.outs.matching(&glob) } else { Vec::new() };
                results(matching).chain([Named::Files(FileSet::Glob(glob))]).collect()
            }
            _ => Vec::new(),
        }
    }

    fn resolve_outside(&self, spelling: &Spelling, path: &Path, usage: Usage) -> Option<Named> {
        let full = paths::normalize(&self.root.join(path));
        if SYSTEM_FOLDERS.iter().any(|folder| full.starts_with(folder)) || full.starts_with(&self.cache) {
            return None;
        }
        if let Some(found) =
            path.ancestors().find(|above| above.file_name().is_some() && paths::is_virtualenv(&self.root.join(above)))
        {
            return Some(Named::Virtualenv(found.to_owned()));
        }
        if self.is_in_source(path) {
            return Some(Named::Files(FileSet::new(&self.root, path.to_owned())));
        }
        // A variable often names a log or a lock, which changes while the stage runs.
        let suffix = suffix_of(path);
        let is_data =
            !spelling.has_variables || usage.reads() || DATA_SUFFIXES.iter().any(|data| suffix.ends_with(data));
        let unwatched = |folder: &Path| {
            let full = paths::normalize(&self.root.join(folder));
            let is_common = COMMON_FOLDERS.iter().any(|common| full == Path::new(common))
                || full == std::env::temp_dir()
                || self.root.starts_with(&full);
            (!is_common && full.is_dir()).then(|| Named::Unwatched(Warning::OutsideFolder(folder.to_owned())))
        };
        match (fs::metadata(&full), Glob::new(path)) {
            (Ok(found), _) if found.is_file() => is_data.then(|| Named::Files(FileSet::Path(path.to_owned()))),
            (Ok(_), _) => unwatched(path),
            // With gaps it might match a whole data lake, of which the stage reads one day.
            (_, Some(glob)) if spelling.has_gaps || path.extension().is_none() => unwatched(glob.base()),
            (_, glob) => glob.map(|glob| Named::Files(FileSet::Glob(glob))),
        }
    }
}

/// Tells a glob from a multiplication or a regular expression.
fn looks_like_files(glob: &Glob) -> bool {
    !glob.base().as_os_str().is_empty() || !suffix_of(glob.pattern()).is_empty()
}

/// A URL without its password or query, to be shown.
fn redact(url: &str) -> String {
    let (scheme, rest) = url.split_once("://").unwrap_or(("", url));
    let rest = rest.rsplit_once('@').map_or(rest, |(_, host)| host);
    format!("{scheme}://{}", rest.split(['?', ' ']).next().unwrap_or_default())
}
