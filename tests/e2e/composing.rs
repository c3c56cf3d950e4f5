//! `with` and `include`: one piece of code for several stages, and one pipeline from several files.

use serde_json::json;

use crate::project::{NOTHING, Project};

#[test]
fn one_function_serves_two_stages_and_each_depends_on_its_own_leaves() {
    let project = Project::new(
        r#"
        params: {model: {small: {by: 2, note: a}, large: {by: 10}}}
        sources: {left: left.csv, right: right.csv}
        stages:
          first: {python: "m.py:total", with: {rows: left, options: model.small}}
          second: {python: "m.py:total", with: {rows: right, options: params.model.large}, columns: {rows: [x]}}
        "#,
    )
    .with_packages()
    .with("left.csv", "x\n1\n2\n")
    .with("right.csv", "x,y\n5,0\n")
    .with("m.py", "def total(rows, options):\n    RAN(total)\n    return int(rows.x.sum() * options['by'])");
    assert_eq!([project.value("first"), project.value("second")], [6, 50]);
    project.ran();
    project.edit("ckb.yaml", "note: a", "note: b");
    project.edit("right.csv", "5,0", "5,1");
    assert_eq!(project.build(&[]), NOTHING);
    project.edit("ckb.yaml", "by: 10", "by: 20");
    assert_eq!(project.status(&[])[1].split("; ").next(), Some("second stale param model.large.by: 10 -> 20"));
    project.edit("ckb.yaml", "rows: left, options: model.small", "rows: left, options: model.large");
    assert_eq!([project.value("first"), project.value("second")], [60, 100]);
}

#[test]
fn swapping_two_bindings_changes_the_key() {
    let project = Project::new(
        "sources: {a: a.txt, b: b.txt}\nstages: {s: {run: 'cat $x $y > $out', with: {x: a, y: b}, out: s.txt}}",
    );
    let project = project.with("a.txt", "a").with("b.txt", "b");
    project.build(&[]);
    project.edit("ckb.yaml", "x: a, y: b", "x: b, y: a");
    project.build(&[]);
    assert_eq!(project.read("s.txt"), "ba");
}

#[test]
fn an_entry_of_a_folder_is_bound_in_any_kind_of_stage() {
    let project = Project::new(
        r#"
        params: {other: 1, limits: {low: 2, high: 9}}
        stages:
          split: {run: 'printf "x\n1\n2\n" > $out/train.csv; echo 7 > $out/seed.json; echo $other > $out/other'}
          function: {python: "m.py:f", with: {rows: split.train, seed: split.seed}}
          command: {run: 'ran command; cat $seed > $out; echo $low >> $out', with: {seed: split.seed, low: limits.low}, out: c.txt}
          query: {sql: SELECT x FROM rows WHERE x >= $least, with: {rows: split.train, least: limits.low}}
        "#,
    )
    .with_packages()
    .with("m.py", "def f(rows, seed): return int(rows.x.sum()) + seed");
    assert_eq!(project.build(&[]), ["command"]);
    assert_eq!(
        [project.read("out/function.json"), project.read("c.txt"), project.csv("query", &[])],
        ["10\n", "7\n2\n", "x\n2\n"]
    );
    project.edit("ckb.yaml", "other: 1, limits: {low: 2, high: 9}", "other: 2, limits: {low: 2, high: 8}");
    assert_eq!(project.build(&[]), NOTHING);
}

#[test]
fn a_query_that_takes_one_leaf_depends_on_that_leaf() {
    let project = Project::new(
        "params: {fit: {depth: 2, rate: 0.1}}\nstages: {q: {sql: SELECT $fit.depth + $params.fit.depth AS d}}",
    );
    project.build(&[]);
    assert_eq!(project.status(&["-p", "fit.rate=1"]), ["q fresh"]);
    assert_eq!(project.status(&["-p", "fit.depth=3"]), ["q stale param fit.depth: 2 -> 3"]);
    assert_eq!(project.csv("q", &[]), "d\n4\n");
}

#[test]
fn mistakes_in_with_are_named() {
    for (with, cause) in [
        ("{x: rwas}", "did you mean `rows`?"),
        ("{x: 0.5}", "put a value under `params`"),
        ("{x: rows, z: rows}", "`with` binds `z`, which the code of stage `s` does not take"),
        ("{x: rows, out: rows}", "`with` cannot bind `out`"),
        ("{x: two.c}", "`two` has no out `c`"),
        ("{x: s}", "the stages form a cycle: s -> s"),
    ] {
        let stages = format!("stages:\n  two: {{run: x, out: [a, b]}}\n  s: {{python: 'm.py:f', with: {with}}}");
        let project = Project::new(&format!("sources: {{rows: m.py}}\n{stages}")).with("m.py", "def f(x): pass");
        project.ckb(&["status"]).exits(2).says(cause).says("ckb.yaml:4");
    }
}

fn in_three_places() -> Project {
    Project::new("include: [models/*.sql, train/*.yaml]\nstages: {wide: {sql: models/doubled.sql, out: wide.parquet}}")
        .with("models/kept.sql", "SELECT x FROM rows\nWHERE x > $least")
        .with("models/doubled.sql", "SELECT 2 * x AS x FROM kept")
        .with("data/rows.csv", "x\n1\n2\n")
        .with(
            "train/stages.yaml",
            "include: [ckb.yaml]\nparams: {least: 1}\nsources: {rows: data/rows.csv}\nstages:\n  last: {sql: SELECT x FROM wide}",
        )
}

#[test]
fn included_files_share_one_set_of_names_with_paths_from_the_project() {
    let project = in_three_places();
    assert_eq!(project.ckb(&["build", "--json"]).ok().json()["stages"].as_array().unwrap().len(), 3);
    assert_eq!(project.ckb(&["show", "last", "--json"]).ok().json(), json!([{"x": 4}]));
    project.edit("models/kept.sql", "x >", "x >=");
    assert_eq!(project.status(&["kept"]), ["kept stale query changed"]);
}

#[test]
fn a_mistake_in_an_included_file_is_shown_there() {
    for (file, old, new, cause) in [
        ("train/stages.yaml", "FROM wide", "FROM wdie", "train/stages.yaml:5: unknown table `wdie`"),
        (
            "train/stages.yaml",
            "last:",
            "Wide:",
            "train/stages.yaml:5: stage `Wide` has the same name as stage `wide` in ckb.yaml",
        ),
        ("train/stages.yaml", "least: 1", "kept: 1", "models/kept.sql: stage `kept` has the same name as param `kept`"),
        (
            "train/stages.yaml",
            "include: [ckb.yaml]",
            "remote: x",
            "train/stages.yaml:1: an included file cannot have `remote`",
        ),
        ("train/stages.yaml", "data/rows.csv", "rows.csv", "train/stages.yaml:3: source `rows` is missing"),
        ("models/kept.sql", "$least", "$most", "models/kept.sql:2: unknown param `most`"),
        ("ckb.yaml", "train/*.yaml", "trian/*.yaml", "ckb.yaml:1: `include` finds no file at `trian/*.yaml`"),
        ("ckb.yaml", "train/*.yaml", "data/*", "`include` cannot take data/rows.csv"),
    ] {
        let project = in_three_places();
        project.edit(file, old, new);
        project.ckb(&["status"]).exits(2).says(cause);
    }
}
