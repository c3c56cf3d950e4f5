//! Which edits to Python code run a stage again.

use crate::project::{NOTHING, Project};

const TRAIN: &str = r#"
"""The module's docstring."""
import functools
import math
from dataclasses import dataclass

import helpers
from lib.text import shout
from lib import numbers as n

SCALE = 2
UNUSED = 3
WEIGHTS = {"a": 1}
WEIGHTS["b"] = 2
HOOKS = []
x = 100

def hook(function):
    HOOKS.append(function)
    return function

@hook
def hooked():
    return 1

def with_docstring(function):
    return lambda: function() + len(getattr(function, "__d" + "oc__"))

@with_docstring
def decorated():
    "Counted."
    return 1

class Base:
    def size(self):
        "A method's docstring."
        return 1

@dataclass
class Model(Base):
    depth: int = 2

class Unrelated:
    value = 1

def scale(x, by=SCALE):
    return [x * by for x in [x]][0]

@functools.cache
def unrelated():
    return UNUSED + 1

def fit(alpha):
    """Fits."""
    RAN(fit)
    from lib import lazy
    total = scale(alpha) + Model().size() + Model().depth + sum(WEIGHTS.values())  # adds up
    total += sum(f() for f in HOOKS) + decorated() + helpers.used() + n.ONE + lazy.VALUE
    return [total, shout('done'), math.floor(1.5)]

if __name__ == "__main__":
    print(unrelated())
"#;

const RUNS: bool = true;
const DOES_NOT_RUN: bool = false;

/// The kind of edit, the file, the text before and after, and what follows.
#[rustfmt::skip]
const EDITS: &[(&str, &str, &str, &str, bool)] = &[
    ("a comment", "train.py", "# adds up", "# sums", DOES_NOT_RUN),
    ("blank lines", "train.py", "def fit", "\n\n\ndef fit", DOES_NOT_RUN),
    ("line breaks and a trailing comma", "train.py", "[total, shout('done'), math.floor(1.5)]", "[\n total,\n shout('done'),\n math.floor(1.5),\n]", DOES_NOT_RUN),
    ("quotes", "train.py", "'done'", "\"done\"", DOES_NOT_RUN),
    ("spare parentheses", "train.py", "x * by", "(x * by)", DOES_NOT_RUN),
    ("a number's spelling", "train.py", "SCALE = 2", "SCALE = 0x2", DOES_NOT_RUN),
    ("the function's docstring", "train.py", "Fits.", "Fits well.", DOES_NOT_RUN),
    ("a new docstring", "train.py", "by=SCALE):\n", "by=SCALE):\n    'Scales.'\n", DOES_NOT_RUN),
    ("a method's docstring", "train.py", "A method's", "The method's", DOES_NOT_RUN),
    ("the module's docstring", "train.py", "The module's", "A module's", DOES_NOT_RUN),
    ("an unrelated function", "train.py", "UNUSED + 1", "UNUSED + 2", DOES_NOT_RUN),
    ("a new function", "train.py", "def fit", "def other():\n    pass\ndef fit", DOES_NOT_RUN),
    ("an unrelated class", "train.py", "value = 1", "value = 2", DOES_NOT_RUN),
    ("an unused constant", "train.py", "UNUSED = 3", "UNUSED = 4", DOES_NOT_RUN),
    ("a global that a local hides", "train.py", "x = 100", "x = 101", DOES_NOT_RUN),
    ("the main block", "train.py", "print(unrelated())", "print(1)", DOES_NOT_RUN),
    ("an unused standard import", "train.py", "import math\n", "import math\nimport json\n", DOES_NOT_RUN),
    ("the order of imports", "train.py", "import functools\nimport math", "import math\nimport functools", DOES_NOT_RUN),
    ("the order of functions", "helpers.py", "def used():\n    return inner()\ndef inner():\n    return 1\n", "def inner():\n    return 1\ndef used():\n    return inner()\n", DOES_NOT_RUN),
    ("an unused function of a module", "helpers.py", "return 'unused'", "return 'idle'", DOES_NOT_RUN),
    ("an unused constant of a submodule", "lib/numbers.py", "TWO = 2", "TWO = 3", DOES_NOT_RUN),
    ("a module that is not imported", "lib/unused.py", "print(1)", "print(2)", DOES_NOT_RUN),
    ("a byte-order mark and CRLF", "lib/lazy.py", "VALUE = 1\n", "\u{feff}VALUE = 1\r\n", DOES_NOT_RUN),
    ("the function's body", "train.py", "total = scale", "total = 1 + scale", RUNS),
    ("a string", "train.py", "'done'", "'done '", RUNS),
    ("an integer made a float", "train.py", "SCALE = 2", "SCALE = 2.0", RUNS),
    ("a helper", "train.py", "x * by", "x + by", RUNS),
    ("a helper's default", "train.py", "by=SCALE", "by=3", RUNS),
    ("a constant in a default", "train.py", "SCALE = 2", "SCALE = 3", RUNS),
    ("a constant assigned again", "train.py", "UNUSED = 3", "SCALE = 5", RUNS),
    ("a constant assigned after its use", "train.py", "if __name__", "WEIGHTS = {}\nif __name__", RUNS),
    ("a top-level mutation", "train.py", "WEIGHTS[\"b\"] = 2", "WEIGHTS[\"b\"] = 3", RUNS),
    ("a new top-level call", "train.py", "HOOKS = []", "HOOKS = []\nWEIGHTS.clear()", RUNS),
    ("a function that a decorator registers", "train.py", "def hooked():\n    return 1", "def hooked():\n    return 2", RUNS),
    ("a decorator", "train.py", "function() + len", "function() - len", RUNS),
    ("a decorated function's docstring", "train.py", "Counted.", "Counted too.", RUNS),
    ("a class's field", "train.py", "depth: int = 2", "depth: int = 3", RUNS),
    ("a base class's method", "train.py", "docstring.\"\n        return 1", "docstring.\"\n        return 2", RUNS),
    ("a builtin hidden by a new function", "train.py", "def fit", "def sum(_):\n    return 0\ndef fit", RUNS),
    ("what an import names", "train.py", "import shout", "import whisper as shout", RUNS),
    ("a standard module swapped", "train.py", "import math\n", "import lib.fake_math as math\n", RUNS),
    ("a function of a module", "helpers.py", "return inner()", "return -inner()", RUNS),
    ("a helper's helper", "helpers.py", "def inner():\n    return 1", "def inner():\n    return 2", RUNS),
    ("a function imported by name", "lib/text.py", "upper", "title", RUNS),
    ("a constant behind a relative import", "lib/marks.py", "'!'", "'?'", RUNS),
    ("a constant of an aliased submodule", "lib/numbers.py", "ONE = 1", "ONE = 2", RUNS),
    ("a module imported in the function", "lib/lazy.py", "VALUE = 1", "VALUE = 2", RUNS),
    ("a patch from a package's __init__", "lib/__init__.py", "pass", "import helpers\nhelpers.inner = lambda: 7", RUNS),
];

