//! What an earlier ckb stored opens whole, and what a later one stored is left alone.

use serde_json::json;

use crate::project::{NOTHING, Project, repository};

/// `tests/stores/README.md` says what is in it. It is never written again.
fn stored(format: u32) -> Project {
    let project = Project::new("");
    project.shell(&format!("tar -xzf '{}/tests/stores/format-{format}.tar.gz'", repository().display()));
    project
}

#[test]
fn a_store_of_format_1_opens_whole() {
    let project = stored(1);
    assert_eq!(project.ckb(&["verify", "--json"]).ok().json()["damaged"], json!([]));
    let stages = ["tree", "text", "value", "accepted"];
    // Were any key encoded in another way, its stage would be stale.
    assert_eq!(project.status(&stages), stages.map(|stage| format!("{stage} fresh")));
    project.ckb(&[&["build"], &stages[..]].concat()).ok().never_says("warning");
    project.shell("test -x out/tree/tool -a -d out/tree/empty -a -L out/tree/link");
    assert_eq!((project.read("text.txt"), project.value("value")), ("x\n1\n2\n".into(), json!({"n": 1})));
    assert_eq!(project.ckb(&["show", "value", "-p", "n=2", "--json"]).ok().json(), json!({"n": 2}));
    assert_eq!(project.csv("kept", &[]), "x\n7\n");
    let runs = project.ckb(&["log", "--json"]).ok().json()["runs"].as_array().unwrap().clone();
    let run = |name: &str| runs.iter().find(|run| run["name"] == name).unwrap();
    assert_eq!(
        (runs.len(), &run("query")["metrics"], &run("accepted")["status"]),
        (9, &json!({"total": 3}), &json!("accepted"))
    );
    assert_eq!(project.ckb(&["log", "text", "--output"]).ok().stdout, "copying\n");
    // The engine's version is in a query's key, so a later one may run it, and must then agree.
    project.build(&["query"]);
    assert_eq!(project.csv("query", &[]), "total\n3\n");

    project.shell("rm -r .ckb out text.txt value.json");
    let project = project.with_env("CKB_REMOTE", "remote");
    assert_eq!(project.build(&stages[..3]), NOTHING);
    project.shell("test -x out/tree/tool -a -d out/tree/empty -a -L out/tree/link");
}

#[test]
fn a_newer_store_is_refused_and_left_untouched() {
    let database = "python3 -c \"import sqlite3; sqlite3.connect('.ckb/records.sqlite').execute('PRAGMA user_version = 2').connection.close()\"";
    for newer in ["echo 2 > .ckb/format", database] {
        let project = stored(1);
        let contents = || project.shell("find . -type f -exec cksum {} + | sort");
        project.shell(newer);
        let before = contents();
        for command in ["build", "status", "gc", "verify"] {
            project.ckb(&[command]).exits(2).says("has format 2, and this ckb knows format 1; upgrade ckb");
        }
        assert_eq!(contents(), before);
    }
}
