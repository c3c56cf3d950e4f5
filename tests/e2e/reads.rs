//! A watched stage gets the project as it is, and runs again for just what it read.

use crate::project::{NOTHING, Output, Project, wait_until};

/// `$(hide a/b)` is a path that no analysis can see.
const HIDE: &str = "hide() { echo \"$*\" | tr A-Z a-z; }";

fn running(command: &str) -> Project {
    let project = Project::new("stages:\n  s:\n    run: bash step.sh > \"$out\"\n    out: s.txt\n");
    project.with("step.sh", &format!("set -e; ran s; {HIDE}\n{command}\n"))
}

/// Builds, and checks the result against the same script run by hand in a copy of the project.
#[track_caller]
fn build_as_by_hand(project: &Project) -> Vec<String> {
    let ran = project.build(&[]);
    let by_hand =
        project.shell("rm -rf ../copy; cp -a . ../copy; cd ../copy; rm -r .ckb s.txt; RUNS=/dev/null bash step.sh");
    assert_eq!(project.read("s.txt"), by_hand, "{}", project.read("step.sh"));
    ran
}

#[test]
fn each_kind_of_read_runs_the_stage_for_its_own_change_and_for_no_other() {
    let setup = "mkdir -p d/sub e; echo a > d/a; echo b > d/b; echo c > d/sub/c; ln -s a d/link; echo out > ../outside; \
                 mkdir ../lake; echo x > ../lake/x; ln -s \"$OUTSIDE/lake\" lake; printf '#!/bin/sh\\necho 1\\n' > tool; chmod +x tool";
    for (command, harmless, telling) in [
        ("cat $(hide D/A)", "touch d/a; echo 2 > d/b; touch d/new", "echo 2 > d/a"),
        ("cd $(hide D/SUB); cat ../a", "echo 2 > d/sub/c", "echo 2 > d/a"),
        ("stat -c %s $(hide D/A)", "echo z > d/a", "echo longer > d/a"),
        ("test -e $(hide D/NEW) || echo none", "touch d/other", "touch d/new"),
        ("test -x $(hide D/A) || echo plain", "echo longer > d/a", "chmod +x d/a"),
        ("cat $(hide NEW/X) 2> /dev/null || echo none", "mkdir new", "echo 1 > new/x"),
        ("ls $(hide D)", "echo longer > d/a; touch d/sub/new e/new", "touch d/new"),
        ("find $(hide D) -type f | sort", "echo longer > d/a", "touch d/sub/new"),
        ("cat $(hide D/LINK)", "echo 2 > d/b", "ln -sf b d/link"),
        ("readlink $(hide D/LINK)", "echo 2 > d/a", "ln -sf b d/link"),
        ("cat $(hide LAKE/X)", "touch ../lake/y", "echo 2 > ../lake/x"),
        ("cat $(hide ../OUTSIDE)", "touch ../other", "echo 2 > ../outside"),
        ("cat $OUTSIDE/$(hide OUTSIDE)", "touch ../other", "echo 2 > ../outside"),
        ("ls $OUTSIDE/$(hide LAKE)", "echo 2 > ../lake/x", "touch ../lake/y"),
        ("$(hide ./TOOL)", "touch tool", "sed -i s/1/2/ tool"),
        ("sed -i s/a/A/ $(hide D/A); cat $(hide D/A)", "echo 2 > d/b", "echo aa > d/a"),
        ("echo 1 >> $(hide D/A); cat $(hide D/A D/B)", "touch d/new", "echo 2 > d/a"),
        (
            "echo 1 >> $(hide D/A); echo 1 > $(hide D/B); cat $(hide D/B D/SUB/C)",
            "echo 2 | tee d/a > d/b",
            "echo 2 > d/sub/c",
        ),
        ("mv $(hide D MOVED); cat moved/sub/c", "touch e/new", "echo 2 > d/sub/c"),
        ("cp -r $(hide D COPY); cat copy/link", "touch d/a d/b", "echo 2 > d/a"),
        ("ln $(hide D/A HARD); cat hard", "echo 2 > d/b", "echo 2 > d/a"),
        ("rm -r $(hide D); test -e $(hide D/A) || ls $(hide E)", "echo longer > d/b", "touch e/new"),
        ("[ -d $(hide LOGS) ] || mkdir $(hide LOGS); cat $(hide D/A)", "mkdir logs", "echo 2 > d/a"),
        ("ls -t $(hide D) | sed 1q", "touch -d tomorrow d/sub", "touch -d '2 days' d/b"),
    ] {
        let project = running(command);
        project.shell(&format!("{setup}; touch -d '1 hour' d/sub; touch -d yesterday d/b"));
        let before = project.shell("cat d/a d/b; ls d");
        assert_eq!(build_as_by_hand(&project), ["s"], "{command}");
        assert_eq!(project.shell("cat d/a d/b; ls d"), before, "{command}");
        project.shell(harmless);
        assert_eq!(build_as_by_hand(&project), NOTHING, "{command}");
        project.shell(telling);
        assert_eq!(build_as_by_hand(&project), ["s"], "{command}");
    }
}

