//! What runs again after a change, and what does not.

use fs_err as fs;

use crate::project::{NOTHING, Project};

fn chain() -> Project {
    let project = Project::new(
        r#"
        params: {suffix: x, unused: 1}
        sources: {raw: data/raw.txt}
        stages:
          one:
            run: ran one; sort "$raw" > "$out"
            out: out/one.txt
          two:
            run: ran two; { cat "$one"; echo "$suffix"; } > "$out"
            out: out/two.txt
          three:
            run: ran three; tr a-z A-Z < "$two" > "$out"
            out: out/three.txt
        "#,
    )
    .with("data/raw.txt", "b\na\n");
    assert_eq!(project.build(&[]), ["one", "three", "two"]);
    assert_eq!(project.read("out/three.txt"), "A\nB\nX\n");
    project
}

#[test]
fn a_change_to_the_last_stage_runs_it_alone_even_without_the_first_ones_bytes() {
    let project = chain();
    fs::remove_file(project.cached_path("one")).unwrap();
    project.edit("ckb.yaml", "A-Z", "B-ZA");
    assert_eq!(project.status(&[]), ["one fresh", "two fresh", "three stale command changed"]);
    assert_eq!(project.build(&[]), ["three"]);
    assert_eq!(project.read("out/three.txt"), "B\nC\nY\n");
    assert!(!project.exists("out/one.txt"), "a link to nothing was left");
}

#[cfg(target_os = "linux")]
#[test]
fn a_change_to_the_last_stage_opens_neither_the_first_result_nor_the_source() {
    use rustix::fs::inotify;
    let project = chain();
    // The source has to be older than the clock's grain before its digest is remembered.
    std::thread::sleep(std::time::Duration::from_millis(50));
    project.build(&[]);
    let opens =
        [project.cached_path("one"), project.root.join("data/raw.txt"), project.cached_path("two")].map(|path| {
            let watcher = inotify::init(inotify::CreateFlags::NONBLOCK | inotify::CreateFlags::CLOEXEC).unwrap();
            inotify::add_watch(&watcher, path, inotify::WatchFlags::OPEN).unwrap();
            watcher
        });
    project.edit("ckb.yaml", "A-Z", "B-ZA");
    assert_eq!(project.build(&[]), ["three"]);
    assert_eq!(opens.map(|watcher| rustix::io::read(watcher, &mut [0; 4096]).is_ok()), [false, false, true]);
}

