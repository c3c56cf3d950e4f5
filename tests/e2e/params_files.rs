//! Params from files, and scripts that open those files themselves.

use serde_json::json;

use crate::project::{NOTHING, Project};

fn scripts() -> Project {
    Project::new(
        r#"
        params: params.yaml
        stages:
          pull: {run: 'ran pull; echo 1 > $out', out: pulled.txt, always: true}
          prepare: {run: python3 prepare.py, out: data.txt}
          train: {run: python3 train.py, out: metrics.json}
        "#,
    )
    .with_packages()
    .with("params.yaml", "prepare:\n  size: 10 # rows\ntrain:\n  lr: 0.5\n  name: a\nplot-dpi: 100\n")
    .with("shared.py", "import yaml\ndef load():\n    with open('params.yaml') as file:\n        return yaml.safe_load(file)")
    .with("prepare.py", "import shared\nRAN(prepare)\nopen('data.txt', 'w').write(open('pulled.txt').read() * shared.load()['prepare']['size'])")
    .with(
        "train.py",
        "import json, shared\nRAN(train)\noptions = shared.load()['train']\nscore = len(open('data.txt').read()) * options['lr']\njson.dump({'score': score, 'name': options['name']}, open('metrics.json', 'w'))",
    )
}

#[test]
fn an_override_reaches_a_script_and_shares_its_record_with_an_edit() {
    let project = scripts();
    let value = |arguments: &[&str]| {
        project.ckb(&[&["build", "--json"], arguments].concat()).ok().json()["targets"]["train"]["value"].clone()
    };
    assert_eq!(value(&[]), json!({"score": 10.0, "name": "a"}));
    project.ran();
    // PyYAML would take these for text, a boolean and a number if they were written as they are given.
    assert_eq!(value(&["-p", "train.lr=1e-5", "-p", "train.name=no"]), json!({"score": 0.0002, "name": "no"}));
    assert_eq!(value(&["-p", "train.lr=0.25", "-p", "params.train.name=007"]), json!({"score": 5.0, "name": "007"}));
    assert_eq!(project.ran(), ["pull", "pull", "train", "train"]);
    assert_eq!(project.read("metrics.json"), r#"{"score": 10.0, "name": "a"}"#);
    project.edit("params.yaml", "lr: 0.5\n  name: a", "lr: 0.25\n  name: '007'");
    assert_eq!(project.build(&[]), ["pull"]);
    project.edit("params.yaml", "lr: 0.25", "lr: 2.0");
    assert_eq!(project.ckb(&["build", "--json"]).ok().stages()[2], "train ran param train.lr: 0.25 -> 2.0");
    assert_eq!(
        project.ckb(&["log", "train", "--json"]).ok().json()["runs"][0]["params"],
        json!({"train": {"lr": 2.0, "name": "007"}})
    );
}

#[test]
fn a_sweep_of_unedited_scripts_runs_what_its_points_share_once() {
    let project = scripts();
    let swept = project
        .ckb(&["sweep", "train", "--grid", "train.lr=1,2,3", "--grid", "prepare.size=1,2", "-j4", "--json"])
        .ok();
    let swept = swept.never_says("warning").never_says("waiting").json();
    let scores = Vec::from_iter(
        swept["points"].as_array().unwrap().iter().map(|point| point["metrics"]["score"].as_f64().unwrap()),
    );
    assert_eq!(scores, [2.0, 4.0, 4.0, 8.0, 6.0, 12.0]);
    assert_eq!(swept["ran"], json!({"prepare": 2, "pull": 1, "train": 6}));
    assert_eq!(project.ran().len(), 9);
}

#[test]
fn points_that_read_different_values_run_side_by_side() {
    let project = scripts();
    let meet = "import os, time\nlr = shared.load()['train']['lr']\nos.mkdir(f\"{os.environ['OUTSIDE']}/at-{lr}\")\nfor _ in range(3000):\n    if lr == 0.5 or os.path.exists(f\"{os.environ['OUTSIDE']}/at-{3 - lr}\"): break\n    time.sleep(0.01)\nelse:\n    raise SystemExit('alone')\nRAN(train)";
    project.edit("train.py", "options = ", &format!("{meet}\noptions = "));
    project.build(&[]);
    project.ckb(&["sweep", "train", "--grid", "train.lr=1,2", "-j2"]).ok();
}

#[test]
fn an_override_that_no_stage_depends_on_gets_a_warning() {
    let project = scripts();
    project
        .ckb(&["build", "-p", "plot-dpi=1", "-p", "prepare.size=2"])
        .ok()
        .says("does not use the param `plot-dpi`")
        .never_says("`prepare.size`");
    project.ckb(&["build", "prepare", "-p", "train.lr=1"]).ok().says("`prepare` does not use the param `train.lr`");
    project.ckb(&["build", "-p", "train.rl=1"]).exits(2).says("did you mean `train.lr`?");
}

#[test]
fn any_program_finds_an_override_in_each_format_watched_or_not() {
    for (file, text, line) in [
        ("p.yaml", "a:\n  n: 1\n  s: x", "  n: 2"),
        ("p.json", r#"{"a": {"n": 1, "s": "x"}}"#, r#"    "n": 2,"#),
        ("conf/p.toml", "[a]\nn = 1\ns = 'x'", r#""a" = {"n" = 2, "s" = "x"}"#),
    ] {
        for keys in ["", ", watch: false", &format!(", uses: [{file}]")] {
            let project = Project::new(&format!(
                "params: {file}\nstages: {{s: {{run: 'ran s; cat {file} > $out', out: s.txt{keys}}}}}"
            ))
            .with(file, text);
            project.build(&[]);
            assert_eq!((project.read("s.txt"), project.build(&["-p", "a.n=1"])), (text.to_owned(), vec![]));
            let path = project.ckb(&["build", "-p", "a.n=2"]).ok().never_says("warning").stdout;
            assert!(project.read(path.trim_end()).lines().any(|other| other == line), "{file}{keys}");
            assert_ne!(project.ckb(&["build", "-p", "a.n=3"]).ok().stdout, path);
        }
    }
}

#[test]
fn a_run_that_goes_around_an_override_fails() {
    let project = scripts();
    project.edit("shared.py", "'params.yaml'", &format!("'{}/params.yaml'", project.root.display()));
    project.ckb(&["build", "prepare", "-p", "train.lr=1"]).ok();
    project
        .ckb(&["build", "-p", "train.lr=1"])
        .exits(1)
        .says("it reads params.yaml in the project itself, where an override has no effect");
    let project = Project::new("params: p.yaml\nstages: {s: {run: 'cat p.yaml > $out', out: s, isolate: false}}")
        .with("p.yaml", "n: 1");
    project.build(&[]);
    project.ckb(&["build", "-p", "n=2"]).exits(1).says("where an override has no effect");
}

#[test]
fn a_params_list_says_what_a_stage_depends_on_and_gets() {
    let project = Project::new(
        "params: p.yaml\nstages: {s: {run: 'ran s; cat p.yaml > $out', out: s.txt, params: [seed, train.lr]}}",
    )
    .with("p.yaml", "train: {lr: 0.1, depth: 2}\nplot: 1\nseed: 3");
    project.build(&[]);
    assert_eq!(project.read("s.txt"), "train:\n  lr: 0.1\nseed: 3\n");
    project.write("p.yaml", "# new\ntrain: {lr: 0.1, depth: 4}\nseed: 3");
    assert_eq!(project.build(&["-p", "train.depth=5"]), NOTHING);
    project.edit("p.yaml", "0.1", "0.2");
    assert_eq!(project.status(&[]), ["s stale param train.lr: 0.1 -> 0.2"]);
    project.edit("p.yaml", "0.2", "1e-1");
    assert_eq!(project.status(&[]), ["s stale order or spelling of its params in p.yaml changed"]);
}

#[test]
fn a_key_that_a_params_list_hides_is_named() {
    let project = scripts();
    project.edit("ckb.yaml", "out: metrics.json", "out: metrics.json, params: [train.lr]");
    project.ckb(&["build"]).exits(1).says("hint: the stage's `params` list hides `train.name` of params.yaml");
    project.edit("train.py", "options['name']", "options.get('name')");
    project.ckb(&["build"]).ok().says("`train` reads `train.name` of params.yaml, which its `params` list hides");
}

#[test]
fn files_merge_by_leaf_and_a_key_may_be_a_stages_name() {
    let project = Project::new(
        r#"
        params: [base.toml, local.json, {fit: {depth: 5}}]
        stages:
          fit: {python: "m.py:fit"}
          report: {python: "m.py:report", with: {options: params.fit}}
          query: {sql: "SELECT $params.fit.depth AS depth, $day AS day"}
        "#,
    )
    .with("base.toml", "day = 2024-01-02\nout = 'x'\n[fit]\ndepth = 1\nrate = 0.5\nkind = 'a'")
    .with("local.json", r#"{"fit": {"rate": 0.25}}"#)
    .with("m.py", "def fit(fit): return fit['rate']\ndef report(fit, options): return [fit, options]");
    assert_eq!(project.value("report"), json!([0.25, {"depth": 5, "kind": "a", "rate": 0.25}]));
    project.build(&["query"]);
    assert_eq!(project.csv("query", &[]), "depth,day\n5,2024-01-02\n");
    project.edit("ckb.yaml", "params.fit}", "fit.rate}");
    project.ckb(&["status"]).exits(2).says("write `params.fit.rate`");
}

#[test]
fn an_override_reaches_a_file_even_if_it_equals_what_a_later_file_says() {
    let project = Project::new("params: [p.yaml, {n: 2}]\nstages: {s: {run: 'cat p.yaml > $out', out: s.txt}}")
        .with("p.yaml", "n: 1\n");
    assert_eq!(project.shell("ckb build; cat s.txt \"$(ckb build -p n=2)\""), "n: 1\nn: 2\n");
}

#[test]
fn mistakes_in_params_files_are_named() {
    for (params, file, cause) in [
        ("nowhere.yaml", "", "ckb.yaml:1: the params file `nowhere.yaml` does not exist"),
        ("p.py", "", "`p.py` is no params file"),
        ("../p.yaml", "", "is outside the project"),
        ("[1]", "", "`params` must be a map"),
        ("p.yaml", "a: 1\nb: [\n", "p.yaml:3: bad YAML"),
        ("p.yaml", "- 1", "p.yaml: a params file must be a map"),
        ("p.yaml", "b: 1", "ckb.yaml:2: unknown param `a`"),
        ("p.json", "{\n'a': 1}", "p.json:2: bad JSON"),
        ("p.toml", "a = 1\na = 2", "p.toml:2: bad TOML"),
    ] {
        let project = Project::new(&format!("params: {params}\nstages: {{s: {{run: x, params: [a]}}}}"));
        ["p.yaml", "p.json", "p.toml"].iter().for_each(|name| project.write_bytes(name, file.as_bytes()));
        project.ckb(&["status"]).exits(2).says(cause);
    }
}

#[test]
fn a_value_that_a_later_file_hides_goes_by_its_files_name() {
    let project = Project::new(
        "params: [a/p.yaml, b/p.yaml]\nstages: {s: {run: 'echo $first $n.$size $(head -qn1 a/p.yaml b/p.yaml) > $out', with: {first: 'a/p.yaml:n', size: sizes.1}, out: s.txt}}",
    );
    let project = project.with("a/p.yaml", "n: 1\n").with("b/p.yaml", "n: 2\nsizes: [7, 8]");
    let with = |setting: &str| {
        project.read(project.ckb(&["build", "-p", setting]).ok().never_says("warning").stdout.trim_end())
    };
    assert_eq!(with("a/p.yaml:n=3"), "3 2.8 n: 3 n: 2\n");
    assert_eq!(with("n=4"), "4 4.8 n: 4 n: 4\n");
    assert_eq!(with("sizes.1=9"), "1 2.9 n: 1 n: 2\n");
}

fn printing(params_file: &str, params: &str, code: &str) -> Project {
    Project::new(&format!("params: {params_file}\nstages:\n  s: {{run: python3 s.py > $out, out: s.txt}}"))
        .with_packages()
        .with(params_file, params)
        .with("s.py", code)
}

fn printed(project: &Project, arguments: &[&str]) -> String {
    let built = project.ckb(&[&["build", "--json"], arguments].concat()).ok().never_says("warning").json();
    project.read(built["targets"]["s"]["path"].as_str().unwrap()).trim().to_owned()
}

#[test]
fn an_override_of_a_word_that_libraries_disagree_on_is_read_as_an_edit_would_be() {
    let code = "import yaml\np = yaml.safe_load(open('p.yaml'))\nprint(p['augment'], p['n'] * 2, p['day'].year)";
    let project = printing("p.yaml", "augment: yes\nn: 10_000\nday: 2024-01-01", code);
    assert_eq!(printed(&project, &["-p", "augment=no", "-p", "n=500", "-p", "day=2025-02-03"]), "False 1000 2025");
    let project = printing("p.toml", "[t]\nn = 1", "import tomllib\nprint(tomllib.load(open('p.toml', 'rb')))");
    assert_eq!(printed(&project, &["-p", "t.n=null"]), "{'t': {}}");
}

#[test]
fn aliases_follow_an_override_and_stay_one_object() {
    let code = "import yaml\np = yaml.safe_load(open('p.yaml'))\np['base']['k'] = 5\nprint(p['same']['k'], p['child']['x'], p['fit']['seed'], p['z'])";
    let params = "base: &b {k: 1, x: 1}\nsame: *b\nchild: {<<: *b}\nseed: &s 1\nfit: {seed: *s}\nz: 1";
    let project = printing("p.yaml", params, code);
    assert_eq!(printed(&project, &[]), "5 1 1 1");
    assert_eq!(printed(&project, &["-p", "z=2", "-p", "seed=3", "-p", "base.x=9"]), "5 9 3 2");
    project.edit("p.yaml", "same: *b", "same: {k: 1, x: 1}");
    assert_eq!(printed(&project, &[]), "1 1 1 1");
}

#[test]
fn code_that_sees_the_bytes_of_a_loaded_file_depends_on_them() {
    for code in [
        "yaml.safe_load(open('p.yaml'))\nprint(os.path.getsize('p.yaml'))",
        "print(ascii(yaml.safe_load(open('p.yaml', encoding='latin1'))['a']))",
    ] {
        let project = printing("p.yaml", "a: \"é\"", &format!("import os, yaml\n{code}"));
        let before = printed(&project, &[]);
        project.write("p.yaml", "a: \"\\u00e9\"");
        assert_ne!(printed(&project, &[]), before);
    }
}

#[test]
fn a_function_gets_a_map_in_the_order_and_with_the_keys_of_its_file() {
    let project = Project::new("params: p.yaml\nstages:\n  f: {python: 'n.py:f'}")
        .with("p.yaml", "weights: {0: 1, 1: 5, '2': 6}\nsteps: {scale: 1, clip: 2}")
        .with("n.py", "def f(weights, steps):\n    return [weights[1], weights['2'], *steps]");
    assert_eq!(project.value("f"), json!([5, 6, "scale", "clip"]));
    project.edit("p.yaml", "scale: 1, clip: 2", "clip: 2, scale: 1");
    assert_eq!(project.value("f"), json!([5, 6, "clip", "scale"]));
}
