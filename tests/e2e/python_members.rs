//! Config objects and classes are keyed by the members that the code can touch.

use crate::project::{NOTHING, Project};

const RUNS: bool = true;
const DOES_NOT_RUN: bool = false;

/// `fit` has the body under test. Each row edits the first `101` of its definitions.
fn pipeline(definitions: &str, body: &str) -> Project {
    let body = body.replace('\n', "\n    ");
    Project::new("stages: {fit: {python: 'train.py:fit'}}").with("config.py", &format!("{HEAD}{definitions}\n")).with(
        "train.py",
        &format!("{HEAD}import config\nfrom config import CFG\ndef fit():\n    RAN(fit)\n    {body}\n"),
    )
}

const HEAD: &str = "import dataclasses\nimport functools\nimport copy, json, operator\nfrom argparse import Namespace\nfrom types import SimpleNamespace\n";

/// A forced run shows that each row is right, and not only obeyed.
#[track_caller]
fn check(project: &Project, file: &str, runs: bool, row: &str) {
    let first = project.value("fit");
    assert_eq!(project.ran(), ["fit"], "{row}");
    project.edit(file, "101", "202");
    assert_eq!(!project.build(&[]).is_empty(), runs, "{row}");
    project.build(&["--force", "fit"]);
    assert_eq!(project.value("fit") != first, runs, "{row}");
}

fn check_all(rows: &[(&str, &str, bool)]) {
    for (definitions, body, runs) in rows {
        check(&pipeline(definitions, body), "config.py", *runs, &format!("{definitions}\n---\n{body}"));
    }
}

#[test]
fn a_dataclass_call_is_keyed_by_the_arguments_whose_fields_are_taken() {
    let made = |more: &str| {
        format!(
            "@dataclasses.dataclass\nclass Config:\n    lr: int\n    limit: int = 1\n{more}\nCFG = Config(lr=101, limit=5)\ndef limit(args): return args.limit"
        )
    };
    let (plain, with_method) = (made(""), made("    def step(self): return self.lr"));
    let derived = made("    def __post_init__(self): self.limit += self.lr");
    let own_constructor = made("    def __init__(self, lr, limit): self.limit = lr");
    #[rustfmt::skip]
    check_all(&[
        (&plain, "return CFG.limit + config.limit(CFG)", DOES_NOT_RUN),
        (&with_method, "return CFG.limit", DOES_NOT_RUN),
        (&plain, "return CFG.lr", RUNS),
        (&plain, "return str(CFG)", RUNS),
        (&plain, "return dataclasses.asdict(CFG)", RUNS),
        (&with_method, "return CFG.step()", RUNS),
        (&derived, "return CFG.limit", RUNS),
        (&own_constructor, "return CFG.limit", RUNS),
        ("def make(lr): return {'limit': lr}\nCFG = make(lr=101)", "return CFG['limit']", RUNS),
    ]);
}

