//! Other projects' test files, read where they are.

use std::io::Write;

use crate::project::Project;

/// `CKB_PUBLIC_FILES` names a folder with `parquet-testing` (the `data` of apache/parquet-testing) and
/// `csv-spectrum` (max-mapper/csv-spectrum).
#[test]
fn every_public_file_reads_right_through_a_stage() {
    let Ok(folder) = std::env::var("CKB_PUBLIC_FILES") else {
        // Written past the harness, which hides what a passing test prints.
        return writeln!(std::io::stderr(), "NOT RUN: the test of public files needs CKB_PUBLIC_FILES").unwrap();
    };
    let project = Project::new("").with_env("FILES", &folder);
    let report = project.python(include_str!("public_files.py"));
    assert!(report.ends_with(" files read right\n") && report.lines().count() == 1, "{report}");
}