#[test]
fn a_change_to_the_middle_stage_runs_it_and_what_follows_and_going_back_runs_nothing() {
    let project = chain();
    project.edit("ckb.yaml", "cat \"$one\"", "sort -r \"$one\"");
    assert_eq!(project.status(&[]), ["one fresh", "two stale command changed", "three pending input two may change"]);
    assert_eq!(project.build(&[]), ["three", "two"]);
    project.edit("ckb.yaml", "sort -r \"$one\"", "cat \"$one\"");
    assert_eq!(project.build(&[]), NOTHING);
    assert_eq!(project.read("out/three.txt"), "A\nB\nX\n");

    project.edit("ckb.yaml", "suffix: x", "suffix: y");
    let output = project.ckb(&["build", "--json"]).ok();
    assert_eq!(output.stages(), ["one cached", r#"two ran param suffix: "x" -> "y""#, "three ran input two changed"]);
    assert_eq!(project.ran(), ["three", "two"]);
    project.edit("ckb.yaml", "suffix: y", "suffix: x");
    assert_eq!(project.build(&[]), NOTHING);
    assert_eq!(project.status(&["two", "-p", "suffix=z"]), ["one fresh", r#"two stale param suffix: "x" -> "z""#]);
}

#[test]
fn a_stage_inserted_in_the_middle_leaves_those_above_it_alone() {
    let project = chain();
    project.edit("ckb.yaml", "< \"$two\"", "< \"$middle\"");
    project.edit(
        "ckb.yaml",
        "stages:\n",
        "stages:\n  middle:\n    run: ran middle; sed 1d \"$two\" > \"$out\"\n    out: out/middle.txt\n",
    );
    assert_eq!(project.build(&[]), ["middle", "three"]);
    assert_eq!(project.read("out/three.txt"), "B\nX\n");
}

#[test]
fn timestamps_unused_params_order_comments_and_a_move_run_nothing() {
    let mut project = chain();
    project.shell("touch data/raw.txt ckb.yaml");
    assert_eq!(project.build(&[]), NOTHING);
    project.edit("ckb.yaml", "unused: 1", "unused: 2");
    assert_eq!(project.build(&[]), NOTHING);
    assert_eq!(project.build(&["-p", "unused=3"]), NOTHING);
    project.write(
        "ckb.yaml",
        r#"
        stages:
          three: {out: ./out/three.txt, run: 'ran three; tr a-z A-Z < "$two" > "$out"'}
          one:
            out: out/one.txt
            run: |
              # Sorted, for the next stage.
              ran one;   sort "$raw" \
                  > "$out"   # done
          two: {run: 'ran two; { cat "$one"; echo "$suffix"; } > "$out"', out: out/two.txt, cpus: 2}
        sources: {raw: {path: data/raw.txt}}
        params: {unused: 1, suffix: x}
        "#,
    );
    assert_eq!(project.build(&[]), NOTHING);
    for mover in ["mv", "cp -R"] {
        let moved = project.outside.join(format!("by {mover}"));
        project.shell(&format!("{mover} \"$PWD\" '{}'", moved.display()));
        project.root = moved;
        assert_eq!(project.read("out/one.txt"), "a\nb\n");
        assert_eq!(project.build(&[]), NOTHING);
    }
}

#[test]
fn a_stage_that_gives_the_same_bytes_spares_what_follows() {
    let project = chain();
    project.write("data/raw.txt", "a\nb\n");
    assert_eq!(project.status(&[])[0], "one stale source raw changed");
    assert_eq!(project.build(&[]), ["one"]);
    assert_eq!(project.build(&["--force", "two"]), ["two"]);
}

#[test]
fn a_source_rewritten_at_once_with_its_size_and_mtime_is_noticed() {
    let project = chain();
    let path = project.root.join("data/raw.txt");
    for (round, letter) in ('c'..='l').enumerate() {
        // Every other round, the digest has had time to be remembered.
        if round % 2 == 0 {
            std::thread::sleep(std::time::Duration::from_millis(50));
            assert_eq!(project.build(&[]), NOTHING);
        }
        let mtime = fs::metadata(&path).unwrap().modified().unwrap();
        fs::write(&path, format!("{letter}\na\n")).unwrap();
        fs::File::open(&path).unwrap().file().set_modified(mtime).unwrap();
        assert_eq!(project.build(&["one"]), ["one"]);
        assert_eq!(project.read("out/one.txt"), format!("a\n{letter}\n"));
        project.build(&[]);
    }
}

#[test]
fn any_change_to_the_files_of_a_folder_or_glob_is_noticed() {
    let project = Project::new(
        r#"
        sources: {folder: data, texts: data/*.txt}
        stages:
          all: {run: 'ran all; find "$folder" -type f | sort > "$out"', out: all.list}
          some: {run: 'ran some; cat $texts > "$out"', out: some.list}
        "#,
    )
    .with("data/a.txt", "a\n");
    assert_eq!(project.build(&[]), ["all", "some"]);
    project.write("data/deep/b.txt", "b\n");
    assert_eq!(project.build(&[]), ["all"]);
    assert_eq!(project.read("all.list"), "data/a.txt\ndata/deep/b.txt\n");
    project.write("data/c.txt", "c\n");
    assert_eq!(project.build(&[]), ["all", "some"]);
    assert_eq!(project.read("some.list"), "a\nc\n");
    project.shell("mv data/c.txt data/d.txt");
    assert_eq!(project.build(&[]), ["all", "some"]);
    project.shell("rm -r data/d.txt data/deep");
    assert_eq!(project.build(&[]), NOTHING);
}

#[test]
fn an_edited_script_and_an_edited_module_that_it_imports_are_noticed() {
    let project =
        Project::new("stages: {report: {run: 'ran report; python3 tools/report.py > $out', out: report.txt}}")
            .with("tools/report.py", "from lib import words\nprint(words.greeting(), 1)\n")
            .with("tools/lib/__init__.py", "")
            .with("tools/lib/words.py", "from .names import NAME\ndef greeting():\n    return 'hi ' + NAME\n")
            .with("tools/lib/names.py", "NAME = 'a'\n");
    assert_eq!(project.build(&[]), ["report"]);
    project.edit("tools/report.py", "1", "2");
    assert_eq!(project.build(&[]), ["report"]);
    project.edit("tools/lib/names.py", "'a'", "'b'");
    assert_eq!(project.status(&[]), ["report stale constant tools/lib/names.py:NAME changed"]);
    assert_eq!(project.build(&[]), ["report"]);
    assert_eq!(project.read("report.txt"), "hi b 2\n");
    project.edit(
        "tools/report.py",
        "print(words.greeting(), 2)",
        "# Say it.\nprint(\n    words.greeting(),\n    2,\n)",
    );
    assert_eq!(project.build(&[]), NOTHING);
}

#[test]
fn an_evicted_result_runs_again_only_when_its_bytes_are_needed() {
    let project = chain();
    for stage in ["one", "two"] {
        fs::remove_file(project.cached_path(stage)).unwrap();
    }
    assert_eq!(project.build(&[]), NOTHING);
    project.edit("ckb.yaml", "A-Z", "B-ZA");
    let gone = "stale result is no longer in the cache";
    assert_eq!(
        project.status(&[]),
        [format!("one {gone}"), format!("two {gone}"), "three stale command changed".into()]
    );
    assert_eq!(project.build(&[]), ["one", "three", "two"]);
}

#[test]
fn a_random_result_that_is_made_again_never_mixes_with_its_earlier_self() {
    let project = Project::new(
        r#"
        stages:
          dice: {run: 'ran dice; od -N16 -x /dev/urandom > $out', out: dice.txt}
          left: {run: 'ran left; cat $dice > $out', out: left.txt}
          right: {run: 'ran right; cat $dice > $out', out: right.txt}
          both: {run: 'ran both; cmp $left $right; cat $left > $out', out: both.txt}
        "#,
    );
    project.build(&[]);
    let first = project.read("both.txt");
    fs::remove_file(project.cached_path("dice")).unwrap();
    project.edit("ckb.yaml", "cat $dice > $out', out: right", "cat < $dice > $out', out: right");
    assert_eq!(project.build(&[]), ["both", "dice", "left", "right"]);
    assert_ne!(project.read("both.txt"), first);
    assert_eq!(project.build(&[]), NOTHING);
}

#[test]
fn an_always_stage_runs_every_time_and_what_follows_only_when_it_differs() {
    let project = Project::new(
        r#"
        stages:
          pull: {run: 'ran pull; sh -c "cat \$(dirname \$RUNS)/db" > $out', out: pull.txt, always: true}
          use: {run: 'ran use; cat $pull > $out', out: use.txt}
        "#,
    )
    .with("../db", "1");
    assert_eq!(project.build(&[]), ["pull", "use"]);
    assert_eq!(project.status(&[]), ["pull stale always: true", "use pending input pull may change"]);
    assert_eq!(project.build(&[]), ["pull"]);
    project.write("../db", "2");
    assert_eq!(project.build(&[]), ["pull", "use"]);
    assert_eq!(project.ckb(&["show", "use"]).ok().stdout, "2");
    assert_eq!(project.ran(), NOTHING);
}

#[test]
fn named_and_listed_variables_and_tools_are_in_the_key_and_others_are_not() {
    let project = Project::new(
        r#"
        stages:
          named: {run: 'ran named; echo "$REGION" > $out', out: named.txt}
          listed: {run: 'ran listed; tool > $out', out: listed.txt, env: [MODE], tools: [tool]}
        "#,
    );
    project.write_program("../bin/tool", "#!/bin/sh\necho one $MODE");
    let path = format!("{}/bin:{}", project.outside.display(), std::env::var("PATH").unwrap());
    let project = project.with_env("PATH", &path);
    assert_eq!(project.build(&[]), ["listed", "named"]);
    let project = project.with_env("OTHER", "x").with_env("LC_ALL", "de_DE.UTF-8");
    assert_eq!(project.build(&[]), NOTHING);
    let project = project.with_env("REGION", "hunter2");
    assert_eq!(project.build(&[]), ["named"]);
    let project = project.with_env("MODE", "fast");
    assert_eq!(project.build(&[]), ["listed"]);
    project.edit("../bin/tool", "one", "two");
    assert_eq!(project.status(&["listed"]), ["listed stale tool tool changed"]);
    assert_eq!(project.build(&[]), ["listed"]);
    assert_eq!(project.shell("grep -l hunter2 .ckb/records.sqlite* || true"), "");
    assert_eq!(project.with_env("TZ", "Asia/Tokyo").build(&[]), ["listed", "named"]);
}

#[test]
fn a_stage_gets_a_fixed_locale_and_only_the_params_that_it_uses() {
    let project = Project::new(
        r#"
        params: {used: [1, a], other: 2}
        stages:
          fixed: {run: 'echo "$used" > $out; env | grep -E "^(other|LC_ALL)=" >> $out || true', out: fixed.txt}
          free: {run: 'env | grep ^LC_ALL > $out', out: free.txt, env: LC_ALL}
        "#,
    )
    .with_env("LC_ALL", "POSIX");
    project.build(&[]);
    assert_eq!(project.read("fixed.txt"), "[1,\"a\"]\n");
    assert_eq!(project.read("free.txt"), "LC_ALL=POSIX\n");
}

#[test]
fn two_projects_share_a_cache() {
    let first = chain();
    let cache = first.root.join(".ckb");
    let second = Project::new("").with("data/raw.txt", "b\na\n").with_env("CKB_CACHE_DIR", cache.to_str().unwrap());
    second.write_bytes("ckb.yaml", first.read("ckb.yaml").as_bytes());
    let second = second.with_env("RUNS", first.outside.join("runs").to_str().unwrap());
    second.build(&[]);
    assert_eq!(first.ran(), NOTHING);
    assert_eq!((second.read("out/one.txt"), second.exists(".ckb")), ("a\nb\n".into(), false));
}
