//! Real interpreters and programs, which find their files by themselves.

use serde_json::json;

use crate::project::{NOTHING, Project};

fn running(command: &str) -> Project {
    Project::new(&format!("stages:\n  s:\n    run: |\n      ran s; {command}\n    out: s.txt\n"))
}

/// Each step is a shell script, and the result that the stage must run again to give, if it must.
#[track_caller]
fn assert_steps(project: &Project, steps: &[(&str, Option<&str>)]) {
    for (edit, result) in steps {
        project.shell(edit);
        let (status, ran) = (project.status(&[]), project.build(&[]));
        assert_eq!(ran.len(), usize::from(result.is_some()), "after `{edit}`: {status:?}");
        assert!(
            result.is_none_or(|result| project.read("s.txt").contains(result)),
            "after `{edit}`: {}",
            project.read("s.txt")
        );
    }
}

/// What a plain `pip install` leaves.
fn install(name: &str, version: u32, code: &str) -> String {
    format!(
        "cd .venv/lib/*/site-packages; rm -rf {name}* __pycache__; mkdir {name}-{version}.dist-info; printf '{code}' > {name}.py
         printf 'Name: {name}\\nVersion: {version}\\n' > {name}-{version}.dist-info/METADATA; echo {name}.py,, > {name}-{version}.dist-info/RECORD"
    )
}

#[test]
fn r_finds_its_profile_its_root_and_its_helpers() {
    let project = running("Rscript scripts/a.R > $out")
        .with("scripts/a.R", "setwd('scripts'); source(here::here('R', 'rate.R')); cat(rate * getOption('factor', 1))")
        .with("R/rate.R", "rate <- 2")
        .with("R/other.R", "")
        .with(".git/HEAD", "");
    assert_steps(
        &project,
        &[
            (":", Some("2")),
            ("echo 1 > R/other.R; touch R/rate.R ../beside", None),
            ("echo 'rate <- 3' > R/rate.R", Some("3")),
            ("echo 'options(factor = 10)' > .Rprofile", Some("30")),
        ],
    );
    assert!(project.ckb(&["why", "s"]).ok().stdout.contains("/here  "));
}

#[test]
fn perl_and_a_static_program_with_threads_are_seen() {
    let project = running("perl -I. -e 'require lc \"RATE.PM\"; print rate(), map { \" $_\" } <d/*>' > $out")
        .with("rate.pm", "sub rate { 2 } 1")
        .with("d/a", "");
    assert_steps(
        &project,
        &[
            (":", Some("2 d/a")),
            ("touch d/a new", None),
            ("touch d/b", Some("2 d/a d/b")),
            ("sed -i s/2/3/ rate.pm", Some("3 d/a")),
        ],
    );

    let project = running("../program > $out").with("hidden", "old").with(
        "../program.c",
        r#"
        #include <pthread.h>
        #include <stdio.h>
        void *show(void *_) { FILE *file = fopen("hidden", "r"); for (int c; (c = getc(file)) != EOF;) putchar(c); return 0; }
        int main() { pthread_t thread; pthread_create(&thread, 0, show, 0); return pthread_join(thread, 0); }
        "#,
    );
    assert_steps(
        &project,
        &[
            ("cc -static -pthread -o ../program ../program.c", Some("old")),
            ("touch new", None),
            ("echo new > hidden", Some("new")),
        ],
    );
}

