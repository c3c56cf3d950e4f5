//! Users' text stays text.

use crate::project::{NOTHING, Project};

const AWKWARD: &str = "it's \"x\" $(touch pwned) `touch pwned`; -- 売上 %41 #? \\ [a]*";

#[test]
fn awkward_text_in_a_param_a_file_name_and_the_projects_path_stays_text() {
    let file = format!("データ/{AWKWARD}.csv");
    let quoted = |text: &str| serde_json::json!(text).to_string();
    let project = Project::named(
        AWKWARD,
        &format!(
            r#"
            params: {{text: {}}}
            sources: {{table: {}, folder: データ}}
            stages:
              echoed: {{run: 'ran echoed; printf %s "$text" | cat - "$table" "$folder"* > "$out"', out: {}}}
              moved: {{run: 'ran moved; cd /; cat "$echoed" > "$out"', out: moved.txt}}
              first: {{sql: 'SELECT $text AS text, 名前 FROM "table" UNION SELECT $text, 名前 FROM folder'}}
              second: {{sql: 'SELECT * FROM first WHERE text = $text'}}
            "#,
            quoted(AWKWARD),
            quoted(&file),
            quoted(&format!("-{AWKWARD}.txt")),
        ),
    )
    .with(&file, "名前\n太郎\n");
    assert_eq!(project.build(&[]), ["echoed", "moved"]);
    assert_eq!(project.read("moved.txt"), format!("{AWKWARD}名前\n太郎\n名前\n太郎\n"));
    assert_eq!(
        project.ckb(&["show", "second", "--json"]).ok().json(),
        serde_json::json!([{"text": AWKWARD, "名前": "太郎"}])
    );
    assert_eq!(project.build(&["-p", &format!("text={AWKWARD}")]), NOTHING);

    for text in ["'; DROP TABLE first; --", "a''b\\'", "$text\nx=y"] {
        let param = format!("text={text}");
        project.build(&["-p", &param]);
        assert_eq!(project.ckb(&["show", "second", "--json", "-p", &param]).ok().json()[0]["text"], text);
        assert!(project.ckb(&["show", "moved", "-p", &param]).ok().stdout.starts_with(text));
    }
    assert_eq!(project.shell("find .. -name pwned"), "");
}

#[test]
fn control_codes_in_cells_do_not_reach_the_terminal() {
    let project = Project::new("sources: {t: t.csv}").with("t.csv", "a,b\n\"\u{1b}[2J\n\",売上\n");
    assert_eq!(
        project.ckb(&["show", "t"]).ok().stdout,
        "a            b\nstring       string\n\\u{1b}[2J\\n  売上\n1 row, 19 B\n"
    );
}

#[test]
fn a_glob_with_a_blank_reaches_its_files_in_and_out_of_quotes() {
    let project = Project::named(
        "my project",
        r#"
        sources: {logs: "my data/day *.txt"}
        stages:
          bare: {run: 'cat $logs > "$out"', out: bare.txt}
          moved: {run: 'cd /; cat $logs > "$out"', out: moved.txt}
          quoted: {run: 'echo "$logs" > "$out"', out: quoted.txt}
        "#,
    );
    project.write("my data/day 1.txt", "1");
    project.write("my data/day 2.txt", "2");
    project.write("my_data/day_3.txt", "3");
    project.build(&[]);
    assert_eq!(
        ["bare.txt", "moved.txt", "quoted.txt"].map(|out| project.read(out)),
        ["12", "12", "my data/day *.txt\n"]
    );
}
