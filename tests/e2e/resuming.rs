//! What a failed run leaves: its folder, its logs, and its state for the next attempt.

use rustix::process::{Pid, Signal, kill_process};

use crate::project::{Output, Project, wait_until};

#[test]
fn a_failed_run_keeps_its_folder_until_the_stage_runs_again_or_gc() {
    let project =
        Project::new("stages: {s: {run: 'ls > /dev/null; echo half > $out; sh tool.sh 2> logs/fit.log', out: s.txt}}")
            .with("tool.sh", "echo bad row >&2; exit 3")
            .with("logs/.gitkeep", "")
            .with("unread", "text");
    project
        .ckb(&["build"])
        .exits(1)
        .says("  end of logs/fit.log:\n    bad row\n  its folder is kept at .ckb/failed-runs/s");
    assert_eq!(project.shell("cd .ckb/failed-runs/s; ls; cat s.txt"), "logs\ns.txt\ntool.sh\nhalf\n");
    assert!(project.ckb(&["log", "s", "--output"]).ok().stdout.contains("bad row"));
    project.ckb(&["gc"]).ok();
    assert!(!project.exists(".ckb/failed-runs/s"));

    let failure = &project.ckb(&["build", "--json"]).exits(1).json()["stages"][0];
    assert!(failure["logs"]["logs/fit.log"] == "bad row" && project.exists(failure["folder"].as_str().unwrap()));
    project.write("tool.sh", "echo all well >&2");
    project.build(&[]);
    assert!(!project.exists(".ckb/failed-runs/s"));
    assert_eq!(project.ckb(&["log", "s", "--output"]).ok().stdout, "==> logs/fit.log <==\nall well\n");
}

/// The first attempt reads a file that later ones do not.
fn training() -> Project {
    Project::new(
        "params: {n: 1}\nstages: {s: {run: 'bash train.sh > $out', out: s.txt, state: work/saved, ignore: [../*]}}",
    )
    .with("seed", "a")
    .with(
        "train.sh",
        r#"
        [ -e work/saved/epochs ] || cat "$(echo SEED | tr A-Z a-z)" > work/saved/epochs
        printf $n >> work/saved/epochs
        ran s
        while [ -e "$OUTSIDE/hang" ]; do sleep 0.01; done
        [ -e "$OUTSIDE/go" ] && cat work/saved/epochs
        "#,
    )
}

#[test]
fn state_outlives_failures_and_kills_and_the_record_has_the_reads_of_every_attempt() {
    let project = training().with("../hang", "");
    let build = project.spawn(&["build"]);
    wait_until("it trains", || !project.ran().is_empty());
    kill_process(Pid::from_child(&build), Signal::KILL).unwrap();
    Output::of(build);
    project.shell("rm ../hang");
    project.ckb(&["build"]).exits(1);
    project.ckb(&["build", "-p", "n=2"]).exits(1);
    project.write("../go", "");
    project.build(&[]);
    assert_eq!((project.read("s.txt"), project.exists("work")), ("a111".into(), false));
    project.write("seed", "b");
    assert_eq!(project.status(&[]), ["s stale file seed changed"]);
    project.build(&[]);
    assert_eq!(project.read("s.txt"), "b1");
}

#[test]
fn force_or_a_changed_read_empties_the_state() {
    for (edit, flags, result) in [
        (":", &["--force", "s"][..], "a1"),
        ("printf b > seed", &[], "b1"),
        ("ckb gc --older-than 0s", &[], "a1"),
        ("ckb gc", &[], "a11"),
    ] {
        let project = training();
        project.ckb(&["build"]).exits(1);
        project.shell(&format!("{edit}; touch ../go"));
        project.build(flags);
        assert_eq!(project.read("s.txt"), result, "{edit}");
    }
}

#[test]
fn state_must_be_a_folder_of_its_own() {
    for (keys, cause) in [
        ("state: ../x", "is no folder in the project"),
        ("state: out", "overlaps the out of `s`"),
        ("state: data/x", "overlaps source `data`"),
        ("state: x, isolate: false", "has both `state` and `isolate: false`"),
        ("ignore: [.]", "which is the whole project"),
    ] {
        Project::new(&format!("sources: {{data: data}}\nstages: {{s: {{run: 'true', {keys}}}}}"))
            .ckb(&["build"])
            .exits(2)
            .says(cause);
    }
}
