//! `checks` on stages and sources.

use serde_json::json;

use crate::project::Project;

const SHOP: &str = r#"
    params: {least: 0}
    sources:
      raw: orders.csv
      people: people.csv
    stages:
      customers: {sql: SELECT * FROM people}
      orders:
        run: ran orders; cat "$raw" > "$out"
        out: out/orders.csv
        checks:
          - amount >= $least
          - customer IN (SELECT id FROM customers)
          - count(*) > 0
          - unique(id)
      total: {run: 'ran total; wc -l < "$orders" > "$out"', out: total.txt}
    "#;

fn shop(orders: &str) -> Project {
    Project::new(SHOP)
        .with("orders.csv", &format!("id,customer,amount\n{orders}"))
        .with("people.csv", "id,name\n1,Ann\n2,Bo\n,nobody\n")
}

#[test]
fn a_failed_check_blocks_what_follows_and_leaves_the_result_cached() {
    let project = shop("1,1,5\n2,9,-3\n2,,-1\n");
    for runs in [&["orders"][..], &[]] {
        let build = project
            .ckb(&["build"])
            .exits(1)
            .says("the check `amount >= $least` fails for 2 rows")
            .says("id=2  customer=9  amount=-3");
        build.says("FROM customers)` fails for 1 row").says("`unique(id)` fails for 1 row").says("id=2  copies=2");
        assert_eq!(project.ran(), runs);
        assert!(!project.exists("out/orders.csv") && !project.exists("total.txt"));
    }
    assert_eq!(project.csv("orders", &[]).lines().count(), 4);
    let status = project.ckb(&["status", "--json"]).ok().json();
    let outcomes = Vec::from_iter(
        status["stages"][1]["checks"]
            .as_array()
            .unwrap()
            .iter()
            .map(|check| (check["status"].clone(), check["count"].clone())),
    );
    assert_eq!(json!(outcomes), json!([["failed", 2], ["failed", 1], ["passed", null], ["failed", 1]]));
    assert_eq!([&status["stages"][1]["status"], &status["stages"][2]["status"]], ["stale", "stale"]);
    project.ckb(&["report", "-o", "report.html"]).ok();
    assert!(project.read("report.html").contains("id=2  customer=9  amount=-3"));
}

#[test]
fn an_edit_to_a_check_its_param_or_its_other_table_runs_only_the_check() {
    let project = shop("1,1,5\n2,2,3\n");
    assert_eq!(project.build(&[]), ["orders", "total"]);
    project.ckb(&["status", "--check"]).ok().prints("4 checks passed");
    project.edit("ckb.yaml", "count(*) > 0", "count(*) > 2");
    project.ckb(&["status", "--check"]).exits(1).prints("the check `count(*) > 2` has yet to run");
    project.ckb(&["build"]).exits(1).says("the check `count(*) > 2` fails: the value is 2");
    project.edit("ckb.yaml", "count(*) > 2", "count(*) > 0");
    project.ckb(&["status", "--check"]).ok();
    project.ckb(&["build", "-p", "least=4"]).exits(1).says("fails for 1 row");
    project.ckb(&["sweep", "total", "--grid", "least=0,4"]).exits(1).says("orders[least=4]");
    project.write("people.csv", "id,name\n1,Ann\n");
    project.ckb(&["build"]).exits(1).says("id=2  customer=2");
    assert_eq!(project.ran(), [""; 0]);
}

#[test]
fn an_outcome_is_cached_and_needs_no_bytes_until_the_check_changes() {
    let project = shop("1,1,5\n");
    project.build(&[]);
    fs_err::remove_file(project.cached_path("orders")).unwrap();
    project.ckb(&["status", "total", "--check"]).ok();
    project.edit("ckb.yaml", "unique(id)", "unique(id, customer)");
    assert_eq!(project.build(&[]), ["orders"]);
}

#[test]
fn a_warning_is_given_in_every_build_and_stops_nothing() {
    let project = shop("1,1,-5\n");
    project.edit("ckb.yaml", "- amount >= $least", "- {check: amount >= 0, warn: true}");
    for _ in 0..2 {
        let build = project
            .ckb(&["build", "--json"])
            .ok()
            .says("in `orders`, the check `amount >= 0` fails for 1 row, such as id=1");
        assert_eq!(build.json()["stages"][1]["checks"][0]["status"], "warned");
    }
    assert!(project.exists("total.txt"));
    project.ckb(&["status", "--check"]).ok().prints("warning: the check `amount >= 0` fails");
}

