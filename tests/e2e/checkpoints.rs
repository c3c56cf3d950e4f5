//! `ckb.checkpoint()` with tables that need no Spark.

use crate::project::{NOTHING, Output, Project, repository, virtualenv, wait_until};

/// A folder with a script and no pipeline file.
pub fn scripted(code: &str) -> Project {
    let project =
        Project::new("").with("job.py", code).with_env("PYTHONPATH", repository().join("python").to_str().unwrap());
    project.shell("rm ckb.yaml");
    project.with_env("PYTHONDONTWRITEBYTECODE", "1")
}

pub fn start(project: &Project, arguments: &[&str]) -> std::process::Child {
    project.program(virtualenv().join("bin/python")).args(arguments).spawn().unwrap()
}

#[track_caller]
pub fn run(project: &Project) -> Output {
    Output::of(start(project, &["job.py"])).ok()
}

/// Each reason that ckb gave for not caching a step.
pub fn causes_in(output: &Output) -> Vec<&str> {
    let remarks = output.stderr.lines().filter_map(|line| line.split_once("s (")?.1.strip_suffix(')'));
    remarks
        .filter_map(|remark| {
            remark.strip_prefix("not cached: ").or(remark.split_once(", so ckb cannot see").map(|(cause, _)| cause))
        })
        .collect()
}

const JOB: &str = "
    import argparse, dataclasses, functools, logging, os, re
    from pathlib import Path
    import numpy as np, pandas as pd, polars as pl, pyarrow as pa, pyarrow.parquet as pq
    from polars import read_csv
    from ckb import checkpoint
    import lib
    LIMIT = 1
    UNUSED = 1
    args = argparse.Namespace(used=1, unused=1)
    log = logging.getLogger('job')
    frame, lazy, arrow = pd.DataFrame({'a': [1], 's': ['x']}), pl.LazyFrame({'b': [1]}), pa.table({'c': [1]})
    weights, names, pattern = np.ones(3)[::2], {'p', 'q'}, re.compile('a')
    @dataclasses.dataclass
    class Rule:
        factor: int = 1
        def apply(self):
            return self.factor + 0
    @functools.cache
    def helper(extra=1):
        return extra
    def adder(n):
        return lambda: n
    add = adder(1)
    def path_for(day):
        return f'days/{day}' + '.csv'
    def process():
        'Adds it all up.'
        RAN(process)
        import late
        log.debug('starting')
        total = LIMIT + args.used + helper() + add() + Rule().apply() + lib.used() + late.VALUE  # values
        total += frame.a.sum() + lazy.collect()['b'].sum() + arrow['c'][0].as_py() + weights.sum() + len(names) + len(pattern.pattern)
        total += pd.read_csv(path_for(1)).x.sum() + read_csv(path_for(2))['x'].sum() + int(Path('notes.txt').read_text())
        total += len(os.listdir('days')) + os.path.exists(path_for(9)[5:]) + int(os.getenv('BO' + 'NUS'.upper(), 0))
        return pd.DataFrame({'total': [total]})
    print(checkpoint(process, 'work/total').total[0])";

