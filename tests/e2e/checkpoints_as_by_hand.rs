//! A script prints the same with `checkpoint(f)` as with `f()`. The scripts are the tables in `tests/python/steps`.

use std::io::Write;

use crate::checkpoints::{scripted, start};
use crate::project::{Output, Project, repository, virtualenv};

fn script(project: &Project, name: &str, arguments: &[&str]) -> Output {
    let path = repository().join("tests/python").join(name);
    Output::of(start(project, &[&[path.to_str().unwrap()], arguments].concat())).ok()
}

/// `CKB_TEST_STEPS` picks those with one of its words, separated by commas, in their names.
fn run_table(table: &str) {
    let project = scripted("").with_env("PYSPARK_PYTHON", virtualenv().join("bin/python").to_str().unwrap());
    let picked = std::env::var("CKB_TEST_STEPS").unwrap_or_default();
    let half = |half| script(&project, "run_steps.py", &[vec![table, half], picked.split(',').collect()].concat());
    half("first");
    let output = half("later");
    let not_run = String::from_iter(output.stderr.split_inclusive('\n').filter(|line| line.starts_with("NOT RUN")));
    // The test harness would swallow `eprint!`.
    std::io::stderr().write_all(not_run.as_bytes()).unwrap();
    let held = output.stdout.lines().filter(|line| line.starts_with("held: ")).count();
    assert!(held >= if picked.is_empty() { 40 } else { 1 }, "{}", output.stdout);
}

#[test]
fn pandas_scripts_print_what_they_print_without_checkpoints() {
    run_table("pandas");
}

#[test]
fn spark_scripts_print_what_they_print_without_checkpoints() {
    run_table("spark");
}

#[test]
fn any_one_token_that_changes_the_syntax_tree_changes_the_key() {
    let counts = script(&scripted(""), "token_mutations.py", &[]).stdout;
    assert!(counts.split_whitespace().all(|count| count.parse::<usize>().unwrap() > 500), "{counts}");
}
