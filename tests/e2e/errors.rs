//! Bad input: a clear error and exit code 2, before any stage runs.

use crate::project::{NOTHING, Project};

const GOOD: &str = "params:\n  limit: 1\nsources:\n  offers: data/offers.csv\nstages:\n  good: {run: 'ran good'}\n";

fn refusal(pipeline: &str, arguments: &[&str]) -> String {
    let project =
        Project::new(pipeline).with("data/offers.csv", "a\n1\n").with("bad.sql", "-- first\nSELECT *\nFROM ofers");
    let output = project.ckb(&[&["build"], arguments].concat()).exits(2);
    assert_eq!((project.ran(), output.stdout), (NOTHING.map(String::from).to_vec(), String::new()), "{pipeline}");
    output.stderr
}

#[test]
fn mistakes_in_the_pipeline() {
    let additions = [
        "  s: {run: [}",
        "  s:\n\trun: x",
        "  s:\n    run: echo a: b",
        "  good: {run: x}",
        "  Limit: {run: x}",
        "  out: {run: x}",
        "  my-stage: {run: x}",
        "stage: {}",
        "  s:\n    run: x\n    outs: y",
        "  s:\n    run: x\n    deps: [good]",
        "  s: {out: x}",
        "  s: {run: x, sql: SELECT 1}",
        "  s: {run: x, cpus: 0}",
        "  s: {run: x, always: yes}",
        "  s: {run: x, env: {A: b}}",
        "  s: {run: x, uses: [god]}",
        "  s: {run: x, tools: [no-such-tool]}",
        "  s:\n    sql: |\n      SELECT *\n      FROM ofers",
        "  s: {sql: bad.sql}",
        "  s: {sql: missing.sql}",
        "  s: {sql: SELECT $limt}",
        "  s:\n    sql: |\n      SELECT 1\n      FROM offers WHERE (\n      ORDER BY 1",
        "  s: {sql: DROP TABLE offers}",
        "  s: {sql: \"COPY offers TO 'x.csv'\"}",
        "  s: {sql: \"SELECT * FROM 'data/offers.csv'\"}",
        "  a: {sql: SELECT * FROM b}\n  b: {run: cat $c}\n  c: {run: cat out/a.parquet}",
        "  s: {sql: SELECT * FROM s}",
        "  a: {run: x, out: x.txt}\n  b: {run: y, out: ./x.txt}",
        "  s: {run: x, out: out/good/x.txt}",
        "  s: {run: x, out: a/../../x.txt}",
        "  s: {run: x, out: /tmp/x.txt}",
        "  s: {run: x, out: .ckb/x}",
        "  s: {run: x, out: ckb.yaml}",
        "  s: {run: x, out: data}",
        "  s: {sql: SELECT 1, out: x.csv}",
    ];
    let mut pipelines = additions.map(|addition| (addition.to_owned(), format!("{GOOD}{addition}\n"))).to_vec();
    for source in [
        "data/ofers.csv",
        "data/*.tsv",
        "{path: data/offers.csv, encodng: x}",
        "{path: a.csv, encoding: klingon}",
        "{path: a.csv, columns: {a: strng}}",
        "'**/*'",
        "out",
    ] {
        pipelines.push((format!("offers: {source}"), GOOD.replace("data/offers.csv", source)));
    }
    let transcript: String =
        pipelines.iter().map(|(shown, pipeline)| format!("{shown}\n{}\n", refusal(pipeline, &[]))).collect();
    insta::assert_snapshot!(transcript);
}

#[test]
fn mistakes_on_the_command_line() {
    let mistakes: [&[&str]; 8] = [
        &["god"],
        &["offers"],
        &["--force", "nope"],
        &["-p", "limt=2"],
        &["-p", "limit=many"],
        &["-p", "limit"],
        &["-j", "0"],
        &["-C", "nowhere"],
    ];
    let transcript: String = mistakes
        .iter()
        .map(|arguments| format!("$ ckb build {}\n{}\n", arguments.join(" "), refusal(GOOD, arguments)))
        .collect();
    insta::assert_snapshot!(transcript);
}

#[test]
fn outside_a_project_ckb_suggests_init() {
    Project::new("").ckb(&["-C", "..", "status"]).exits(2).says("there is no ckb.yaml").says("ckb init");
}

#[test]
fn an_empty_pipeline_is_no_success() {
    Project::new("").ckb(&["build"]).exits(2).says("the pipeline has no stages");
}

#[test]
fn mistakes_in_python_stages() {
    let code = "import functools\n\ndef fit(offers, limit):\n    pass\n\ndef slip(\n    ofers,\n):\n    pass\n\nmade = functools.partial(fit)\n";
    let additions = [
        "  s: {python: train.py}",
        "  s: {python: 'missing.py:fit'}",
        "  s: {python: 'train.py:fitt'}",
        "  s: {python: 'train.py:slip'}",
        "  s: {python: 'train.py:made'}",
        "  s: {python: 'broken.py:fit'}",
        "  s: {python: 'json:dumps'}",
        "  s: {python: 'train.py:fit', out: s.csv}",
        "  s: {python: 'train.py:fit'}\npython: python2.1",
        "  s: {python: 'train.py:fit'}\npython: 'false'",
    ];
    let refusal = |addition: &&str| {
        let project = Project::new(&format!("{GOOD}{addition}")).with("data/offers.csv", "a").with("train.py", code);
        project.write("broken.py", "def fit():\n    return (\n\nx = 1\n");
        let output = project.ckb(&["build"]).exits(2);
        assert_eq!(project.ran(), NOTHING);
        format!("{addition}\n{}\n", output.stderr)
    };
    let transcript: String = additions.iter().map(refusal).collect();
    insta::with_settings!({filters => [(r"\S*/false", "[false]")]}, { insta::assert_snapshot!(transcript) });
}

#[test]
fn a_mistake_is_a_document_under_json() {
    let project = Project::new("stages:\n  a: {rn: x}");
    let document = project.ckb(&["build", "--json"]).exits(2).says("unknown key `rn`").json();
    assert_eq!(document["error"], "unknown key `rn` in stage `a`");
    assert_eq!(
        (&document["hint"], &document["file"], &document["line"]),
        (&"did you mean `run`?".into(), &"ckb.yaml".into(), &2.into())
    );
    let document = project.ckb(&["status", "--json", "--chek"]).exits(2).json();
    assert_eq!(document["error"], "unexpected argument '--chek' found");
    assert_eq!(project.ckb(&["build", "--", "--json"]).exits(2).stdout, "");
}
