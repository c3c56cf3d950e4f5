//! `ckb import dvc`, against real DVC.

use crate::project::{NOTHING, Project, repository, virtualenv};

/// With no ckb.yaml, and with `dvc` on PATH behind the tests' own Python.
fn dvc_project() -> Project {
    let project = Project::new("").with_packages();
    project.shell("rm ckb.yaml");
    let binary = std::path::Path::new(env!("CARGO_BIN_EXE_ckb")).parent().unwrap().to_owned();
    let folders = [binary, virtualenv().join("bin"), repository().join(".venv/dvc/bin")];
    let path = format!("{}:{}", std::env::join_paths(folders).unwrap().display(), std::env::var("PATH").unwrap());
    let index = project.outside.join("dvc-index");
    project
        .with_env("PATH", &path)
        .with_env("DVC_NO_ANALYTICS", "1")
        .with_env("CI", "1")
        .with_env("DVC_SITE_CACHE_DIR", index.to_str().unwrap())
}

/// Runs DVC on a copy, and compares every file that ends in `.out`.
#[track_caller]
fn assert_as_under_dvc(project: &Project) {
    let outputs =
        "find -L . -name '*.out' -type f -not -path './.ckb/*' | LC_ALL=C sort | xargs -d '\\n' tail -v -n 99";
    let set_up = "rm -rf ../copy; cp -r . ../copy; cd ../copy; rm -rf .ckb; find . -name '*.out' -delete; git init -q; dvc init -q -f";
    let theirs = project.shell(&format!("{set_up}; dvc config core.check_update false; dvc repro -P >&2; {outputs}"));
    project.ckb(&["build"]).ok().never_says("warning");
    assert_eq!(project.shell(outputs), theirs);
}

#[test]
fn a_history_of_edits_gives_dvcs_outputs_in_fewer_runs() {
    let report = dvc_project().shell(&format!("python3 -B '{}'", repository().join("benches/replay.py").display()));
    let summary = report.lines().last().unwrap();
    let numbers = Vec::from_iter(summary.split([' ', ',']).filter_map(|word| word.parse::<usize>().ok()));
    let [edits, under_dvc, under_ckb] = numbers[..] else { panic!("{report}") };
    assert!(edits >= 20 && under_ckb < under_dvc, "{report}");
}

#[test]
fn the_example_is_imported_as_a_short_file_and_swept_with_no_edit() {
    let project = Project::example("from-dvc");
    project.shell("rm -rf ckb.yaml data models reports");
    let before = project.shell("find . | sort");
    project.ckb(&["import", "dvc"]).ok().says("8 stages from dvc.yaml").never_says("Not carried over");
    assert_eq!(project.shell("find . ! -name ckb.yaml | sort"), before);
    insta::assert_snapshot!(project.read("ckb.yaml"));
    project.ckb(&["import", "dvc"]).exits(2).says("ckb.yaml already exists");
    let swept = project
        .ckb(&["sweep", "evaluate", "--grid", "train.ridge.penalty=1000,0.1", "--sort", "ridge.test.mae", "--json"])
        .ok()
        .json();
    assert_eq!(swept["points"][0]["params"]["train.ridge.penalty"], 0.1);
    assert_eq!(
        (&swept["ran"]["simulate"], &swept["ran"]["train_mean"], &swept["ran"]["train_ridge"]),
        (&1.into(), &1.into(), &2.into())
    );
}

