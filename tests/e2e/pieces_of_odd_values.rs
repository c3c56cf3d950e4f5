//! Values and patterns that are awkward or wrong.

use crate::project::Project;

#[test]
fn any_value_is_text_to_the_code_and_stays_in_its_folder() {
    let long = "長".repeat(200);
    let values = [
        "",
        "..",
        "../../up",
        "/abs",
        "a b",
        "A B",
        "null",
        "日本",
        "$(touch x)",
        "it's",
        "a=b,c",
        "-rf",
        "*",
        &long,
        &format!("{long}!"),
    ];
    let project = Project::new(
        r#"
        sources: {rows: rows.json}
        stages:
          echoed: {each: {k: rows}, run: 'printf "<%s>" "$k" > "$out"', out: 'echo/{k}/v.txt'}
          counted: {each: {k: rows}, sql: 'SELECT count(*) AS n, bool_and(k IS NOT DISTINCT FROM $k) AS same FROM rows'}
          total: {sql: 'SELECT count(DISTINCT k) AS kinds, sum(n) AS n, bool_and(same) AS same FROM counted'}
          all: {run: 'cat "$echoed"* > $out', out: all.txt}
        "#,
    );
    let rows =
        Vec::from_iter(values.iter().map(|k| serde_json::json!({"k": k})).chain([serde_json::json!({"k": null})]));
    project.write("rows.json", &serde_json::json!([&rows[..], &rows[..1]].concat()).to_string());
    project.ckb(&["build"]).ok().never_says("warning");
    assert_eq!(project.csv("total", &[]), format!("kinds,n,same\n{},{},true\n", values.len(), values.len() + 2));
    assert!(values.iter().all(|value| project.read("all.txt").contains(&format!("<{value}>"))));
    assert_eq!(
        project.shell("ls echo | wc -l; ls out/counted | wc -l; ls | xargs"),
        format!("{0}\n{0}\nall.txt ckb.yaml echo out rows.json\n", values.len() + 1)
    );
    for value in ["..", "a=b,c", "日本", "../../up"] {
        assert_eq!(project.ckb(&["show", &format!("echoed@{value}")]).ok().stdout, format!("<{value}>"));
    }
    project.ckb(&["build"]).ok().says("0 ran");
}

#[test]
fn mistakes_are_named() {
    for (pipeline, code, cause) in [
        ("params: {k: [1, 1]}\nstages: {s: {each: k, run: ':'}}", 2, "has the value 1 twice"),
        ("params: {k: [[1]]}\nstages: {s: {each: k, run: ':'}}", 2, "cannot name a piece"),
        ("params: {k: 1}\nstages: {s: {each: {j: k}, run: ':'}}", 2, "the param `k` is no list"),
        ("stages: {s: {each: k, run: ':'}}", 2, "no input of stage `s` has the axis `k`"),
        ("params: {k: [1], j: [1]}\nstages: {s: {each: [k, j], run: ':', out: '{k}.txt'}}", 2, "lacks the axis `j`"),
        (
            "params: {k: [a, a_b], j: [c, b_c]}\nstages: {s: {each: [k, j], run: ':', out: 'o/{k}_{j}'}}",
            2,
            "would both be placed at o/a_b_c",
        ),
        (
            "sources: {f: 'in/{a}_{b}.csv'}\nstages: {s: {each: [a, b], sql: SELECT * FROM f}}",
            2,
            "in/x_y_z.csv fits the path in two ways",
        ),
        ("sources: {f: 'in/{n:int}.csv'}\nstages: {s: {each: n, sql: SELECT * FROM f}}", 2, "both stand for 1"),
        ("sources: {f: 'none/{n}.csv'}\nstages: {s: {each: n, sql: SELECT * FROM f}}", 2, "matches nothing"),
        (
            "sources: {f: 'in/{n}.csv'}\nstages: {s: {each: n, window: {f: 7 days}, sql: SELECT * FROM f}}",
            2,
            "is no date",
        ),
        ("sources: {f: in/1.csv}\nstages: {s: {each: {colum: f}, sql: SELECT * FROM f}}", 1, "did you mean `column`?"),
        (
            "params: {k: [1]}\nstages: {s: {each: k, sql: SELECT 2 AS k}, all: {sql: SELECT * FROM s}}",
            1,
            "has a column `k` with other values",
        ),
        (
            "params: {k: []}\nstages: {s: {each: k, sql: SELECT 1 AS x}, all: {sql: SELECT * FROM s}}",
            1,
            "`s` has no pieces to gather",
        ),
        ("params: {k: []}\nstages: {s: {each: k, run: ':'}, all: {run: 'ls \"$s\"'}}", 0, "`s` has no pieces"),
        ("sources: {f: 'in/x{n:int}.csv'}\nstages: {s: {each: n, sql: SELECT * FROM f}}", 0, "leaves out in/x_y_z.csv"),
    ] {
        let project = Project::new(pipeline);
        ["x_y_z", "1", "01", "x5"].iter().for_each(|name| project.write(&format!("in/{name}.csv"), "column\n1\n"));
        project.ckb(&["build"]).exits(code).says(cause);
    }
}

#[test]
fn too_many_pieces_are_refused_before_any_runs() {
    let list = Vec::from_iter(0..1001);
    let project =
        Project::new(&format!("params: {{a: {list:?}, b: {list:?}}}\nstages: {{s: {{each: [a, b], sql: SELECT 1}}}}"));
    project.ckb(&["build"]).exits(2).says("more than 1000000 pieces");
}

#[test]
fn types_and_columns_that_differ_between_pieces_are_widened() {
    let project = Project::new("sources: {f: 'in/{n:int}.csv'}\nstages: {all: {sql: SELECT * FROM f}}")
        .with("in/2.csv", "a,b,c\n1,1,\n")
        .with("in/10.csv", "a,b,c,d\n1.5,x,2026-01-01,true\n");
    project.build(&[]);
    assert_eq!(project.csv("all", &[]), "n,a,b,c,d\n2,1.0,1,,\n10,1.5,x,2026-01-01,true\n");
}

#[test]
fn braces_keep_the_meaning_that_they_had() {
    let project = Project::new(
        "sources: {f: 'in/{a,b}.csv', g: '{x}.csv'}\nstages: {s: {sql: SELECT * FROM f UNION ALL SELECT * FROM g, out: '{day}.parquet'}}",
    );
    ["in/a", "in/b", "in/c", "{x}"].iter().for_each(|name| project.write(&format!("{name}.csv"), "v\n1\n"));
    project.build(&[]);
    assert_eq!(project.csv("{day}.parquet", &[]), "v\n1\n1\n1\n");
}
