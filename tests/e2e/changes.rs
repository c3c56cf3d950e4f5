//! One project, and each way in which its files, links and variables can change under it.

use crate::project::Project;

const PIPELINE: &str = r#"
    params: {n: 1}
    sources: {data: data, parts: 'parts/*.csv'}
    stages:
      first: {run: 'ran first; (cat $data/* $parts notes.txt later.txt || true; echo $REGION $n; sh step.sh) > $out 2>&1', out: out/first.txt, tools: [./tool]}
      query: {sql: query.sql}
      value: {python: 'stage.py:value'}
      last: {run: 'ran last; cat $first $query $value > $out', out: last.txt}
    "#;

fn project() -> Project {
    let project = Project::new(PIPELINE)
        .with("data/a", "a")
        .with("linked", "b")
        .with("parts/a.csv", "x\n1\n")
        .with("notes.txt", "c")
        .with("step.sh", "echo 1")
        .with("query.sql", "SELECT 1 AS x")
        .with("stage.py", "def value():\n    import helper\n    return helper.VALUE")
        .with("helper.py", "VALUE = 1");
    project.write_program("tool", "true");
    project.shell("ln -s ../linked data/link; ckb build");
    project
}

#[test]
fn each_kind_of_change_runs_the_stage_that_it_touches() {
    let project = project();
    for (change, stage) in [
        ("printf z > data/a", "first"),
        ("touch data/new", "first"),
        ("rm data/new; printf y > linked", "first"),
        ("ln -sf ../notes.txt data/link", "first"),
        ("cp parts/a.csv parts/b.csv", "first"),
        ("cp -p notes.txt old; printf d > notes.txt; touch -r old notes.txt", "first"),
        ("echo here > later.txt", "first"),
        ("echo echo 2 > step.sh", "first"),
        ("echo : >> tool", "first"),
        ("export REGION=east", "first"),
        ("export TZ=Asia/Tokyo", "first"),
        ("sed -i.old 's/n: 1/n: 2/' ckb.yaml", "first"),
        ("echo SELECT 2 AS x > query.sql", "query"),
        ("echo VALUE = 2 > helper.py", "value"),
        ("mkdir helper; echo VALUE = 3 > helper/__init__.py", "value"),
        ("rm $(ckb path last)", "last"),
    ] {
        project.build(&[]);
        let report: serde_json::Value = project.shell(&format!("{change}; ckb build --json")).parse().unwrap();
        let entry = report["stages"].as_array().unwrap().iter().find(|entry| entry["name"] == stage).unwrap();
        assert_eq!(entry["status"], "ran", "{change}");
    }
    for placed in ["last.txt", "out/first.txt"] {
        project.shell(&format!("rm {placed}; ckb build; test -e {placed}"));
    }
}
