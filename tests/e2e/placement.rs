//! Results at their `out` paths, and the user's files around them.

use crate::project::Project;

fn two_stages() -> Project {
    let project = Project::new(
        r#"
        params: {n: 1}
        stages:
          first: {run: 'ran first; echo $n > $out', out: out/first.txt}
          last: {run: 'ran last; cat $first $first > $out', out: out/last.txt}
        "#,
    );
    project.build(&[]);
    project
}

fn is_link(project: &Project, path: &str) -> bool {
    project.root.join(path).is_symlink()
}

#[test]
fn a_small_target_is_a_copy_and_anything_else_a_link() {
    let project = two_stages();
    assert!(is_link(&project, "out/first.txt") && !is_link(&project, "out/last.txt"));
    assert_eq!(project.shell("find .ckb/objects -type f -perm -u+w"), "");
    project.build(&["out/first.txt"]);
    assert!(!is_link(&project, "out/first.txt"));
    let large = Project::new("stages: {s: {run: 'head -c 17000000 /dev/zero > $out', out: large}}");
    large.build(&[]);
    assert!(is_link(&large, "large"));
}

#[test]
fn an_overridden_param_places_nothing_and_prints_the_path() {
    let project = two_stages();
    let path = project.ckb(&["build", "-p", "n=2"]).ok().stdout;
    assert_eq!((project.read(path.trim_end()), project.read("out/last.txt")), ("2\n2\n".into(), "1\n1\n".into()));
    assert_eq!(project.ckb(&["path", "last", "-p", "n=2"]).ok().stdout, path);
}

#[test]
fn a_deleted_out_comes_back_without_a_run() {
    let project = two_stages();
    project.shell("rm -r out");
    assert_eq!((project.build(&[]), project.read("out/last.txt")), (vec![], "1\n1\n".into()));
}

#[test]
fn bytes_written_through_a_placed_link_are_never_served() {
    for write in [
        "echo 7 > out/first.txt",
        "cp -pL out/first.txt ../old; echo 7 > out/first.txt; touch -r ../old out/first.txt; chmod a-w out/first.txt",
    ] {
        let project = two_stages();
        project.shell(&format!("chmod u+w out/first.txt; {write}"));
        project.ckb(&["show", "first"]).exits(1).says("cached result was changed or damaged");
        project.edit("ckb.yaml", "cat $first $first", "cat $first");
        project.ckb(&["build"]).ok().says("was changed or damaged");
        assert_eq!((project.ran(), project.read("out/last.txt")), (vec!["first".into(), "last".into()], "1\n".into()));
        assert_eq!((project.read("out/first.txt"), project.shell("cat .ckb/damaged/*")), ("1\n".into(), "7\n".into()));
    }
}

#[test]
fn a_file_added_to_a_linked_folder_is_never_served() {
    let project =
        Project::new("stages: {a: {run: 'ran a; touch $out/x'}, b: {run: 'ran b; ls $a > $out', out: b.txt}}");
    project.build(&[]);
    project.write("out/a/y", "");
    assert_eq!((project.build(&["--force", "b"]), project.read("b.txt")), (vec!["a".into(), "b".into()], "x\n".into()));
}

#[test]
fn a_large_input_is_linked_and_a_stage_that_writes_to_it_fails_and_harms_no_other() {
    let project = Project::new(
        r#"
        sources: {folder: big}
        stages:
          first: {run: 'head -c 17000000 /dev/zero > $out', out: first.bin}
          linked: {run: 'test -L $first -a -L big -a $folder = big/'}
          rogue: {run: 'chmod u+w $first; echo 7 > $(echo $first)'}
        "#,
    );
    project.write_bytes("big/zeros", &vec![0; 17_000_000]);
    project.build(&["linked"]);
    project.ckb(&["build", "rogue"]).exits(1).says("its input first.bin changed while the stage ran");
    project.build(&["first"]);
    assert_eq!(project.read("first.bin").len(), 17_000_000);
}

#[test]
fn small_inputs_are_plain_writable_files_through_which_no_original_is_reached() {
    let project = Project::new(
        r#"
        sources: {raw: raw, one: data/one.txt}
        stages:
          first: {run: 'echo 1 > $out', out: first.txt}
          s:
            run: |
              test -z "$(find $first $one $raw -type l -o ! -perm -u+w)"
              cp -R raw data $out/; rm $out/raw/a.txt; echo x >> $out/data/one.txt
              python3 s.py "$raw"
        "#,
    )
    .with("s.py", "import pathlib, sys\ndef save(path):\n    open(path, 'w').write('x')\nsave('data/one.txt')\nsave(next(pathlib.Path(sys.argv[1]).iterdir()))")
    .with("raw/a.txt", "mine")
    .with("data/one.txt", "mine");
    project.ckb(&["build"]).ok().says("this was dropped: data/one.txt, raw/a.txt");
    assert_eq!([project.read("raw/a.txt"), project.read("data/one.txt")], ["mine"; 2]);
}