#[test]
fn a_change_to_anything_that_the_process_uses_runs_it_and_nothing_else_does() {
    let project = scripted(JOB)
        .with("lib.py", "def used():\n    return 1\ndef unused():\n    return 5\n")
        .with("late.py", "VALUE = 1\n")
        .with("days/1.csv", "x\n1\n")
        .with("days/2.csv", "x\n1\n")
        .with("notes.txt", "1");
    let first = run(&project).says("ckb: work/total: ran in ").says("(never built)").stdout;
    assert_eq!((project.ran(), run(&project).stderr), (vec!["process".into()], "ckb: work/total: cached\n".into()));
    for (file, before, after) in [
        ("job.py", "# values", "# the values\n"),
        ("job.py", "Adds it all up.", "Sums."),
        ("job.py", "{'total': [total]}", "\n        {\n\"total\": [total],\n}\n"),
        ("job.py", "UNUSED = 1", "UNUSED = 2\n\n"),
        ("job.py", "unused=1", "unused=2"),
        ("job.py", "np.ones(3)[::2]", "np.ones(2)"),
        ("lib.py", "return 5", "return 6"),
    ] {
        project.edit(file, before, after);
        assert_eq!((run(&project).stdout, project.ran()), (first.clone(), vec![]), "{after}");
    }
    for (file, before, after, reason) in [
        ("job.py", "LIMIT = 1", "LIMIT = 2", "variable LIMIT: 1 -> 2"),
        ("job.py", "total = LIMIT", "total = 1 + LIMIT", "process changed"),
        ("job.py", "(used=1", "(used=2", "variable args.used: 1 -> 2"),
        ("job.py", "extra=1", "extra=2", "variable helper changed"),
        ("job.py", "adder(1)", "adder(2)", "function add changed"),
        ("job.py", "factor + 0", "factor + 1", "class Rule changed"),
        ("job.py", "'a': [1]", "'a': [2]", "variable frame changed"),
        ("job.py", "'b': [1]", "'b': [2]", "variable lazy changed"),
        ("job.py", "'c': [1]", "'c': [2]", "variable arrow changed"),
        ("job.py", "np.ones(2)", "np.zeros(2)", "variable weights changed"),
        ("job.py", "'p', 'q'", "'p',", "variable names changed"),
        ("job.py", "compile('a')", "compile('ab')", "variable pattern changed"),
        ("lib.py", "return 1", "return 2", "function lib.used changed"),
        ("late.py", "1", "2", "variable late.VALUE: 1 -> 2"),
        ("days/1.csv", "1", "2", "file days/1.csv changed"),
        ("days/2.csv", "1", "2", "file days/2.csv changed"),
        ("notes.txt", "1", "2", "file notes.txt changed"),
    ] {
        project.edit(file, before, after);
        assert_ne!(run(&project).says(reason).stdout, first, "{after}");
        project.edit(file, after, before);
        assert_eq!((run(&project).stdout, project.ran()), (first.clone(), vec!["process".into()]), "{after}");
    }
    project.write("days/3.csv", "");
    run(&project).says("listing days changed");
    project.write("9.csv", "");
    run(&project).says("path 9.csv changed");
    run(&project.with_env("BONUS", "1")).says("env BONUS changed");
}

#[test]
fn tables_come_back_as_the_type_that_they_were() {
    let project = scripted(
        "
        import pandas as pd, polars as pl, pyarrow as pa
        from ckb import checkpoint
        frame = pd.DataFrame({'a': [3, 1, 2], 't': pd.to_datetime(['2024-01-01'] * 3, utc=True)}).query('a < 3').sort_values('a', ascending=False)
        for table in (frame, frame.a, frame.a.rename(None), pl.DataFrame({'a': [1]}), pl.Series('s', [1]), pa.table({'a': [1]}), pa.record_batch({'a': [1]})):
            back = checkpoint(process=lambda: RAN(step) and table, file=None)
            assert type(back) is type(table) and back.equals(table) and getattr(back, 'name', 0) == getattr(table, 'name', 0), back
        assert checkpoint(lambda: pl.LazyFrame({'a': [1]})).collect().item() == 1",
    );
    run(&project).says("ckb: back: ran in");
    assert_eq!(project.ran().len(), 7);
    run(&project);
    assert_eq!(project.ran(), NOTHING);
}