#[test]
fn a_notebook_goes_by_its_cells_and_by_what_its_kernel_reads() {
    let cell = "%xmode Plain\nimport glob\nprint(open('../made.txt').read().strip(), len(glob.glob('../da' + 'ta/*')))";
    let notebook = json!({"nbformat": 4, "nbformat_minor": 4, "metadata": {}, "cells": [
        {"cell_type": "code", "metadata": {}, "source": cell, "outputs": [], "execution_count": 1}]});
    let project = running("python3 execute.py nb/a.ipynb > $out")
        .with_packages()
        .with("nb/a.ipynb", &notebook.to_string())
        .with("data/a", "")
        .with(
            "execute.py",
            "
        import os, sys, nbclient, nbformat
        notebook = nbformat.read(sys.argv[1], 4)
        nbclient.execute(notebook, cwd=os.path.dirname(sys.argv[1]))
        print(notebook.cells[0].outputs[-1].text)
        ",
        );
    let jupyter = project.outside.join("jupyter").display().to_string();
    let project = project.with_env("IPYTHONDIR", &jupyter).with_env("JUPYTER_RUNTIME_DIR", &jupyter);
    project.edit("ckb.yaml", "stages:", "stages:\n  made: {run: 'echo first > $out', out: made.txt}");
    assert_steps(
        &project,
        &[
            (":", Some("first 1")),
            ("sed -i 's/\"execution_count\":1/\"execution_count\":9/' nb/a.ipynb; touch new nb/new", None),
            ("touch data/b", Some("first 2")),
            ("sed -i s/first/second/ ckb.yaml", Some("second 2")),
            ("sed -i 's/strip()/upper().strip()/' nb/a.ipynb", Some("SECOND 2")),
        ],
    );
}

#[test]
fn python_depends_on_the_modules_that_it_sought_and_not_on_comments_or_other_files() {
    let code = "
        import importlib.metadata
        def f():
            importlib.metadata.entry_points()
            scope = {}
            exec(open('which').read(), scope)
            return scope['RATE']
        if __name__ == '__main__': print(f())
        ";
    let which = "try:\n    from local import RATE\nexcept ImportError:\n    from plugin import RATE";
    for (command, out) in [
        ("run: 'ran s; python3 m.py > $out'", "s.txt"),
        ("run: 'ran s; PYTHONPATH=lib python3 m.py > $out'", "s.txt"),
        ("python: 'm.py:g'", "s.txt"),
    ] {
        let project = Project::new(&format!("stages: {{s: {{{command}, out: {out}}}}}"))
            .with("m.py", code)
            .with("which", which)
            .with("plugin.py", "RATE = 2");
        project
            .write("m.py", &format!("{}def g(out):\n    RAN(s)\n    out.write_text(str(f()))\n", project.read("m.py")));
        assert_steps(
            &project,
            &[
                (":", Some("2")),
                ("touch notes.md unrelated.py; mkdir new; echo '  # why' >> plugin.py; python3 m.py", None),
                ("echo 'RATE = 3' > plugin.py", Some("3")),
                ("echo 'RATE = 4' > local.py", Some("4")),
            ],
        );
    }
}

#[test]
fn a_package_counts_for_each_stage_that_imports_it_whoever_had_it_imported_first() {
    let project = Project::new("stages: {early: {python: 'early.py:f'}, late: {python: 'late.py:f'}, other: {python: 'other.py:f', uses: [early]}}")
        .with("early.py", "import outer\ndef f():\n    RAN(early)\n    return 0")
        .with("late.py", "import lazy\ndef f(early):\n    RAN(late)\n    return lazy.value()")
        .with("other.py", "def f():\n    RAN(other)\n    return 0");
    project.shell("python3 -m venv --without-pip .venv");
    project.shell(&install("inner", 1, "VALUE = 1"));
    project.shell(&install("outer", 1, "from inner import VALUE"));
    project.shell(&install("lazy", 1, "def value(): return __import__(\"outer\").VALUE"));
    assert_eq!(project.build(&[]), ["early", "late", "other"]);
    project.shell(&install("inner", 2, "VALUE = 2"));
    assert_eq!(project.status(&["early"]), ["early stale package inner: 1 -> 2"]);
    assert_eq!((project.build(&[]), project.value("late")), (vec!["early".into(), "late".into()], json!(2)));
}