#[test]
fn a_dict_is_keyed_by_the_entries_that_are_taken() {
    const FLAT: &str = "CFG = {'lr': 101, 'limit': 5}\ndef limit(cfg, by=1): return cfg['limit'] * by\ndef lr(cfg): return cfg['lr']\ndef via(c): return lr(cfg=c)\ndef both(*a): return a[0]['lr']\ndef get(): return CFG";
    const NESTED: &str = "CFG: dict = dict(train={'lr': 101, 'epochs': 3}, data={'limit': 5})\nTRAIN = CFG['train']";
    #[rustfmt::skip]
    check_all(&[
        (FLAT, "return CFG['limit']", DOES_NOT_RUN),
        (FLAT, "return config.CFG.get('limit', 0), CFG.get('other'), 'more' in CFG", DOES_NOT_RUN),
        (FLAT, "c = CFG\nreturn f\"{c['limit']}\"", DOES_NOT_RUN),
        (FLAT, "return config.limit(CFG) + config.limit(by=2, cfg=CFG)", DOES_NOT_RUN),
        (FLAT, "from config import CFG as c\nreturn [c['limit'] for _ in 'ab']", DOES_NOT_RUN),
        (NESTED, "return CFG['train']['epochs'], CFG['data']", DOES_NOT_RUN),
        (NESTED, "return config.TRAIN['epochs']", DOES_NOT_RUN),
        ("LR = 101\nCFG = {'lr': LR * 2, 'limit': 5}", "return CFG['limit']", DOES_NOT_RUN),
        ("CFG = {'lr': 101, 'limit': abs(5)}", "return CFG['limit']", DOES_NOT_RUN),
        ("CFG = {'lr': 101, 'limit': 5}\ndef f(c=CFG): return c['limit']", "return config.f()", DOES_NOT_RUN),
        (FLAT, "return CFG['lr']", RUNS),
        (FLAT, "return CFG.get('lr')", RUNS),
        (FLAT, "return config.limit(CFG), config.via(CFG)", RUNS),
        (FLAT, "return config.both(CFG)", RUNS),
        (FLAT, "return config.lr(*[CFG])", RUNS),
        (FLAT, "return config.get()['lr']", RUNS),
        (FLAT, "return CFG", RUNS),
        (FLAT, "return json.dumps(CFG)", RUNS),
        (FLAT, "return sum(CFG.values())", RUNS),
        (FLAT, "return [CFG[k] for k in CFG]", RUNS),
        (FLAT, "return CFG['l' + 'r']", RUNS),
        (FLAT, "return dict(**CFG)", RUNS),
        (FLAT, "return (CFG if CFG['limit'] else {})['lr']", RUNS),
        (FLAT, "return CFG.get('none', CFG)['lr']", RUNS),
        (FLAT, "c = d = CFG\nreturn c['limit'], (lambda: d['lr'])()", RUNS),
        (FLAT, "c = CFG\nc |= {}\nreturn c['lr']", RUNS),
        (FLAT, "c = CFG\nreturn locals()['c']['lr']", RUNS),
        (FLAT, "c = CFG\nreturn eval('c')['lr']", RUNS),
        (FLAT, "return CFG['limit'], vars(config)['CFG']['lr']", RUNS),
        (FLAT, "return CFG['limit'], globals()['CFG']['lr']", RUNS),
        (FLAT, "match CFG:\n    case {'lr': lr}: return lr", RUNS),
        (FLAT, "limit = config.lr\nreturn limit(CFG)", RUNS),
        (FLAT, "config.limit = config.lr\nreturn config.limit(CFG)", RUNS),
        (FLAT, "global c\nc = CFG\nreturn c['lr']", RUNS),
        (FLAT, "class A: c = CFG\nreturn A.c['lr']", RUNS),
        (FLAT, "import pkgutil\nreturn CFG['limit'], pkgutil.resolve_name('config:CFG')['lr']", RUNS),
        (NESTED, "return CFG['train']", RUNS),
        (NESTED, "return config.TRAIN['lr']", RUNS),
        ("LR = 101\nCFG = {'lr': LR * 2, 'limit': 5}", "return CFG['lr']", RUNS),
        ("CFG = {'lr': 101, 'limit': 5}\nCFG['limit'] = CFG['lr']", "return CFG['limit']", RUNS),
        ("CFG = {'lr': 101, 'f': lambda: CFG['lr']}", "return CFG['f']()", RUNS),
        ("BASE = {'lr': 101}\nCFG = {'lr': 5, **BASE}", "return CFG['lr']", RUNS),
        ("BASE = {'lr': 101}\nCFG = {'base': BASE}", "return CFG['base']['lr']", RUNS),
        ("SEEN = []\nCFG = {'lr': SEEN.append(101), 'seen': SEEN}", "return CFG['seen']", RUNS),
        ("CFG = {'k101': 1, 'limit': 5}", "return 'k101' in CFG", RUNS),
        ("CFG = {'lr': 101}\ndef f(c=CFG): pass", "return config.f.__defaults__", RUNS),
        ("CFG = {'lr': 101}\ndef wrap(f): return lambda c: c['lr']\n@wrap\ndef f(c): pass", "return config.f(CFG)", RUNS),
    ]);
}