#[test]
fn what_cannot_be_fingerprinted_runs_every_time_and_says_why_once() {
    let project = scripted(
        "
        import socket, sqlite3, pandas as pd, ckb
        connection, rows = sqlite3.connect(':memory:'), (x for x in [1])
        server = socket.create_server(('127.0.0.1', 0))
        address = server.getsockname()
        def fetch():
            try:
                socket.create_connection(address)
            except Exception:
                pass
            return pd.DataFrame()
        for process in (lambda: pd.read_sql('SELECT 1 AS a', connection), lambda: pd.DataFrame(rows), fetch):
            for _ in range(2):
                ckb.checkpoint(lambda: RAN(unseen) and process())
        for version in (1, 1, '2024-02'):
            ckb.checkpoint(lambda: RAN(pull) and pd.read_sql('SELECT 1 AS a', connection), version=version)
        assert issubclass(ckb.FingerprintError, ckb.Error)",
    );
    let expected = [
        "the variable `connection` holds a connection (a sqlite3.Connection)",
        "the variable `rows` holds a builtins.generator",
        "it opens a network connection",
    ];
    assert_eq!(causes_in(&run(&project)), expected);
    assert_eq!(project.ran(), [vec!["pull"; 2], vec!["unseen"; 6]].concat());
}

const SIMPLE: &str = "
    import os, time, pandas as pd
    from ckb import checkpoint
    def unwatched_test(*arguments):
        return __import__('posix').access(*arguments)
    def process():
        table = pd.read_csv('a.csv')
        RAN(process)
        while unwatched_test(os.path.join(os.pardir, 'hold'), os.F_OK):
            time.sleep(0.02)
        return table
    print(checkpoint(process, os.environ.get('FILE', 'work/a')).x[0])";

#[test]
fn the_result_is_placed_anywhere_and_a_foreign_folder_is_left() {
    let project = scripted(SIMPLE).with("a.csv", "x\n1\n").with("work/a/_SUCCESS", "old helper");
    assert_eq!(run(&project).says("work/a is in the way").stdout, "1\n");
    assert_eq!(project.shell("ls work/a; cat work/a/_SUCCESS"), "_SUCCESS\nold helper");
    let elsewhere = project.outside.join("else where/a");
    let project = project.with_env("FILE", elsewhere.to_str().unwrap());
    run(&project).says("cached");
    project.write("a.csv", "x\n2\n");
    run(&project).never_says("in the way");
    assert_eq!(project.python("import os, pandas; print(sorted(os.listdir('../else where/a')), pandas.read_parquet('../else where/a').x[0])"), "['_SUCCESS', 'part-00000.parquet'] 2\n");

    assert_eq!(project.csv("work/a", &[]), "x\n1\n");
    assert_eq!(project.csv(elsewhere.to_str().unwrap(), &[]), "x\n2\n");
    let runs = project.ckb(&["log", "--json"]).ok().json()["runs"].clone();
    assert_eq!([&runs[0]["reasons"][0], &runs[1]["name"]], ["file a.csv changed", "work/a"]);
}

#[test]
fn two_scripts_share_one_run_and_a_file_edited_meanwhile_leaves_no_record() {
    let project = scripted(SIMPLE).with("a.csv", "x\n1\n").with("../hold", "");
    let first = start(&project, &["job.py"]);
    wait_until("the process runs", || !project.ran().is_empty());
    let log = fs_err::File::create(project.outside.join("second.log")).unwrap().into_file();
    let second = project.program(virtualenv().join("bin/python")).arg("job.py").stderr(log).spawn().unwrap();
    wait_until("the second waits", || project.read("../second.log").contains("waiting for another process"));
    project.shell("rm ../hold");
    assert_eq!([first, second].map(|script| Output::of(script).ok().stdout), ["1\n", "1\n"]);
    assert_eq!(project.ran(), NOTHING);

    project.shell("touch ../hold; printf 'x\\n2\\n' > a.csv");
    let script = start(&project, &["job.py"]);
    wait_until("the process has read the file", || !project.ran().is_empty());
    project.shell("printf 'x\\n3\\n' > a.csv; rm ../hold");
    assert_eq!(Output::of(script).ok().says("not cached: a.csv changed while it ran").stdout, "2\n");
    project.write("a.csv", "x\n2\n");
    run(&project).says("ran in");
}

