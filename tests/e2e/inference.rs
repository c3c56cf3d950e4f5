//! Dependencies that ckb reads from the code, and the private folder that backs them up.

use crate::project::{NOTHING, Project};

/// A project whose one stage runs `command` and keeps what it prints.
fn running(command: &str) -> Project {
    let project = Project::new("").with("data/a.txt", "old\n").with("other.txt", "x").with("../beside.csv", "old\n");
    let command = command.replace("@OUTSIDE", project.outside.to_str().unwrap()).replace('\n', "\n      ");
    project.write("ckb.yaml", &format!("params: {{name: a, file: data/a.txt}}\nstages:\n  s:\n    out: s.txt\n    run: |\n      ran s; exec > \"$out\"\n      {command}\n"));
    project
}

#[track_caller]
fn assert_reads(project: &Project, path: &str, how: &str) {
    assert_eq!((project.build(&[]), project.read("s.txt").trim()), (vec!["s".into()], "old"), "{how}");
    project.write("other.txt", "y");
    assert_eq!(project.build(&[]), NOTHING, "{how}");
    project.write(path, "new\n");
    assert_eq!((project.build(&[]), project.read("s.txt").trim()), (vec!["s".into()], "new"), "{how}");
}

#[test]
fn a_project_path_in_a_command_is_an_input() {
    for command in [
        "cat data/a.txt",
        "cat < ./data/a.txt",
        "cat data/*.txt",
        "cat data/{a,a}.txt | uniq",
        "find data -type f -exec cat {} +",
        "dd if=data/a.txt status=none",
        "echo \"$(cat 'data/a.txt')\"",
        "f=data/a.txt; cat \"$f\"",
        "for n in a; do cat \"data/$n.txt\"; done",
        "cat \"data/$name.txt\"",
        "cat \"$file\"",
        "cat \"${UNSET:-data/a.txt}\"",
        "cd data && cat a.txt",
        "cat data/{a..a}.txt",
        "touch data/a.txt; cat data/a.txt",
        "echo -n >> data/a.txt; cat data/a.txt",
        "cat data/a.txt; echo x > data/a.txt",
        "cat \"$PWD/data/a.txt\"",
        "bash -c 'cat data/a.txt'",
        "bash <<'END'\ncat data/a.txt\nEND",
        "awk 'BEGIN { getline line < \"data/a.txt\"; print line }'",
        "cat @OUTSIDE/project/data/a.txt",
        "python3 -c \"print(open('data/a.txt').read())\"",
    ] {
        assert_reads(&running(command), "data/a.txt", command);
    }
}

#[test]
fn a_data_file_outside_the_project_is_hashed_in_place() {
    for command in [
        "cat ../beside.csv",
        "cat @OUTSIDE/beside.csv",
        "cat ~/beside.csv",
        "cat \"$OUTSIDE/beside.csv\"",
        "cat @OUTSIDE/*.csv",
        "python3 -c 'import sys; print(open(sys.argv[1]).read())' \"$HOME/beside.csv\"",
    ] {
        let project = running(command);
        let home = project.outside.to_str().unwrap().to_owned();
        assert_reads(&project.with_env("HOME", &home), "../beside.csv", command);
    }
}

#[test]
fn a_path_in_the_python_that_a_command_runs_is_an_input() {
    for code in [
        "print(open('data/a.txt').read())",
        "from pathlib import Path\nprint((Path('data') / 'a.txt').read_text())",
        "from pathlib import Path\nHERE = Path(__file__).resolve().parent\nprint((HERE.parent / 'data' / 'a.txt').read_text())",
        "import os\nprint(open(os.path.join(os.path.dirname(__file__), '..', 'data', 'a.txt')).read())",
        "import os\nFOLDER = 'data'\nprint(open(FOLDER + '/' + os.listdir(FOLDER)[0]).read())",
        "import glob\nprint(open(glob.glob('data/*.txt')[0]).read())",
        "for n in 'a':\n    print(open(f'data/{n}.txt').read())",
        "import os\nprint(open(os.environ['file']).read())",
        "import subprocess\nsubprocess.run('cat data/a.txt', shell=True)",
        "from pathlib import Path\ndef main(folder='data'):\n    for path in Path(folder).glob('*.txt'):\n        print(path.read_text())\nmain()",
        "import os\nfor top in ['data']:\n    for folder, _, names in os.walk(top):\n        print(open(os.path.join(folder, names[0])).read())",
        "from pathlib import Path\nD = Path('data')\nD.mkdir(exist_ok=True)\ndef show(d):\n    print(next(d.iterdir()).read_text())\nshow(D)",
        "from settings import FOLDER\nprint(open(f'{FOLDER}/a.txt').read())",
    ] {
        let project = running("python3 src/s.py").with("src/s.py", code).with("src/settings.py", "FOLDER = 'data'");
        assert_reads(&project, "data/a.txt", code);
    }
}

