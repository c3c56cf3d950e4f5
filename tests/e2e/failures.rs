//! Stages that fail, and what is left afterwards.

use crate::project::{NOTHING, Output, Project, wait_until};

fn one_stage(command: &str) -> Project {
    Project::new(&format!("stages:\n  s:\n    out: s.txt\n    run: |\n      ran s; {command}\n"))
}

#[test]
fn a_failed_stage_shows_its_command_and_last_output_and_records_nothing() {
    let project = one_stage("echo half > $out; seq 100; echo the cause >&2; exit 3");
    for _ in 0..2 {
        let output = project.ckb(&["build"]).exits(1).says("stage `s` failed: the command exited with code 3");
        output.says("    echo s >> \"$RUNS\"; echo half > $out").says("    100\n    the cause\n");
        assert_eq!((project.ran(), project.exists("s.txt")), (vec!["s".into()], false));
    }
    project.ckb(&["path", "s"]).exits(1).says("`s` is not built");
}

#[test]
fn a_stage_that_exits_0_without_its_out_fails() {
    one_stage("echo x > other.txt")
        .ckb(&["build"])
        .exits(1)
        .says("without making its out, s.txt")
        .says("it wrote other.txt");
}

#[test]
fn a_failure_anywhere_in_the_command_fails_the_stage() {
    for command in ["false | cat > $out", "false; echo x > $out", "echo x > $out; kill -SEGV $$", "echo 'x > $out"] {
        one_stage(command).ckb(&["build"]).exits(1).says("stage `s` failed");
    }
}

#[test]
fn common_slips_get_a_hint() {
    let project = Project::new("stages: {s: {run: 'echo x > $out'}}");
    project.ckb(&["build"]).exits(1).says("without an `out` key, $out is a folder");
    let project = Project::new("sources: {offers: a.txt}\nstages: {s: {run: 'cat \"$ofers\"'}}").with("a.txt", "");
    project.ckb(&["build"]).exits(1).says("$ofers is not set; did you mean $offers?");
}

#[test]
fn earlier_results_stay_and_keep_going_builds_the_rest() {
    let project = Project::new(
        r#"
        stages:
          base: {run: 'ran base; echo 1 > $out', out: base.txt}
          risky: {run: 'ran risky; cat $base > $out', out: risky.txt}
          # With the longer chain, `risky` starts before `apart`.
          after: {run: 'ran after; sleep 1; cat $risky > $out', out: after.txt}
          apart: {run: 'ran apart; cat $base > $out', out: apart.txt}
        "#,
    );
    project.build(&["after"]);
    project.edit("ckb.yaml", "cat $base > $out', out: risky", "false $base', out: risky");
    let output = project.ckb(&["build", "-j1", "--json"]).exits(1).says("after.txt is outdated");
    assert_eq!(output.stages(), ["base cached", "risky failed command changed", "after blocked", "apart blocked"]);
    assert_eq!(output.json()["stages"][1]["error"], "the command exited with code 1");
    assert_eq!(project.ran(), ["risky"]);
    project.ckb(&["build", "-j1", "-k"]).exits(1);
    assert_eq!((project.ran(), project.read("after.txt")), (vec!["apart".into(), "risky".into()], "1\n".into()));
    project.edit("ckb.yaml", "false $base", "cat $base > $out");
    assert_eq!(project.build(&[]), NOTHING);
}

#[test]
fn an_input_edited_while_its_stage_runs_leaves_no_record() {
    for (path, edit) in [
        ("data/a.txt", "echo new > data/a.txt"),
        ("data/a.txt", "cp -p data/a.txt ../kept; echo new > data/a.txt; cp -p ../kept data/a.txt"),
        ("data/b.txt", "echo new > data/b.txt"),
        ("data", "echo new > data/b.txt; rm data/b.txt"),
        ("notes.txt", "echo new > notes.txt"),
        ("step.sh", "echo true >> step.sh"),
    ] {
        let project = Project::new("sources: {raw: data}\nstages: {s: {run: 'bash step.sh', out: s.txt}}")
            .with("step.sh", "cat notes.txt $raw* > $out; ran s; until [ -e \"$OUTSIDE/go\" ]; do sleep 0.01; done\n")
            .with("notes.txt", "old\n")
            .with("data/a.txt", "old\n");
        project.shell("cp -R . ../original; sleep 0.03");
        let build = project.spawn(&["build"]);
        wait_until("the stage runs", || !project.ran().is_empty());
        project.shell(&format!("{edit}; touch ../go"));
        Output::of(build).exits(1).says(&format!("its input {path} changed while the stage ran"));
        assert_eq!(project.status(&[]), ["s stale never built"]);
        project.shell("rm -r data; cp -R ../original/. .");
        assert_eq!((project.build(&[]), project.read("s.txt")), (vec!["s".into()], "old\nold\n".into()));
    }
}

#[test]
fn a_source_edited_between_two_stages_that_read_it_fails_the_second() {
    let project = Project::new(
        r#"
        sources: {raw: raw.txt}
        stages:
          first: {run: 'cat $raw > $out', out: first.txt}
          wait: {run: 'ran wait; cat $first > $out; until [ -e "$OUTSIDE/go" ]; do sleep 0.01; done', out: wait.txt}
          second: {run: 'cat $wait $raw > $out', out: second.txt}
        "#,
    )
    .with("raw.txt", "old\n");
    let build = project.spawn(&["build"]);
    wait_until("the middle stage runs", || !project.ran().is_empty());
    project.shell("echo new > raw.txt; touch ../go");
    Output::of(build).exits(1).says("its input raw.txt changed after the build began");
}

#[test]
fn a_stage_cannot_wait_for_stdin_and_a_slow_substitution_is_waited_for() {
    let project = one_stage("cat; echo whole | tee >(sleep 1.2; cat > $out) > /dev/null");
    project.build(&[]);
    assert_eq!(project.read("s.txt"), "whole\n");
}