fn pipeline(code: &str) -> Project {
    Project::new("params: {alpha: 1}\nstages: {fit: {python: 'train.py:fit'}}").with("train.py", code).with_packages()
}

#[test]
fn each_kind_of_edit_runs_or_does_not() {
    let project = pipeline(TRAIN)
        .with(
            "helpers.py",
            "def used():\n    return inner()\ndef inner():\n    return 1\ndef unused():\n    return 'unused'\n",
        )
        .with("lib/__init__.py", "pass\n")
        .with(
            "lib/text.py",
            "from .marks import MARK\ndef shout(s):\n    return s.upper() + MARK\ndef whisper(s):\n    return s\n",
        )
        .with("lib/marks.py", "MARK = '!'\n")
        .with("lib/numbers.py", "ONE = 1\nTWO = 2\n")
        .with("lib/lazy.py", "VALUE = 1\n")
        .with("lib/fake_math.py", "floor = round\n")
        .with("lib/unused.py", "print(1)\n");
    assert_eq!(project.build(&[]), ["fit"]);
    let first = project.read("out/fit.json");
    for (kind, file, before, after, runs) in EDITS {
        let original = project.read(file);
        project.edit(file, before, after);
        assert_eq!(!project.build(&[]).is_empty(), *runs, "{kind}");
        // So the table is right, and not only obeyed: the edits that run are those that matter.
        project.build(&["--force", "fit"]);
        assert_eq!(project.read("out/fit.json") != first, *runs, "{kind}");
        project.write_bytes(file, original.as_bytes());
        assert_eq!(project.build(&[]), NOTHING, "undoing {kind}");
    }
}

