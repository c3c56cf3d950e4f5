//! A command with nothing to do may repeat its last reply, but only while nothing that it rests on has changed.

use crate::project::{Output, Project};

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

/// Only a command that opens the store makes its lock file again.
fn replayed(project: &Project, command: &[&str]) -> Option<Output> {
    project.shell("rm -f .ckb/gc.lock");
    Some(project.ckb(command)).filter(|_| !project.exists(".ckb/gc.lock"))
}

fn settle(project: &Project, command: &[&str]) {
    crate::project::wait_until("a reply is repeated", || replayed(project, command).is_some());
}

#[test]
fn a_repeated_reply_is_what_the_full_command_prints() {
    let project = project();
    for command in ["build", "build --json", "build last -p n=1", "status", "status --json --check"] {
        let command = Vec::from_iter(command.split(' '));
        settle(&project, &command);
        let short = replayed(&project, &command).unwrap().ok();
        project.shell("for reply in .ckb/ckb-replies/*; do printf x | dd of=$reply bs=1 seek=90 conv=notrunc; done");
        let full = project.ckb(&command).ok();
        assert!(project.exists(".ckb/gc.lock"), "a damaged reply was used");
        let timeless =
            |text: &str| Vec::from_iter(text.split(' ').filter(|word| !word.ends_with("s;")).map(str::to_owned));
        assert_eq!((short.stdout, timeless(&short.stderr)), (full.stdout, timeless(&full.stderr)));
    }
}

#[test]
fn each_kind_of_change_ends_a_reply() {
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
        settle(&project, &["build", "--json"]);
        let report: serde_json::Value = project.shell(&format!("{change}; ckb build --json")).parse().unwrap();
        let entry = report["stages"].as_array().unwrap().iter().find(|entry| entry["name"] == stage).unwrap();
        assert_eq!(entry["status"], "ran", "{change}");
    }
    for placed in ["last.txt", "out/first.txt"] {
        settle(&project, &["build"]);
        project.shell(&format!("rm {placed}; ckb build; test -e {placed}"));
    }
}

#[test]
fn a_result_that_another_process_replaces_ends_a_reply() {
    let project = Project::new("params: {n: 1}\nstages: {dice: {run: 'echo $RANDOM$RANDOM$n > $out', out: dice}}");
    settle(&project, &["build", "-p", "n=2"]);
    let forced = project.ckb(&["build", "-p", "n=2", "--force", "dice"]).ok().stdout;
    assert_eq!(project.ckb(&["build", "-p", "n=2"]).ok().stdout, forced);
}

#[test]
fn no_reply_is_kept_of_what_cannot_be_looked_at_again() {
    let project = Project::new("stages: {pull: {run: 'date > $out', out: pulled, always: true}, one: {sql: SELECT 1}}");
    project.write("none.json", "{}");
    for command in [&["build", "pull"][..], &["build", "one", "--params", "none.json"], &["status"]] {
        for _ in 0..4 {
            std::thread::sleep(std::time::Duration::from_millis(30));
            assert!(replayed(&project, command).is_none(), "{command:?}");
        }
    }
}