#[test]
fn a_class_or_a_namespace_is_keyed_by_the_attributes_that_are_taken() {
    const CLASS: &str = "class CFG:\n lr = 101\n limit = 5\ndef limit(args): return args.limit";
    const SPACE: &str = "CFG = SimpleNamespace(lr=101, data=Namespace(limit=5))";
    const DATA: &str = "@dataclasses.dataclass\nclass Config:\n lr: float = 101\n limit: int = 5\nCFG = Config()";
    #[rustfmt::skip]
    check_all(&[
        (CLASS, "return CFG.limit, config.limit(CFG), CFG().limit, getattr(CFG, 'other', 0)", DOES_NOT_RUN),
        (SPACE, "return CFG.data.limit", DOES_NOT_RUN),
        (DATA, "return CFG.limit", DOES_NOT_RUN),
        ("class Base:\n lr = 101\n limit = 5\nclass CFG(Base): pass", "return CFG.limit", DOES_NOT_RUN),
        (CLASS, "return CFG.lr", RUNS),
        (CLASS, "return getattr(CFG, 'lr')", RUNS),
        (CLASS, "return getattr(CFG, 'l' + 'r')", RUNS),
        (CLASS, "return CFG.__dict__['lr']", RUNS),
        (CLASS, "return '{0.lr}'.format(CFG)", RUNS),
        (CLASS, "class Sub(CFG): pass\nreturn Sub.lr", RUNS),
        (CLASS, "CFG.lr += 1\nreturn CFG.lr", RUNS),
        (SPACE, "return CFG.lr", RUNS),
        (SPACE, "return vars(CFG)['lr']", RUNS),
        (DATA, "return CFG.lr", RUNS),
        (DATA, "return dataclasses.asdict(CFG)", RUNS),
        (DATA, "return repr(CFG)", RUNS),
        ("class Base:\n lr = 101\nclass CFG(Base): pass", "return CFG.lr", RUNS),
        ("class CFG:\n lr = 101\n limit = lr * 2", "return CFG.limit", RUNS),
        ("class CFG:\n lr = 101\n def f(by=lr): return by", "return CFG.f()", RUNS),
        ("class CFG:\n lr = 101\n @classmethod\n def f(cls): return cls.lr", "return CFG.f()", RUNS),
        ("class CFG:\n lr = 101\n all = dict(locals())", "return CFG.all['lr']", RUNS),
        ("@dataclasses.dataclass\nclass CFG:\n lr: dataclasses.InitVar[int] = 101\n def __post_init__(self, lr): self.x = lr", "return CFG().x", RUNS),
    ]);
}

#[test]
fn setting_a_member_reads_no_other() {
    const DICT: &str = "CFG = {'lr': 101, 'limit': 5}\nCFG['device'] = 'cpu'";
    const SPACE: &str = "CFG = Namespace(lr=101, limit=5)\nCFG.device = 'cpu'";
    const CLASS: &str = "class CFG:\n lr = 101\n limit = 5\nif CFG.limit: CFG.device = 'cpu'";
    #[rustfmt::skip]
    check_all(&[
        (DICT, "CFG['limit'] += 1\nreturn CFG['limit'], CFG['device']", DOES_NOT_RUN),
        (SPACE, "CFG.limit += 1\nreturn CFG.limit, CFG.device", DOES_NOT_RUN),
        (CLASS, "CFG.limit += 1\nreturn CFG.limit, CFG.device", DOES_NOT_RUN),
        (DICT, "CFG['lr'] += 1\nreturn CFG['lr']", RUNS),
        (DICT, "CFG['all'] = CFG\nreturn CFG['all']['lr']", RUNS),
        (SPACE, "CFG.all = CFG\nreturn CFG.all.lr", RUNS),
        (CLASS, "CFG.f = property(lambda self: self.lr)\nreturn CFG().f", RUNS),
        (CLASS, "CFG.f = classmethod(lambda cls: cls.lr)\nreturn CFG.f()", RUNS),
        (CLASS, "CFG.__call__ = lambda self: self.lr\nreturn CFG()()", RUNS),
    ]);
}

