//! What code says about the world outside it, in terms that shell and Python share.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::LazyLock;

use ckb_model::Digest;
use regex::Regex;

/// Text that may be a path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mention {
    pub pieces: Vec<Piece>,
    pub usage: Usage,
    pub certainty: Certainty,
}

/// How far a mention of another stage's `out` is believed, since a wrong one could close a cycle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Certainty {
    Sure,
    /// It may be only an entry in a table of paths. It counts unless it closes a cycle.
    Passing,
    /// From code that may never run. It makes no stage an input.
    Guess,
}

/// A stretch of a word or a string, whose text may not be known yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Piece {
    Text(String),
    /// A param, a source, a stage, `out`, or a variable of the environment.
    Variable(String),
    Unknown,
}

/// What the code visibly does with a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    /// Any string. It may name a file, but a folder of that name is taken for chance.
    Literal,
    /// A command's word, or the argument of a path call.
    Path,
    Read,
    /// Read as a folder. If that is missing, the code may well find nothing and go on.
    Listed,
    /// Read and then changed, as by `sed -i`.
    Edited,
    Written,
    /// Written without losing what was there, as by `>>` or `touch`.
    Appended,
    /// Made as a folder or removed, which says nothing of what is read there.
    Managed,
}

impl Usage {
    pub fn reads(self) -> bool {
        matches!(self, Self::Read | Self::Listed | Self::Edited)
    }

    pub fn changes(self) -> bool {
        matches!(self, Self::Edited | Self::Written | Self::Appended | Self::Managed)
    }
}

impl Mention {
    pub fn new(pieces: Vec<Piece>, usage: Usage) -> Self {
        Self { pieces, usage, certainty: Certainty::Sure }
    }

    pub fn text(text: impl Into<String>, usage: Usage) -> Self {
        Self::new(vec![Piece::Text(text.into())], usage)
    }
}

/// Other code that this code runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Run {
    Shell(String),
    ShellScript(PathBuf),
    /// A word that may turn out to name a script, once its variables are known.
    Computed(Vec<Piece>),
    /// A file that is run by its `#!` line.
    Program(PathBuf),
    /// With the word that names the interpreter, unless it is the chosen one.
    Python(PythonEntry, Option<String>),
}

/// How Python code is started.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PythonEntry {
    /// A file that the interpreter itself is given to run.
    Script(PathBuf),
    /// A file that some other program or code may run, and then look into, as pytest and `runpy` do.
    HandedOver(PathBuf),
    Module(String),
    Inline(String),
}

/// A call by which Python code loads a config file, and whose file's bytes go nowhere else.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Load {
    /// The script that the interpreter runs. Empty for a stage's function.
    pub program: PathBuf,
    /// The file that has the call.
    pub file: PathBuf,
    pub lines: RangeInclusive<usize>,
    /// The keys that lead to what the code takes. A last key of `\0` asks only what kind of value the others lead to.
    pub entries: BTreeSet<Vec<String>>,
}

/// All that analysis has found in a stage's code, and in the code that it runs.
#[derive(Debug, Default)]
pub struct Findings {
    pub mentions: Vec<Mention>,
    pub variables: BTreeSet<String>,
    /// Names that may or may not be read from outside. They count as params and as environment,
    /// where one too many is cheap, but not as stages.
    pub possible_variables: BTreeSet<String>,
    /// Those that bash expands outside quotes.
    pub unquoted_variables: BTreeSet<String>,
    /// The code lists a folder whose name it was handed, so any string may be that name.
    pub lists_unknown_folder: bool,
    pub runs: Vec<Run>,
    /// The folders that a command changes to; `None` for one that is not known.
    pub folders: Vec<Option<PathBuf>>,
    /// Where Python looks for modules, beyond the usual.
    pub module_folders: Vec<PathBuf>,
    pub installed_folders: Vec<PathBuf>,
    /// The parts of the key for code other than Python.
    pub code: Vec<(String, Digest)>,
    pub python_code: Vec<(String, Digest)>,
    /// The same with each definition whole.
    pub whole_python_code: Vec<(String, Digest)>,
    pub param_entries: BTreeMap<String, BTreeSet<Vec<String>>>,
    pub loads: Vec<Load>,
    /// The code may read a file again after it has loaded it.
    pub may_rewind_files: bool,
    /// Each file that `code` came from, with the digest of the bytes that were analysed.
    pub code_files: Vec<(PathBuf, Digest)>,
    /// Some Python code is imported from where it is, and not from a copy.
    pub imports_in_place: bool,
    pub uses_spark: bool,
    /// A call by which Python code reads the date.
    pub python_clock: Option<String>,
    /// A function by which it has Spark or DuckDB read the date.
    pub sql_clock: Option<String>,
    pub runtime: BTreeSet<(String, String)>,
}

impl Findings {
    /// For languages that ckb does not parse: the usual ways in which they read the environment.
    pub fn add_foreign_variables(&mut self, code: &str) {
        static LOOKUP: LazyLock<Option<Regex>> = LazyLock::new(|| {
            Regex::new(
                r#"(?-u)(?:ENVIRON\[|ENV[\[{.]|[gG]etenv\(|environ(?:\[|\.get\()|\benv[.\[])[ \\"']*([A-Za-z_]\w*)"#,
            )
            .ok()
        });
        if (code.contains("ENV") || code.contains("env"))
            && let Some(lookup) = LOOKUP.as_ref()
        {
            self.variables.extend(lookup.captures_iter(code).map(|found| found[1].to_owned()));
        }
    }
}

/// Paths in quotes inside a longer text, as in SQL that is handed to another program.
pub fn quoted_paths(text: &str) -> impl Iterator<Item = &str> {
    let quoted = ['\'', '"'].into_iter().flat_map(|quote| text.split(quote).skip(1).step_by(2));
    quoted.filter(|inner| inner.contains(['.', '/']) && !inner.contains('\n'))
}
