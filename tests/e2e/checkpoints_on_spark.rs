//! `ckb.checkpoint()` against real Spark. A JVM is slow to start, so each script tries many things.

use crate::checkpoints::{causes_in, run, scripted, start};
use crate::examples::assert_cheapest_shops;
use crate::project::{NOTHING, Output, Project, repository, virtualenv};

const SESSION: &str = "
from ckb import checkpoint
from pyspark.sql import SparkSession, Window, functions as F
spark = SparkSession.builder.master('local[2]').config('spark.ui.enabled', 'false').config('spark.sql.shuffle.partitions', 2).getOrCreate()
";

pub fn on_spark(code: &str) -> Project {
    let project = scripted(code).with_env("PYSPARK_PYTHON", virtualenv().join("bin/python").to_str().unwrap());
    project.write_bytes("job.py", format!("{SESSION}{}", project.read("job.py")).as_bytes());
    project
}

#[test]
fn the_example_gives_the_answer_of_the_sql_pipeline() {
    let project =
        Project::example("pyspark-checkpoint").with_env("PYTHONPATH", repository().join("python").to_str().unwrap());
    project.shell("rm ckb.yaml");
    let output = Output::of(start(&project, &["cheapest.py"])).ok();
    assert!(output.stdout.contains("| prod_b|[shop_1, shop_4]|      200|"), "{}", output.stdout);
    assert_cheapest_shops(&project, "cheapest_shops");
    assert!(project.exists("out/cheapest_offers/_SUCCESS"));
}

#[test]
fn three_chained_checkpoints_run_only_what_follows_a_change() {
    let project = on_spark(
        "
        factor = 10
        rows = spark.createDataFrame([(1, 'a'), (2, 'b')], 'id long, name string')
        prices = spark.read.csv('prices.csv', schema='id long, price long')
        def one():
            RAN(one)
            return rows.join(prices, 'id')
        first = checkpoint(one, 'work/first')
        second = checkpoint(lambda: RAN(two) and first.withColumn('price', first.price * factor), file='work/second')
        third = checkpoint(process=lambda: RAN(three) and second.agg(F.sum('price'), F.max('name')))
        assert 'Relation' in str(third._jdf.queryExecution().analyzed()) and 'Aggregate' not in str(third._jdf.queryExecution().analyzed())
        print(*third.first())",
    )
    .with("prices.csv", "1,1\n2,2\n");
    let outcome = || (run(&project).stdout, project.ran().join(" "));
    assert_eq!(outcome(), ("30 b\n".into(), "one three two".into()));
    assert_eq!(outcome(), ("30 b\n".into(), String::new()));

    #[cfg(target_os = "linux")]
    let watcher = {
        use rustix::fs::inotify;
        let watcher = inotify::init(inotify::CreateFlags::NONBLOCK | inotify::CreateFlags::CLOEXEC).unwrap();
        let digest = project.ckb(&["log", "work/first", "--json"]).ok().json()["runs"][0]["digest"].clone();
        let parts = project.shell(&format!("ls work/first/part* .ckb/objects/*/{digest}/part*"));
        parts.lines().for_each(|part| {
            assert!(inotify::add_watch(&watcher, project.root.join(part), inotify::WatchFlags::OPEN).is_ok())
        });
        watcher
    };
    project.edit("job.py", "F.sum", "F.min");
    assert_eq!(outcome(), ("10 b\n".into(), "three".into()));
    #[cfg(target_os = "linux")]
    assert!(rustix::io::read(watcher, &mut [0; 4096]).is_err(), "a file of the first checkpoint was opened");

    let edits = [
        ("job.py", "factor = 10", "factor = 20", "20 b\n", "three two"),
        ("job.py", "(2, 'b')", "(2, 'c')", "20 c\n", "one three two"),
        ("prices.csv", "1,1", "1,0", "0 c\n", "one three two"),
    ];
    for (file, before, after, printed, ran) in edits {
        project.edit(file, before, after);
        assert_eq!(outcome(), (printed.into(), ran.into()), "{after}");
    }
    edits.iter().for_each(|(file, before, after, ..)| project.edit(file, after, before));
    project.edit("job.py", "F.min", "F.sum");
    assert_eq!(outcome(), ("30 b\n".into(), String::new()));
}

