//! Many stages and many processes at once, and processes that are stopped.

use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

use crate::project::{NOTHING, Output, Project, wait_until};

#[test]
fn sixteen_builds_at_once_get_their_own_answers_and_share_one_run() {
    let project = Project::new(
        r#"
        params: {n: 0}
        stages:
          shared: {run: 'ran shared; until [ -e "$OUTSIDE/go" ]; do sleep 0.01; done; echo 100 > $out', out: shared.txt}
          own: {run: 'ran own; echo $(( $(cat $shared) + n )) > $out', out: own.txt}
        "#,
    );
    let start = |n: usize| {
        let log = fs_err::File::create(project.outside.join(format!("{n}.log"))).unwrap().into_file();
        project.program(env!("CARGO_BIN_EXE_ckb")).args(["build", "-p", &format!("n={n}")]).stderr(log).spawn().unwrap()
    };
    let builds: Vec<_> = (1..=16).map(start).collect();
    let waiting = || {
        (1..=16).filter(|n| project.read(&format!("../{n}.log")).contains("another ckb process is running it")).count()
    };
    wait_until("fifteen wait for the one", || waiting() == 15);
    assert_eq!(project.status(&[]), ["shared stale never built", "own stale never built"]);
    project.write("../go", "");
    for (n, build) in (1..).zip(builds) {
        let path = Output::of(build).ok().stdout;
        assert_eq!(project.read(path.trim_end()), format!("{}\n", 100 + n));
    }
    assert_eq!(project.ran(), [vec!["own"; 16], vec!["shared"]].concat());
    assert!(!project.exists("own.txt") && !project.exists("shared.txt"));
}

#[test]
fn plain_builds_at_once_all_place_the_result() {
    let project = Project::new(
        "stages: {s: {run: 'ran s; seq 3 > $out/a.txt'}, t: {run: 'ran t; cat $s/a.txt > $out', out: t.txt}}",
    );
    for build in Vec::from_iter((0..8).map(|_| project.spawn(&["build"]))) {
        Output::of(build).ok().never_says("warning");
    }
    assert_eq!((project.ran(), project.read("t.txt")), (vec!["s".into(), "t".into()], "1\n2\n3\n".into()));
}

#[test]
fn independent_stages_run_at_once_within_their_slots() {
    // Each waits for the other, so they end only if they run together.
    let meet = |own: &str, other: &str| {
        format!(
            "{own}: {{run: 'touch $OUTSIDE/{own}; timeout 30 sh -c \"until [ -e $OUTSIDE/{other} ]; do sleep 0.01; done\"'}}"
        )
    };
    Project::new(&format!("stages: {{{}, {}}}", meet("a", "b"), meet("b", "a"))).build(&["-j2"]);
    // Each holds a folder while it runs, so they end well only if they take turns.
    let alone = |name: &str| format!("{name}: {{run: 'mkdir $OUTSIDE/busy; sleep 0.1; rmdir $OUTSIDE/busy', cpus: 2}}");
    Project::new(&format!("stages: {{{}, {}, {}}}", alone("a"), alone("b"), alone("c"))).build(&["-j3"]);
}

pub fn is_running(pid: &str) -> bool {
    let state = Command::new("ps").args(["-o", "stat=", "-p", pid]).output().unwrap().stdout;
    state.iter().find(|byte| !byte.is_ascii_whitespace()).is_some_and(|state| *state != b'Z')
}

#[test]
fn after_a_signal_in_mid_write_no_child_is_left_and_the_next_build_is_right() {
    for (signal, code, trap) in [
        (Signal::INT, Some(130), ""),
        (Signal::INT, Some(130), "trap '' INT"),
        (Signal::INT, Some(130), "trap 'exit 0' INT"),
        (Signal::TERM, Some(130), ""),
        (Signal::KILL, None, ""),
    ] {
        let project = Project::new(&format!(
            r#"
            stages:
              first: {{run: 'ran first; echo 1 > $out', out: first.txt}}
              slow:
                out: slow.txt
                run: |
                  ran slow; {trap}
                  cat $first > $out
                  if [ ! -e "$OUTSIDE/go" ]; then
                    sleep 600 & first_child=$!
                    timeout 600 sleep 600 &
                    echo $$ $first_child $! > "$OUTSIDE/draft"; mv "$OUTSIDE/draft" "$OUTSIDE/pids"
                    sleep 600
                  fi
                  echo 2 >> $out
            "#
        ));
        let build = project.spawn(&["build"]);
        wait_until("the stage is half done", || project.exists("../pids"));
        let pids = project.read("../pids");
        assert!(pids.split_whitespace().all(is_running));
        kill_process(Pid::from_child(&build), signal).unwrap();
        assert_eq!(Output::of(build).code, code);
        wait_until("its processes are gone", || !pids.split_whitespace().any(is_running));
        assert_eq!((project.ran(), project.exists("slow.txt")), (vec!["first".into(), "slow".into()], false));
        project.write("../go", "");
        assert_eq!((project.build(&[]), project.read("slow.txt")), (vec!["slow".into()], "1\n2\n".into()));
        assert_eq!(project.shell("ls .ckb/tmp"), "");
    }
}

#[test]
fn ctrl_c_stops_a_query() {
    let project = Project::new("stages: {endless: {sql: 'SELECT sum(value % 7) FROM range(1000000000000000)'}}");
    let build = project.spawn(&["build"]);
    wait_until("the query runs", || !project.shell("find . -name result.parquet").is_empty());
    kill_process(Pid::from_child(&build), Signal::INT).unwrap();
    Output::of(build).exits(130);
    assert_eq!(project.status(&[]), ["endless stale never built"]);
}

#[test]
fn ctrl_c_ends_a_build_that_is_stuck() {
    let script = "timeout 2 yes || :; echo $$ > $OUTSIDE/draft; mv $OUTSIDE/draft $OUTSIDE/pid; sleep 600";
    let project = Project::new(&format!("stages: {{loud: {{run: '{script}'}}}}"));
    // Nothing reads what it prints, so it waits in a write.
    let mut build = project.spawn(&["build"]);
    wait_until("the pipe is full", || project.exists("../pid"));
    kill_process(Pid::from_child(&build), Signal::INT).unwrap();
    wait_until("ckb has ended", || build.try_wait().unwrap().is_some());
    Output::of(build).exits(130);
    wait_until("the stage is gone", || !is_running(project.read("../pid").trim()));
    assert_eq!(project.status(&[]), ["loud stale never built"]);
}

#[test]
fn a_background_child_does_not_outlive_its_stage() {
    let project = Project::new("stages: {s: {run: 'ran s; timeout 600 sleep 600 & echo $! > $out', out: pid}}");
    project.ckb(&["build"]).ok().says("left processes running");
    wait_until("the child is gone", || !is_running(project.read("pid").trim()));
    assert_eq!(project.ran(), ["s"]);
    assert_eq!(project.build(&[]), NOTHING);
}

#[test]
fn the_longest_chain_starts_first() {
    let project = Project::new(
        "
        params: {n: 1}
        stages:
          quick: {run: 'ran quick; : $n'}
          head: {run: 'ran head; echo $n > $out/n'}
          slow: {run: 'ran slow; sleep 0.2; : $n'}
          tail: {run: 'ran tail; sleep 0.8; : $head'}
        ",
    );
    project.build(&[]);
    project.shell(": > ../runs; ckb build -j1 -p n=2");
    let order = project.read("../runs");
    assert!(order.starts_with("head\n") && order.ends_with("quick\n"), "{order}");
}
