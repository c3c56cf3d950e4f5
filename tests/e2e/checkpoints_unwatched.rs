//! What `ckb.checkpoint()` cannot watch as it happens: other processes, native code, libraries' state, the clock.

use crate::checkpoints::{run, scripted};
use crate::checkpoints_on_spark::on_spark;
use crate::project::{NOTHING, Project};

/// Each case must give `n` after its change. It prints how often it ran when it was asked twice.
const TRIAL: &str = "
def trial(cases, **options):
    for name, (change, process) in cases.items():
        counts = []
        for n in (1, 2):
            change(n)
            before = os.path.getsize(os.environ['RUNS'])
            for _ in range(2):
                table = checkpoint(lambda: RAN(s) and pd.DataFrame({'x': [int(process())]}), **options)
                assert table.x[0] == n, name
            counts.append((os.path.getsize(os.environ['RUNS']) - before) // 2)
        print(name, *counts)
def path_for(name):
    return f'data/{name}' + '.TXT'.lower()
def text(n):
    open(path_for('a'), 'w').write(str(n))
def load(name):
    return open(path_for(name)).read()
open(os.environ['RUNS'], 'a').close()
";

fn with_trial(project: Project) -> Project {
    let script = project.read("job.py").replace("TRIAL\n", TRIAL);
    project.with("job.py", &format!("#\n{script}")).with("data/a.txt", "")
}

#[test]
fn work_in_another_process_is_never_a_silent_hit() {
    let project = with_trial(scripted(
        "
        import ctypes, multiprocessing, os, platform, subprocess, joblib, numpy as np, pandas as pd
        from concurrent.futures import ProcessPoolExecutor
        from ckb import checkpoint
        TRIAL
        def pooled(task, value, method='fork'):
            with multiprocessing.get_context(method).Pool(1) as pool:
                return pool.map(task, [value])[0]
        def executed():
            with ProcessPoolExecutor(1) as pool:
                return pool.submit(load, 'a').result()
        def named(_):
            return open('data/a.txt').read()
        def columns(name):
            return pd.read_csv(path_for(name), names=['x']).x[0]
        def parsed(text):
            from dateutil import parser
            return parser.parse(text).day
        def drawn(_):
            return {37: 1, 40: 2}[np.random.randint(100)]
        def variable(name):
            return os.environ['RATE_' + name]
        def forked():
            if not (child := os.fork()):
                os._exit(int(load('a')))
            return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        number = [0]
        def count(n):
            number[0] = n
        if __name__ == '__main__':
            trial({
                'subprocess': (text, lambda: subprocess.check_output(['cat', path_for('a')])),
                'system': (text, lambda: os.system(f'exit $(cat {path_for(\"a\")})') >> 8),
                'fork': (text, forked),
                'pool': (text, lambda: pooled(load, 'a')),
                'spawned': (text, lambda: pooled(load, 'a', 'spawn')),
                'library task': (text, lambda: pooled(pd.read_csv, path_for('a')).columns[0]),
                'executor': (text, executed),
                'joblib': (text, lambda: joblib.Parallel(2)([joblib.delayed(load)('a')])[0]),
                'ctypes': (count, lambda: ctypes.CDLL(None).abs(number[0])),
                'columns': (text, lambda: pooled(columns, 'a')),
                'variable': (lambda n: os.environ.update(RATE_EU=str(n)), lambda: pooled(variable, 'EU')),
                'seed': (np.random.seed, lambda: pooled(drawn, 0)),
                'parser': (count, lambda: pooled(parsed, f'2024-01-0{number[0]}')),
                'named file': (text, lambda: pooled(named, 0)),
                'pure pool': (count, lambda: pooled(abs, number[0])),
                'pure joblib': (count, lambda: joblib.Parallel(2)([joblib.delayed(abs)(number[0])])[0]),
                'platform': (count, lambda: platform.architecture() and number[0]),
            })
            trial({'version': (count, lambda: subprocess.check_output(['echo', str(number[0])]))}, version=1)",
    ));
    let output =
        run(&project).says("it starts `cat`, so ckb cannot see what it reads and runs it every time; pass version=");
    let always = [
        "subprocess",
        "system",
        "fork",
        "pool",
        "spawned",
        "library task",
        "executor",
        "joblib",
        "ctypes",
        "columns",
        "variable",
    ];
    let once = ["seed", "parser", "named file", "pure pool", "pure joblib", "platform", "version"];
    let expected =
        [&always.map(|name| format!("{name} 2 2\n"))[..], &once.map(|name| format!("{name} 1 1\n"))].concat();
    assert_eq!(output.stdout, expected.concat());
}

#[test]
fn native_readers_and_computed_imports_are_recorded() {
    let project = with_trial(scripted(
        "
        import importlib, os, pickle, runpy, sys, numpy as np, pandas as pd, polars as pl, pyarrow as pa, pyarrow.orc, scipy.io
        from scipy.io import mmread as matrix_from
        from ckb import checkpoint
        TRIAL
        def plugin(n):
            open('plugin_a.py', 'w').write(f'VALUE = {n}' + ' ' * n + '\\nclass Rule:\\n    def get(self): return VALUE')
            sys.modules.pop('plugin_a', None)
            importlib.invalidate_caches()
        def pickled(n):
            plugin(n)
            open(path_for('p'), 'wb').write(pickle.dumps(importlib.import_module('plugin_a').Rule()))
        def loaded(n):
            importlib.import_module('plugin_a').VALUE = n
        name = ['plugin', 'a']
        trial({
            'orc': (lambda n: pa.orc.write_table(pa.table({'x': [n]}), path_for('o')), lambda: pa.orc.read_table(path_for('o'))['x'][0].as_py()),
            'alias': (lambda n: scipy.io.mmwrite(open(path_for('m'), 'wb', 0), np.array([[n]])), lambda: matrix_from(path_for('m'))[0, 0]),
            'import': (plugin, lambda: importlib.import_module('_'.join(name)).VALUE),
            'loaded': (loaded, lambda: importlib.import_module('_'.join(name)).VALUE + 0),
            'pickle': (pickled, lambda: pickle.load(open(path_for('p'), 'rb')).get()),
            'by path': (plugin, lambda: runpy.run_path('_'.join(name) + '.PY'.lower())['VALUE']),
            'query': (lambda n: text(f'x\\n{n}'), lambda: pl.sql(f'SELECT x FROM read_csv({path_for(name[1])!r})').collect().item()),
            'printed': (lambda n: pd.set_option('display.precision', n), lambda: len(str(pd.Series([1 / 3])).split()[1]) - 2),
            'native class': (text, lambda: pa.OSFile(path_for('a')).read()),
            'builtin': (plugin, lambda: __import__('_'.join(name)).VALUE),
        })",
    ));
    let expected = "orc 1 1\nalias 1 1\nimport 1 1\nloaded 1 1\npickle 1 1\nby path 1 1\nquery 1 1\nprinted 1 1\nnative class 2 2\nbuiltin 2 2\n";
    assert_eq!(run(&project).stdout, expected);
}

#[test]
fn what_is_set_on_a_library_counts() {
    let project = scripted(
        "
        import decimal, json, re, string, numpy as np, pandas as pd, sklearn
        from ckb import checkpoint
        pd.set_option('future.infer_string', True)
        pd.options.display.max_rows = 5
        decimal.getcontext().prec = 3
        sklearn.set_config(assume_finite=False)
        np.set_printoptions(precision=2)
        string.Template.pattern = re.compile('%(?P<named>a)')
        json.JSONEncoder.default = lambda self, value: 'odd'
        pd.DataFrame.unused_helper = lambda self: 1
        def process():
            RAN(process)
            values = [pd.Series(['a']).dtype, decimal.Decimal(1) / 3, sklearn.get_config()['assume_finite'], np.array([1 / 3])]
            values.append(string.Template('%a$a').substitute(a=1))
            return pd.DataFrame({'x': [json.dumps([*map(str, values), {1}])]})
        print(checkpoint(process).x[0])",
    );
    let mut last = run(&project).stdout;
    for (before, after, reason) in [
        ("string', True", "string', False", "pandas future.infer_string"),
        ("prec = 3", "prec = 4", "decimal context changed"),
        ("finite=False", "finite=True", "sklearn assume_finite"),
        ("precision=2", "precision=3", "numpy precision: 2 -> 3"),
        ("('%(", "('[$](", "string.Template.pattern changed"),
        ("'odd'", "'strange'", "json.JSONEncoder.default changed"),
    ] {
        project.edit("job.py", before, after);
        let now = run(&project).says(reason).stdout;
        assert_ne!(std::mem::replace(&mut last, now.clone()), now, "{after}");
    }
    project.ran();
    project.edit("job.py", "max_rows = 5", "max_rows = 6");
    project.edit("job.py", "self: 1", "self: 2");
    run(&project);
    assert_eq!(project.ran(), NOTHING);
}

#[test]
fn a_process_that_reads_the_clock_holds_for_the_day() {
    let project = scripted(
        "
        import datetime, time, pandas as pd
        from ckb import checkpoint
        real = time.localtime
        processes = [
            lambda: datetime.date.today(),
            lambda: pd.Timestamp('now'),
            lambda: time.time(),
            lambda: time.perf_counter(),
        ]
        for days in (0, 0, 1):
            vars(time)['localtime'] = lambda *_: real(1e9 + days * 86400)
            vars(time)['gmtime'] = time.localtime
            for process in processes:
                checkpoint(lambda: RAN(step) and pd.DataFrame({'x': [str(process())]}))",
    );
    run(&project).says("cached; it reads the clock, so this result holds for today");
    assert_eq!(project.ran().len(), 7);
}

#[test]
fn a_udf_that_reads_a_computed_path_is_never_a_silent_hit() {
    let project = with_trial(on_spark(
        "
        import json, os, pandas as pd
        TRIAL
        one = spark.range(1).select(F.lit('a').alias('name'), F.lit(0).alias('open'))
        reading = F.udf(load)
        captured = one.select(reading('name'))
        spark.udf.register('loaded', load)
        def named(_):
            with open('data/a.txt') as file, open('data/log', 'a') as log:
                return json.load(file)
        number = [0]
        trial({
            'captured': (text, lambda: captured.first()[0]),
            'global': (text, lambda: one.select(reading('name')).first()[0]),
            'inner': (text, lambda: one.select(F.udf(lambda name: load(name))('name')).first()[0]),
            'registered': (text, lambda: one.selectExpr('loaded(name)').first()[0]),
            'rdd': (text, lambda: one.rdd.map(lambda row: load(row.name)).first()),
            'named': (text, lambda: one.select(F.udf(named)('name')).first()[0]),
            'pure': (lambda n: number.insert(0, n), lambda: one.rdd.map(lambda row: row.open + number[0]).first()),
        })",
    ));
    let expected = "captured 2 2\nglobal 2 2\ninner 2 2\nregistered 2 2\nrdd 2 2\nnamed 1 1\npure 1 1\n";
    assert_eq!(run(&project).says("it uses `open` in a UDF").stdout, expected);
}