#[test]
fn placed_results_are_still_replaced_after_the_cache_is_deleted() {
    let project = two_stages();
    let has_marks =
        rustix::fs::setxattr(project.root.join("ckb.yaml"), "user.test", b"1", rustix::fs::XattrFlags::empty()).is_ok();
    project.shell("rm -r .ckb");
    project.edit("ckb.yaml", "n: 1", "n: 2");
    project.build(&[]);
    // Without extended attributes the copy cannot be told from the user's own file, and is kept.
    assert_eq!(
        [project.read("out/first.txt"), project.read("out/last.txt")],
        ["2\n", if has_marks { "2\n2\n" } else { "1\n1\n" }]
    );
}

#[test]
fn an_edited_copy_is_kept_and_never_served() {
    let project = two_stages();
    project.write("out/last.txt", "mine");
    assert_eq!(project.ckb(&["show", "last"]).ok().stdout, "1\n1\n");
    project.edit("ckb.yaml", "n: 1", "n: 2");
    project.ckb(&["build"]).ok().says("out/last.txt is in the way");
    assert_eq!(project.read("out/last.txt"), "mine");
    project.shell("rm out/last.txt");
    project.build(&[]);
    assert_eq!(project.read("out/last.txt"), "2\n2\n");
}

#[test]
fn whatever_the_user_has_at_an_out_path_is_kept() {
    for (make, kept) in [
        ("mkdir out; echo mine > out/s", "out/s"),
        ("mkdir -p out/s; echo mine > out/s/notes", "out/s/notes"),
        ("echo mine > out", "out"),
        ("mkdir out; echo mine > real; ln -s ../real out/s", "out/s"),
    ] {
        let project = Project::new("stages: {s: {run: 'echo result > $out/notes'}}");
        project.shell(make);
        project.ckb(&["build"]).ok().says("is in the way");
        assert_eq!(project.read(kept), "mine\n", "{make}");
    }
}

#[test]
fn a_script_that_writes_to_project_paths_harms_none_of_them() {
    let project = Project::new(
        r#"
        sources: {raw: raw.txt, folder: folder}
        stages:
          s:
            out: s.txt
            run: |
              cat notes/a.txt "$raw" "$folder"* > $out
              echo x > logs/run.log
              echo x >> "$raw"
              rm "$folder"/f.txt
              python3 s.py notes/a.txt
        "#,
    )
    .with("s.py", "import sys\nopen(sys.argv[1], 'w').write('x')\nopen('mine.txt', 'w').write('x')");
    let files = ["raw.txt", "folder/f.txt", "notes/a.txt", "logs/run.log", "mine.txt"];
    files.iter().for_each(|file| project.write(file, "mine\n"));
    project.ckb(&["build"]).ok().says("this was dropped: logs/run.log, mine.txt, notes/a.txt, raw.txt");
    assert_eq!(files.map(|file| project.read(file)), ["mine\n"; 5]);
    project.write("mine.txt", "edited");
    project.write("logs/run.log", "edited");
    assert_eq!(project.status(&[]), ["s fresh"]);
}

#[test]
fn a_result_stands_alone_with_its_run_bits_empty_folders_and_inner_links() {
    let project = Project::new(
        r#"
        sources: {raw: raw.txt}
        stages:
          s:
            run: |
              ran s; mkdir $out/empty; echo 'echo hi' > $out/tool; chmod +x $out/tool
              ln -s tool $out/inner; ln -s "$PWD/$out/tool" $out/absolute
              ln -s "$PWD/$raw" $out/outer; ln "$(realpath $(echo $OUTSIDE))/hard" $out/hard
        "#,
    )
    .with("raw.txt", "raw")
    .with("../hard", "hard");
    project.build(&[]);
    let listing = "cd out/s; for f in *; do echo $f $(readlink $f); done; ./inner; ./absolute; cat outer hard";
    assert_eq!(project.shell(listing), "absolute ./tool\nempty\nhard\ninner tool\nouter\ntool\nhi\nhi\nrawhard");
    assert_eq!(project.shell("find ../hard raw.txt -perm -u+w"), "../hard\nraw.txt\n");
    project.write("../hard", "changed");
    assert_eq!(project.read("out/s/hard"), "hard");
    assert_eq!(project.status(&[]), [format!("s stale file {}/hard changed", project.outside.display())]);
}

#[test]
fn an_out_may_turn_from_a_folder_into_a_file_in_it_and_back() {
    let folder = "stages: {a: {run: 'echo 1 > $out/x'}, b: {run: 'cat $a* > $out', out: b.txt}}";
    let project = Project::new(folder);
    project.build(&[]);
    let cached = project.cached_path("a");
    project.write("ckb.yaml", "stages: {a: {run: 'echo 2 > $out', out: out/a/x}}");
    project.ckb(&["build"]).ok().never_says("warning");
    assert_eq!(
        (project.read("out/a/x"), project.read(cached.join("x").to_str().unwrap())),
        ("2\n".into(), "1\n".into())
    );
    project.write("ckb.yaml", folder);
    project.ckb(&["build"]).ok().never_says("warning");
    assert_eq!(project.read("out/a/x"), "1\n");
}