#[test]
fn commands_get_the_words_that_dvc_gives_them_also_after_an_edit_of_the_params() {
    let project = dvc_project()
        .with("args.py", "import sys\nprint(sys.argv[1:])")
        .with("extra.json", r#"{"extra": {"word": "json"}}"#)
        .with(
            "params.yaml",
            "
            seed: 1
            HOME: here
            nothing: null
            flags: -a -b
            quoted: '\"x y\"'
            sizes: [4, 5]
            odd: {tiny: 1e-5, many: 10_000, zip: 010, home: ~/x}
            fit: {rate: 0.5, name: two words, fast: true, slow: false, layers: [1, 2], inner: {k: 3}}
            models: {small: {width: 1}, large-2: {width: 9}}
            ",
        )
        .with(
            "dvc.yaml",
            r#"
            vars:
              - extra.json
              - {local: {n: 6}}
            stages:
              seed:
                cmd: python3 args.py ${seed}0 '${seed} $x' "${fit.name}" ${flags} ${quoted} ${nothing} ${sizes[1]} ${HOME} \${PWD:+set} > seed.out
                outs: [seed.out]
              fit:
                cmd: python3 args.py ${fit} ${extra.word} ${local.n} ${own} > fit.out
                vars: [{own: 8}]
                outs: [fit.out]
              out:
                wdir: sub dir
                cmd:
                  - cd .. && echo ${seed} > list.out
                  - yes | head -1 > here.out
                outs: [../list.out, here.out]
              odd:
                cmd: grep -c zzz params.yaml | cat; false; echo ${odd.many} ${odd.zip} ${odd.home} > m_${odd.tiny}.out
                outs: ["m_${odd.tiny}.out"]
              each-model:
                foreach: ${models}
                do:
                  cmd: echo ${key} ${item.width} > ${key}.out
                  outs: ["${key}.out"]
              grid:
                matrix: {rate: [1.0e-05, 0.1], shape: [{n: 1}]}
                cmd: echo ${key} ${item.shape.n} > grid-${item.rate}.out
                outs: ["grid-${item.rate}.out"]
            "#,
        )
        .with("sub dir/.gitkeep", "");
    project
        .ckb(&["import", "dvc"])
        .ok()
        .says("seed: its command holds the text or the keys of `quoted` in params.yaml")
        .says("each-model: a stage was written for each value of `models`");
    assert_as_under_dvc(&project);
    for (old, new) in [
        ("seed: 1", "seed: 2"),
        ("[4, 5]", "[4, 7]"),
        ("fast: true, slow: false", "fast: false, slow: true"),
        ("width: 9", "width: 3"),
        ("-b", "-c"),
    ] {
        project.edit("params.yaml", old, new);
    }
    assert_as_under_dvc(&project);
    assert_eq!(project.status(&["each_model_large_2", "-p", "models.small.width=2"]), ["each_model_large_2 fresh"]);
}

#[test]
fn foreach_and_matrix_become_each_where_that_runs_no_more() {
    let project = dvc_project()
        .with("params.yaml", "sites: [north, south]\nseeds: [1, 2]\nmodel: taken")
        .with("raw/north.txt", "n\n")
        .with("raw/south.txt", "s\n")
        .with("raw/west.txt", "w\n")
        .with(
            "dvc.yaml",
            r#"
            stages:
              clean:
                foreach: ${sites}
                do:
                  cmd: echo clean ${item} >> $RUNS; mkdir -p clean; cat raw/${item}.txt > clean/${item}.out
                  deps: ["raw/${item}.txt"]
                  outs: ["clean/${item}.out"]
              fit:
                matrix: {site: "${sites}", model: [a, b]}
                cmd: echo fit ${key} >> $RUNS; mkdir -p fit; (cat clean/${item.site}.out; echo '${item.model}x' ${model}) > fit/${key}.out
                deps: ["clean/${item.site}.out"]
                outs: ["fit/${key}.out"]
              report:
                cmd: cat fit/*.out > report.out
                deps: [fit]
                outs: [report.out]
              draw:
                foreach: ${seeds}
                do:
                  cmd: mkdir -p draw; echo ${item} > draw/${item}.out
                  outs: ["draw/${item}.out"]
              first-draw:
                cmd: cp draw/1.out first.out
                deps: [draw/1.out]
                outs: [first.out]
              beside-raw:
                foreach: [x, y]
                do:
                  cmd: cat raw/west.txt > raw/${item}.txt
                  outs: ["raw/${item}.txt"]
            "#,
        );
    project.ckb(&["import", "dvc"]).ok().says("draw: a stage was written for each value of `seeds`");
    insta::assert_snapshot!(project.read("ckb.yaml"));
    assert_as_under_dvc(&project);
    project.ran();
    project.write("raw/south.txt", "changed\n");
    assert_eq!(project.build(&[]), ["clean south", "fit south-a", "fit south-b"]);
    project.edit("params.yaml", "south]", "south, west]");
    assert_eq!(project.build(&[]), ["clean west", "fit west-a", "fit west-b"]);
    project.shell("rm raw/[xy].txt");
    assert_as_under_dvc(&project);
}

#[test]
fn several_files_keep_their_own_params_and_only_hidden_inputs_are_listed() {
    let stage = "stages:\n  make:\n    cmd: echo ${n} > n.out\n    outs: [n.out]";
    let project = dvc_project().with("a/dvc.yaml", stage).with("a/params.yaml", "n: 1").with("b/dvc.yaml", stage).with("b/params.yaml", "n: 2").with(
        "dvc.yaml",
        "stages:\n  join:\n    cmd: cat a/n.out $(echo b)/n.$(echo out) notes.txt > all.out\n    deps: [a/n.out, b, notes.txt]\n    outs: [all.out]",
    );
    project.write("notes.txt", "notes");
    project.ckb(&["import", "dvc"]).ok().says("3 stages from dvc.yaml, a/dvc.yaml, b/dvc.yaml");
    assert_eq!(project.shell("grep uses ckb.yaml"), "    uses: [b_make]\n");
    project.build(&[]);
    project.write("a/params.yaml", "n: 3");
    project.build(&[]);
    assert_eq!(project.read("all.out"), "3\n2\nnotes");
}

#[test]
fn a_script_that_analysis_cannot_follow_gets_a_params_list_with_all_that_it_names() {
    let project = dvc_project()
        .with("params.yaml", "seed: 1\nfit: {rate: 2, depth: 3}\nplot: 4")
        .with(
            "fit.pl",
            "open F, 'params.yaml'; print grep /seed|fit|rate/, <F>; open R, '>>', $ENV{RUNS}; print R \"s\\n\"",
        )
        .with("dvc.yaml", "stages:\n  s:\n    cmd: perl fit.pl > s.out\n    params: [fit.rate]\n    outs: [s.out]");
    project.ckb(&["import", "dvc"]).ok().says("s: it finds only the keys of its `params` list");
    assert!(project.read("ckb.yaml").contains("    params: [seed, fit]\n"));
    assert_eq!(project.build(&[]), ["s"]);
    project.edit("params.yaml", "plot: 4", "plot: 5");
    assert_eq!(project.build(&[]), NOTHING);
}

#[test]
fn a_script_that_asks_dvc_for_its_params_runs_unedited_and_is_cached() {
    let project = dvc_project()
        .with("params.yaml", "fit: {rate: 2}\nplot: 4")
        .with("s.py", "import dvc.api\nRAN(s)\nopen('s.out', 'w').write(str(dvc.api.params_show()['fit']['rate']))")
        .with("dvc.yaml", "stages:\n  s:\n    cmd: python3 s.py\n    params: [fit]\n    outs: [s.out]")
        .with_env("VIRTUAL_ENV", repository().join(".venv/dvc").to_str().unwrap());
    project.shell("git init -q; dvc init -q; dvc config core.check_update false; ckb import dvc");
    project.ckb(&["build"]).ok().never_says("warning");
    assert_eq!((project.ran(), project.read("s.out")), (vec!["s".into()], "2".into()));
    project.edit("params.yaml", "plot: 4", "plot: 5");
    assert_eq!(project.build(&[]), NOTHING);
    assert_eq!(project.shell("cat \"$(ckb build -p fit.rate=3)\""), "3");
}

#[test]
fn what_cannot_be_carried_over_is_listed() {
    let project = dvc_project().with(
        "dvc.yaml",
        "
        plots: [a.csv]
        stages:
          a: {cmd: 'true', frozen: true, outs: [{kept: {persist: true}}, /tmp/elsewhere], deps: ['https://example.invalid/x']}
          b: {cmd: 'true', always_changed: true, deps: ['s3://bucket/key']}
        ",
    );
    let output = project
        .ckb(&["import", "dvc"])
        .ok()
        .says("dvc.yaml: the top-level `plots`")
        .says("a: `frozen`")
        .says("a: `persist` on kept");
    output.says("b: it lists no outs").says("a: the out /tmp/elsewhere").says("a: the dep https://example.invalid/x");
    assert_eq!(project.read("ckb.yaml").matches("always: true").count(), 2);
    assert!(project.read("ckb.yaml").starts_with("sources:\n  remote_input_1: s3://bucket/key\n"));
}

#[test]
fn a_project_that_cannot_be_imported_gets_no_file() {
    for (text, cause) in [
        ("", "there is no dvc.yaml with stages"),
        ("stages: [", "dvc.yaml:2: bad YAML"),
        ("stages: {a: {cmd: 'echo ${x}'}}", "dvc.yaml: in stage `a`: `${x}` is in no params file"),
        ("stages: {a: {outs: [x]}}", "`cmd` must be text"),
        ("stages: {a: {foreach: 1, do: {cmd: x}}}", "`foreach` takes a list or a map"),
        ("stages: {a: {cmd: x, params: [lr]}}", "the params file `params.yaml` does not exist"),
    ] {
        let project = dvc_project().with("dvc.yaml", text);
        project.ckb(&["import", "dvc"]).exits(2).says(cause);
        project.ckb(&["build"]).exits(2).says("`ckb import dvc` writes one");
    }
}

#[test]
fn a_script_that_takes_all_the_params_gets_all_though_dvc_lists_some() {
    for code in [
        "print(yaml.safe_load(open('params.yaml')))",
        "params = yaml.safe_load(open('params.yaml'))\nprint(params['first'], dict(params))",
    ] {
        let project = dvc_project()
            .with("params.yaml", "first: 1\nsecond: 2")
            .with("t.py", &format!("import yaml\n{code}"))
            .with("dvc.yaml", "stages:\n  t: {cmd: python3 t.py > t.out, params: [first], outs: [t.out]}");
        project.shell("ckb import dvc; ckb build");
        assert!(project.read("t.out").contains("'second': 2"));
    }
}

#[test]
fn metrics_in_git_stay_a_file_though_their_stage_is_no_target() {
    let project = Project::new(
        "params: {v: 1}\nstages:\n  a: {run: echo $v > m.json, out: m.json}\n  b: {run: cat m.json > $out, out: b.txt}",
    )
    .with("m.json", "0\n");
    project.commit();
    project.build(&[]);
    assert_eq!(project.shell("git status -s m.json; cat m.json"), " M m.json\n1\n");
}
