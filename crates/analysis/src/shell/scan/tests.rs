use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn variables(text: &str) -> Vec<String> {
    let mut names: Vec<_> = scan(text).commands.into_iter().flat_map(|command| command.variables).collect();
    names.sort();
    names
}

#[test]
fn comments_and_layout_leave_the_form_alone() {
    let spread = "# title\n\n  sort   \"$a\" \\\n    > $out  # why\n\n\techo $(date   -u)\n";
    assert_eq!(scan(spread).canonical, "sort \"$a\" > $out\necho $(date -u)");
}

#[test]
fn blanks_and_hashes_that_bash_keeps_are_kept() {
    for text in [
        "echo 'a  # b'",
        "echo \"a  # b\"",
        "echo a#b $# ${#x} ${x#  y}",
        "echo a\\  \\#b",
        "echo $'a\\'  # b'",
        "echo \"$(echo \"a  # b\")\"",
        "cat <<A\n  # a\n\nA",
        "cat <<A <<-'B'\n # a\nA\n\n # b\n\tB",
        "[[ $a =~ (x  y) ]]",
        "ls @(a  b)",
        "a[x  y]=1",
        "echo  $LINENO",
        "echo `echo 'a  b'`",
    ] {
        assert_eq!(scan(text).canonical, text);
    }
}

#[test]
fn variables_are_found_wherever_bash_expands_them() {
    assert_eq!(
        variables("echo $a \"${b}\" ${c:-$d} $(cat $e) `cat $f` <(cat $g)"),
        ["a", "b", "c", "d", "e", "f", "g"]
    );
    assert_eq!(variables("echo $((a + $b)) ${c:d}; ((e++))"), ["a", "b", "c", "d", "e"]);
    assert_eq!(variables("echo $((cat \"$a\"; b) | c) $(($(cut -d')') + d)); ((cat $e) && f)"), ["a", "d", "e"]);
    assert_eq!(variables("cat <<A <<'B'\n'$a'\nA\n$b\nB\necho $c"), ["a", "c"]);
    assert_eq!(variables("echo '$a' \\$b \"\\$c\" # $d"), [""; 0]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 5000, ..ProptestConfig::default() })]

    #[test]
    fn the_form_of_any_text_names_the_same_variables(text in r#"[ a=#$(){}\[\]<>&|;'"`\\\né-]{0,24}"#) {
        let canonical = scan(&text).canonical;
        prop_assert!(canonical.len() <= text.len());
        prop_assert_eq!(variables(&canonical), variables(&text));
    }
}
