//! What a bash command reads, writes and runs.

mod commands;
mod scan;

use ckb_model::Digest;

use crate::mention::Findings;

/// Adds what `text` mentions to `findings`, and returns a digest that comments and layout do
/// not change.
pub fn analyze(text: &str, findings: &mut Findings) -> Digest {
    let script = scan::scan(text);
    commands::interpret(&script, findings);
    findings.add_foreign_variables(&script.canonical);
    Digest::of(script.canonical)
}
