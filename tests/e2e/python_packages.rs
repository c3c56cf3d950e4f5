//! Interpreters and installed packages.

use serde_json::json;

use crate::project::{NOTHING, Project};

/// A project with a virtualenv of its own, whose site-packages is linked as `../site`.
fn project(code: &str) -> Project {
    let project = Project::new("params: {n: 0}\nstages: {s: {python: 'a.py:s'}}").with("a.py", code);
    project.shell("python3 -m venv --without-pip .venv; ln -s \"$PWD\"/.venv/lib/*/site-packages ../site");
    project
}

fn install(project: &Project, name: &str, version: &str, requires: &str, code: &str) {
    project.shell(&format!("rm -rf ../site/{name}-*.dist-info ../site/__pycache__"));
    let info = format!("../site/{name}-{version}.dist-info");
    project
        .write(&format!("{info}/METADATA"), &format!("Name: {name}\nVersion: {version}\nRequires-Dist: {requires}\n"));
    project.write(&format!("{info}/RECORD"), &format!("{name}.py,,\n"));
    project.write(&format!("../site/{name}.py"), code);
}

#[test]
fn the_versions_of_imported_packages_and_their_dependencies_are_in_the_key() {
    let project = project("import heavy\ndef s():\n    RAN(s)");
    install(&project, "heavy", "1.0", "base (>=1)", "");
    install(&project, "base", "1.0", "apart; extra == 'test'", "");
    install(&project, "apart", "1.0", "", "");
    assert_eq!(project.build(&[]), ["s"]);
    install(&project, "apart", "2.0", "", "");
    assert_eq!(project.build(&[]), NOTHING);
    install(&project, "heavy", "1.1", "base", "");
    assert_eq!(project.status(&[]), ["s stale package heavy: 1.0 -> 1.1"]);
    assert_eq!(project.build(&[]), ["s"]);
    install(&project, "base", "2.0", "", "");
    assert_eq!(project.status(&[]), ["s stale package base: 1.0 -> 2.0"]);
    assert_eq!(project.build(&[]), ["s"]);
}

#[test]
fn the_minor_version_of_python_is_in_the_key() {
    let project = project("def s(): pass");
    project.build(&[]);
    let pretend =
        "import sys, collections; sys.version_info = collections.namedtuple('v', 'major minor micro')(3, 99, 0)";
    project.write("../site/pretend.pth", pretend);
    let status = project.status(&[]).remove(0);
    assert!(status.starts_with("s stale Python: 3.") && status.ends_with("-> 3.99"), "{status}");
}

#[test]
fn a_build_with_nothing_to_do_starts_no_python() {
    let project = project("def s(): pass");
    project.write("../site/count.pth", "import os; RAN(python)");
    project.shell("sleep 0.05");
    assert!(!project.build(&[]).is_empty());
    project.status(&[]);
    assert_eq!(project.build(&[]), NOTHING);
}

#[test]
fn a_heavy_import_is_paid_once_an_invocation() {
    let project = project("import heavy\ndef first(): pass\ndef s(first, n):\n    import lazy");
    project.edit("ckb.yaml", "stages: {", "stages: {first: {python: 'a.py:first'}, ");
    install(&project, "heavy", "1", "", "RAN(heavy)");
    install(&project, "lazy", "1", "", "RAN(lazy)");
    let output = project.ckb(&["sweep", "s", "--grid", "n=1,2,3,4", "--json"]).ok();
    assert_eq!(
        (project.ran(), &output.json()["ran"]),
        (vec!["heavy".into(), "lazy".into()], &json!({"first": 1, "s": 4}))
    );
}

#[test]
fn a_package_that_cannot_be_forked_is_imported_by_each_stage() {
    let project = project("import pool\ndef s(n):\n    return pool.POOL.submit(abs, -n).result(30)");
    install(
        &project,
        "pool",
        "1",
        "",
        "import concurrent.futures as f\nPOOL = f.ThreadPoolExecutor(1)\nPOOL.submit(int).result()",
    );
    let output = project.ckb(&["sweep", "s", "--grid", "n=1,2,3", "--format", "csv"]).ok();
    assert_eq!(Vec::from_iter(output.stdout.lines().map(|line| &line[..3])), ["n,s", "1,1", "2,2", "3,3"]);
    install(&project, "pool", "2", "", "import ctypes\nctypes.string_at(0)");
    project.ckb(&["build"]).exits(1).says("SIGSEGV");
}

