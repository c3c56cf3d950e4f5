//! What a bash command reads, writes and runs.

mod commands;
mod patterns;
mod scan;

pub use patterns::patterns;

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
    findings.unquoted_variables.extend(script.unquoted);
    Digest::of(script.canonical)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const WORDS: [&str; 36] = [
        " ",
        "\n",
        "cd ",
        "cat ",
        "python3 ",
        "bash ",
        "-c ",
        "-m ",
        "for a in ",
        "; do ",
        "; done",
        "case ",
        "a=",
        "$a",
        "${a",
        "}",
        "{a,",
        "$(",
        ")",
        "(",
        "'",
        "\"",
        "`",
        "\\",
        "<<A\n",
        "A\n",
        "<<-",
        ">",
        "<(",
        "|",
        "#",
        "*",
        "../",
        "~",
        "é",
        "x.py",
    ];

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(9), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn any_command_is_analysed_and_a_word_after_it_counts(words in prop::collection::vec(prop::sample::select(&WORDS[..]), 0..30)) {
            let digest = |ending: &str| analyze(&format!("{}\necho {ending}", words.concat()), None, &mut Findings::default());
            prop_assert_ne!(digest("one"), digest("two"));
        }
    }
}