#[test]
fn a_member_that_others_are_made_from_counts_only_with_them() {
    const CLASS: &str =
        "class CFG:\n device = abs(1)\n lr = 101\n least = lr / 2\n limit = 5\n debug = True\n if debug: limit = 1";
    const NESTED: &str = "LR = 101\nCFG = {'model': {'device': abs(1), 'lr': LR, 'depth': 5}}";
    const FIELDS: &str = "from dataclasses import field\n@dataclasses.dataclass\nclass CFG:\n";
    let default = format!("{FIELDS} lr: int = field(default=101, metadata={{}})\n limit: int = 5");
    let factory = format!("{FIELDS} lr: list = field(default_factory=lambda: [101])\n limit: int = 5");
    #[rustfmt::skip]
    check_all(&[
        (CLASS, "return CFG.limit", DOES_NOT_RUN),
        (NESTED, "return CFG['model']['depth']", DOES_NOT_RUN),
        (&default, "return CFG().limit", DOES_NOT_RUN),
        (&factory, "return CFG().limit", DOES_NOT_RUN),
        (CLASS, "return CFG.least", RUNS),
        (NESTED, "return CFG['model']['lr']", RUNS),
        (&default, "return CFG().lr", RUNS),
        (&factory, "return CFG().lr", RUNS),
        ("class CFG:\n n = 101\n limit = 5\n if n > 200: limit = 1", "return CFG.limit", RUNS),
        ("class CFG:\n limit = 5\n if True: limit = 101", "return CFG.limit", RUNS),
        (&format!("SEEN = []\n{FIELDS} a: None = field(default_factory=lambda: SEEN.append(101))"), "CFG()\nreturn config.SEEN", RUNS),
    ]);
    // Each pair of lines gives another result in the other order.
    for (head, first, second, tail, body) in [
        ("n = 1\nclass CFG:\n", " n = 2\n", " m = n\n", "", "return CFG.m"),
        ("class CFG:\n", " n = 2\n", " if True: n = 3\n", "", "return CFG.n"),
        ("L = []\nclass CFG:\n", " a = L.append(1)\n", " n = len(L)\n", "", "return CFG.n"),
        ("L = []\nCFG = {'x': {", "'a': L.append(1),", "'n': len(L),", "}}", "return CFG['x']['n']"),
    ] {
        let project = pipeline(&format!("{head}{first}{second}{tail}"), body);
        let before = project.value("fit");
        project.edit("config.py", &format!("{first}{second}"), &format!("{second}{first}"));
        assert_ne!(project.value("fit"), before, "{head}{first}");
    }
}