#[test]
fn where_analysis_cannot_be_sure_it_widens() {
    for code in [
        "import other\ndef fit():\n    return getattr(other, 'val' + 'ue')()",
        "import other\ndef fit():\n    return vars(other)['value']()",
        "import other\ndef fit():\n    return other.__dict__['value']()",
        "from other import *\ndef fit():\n    return value()",
        "import importlib\ndef fit():\n    return importlib.import_module('other').value()",
        "import importlib\ndef fit():\n    return importlib.import_module('oth' + chr(101) + 'r').value()",
        "import other\ndef fit():\n    return eval('other.value()')",
        "from other import value\ndef fit():\n    return globals()['value']()",
        "import sys, other\ndef fit():\n    return sys.modules['other'].value()",
        "import other\ndef fit():\n    return int(other.value.__doc__)",
        "import other\ndef fit():\n    return int(other.__doc__)",
        "import inspect, other\ndef fit():\n    return int(inspect.getsource(other.value)[-2])",
        "import other\ndef fit():\n    return other.Base.__subclasses__()[0].number",
        "import pickle, other\ndef fit():\n    return pickle.loads(b'cother\\nvalue\\n.')()",
        "import pandas\nfrom other import LIMIT\ndef fit():\n    return len(pandas.DataFrame({'a': [1, 2]}).query('a <= @LIMIT'))",
        "def load():\n    global other\n    import other\ndef fit():\n    load()\n    return other.value()",
        "import pickle as pkl, other\ndef fit():\n    return pkl.loads(b'cother\\nvalue\\n.')()",
        "from importlib import import_module as load\ndef fit():\n    return load('other').value()",
        "import pydoc\ndef fit():\n    return pydoc.locate('other.value')()",
        "from other import LIMIT\nALL = {k: v for k, v in vars().items() if k.isupper()}\ndef fit():\n    return ALL['LIM' + 'IT']",
        "def load():\n    global other\n    import other\n    other.Sub\ndef fit():\n    load()\n    return other.value()",
        "try:\n    from other import value\nexcept ImportError:\n    pass\ndef fit():\n    return value()",
    ] {
        let other = |n: i32| {
            format!(
                "'{n}'\nLIMIT = {n}\nclass Base: pass\nclass Sub(Base): number = {n}\ndef value():\n    '{n}'\n    return {n}  # {n}\n"
            )
        };
        let project = pipeline(code).with("other.py", &other(1));
        assert_eq!(project.value("fit"), 1, "{code}");
        // Only the kind of thing that this code reads is edited.
        let lines = if code.contains("getsource") {
            ["# 1", "# 2"]
        } else if code.contains("value.__doc__") {
            ["    '1'", "    '2'"]
        } else if code.contains("__doc__") {
            ["'1'", "'2'"]
        } else if code.contains("LIMIT") {
            ["LIMIT = 1", "LIMIT = 2"]
        } else if code.contains("Base") {
            ["number = 1", "number = 2"]
        } else {
            ["return 1", "return 2"]
        };
        project.edit("other.py", lines[0], lines[1]);
        assert_eq!(project.value("fit"), 2, "{code}");
    }
}

#[test]
fn the_order_of_statements_with_effects_counts() {
    let project = pipeline("A = [1]\nB = A[0]\nA[0] = 2\ndef fit():\n    return B");
    assert_eq!(project.value("fit"), 1);
    project.edit("train.py", "B = A[0]\nA[0] = 2", "A[0] = 2\nB = A[0]");
    assert_eq!(project.value("fit"), 2);
    project.write("train.py", "import one, two, state\ndef fit():\n    return state.last");
    for (file, code) in [
        ("state.py", "last = 0"),
        ("one.py", "import state\nstate.last = 1"),
        ("two.py", "import state\nstate.last = 2"),
    ] {
        project.write(file, code);
    }
    assert_eq!(project.value("fit"), 2);
    project.edit("train.py", "one, two", "two, one");
    assert_eq!(project.value("fit"), 1);
}

#[test]
fn the_reason_names_the_function_and_stages_in_one_file_are_apart() {
    let project = Project::new("stages: {features: {python: 'train.py:features'}, model: {python: 'train:model'}}").with(
        "train.py",
        "def scale():\n    return 1\ndef features():\n    RAN(features)\n    return scale()\ndef model(features):\n    RAN(model)\n    return features",
    );
    assert_eq!(project.build(&[]), ["features", "model"]);
    project.edit("train.py", "return 1", "return 2 - 1");
    assert_eq!(
        project.status(&[]),
        ["features stale function train.py:scale changed", "model pending input features may change"]
    );
    assert_eq!(project.build(&[]), ["features"]);
    project.edit("ckb.yaml", "model: {", "renamed: {out: elsewhere.json, ");
    assert_eq!((project.build(&[]), project.read("elsewhere.json")), (vec![], "1\n".into()));
}

#[test]
fn a_pickled_object_carries_the_code_of_its_class() {
    let project = Project::new(
        "stages: {model: {python: 'src/train.py:fit'}, same: {python: 'use.py:same'}, answer: {python: 'use.py:ask'}}",
    )
    .with("src/train.py", "class Model:\n    def predict(self):\n        return 1\ndef fit():\n    return Model()")
    .with("use.py", "def same(model):\n    return [model]\ndef ask(same):\n    return same[0].predict()");
    assert_eq!(project.value("answer"), 1);
    let bytes = project.cached_path("model");
    project.edit("src/train.py", "return 1", "return 2");
    assert_eq!((project.value("answer"), project.cached_path("model")), (2.into(), bytes));
}