#[test]
fn a_package_that_looks_for_its_settings_as_it_is_imported_finds_them() {
    let project = Project::new("stages: {s: {python: 'm.py:f'}}")
        .with("m.py", "import plots\ndef f():\n    RAN(s)\n    return plots.STYLE");
    project.shell("python3 -m venv --without-pip .venv");
    project.shell(&install(
        "plots",
        1,
        "import os\\nSTYLE = open(\"plotsrc\").read() if os.path.exists(\"plotsrc\") else \"plain\"",
    ));
    assert_eq!(project.value("s"), "plain");
    for style in ["dark", "light"] {
        project.write("plotsrc", style);
        assert_eq!(project.value("s"), style);
    }
    assert_eq!((project.ran().len(), project.build(&[])), (3, vec![]));
}

#[test]
fn the_command_of_an_editable_install_runs_the_projects_code_as_it_now_is() {
    let project = running("tally > $out").with("src/pkg/__init__.py", "def main(): print('first')");
    project.shell(
        r#"python3 -m venv --without-pip .venv; echo "$PWD/src" > "$(echo .venv/lib/*/site-packages)/_pkg.pth"
           printf '#!%s\nfrom pkg import main\nmain()\n' "$PWD/.venv/bin/python" > .venv/bin/tally; chmod +x .venv/bin/tally"#,
    );
    assert_steps(
        &project,
        &[
            (":", Some("first")),
            (".venv/bin/tally; echo ' # why' >> src/pkg/__init__.py", None),
            ("sed -i s/first/other/ src/pkg/__init__.py", Some("other")),
        ],
    );
}

#[test]
fn sqlite_has_the_rows_that_are_only_in_its_log() {
    let project = Project::new("stages: {s: {python: 'm.py:f'}}").with(
        "m.py",
        "import sqlite3\ndef f(): return sqlite3.connect('app.db').execute('SELECT count(*) FROM t').fetchone()[0]",
    );
    let counts = project.python(
        "
        import sqlite3, subprocess
        database = sqlite3.connect('app.db', isolation_level=None)
        database.executescript('CREATE TABLE t(x); PRAGMA journal_mode=WAL')
        for _ in range(2):
            database.execute('INSERT INTO t VALUES (1)')
            subprocess.run(['ckb', 'build'], check=True)
            print(open('out/s.json').read().strip())
        ",
    );
    assert_eq!(counts, "1\n2\n");
}

#[test]
fn the_order_of_files_by_time_counts_only_for_python_that_may_use_it() {
    let project = Project::new("stages: {newest: {python: 'newest.py:f'}, names: {python: 'names.py:f'}}")
        .with("newest.py", "import glob, os\ndef f():\n    RAN(newest)\n    return max(glob.glob('d/*'), key=os.path.getmtime)")
        .with("names.py", "import pathlib\ndef f():\n    RAN(names)\n    return sorted(p.name for p in pathlib.Path('d').iterdir() if p.is_file())");
    project.shell("mkdir d; touch d/a; touch -d yesterday d/b");
    assert_eq!((project.build(&[]).len(), project.value("newest")), (2, json!("d/a")));
    project.shell("touch d/a");
    assert_eq!(project.build(&[]), NOTHING);
    project.shell("touch -d tomorrow d/b");
    assert_eq!((project.build(&[]), project.value("newest")), (vec!["newest".into()], json!("d/b")));
}

#[test]
fn a_server_that_is_told_a_path_finds_the_files_that_the_code_names() {
    let project = running("python3 client.py > $out").with("data/a.txt", "old").with(
        "client.py",
        "
        import os, socket
        with socket.socket(socket.AF_UNIX) as line:
            line.connect(os.environ['OUTSIDE'] + '/socket')
            line.sendall(os.fsencode(os.path.abspath('data/a.txt')))
            print(line.recv(100).decode())
        ",
    );
    let results = project.python(
        "
        import socket, subprocess
        with socket.socket(socket.AF_UNIX) as server:
            server.bind('../socket')
            server.listen()
            server.settimeout(60)
            for text in ('old', 'new'):
                open('data/a.txt', 'w').write(text)
                with subprocess.Popen(['ckb', 'build']), server.accept()[0] as line:
                    line.sendall(open(line.recv(1000), 'rb').read())
                print(open('s.txt').read().strip())
        ",
    );
    assert_eq!(results, "old\nnew\n");
}