#[test]
fn a_method_that_no_code_can_call_is_not_in_the_key() {
    const MODEL: &str = "def helper(): return 101
class CFG:
 def __init__(self): self.n = 1
 def fit(self):
  self.n += self.step
  return self
 @property
 def step(self): return 2
 def predict(self): return self.n
 def plot(self): return helper()
 def report(self): return self.plot()
def use(model: CFG): return model.predict()";
    const CALLBACK: &str =
        "class CFG:\n def one(self, x): return x\n def me(self, _): return self\n def plot(self): return 101
def use(model: CFG | None = None):\n model = CFG() if model is None else model\n return list(map(model.one, [1]))";
    const PLOT: &str = "class Base:\n def run(self): return self.hook()\n def size(self): return 1\nclass CFG(Base):\n def __init__(self): super().__init__()\n def hook(self): return 101";
    #[rustfmt::skip]
    check_all(&[
        (MODEL, "return CFG().fit().predict()", DOES_NOT_RUN),
        (MODEL, "model = CFG()\nmodel.fit()\nreturn config.use(model)", DOES_NOT_RUN),
        (PLOT, "return CFG().size()", DOES_NOT_RUN),
        (CALLBACK, "return config.use(), config.use(CFG())", DOES_NOT_RUN),
        (CALLBACK, "return next(map(CFG().me, [1])).plot()", RUNS),
        (CALLBACK, "return (None or CFG()).plot()", RUNS),
        (MODEL, "return CFG().fit().plot()", RUNS),
        (MODEL, "return CFG().report()", RUNS),
        (MODEL, "return getattr(CFG(), 'pl' + 'ot')()", RUNS),
        (MODEL, "return operator.methodcaller('plot')(CFG())", RUNS),
        (MODEL, "return [m.plot() for m in [CFG()]]", RUNS),
        (MODEL, "return copy.copy(CFG()).plot()", RUNS),
        (MODEL, "f = CFG().fit\nreturn f().plot()", RUNS),
        (MODEL, "CFG.extra = lambda self: self.plot()\nreturn CFG().extra()", RUNS),
        (MODEL, "return CFG.report(CFG())", RUNS),
        (PLOT, "return CFG().run()", RUNS),
        (PLOT, "config.Base.extra = lambda self: self.hook()\nreturn CFG().extra()", RUNS),
        ("class Base:\n def f(self): return 101\nclass CFG(Base):\n def g(self): return super().f()", "return CFG().g()", RUNS),
        ("class CFG:\n def __call__(self): return self.f()\n def f(self): return 101", "return CFG()()", RUNS),
        ("class CFG:\n def __getattr__(self, _): return self.f\n def f(self): return 101", "return CFG().other()", RUNS),
        ("class CFG:\n def __enter__(self): return self\n def __exit__(self, *_): pass\n def f(self): return 101", "with CFG() as c:\n    return c.f()", RUNS),
        ("class CFG:\n def __f(self): return self.g()\n def g(self): return 101", "return CFG()._CFG__f()", RUNS),
        ("class CFG:\n @property\n def x(self): return self._x\n @x.setter\n def x(self, x): self._x = self.f()\n def f(self): return 101", "c = CFG()\nc.x = 1\nreturn c._x", RUNS),
        ("def outer(self): return self.f()\nclass CFG:\n g = outer\n def f(self): return 101", "return CFG().g()", RUNS),
        ("class CFG:\n def f(self): return 101\n g = functools.partialmethod(f)", "return CFG().g()", RUNS),
        ("ALL = []\nclass CFG:\n @ALL.append\n def f(): return 101", "return config.ALL[0]()", RUNS),
        ("class CFG(json.JSONEncoder):\n def default(self, _): return 101", "return CFG().encode(CFG)", RUNS),
        ("class Meta(type):\n def __call__(cls): return cls.f()\nclass CFG(metaclass=Meta):\n def f(): return 101", "return CFG()", RUNS),
        ("class CFG:\n def read(self): return '101'", "return json.load(CFG())", RUNS),
        ("class CFG:\n def read(self): return '101'\n def load(self): return json.load(self)", "return CFG().load()", RUNS),
        ("class CFG:\n def me(self):\n  if self: return self\n def f(self): return 101", "return CFG().me().f()", RUNS),
    ]);
}

#[test]
fn a_class_counts_whole_for_an_instance_that_a_library_loads() {
    let definitions = "class CFG:\n def f(self): return 101";
    // ckb does not know this way to unpickle, as it does not know every library's.
    let load = "getattr(__import__('pickle'), 'lo' + 'ads')(b'cconfig\\nCFG\\n(tR.')";
    for body in [
        "model: CFG = LOAD\nreturn model.f()",
        "def load() -> 'CFG': return LOAD\nreturn load().f()",
        "def use(model: CFG): return model.f()\nreturn use(LOAD)",
        "model = LOAD\nassert isinstance(model, CFG)\nreturn model.f()",
        "CFG\nreturn LOAD.f()",
        "CFG()\nreturn LOAD.f()",
    ] {
        check(&pipeline(definitions, &body.replace("LOAD", load)), "config.py", RUNS, body);
    }
    let project = Project::new("stages:\n  fit:\n    run: ran fit; python3 job.py > \"$out\"\n    out: n.json")
        .with("config.py", definitions)
        .with("job.py", &format!("from config import CFG\nprint({load}.f())"));
    check(&project, "config.py", RUNS, "a script");
}