#[test]
fn status_gives_a_read_as_its_reason_and_going_back_runs_nothing() {
    let project = running("cat $(hide A); [ ! -e $(hide FLAG) ] || cat $(hide B)").with("a", "1").with("b", "2");
    project.build(&[]);
    project.write("flag", "");
    assert_eq!(project.status(&[]), ["s stale path flag: absent -> a file"]);
    assert_eq!(project.build(&[]), ["s"]);
    project.write("b", "3");
    assert_eq!(project.status(&[]), ["s stale file b changed"]);
    project.shell("rm flag");
    assert_eq!((project.build(&[]), project.read("s.txt")), (vec![], "1".into()));
}

#[test]
fn a_pattern_of_the_command_depends_only_on_the_names_that_it_could_match() {
    let project =
        Project::new("stages: {s: {run: 'ran s; cat *.csv > $out', out: s.txt}, t: {run: 'echo > $out', out: t.txt}}")
            .with("a.csv", "a");
    project.ckb(&["build"]).ok().never_says("warning");
    project.write("notes.md", "");
    assert_eq!((project.ran(), project.build(&[])), (vec!["s".into()], vec![]));
    project.write("b.csv", "b");
    assert_eq!((project.build(&[]), project.read("s.txt")), (vec!["s".into()], "ab".into()));
}

#[test]
fn copies_keep_their_mode_and_time_and_a_large_file_is_whole_for_every_tool() {
    let project = running(
        "stat -c '%a %Y' $(hide A); cp $(hide BIG) c; tar cf - $(hide BIG) | tar xOf - | cksum; cksum < c; cksum < $(hide BIG2); echo 1 >> $(hide BIG2)",
    );
    project.shell("echo a > a; chmod 640 a; touch -d 2020-01-01 a; head -c 17000000 /dev/urandom > big; cp big big2");
    build_as_by_hand(&project);
    project.shell("cmp big big2");
}

#[test]
fn the_result_of_a_stage_that_is_no_input_is_never_read() {
    for command in [
        "cat $(hide OUT/MADE.TXT)",
        "test -e $(hide OUT/MADE.TXT) || echo none",
        "cat $OUTSIDE/project/$(hide OUT/MADE.TXT) || :",
    ] {
        let project = running(command);
        project.edit("ckb.yaml", "stages:", "stages:\n  made: {run: 'echo 1 > $out', out: out/made.txt}");
        project.build(&["made"]);
        project
            .ckb(&["build", "s"])
            .exits(1)
            .says("out/made.txt comes from stage `made`, which is not an input of `s`; add `uses: [made]`");
        project.edit("ckb.yaml", "    out: s.txt", "    out: s.txt\n    uses: [made]");
        project.build(&["s"]);
        project.write("step.sh", "ls $(echo OUT | tr A-Z a-z); cat s.txt");
        project.edit("ckb.yaml", "uses: [made]", "");
        project.ckb(&["build", "s"]).ok().says(
            "`s` lists `out`, and does not find the results of other stages there; if it should, add `uses: [made]`",
        );
        assert_eq!(project.read("s.txt"), "");
    }
}