#[test]
fn a_plan_is_the_same_from_one_jvm_to_the_next_and_any_difference_in_it_counts() {
    let project = on_spark(
        "
        import os, pandas as pd, lib
        # Another history gives every expression, CTE and lambda another number.
        for _ in range(int(os.environ.get('WARM', 0))):
            spark.sql('WITH c AS (SELECT 1) SELECT * FROM c').select(F.transform(F.array(F.lit(1)), lambda x: x))
        base = spark.range(3)
        base.createOrReplaceTempView('base')
        wide = lambda last: base.select(*[F.lit(0).alias(f'c{n}') for n in range(40)], F.lit(last).alias('last'))
        def by_udf(n):
            lib.STEP = n
            return base.select(F.udf(lib.shift, 'long')('id'))
        makers = [
            lambda n: base.where(F.col('id') > n),
            wide,
            lambda n: base.select(F.lit([1, '1'][n - 1]).alias('x')),
            lambda n: base.select(F.lit(bytes([n])).alias('x')),
            lambda n: base.select(F.transform(F.array('id'), lambda x: x + n).alias('x')),
            lambda n: base.select(F.udf(lambda x: x + n, 'long')('id').alias('x')),
            lambda n: base.select(F.pandas_udf(lambda x: x + n, 'long')('id').alias('x')),
            lambda n: base.mapInPandas(lambda frames: (frame + n for frame in frames), 'id long'),
            by_udf,
            lambda n: spark.sql(f'WITH c AS (SELECT * FROM base) SELECT (SELECT max(id) + {n} FROM c) AS x FROM c'),
            lambda n: base.unpivot([], [F.col('id').alias('ab'[n - 1])], 'name', 'value'),
            lambda n: spark.createDataFrame(pd.DataFrame({'x': [n]})),
            lambda n: spark.sql(f'VALUES ({n})'),
            lambda n: spark.read.option('header', n == 1).csv('a.csv').toDF('x'),
        ]
        for index, make in enumerate(makers):
            for n in (1, 2):
                frame = make(n)
                checkpoint(lambda: RAN(frame) and pd.DataFrame({'x': [len(frame.columns)]}))
        for n in (1, 2):
            column, window = base.id > n, Window.orderBy('id').rowsBetween(-n, 0)
            checkpoint(lambda: RAN(column) and base.where(column))
            checkpoint(lambda: RAN(window) and base.select(F.sum('id').over(window).alias('x')))",
    )
    .with("lib.py", "def shift(x):\n    return x + STEP")
    .with("a.csv", "1\n2\n");
    run(&project);
    assert_eq!(project.ran(), [vec!["column"; 2], vec!["frame"; 28], vec!["window"; 2]].concat());
    let project = project.with_env("WARM", "3");
    let output = run(&project);
    assert_eq!(project.ran(), NOTHING, "{}", output.stderr);
}

#[test]
fn what_a_process_reads_by_itself_is_recorded() {
    let project = on_spark(
        "
        import os
        def path_for(day):
            return os.path.join('events', str(day))
        def write(path, text):
            os.makedirs(os.path.dirname(path), exist_ok=True)
            open(path, 'w').write(text)
        def count_rows():
            # Only an eager action reads it, so the result's plan shows nothing.
            return spark.range(spark.read.csv(path_for(1)).count())
        def own_view():
            spark.range(2).createOrReplaceTempView('own')
            return spark.sql('SELECT * FROM own')
        def view(n):
            spark.range(n).createOrReplaceTempView('numbers')
        def function(n):
            spark.udf.register('size_of', lambda x: n, 'long')
        def zone(n):
            spark.conf.set('spark.sql.session.timeZone', f'+0{n}:00')
        add_file = lambda n: write(f'events/1/{n}.csv', 'x\\n')
        cases = [
            (add_file, count_rows),
            (lambda n: write('b/a.csv', 'x\\n' * n), lambda: spark.read.format('csv').option('path', 'b'.lower()).load()),
            (lambda n: write('c/a.csv', 'x\\n' * n), lambda: spark.sql('SELECT * FROM csv.`' + 'C'.lower() + '`')),
            (view, lambda: spark.sql('SELECT * FROM numbers')),
            (view, lambda: spark.range(spark.table('numbers').count())),
            (function, lambda: spark.range(spark.range(1).selectExpr('size_of(id)').first()[0])),
            (zone, lambda: spark.range(spark.sql('SELECT hour(timestamp_seconds(0))').first()[0])),
        ]
        for change, process in cases:
            for n in (1, 2):
                change(n)
                assert [checkpoint(lambda: RAN(step) and process()).count() for _ in 'ab'] == [n, n]
        for _ in 'ab':
            checkpoint(lambda: RAN(own) and own_view())
            spark.catalog.dropTempView('own')

        old = spark.read.csv('b')
        write('b/a.csv', 'longer\\n')
        write('busy/_temporary/0', '')
        rdd = spark.sparkContext.parallelize([1])
        derby = {'url': 'jdbc:derby:memory:db;create=true', 'dbtable': 'SYS.SYSSCHEMAS'}
        table = spark.read.format('jdbc').options(**derby).load()
        for process in (lambda: table, lambda: spark.read.format('jdbc').options(**derby).load(), lambda: rdd.count(), lambda: old, lambda: spark.read.csv('busy', 'x int')):
            checkpoint(process)
        print(checkpoint(lambda: table, version=1).count() > 0)",
    );
    let expected = [
        "the variable `table` reads a JDBC table",
        "it reads a JDBC table",
        "the variable `rdd` holds an RDD",
        "b/a.csv has changed since the DataFrame that reads it was made",
        "Spark is still writing",
    ];
    let output = run(&project);
    let causes = causes_in(&output);
    assert!(
        causes.len() == 5 && causes.iter().zip(expected).all(|(cause, start)| cause.starts_with(start)),
        "{causes:?}"
    );
    assert_eq!(output.stdout, "True\n");
    assert_eq!(project.ran(), [vec!["own"], vec!["step"; 14]].concat());
}

