//! A stage that opens some of a folder depends on that alone.

use crate::project::{NOTHING, Project};

#[test]
fn a_member_of_a_result_or_a_file_of_a_source_counts_alone() {
    let project = Project::new(
        r#"
        params: {n: 1, m: 1}
        sources: {raw: raw}
        stages:
          files: {run: 'echo $m > $out/train; echo $n > $out/test; ln -s train $out/best; [ $n != 3 ] || ln -sf test $out/best'}
          train: {run: 'ran train; cat $files/train $raw/a > $out', out: train.txt}
          best: {run: 'ran best; cat $files/best > $out', out: best.txt}
          names: {run: 'ran names; ls $files $raw > $out', out: names.txt}
          after: {run: 'ran after', uses: [files]}
        "#,
    )
    .with("raw/a", "a")
    .with("raw/b", "b");
    project.build(&[]);
    for (edit, ran) in [
        ("echo 2 > raw/b", &[][..]),
        ("touch raw/c", &["names"]),
        ("echo 2 > raw/a", &["train"]),
        ("sed -i 's/n: 1/n: 2/' ckb.yaml", &["after"]),
        ("sed -i 's/n: 2/n: 3/' ckb.yaml", &["after", "best"]),
        ("sed -i 's/m: 1/m: 2/' ckb.yaml", &["after", "train"]),
    ] {
        project.shell(edit);
        assert_eq!(project.build(&[]), ran, "{edit}");
    }
    assert_eq!([project.read("train.txt"), project.read("best.txt")], ["2\n2\n", "3\n"]);
    project.write("raw/b", "3");
    assert_eq!(project.status(&["train"])[1], "train fresh source raw changed, but not in the files that it reads");
}

#[test]
fn the_same_holds_for_inputs_that_are_large_enough_to_be_linked() {
    let project = Project::new(
        r#"
        params: {n: 1, m: 1}
        sources: {raw: raw}
        stages:
          files: {run: 'head -c 17000000 /dev/zero > $out/big; echo $m > $out/train; echo $n > $out/test'}
          train: {run: 'ran train; cat $files/train $raw/a > $out', out: train.txt}
        "#,
    );
    project.shell("mkdir ../lake; ln -s ../lake raw; echo a > raw/a; head -c 17000000 /dev/zero > raw/big");
    project.build(&[]);
    project.shell("echo 1 >> raw/big; sed -i 's/n: 1/n: 2/' ckb.yaml");
    assert_eq!(project.build(&[]), NOTHING);
    for edit in ["echo b > raw/a", "sed -i 's/m: 1/m: 2/' ckb.yaml"] {
        project.shell(edit);
        assert_eq!(project.build(&[]), ["train"], "{edit}");
    }
}

#[test]
fn a_function_depends_on_the_tables_of_a_dict_that_it_takes_and_not_on_a_result_that_it_only_names() {
    let project = Project::new("params: {n: 1, m: 1}\nstages: {split: {python: 'f.py:split'}, fit: {python: 'f.py:fit'}, idle: {python: 'f.py:idle'}}").with_packages().with(
        "f.py",
        "
        import pandas as pd
        def split(n, m): return {'train': pd.DataFrame({'x': [m]}), 'test': pd.DataFrame({'x': [n]})}
        def fit(split):
            RAN(fit)
            return int(split['train'].x.sum())
        def idle():
            RAN(idle)
            return len('out/split/test.parquet')
        ",
    );
    project.build(&[]);
    assert_eq!(project.build(&["-p", "n=2"]), NOTHING);
    assert_eq!(project.build(&["-p", "m=2"]), ["fit"]);
}

#[test]
fn the_files_of_a_result_keep_their_order_in_time() {
    let project = Project::new(
        "stages: {files: {run: 'touch $out/b; touch -d yesterday $out/a; touch -d \"1 hour ago\" $out/c'}, s: {run: 'ls -t $files > $out', out: s.txt}}",
    )
    .with_env("CKB_REMOTE", "../remote");
    project.build(&["s", "files", "--push"]);
    assert_eq!([project.read("s.txt"), project.shell("ls -t out/files/")], ["b\nc\na\n"; 2]);
    project.shell("rm -r .ckb out; sed -i 's/ls -t/ls -rt/' ckb.yaml");
    project.ckb(&["build"]).ok().says("cached  files");
    assert_eq!(project.read("s.txt"), "a\nc\nb\n");
}
