//! Stages with several outs, and what their consumers depend on.

use serde_json::json;

use crate::project::{NOTHING, Project};

fn training() -> Project {
    Project::new(
        r#"
        params: {size: 1, score: 5}
        stages:
          train:
            run: |
              ran train; echo "model $size" > models/model.txt
              echo "{\"auc\": {\"test\": 0.$score}}" > "$out_metrics"; printf 'a\n%s\n' $size > "$out_rows"
            out: {model: models/model.txt, metrics: reports/metrics.json, rows: reports/rows.csv}
          by_path: {run: 'ran by_path; cat models/model.txt > $out', out: models/copy.txt}
          by_name: {run: 'ran by_name; cat "$train.metrics" > $out', out: reports/copy.json}
          bound: {run: 'ran bound; cat "$it" > $out', with: {it: train.model}, out: bound.txt}
          function: {python: "m.py:auc"}
          query: {sql: SELECT a FROM train.rows}
        "#,
    )
    .with("m.py", "def auc(train):\n    RAN(function)\n    return train.metrics['auc']['test']")
}

#[test]
fn a_consumer_depends_only_on_the_members_that_it_reads() {
    let project = training();
    assert_eq!(project.build(&[]), ["bound", "by_name", "by_path", "function", "train"]);
    project.edit("ckb.yaml", "score: 5", "score: 6");
    assert_eq!(project.build(&[]), ["by_name", "function", "train"]);
    project.edit("ckb.yaml", "size: 1", "size: 2");
    let stages = project.ckb(&["build", "--json"]).ok().stages();
    assert!(stages.contains(&"by_path ran input train.model changed".to_owned()), "{stages:?}");
    assert_eq!(project.ran(), ["bound", "by_path", "train"]);
    assert_eq!(
        ["models/model.txt", "models/copy.txt", "bound.txt", "reports/copy.json", "out/function.json"]
            .map(|out| project.read(out)),
        ["model 2\n", "model 2\n", "model 2\n", "{\"auc\": {\"test\": 0.6}}\n", "0.6\n"]
    );
    assert_eq!(project.csv("query", &[]), "a\n2\n");
}

