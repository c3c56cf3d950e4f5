//! `ckb gc` and `ckb verify`.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::project::{NOTHING, Output, Project, wait_until};

const CHAIN: &str = r#"
    params: {n: 1}
    stages:
      a: {run: 'ran a; echo a$n > "$out"', out: out/a.txt}
      b: {run: 'ran b; (cat "$a"; echo b) > "$out"', out: out/b.txt}
    "#;

fn freed(project: &Project, options: &[&str]) -> u64 {
    project.ckb(&[&["gc", "--json"], options].concat()).ok().json()["freed"]["results"].as_u64().unwrap()
}

#[test]
fn what_is_current_or_recent_is_kept() {
    let project = Project::new(CHAIN);
    project.build(&[]);
    project.build(&["-p", "n=2"]);
    assert_eq!(freed(&project, &[]), 0);
    project.shell(r#"python3 -c 'import sqlite3; c = sqlite3.connect(".ckb/records.sqlite"); c.execute("UPDATE records SET used = used - 31 * 86400000"); c.commit()'"#);
    assert_eq!([freed(&project, &["--dry-run"]), freed(&project, &[]), freed(&project, &[])], [2, 2, 0]);
    assert_eq!(project.build(&[]), NOTHING);
    assert_eq!(project.build(&["-p", "n=2"]), ["a", "b"]);
}

#[test]
fn what_follows_a_dropped_intermediate_stays_fresh() {
    let project = Project::new(CHAIN);
    project.build(&[]);
    assert_eq!(freed(&project, &["--intermediates"]), 1);
    assert!(!project.exists("out/a.txt"));
    assert_eq!((freed(&project, &["--max-size", "0", "--older-than", "0s"]), project.build(&[]).len()), (0, 0));
    project.edit("ckb.yaml", "echo b)", "echo B)");
    assert_eq!(project.build(&[]), ["a", "b"]);
}

#[test]
fn a_size_limit_takes_first_what_is_cheap_to_make() {
    let project = Project::new(
        r#"{params: {t: 0}, stages: {a: {run: 'ran a; sleep $t; printf %01000d $t > "$out"', out: a.txt}}}"#,
    );
    project.build(&["-p", "t=2"]);
    project.build(&["-p", "t=0"]);
    project.edit("ckb.yaml", "t: 0", "t: 9");
    assert_eq!(freed(&project, &["--max-size", "1500"]), 1);
    assert_eq!((project.build(&["-p", "t=2"]).len(), project.build(&["-p", "t=0"]).len()), (0, 1));
}

#[test]
fn other_projects_of_the_cache_keep_their_results_while_they_exist() {
    let one = Project::new(CHAIN);
    let cache = one.outside.join("cache");
    let [one, other] = [one, Project::new(&CHAIN.replace("n: 1", "n: 2"))]
        .map(|project| project.with_env("CKB_CACHE_DIR", cache.to_str().unwrap()));
    assert_eq!([one.build(&[]), other.build(&[])], [["a", "b"]; 2]);
    assert_eq!(freed(&one, &["--older-than", "0s"]), 0);
    drop(other);
    assert_eq!(freed(&one, &["--older-than", "0s"]), 2);
}

#[test]
fn two_versions_of_a_random_stage_are_never_mixed() {
    let project = Project::new(
        r#"
        stages:
          dice: {run: 'ran dice; od -N16 -x /dev/urandom > "$out"', out: out/dice.txt}
          left: {run: 'ran left; cat "$dice" > "$out"; echo l >> "$out"', out: out/left.txt}
          right: {run: 'ran right; cat "$dice" > "$out"; echo r >> "$out"', out: out/right.txt}
        "#,
    );
    project.build(&[]);
    assert_eq!(freed(&project, &["--intermediates"]), 1);
    project.edit("ckb.yaml", "echo r ", "echo R ");
    assert_eq!(project.build(&[]), ["dice", "left", "right"]);
    assert_eq!(project.read("out/left.txt").lines().next(), project.read("out/right.txt").lines().next());
}

#[test]
fn gc_in_a_loop_breaks_no_build() {
    let (project, is_done) = (Project::new(CHAIN), AtomicBool::new(false));
    project.build(&[]);
    let mut gc = project.program(env!("CARGO_BIN_EXE_ckb"));
    gc.args(["gc", "--max-size", "0", "--intermediates", "--json"]);
    let (outputs, taken) = std::thread::scope(|scope| {
        let collector = scope.spawn(|| {
            let rounds = std::iter::repeat_with(|| {
                Output::of(gc.spawn().unwrap()).ok().json()["freed"]["results"].as_u64().unwrap()
            });
            rounds.take_while(|_| !is_done.load(Ordering::SeqCst)).sum::<u64>()
        });
        let round = |n: usize| {
            project.write("next", &CHAIN.replace("n: 1", &format!("n: {n}")));
            project.shell("mv next ckb.yaml");
            let builds = [project.spawn(&["build"]), project.spawn(&["build", "-p", "n=0"])].map(Output::of);
            (n, builds, project.read("out/b.txt"))
        };
        let outputs: Vec<_> = (2..30).map(round).collect();
        is_done.store(true, Ordering::SeqCst);
        (outputs, collector.join().unwrap())
    });
    for (n, builds, text) in outputs {
        assert_eq!((builds.map(|build| build.ok().code), text), ([Some(0); 2], format!("a{n}\nb\n")));
    }
    assert!(taken > 0);
}

#[test]
fn a_live_checkpoint_is_kept_and_does_not_hold_gc_up() {
    let project = Project::new("").with_packages();
    let printed = project.python_with_ckb(
        "
        import subprocess, polars as pl
        lazy = [ckb.checkpoint(lambda: pl.LazyFrame({'x': [n]})) for n in (1, 2)]
        subprocess.run(['ckb', 'gc', '--max-size', '0'], check=True, capture_output=True)
        print([frame.collect().item() for frame in lazy])
        ",
    );
    assert_eq!(printed, "[1, 2]\n");
    let mut taken = 0;
    wait_until("the script's pins have ended", || {
        taken += freed(&project, &["--max-size", "0"]);
        taken == 2
    });
}

#[test]
fn what_a_killed_build_left_is_cleared() {
    let project =
        Project::new(r#"stages: {a: {run: 'seq 1000 > "$out"; touch "$OUTSIDE/begun"; sleep 100', out: a.txt}}"#);
    let mut build = project.spawn(&["build"]);
    wait_until("the stage runs", || project.exists("../begun"));
    build.kill().unwrap();
    build.wait().unwrap();
    assert!(project.ckb(&["gc"]).ok().stdout.contains("left by killed runs"));
    assert_eq!(project.shell("ls .ckb/tmp"), "");
}

#[test]
fn the_output_that_the_first_release_kept_is_cleared() {
    let project = Project::new("stages: {a: {sql: SELECT 1}}");
    project.build(&[]);
    project.write(".ckb/ckb-replies/3", "old");
    project.ckb(&["gc"]).ok();
    assert!(!project.exists(".ckb/ckb-replies"));
}

#[test]
fn verify_sets_damaged_results_aside() {
    let project = Project::new(CHAIN);
    project.build(&[]);
    assert_eq!(project.ckb(&["verify"]).ok().stdout, "checked 2 results; 0 damaged\n");
    project.shell(r#"p=$(ckb path b); chmod +w "$p"; echo x > "$p""#);
    let found = project.ckb(&["verify", "--json"]).exits(1).json();
    assert_eq!(project.read(found["damaged"][0].as_str().unwrap()), "x\n");
    project.ckb(&["verify"]).ok();
    assert_eq!(project.build(&[]), ["b"]);
}

#[test]
fn a_file_saved_through_a_link_is_not_deleted() {
    let project =
        Project::new(r#"stages: {a: {run: 'echo 1 > "$out/f"'}, b: {run: 'cat "$a/f" > "$out"', out: b.txt}}"#);
    project.build(&[]);
    project.write("out/a/notes.txt", "mine");
    project.ckb(&["gc", "--intermediates"]).ok().says("was not deleted");
    assert_eq!(project.shell("cat .ckb/damaged/*/notes.txt"), "mine");
}

#[test]
fn a_linked_target_is_kept_after_a_killed_build_and_at_an_earlier_out() {
    let project = Project::new(
        r#"
        stages:
          big: {run: 'seq 1 2500000 > "$out"', out: v1.txt}
          slow: {run: 'sleep 100'}
        "#,
    );
    let mut build = project.spawn(&["build", "-j2"]);
    wait_until("the target is placed", || project.exists("v1.txt"));
    build.kill().unwrap();
    build.wait().unwrap();
    project.edit("ckb.yaml", "seq 1", "seq 2");
    assert_eq!(freed(&project, &["--max-size", "0"]), 0);
    project.edit("ckb.yaml", "v1.txt", "v2.txt");
    project.build(&["big"]);
    assert_eq!(freed(&project, &["--max-size", "0"]), 0);
    assert_eq!(project.shell("head -qn1 v1.txt v2.txt"), "1\n2\n");
}