#[test]
fn scripts_bring_the_scripts_paths_and_variables_that_they_name() {
    let project = running("./run.sh").with("lib.sh", "show() { cat \"data/$name.txt\"; }");
    project.write_program("run.sh", "#!/bin/bash\nsource lib.sh\nshow\n");
    assert_reads(&project, "data/a.txt", "through two scripts");
    project.edit("lib.sh", "show()", "# Shows it.\nshow()");
    assert_eq!(project.build(&[]), NOTHING);
    project.edit("lib.sh", "cat", "sort");
    assert_eq!(project.status(&[]), ["s stale script lib.sh changed"]);
}

#[test]
fn a_script_that_is_read_as_text_is_keyed_by_its_bytes() {
    let project = running("python3 s.py; grep -c '#' s.py").with("s.py", "# one\n");
    project.build(&[]);
    project.write("s.py", "# one\n# two\n");
    assert_eq!((project.build(&[]), project.read("s.txt")), (vec!["s".into()], "2\n".into()));
}

#[test]
fn another_stages_out_is_a_dependency_before_it_exists() {
    let project = Project::new(
        r#"
        stages:
          by_path: {run: 'ran by_path; cat results/a.txt out/folder/b.txt > $out', out: by_path.txt}
          by_glob: {run: 'ran by_glob; cat results/*.txt > results/all.txt', out: results/all.txt}
          a: {run: 'ran a; echo a > results/a.txt', out: results/a.txt}
          folder: {run: 'ran folder; echo b > $out/b.txt'}
        "#,
    );
    assert_eq!(project.build(&[]), ["a", "by_glob", "by_path", "folder"]);
    assert_eq!((project.read("by_path.txt"), project.read("results/all.txt")), ("a\nb\n".into(), "a\n".into()));
    assert_eq!(project.build(&[]), NOTHING);
}

#[test]
fn folders_and_globs_pass_over_results_caches_and_virtualenvs() {
    let project = Project::new(
        r#"
        stages:
          made: {run: 'ran made; echo m > $out', out: docs/made/m.md}
          list: {run: 'ran list; find docs | sort > $out; ls *.txt >> $out', out: list.txt, watch: false}
        "#,
    )
    .with("docs/a.md", "a")
    .with("a.txt", "a");
    assert_eq!(project.build(&[]), ["list", "made"]);
    project.write("docs/.git/HEAD", "x");
    project.write("docs/env/pyvenv.cfg", "x");
    assert_eq!(project.build(&[]), NOTHING);
    assert_eq!(project.read("list.txt"), "docs\ndocs/a.md\na.txt\nlist.txt\n");
}

#[test]
fn an_untracked_file_cannot_be_read_and_the_failure_suggests_uses() {
    let project = running("cat \"$(echo ZGF0YS9hLnR4dA== | base64 -d)\"");
    project.edit("ckb.yaml", "    out:", "    watch: false\n    out:");
    project
        .ckb(&["build"])
        .exits(1)
        .says("data/a.txt is in the project, but is not an input of `s`; add `uses: [data/a.txt]`");
    project.ran();
    project.edit("ckb.yaml", "    out:", "    uses: [data/a.txt]\n    out:");
    assert_reads(&project, "data/a.txt", "by uses");
}

