//! A process that dies at any moment, and a cache that is damaged: the next plain build is right.

use std::time::{Duration, Instant};

use crate::project::{NOTHING, Output, Project};

const PIPELINE: &str = r#"
    sources: {t: t.csv}
    stages:
      folder: {run: 'ran folder; cp "$t" "$out/a.csv"; ln -s a.csv "$out/b"'}
      query: {sql: SELECT sum(x) AS x FROM folder.a}
      last: {run: 'ran last; (cat "$folder/b"; cksum < "$query") > "$out"', out: last.txt}
    "#;

fn project(x: usize) -> Project {
    Project::new(PIPELINE).with("t.csv", &format!("x\n{x}\n")).with_env("CKB_REMOTE", "../remote")
}

#[track_caller]
fn assert_recovers(project: &Project, expected: &str) {
    project.ckb(&["build"]).ok().never_says("warning");
    assert_eq!(project.read("last.txt"), expected);
    project.ckb(&["verify"]).ok();
    assert_eq!(project.shell("ckb gc >&2; ls -A . out .ckb/tmp | grep 'placing\\|session' || true"), "");
}

fn clean_result(x: usize) -> String {
    let clean = project(x);
    clean.build(&[]);
    clean.read("last.txt")
}

/// Kills `command` at its first write, then at its second, and so on until it gets through.
fn crash_at_every_write(before: &str, command: &[&str], after: &str) {
    let expected = clean_result(2);
    for point in 1.. {
        let project = project(1);
        project.shell(before);
        let mut doomed = project.program(env!("CARGO_BIN_EXE_ckb"));
        let ended = Output::of(doomed.args(command).env("CKB_TEST_CRASH_AT", point.to_string()).spawn().unwrap());
        project.shell(after);
        assert_recovers(&project, &expected);
        if ended.code.is_some() {
            assert!(ended.ok().code == Some(0) && point > 5, "only {point} failpoints");
            return;
        }
    }
}

const EDIT: &str = "printf 'x\\n2\\n' > t.csv";

#[test]
fn a_first_build_may_die_at_any_write() {
    crash_at_every_write(EDIT, &["build", "-j1"], "");
}

#[test]
fn a_build_that_replaces_results_may_die_at_any_write() {
    crash_at_every_write(&format!("ckb build; {EDIT}"), &["build", "folder", "last"], "");
}

#[test]
fn gc_push_and_pull_may_die_at_any_write() {
    let built = format!("{EDIT}; ckb build");
    crash_at_every_write(&format!("ckb build; {built}"), &["gc", "--older-than", "0s", "--intermediates"], "");
    crash_at_every_write(&built, &["push"], "rm -r .ckb out last.txt");
    crash_at_every_write(&format!("{built} --push; rm -r .ckb out last.txt"), &["pull"], "");
}

#[test]
fn a_build_may_be_killed_at_any_moment() {
    const TRIES: u32 = 25;
    let (project, started) = (project(0), Instant::now());
    project.build(&[]);
    let length = started.elapsed();
    for x in 1..=TRIES {
        project.write("t.csv", &format!("x\n{x}\n"));
        let mut build = project.spawn(&["build"]);
        // Steps of a golden angle cover the build evenly, in no order.
        std::thread::sleep(Duration::from_secs_f64(length.as_secs_f64() * (f64::from(x) * 0.618).fract()));
        build.kill().unwrap();
        build.wait().unwrap();
        assert_recovers(&project, &clean_result(x as usize));
    }
}

const DAMAGE: [&str; 3] = ["truncate -s 7", "shred --iterations 0 --zero --exact", "rm"];

#[test]
fn damaged_objects_are_named_and_made_again() {
    for (damage, reason) in
        DAMAGE.into_iter().zip(["changed or damaged", "changed or damaged", "no longer in the cache"])
    {
        let project = project(1);
        project.build(&[]);
        let expected = project.read("last.txt");
        project.shell(&format!("chmod -R u+w .ckb; find .ckb/objects -type f -exec {damage} {{}} +"));
        project.ckb(&["build"]).ok().says(reason);
        assert_eq!(project.ran(), ["folder", "last"], "{damage}");
        assert_recovers(&project, &expected);
    }
}

#[test]
fn a_damaged_database_is_named_and_made_again() {
    let inner_pages =
        "python3 -c \"import sys; f = open(sys.argv[1], 'r+b'); f.seek(4096); f.write(bytes(16 * 4096))\"";
    for damage in DAMAGE.into_iter().chain(["truncate -s 0", "truncate -s 9000", inner_pages]) {
        let project = project(1);
        project.build(&[]);
        let expected = project.read("last.txt");
        project.shell(&format!("{damage} .ckb/records.sqlite; : > .ckb/format"));
        project.ckb(&["build", "--json"]).ok().says("the cache's database was").json();
        assert_eq!(project.ran(), ["folder", "last"], "{damage}");
        assert_recovers(&project, &expected);
        assert_eq!(project.ran(), NOTHING);
    }
}

#[test]
fn verify_finds_damage_where_no_build_reads() {
    let project = project(1);
    project.build(&[]);
    let history = "select (rootpage - 1) * 4096 from sqlite_master where name = 'history'";
    project.python(&format!(
        "import sqlite3\nwith open('.ckb/records.sqlite', 'r+b') as file:\n  \
         file.seek(sqlite3.connect(file.name).execute({history:?}).fetchone()[0]); file.write(bytes(4096))"
    ));
    project.ckb(&["verify"]).exits(1).says("the cache's database was damaged");
    project.ckb(&["verify"]).ok();
}

#[test]
fn thirty_two_processes_share_one_project_and_run_no_key_twice() {
    let project = Project::new(
        r#"
        params: {n: 0}
        stages:
          base: {run: 'ran base; sleep 0.1; echo 1 > "$out"', out: base.txt}
          point: {run: 'echo "point $n" >> "$RUNS"; echo $(( $(cat "$base") + n )) > "$out"', out: point.json}
        "#,
    );
    let commands = ["build", "build -p n=$((RANDOM % 6))", "sweep point --grid n=0,1,2,3,4,5", "status", "gc"];
    let start = |index: usize| {
        let script = format!("for round in 1 2 3; do ckb {}; done", commands[index % commands.len()]);
        project.program("timeout").args(["170", "bash", "-ec", &script]).spawn().unwrap()
    };
    for process in Vec::from_iter((0..32).map(start)) {
        Output::of(process).ok().never_says("locked").never_says("warning: the");
    }
    assert_eq!(
        project.ran(),
        Vec::from_iter(["base".to_owned()].into_iter().chain((0..6).map(|n| format!("point {n}"))))
    );
    assert_eq!(project.read("point.json"), "1\n");
}
