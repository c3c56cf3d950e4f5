//! Decides which of the paths that a stage's code mentions are its inputs.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use ckb_analysis::mention::{Certainty, Mention, Piece, Usage};
use ckb_model::{Params, suffix_of};
use fs_err as fs;

use crate::infer::Inference;
use crate::resolve::{Named, Spelling};
use crate::{Input, Role, paths};

/// Scripts in these languages are searched for the variables that they read.
const FOREIGN_SCRIPTS: [&str; 8] = [".r", ".jl", ".js", ".mjs", ".pl", ".rb", ".awk", ".ipynb"];

impl Inference<'_, '_> {
    /// A path as seen from the project, for each folder that it may be relative to.
    pub(crate) fn readings(&self, path: &Path) -> Vec<PathBuf> {
        let folders = self.findings.folders.iter().flatten().filter(|_| !path.is_absolute());
        let mut readings: Vec<_> = folders.map(|folder| paths::normalize(&folder.join(path))).collect();
        readings.push(path.to_owned());
        readings
    }

    pub(crate) fn add_paths(&mut self) {
        let mut spelled = Vec::new();
        let mut usages: HashMap<PathBuf, Vec<Usage>> = HashMap::new();
        for mut mention in std::mem::take(&mut self.findings.mentions) {
            if self.findings.lists_unknown_folder && mention.usage == Usage::Literal {
                // A param reaches a folder only by a visible read, and this may be one.
                mention.usage = if self.has_param(&mention) { Usage::Read } else { Usage::Path };
            }
            if !self.is_about_a_name(&mention)
                && let Some(spelling) = Spelling::of(&mention, &Params::new())
            {
                for path in self.readings(&spelling.path()) {
                    // After a change of folder, `.` is rarely the project.
                    if !path.as_os_str().is_empty() || self.findings.folders.is_empty() {
                        usages.entry(path.clone()).or_default().push(mention.usage);
                        spelled.push((path, spelling.clone(), mention.usage, mention.certainty));
                    }
                }
            }
        }
        for (path, spelling, usage, certainty) in spelled {
            if usage.changes() {
                self.stage.inferred.paths.written.insert(path.clone());
            }
            if (usage.reads() || !usage.changes()) && self.is_input(&path, &usages[&path]) {
                // What a stage moves or edits may be a file that it has just made.
                let is_doubtful = usage == Usage::Edited && certainty == Certainty::Sure;
                let certainty = if is_doubtful { Certainty::Passing } else { certainty };
                for named in self.pipeline.resolve(self.id, &spelling, &path, usage) {
                    self.add_named(named, certainty);
                }
            }
        }
        // The graph cannot follow a param, so its default says which stage's `out` it names.
        for named in self.pipeline.resolve_with(self.id, self.stage, &self.pipeline.params) {
            if matches!(named, Named::Result(..)) {
                self.add_named(named, Certainty::Passing);
            }
        }
    }

    /// Whether what the project has at a path matters, given all that the code does with it, in order.
    fn is_input(&self, path: &Path, usages: &[Usage]) -> bool {
        let has = |wanted: Usage| usages.contains(&wanted);
        let first_read = usages.iter().position(|usage| usage.reads());
        if first_read.is_some() && (self.pipeline.is_in_source(path) || self.pipeline.stage_at(path).is_some()) {
            return true;
        }
        match first_read {
            // A file outside is not copied, so writing it would always fail the stage.
            Some(_) if !paths::is_inside(path) => !has(Usage::Written) && !has(Usage::Appended),
            Some(read) => !usages[..read].contains(&Usage::Written),
            None if has(Usage::Written) || has(Usage::Appended) => false,
            // `OUT = Path("plots")` before `OUT.mkdir()` is no read.
            None => !has(Usage::Managed) || self.findings.lists_unknown_folder,
        }
    }

    fn has_param(&self, mention: &Mention) -> bool {
        mention
            .pieces
            .iter()
            .any(|piece| matches!(piece, Piece::Variable(name) if self.pipeline.scope(self.stage).is_param(name)))
    }

    /// Deals with a mention that starts with `$out`, a source or a stage, or that holds a param.
    fn is_about_a_name(&mut self, mention: &Mention) -> bool {
        if let Some(Piece::Variable(name)) = mention.pieces.first() {
            let (pipeline, scope) = (self.pipeline, self.pipeline.scope(self.stage));
            let (inputs, is_out) = (
                scope.binding(name).map(|binding| pipeline.inputs_of(&binding)).unwrap_or_default(),
                scope.is_out(name),
            );
            if mention.usage.changes() {
                self.stage.inferred.paths.written.extend(inputs.iter().flat_map(|input| match *input {
                    Input::Source(id) => vec![pipeline[id].files.written().to_owned()],
                    result => pipeline.out(result).map(|out| out.possible_paths()).unwrap_or_default(),
                }));
            }
            if !inputs.is_empty() || is_out {
                return true;
            }
        }
        let has_param = self.has_param(mention);
        if has_param && mention.usage != Usage::Managed && !self.stage.inferred.param_paths.contains(mention) {
            self.stage.inferred.param_paths.push(mention.clone());
        }
        has_param
    }

    pub(crate) fn add_named(&mut self, named: Named, certainty: Certainty) {
        match named {
            Named::Result(..) | Named::Unwatched(_) if certainty == Certainty::Guess => {}
            Named::Result(input, is_in_place) => {
                // Only a private folder makes it safe to drop an input.
                let may_be_dropped = certainty == Certainty::Passing && !is_in_place && !self.stage.declared.in_project;
                if !may_be_dropped {
                    self.add_input_by_path(input);
                } else {
                    self.stage.inferred.by_path.insert(input);
                    if self.stage.inferred.inputs.insert(input) {
                        self.stage.inferred.doubtful_inputs.insert(input);
                    }
                }
                if is_in_place {
                    self.stage.inferred.reads_placed.insert(input);
                }
            }
            Named::Files(files) => {
                if FOREIGN_SCRIPTS.contains(&suffix_of(files.written()).as_str())
                    && self.is_small_file(files.written())
                    && let Ok(bytes) = fs::read(self.pipeline.root.join(files.written()))
                {
                    self.findings.add_foreign_variables(&String::from_utf8_lossy(&bytes));
                    if suffix_of(files.written()) == ".ipynb" {
                        self.add_stages_named_in(files.written(), &bytes);
                    }
                }
                self.add_file(files, Role::Data);
            }
            Named::Virtualenv(folder) => drop(self.stage.inferred.paths.virtualenvs.insert(folder)),
            Named::Unwatched(warning) => drop(self.stage.inferred.warnings.insert(warning)),
        }
    }
}
