//! An upgrade runs nothing again, unless a corrected fault could have touched that result.

use crate::project::{NOTHING, Project, repository};

/// The tables that lost something, and the stages whose keys missed an input.
const TOUCHED: [&str; 9] =
    ["categories", "freq", "labels", "lists", "members", "objects", "query", "seconds", "settings"];
const UNTOUCHED: [&str; 7] = ["config", "model", "score", "script", "plain", "count", "plain_members"];

/// `tests/stores/README.md` says what is in it.
fn built_by_the_release() -> Project {
    let project = Project::new("").with_packages();
    project.shell(&format!("tar -xzf '{}/tests/stores/python-0.1.tar.gz'", repository().display()));
    project
}

fn edit_what_no_stage_reads(project: &Project) {
    project.edit("pkg/job.py", "\"lr\": 1", "\"lr\": 2");
    project.edit("pkg/__init__.py", "0.1", "0.2");
    project.edit("ckb.yaml", "lr: 1", "lr: 2");
}

#[test]
fn only_the_results_that_a_fault_could_have_touched_run_again() {
    let project = built_by_the_release();
    let mut stale = project.status(&[]);
    stale.retain(|line| !line.ends_with(" fresh"));
    stale.sort();
    let reason = |name| match name {
        "query" => "constant queries.py:few added",
        "settings" => "pydantic settings added",
        _ => "pandas tables added",
    };
    assert_eq!(stale, TOUCHED.map(|name| format!("{name} stale {}", reason(name))));
    assert_eq!(project.build(&[]), TOUCHED);
    assert_eq!((project.value("settings"), project.value("query")), ("eu".into(), 2.into()));
    project.ckb(&["sweep", "config", "--grid", "n=1,2"]).ok();
    assert_eq!(project.ran(), NOTHING);

    edit_what_no_stage_reads(&project);
    assert_eq!(project.build(&[]), NOTHING);
    project.edit("pkg/job.py", "\"limit\": 2", "\"limit\": 3");
    assert_eq!(project.build(&[]), ["accepted", "config", "model", "score", "script"]);
    assert_eq!(project.value("score"), 3);
}

#[test]
fn a_shared_cache_of_the_release_serves_and_gets_the_new_keys() {
    let project = built_by_the_release().with_env("CKB_REMOTE", "remote");
    project.shell("rm -r .ckb");
    assert!(project.status(&UNTOUCHED).iter().all(|line| line.ends_with(" fresh")));
    project.shell("rm -r .ckb");
    assert_eq!(project.build(&[&UNTOUCHED[..], &["lists", "--push"]].concat()), ["lists"]);
    project.shell("rm -r .ckb");
    edit_what_no_stage_reads(&project);
    assert_eq!(project.build(&UNTOUCHED), NOTHING);
}

#[test]
fn a_table_whose_bytes_are_gone_cannot_be_vouched_for() {
    let project = built_by_the_release();
    project.shell("find .ckb/objects -name '*.parquet' -exec rm -f {} +");
    // With its bytes, neither stage would run. `count` follows because the table now also keeps its kind of time zone.
    assert_eq!(project.build(&["count"]), ["count", "plain"]);
}

#[test]
fn reasons_and_pending_stages_go_by_the_released_recipe() {
    let project = built_by_the_release();
    project.write("number.txt", "2\n");
    assert_eq!(project.status(&["config"])[1], "config pending input number may change");
    project.edit("pkg/job.py", "+ n}", "- n}");
    assert_eq!(project.status(&["config"])[1], "config stale function pkg/job.py:config changed");
}

#[test]
fn a_query_runs_again_only_if_a_column_that_it_names_has_a_corrected_type() {
    let project = Project::new("");
    project.shell(&format!("tar -xzf '{}/tests/stores/sql-0.1.tar.gz'", repository().display()));
    let reason = "stale correction to timestamps and lists as text added";
    let mut status = project.status(&[]);
    status.sort();
    assert_eq!(status, ["lists fresh", &format!("of_list {reason}"), "of_text fresh", &format!("of_time {reason}")]);
    project.build(&[]);
    assert_eq!([project.csv("of_list", &[]), project.csv("of_time", &[])], ["n\n2\n", "at\n2024-01-31 09:30:00\n"]);
}
