//! Decides how each config file that a run opened enters its record: by its bytes, by some values, or by the key.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::{Path, PathBuf};

use ckb_model::{Fact, Form, Read, suffix_of};
use ckb_plan::Role;
use ckb_plan::config::Config;
use ckb_sandbox::{ProjectFiles, Seen};

use super::Answers;
use super::values::{self, Entries};
use crate::host::LocalHost;
use crate::recipe::{Keyed, reads_original};
use crate::{Failure, Host, Notice};

pub struct ConfigFiles<'a> {
    host: &'a LocalHost<'a>,
    keyed: &'a Keyed,
    files: &'a ProjectFiles,
    answers: &'a Answers<'a>,
    seen: &'a Seen,
    /// For each file whose bytes went only to loaders.
    taken: BTreeMap<PathBuf, Entries>,
}

impl<'a> ConfigFiles<'a> {
    /// `own` are the run's reads of what is no input.
    pub fn new(
        host: &'a LocalHost,
        keyed: &'a Keyed,
        files: &'a ProjectFiles,
        answers: &'a Answers,
        seen: &'a Seen,
        own: &BTreeMap<Read, Fact>,
    ) -> Self {
        let is_code = |read: &Read| {
            read.is_of_bytes()
                && read.path().is_some_and(|path| suffix_of(path) == ".py" && may_call_helpers(host, &files.real(path)))
        };
        let mut results = host.inputs.iter().filter_map(|input| input.what.result());
        let has_unknown_code = own.keys().any(is_code) || results.any(|result| result.form == Form::ProjectPickle);
        let taken = match &host.stage.inferred.loads {
            Some(loads) if seen.blind_spot.is_none() => values::entries_taken(&seen.openings, loads, has_unknown_code),
            _ => BTreeMap::new(),
        };
        Self { host, keyed, files, answers, seen, taken }
    }

    /// What stands for the bytes of a file, which is `tree` if it can be parsed.
    fn reads_of(&self, file: &Path, tree: Option<&Config>) -> Vec<Read> {
        match (self.taken.get(file), tree) {
            (Some(entries), Some(tree)) => {
                values::reads_of(file, tree, entries, self.host.project.pipeline.is_params_file(file))
            }
            _ => vec![Read::Content(file.to_owned())],
        }
    }

    /// Fails if the run has gone around a rewritten file to the project's own, and found other values there.
    pub fn check_rewritten(&self) -> Result<(), Failure> {
        for file in &self.keyed.rewritten {
            let differs = |read: &Read| {
                self.answers.answer(self.keyed, self.files, read)
                    != self.answers.answer_in_project(self.host.stage, self.files, read)
            };
            let mut openings = self.seen.openings.get(&file.path).into_iter().flatten();
            if openings.any(|opening| !opening.is_private)
                && self.reads_of(&file.path, self.answers.tree_of(file).as_deref()).iter().any(differs)
            {
                return Err(reads_original(file));
            }
            let entries = self.taken.get(&file.path).into_iter().flatten();
            // Where analysis has lost sight of the values, a key in quotes is sign enough.
            let is_taken = |keys: &&Vec<String>| {
                entries.clone().any(|entry| entry.starts_with(keys) || (keys.starts_with(entry) && self.quotes(keys)))
            };
            if let Some(keys) = file.hidden.iter().find(is_taken) {
                self.host.notify(Notice::HiddenParam { name: keys.join("."), file: file.path.clone() });
            }
        }
        Ok(())
    }

    /// Whether the stage's code has the last of `keys` as a subscript, or as the argument of `get`.
    fn quotes(&self, keys: &[String]) -> bool {
        let (root, key) = (&self.host.project.pipeline.root, keys.last().map_or("", String::as_str));
        let code = self.host.stage.inferred.files.iter().filter(|file| file.role != Role::Data);
        code.filter_map(|file| fs_err::read_to_string(root.join(file.files.written())).ok()).any(|text| {
            let text = text.replace('\'', "\"");
            text.contains(&format!("[\"{key}\"]")) || text.contains(&format!(".get(\"{key}\""))
        })
    }

    pub fn narrow_own(&self, own: &mut BTreeMap<Read, Fact>) {
        // The key says all about a file that a `params` list has made.
        for file in self.keyed.rewritten.iter().filter(|file| file.form.is_some()) {
            own.retain(|read, _| read.path() != Some(&file.path));
        }
        for file in self.taken.keys() {
            let Some(stamp) = own.remove(&Read::Content(file.clone())) else { continue };
            let tree = match self.keyed.rewritten.iter().find(|rewritten| rewritten.path == *file) {
                Some(rewritten) => self.answers.tree_of(rewritten),
                None => self.answers.tree(self.files, file),
            };
            own.extend(self.reads_of(file, tree.as_deref()).into_iter().map(|read| (read, stamp.clone())));
        }
    }

    /// `of_inputs` has the reads of each input, by its position.
    pub fn narrow_inputs(&self, of_inputs: &mut HashMap<usize, Vec<Read>>) {
        for (position, reads) in of_inputs {
            for read in std::mem::take(reads) {
                let Read::Content(file) = &read else {
                    reads.push(read);
                    continue;
                };
                let found = self.host.inputs[*position].found.iter().filter(|_| self.taken.contains_key(file));
                let mut real = found.filter_map(|found| {
                    Some(PathBuf::from_iter(found.real.iter().chain(file.strip_prefix(&found.at).ok()?)))
                });
                reads.extend(self.reads_of(file, real.next().and_then(|real| values::tree_in(&real, file)).as_ref()));
            }
        }
    }
}

/// Whether Python code that analysis has not seen may use the stage's own modules. Code outside the project, such as a
/// `sitecustomize`, would have to name one.
fn may_call_helpers(host: &LocalHost, code: &Path) -> bool {
    let Some(text) = fs_err::read_to_string(code).ok().filter(|_| !code.starts_with(&host.project.pipeline.root))
    else {
        return true;
    };
    let own = host.stage.inferred.files.iter().filter(|file| file.role != Role::Data);
    let mut modules = own.filter_map(|file| file.files.written().file_stem()?.to_str());
    let words: HashSet<&str> = text.split(|c: char| !c.is_alphanumeric() && c != '_').collect();
    modules.any(|module| module == "__init__" || words.contains(module))
}