#[test]
fn a_checkpoint_inside_another_passes_on_what_it_read_also_on_a_hit() {
    let project = scripted(
        "
        import pandas as pd
        from ckb import checkpoint
        def inner():
            return checkpoint(lambda: RAN(inner) and pd.read_csv('a' + '.CSV'.lower()))
        inner()
        print(checkpoint(lambda: RAN(outer) and inner()).x[0])",
    )
    .with("a.csv", "x\n1\n");
    assert_eq!((run(&project).stdout, project.ran()), ("1\n".into(), vec!["inner".into(), "outer".into()]));
    assert_eq!((run(&project).stdout, project.ran()), ("1\n".into(), vec![]));
    project.write("a.csv", "x\n2\n");
    assert_eq!(run(&project).stdout, "2\n");
}

#[test]
fn it_works_in_a_jupyter_kernel_and_in_ipython() {
    let project = scripted(
        r#"
        import jupyter_client.manager
        CELLS = [
            "import pandas as pd\nfrom ckb import checkpoint\nlimit = 1",
            "def step():\n    open(__import__('os').environ['RUNS'], 'a').write('step\\n')\n    return pd.DataFrame({'x': [limit]})",
            "assert checkpoint(step).x[0] == 1",
            "assert checkpoint(step).x[0] == 1",
            "limit = 2",
            "assert checkpoint(step).x[0] == 2",
        ]
        open('cells.ipy', 'w').write('\n'.join(CELLS))
        manager, client = jupyter_client.manager.start_new_kernel()
        try:
            for cell in CELLS:
                reply = client.execute_interactive(cell, timeout=120)['content']
                assert reply['status'] == 'ok', reply
        finally:
            manager.shutdown_kernel(now=True)"#,
    );
    let home = project.outside.to_str().unwrap().to_owned();
    let project = project.with_env("IPYTHONDIR", &home).with_env("JUPYTER_RUNTIME_DIR", &home);
    run(&project);
    assert_eq!(project.ran(), ["step"; 2]);
    run(&project);
    Output::of(start(&project, &["-m", "IPython", "cells.ipy"])).ok().says("ckb: step: cached");
    assert_eq!(project.ran(), NOTHING);
}

