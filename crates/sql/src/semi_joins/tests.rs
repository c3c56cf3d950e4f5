use arrow::util::display::array_value_to_string;
use ckb_model::Params;
use datafusion::physical_plan::collect;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::*;
use crate::Query;
use crate::run::runtime;
use crate::samples::{Row, table};
use crate::session::{self, Manner};

const OUTER: [&str; 4] = [
    "small a WHERE a.v > 0",
    "(SELECT v AS k, s, f, k AS v FROM small WHERE s <> '') a WHERE true",
    "big b JOIN small a ON a.k = b.v WHERE a.v <> 1",
    "big b LEFT JOIN (SELECT * FROM small WHERE v < 1) a ON a.k = b.k WHERE true",
];
const CALLS: [&str; 5] = ["count(*)", "sum(c.v)", "max(c.f)", "coalesce(min(c.v), 1) + 1", "count(DISTINCT c.s)"];
const KEYS: [&str; 5] = ["c.k = a.k", "c.s = a.s", "a.f = c.f", "c.s = a.s AND c.v = a.k", "c.k = a.k AND c.v > 0"];

const JOINED: [&str; 8] = [
    "small a JOIN big b ON a.s = b.s",
    "big b JOIN (SELECT v AS k, k AS v, f FROM small WHERE s <> '') a ON a.v < b.v",
    "small z JOIN small a ON a.v = z.v CROSS JOIN big b",
    "(SELECT k, max(v) AS v, min(f) AS f FROM small GROUP BY k) a JOIN big b ON a.v = b.v",
    "(SELECT * FROM small ORDER BY v, k, f LIMIT 2) a JOIN big b ON a.v = b.v",
    "big b LEFT JOIN small a ON a.v = b.v",
    "small a FULL JOIN big b ON a.v = b.v",
    "(SELECT coalesce(x.k, 1) AS k, x.v, x.f FROM small y LEFT JOIN small x ON x.v = y.k) a JOIN big b ON a.k = b.k",
];
const TESTS: [&str; 8] = [
    "a.k IN (SELECT v FROM big)",
    "a.k IN (SELECT k FROM big GROUP BY k HAVING sum(v) > 1)",
    "a.f IN (SELECT f FROM small WHERE v > 0) AND a.v IN (SELECT k FROM big)",
    "EXISTS (SELECT 1 FROM big c WHERE c.k = a.k)",
    "EXISTS (SELECT 1 FROM big c WHERE c.k = a.k AND c.v > b.v)",
    "a.k NOT IN (SELECT v FROM big)",
    "a.k IN (SELECT v FROM big) OR b.v = 1",
    "b.k IN (SELECT v FROM small)",
];

fn rows() -> impl Strategy<Value = Vec<Row>> {
    use proptest::option::of;
    let floats = select(vec![0.0, -0.0, 1.5, f64::NAN]);
    prop::collection::vec((of(0..3i64), of(select(vec!["", "a", "b"])), of(floats), of(-1..3i64)), 0..12)
}

/// The sorted rows with the rules and without them, and whether they changed the plan.
fn answers(small: &[Row], big: &[Row], text: &str) -> ([Vec<Vec<String>>; 2], bool) {
    let [folder, scratch] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let tables = [table(folder.path(), "small", small), table(folder.path(), "big", big)];
    let query =
        Query { text, dialect: Default::default(), params: &Params::new(), tables: &tables, scratch: scratch.path() };
    let mut planned = runtime().unwrap().block_on(session::plan(&query)).unwrap();
    let [with, without] = [100, 1].map(|size| {
        planned.sizes = Sizes(vec![("small".into(), 1), ("big".into(), size)]);
        runtime().unwrap().block_on(async {
            let (plan, context) = planned.physical(Manner::AllCores).await.unwrap();
            let has_semi_join = sooner(planned.optimized.clone(), &planned.sizes).unwrap() != planned.optimized;
            let mut cells = Vec::new();
            for batch in collect(plan, context).await.unwrap() {
                let row =
                    |at| batch.columns().iter().map(|column| array_value_to_string(column, at).unwrap()).collect();
                cells.extend((0..batch.num_rows()).map(row));
            }
            cells.sort();
            (cells, has_semi_join)
        })
    });
    assert!(!without.1, "neither rule is for tables of one size");
    ([with.0, without.0], with.1)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(17), cases: 150, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn narrowing_a_lookup_changes_no_row(
        (small, big) in (rows(), rows()),
        (outer, call, key) in (select(&OUTER[..]), select(&CALLS[..]), select(&KEYS[..])),
        is_filter: bool,
    ) {
        let lookup = format!("(SELECT {call} FROM big c WHERE {key})");
        let text = match is_filter {
            true => format!("SELECT a.* FROM {outer} AND a.v <= {lookup} ORDER BY 1"),
            false => format!("SELECT a.*, {lookup} AS found FROM {outer} ORDER BY 1"),
        };
        let ([with, without], _) = answers(&small, &big, &text);
        prop_assert_eq!(with, without);
    }

    #[test]
    fn testing_membership_sooner_changes_no_row(
        (small, big) in (rows(), rows()),
        (joined, test) in (select(&JOINED[..]), select(&TESTS[..])),
    ) {
        let ([with, without], _) = answers(&small, &big, &format!("SELECT a.k, a.v, b.v AS w FROM {joined} WHERE {test}"));
        prop_assert_eq!(with, without);
    }
}

#[test]
fn keys_filter_only_where_they_are_filtered_and_the_same_on_a_second_reading() {
    let rows = [0, 1, 2].map(|n| (Some(n), Some(["", "a", "b"][n as usize]), Some(1.5), Some(n)));
    let has_semi_join = |outer: &str| {
        answers(&rows, &rows, &format!("SELECT (SELECT sum(c.v) FROM big c WHERE c.k = a.k) FROM {outer} ORDER BY 1")).1
    };
    for outer in OUTER {
        assert!(has_semi_join(outer), "{outer}");
    }
    for outer in [
        "small a",
        "small a WHERE random() * v < 0.5",
        "small a WHERE v > (SELECT avg(random()) FROM big)",
        "(SELECT k + 1 AS k FROM small WHERE v > 0) a",
        "(SELECT k FROM small WHERE v > 0 UNION ALL SELECT v FROM small) a",
    ] {
        assert!(!has_semi_join(outer), "{outer}");
    }
}

#[test]
fn membership_is_tested_sooner_on_the_smaller_side_of_an_inner_join() {
    let rows = [(Some(1), Some("a"), Some(1.5), Some(1))];
    let is_sooner = |joined, test| answers(&rows, &rows, &format!("SELECT a.k, b.v FROM {joined} WHERE {test}")).1;
    assert_eq!(JOINED.map(|joined| is_sooner(joined, TESTS[0])), [true, true, true, true, true, false, false, true]);
    assert_eq!(TESTS.map(|test| is_sooner(JOINED[0], test)), [true, true, true, true, false, false, false, false]);
}

#[test]
fn a_query_that_only_compares_with_a_lookup_is_narrowed() {
    let rows = [(Some(1), Some("a"), Some(1.5), Some(1)), (Some(1), Some("a"), Some(1.5), Some(3))];
    let text = "SELECT sum(b.v) FROM big b, small a WHERE a.k = b.k AND a.v > 1
        AND b.v < (SELECT avg(c.v) FROM big c WHERE c.k = a.k)";
    let ([with, _], has_semi_join) = answers(&rows, &rows, text);
    assert_eq!((with, has_semi_join), (vec![vec!["1".to_owned()]], true));
}