#[test]
fn a_source_that_fails_its_check_runs_nothing_that_reads_it() {
    let project = shop("1,1,5\n3,1,5\n2,1,5\n");
    project.edit(
        "ckb.yaml",
        "raw: orders.csv",
        "raw: {path: orders.csv, checks: ['id > lag(id) OVER ()', customer IN (SELECT id FROM people)]}",
    );
    project.ckb(&["build"]).exits(1).says("the check `id > lag(id) OVER ()` of source `raw` fails for 1 row");
    assert_eq!(project.ran(), [""; 0]);
    project.write("orders.csv", "id,customer,amount\n1,1,5\n");
    assert_eq!(project.build(&[]), ["orders", "total"]);
}

#[test]
fn metrics_one_of_several_outs_and_each_piece_can_be_checked() {
    let project = Project::new(
        r#"
        params: {folds: [1, 2, 3]}
        stages:
          score: {each: {fold: folds}, python: 'train.py:score', checks: [auc > 0.8, test.n > $fold]}
          mean: {sql: SELECT avg(auc) FROM score}
          split:
            run: printf 'n\n1\n' > a.csv; printf 'n\n' > b.csv
            out: {a: a.csv, b: b.csv}
            checks: [{check: count(*) > 0, out: a}, {check: count(*) > 0, out: b}]
        "#,
    )
    .with("train.py", "def score(fold):\n    return {'auc': 0.5 if fold == 2 else 0.9, 'test': {'n': 9}}");
    let build = project
        .ckb(&["build", "-k", "--json"])
        .exits(1)
        .says("auc=0.5")
        .says("the check `count(*) > 0` of `split.b` fails");
    let mut stages = build.stages();
    stages.sort();
    assert_eq!(stages.iter().filter(|stage| stage.contains("failed")).count(), 2, "{stages:?}");
    assert!(stages.contains(&"mean blocked".to_owned()) && !project.exists("a.csv"), "{stages:?}");
}

#[test]
fn a_source_of_pieces_is_checked_as_a_whole_before_any_piece() {
    let pipeline = "sources: {logs: {path: 'logs/{day}.csv', checks: [unique(n)]}}\nstages: {daily: {each: day, run: ran piece; cp $logs $out, out: 'out/{day}.csv'}}";
    let project = Project::new(pipeline).with("logs/a.csv", "n\n1\n").with("logs/b.csv", "n\n1\n");
    let build = project.ckb(&["build", "--json"]).exits(1).says("n=1  copies=2");
    assert_eq!((build.stages(), project.ran()), (vec!["daily failed".to_owned()], vec![]));
    project.write("logs/b.csv", "n\n2\n");
    assert_eq!(project.build(&[]), ["piece", "piece"]);
    project.ckb(&["gc"]).ok();
    project.ckb(&["status", "--check"]).ok().prints("1 check passed");
}

#[test]
fn a_check_that_reads_the_clock_is_never_taken_from_the_cache() {
    let project = Project::new("stages: {t: {sql: SELECT 1 AS n, checks: [year(current_date) > n]}}");
    project.build(&[]);
    project.ckb(&["status"]).ok().prints("has yet to run");
}

#[test]
fn a_mistake_in_a_check_names_it() {
    for (check, code, message) in [
        ("amuont > 0", 1, "in the check `amuont > 0`: there is no column `amuont`"),
        ("amount >", 2, "in the check `amount >`: bad SQL"),
        ("id IN (SELECT id FROM nobody)", 2, "unknown table `nobody`"),
        ("id IN (SELECT * FROM total)", 2, "the stages form a cycle"),
        ("{check: id > 0, wran: true}", 2, "did you mean `warn`?"),
        ("id > 0 AND (amount IN (SELECT id FROM customers))", 1, "fails for 1 row"),
        ("unique(id", 2, "put a check that has a comma in quotes"),
        ("{warn: true}", 2, "a check has no condition"),
        ("{check: id > 0, out: a}", 2, "has no out `a`"),
    ] {
        let project = shop("1,1,5\n");
        project.edit("ckb.yaml", "unique(id)", check);
        project.ckb(&["build"]).exits(code).says(message);
    }
}
