use ckb_model::{Interrupt, Params};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use crate::Query;
use crate::run::runtime;
use crate::samples::{Row, table};
use crate::session;
use ckb_table::Table;

const CALLS: [&str; 12] = [
    "min(v)",
    "max(s)",
    "sum(v)",
    "count(*)",
    "count(v)",
    "avg(v)",
    "min(f)",
    "max(f)",
    "sum(f)",
    "count(DISTINCT v)",
    "bool_or(v > 0)",
    "sum(v) FILTER (WHERE k > 0)",
];
const KEYS: [&str; 8] = [
    "",
    "PARTITION BY k",
    "PARTITION BY s",
    "PARTITION BY f",
    "PARTITION BY k, s",
    "PARTITION BY v % 2, f",
    "PARTITION BY k, k",
    "PARTITION BY k ORDER BY v ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING",
];

fn row() -> impl Strategy<Value = Row> {
    use proptest::option::of;
    (
        of(0..3i64),
        of(select(vec!["", "a", "a long name that is not inlined"])),
        of(select(vec![0.0, 1.5, -2.0, f64::NAN, f64::INFINITY])),
        of(-2..3i64),
    )
}

/// The rows of the query's result, and whether it had a window left.
fn answer(rows: &[Row], text: &str) -> (Vec<Vec<Option<String>>>, bool) {
    let folder = tempfile::tempdir().unwrap();
    let (tables, output) = ([table(folder.path(), "t", rows)], folder.path().join("result.parquet"));
    let [first, second] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let query =
        Query { text, dialect: Default::default(), params: &Params::new(), tables: &tables, scratch: first.path() };
    query.write_to(&output, &Interrupt::default()).unwrap();
    let planned = runtime().unwrap().block_on(session::plan(&Query { scratch: second.path(), ..query })).unwrap();
    let preview =
        ckb_table::preview(&Table::parquet_file(output.clone(), output), usize::MAX, crate::workspace(folder.path()))
            .unwrap();
    (preview.rows, planned.optimized.display_indent().to_string().contains("WindowAggr"))
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(8), cases: 150, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_grouping_gives_what_the_window_does_in_the_inputs_order(
        rows in prop::collection::vec(row(), 0..9),
        windows in prop::collection::vec((select(&CALLS[..]), select(&KEYS[..])), 1..3),
        filter in select(vec!["true", "v > 0", "id > 100"]),
    ) {
        prop_assume!(windows.iter().all(|(call, key)| !call.starts_with("bool") || !key.contains("ORDER")));
        let columns = String::from_iter(windows.iter().enumerate().map(|(n, (call, key))| format!(", {call} OVER ({key}) AS w{n}")));
        let grouped = answer(&rows, &format!("SELECT *{columns} FROM t WHERE {filter}"));
        // A limit keeps the rule away.
        let windowed = answer(&rows, &format!("SELECT *{columns} FROM (SELECT * FROM t LIMIT 99) WHERE {filter} ORDER BY id"));
        prop_assert_eq!((grouped, windowed.1), ((windowed.0, false), true));
    }
}

#[test]
fn rows_that_may_differ_on_a_second_reading_are_read_once() {
    for text in [
        "SELECT count(*) OVER (PARTITION BY k) FROM t WHERE random() < 0.5",
        "SELECT count(*) OVER (PARTITION BY random() < 0.5 + k) FROM t",
        "SELECT sum(v) OVER (PARTITION BY k ORDER BY id) FROM t",
    ] {
        assert!(answer(&[], text).1, "{text}");
    }
}
