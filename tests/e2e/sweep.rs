//! `ckb sweep`.

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::commands::{VARYING, transcript};
use crate::project::{NOTHING, Output, Project, wait_until};

const GRID: [&str; 6] = ["sweep", "score", "--grid", "alpha=0.1,1,10", "--grid", "depth=1,2,3,4"];

fn project() -> Project {
    Project::new(
        r#"
        params: {alpha: 1.0, depth: 1, unused: a}
        stages:
          base: {python: 'a.py:base'}
          fit: {python: 'a.py:fit'}
          score: {python: 'a.py:score'}
        "#,
    )
    .with(
        "a.py",
        "
        def base():
            RAN(base)
            return 10
        def fit(base, alpha):
            RAN(fit)
            return base / alpha
        def score(fit, depth):
            RAN(score)
            return {'rmse': abs(fit - 3 * depth), 'r2': depth / 7 if depth < 9 else float('nan'), 'details': [1]}",
    )
}

#[test]
fn in_a_three_by_four_sweep_each_distinct_key_runs_once() {
    let project = project();
    let document = project.ckb(&[&GRID[..], &["--json"]].concat()).ok().json();
    assert_eq!(project.ran(), [vec!["base"], vec!["fit"; 3], vec!["score"; 12]].concat());
    assert_eq!(document["ran"], json!({"base": 1, "fit": 3, "score": 12}));
    let point = &document["points"][6];
    assert_eq!(
        [&point["params"], &point["status"], &point["metrics"]["rmse"]],
        [&json!({"alpha": 1.0, "depth": 3}), &json!("ok"), &json!(1.0)]
    );
    assert_eq!(project.ckb(&["path", "score", "-p", "depth=3"]).ok().stdout.trim_end(), point["path"]);
    assert!(!project.exists("out"));

    project.ckb(&GRID).ok();
    assert_eq!(project.ran(), NOTHING);
    project.ckb(&["sweep", "score", "--grid", "alpha=1e0,1,2", "--grid", "depth=1,2"]).ok();
    assert_eq!(project.ran(), ["fit", "score", "score"]);
}

#[test]
fn points_whose_inputs_come_out_equal_share_a_run() {
    let project = project();
    project.edit("a.py", "base / alpha", "base");
    project.ckb(&GRID).ok();
    assert_eq!(project.ran(), [vec!["base"], vec!["fit"; 3], vec!["score"; 4]].concat());
}

#[test]
fn how_a_sweep_looks() {
    let project = project().with("points.jsonl", "\u{feff}{\"alpha\": 2, \"depth\": 3}\r\n\r\n{\"depth\": 2}\r\n");
    let lines = [
        "ckb sweep score --grid alpha=1,0 --grid depth=1,3 -j1 2>&1 > ../table | grep -v '^  '; cat ../table",
        "ckb sweep score --grid depth=9,3,1 --sort r2 2> /dev/null",
        "ckb sweep score --grid depth=9,3,1 --sort rmse:max --format csv 2> /dev/null",
        "ckb sweep score --points - < points.jsonl 2> /dev/null",
        "ckb sweep fit --grid alpha=1 --json",
        "ckb sweep score --grid unused=a,b -p depth=3",
        "ckb sweep score --grid depth=1 --sort rsme",
        "ckb sweep score --grid alpah=1",
        "ckb sweep score --grid alpha=1,x",
        "ckb sweep score --grid alpha=1 --grid alpha=2",
        "ckb sweep score --points points.jsonl --grid depth=1",
        "printf '{}\\n[1]\\n' | ckb sweep score --points -",
        "n=$(seq -s, 1000 | sed 's/,$//'); ckb sweep score --grid alpha=$n --grid depth=$n --grid unused=$n",
    ];
    insta::with_settings!({filters => VARYING}, { insta::assert_snapshot!(transcript(&project, &lines)) });
}

