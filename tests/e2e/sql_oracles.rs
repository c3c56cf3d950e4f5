//! SQL against DuckDB, and under `dialect: spark` against Spark. The queries are in the folder beside this file.

use crate::project::{Output, Project, repository, virtualenv};

/// The script prints each query whose answers differ, and then how many it has compared.
fn agrees(script: &str, engine: &str) {
    let project = Project::new("");
    let mut command = project.program(virtualenv().join("bin/python"));
    command.arg("-B").arg(repository().join("tests/e2e/sql_oracles").join(script)).arg(engine);
    let report = Output::of(command.spawn().unwrap()).ok().stdout;
    assert!(report.lines().count() == 1 && report.ends_with(" queries\n"), "{report}");
}

#[test]
fn duckdbs_functions_and_syntax_give_its_rows() {
    agrees("listed.py", "duckdb");
}

#[test]
fn sparks_dialect_gives_its_rows_and_types_or_refuses() {
    agrees("listed.py", "spark");
}

#[test]
fn generated_queries_agree_with_duckdb() {
    agrees("generated.py", "duckdb");
}

#[test]
fn generated_queries_agree_with_spark() {
    agrees("generated.py", "spark");
}