#[test]
fn uses_takes_names_and_globs() {
    let project = Project::new(
        r#"
        params: {level: 1}
        stages:
          first: {run: 'ran first; echo 1 > $out', out: first.txt}
          second: {run: 'ran second; env | grep -c -E "^(level|first)=" > $out', out: second.txt, uses: [first, level, conf/*.ini]}
        "#,
    )
    .with("conf/a.ini", "a");
    assert_eq!(
        (project.build(&["second"]), project.read("second.txt")),
        (vec!["first".into(), "second".into()], "2\n".into())
    );
    project.write("conf/b.ini", "b");
    assert_eq!(project.build(&[]), ["second"]);
    assert_eq!(project.build(&["-p", "level=2"]), ["second"]);
}

#[test]
fn a_scripts_own_variable_is_no_dependency_on_a_stage_of_that_name() {
    let project = Project::new(
        r#"
        stages:
          item: {run: 'for item in a b; do echo $item; done > $out; echo ''$total'' >> $out', out: item.txt}
          total: {run: 'cat $item > $out', out: total.txt}
        "#,
    );
    project.build(&[]);
    assert_eq!(project.read("total.txt"), "a\nb\n$total\n");
}

#[test]
fn an_outside_folder_or_a_url_gets_a_warning() {
    let project = running("ls @OUTSIDE/lake; echo https://me:secret@example.invalid/a.csv").with("../lake/a.csv", "");
    project.edit("ckb.yaml", "    out:", "    watch: false\n    out:");
    let output = project.ckb(&["build"]).ok();
    output
        .says("/lake, a folder outside the project")
        .says("https://example.invalid/a.csv")
        .says("`sources`")
        .never_says("secret");
}

#[test]
fn a_virtualenv_in_the_project_works_and_leads_path() {
    let project = running("source .venv/bin/activate; .venv/bin/python -c 'import extra'; python3 s.py")
        .with("s.py", "import extra");
    project.shell("python3 -m venv --without-pip .venv; cd .venv/lib/*/site-packages; echo 'print(1)' > extra.py");
    assert_eq!((project.build(&[]), project.read("s.txt")), (vec!["s".into()], "1\n1\n".into()));
    assert_eq!(project.build(&[]), NOTHING);
}

#[test]
fn a_stage_that_is_not_isolated_runs_in_the_project_and_never_reads_an_outdated_out() {
    let project = Project::new(
        r#"
        params: {n: 1}
        stages:
          first: {run: 'echo $n > $out', out: first.txt}
          by_name: {run: '{ cat "$first"; ls | grep -c hidden; } > "$out"', out: by_name.txt, isolate: false}
          by_path: {run: 'cat first.txt > "$out"', out: by_path.txt, isolate: false}
        "#,
    )
    .with("hidden.txt", "");
    project.build(&[]);
    assert_eq!((project.read("by_name.txt"), project.read("by_path.txt")), ("1\n1\n".into(), "1\n".into()));
    project.build(&["by_name", "-p", "n=2"]);
    assert_eq!(project.ckb(&["show", "by_name", "-p", "n=2"]).ok().stdout, "2\n1\n");
    project.ckb(&["build", "by_path", "-p", "n=2"]).exits(1).says("not this build's result of `first`");
}

#[test]
fn a_script_that_is_named_by_a_variable_or_a_glob_brings_its_imports() {
    for (command, folder) in [
        ("python3 \"$script\"", "src"),
        ("for s in src/m*.py; do python3 $s; done", "src"),
        ("python3 src/$kind.py", "src"),
        ("bash src/run.sh", "src"),
        ("python3 \"$OUTSIDE/lib/main.py\"", "../lib"),
        ("PYTHONPATH=$OUTSIDE/lib python3 -c 'import main'", "../lib"),
        ("python3 by_path.py", "../lib"),
    ] {
        let project = running(command)
            .with("src/run.sh", "HERE=$(cd \"$(dirname \"$0\")\" && pwd)\npython3 \"$HERE/main.py\"")
            .with(
                "by_path.py",
                "import os, sys\nsys.path.append(os.path.join(os.environ['OUTSIDE'], 'lib'))\nimport main",
            );
        project.edit("ckb.yaml", "params: {", "sources: {script: src/main.py}\nparams: {kind: main, ");
        project.write("src/main.py", "");
        project.write(&format!("{folder}/main.py"), "import word\nprint(word.WORD)");
        project.write(&format!("{folder}/word.py"), "WORD = 'old'");
        project.build(&[]);
        project.edit(&format!("{folder}/word.py"), "old", "new");
        assert_eq!((project.build(&[]), project.read("s.txt")), (vec!["s".into()], "new\n".into()), "{command}");
    }
}

#[test]
fn the_environment_under_another_name_still_gives_params_and_variables() {
    for alias in ["import os\nenv = os.environ", "from os import environ as env", "import os\nenv = dict(os.environ)"] {
        let project =
            running("python3 s.py").with("s.py", &format!("{alias}\nprint(env.get('name'), env.get('REGION'))"));
        project.build(&[]);
        let project = project.with_env("REGION", "eu");
        project.build(&[]);
        assert_eq!(project.read("s.txt"), "a eu\n", "{alias}");
    }
}

#[test]
fn a_listed_folder_is_there_or_the_user_is_told() {
    let project = Project::new("stages: {s: {run: 'find data -name \"*.csv\" > $out', out: data/list.txt}}")
        .with("data/a.csv", "");
    project.ckb(&["build"]).ok().never_says("warning");
    assert_eq!(project.read("data/list.txt"), "data/a.csv\n");
    project.write("ckb.yaml", "stages: {s: {run: 'find . -name \"*.csv\" > $out', watch: false, out: list.txt}}");
    project.ckb(&["build"]).ok().says("`s` lists `.`, and will find only its own inputs there");
    project.edit("ckb.yaml", "out: list", "uses: [.], out: list");
    project.ckb(&["build"]).ok().never_says("warning");
    assert_eq!(project.read("list.txt"), "./data/a.csv\n");
}

#[test]
fn a_glob_source_gives_a_command_the_files_that_it_gives_a_query() {
    let project = Project::new("sources: {logs: 'logs/**/*.txt'}\nstages: {s: {run: 'cat $logs > $out', out: s.txt}}");
    ["0.txt", "a/1.txt", "a/b/2.txt"].iter().for_each(|name| project.write(&format!("logs/{name}"), "x"));
    project.build(&[]);
    assert_eq!(project.read("s.txt"), "xxx");
}

#[test]
fn a_param_that_names_a_result_or_an_outside_folder_is_not_overlooked() {
    let project = Project::new(
        r#"
        params: {file: a.txt, folder: ../lake}
        stages:
          a: {run: 'echo a > $out', out: a.txt}
          b: {run: 'echo b > $out', out: b.txt}
          s: {run: 'cat "$file" > "$out"; : "$folder"', out: s.txt, isolate: false, watch: false}
        "#,
    )
    .with("../lake/x", "");
    project.ckb(&["build"]).ok().says("names ../lake, a folder outside the project");
    project.edit("ckb.yaml", "echo a", "echo new");
    project.build(&["s"]);
    assert_eq!(project.read("s.txt"), "new\n");
    project.ckb(&["build", "s", "-p", "file=b.txt"]).exits(1).says("add `uses: [b]`");
}

#[test]
fn scripts_that_share_a_table_of_paths_or_a_file_are_ordered_by_what_they_read() {
    let stages = "stages: {report: {run: python3 report.py, out: work/report.txt}, clean: {run: python3 clean.py, out: work/clean.txt}}";
    let project = Project::new(stages)
        .with("config.py", "PATHS = {'clean': 'work/clean.txt', 'report': 'work/report.txt'}")
        .with("clean.py", "from config import PATHS\nopen(PATHS['clean'], 'w').write('x')")
        .with(
            "report.py",
            "import config\nopen(config.PATHS['report'], 'w').write(open(config.PATHS['clean']).read())",
        );
    project.build(&[]);
    assert_eq!(project.read("work/report.txt"), "x");
    project
        .write("ckb.yaml", &stages.replace("python3 ", "python3 both.py ").replace("t.py", "t").replace("n.py", "n"));
    project.write(
        "both.py",
        "import sys\nif sys.argv[1] == 'clean':\n    open('work/clean.txt', 'w').write('y')\nelse:\n    open('work/report.txt', 'w').write(open('work/clean.txt').read())",
    );
    project.build(&[]);
    assert_eq!(project.read("work/report.txt"), "y");
}

#[test]
fn moving_or_deleting_a_file_that_the_stage_made_is_no_read_of_it() {
    let project = Project::new(
        r#"
        stages:
          split: {run: 'ran split; python3 split.py; mv data/a.txt "$out"; rm data/b.txt'}
          a: {run: 'cp "$split/a.txt" "$out"', out: data/a.txt}
        "#,
    )
    .with("split.py", "for name in 'ab': open(f'data/{name}.txt', 'w').write(name)")
    .with("data/b.txt", "mine");
    assert_eq!((project.build(&[]), project.read("data/a.txt")), (vec!["split".into()], "a".into()));
    project.write("data/b.txt", "still mine");
    assert_eq!((project.build(&[]), project.read("data/b.txt")), (vec![], "still mine".into()));
}
