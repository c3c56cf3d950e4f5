//! What a bash command reads, writes and runs.

mod commands;
mod scan;

use std::path::Path;

use ckb_model::Digest;

use crate::mention::Findings;

/// Adds what `text` mentions to `findings`, and returns a digest that comments and layout do
/// not change.
/// `folder` is that of the script, if the text is one.
pub fn analyze(text: &str, folder: Option<&Path>, findings: &mut Findings) -> Digest {
    let script = scan::scan(text);
    commands::interpret(&script, folder, findings);
    findings.add_foreign_variables(&script.canonical);
    Digest::of(script.canonical)
}
