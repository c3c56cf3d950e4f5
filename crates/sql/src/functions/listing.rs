//! Keeps the lists of functions in `docs/sql.md` true. `INSTA_UPDATE=always` rewrites them, as it does the snapshots.

use std::collections::BTreeSet;

use super::ENGINE;
use super::definitions::{ALL, Role};
use crate::spark::foreign::WITH_LAMBDA;
use crate::syntax::generators::GENERATORS;

const HEADING: &str = "## List of functions\n";

fn paragraph(title: &str, names: BTreeSet<&str>) -> String {
    let mut lines = vec![format!("**{title}:**")];
    for name in names.into_iter().filter(|name| !name.starts_with('_') && !name.contains('.')) {
        match lines.last_mut() {
            Some(line) if line.len() + name.len() < 140 => *line += &format!(" `{name}`"),
            _ => lines.push(format!("`{name}`")),
        }
    }
    format!("\n{}\n", lines.join("\n"))
}

#[test]
fn the_docs_list_every_function() {
    let defined = |prefix: &'static str, is_of_rows: bool| {
        let fitting = ALL.iter().filter(move |(_, overloads)| (overloads[0].role != Role::Row) == is_of_rows);
        fitting.filter_map(move |(name, _)| name.strip_prefix(prefix))
    };
    let of_engine = |names: &'static std::collections::HashSet<String>| names.iter().map(String::as_str);
    let others = || WITH_LAMBDA.into_iter().chain(GENERATORS);
    let lists = [
        paragraph(
            "Of values",
            of_engine(&ENGINE.scalar).chain(defined("", false)).chain(others()).chain(["to_json", "unnest"]).collect(),
        ),
        paragraph(
            "Aggregates and window functions",
            of_engine(&ENGINE.of_many_rows).chain(defined("", true)).collect(),
        ),
        paragraph(
            "With `dialect: spark`, of values",
            defined("spark.", false).chain(others()).chain(["struct", "trim"]).collect(),
        ),
        paragraph("With `dialect: spark`, aggregates and window functions", defined("spark.", true).collect()),
    ];
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/sql.md");
    let written = fs_err::read_to_string(path).unwrap();
    let expected = format!("{}{HEADING}{}", written.split_once(HEADING).unwrap().0, lists.concat());
    if std::env::var("INSTA_UPDATE").is_ok_and(|mode| mode == "always") {
        fs_err::write(path, expected).unwrap();
    } else {
        assert!(written == expected, "docs/sql.md is outdated; run this test with INSTA_UPDATE=always");
    }
}