#[test]
fn a_failed_point_does_not_stop_the_others() {
    let project = project();
    let document = project.ckb(&["sweep", "score", "--grid", "alpha=0,1,2", "--json", "-j1"]).exits(1).json();
    let points = document["points"].as_array().unwrap();
    assert_eq!(Vec::from_iter(points.iter().map(|point| &point["status"])), ["failed", "ok", "ok"]);
    assert_eq!([&points[0]["stage"], &points[0]["path"]], [&json!("fit"), &json!(null)]);
    assert!(points[0]["output"].as_str().unwrap().contains("ZeroDivisionError"));
}

#[test]
fn an_interrupted_sweep_runs_only_what_is_missing() {
    let project = Project::new(
        r#"
        params: {n: 0}
        stages:
          s: {run: 'echo $n >> "$RUNS"; until [ $n -lt 3 ] || [ -e "$OUTSIDE/go" ]; do sleep 0.01; done'}
        "#,
    );
    let arguments = ["sweep", "s", "--grid", "n=1,2,3,4", "-j1"];
    let sweep = project.spawn(&arguments);
    wait_until("the third point runs", || project.ran().contains(&"3".into()));
    kill_process(Pid::from_child(&sweep), Signal::INT).unwrap();
    Output::of(sweep).exits(130);
    project.write("../go", "");
    project.ckb(&arguments).ok();
    assert_eq!(project.ran(), ["3", "4"]);
}

#[test]
fn metrics_come_from_a_one_row_table_or_a_folder_and_grids_take_any_value() {
    let project = Project::new(
        r#"
        params: {train: {depth: 1}, layers: [1], zip: '1'}
        stages:
          row: {sql: 'SELECT $train.depth * 2 AS twice, array_length($layers) AS layers, $zip AS code'}
          folder: {run: 'echo "{\"train\": $train, \"n\": 1}" > $out/metrics.json'}
        "#,
    );
    let point =
        |arguments: &[&str]| project.ckb(&[&["sweep", "--json"], arguments].concat()).ok().json()["points"][1].clone();
    let row = point(&["row", "--grid", "train.depth=4", "--grid", "zip=007", "--grid", "layers=[8],[8,8]"]);
    assert_eq!(row["params"], json!({"train.depth": 4, "zip": "007", "layers": [8, 8]}));
    assert_eq!(row["metrics"], json!({"twice": 8, "layers": 2, "code": "007"}));
    assert_eq!(point(&["folder", "--grid", "train.depth=1,2"])["metrics"], json!({"train.depth": 2, "n": 1}));
}

#[test]
fn the_scalars_of_a_dict_with_an_array_are_metrics_too() {
    let project = Project::new("params: {n: 0}\nstages: {s: {python: 'a.py:s'}}").with_packages();
    project.write(
        "a.py",
        "import numpy\ndef s(n): return {'acc': numpy.float64(n), 'status': 'fine', 'matrix': numpy.eye(2)}",
    );
    let printed = project.ckb(&["sweep", "s", "--grid", "n=1", "--format", "csv"]).ok().stdout;
    assert!(printed.starts_with("n,acc,metric_status,status,path\n1,1.0,fine,ok,"), "{printed}");
}

#[test]
fn nested_metrics_show_by_their_keys() {
    let project = Project::new(
        "params: {n: 1}\nstages: {plain: {python: 'm.py:plain'}, pickled: {python: 'm.py:pickled'}}",
    )
    .with(
        "m.py",
        "def plain(n): return {'auc': {'test': n / 4, 'folds': [1]}}\ndef pickled(n): return {**plain(n), 'raw': b''}",
    );
    for stage in ["plain", "pickled"] {
        let swept = project.ckb(&["sweep", stage, "--grid", "n=1,2", "--sort", "auc.test", "--json"]).ok().json();
        assert_eq!(swept["points"][0]["metrics"], serde_json::json!({"auc.test": 0.5}));
        let changes = project.ckb(&["diff", stage, "--against", "n=2"]).ok().stdout;
        assert!(changes.contains("metric auc.test: 0.5 -> 0.25"), "{changes}");
    }
}