#[test]
fn commands_take_a_member_by_name_or_by_path() {
    let project = training().with_packages();
    let outs = &project.ckb(&["build", "reports/rows.csv", "--json"]).ok().json()["targets"]["train"]["outs"];
    assert_eq!(outs["metrics"]["value"], json!({"auc": {"test": 0.5}}));
    assert_eq!(outs["model"]["out"], json!(project.root.join("models/model.txt")));
    assert_eq!(project.ckb(&["show", "train.model"]).ok().stdout, "model 1\n");
    assert_eq!(
        project.ckb(&["show", "train", "--json"]).ok().json(),
        json!(["models/model.txt", "reports/metrics.json", "reports/rows.csv"])
    );
    assert_eq!(project.shell(r#"cat "$(ckb path train)/model.txt" "$(ckb path train.model)""#), "model 1\nmodel 1\n");
    assert_eq!(project.shell("ckb sql 'SELECT a + 1 AS b FROM train.rows' --format csv"), "b\n2\n");
    project.ckb(&["show", "train.modle"]).exits(2).says("did you mean `model`?");
    project.ckb(&["sql", "SELECT * FROM train"]).exits(2).says("`train` has several outs");

    let swept =
        project.ckb(&["sweep", "train", "--grid", "score=5,7", "--sort", "metrics.auc.test", "--json"]).ok().json();
    assert_eq!(swept["points"][0]["metrics"], json!({"auc.test": 0.7}));
    let changes = project.ckb(&["diff", "train", "--against", "score=7"]).ok().stdout;
    assert!(changes.ends_with("metric auc.test: 0.7 -> 0.5 (-0.2)\nfile reports/metrics.json changed\n"), "{changes}");
    assert_eq!(project.ckb(&["log", "train", "--json"]).ok().json()["runs"][0]["metrics"], json!({"auc.test": 0.7}));
    project.ckb(&["report", "-o", "report.html"]).ok();
    assert!(project.read("report.html").contains("<td>auc.test</td>"));
    let loaded = project.python_with_ckb("print(ckb.build('train').metrics, ckb.build('train.metrics', score=7))");
    assert_eq!(loaded, "{'auc': {'test': 0.5}} {'auc': {'test': 0.7}}\n");
}

#[test]
fn members_travel_and_are_collected_one_by_one() {
    let project = training();
    let remote = project.outside.join("remote");
    let project = project.with_env("CKB_REMOTE", remote.to_str().unwrap());
    project.build(&["--push"]);
    let colleague = project.colleague(&project.read("ckb.yaml")).with("m.py", &project.read("m.py"));
    colleague.edit("ckb.yaml", "cat models/model.txt", "tac models/model.txt");
    assert_eq!(colleague.build(&["by_path"]), ["by_path"]);
    assert_eq!(colleague.shell("find .ckb/objects -name '*.json' -o -name '*.csv'"), "");

    let project = project.with_env("CKB_REMOTE", "");
    project.ckb(&["gc", "--older-than", "0s"]).ok();
    project.shell(r#"rm "$(ckb path train.rows)""#);
    assert_eq!(project.build(&["--force", "by_path", "by_path"]), ["by_path"]);
    assert_eq!(project.build(&["train"]), ["train"]);
}

#[test]
fn a_function_gets_its_outs_as_a_dict_and_must_make_each() {
    let project = Project::new("stages: {fit: {python: 'm.py:fit', out: [a/model.txt, a/model.json, b/plots]}}").with(
        "m.py",
        "def fit(out):\n    out['model_txt'].write_text('m')\n    out['model_json'].write_text('1')\n    out['plots'].mkdir()",
    );
    project.build(&[]);
    assert_eq!(project.shell("cat a/model.txt a/model.json; ls b"), "m1plots\n");
    project.edit("m.py", "out['plots'].mkdir()", "pass");
    project.ckb(&["build"]).exits(1).says("it ended without making its out, b/plots");
}

#[test]
fn returned_items_are_members_of_any_form() {
    let project = Project::new(
        r#"
        stages:
          split: {python: "m.py:split", returns: [rows, scaler, facts], out: {facts: facts.json}}
          count: {sql: SELECT count(*) AS n FROM split.rows}
          scaled: {python: "m.py:scale", with: {frame: split.rows, by: split.scaler}}
        "#,
    )
    .with_packages()
    .with(
        "m.py",
        "
        import pandas as pd
        class Scaler:
            def apply(self, x): return x * 2
        def split(): return pd.DataFrame({'x': [1, 2]}), Scaler(), {'seed': 1}
        def scale(frame, by):
            RAN(scaled)
            return int(by.apply(frame.x.sum()))
        ",
    );
    project.build(&[]);
    assert_eq!(
        project.shell("ls out/split facts.json; cat out/scaled.json"),
        "facts.json\n\nout/split:\nrows.parquet\nscaler.pkl\n6\n"
    );
    project.edit("m.py", "'seed': 1", "'seed': 2");
    project.build(&[]);
    project.edit("m.py", "x * 2", "x * 3");
    assert_eq!((project.value("scaled"), project.csv("count", &[])), (json!(9), "n\n2\n".into()));
    project.edit("m.py", ", {'seed': 2}", "");
    project
        .ckb(&["build"])
        .exits(1)
        .says("it returned 2 items, and the stage expects a tuple of 3: rows, scaler, facts");
}

#[test]
fn a_forgotten_member_is_named_with_what_to_add() {
    let project = training();
    project.edit("ckb.yaml", "cat models/model.txt", "cat $(echo models)/model.tx$(echo t)");
    project.ckb(&["build", "by_path"]).exits(1).says("add `uses: [train.model]`");
    project.edit("ckb.yaml", "out: models/copy.txt", "out: models/copy.txt, uses: [train.model]");
    project.build(&["by_path"]);
    assert_eq!(project.read("models/copy.txt"), "model 1\n");
}

#[test]
fn the_users_folder_at_an_out_is_there_for_the_stage_in_every_build() {
    let script = "import os, sys\nassert os.path.isdir('reports')\nopen('reports/m.txt', 'w').write(sys.argv[1])";
    for (set_up, command) in [
        ("mkdir reports", "python3 s.py $n"),
        ("mkdir reports; echo old > reports/m.txt", "python3 s.py $n"),
        ("mkdir reports; touch reports/.gitkeep", "printf $n > m.txt; cp m.txt reports"),
        ("mkdir -p reports/plots; touch reports/plots/.gitkeep", "touch reports/plots/a; printf $n > reports/m.txt"),
        ("mkdir reports; touch reports/.gitkeep", "mkdir reports; printf $n > reports/m.txt"),
        ("mkdir reports; echo old > reports/m.txt", "mkdir new; printf $n > new/m.txt; mv new reports"),
        ("true", "mkdir new; printf $n > new/m.txt; cp -r new reports"),
    ] {
        let project = Project::new(&format!("params: {{n: 1}}\nstages: {{s: {{run: '{command}', out: reports}}}}"))
            .with("s.py", script);
        project.shell(set_up);
        project.build(&["--overwrite"]);
        project.edit("ckb.yaml", "n: 1", "n: 2");
        assert_eq!(project.build(&[]), NOTHING);
        assert_eq!(project.read("reports/m.txt"), "2", "{set_up}: {command}");
    }
}

#[test]
fn mistakes_in_outs_are_named() {
    for (stage, cause) in [
        ("{run: x, out: []}", "`out` is empty"),
        ("{run: x, out: [a, a]}", "stage `s` has two outs named `a`"),
        ("{run: x, out: [a, a/b]}", "the outs of stages `s.a` and `s.b` overlap"),
        ("{run: x, out: {a-b: c}}", "`a-b` cannot be the name of an out"),
        ("{run: x, out: [a, ../b]}", "leaves the project"),
        ("{run: x, returns: [a]}", "`returns` is for python stages"),
        ("{sql: SELECT 1, out: [a.parquet]}", "`s` is a query, which has one out"),
        ("{python: 'm.py:f', returns: [a, b], out: [c.json]}", "stage `s` returns 2 items, and has 1 outs"),
        ("{python: 'm.py:f', returns: [a], out: {b: c.json}}", "stage `s` does not return `b`"),
        ("{python: 'm.py:f', out: [a.csv, b.json]}", "the out of stage `s.a` must end in .parquet, .json or .pkl"),
        ("{python: 'm.py:g', returns: [a]}", "has `returns`, and its function takes `out`"),
    ] {
        let project = Project::new(&format!("stages:\n  s: {stage}")).with("m.py", "def f(): pass\ndef g(out): pass");
        project.ckb(&["status"]).exits(2).says(cause).says("ckb.yaml:2");
    }
}
