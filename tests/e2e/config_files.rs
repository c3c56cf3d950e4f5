//! YAML, JSON and TOML files that Python loads: by the values that it takes, and never by less.

use crate::project::{NOTHING, Project};

const CONFIG: &str = "# settings\nseed: 1\ntrain:\n  lr: 2\n  depth: 3\nplot:\n  dpi: 4\n";
const HELPERS: &str = "
import functools, pathlib, yaml
def load_params(path='config.yaml'):
    with open(path) as file:
        return yaml.safe_load(file)
@functools.lru_cache
def cached():
    text = pathlib.Path(__file__).with_name('config.yaml').read_text()
    return yaml.load(text, Loader=yaml.SafeLoader) or {}
def section(): return load_params()['train']
def rate(options): return options['lr']
def logged(function): return lambda: sorted(function().items())
";

/// What each edit of the config file is called, and what it replaces.
const EDITS: [(&str, &str, &str); 6] = [
    ("remark", "# settings", "# the settings\n"),
    ("seed", "seed: 1", "seed: 5"),
    ("lr", "lr: 2", "lr: 6"),
    ("depth", "depth: 3", "depth: 7"),
    ("new", "train:\n", "train:\n  new: 8\n"),
    ("dpi", "dpi: 4", "dpi: 9"),
];
const VALUES: &str = "seed lr depth new dpi";
const ALL: &str = "remark seed lr depth new dpi";

/// Code that sets `x`, and the edits that must run it again.
const TAKERS: [(&str, &str); 22] = [
    ("x = load_params()['train']['lr']", "lr"),
    ("params = helpers.load_params()\nx = params['seed'], params.get('train', {}).get('new')", "seed new"),
    ("x = rate(load_params()['train'])", "lr"),
    ("x = rate(options=section())", "lr"),
    ("x = cached()['plot']['dpi']", "dpi"),
    ("x = dict(**section())", "lr depth new"),
    ("x = 'new' in section()", "new"),
    ("load_params()\nx = 0", ""),
    ("x = yaml.safe_load(open('config.yaml'))['seed']", "seed"),
    (
        "with open('config.yaml') as f:\n    p = yaml.safe_load(f.read())\nwith open(os.devnull, 'w') as f:\n    x = p['seed']",
        "seed",
    ),
    ("assert os.path.exists('config.yaml')\nload = load_params\nx = load()['seed']", "seed"),
    ("x = load_params()", VALUES),
    ("x = [load_params()[key] for key in ['seed']]", VALUES),
    ("@helpers.logged\ndef wrapped(): return load_params()\nx = wrapped()", VALUES),
    ("x = list(map(load_params, ['config.yaml'])), load_params()['seed']", VALUES),
    ("x = (lambda: load_params())()['plot'], load_params()['seed']", VALUES),
    (
        "load_params()['seed']\nx = subprocess.check_output([sys.executable, '-c', 'import helpers;' + 'print(helpers.section())'.strip()])",
        VALUES,
    ),
    ("load_params()['seed']\nx = runpy.run_path('oth' + 'er.py'.strip())['y']", VALUES),
    ("x = load_params()['seed'], open('config.yaml').read()", ALL),
    ("text = open('config.yaml').read()\nx = yaml.safe_load(text)['seed'], text", ALL),
    ("with open('config.yaml') as f:\n    x = yaml.safe_load(f)['seed'], f.seek(0), f.read()", ALL),
    ("x = load_params()['seed'], subprocess.check_output(['cat', 'config.yaml'])", ALL),
];

