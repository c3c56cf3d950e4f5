//! Follows a stage's code into the scripts that it runs.

use std::path::{Path, PathBuf};

use ckb_analysis::mention::{Certainty, Mention, Piece, PythonEntry, Run, Usage};
use ckb_analysis::shell;
use ckb_model::{Digest, Params, suffix_of, value_at};
use fs_err as fs;

use crate::infer::Inference;
use crate::resolve::{Named, Spelling};
use crate::{Binding, FileSet, Input, Result, Role};

/// A larger file is taken for a compiled program, and keyed by its bytes.
const MAX_SCRIPT_SIZE: u64 = 8 << 20;
/// Code that builds code can go on without end.
const MAX_RUNS: usize = 1000;

impl Inference<'_, '_> {
    pub(crate) fn follow_runs(&mut self) -> Result<()> {
        let mut done = Vec::new();
        while let Some(run) = self.findings.runs.pop().filter(|_| done.len() < MAX_RUNS) {
            if !done.contains(&run) {
                self.follow(&run)?;
                done.push(run);
            }
        }
        Ok(())
    }

    pub(crate) fn run_if_script(&mut self, path: PathBuf) {
        match suffix_of(&path).as_str() {
            ".py" => self.findings.runs.push(Run::Python(PythonEntry::HandedOver(path), None)),
            ".sh" => self.findings.runs.push(Run::ShellScript(path)),
            _ => {}
        }
    }

    /// A source stands for its path. A param stands for its default at the start of the word, and
    /// elsewhere for anything, as in `models/$kind.py`.
    fn computed(&mut self, word: &[Piece]) {
        let (pipeline, scope) = (self.pipeline, self.pipeline.scope(self.stage));
        let piece = |(position, piece): (usize, &Piece)| match piece {
            Piece::Variable(name) => match scope.binding(name) {
                _ if scope.is_out(name) => Piece::Unknown,
                Some(Binding::Input(Input::Source(id), None)) => {
                    Piece::Text(pipeline[id].files.written().to_string_lossy().into_owned())
                }
                Some(Binding::Param(path)) if position == 0 => {
                    value_at(&pipeline.params, &path).map_or(Piece::Unknown, |value| Piece::Text(value.for_shell()))
                }
                Some(_) => Piece::Unknown,
                None => piece.clone(),
            },
            _ => piece.clone(),
        };
        let mention = Mention::new(word.iter().enumerate().map(piece).collect(), Usage::Path);
        if let Some(spelling) = Spelling::of(&mention, &Params::new()) {
            self.run_if_script(spelling.path());
        }
    }

    fn follow(&mut self, run: &Run) -> Result<()> {
        match run {
            // Its text is part of the code that holds it, which is in the key already.
            Run::Shell(text) => drop(shell::analyze(text, None, &mut self.findings)),
            Run::Computed(word) => self.computed(word),
            Run::ShellScript(path) => {
                for (path, bytes) in self.scripts_at(path)? {
                    self.shell_script(path, &bytes);
                }
            }
            Run::Program(path) => {
                for (path, bytes) in self.scripts_at(path)? {
                    self.program(path, &bytes);
                }
            }
            Run::Python(written @ (PythonEntry::Script(path) | PythonEntry::HandedOver(path)), interpreter) => {
                for (path, _) in self.scripts_at(path)? {
                    let entry = match written {
                        PythonEntry::Script(_) => PythonEntry::Script(path),
                        _ => PythonEntry::HandedOver(path),
                    };
                    self.python.analyze(self.pipeline, &entry, interpreter.as_deref(), &mut self.findings)?;
                }
            }
            Run::Python(entry, interpreter) => {
                self.python.analyze(self.pipeline, entry, interpreter.as_deref(), &mut self.findings)?;
            }
        }
        Ok(())
    }

    /// The scripts that a path may mean, from any folder that the command enters. Anything else
    /// that it may mean (a result, a compiled program) is treated as a path like any other.
    fn scripts_at(&mut self, written: &Path) -> Result<Vec<(PathBuf, Vec<u8>)>> {
        let mut scripts = Vec::new();
        let spelling = Spelling { text: String::new(), has_gaps: false, has_variables: false };
        for path in self.readings(written) {
            for named in self.pipeline.resolve(self.id, &spelling, &path, Usage::Path) {
                match named {
                    Named::Files(FileSet::Path(path)) if self.is_small_file(&path) => {
                        let bytes = fs::read(self.pipeline.root.join(&path))?;
                        scripts.push((path, bytes));
                    }
                    Named::Files(FileSet::Glob(glob)) => {
                        let matches = glob.expand(&self.pipeline.root, &|path, is_folder| {
                            self.pipeline.is_never_data(path, is_folder)
                        })?;
                        matches.into_iter().for_each(|path| self.run_if_script(path));
                    }
                    other => self.add_named(other, Certainty::Sure),
                }
            }
        }
        Ok(scripts)
    }

    pub(crate) fn is_small_file(&self, path: &Path) -> bool {
        fs::metadata(self.pipeline.root.join(path)).is_ok_and(|found| found.is_file() && found.len() <= MAX_SCRIPT_SIZE)
    }

    fn shell_script(&mut self, path: PathBuf, bytes: &[u8]) {
        let digest = shell::analyze(&String::from_utf8_lossy(bytes), path.parent(), &mut self.findings);
        if str::from_utf8(bytes).is_err() {
            return self.add_file(FileSet::Path(path), Role::Data);
        }
        self.findings.code.push((format!("script {}", path.display()), digest));
        self.findings.code_files.push((path, Digest::of(bytes)));
    }

    fn program(&mut self, path: PathBuf, bytes: &[u8]) {
        let first_line = bytes.split(|byte| *byte == b'\n').next().unwrap_or_default();
        let launcher = str::from_utf8(first_line).ok().and_then(|line| line.strip_prefix("#!")).unwrap_or_default();
        let mut words = launcher.split_whitespace().filter(|word| !word.ends_with("/env") && !word.starts_with('-'));
        let interpreter = words.next().unwrap_or_default();
        let name = interpreter.rsplit('/').next().unwrap_or_default();
        // This line is a comment to the language, but it says what runs the rest.
        self.findings.code.push((format!("first line of {}", path.display()), Digest::of(launcher)));
        if name.starts_with("python") {
            self.findings.runs.push(Run::Python(PythonEntry::Script(path), Some(interpreter.to_owned())));
        } else if ["bash", "sh", "dash"].contains(&name) || (launcher.is_empty() && suffix_of(&path) == ".sh") {
            self.shell_script(path, bytes);
        } else {
            if !launcher.is_empty() {
                self.findings.add_foreign_variables(&String::from_utf8_lossy(bytes));
            }
            self.add_file(FileSet::Path(path), Role::Data);
        }
    }
}