#[test]
fn a_placed_result_that_is_not_this_builds_fails_the_stage_that_opens_it() {
    let project = running("cat $OUTSIDE/project/$(hide MADE.TXT)");
    project.edit("ckb.yaml", "stages:", "params: {n: 1}\nstages:\n  made: {run: 'echo $n > $out', out: made.txt}");
    project.edit("ckb.yaml", "    out: s.txt", "    out: s.txt\n    uses: [made]");
    project.build(&[]);
    project.ckb(&["build", "-p", "n=2"]).exits(1).says("that is not this build's result of `made`");
}

#[test]
fn git_and_the_cache_are_not_found() {
    let project = running("ls -A; test -e .git || test -e .ckb || echo neither").with(".git/HEAD", "");
    project.build(&[]);
    assert_eq!(project.read("s.txt"), "ckb.yaml\ns.txt\nstep.sh\nneither\n");
}

#[test]
fn a_file_that_changes_after_it_was_read_leaves_nothing_to_hit() {
    let project =
        running("cat $(hide A); echo read >> $RUNS; until [ -e $OUTSIDE/go ]; do sleep 0.01; done").with("a", "old");
    let build = project.spawn(&["build"]);
    wait_until("the file is read", || project.ran().contains(&"read".into()));
    project.shell("echo new > a; touch ../go");
    Output::of(build).ok().says("a changed after `s` had read it");
    for text in ["new\n", "old"] {
        project.write("a", text);
        assert_eq!((project.build(&[]).len(), project.read("s.txt")), (2, text.into()));
    }
}

#[test]
fn ignore_keeps_paths_out_of_the_reads_for_as_long_as_it_lists_them() {
    let project = running(
        "n=$(cat $OUTSIDE/$(hide COUNT)); echo $n$n > $OUTSIDE/$(hide COUNT); ls $(hide D); cat $(hide D/A.TMP)",
    );
    project.shell("echo 1 > ../count; mkdir d; touch d/a.tmp");
    project.ckb(&["build"]).ok().says("/count and then changes it, so it runs in every build");
    project.edit("ckb.yaml", "stages:", "ignore: ['*.tmp']\nstages:");
    project.edit("ckb.yaml", "    out:", "    ignore: [../count]\n    out:");
    project.ckb(&["build"]).ok().never_says("warning");
    project.shell("echo 2 > d/a.tmp; touch d/b.tmp");
    assert_eq!((project.ran().len(), project.build(&[])), (2, vec![]));
    assert!(project.ckb(&["why", "s"]).ok().stdout.contains("passed over:\n  /"));
    project.edit("ckb.yaml", "'*.tmp'", "");
    assert_eq!(project.status(&[]), ["s stale ignore *.tmp: listed -> not listed; names in d changed"]);
}

#[test]
fn writing_in_the_real_project_or_keeping_the_private_path_gets_a_warning() {
    running("echo 1 > $OUTSIDE/project/stray")
        .ckb(&["build"])
        .ok()
        .says("`s` wrote in the project itself, which a cached run will not do again: stray");
    running("pwd").ckb(&["build"]).ok().says("s.txt holds the path of the folder that `s` ran in");
}

#[test]
fn a_stage_in_the_project_itself_is_watched_too() {
    let project =
        running("cat $(hide A); echo 1 >> $(hide LOG); echo 1 > $(hide MADE); cat $(hide MADE)").with("a", "1");
    project.edit("ckb.yaml", "    out:", "    isolate: false\n    out:");
    project.ckb(&["build"]).ok().never_says("warning");
    assert_eq!((project.ran().len(), project.build(&[]), project.read("log")), (1, vec![], "1\n".into()));
    project.write("a", "2");
    assert_eq!(project.build(&[]), ["s"]);
}