#[test]
fn a_stage_runs_for_just_the_values_that_it_takes_and_gives_what_it_gives_by_hand() {
    let project = Project::new("").with_packages().with("config.yaml", CONFIG).with("helpers.py", HELPERS);
    project.write("other.py", "import helpers\ny = helpers.load_params()['plot']");
    let (mut stages, imports) = (
        String::new(),
        "import os, runpy, subprocess, sys, yaml, helpers\nfrom helpers import cached, load_params, rate, section",
    );
    for (number, (code, _)) in TAKERS.iter().enumerate() {
        project.write(&format!("s{number}.py"), &format!("{imports}\n{code}\nRAN(s{number})\nprint(x)"));
        let body = code.replace('\n', "\n    ");
        project.write(
            &format!("f{number}.py"),
            &format!("{imports}\ndef f(out):\n    {body}\n    RAN(f{number})\n    out.write_text(f'{{x}}\\n')"),
        );
        stages += &format!("  s{number}: {{run: python3 s{number}.py > $out, out: out/s{number}}}\n");
        stages += &format!("  f{number}: {{python: 'f{number}.py:f', out: out/f{number}}}\n");
    }
    project.write("ckb.yaml", &format!("stages:\n{stages}"));
    project.build(&[]);
    for (edit, old, new) in EDITS {
        project.edit("config.yaml", old, new);
        let ran = project.build(&[]);
        for (number, (code, edits)) in TAKERS.iter().enumerate() {
            let is_due = edits.split(' ').any(|other| other == edit);
            assert_eq!(["s", "f"].map(|kind| ran.contains(&format!("{kind}{number}"))), [is_due; 2], "{edit}: {code}");
        }
    }
    for (number, (code, _)) in TAKERS.iter().enumerate() {
        let by_hand = project.shell(&format!("$VIRTUAL_ENV/bin/python s{number}.py"));
        assert_eq!(
            [project.read(&format!("out/s{number}")), project.read(&format!("out/f{number}"))],
            [&by_hand[..]; 2],
            "{code}"
        );
    }
}

#[test]
fn json_and_toml_go_by_their_values_too_and_no_secret_is_stored() {
    let project = Project::new("sources: {declared: b.toml}\nstages: {s: {python: 'm.py:f'}}")
        .with("a.json", r#"{"token": "hunter2", "n": 12345678901234567890123, "other": 1}"#)
        .with("b.toml", "[db]\nport = 1\nhost = 'a'")
        .with(
            "m.py",
            "
            import json, pathlib, tomllib
            def f(declared: pathlib.Path):
                RAN(s)
                a = json.loads(pathlib.Path('a.json').read_text())
                with declared.open('rb') as file:
                    return f\"{len(a['token'])} {a['n']} {tomllib.load(file)['db']['port']}\"
            ",
        );
    project.build(&[]);
    project.write("a.json", "{\"other\": 2,\n \"n\": 12345678901234567890123, \"token\": \"hunter2\"}");
    project.write("b.toml", "db = {host = 'b', port = 1} # moved");
    assert_eq!(project.build(&[]), NOTHING);
    project.edit("a.json", "123,", "124,");
    assert_eq!(project.status(&[]), ["s stale value n in a.json changed"]);
    project.build(&[]);
    project.edit("b.toml", "port = 1", "port = 2");
    assert_eq!(project.value("s"), "7 12345678901234567890124 2");
    assert_eq!(project.shell("grep -rl hunter2 .ckb || true"), "");
}

#[test]
fn order_spelling_and_a_broken_file_count() {
    let project = Project::new("stages: {s: {run: python3 s.py > $out, out: s.txt}}")
        .with_packages()
        .with("s.py", "import yaml\nprint(yaml.safe_load(open('c.yaml'))['a'])");
    for (text, expected) in [
        ("a: {x: no, y: 1e3}", "{'x': False, 'y': '1e3'}"),
        ("a: {x: 'no', y: 1e3}", "{'x': 'no', 'y': '1e3'}"),
        ("a: {y: 1e3, x: 'no'}", "{'y': '1e3', 'x': 'no'}"),
        ("b: &b {y: 1.0e+3}\na: {<<: *b}", "{'y': 1000.0}"),
        ("b: &b {y: 2}\na: {<<: *b}", "{'y': 2}"),
        ("a: {y: !!str 2}", "{'y': '2'}"),
    ] {
        project.write("c.yaml", text);
        project.build(&[]);
        assert_eq!(project.read("s.txt").trim_end(), expected);
    }
    project.write("c.yaml", "a: {y: 2}\nb: [");
    project.ckb(&["build"]).exits(1);
}
