//! The commands that show what has been built.

use serde_json::json;

use crate::commands::{VARYING, transcript};
use crate::project::Project;

const SHOP: &str = r#"
    params: {most: 300, rate: 0.5}
    sources: {offers: offers.csv}
    stages:
      cheap:
        sql: SELECT id, name, price FROM offers WHERE price <= $most
      totals:
        sql: SELECT count(*) AS n, sum(price) * $rate AS tax FROM cheap
      notes:
        run: echo "most is $most"; seq 3 | sed "s/2/$most/" > "$out"
        out: notes.txt
      both:
        run: cp "$notes" "$totals" "$out"
    "#;

fn shop() -> Project {
    let offers = "id,name,price,day\n1,りんご,100,2024-01-31\n2,=1+1,250,\n3,\u{1b}[31mred,400,2024-02-01\n4,tea,100,2024-02-01\n";
    let project = Project::new(SHOP).with("offers.csv", offers);
    project.build(&[]);
    project
}

macro_rules! assert_transcript {
    ($project:expr, $($line:expr),+ $(,)?) => {
        insta::with_settings!({filters => VARYING, omit_expression => true}, { insta::assert_snapshot!(transcript(&$project, &[$($line),+])) })
    };
}

#[test]
fn show_and_sql() {
    assert_transcript!(
        shop(),
        "ckb show offers",
        "ckb show offers --stats",
        "ckb show totals --stats --json",
        "ckb show notes --stats",
        "ckb sql 'SELECT o.name, c.price FROM offers o LEFT JOIN cheap c USING (id) WHERE o.price <= $most ORDER BY id'",
        "echo '-- tax\nSELECT * FROM totals' | ckb sql - --json",
        "ckb sql 'SELECT * FROM cheap' -p most=1",
        "ckb sql 'SELECT prize FROM cheap'",
        "ckb sql 'SELECT * FROM cheep'",
        "ckb sql 'DROP TABLE cheap'",
    );
}

#[test]
fn diff() {
    assert_transcript!(
        shop(),
        "ckb diff cheap",
        "sed -i 's/4,tea,100/4,Tea,120/; s/^1,.*/5,new,1,/' offers.csv; sed -i 's/name, price FROM/name, price, day FROM/' ckb.yaml; ckb diff cheap",
        "ckb build 2> /dev/null; ckb build -p most=500 2> /dev/null > /dev/null; ckb diff cheap",
        "ckb diff cheap --key ID",
        "ckb diff cheap --key id --json | tr -d ' \\n'",
        "ckb diff cheap --key di",
        "ckb diff totals --against most=500 --limit 0",
        "ckb diff notes --against most=500",
        "ckb diff both --against most=500",
        "ckb diff cheap --against most=7",
        "ckb diff notes --against rate=1",
    );
}