#[test]
fn a_walk_of_the_project_itself_may_pass_other_results_and_may_not_open_them() {
    let project = running("ls -lR > /dev/null; find . -name a").with("a", "");
    project.edit("ckb.yaml", "    out:", "    isolate: false\n    out:");
    project.edit("ckb.yaml", "stages:", "stages:\n  made: {run: 'mkdir $out/d; touch $out/d/x'}");
    project.build(&["made"]);
    project.shell("mkdir ../beside; touch ../beside/a");
    project.ckb(&["build", "s"]).ok().says("`s` lists `out`");
    assert!(!project.read("s.txt").contains("beside"), "the walk has left the project");
    project.ckb(&["build", "s", "--force", "s"]).ok();
    project.edit("step.sh", "-name a", "-name .ckb -prune -o -name x -exec cat {} +");
    project.ckb(&["build", "s"]).exits(1).says("add `uses: [made]`");
}

#[test]
fn a_colleague_in_another_folder_with_another_home_runs_nothing() {
    let first = running("cat $(hide D/A) ~/$(hide SHARED); ls $(hide D); cat ~/.settings").with("d/a", "1");
    let second = first.colleague(&first.read("ckb.yaml")).with("step.sh", &first.read("step.sh")).with("d/a", "1");
    let build = |project: &Project, settings: &str, flags: &str| {
        project.shell(&format!("mkdir -p ../home; echo s > ../home/shared; echo {settings} > ../home/.settings"));
        project.shell(&format!("HOME=$OUTSIDE/home CKB_REMOTE={}/remote ckb build {flags}", first.outside.display()));
        project.ran()
    };
    assert_eq!(build(&first, "a", "--push"), ["s"]);
    assert_eq!(build(&second, "b", ""), NOTHING);
    second.write("d/a", "2");
    assert_eq!(build(&second, "b", ""), ["s"]);
}

#[test]
fn many_stages_at_once_each_have_their_own_reads() {
    let stage = |n| format!("  s{n}: {{run: 'ran s{n}; \"./tool$((0))\" \"in$(({n}))\" > $out', out: {n}.txt}}\n");
    let project = Project::new(&format!("stages:\n{}", String::from_iter((0..24).map(stage))));
    project.shell("cp \"$(command -v cat)\" tool0; for n in $(seq 0 23); do echo $n > in$n; done");
    assert_eq!(project.build(&["-j8"]).len(), 24);
    project.write("in7", "new");
    assert_eq!(
        (project.build(&["-j8"]), project.read("7.txt"), project.read("8.txt")),
        (vec!["s7".into()], "new".into(), "8\n".into())
    );
}

#[test]
fn children_that_end_do_not_make_a_shell_miss_a_file() {
    let project = running(
        "sh -c 'n=0; while [ $n -lt 300 ]; do n=$((n + 1)); true & for i in 1 2 3 4 5 6; do [ -f a ] || echo missed; done; done; wait'",
    );
    let project = project.with("a", "");
    project.build(&[]);
    assert_eq!(project.read("s.txt"), "");
}

#[test]
fn a_daemon_that_outlives_ckb_can_still_open_files() {
    let daemon = "until [ -e $OUTSIDE/go ]; do sleep 0.01; done; echo done > $OUTSIDE/answer";
    let project = running(&format!(
        "setsid timeout 60 sh -c 'touch $OUTSIDE/up; {daemon}' > /dev/null 2>&1 &\nuntil [ -e $OUTSIDE/up ]; do sleep 0.01; done"
    ));
    project.build(&[]);
    project.write("../go", "");
    wait_until("the daemon answers", || project.exists("../answer"));
}

#[test]
fn why_lists_the_recipe_the_reads_and_what_was_passed_over() {
    let project = running("cat $(hide A); true || cat unused.txt").with("a", "1").with("unused.txt", "");
    project.ckb(&["why", "s"]).exits(1).says("`s` has no result in the cache");
    project.build(&[]);
    project.write("a", "2");
    let account = project.ckb(&["why", "s", "--json"]).ok().json();
    let has = |list: &str, name: &str| account[list].as_array().unwrap().iter().any(|entry| entry["name"] == name);
    assert!(has("recipe", "script step.sh") && has("reads", "file a") && account["watched"] == true, "{account}");
    assert_eq!(account["passed_over"][0], "unused.txt: named in the code, and never touched");
    assert!(project.ckb(&["why", "s"]).ok().stdout.starts_with("s is stale: file a changed\nits run was watched\n"));
}