#[test]
fn the_state_of_the_session_counts_where_a_process_uses_it() {
    let project = on_spark(
        "
        import os
        from pyspark.sql import DataFrame
        def function(n):
            spark.udf.register('bump', lambda x: n, 'long')
        def sql_function(n):
            spark.sql(f'CREATE OR REPLACE TEMPORARY FUNCTION add2(a INT, b INT) RETURNS INT RETURN a + b + {n}')
        def setting(n):
            spark.conf.set('spark.job.day', n)
        def variable(n):
            spark.sql(f'DECLARE OR REPLACE VARIABLE lim INT DEFAULT {n}')
        def view(name):
            return lambda n: spark.range(n).createOrReplaceTempView(name)
        def new_view(prefix):
            return lambda n: spark.range(1).createOrReplaceTempView(f'{prefix}{n}')
        def write(n):
            os.makedirs('folder', exist_ok=True)
            open('folder/a.csv', 'w').write(f'{n}\\n')
        def own_view():
            spark.sql(\"CREATE OR REPLACE TEMP VIEW own USING csv OPTIONS (path 'folder')\")
            try:
                return spark.table('own').first()[0]
            finally:
                spark.catalog.dropTempView('own')
        def patch(n):
            DataFrame.answer = lambda self: n
        name, sql, get = 'bump', spark.sql, spark.conf.get
        cases = [
            (function, lambda: spark.range(1).select(F.call_udf('bump', 'id')).first()[0]),
            (function, lambda: spark.range(1).selectExpr(f'{name}(id)').first()[0]),
            (sql_function, lambda: spark.sql('SELECT add2(0, 0) -- was current_date').first()[0]),
            (setting, lambda: spark.conf.get('spark.job.day')),
            (setting, lambda: get('spark.job.day')),
            (setting, lambda: spark.sql('SELECT ${spark.job.day}').first()[0]),
            (view('2024_sales'), lambda: spark.sql('SELECT * FROM 2024_sales').count()),
            (view('order'), lambda: spark.sql('SELECT * FROM order').count()),
            (view('aliased'), lambda: sql('SELECT * FROM aliased').count()),
            (new_view('extra'), lambda: 1 + spark.catalog.tableExists('extra2')),
            (new_view('shown'), lambda: spark.sql(\"SHOW TABLES LIKE 'shown*'\").count()),
            (write, own_view),
            (patch, lambda: spark.range(1).answer()),
            (variable, lambda: spark.sql('SELECT lim').first()[0]),
            (variable, lambda: spark.range(5).where('id < lim').count()),
        ]
        for index, (change, process) in enumerate(cases):
            for n in (1, 2):
                change(n)
                assert [checkpoint(lambda: RAN(step) and spark.range(int(process()))).count() for _ in 'ab'] == [n, n], index
        for column in ('id', F.col('id').alias('x')):
            frame = spark.range(1).select(column)
            checkpoint(lambda: frame, 'work/plan')",
    );
    run(&project).never_says("file org.apache").never_says("SQLQueryContextLogger");
    assert_eq!(project.ran(), ["step"; 30]);
}

#[test]
fn old_state_of_the_session_is_never_stored_under_a_new_key() {
    let project = on_spark(
        "
        import importlib, os, labels
        def label():
            return checkpoint(lambda: spark.range(0, 4, 1, 2).select(F.udf(labels.label)('id')).distinct()).collect()
        def total():
            return checkpoint(lambda: spark.read.csv('n.csv', 'n int').agg(F.sum('n'))).first()[0]
        if os.environ.get('EDIT'):
            label()
            open('labels.py', 'w').write('def label(_): return \"newer\"')
            importlib.reload(labels)
            spark.read.csv('n.csv', 'n int').cache().count()
            open('n.csv', 'w').write('20')
        print(*(row[0] for row in label()), total())",
    )
    .with("labels.py", "def label(_): return 'old'")
    .with("n.csv", "1");
    let edit = project.program(virtualenv().join("bin/python")).arg("job.py").env("EDIT", "1").spawn().unwrap();
    // The plain script gets Spark's cached rows too.
    assert_eq!(Output::of(edit).ok().says("Spark has cached rows of n.csv from before it changed").stdout, "newer 1\n");
    assert_eq!(run(&project).stdout, "newer 20\n");
}