/// Each case must give `n` after its change, run once for that, and then be a hit.
#[test]
fn a_read_counts_by_whichever_way_it_is_made() {
    let project = scripted(
        "
        import functools, glob, importlib.resources, os, pkgutil, random, joblib
        from multiprocessing.pool import ThreadPool
        from pathlib import Path
        import numpy as np, pandas as pd, polars as pl
        from ckb import checkpoint
        def write(path, text):
            os.makedirs(os.path.dirname(path), exist_ok=True)
            open(path, 'w').write(text)
        def path_for(name):
            return f'data/{name}' + '.CSV'.lower()
        def rows(n):
            write(path_for('a'), f'x\\n{n}\\n')
        @functools.lru_cache
        def load(name):
            return pd.read_csv(path_for(name))
        def in_threads():
            with ThreadPool(2) as pool:
                return pool.map(pd.read_csv, [path_for('a')])[0].x[0]
        def month(n):
            os.makedirs('months/2', exist_ok=True)
            write(f'months/{n}/x', '')
        def touch(n):
            for name in '12':
                write(f'logs/{name}', '')
                os.utime(f'logs/{name}', (0, int(name == str(n))))
        def relink(n):
            os.symlink(str(n), 'next')
            os.replace('next', 'latest')
        def patch(n):
            pd.DataFrame.answer = lambda self: n
        def accessor(n):
            @pd.api.extensions.register_dataframe_accessor('mine')
            @pl.api.register_dataframe_namespace('ours')
            class Mine:
                def __init__(self, frame):
                    self.n = n
        @functools.singledispatch
        def generic(value):
            return 0
        readers, reader = {'csv': pl.read_csv}, functools.partial(pl.scan_csv, separator=',')
        resource = lambda n: write('package/value', str(n))
        cases = [
            (rows, lambda: load('a').x[0]),
            (rows, lambda: load('a').x[0] + 0),
            (rows, in_threads),
            (rows, lambda: joblib.Parallel(2, prefer='threads')([joblib.delayed(pd.read_csv)(path_for('a'))])[0].x[0]),
            (rows, lambda: readers['csv'](path_for('a')).item()),
            (rows, lambda: reader(path_for('a')).collect().item()),
            (month, lambda: len(glob.glob('months/*/x'))),
            (touch, lambda: max(glob.glob('logs/*'), key=os.path.getmtime)[-1]),
            (touch, lambda: max(Path('logs').iterdir(), key=lambda path: path.stat().st_mtime).name),
            (touch, lambda: max(os.scandir('logs'), key=lambda entry: entry.stat().st_mtime).name),
            (lambda n: write(path_for('b'), 'x' * n), lambda: os.path.getsize(path_for('b'))),
            (relink, lambda: Path('latest').resolve().name),
            (resource, lambda: importlib.resources.files('package').joinpath('value').read_text()),
            (resource, lambda: pkgutil.get_data('package', 'value')),
            (patch, lambda: pd.DataFrame().answer()),
            (accessor, lambda: pd.DataFrame().mine.n),
            (accessor, lambda: pl.DataFrame().ours.n),
            (lambda n: generic.register(int, lambda _: n), lambda: generic(0)),
            (np.random.seed, lambda: {37: 1, 40: 2}[np.random.randint(100)]),
            (random.seed, lambda: {13: 1, 95: 2}[int(random.random() * 100)]),
        ]
        def answer(process):
            return checkpoint(lambda: RAN(step) and pd.DataFrame({'x': [int(process())]})).x[0]
        for n in (1, 2):
            for index, (change, process) in enumerate(cases):
                change(n)
                first = answer(process)
                if change in (np.random.seed, random.seed):
                    change(n)
                assert [first, answer(process)] == [n, n], index
        for seed in (1, 2):
            np.random.seed(seed)
            answer(lambda: np.random.seed(0) or np.random.randint(100))",
    )
    .with("package/__init__.py", "");
    run(&project);
    assert_eq!(project.ran(), ["step"; 41]);
}

#[test]
fn a_native_reader_in_a_value_runs_every_time() {
    let project = scripted(
        "
        import ckb
        from pyarrow.csv import read_csv
        readers = [read_csv]
        for process in (lambda: RAN(held) and readers[0]('a.csv'), lambda: RAN(named) and read_csv('a.csv')):
            print(len(ckb.checkpoint(process)), len(ckb.checkpoint(process)))",
    )
    .with("a.csv", "x\n1\n");
    assert_eq!(run(&project).says("keeps the native function `read_csv` in a value").stdout, "1 1\n1 1\n");
    assert_eq!(project.ran(), ["held", "held", "named"]);
}

#[test]
fn a_result_that_is_no_table_can_be_shown_exported_and_placed() {
    let project = scripted(
        "
        import pandas as pd
        from ckb import checkpoint
        scores = checkpoint(lambda: {'auc': 0.5})
        parts = checkpoint(lambda: {'train': pd.DataFrame({'x': [1]}), 'test': pd.DataFrame({'x': [2]})})
        checkpoint(lambda: {1, 2}, 'work/set.pkl')",
    );
    run(&project);
    assert_eq!(project.ckb(&["show", "scores"]).ok().json()["auc"], 0.5);
    assert_eq!(project.csv("parts.test", &[]), "x\n2\n");
    project.ckb(&["show", "parts.valid"]).exits(1).says("has no table `valid`");
    project.ckb(&["export", "scores", "scores.json"]).ok();
    assert!(project.read("scores.json").contains("auc"));
    assert_eq!(project.python("import pickle; print(pickle.load(open('work/set.pkl', 'rb')))"), "{1, 2}\n");
}