#[test]
fn diff_counts_copies_and_sees_order_nulls_and_types() {
    let project = Project::new("sources: {t: t.jsonl}\nstages: {q: {sql: SELECT * FROM t}}");
    let compare = |before: &str, after: &str, arguments: &[&str]| {
        for rows in [before, after] {
            project.write("t.jsonl", rows);
            project.build(&[]);
        }
        project.ckb(&[&["diff", "q", "--json"], arguments].concat())
    };
    let (one, two) = (r#"{"k": 1, "l": [1], "s": ""}"#, r#"{"k": null, "l": [], "s": null}"#);
    let rows = compare(&[one, two, two].concat(), &[one, one, one, two].concat(), &[]).ok().json()["rows"].clone();
    assert_eq!(rows, json!({"before": 3, "after": 4, "reordered": false, "added": 2, "removed": 1}));
    assert_eq!(compare(&[one, two].concat(), &[two, one].concat(), &[]).ok().json()["rows"]["reordered"], true);
    let changed =
        compare(&[one, two].concat(), &[one, &two.replace("[]", "[7]")].concat(), &["--key", "k"]).ok().json();
    assert_eq!(changed["examples"]["changed"], json!([{"k": null, "column": "l", "before": "[]", "after": "[7]"}]));
    let grown =
        compare(r#"{"k": 1, "m": {"x": 1}}"#, r#"{"k": 1, "m": {"x": 1, "y": 2}}"#, &["--key", "k"]).ok().json();
    assert_eq!(grown["examples"]["changed"][0]["after"], r#"{"x":1,"y":2}"#);
    let retyped = compare(one, &one.replace("1,", "\"1\","), &[]).ok().json();
    assert_eq!(
        (&retyped["schema"], &retyped["rows"]["added"]),
        (&json!([{"column": "k", "before": "int64", "after": "string"}]), &json!(0))
    );
    compare(one, &[one, one].concat(), &["--key", "k"]).exits(1).says("the key is not unique in the current result");
}

#[test]
fn graph_and_accept() {
    assert_transcript!(
        shop(),
        "sed -i 's/price <= /price < 1 + /' ckb.yaml; ckb graph",
        "ckb graph totals --format mermaid",
        "ckb graph totals --format dot",
        "ckb graph cheap --json | tr -d ' \\n'",
        "ckb status > /dev/null 2> ../said; cut -c -18 ../said",
        "ckb accept cheap totals",
        "ckb log cheap | cut -c 22-",
        "ckb build",
    );
}

#[test]
fn times_come_from_the_history() {
    let project = Project::new(
        "params: {n: 1}\nstages: {a: {run: 'sleep 0.3; echo $n > $out/n'}, b: {run: 'sleep 0.2; cp $a/n $out'}}",
    );
    let stages = project.ckb(&["build", "--json"]).ok().json()["stages"].clone();
    let [a, b] = [0, 1].map(|stage| stages[stage]["seconds"].as_f64().unwrap());
    let estimate = project.ckb(&["status", "-p", "n=2", "--json"]).ok().json()["estimate"].clone();
    let saved = project.ckb(&["build", "--json"]).ok().says("the cache saved").json()["seconds_saved"].clone();
    for (found, expected) in [(&estimate["seconds"], a), (&estimate["at_most"], a + b), (&saved, a + b)] {
        assert!((found.as_f64().unwrap() - expected).abs() < 0.003, "{found} {expected}");
    }
}

#[test]
fn log_gives_the_output_of_the_result_in_use() {
    let project = Project::new("params: {n: 1}\nstages: {s: {run: 'echo one $n; true'}}");
    let output = |arguments: &[&str]| {
        project.ckb(&[&["build"], arguments].concat());
        project.ckb(&[&["log", "s", "--output"], arguments].concat()).ok().stdout
    };
    assert_eq!([output(&[]), output(&["-p", "n=2"]), output(&[])], ["one 1\n", "one 2\n", "one 1\n"]);
    project.edit("ckb.yaml", "one $n; true", "two $n; false");
    assert_eq!(output(&[]), "two 1\n");
    project.edit("ckb.yaml", "two $n; false", "one $n; true");
    assert_eq!(output(&[]), "one 1\n");
}

#[test]
fn export() {
    let project = shop();
    assert_transcript!(
        project,
        "ckb export cheap copies/cheap.csv; cat copies/cheap.csv",
        "ckb export totals copies/cheap.csv --json 2> /dev/null; cat copies/cheap.csv",
        "ckb export totals t.jsonl; cat t.jsonl",
        "ckb export cheap offers.csv",
        "ckb export cheap out/cheap.parquet",
        "ckb export cheap cheap.doc",
        "ckb export notes n.txt; ckb export both folder 2> /dev/null; ls folder",
        "ckb export notes n.csv",
        "echo mine > n.txt; ckb export notes n.txt --force",
    );
    project.edit(
        "ckb.yaml",
        "stages:",
        "stages:\n  odd: {sql: \"SELECT *, 12345678901234567 AS long, [1] AS l, 'NaN'::DOUBLE AS x FROM offers\"}",
    );
    project
        .shell("ckb build odd; ckb export odd o.xlsx; ckb export odd o.parquet; test -w o.parquet -a ! -L o.parquet");
    let check = "
        import openpyxl, pandas as pd
        sheet = openpyxl.load_workbook('o.xlsx').active
        print(len(pd.read_parquet('o.parquet')), sheet['D2'].value, *(f'{cell.data_type}:{cell.value}' for cell in sheet[3]))";
    assert_eq!(
        project.python(check),
        "4 2024-01-31 00:00:00 n:2 s:=1+1 n:250 n:None s:12345678901234567 s:[1] s:NaN\n"
    );
}

#[test]
fn the_report_works_in_a_browser_and_keeps_markup_as_text() {
    let project = Project::new(
        r#"
        params: {alpha: 1.0, label: '<b>x</b>'}
        sources: {t: t.csv}
        stages:
          table: {sql: 'SELECT * FROM t -- </code><script>document.title = 1</script>'}
          score: {python: 'f.py:score'}
          plot: {python: 'f.py:plot'}
          never: {run: 'cp $table $out'}
        "#,
    )
    .with_packages()
    .with("t.csv", "<i>x</i>\n<img src=x onerror=alert(1)>\n")
    .with(
        "f.py",
        "
        def score(table, alpha, label):
            return {'loss': abs(alpha - 10), '<u>n</u>': len(label)}
        def plot(out):
            from PIL import Image
            Image.new('RGB', (30, 20)).save(out / 'a.png')
            (out / 'b.svg').write_text('<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"7\" height=\"7\" onload=\"alert(1)\"/>')
        ",
    );
    project.build(&["score", "plot"]);
    project.ckb(&["sweep", "score", "--grid", "alpha=100,9,20", "--grid", "label=<s>,y"]).ok();
    assert_eq!(project.ckb(&["report"]).ok().stdout.trim_end(), project.root.join("ckb-report.html").to_str().unwrap());
    project.ckb(&["report"]).ok();
    project.ckb(&["report", "-o", "t.csv"]).exits(1).says("ckb did not write it");
    let seen = project.python(include_str!("report_in_browser.py"));
    let expected = json!({
        "title": "project · ckb",
        "requests": [],
        "complaints": [],
        "markup": 0,
        "cell": "<img src=x onerror=alert(1)>",
        "function": "def score(table, alpha, label):",
        "images": [30, 7],
        "colours": 3,
        "dots": [6, 6, 6, 6],
        "sorted": [["9.0", "9.0", "20.0", "20.0", "100.0", "100.0"], ["100.0", "100.0", "20.0", "20.0", "9.0", "9.0"]],
    });
    assert_eq!(serde_json::from_str::<serde_json::Value>(&seen).unwrap(), expected);
}