#[test]
fn what_a_member_gives_away_without_being_named_counts() {
    const DATA: &str = "@dataclasses.dataclass\nclass CFG:\n lr: int = 101";
    const CLASS: &str = "class CFG:\n lr = 101\n def run(self): pass\n def go(self): return self.run()";
    let with_data = |more: &str| format!("{DATA}\n{more}");
    #[rustfmt::skip]
    check_all(&[
        ("OPT = {'eq': 101 < 200}\n@dataclasses.dataclass(eq=OPT['eq'])\nclass CFG: pass", "return CFG() == CFG()", RUNS),
        ("def get(cls): return cls.lr\nclass CFG:\n lr = 101\n f = classmethod(get)", "return CFG.f()", RUNS),
        ("class CFG:\n _CFG__lr = 101\n def f(self): return self.__lr", "return CFG().f()", RUNS),
        (CLASS, "from unittest import mock\nwith mock.patch('config.CFG.run', lambda self: self.lr): return CFG().go()", RUNS),
        (&with_data("def f(c: CFG): pass"), "import typing\nreturn typing.get_type_hints(config.f)['c']().lr", RUNS),
        (&with_data("class Sub(CFG):\n def __setattr__(self, _, value): SEEN.append(value)\nSEEN = []"), "config.Sub()\nreturn config.SEEN", RUNS),
        (&with_data("class Sub(CFG):\n @property\n def lr(self): pass\n @lr.setter\n def lr(self, lr): self.x = lr"), "return config.Sub().x", RUNS),
        ("CFG = {'lr': 101}\ndef lr(c): return c['lr']\ndef other(c): pass\ndef f():\n match lr:\n  case other: return other(CFG)", "return config.f()", RUNS),
        ("CFG = {'lr': 101}\ndef lr(c): return c['lr']\ndef other(c): pass\ndef f():\n class A:\n  other = lr\n  n = other(CFG)\n return A.n", "return config.f()", RUNS),
    ]);
    let project = pipeline("CFG = {'lr': 101}", "return pkg.store.get(CFG)")
        .with("pkg/__init__.py", "from .store import store")
        .with("pkg/store.py", "def get(c): pass\nclass Store:\n def get(self, c): return c['lr']\nstore = Store()");
    project.edit("train.py", "import config", "import pkg");
    check(&project, "config.py", RUNS, "an object that hides its module");
}

#[test]
fn objects_that_libraries_are_given_count_whole() {
    let transformer = "class CFG:\n def fit(self, x, y): return self\n def transform(self, x): return [[101]]";
    let body =
        "from sklearn.pipeline import make_pipeline\nreturn make_pipeline(CFG(), 'passthrough').fit_transform([[1]])";
    check(&pipeline(transformer, body).with_packages(), "config.py", RUNS, body);
    for (body, runs) in [
        ("return len(frame.query('a < @CFG.lr'))", RUNS),
        ("c = CFG\nreturn len(frame.query('a < @c.lr'))", RUNS),
        ("return len(frame.query(f'a < {CFG.limit}'))", DOES_NOT_RUN),
    ] {
        let body = format!("import pandas\nframe = pandas.DataFrame(dict(a=[150]))\n{body}");
        check(&pipeline("class CFG:\n lr = 101\n limit = 5", &body).with_packages(), "config.py", runs, &body);
    }
}

#[test]
fn the_reason_names_the_member_and_new_members_run_nothing() {
    let definitions = "CFG = {'a': {'x': 1, 'y': 2}, 'b': {'x': 3, 'y': 4}}\nclass M:\n n = 5\n def f(self): return 6";
    let project = pipeline(definitions, "return CFG['a']['x'], list(CFG['b']), config.M.n, config.M().f()");
    assert_eq!(project.build(&[]), ["fit"]);
    project.edit("config.py", "{'a': {'x': 1, 'y': 2}", "{'new': json, 'a': {'y': 2, 'x': 1}");
    project.edit("config.py", " n = 5", " def g(self): return copy.copy(self)\n n = 5");
    assert_eq!(project.build(&[]), NOTHING);
    for (before, after, reason) in [
        ("'x': 1", "'x': 0", "entry config.py:CFG[\"a\"][\"x\"] changed"),
        ("'x': 3, 'y': 4", "'y': 4, 'x': 3", "entry config.py:CFG[\"b\"] changed"),
        ("n = 5", "n = 0", "attribute config.py:M.n changed"),
        ("return 6", "return 0", "method config.py:M.f changed"),
    ] {
        project.edit("config.py", before, after);
        assert_eq!(project.status(&[]), [format!("fit stale {reason}")]);
        assert_eq!(project.build(&[]), ["fit"]);
    }
}

