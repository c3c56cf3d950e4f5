//! Finds the stages whose results a notebook's cells name.
//!
//! Nothing else is taken from the cells. What they read is seen when they run.

use std::path::Path;

use ckb_analysis::mention::{Certainty, Findings, Mention, PythonEntry, Usage, quoted_paths};
use ckb_analysis::notebook;
use ckb_model::Params;

use crate::infer::Inference;
use crate::paths;
use crate::resolve::{Named, Spelling};

impl Inference<'_, '_> {
    pub(crate) fn add_stages_named_in(&mut self, path: &Path, bytes: &[u8]) {
        let cells = notebook::code_cells(bytes);
        let (script, mut findings) = (PythonEntry::Inline(notebook::as_script(&cells)), Findings::default());
        if self.python.analyze(self.pipeline, &script, None, &mut findings).is_err() || findings.mentions.is_empty() {
            // The kernel may be R's or Julia's, or one cell may not be Python.
            let texts = cells.iter().flat_map(|cell| quoted_paths(cell));
            findings.mentions = texts.map(|text| Mention::text(text, Usage::Literal)).collect();
        }
        for mention in findings.mentions.iter().filter(|mention| mention.usage.reads() || !mention.usage.changes()) {
            let Some(spelling) =
                Spelling::of(mention, &Params::new()).filter(|_| mention.certainty != Certainty::Guess)
            else {
                continue;
            };
            // nbconvert runs a notebook in its own folder, and papermill where it is called.
            let beside = paths::normalize(&path.with_file_name(spelling.path()));
            for reading in [beside, spelling.path()] {
                for named in self.pipeline.resolve(self.id, &spelling, &reading, mention.usage) {
                    if matches!(named, Named::Result(..)) {
                        self.add_named(named, Certainty::Passing);
                    }
                }
            }
        }
    }
}
