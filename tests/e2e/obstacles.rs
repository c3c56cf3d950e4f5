//! What is already at an `out`: when it is replaced, when it stays, and what is said of it.

use crate::project::{NOTHING, Project};

fn metrics() -> Project {
    Project::new("params: {n: 1}\nstages: {m: {run: 'ran m; echo $n > $out', out: metrics.txt}}")
}

fn reports() -> Project {
    Project::new(
        r#"
        params: {n: 1}
        stages:
          first: {run: 'ran first; mkdir -p reports/plots; echo $n | tee reports/a reports/plots/b', out: reports}
          last: {run: 'cat $first/a > $out', out: last.txt}
        "#,
    )
}

#[test]
fn a_file_that_git_holds_is_replaced_and_an_edit_of_it_is_not() {
    let project = metrics().with("metrics.txt", "from a colleague");
    project.commit();
    project.shell("git update-index --assume-unchanged metrics.txt; echo mine > metrics.txt");
    project.ckb(&["build"]).ok().says("1 result not placed, with metrics.txt in the way\n");
    assert_eq!(project.read("metrics.txt"), "mine\n");
    project.write("metrics.txt", "from a colleague");
    project.ckb(&["build"]).ok().never_says("in the way");
    assert_eq!(project.read("metrics.txt"), "1\n");
}

#[test]
fn the_bytes_of_an_earlier_result_are_replaced() {
    let project = metrics();
    project.shell("cp \"$(ckb build -p n=2)\" metrics.txt");
    project.ckb(&["build"]).ok().never_says("in the way");
    assert_eq!(project.read("metrics.txt"), "1\n");
}

#[test]
fn a_check_fails_for_what_is_in_the_way_unless_it_is_the_result_edited() {
    let project = metrics().with("metrics.txt", "mine");
    assert_eq!(project.ckb(&["build", "--json"]).ok().json()["stages"][0]["in_the_way"][0], "metrics.txt");
    assert!(project.ckb(&["status", "--check"]).exits(1).stdout.contains("metrics.txt is in the way"));
    project.ckb(&["status", "--check", "-p", "n=1"]).ok();
    project.shell("rm metrics.txt; ckb build; echo note >> metrics.txt; ckb build");
    assert!(project.ckb(&["status", "--check"]).ok().stdout.contains("metrics.txt has been edited"));
    project.edit("ckb.yaml", "n: 1", "n: 2");
    project.build(&[]);
    project.ckb(&["status", "--check"]).exits(1);
    assert_eq!(project.read("metrics.txt"), "1\nnote\n");
}

#[test]
fn overwrite_moves_what_is_in_the_way_into_the_cache_for_good() {
    let project = reports().with("reports/notes", "mine").with("reports/.gitkeep", "").with("last.txt", "mine too");
    project.ckb(&["build", "--overwrite"]).ok().says(".ckb/overwritten/1/reports").says(".ckb/overwritten/2/last.txt");
    project.ckb(&["gc", "--older-than", "0s"]).ok();
    assert_eq!(project.shell("cat .ckb/overwritten/1/reports/notes .ckb/overwritten/2/last.txt"), "minemine too");
    assert_eq!(project.shell("ls -A reports; cat last.txt"), ".gitkeep\na\nplots\n1\n");
    project.ckb(&["status", "--check"]).ok();
}

#[test]
fn keepers_stay_and_are_never_in_the_way() {
    let project = reports().with("reports/.gitignore", "*").with("reports/old/.gitkeep", "");
    project.ckb(&["build"]).ok().never_says("in the way");
    project.write("reports/plots/.DS_Store", "");
    project.edit("ckb.yaml", "n: 1", "n: 2");
    project.ckb(&["build"]).ok().never_says("in the way");
    let listing = "reports/.gitignore\nreports/a\nreports/old/.gitkeep\nreports/plots/.DS_Store\nreports/plots/b\n";
    assert_eq!(project.shell("find reports -type f | LC_ALL=C sort; cat reports/a"), format!("{listing}2\n"));
    assert_eq!(project.shell("stat -c %i reports/a; ckb build"), project.shell("stat -c %i reports/a"));
    project.ckb(&["status", "--check"]).ok();
}

#[test]
fn a_deleted_member_comes_back_and_keeps_no_later_result_out() {
    let project = reports();
    project.build(&["first"]);
    project.shell("rm reports/a");
    assert_eq!(project.build(&["first"]), NOTHING);
    assert_eq!(project.read("reports/a"), "1\n");
    project.shell("rm reports/a");
    project.edit("ckb.yaml", "n: 1", "n: 2");
    project.build(&["first"]);
    assert_eq!([project.read("reports/a"), project.read("reports/plots/b")], ["2\n"; 2]);
}

#[test]
fn results_of_stages_that_are_gone_are_named_and_collected_unless_they_are_the_users_now() {
    let stage = |name: &str| format!("{name}: {{run: 'echo {name} > $out', out: {name}.txt}}");
    let all = ["kept", "gone", "edited", "committed", "declared"].map(stage).join(", ");
    let project = Project::new(&format!("stages: {{{all}, folder: {{run: 'touch $out/a'}}}}"));
    project.build(&[]);
    project.shell("git init -q; git add committed.txt; echo more >> edited.txt; touch out/folder/.gitkeep");
    project.write("ckb.yaml", &format!("sources: {{s: declared.txt}}\nstages: {{{}}}", stage("kept")));
    project.build(&[]);
    project.ckb(&["status", "--check"]).ok().says("no stage makes out/folder, gone.txt any longer");
    assert!(
        project.ckb(&["gc", "--dry-run"]).ok().stdout.contains("would remove gone.txt") && project.exists("gone.txt")
    );
    project.ckb(&["gc"]).ok();
    let left = "committed.txt\ndeclared.txt\nedited.txt\nkept.txt\n.gitkeep\n";
    assert_eq!(project.shell("ls *.txt; ls -A out/folder"), left);
    project.ckb(&["status"]).ok().never_says("any longer");
}