#[test]
fn a_script_is_narrowed_unless_another_program_may_look_into_it() {
    let script = "CFG = {'lr': 101, 'limit': 5}\nif __name__ == '__main__':\n    print(CFG['limit'])\n";
    for (command, runs) in [
        ("python3 job.py", DOES_NOT_RUN),
        ("python3 -m job", DOES_NOT_RUN),
        ("python3 show.py", RUNS),
        ("python3 -m cProfile -o /dev/null show.py", RUNS),
    ] {
        let project =
            Project::new(&format!("stages:\n  fit:\n    run: ran fit; {command} > \"$out\"\n    out: n.json"))
                .with("job.py", script)
                .with("show.py", "import runpy\nprint(runpy.run_path('job.py')['CFG']['lr'])");
        check(&project, "job.py", runs, command);
    }
}

#[test]
fn a_script_counts_whole_if_other_code_looks_names_up_in_it() {
    for (command, code) in [
        ("python3 job.py", "import cProfile\ncProfile.run('print(CFG[\"lr\"])', '/dev/null')"),
        ("python3 job.py", "import timeit\ntimeit.timeit('print(CFG[\"lr\"])', 'from __main__ import CFG', number=1)"),
        ("python3 -m job", "import show"),
    ] {
        let project =
            Project::new(&format!("stages:\n  fit:\n    run: ran fit; {command} > \"$out\"\n    out: n.json"))
                .with("job.py", &format!("CFG = {{'lr': 101}}\n{code}"))
                .with("show.py", "from __main__ import CFG\nprint(CFG['lr'])");
        check(&project, "job.py", RUNS, code);
    }
}

#[test]
fn package_metadata_counts_only_where_it_is_read() {
    for (init, body, runs) in [
        ("__version__ = '101'", "1", DOES_NOT_RUN),
        ("__author__: str = '101'", "1", DOES_NOT_RUN),
        ("__version__ = '101'", "pkg.__version__", RUNS),
        ("__version__ = '101'", "getattr(pkg, '__version__')", RUNS),
        (
            "def __getattr__(name):\n    if name == 'other': return 101\n    raise AttributeError(name)",
            "pkg.other",
            RUNS,
        ),
    ] {
        let project = Project::new("stages: {fit: {python: 'pkg/m.py:fit'}}")
            .with("pkg/__init__.py", init)
            .with("pkg/m.py", &format!("import pkg\ndef fit():\n    RAN(fit)\n    return {body}"));
        check(&project, "pkg/__init__.py", runs, init);
    }
}

#[test]
fn a_map_param_is_keyed_by_the_entries_that_the_function_takes() {
    let pipeline = |head: &str, body: &str| {
        Project::new("params: {train: {opt: {lr: 101, name: a}, limit: 5}}\nstages: {fit: {python: 'train.py:fit'}}")
            .with(
                "train.py",
                &format!("def name(opt): return opt['name']\n{head}def fit(train):\n    RAN(fit)\n    return {body}"),
            )
    };
    for (head, body, runs) in [
        ("", "train['limit'], name(train['opt']), train.get('other'), 'opt' in train", DOES_NOT_RUN),
        ("", "train['opt']['lr']", RUNS),
        ("", "train.get('opt')", RUNS),
        ("", "str(train)", RUNS),
        ("", "train['opt']['lr'] or 0", RUNS),
        ("", "locals()", RUNS),
        (
            "def last(t):\n while 'lr' not in t: t = t.get('a', t.get('opt')) if 'a' in t else t['b'] if 'b' in t else t['c'] if 'c' in t else t['opt']\n return t['lr']\n",
            "last(train)",
            RUNS,
        ),
        ("def wrap(f): return lambda train: f({'limit': train['opt']})\n@wrap\n", "train['limit']", RUNS),
    ] {
        check(&pipeline(head, body), "ckb.yaml", runs, body);
    }
    let project = pipeline("", "train['limit'], 'other' in train");
    project.ckb(&["sweep", "fit", "--grid", "train.opt.lr=1,2", "--grid", "train.limit=5,6"]).ok();
    assert_eq!(project.ran(), ["fit", "fit"]);
    let runs = project.ckb(&["log", "-p", "train.limit=6", "--json"]).ok().json()["runs"].clone();
    assert_eq!((runs.as_array().unwrap().len(), &runs[0]["params"]), (1, &serde_json::json!({"train": {"limit": 6}})));
    project.edit("ckb.yaml", "limit: 5", "limit: 5, other: {}");
    assert_eq!(project.value("fit"), serde_json::json!([5, true]));
}
