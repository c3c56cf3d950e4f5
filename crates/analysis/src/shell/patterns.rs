//! The patterns that bash may expand as it runs a command.

use std::collections::BTreeSet;

/// With these a command can come by text that is not in it, or give its patterns another meaning.
const OPEN_SIGNS: [&str; 6] = ["$(", "`", "${!", "$'", "\\*", "[:"];
const OPEN_WORDS: [&str; 10] =
    [".", "source", "eval", "read", "readarray", "mapfile", "select", "shopt", "compgen", "-v"];

/// Patterns for one name each, which together match all that any of the command's could. `None` if that cannot be
/// told. `value_of` gives the variables that the shell starts with.
pub fn patterns(command: &str, value_of: &dyn Fn(&str) -> Option<String>) -> Option<Vec<String>> {
    let is_break = |c: char| c.is_whitespace() || ";|&<>()=".contains(c);
    if OPEN_SIGNS.iter().any(|sign| command.contains(sign))
        || command.split(is_break).any(|word| OPEN_WORDS.contains(&word))
    {
        return None;
    }
    // A word with a blank in quotes is cut in two here, so its pieces must be open at the cut.
    let is_cut_in_quotes =
        |word: &str| word.matches('"').count() % 2 == 1 || word.matches('\'').count() % 2 == 1 || word.ends_with('\\');
    let mut found = BTreeSet::new();
    let mut has_pattern_variable = false;
    for variable in command.split('$').skip(1) {
        let name = String::from_iter(variable.trim_start_matches('{').chars().take_while(|c| is_of_name(*c)));
        for piece in value_of(&name)
            .unwrap_or_default()
            .split(|c: char| c.is_whitespace() || c == '/')
            .filter(|piece| has_wildcard(piece))
        {
            has_pattern_variable = true;
            found.insert(widened(piece));
        }
    }
    for word in command.split(is_break) {
        let is_whole_variable = |piece: &str| {
            piece.trim_matches(['"', '{', '}', '$']).chars().all(is_of_name)
                && piece.matches('$').count() == 1
                && piece.trim_start_matches('"').starts_with('$')
        };
        let is_quoted =
            word.len() > 1 && word.starts_with('"') && word.ends_with('"') && word.matches('"').count() == 2;
        for piece in word.split('/') {
            // A variable that holds a pattern passes it on to whatever is joined to it.
            let may_be_pattern =
                has_wildcard(piece) || (has_pattern_variable && piece.contains('$') && !is_whole_variable(piece));
            if may_be_pattern && is_cut_in_quotes(word) {
                return None;
            }
            if may_be_pattern && !is_quoted && !["[", "[["].contains(&piece) {
                // What is assigned may be joined to more when it is used.
                let is_assigned = command.contains(&format!("={word}")) || command.contains(&format!("\\ {word}"));
                found.insert(if is_assigned { "*".to_owned() } else { widened(piece) });
            } else if may_be_pattern && is_quoted && has_wildcard(piece) {
                found.insert("*".to_owned());
            }
        }
    }
    Some(Vec::from_iter(found)).filter(|found| !found.is_empty() && !found.iter().any(|pattern| pattern == "*"))
}

fn is_of_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

fn has_wildcard(text: &str) -> bool {
    text.contains(['*', '?', '['])
}

/// Keeps the plain text at the start and at the end, with `*` for all between.
fn widened(piece: &str) -> String {
    let is_plain = |c: &char| c.is_alphanumeric() || "._-".contains(*c);
    let start = String::from_iter(piece.chars().take_while(is_plain));
    let rest = &piece[start.len()..];
    let end = &rest[rest.trim_end_matches(|c| is_plain(&c)).len()..];
    // After `$`, the start of that text is a variable's name.
    let end = if rest[..rest.len() - end.len()].ends_with('$') { end.trim_start_matches(is_of_name) } else { end };
    format!("{start}*{end}")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn of(command: &str) -> Option<String> {
        patterns(command, &|name| (name == "logs").then(|| "data/day-*.txt".to_owned())).map(|found| found.join(" "))
    }

    #[test]
    fn known_patterns_are_widened() {
        for (command, expected) in [
            (r#"cat $logs > "$out""#, "day-*.txt"),
            (r#"for f in "$raw"/*.{csv,tsv}.gz a?.txt; do [ -f "$f" ]; done"#, "*.gz a*.txt"),
            ("cat x/*$n.csv", "*.csv"),
            ("cat ${logs}.bak", "*.bak day-*.txt"),
        ] {
            assert_eq!(of(command).as_deref(), Some(expected), "{command}");
        }
    }

    #[test]
    fn a_pattern_that_may_be_anything_leaves_the_whole_listing() {
        for command in [
            "cat $(cat patterns) *.csv",
            "while read p; do cat $p *.csv; done < list",
            ". ./settings; cat $p *.csv",
            "cat data/*/x.csv",
            "p=*.c; cat ${p}sv",
            r#"p="*.c"; cat ${p}sv a*"#,
            r#"cat "my file"*.csv"#,
            r"cat my\ file*.csv",
            "shopt -s nocaseglob; cat *.csv",
        ] {
            assert_eq!(of(command), None, "{command}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn any_text_gives_patterns_with_one_star_and_no_blank(command in r#"[aé$*?\[{}"' /=\\.]{0,12}"#) {
            for pattern in patterns(&command, &|_| Some("x*é y".to_owned())).unwrap_or_default() {
                prop_assert!(pattern.matches('*').count() == 1 && !pattern.contains([' ', '/', '[', '{', '\\']), "{pattern}");
            }
        }
    }
}