#[test]
fn files_and_variables_that_the_function_reaches_are_inputs() {
    let project = Project::new("params: {file: b.txt}\nstages: {s: {python: 'a.py:read'}}")
        .with("a.py", "import os\ndef read(file):\n    RAN(s)\n    return open('a.txt').read() + open(file).read() + os.getenv('MODE', '')\ndef other():\n    open('c.txt')");
    ["a", "b", "c"].iter().for_each(|name| project.write(&format!("{name}.txt"), name));
    assert_eq!(project.value("s"), "ab");
    project.ran();
    project.write("c.txt", "C");
    assert_eq!(project.build(&[]), NOTHING);
    project.write("a.txt", "A");
    assert_eq!(project.value("s"), "Ab");
    project.write("b.txt", "B");
    assert_eq!(project.value("s"), "AB");
    assert_eq!(project.with_env("MODE", "!").value("s"), "AB!");
}

#[test]
fn definitions_that_register_themselves_count_and_those_that_are_only_wrapped_do_not() {
    let registry = "ALL = {}\nclass Base:\n    def __init_subclass__(cls): ALL['a'] = cls().f\ndef udf(f):\n    ALL['a'] = f\ndef later(name):\n    def add(f):\n        ALL[name] = f\n    return add\n";
    for definition in
        ["class A(Base):\n    def f(self): return 1", "@udf\ndef a(): return 1", "@later('a')\ndef a(): return 1"]
    {
        for head in [registry, "from registry import ALL, Base, later, udf\n"] {
            let project = pipeline(&format!("{head}{definition}\ndef fit():\n    return ALL['a']()"))
                .with("registry.py", registry);
            assert_eq!(project.value("fit"), 1);
            project.edit("train.py", "return 1", "return 2");
            assert_eq!(project.value("fit"), 2, "{definition}");
        }
    }
    let project = pipeline(
        "
        import abc, functools, math
        def timed(f):
            @functools.wraps(f)
            def wrapper(*a, **k):
                print('timing')
                return f(*a, **k)
            return wrapper
        @timed
        def other(x=math.log(2)): return 1
        class Other(metaclass=abc.ABCMeta):
            def f(self): return 1
        @timed
        def fit(alpha):
            RAN(fit)",
    );
    assert_eq!(project.build(&[]), ["fit"]);
    project.write_bytes("train.py", project.read("train.py").replace("return 1", "return 2").as_bytes());
    assert_eq!(project.build(&[]), NOTHING);
    project.edit("train.py", "timing", "clocking");
    assert_eq!(project.build(&[]), ["fit"]);
}

#[test]
fn variables_with_computed_or_aliased_lookups_are_in_the_key() {
    for lookup in
        ["os.getenv(f'APP_{chr(88)}')", "[v for k, v in os.environ.items() if k.startswith('APP_')][0]", "get('APP_X')"]
    {
        let project = pipeline(&format!("import os\nfrom os import getenv as get\ndef fit():\n    return {lookup}"))
            .with_env("APP_X", "1");
        assert_eq!(project.value("fit"), "1");
        assert_eq!(project.with_env("APP_X", "2").value("fit"), "2", "{lookup}");
    }
}

#[test]
fn a_search_upward_ends_in_the_private_folder() {
    let project = pipeline(
        "from pathlib import Path\ndef fit():\n    root = next(p for p in Path(__file__).parents if (p / '.git').exists())\n    return (root / (chr(97) + '.txt'.upper().lower())).read_text()",
    );
    let project = project.with("a.txt", "old").with(".git/HEAD", "");
    assert_eq!(project.value("fit"), "old");
    project.write("a.txt", "new");
    assert_eq!(project.value("fit"), "new");
    project.edit("ckb.yaml", ":fit'", ":fit', watch: false");
    project.write("a.txt", "unseen");
    project.ckb(&["build"]).exits(1).says("FileNotFoundError");
}

#[test]
fn a_pickle_is_not_loaded_against_another_module_of_the_same_name() {
    let project = Project::new("stages: {a: {python: 'one/main.py:a'}, b: {python: 'two/main.py:b'}}")
        .with("one/main.py", "class M: v = 1\ndef a(): return M()")
        .with("two/main.py", "class M: v = 2\ndef b(a): return a.v");
    project.ckb(&["build"]).exits(1).says("needs the module one/main.py, and this stage has another of that name");
}