#[test]
fn a_variable_set_before_an_import_reaches_the_package() {
    let project =
        project("import os\nos.environ['BACKEND'] = 'fast'\nimport heavy\ndef s():\n    return heavy.BACKEND");
    install(&project, "heavy", "1", "", "import os\nBACKEND = os.getenv('BACKEND')");
    assert_eq!(project.value("s"), "fast");
}

#[test]
fn an_editable_install_counts_as_code() {
    let by_path = |folder: &str| format!("{folder}\n");
    let by_finder = |_: &str| "import __editable___mine_finder\n".to_owned();
    for (folder, pth) in [("../mine", &by_path as &dyn Fn(&str) -> String), ("../mine", &by_finder), ("src", &by_path)]
    {
        let project = project("from mine import core\ndef s():\n    RAN(s)\n    return core.value()");
        project.write(&format!("{folder}/mine/__init__.py"), "");
        let core = format!("{folder}/mine/core.py");
        project.write(&core, "def value():\n    return 1\ndef other():\n    pass\n");
        let full = fs_err::canonicalize(project.root.join(folder)).unwrap().display().to_string();
        install(&project, "mine", "1", "", "");
        project.shell("rm ../site/mine.py");
        project.write(
            "../site/mine-1.dist-info/direct_url.json",
            r#"{"url": "file:///elsewhere", "dir_info": {"editable": true}}"#,
        );
        project.write("../site/__editable__.mine.pth", &pth(&full));
        let finder = format!(
            "import sys, importlib.util as u\nMAPPING = {{'mine': '{full}/mine'}}\nclass F:\n    def find_spec(name, *_):\n        \
             return u.spec_from_file_location(name, MAPPING[name] + '/__init__.py') if name in MAPPING else None\nsys.meta_path.append(F)"
        );
        project.write("../site/__editable___mine_finder.py", &finder);
        // The edit keeps the size and the second, so bytecode from before it would pass for fresh.
        project.shell(&format!("touch -t 202401010000 {core}; .venv/bin/python -c 'import mine.core'"));
        assert_eq!(project.value("s"), 1);
        project.edit(&core, "return 1", "return 2");
        project.shell(&format!("touch -t 202401010000 {core}"));
        assert_eq!(project.value("s"), 2);
        project.ran();
        project.edit(&core, "pass", "return");
        assert_eq!(project.build(&[]), NOTHING);
    }
}

#[test]
fn a_function_may_be_in_a_package_behind_a_re_export_or_in_a_file_named_like_a_standard_module() {
    let project = Project::new("stages: {a: {python: 'pkg:f'}, b: {python: 'pkg/impl.py:f'}, c: {python: '01 first.py:f'}, d: {python: 'select.py:f'}}")
        .with("pkg/__init__.py", "from .impl import f")
        .with("pkg/impl.py", "from .value import VALUE\ndef f():\n    return VALUE")
        .with("pkg/value.py", "VALUE = 1")
        .with("01 first.py", "def f():\n    return 2")
        .with("select.py", "def f():\n    return 3");
    assert_eq!(["a", "b", "c", "d"].map(|stage| project.value(stage)), [1, 1, 2, 3]);
}

#[test]
fn a_project_that_is_installed_as_editable_still_runs_from_its_private_copy() {
    let code = "import os\ndef s():\n    return open(str.__add__(os.path.dirname(__file__), chr(47) + chr(97))).read()";
    for stage in ["python: 'mine.core:s'", "run: 'python3 -c \"import mine.core; mine.core.s()\"'"] {
        let project =
            project("").with("src/mine/__init__.py", "").with("src/mine/core.py", code).with("src/mine/a", "unseen");
        project.write("ckb.yaml", &format!("stages: {{s: {{{stage}, watch: false}}}}"));
        project.write("../site/mine.pth", project.root.join("src").to_str().unwrap());
        project.ckb(&["build"]).exits(1).says("add `uses: [src/mine/a]`");
    }
}
