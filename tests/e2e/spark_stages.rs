//! Spark stages, against real Spark.

use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::cluster::{Cluster, connect_server, free_port};
use crate::concurrency::is_running;
use crate::examples::assert_cheapest_shops;
use crate::project::{NOTHING, Output, Project, wait_until};

/// Each start of a JVM counts as a run of `java`.
fn counting_jvms(project: Project) -> Project {
    let java = project.shell("command -v java");
    project.write_program(
        "../jdk/bin/java",
        &format!("#!/bin/sh\ncase \"$*\" in *launcher.Main*) ;; *) ran java ;; esac\nexec {} \"$@\"", java.trim()),
    );
    let home = project.outside.join("jdk");
    project.with_env("JAVA_HOME", home.to_str().unwrap())
}

pub fn project(pipeline: &str, code: &str) -> Project {
    counting_jvms(Project::new(pipeline).with("job.py", code).with_packages())
}

#[test]
fn the_example_takes_one_jvm_and_none_when_cached() {
    let project = counting_jvms(Project::example("spark-stages"));
    assert_eq!(project.build(&[]), ["java"]);
    assert_cheapest_shops(&project, "cheapest_shops");
    assert_eq!(project.shell("ls -A out/cheapest_shops.parquet"), "_SUCCESS\npart-00000-c000.snappy.parquet\n");

    // Another JVM gives the parts other names, which must not reach the result.
    let stages = project.ckb(&["build", "--force", "cheapest_offers", "--json"]).ok().stages();
    assert_eq!(stages, ["cheapest_offers ran forced", "cheapest_shops cached"]);
    assert_eq!(project.ran(), ["java"]);

    project.edit("ckb.yaml", "SELECT prod_id, ", "select prod_id , -- the product\n        ");
    project.edit(
        "ckb.yaml",
        "master: local[*]",
        "master: local[1]\n  conf: {spark.executor.memory: 2g, spark.sql.shuffle.partitions: 3}",
    );
    assert_eq!(project.build(&[]), NOTHING);
    project.edit("ckb.yaml", "conf: {", "conf: {spark.sql.session.timeZone: Asia/Tokyo, ");
    assert_eq!(project.status(&[])[0], "cheapest_offers stale spark.sql.session.timeZone added");
}

#[test]
fn a_sweep_shares_one_jvm_and_its_points_run_at_once_in_sessions_of_their_own() {
    let project = project(
        "params: {n: 0}\nstages: {s: {python: 'job.py:s'}}",
        "
        import glob, os, time
        from pyspark.sql import SparkSession, functions as F
        import lib.sums
        def s(spark, n):
            before = [spark.catalog.tableExists('mine'), spark.conf.get('spark.sql.caseSensitive'), spark.conf.get('spark.sql.session.timeZone')]
            spark.range(n).createTempView('mine')
            spark.conf.set('spark.sql.caseSensitive', 'true')
            assert SparkSession.builder.getOrCreate().table('mine').count() == n
            def meet(x):
                # The first two points end only if their tasks run at the same time.
                open(f'{OUTSIDE}/here-{n}', 'w').close()
                while len(glob.glob(f'{OUTSIDE}/here-*')) < 2:
                    time.sleep(0.05)
                return lib.sums.add(x)
            total = spark.range(n, n + 1, 1, 1).select(F.udf(meet, 'long')('id')).first()[0]
            spark.stop()
            return {'before': str(before), 'total': total, 'rows': spark.read.csv('data/a.csv').count()}
        OUTSIDE = os.environ['OUTSIDE']",
    )
    .with("lib/sums.py", "SEEN = []\ndef add(x):\n    SEEN.append(x)\n    return sum(SEEN)")
    .with("data/a.csv", "1\n2\n");
    project.edit("ckb.yaml", "params", "spark: {master: 'local[2]'}\nparams");
    let document = project.ckb(&["sweep", "s", "--grid", "n=1,2,3,4", "-j2", "--json"]).ok().json();
    for (n, point) in (1..).zip(document["points"].as_array().unwrap()) {
        assert_eq!(point["metrics"], json!({"before": "[False, 'false', 'UTC']", "total": n, "rows": 2}));
    }
    assert_eq!(project.ran(), ["java"]);
}

/// `idle` runs no task, so its files are first fetched after it has ended, as by an executor that joins late.
#[test]
fn files_that_a_finished_stage_sent_to_the_executors_can_still_be_fetched() {
    let project = project(
        "params: {n: 0}\nstages: {idle: {python: 'job.py:idle'}, busy: {python: 'job.py:busy'}, named: {python: 'job.py:named'}}",
        "
        import os
        from pyspark import SparkFiles
        def word(spark, name):
            return spark.sparkContext.parallelize([0], 1).map(lambda _: open(SparkFiles.get(name)).read()).first()
        def idle(spark, n):
            spark.sparkContext.addFile(os.path.abspath('data/word.txt'))
            return n
        def busy(spark, idle):
            spark.sparkContext.addFile('data/word.txt')
            return {'said': word(spark, 'word.txt') * idle}
        def named(spark, n):
            with open('mine', 'w') as file:
                file.write(str(n))
            spark.sparkContext.addFile('mine')
            return {'said': word(spark, 'mine')}",
    )
    .with("data/word.txt", "ab");
    let sweep = |stage| project.ckb(&["sweep", stage, "--grid", "n=1,2", "-j1", "--json"]);
    let points = sweep("busy").ok().json()["points"].clone();
    assert_eq!([&points[0]["metrics"]["said"], &points[1]["metrics"]["said"]], ["ab", "abab"]);

    // Spark knows a file by its name, and the second point must not be given the first one's.
    let clash = sweep("named").exits(1);
    assert!(clash.stderr.contains("another stage has sent Spark a different file named `mine`"), "{}", clash.stderr);
    let points = clash.json()["points"].clone();
    assert_eq!([&points[0]["metrics"]["said"], &points[1]["status"]], ["1", "failed"]);
}

#[test]
fn tables_pass_between_sql_pandas_and_spark_with_their_types() {
    let project = project(
        r#"
        spark: {conf: {spark.sql.session.timeZone: Asia/Tokyo}}
        params: {text: "it's $(x) -- :p0", ids: [1, 2], limits: {low: 0.5}}
        sources: {parts: parts, codes: codes.csv}
        stages:
          made:
            sql: |
              SELECT row_number() OVER () AS n, TIMESTAMP '2024-01-31 09:30:00.123456' AS wall,
                arrow_cast(TIMESTAMP '2024-01-31 09:30:00', 'Timestamp(ns, "UTC")') AS instant, DATE '1999-12-31' AS day,
                CAST('12345678901234567.89' AS DECIMAL(20, 2)) AS money, ['a', NULL] AS list, {'x': 1, 'y': '売上'} AS pair,
                CAST(NULL AS BIGINT) AS nothing
          by_spark: {python: 'job.py:by_spark'}
          by_pandas: {python: 'job.py:by_pandas'}
          by_query: {engine: spark, sql: SELECT * FROM by_pandas}
          back: {sql: SELECT * FROM by_query}
          empty: {engine: spark, sql: SELECT * FROM made WHERE false}
          empty_back: {sql: SELECT * FROM empty}
          split: {python: 'job.py:split'}
          written: {python: 'job.py:written'}
          dialect:
            engine: spark
            sql: |
              WITH made AS (SELECT * FROM split.train)
              SELECT /*+ COALESCE(1) */ year, city, zip, $text AS text, item, (SELECT count(*) FROM written) AS rows
              FROM parts, codes, made LATERAL VIEW explode($ids) items AS item
              WHERE x IN ($ids) AND item > $limits.low + 1 AND year = 2024
        "#,
        "
        import pandas as pd
        from pyspark.sql import DataFrame
        def by_spark(made: DataFrame):
            print(made.schema.simpleString())
            return made
        def by_pandas(by_spark):
            return by_spark.astype({'wall': 'datetime64[ns]', 'nothing': 'Int64'})
        def split(spark):
            return {'train': spark.range(1), 'test': pd.DataFrame({'id': [5, 6]})}
        def written(spark, split, out):
            split['test'].write.parquet(str(out))",
    )
    .with("codes.csv", "zip\n00123\n");
    // As polars does, this keeps the partitions' columns in the files too.
    project.python(
        "
        import os, pyarrow as pa, pyarrow.parquet as pq
        for year, city, x in [(2023, '007', 1), (2024, 'a b', 2)]:
            folder = f'parts/year={year}/city={city}'.replace(' ', '%20')
            os.makedirs(folder)
            pq.write_table(pa.table({'year': [year], 'city': [city], 'x': [x]}), folder + '/0.parquet')",
    );
    let types = "n:bigint,wall:timestamp_ntz,instant:timestamp,day:date,money:decimal(20,2),list:array<string>,pair:struct<x:bigint,y:string>,nothing:bigint";
    project.ckb(&["build"]).ok().says(types);
    let rows = |name: &str| project.ckb(&["show", name, "--json"]).ok().stdout;
    assert!(rows("made").contains("2024-01-31T09:30:00.123456") && rows("made").contains("12345678901234567.89"));
    assert_eq!([rows("by_spark"), rows("back")], [rows("made"), rows("made")]);
    let type_line = |name: &str| {
        Vec::from_iter(
            project.ckb(&["show", name]).ok().stdout.lines().nth(1).unwrap().split_whitespace().map(str::to_owned),
        )
    };
    assert_eq!((type_line("empty_back"), rows("empty_back")), (type_line("made"), "[]\n".into()));
    assert_eq!(project.csv("dialect", &[]), "year,city,zip,text,item,rows\n2024,a b,00123,it's $(x) -- :p0,2,2\n");
}

#[test]
fn errors_are_short_and_have_no_java_stack() {
    let project = project(
        r#"
        spark: {conf: {spark.sql.ansi.enabled: true}}
        stages:
          column: {engine: spark, sql: SELECT nope FROM range(1)}
          division: {engine: spark, sql: SELECT 1 / id FROM range(1)}
          udf: {python: 'job.py:udf'}
          missed: {python: 'job.py:missed'}
        "#,
        "
        from pyspark.sql import functions as F
        def udf(spark):
            return spark.range(1).select(F.udf(lambda x: {}['key'])('id'))
        def missed(spark):
            return spark.read.csv('missing.csv')",
    );
    let output = project
        .ckb(&["build", "-k"])
        .exits(1)
        .says("4 failed")
        .never_says("\tat ")
        .never_says("org.apache.spark.sql.execution");
    assert!(output.stderr.lines().count() < 90, "{}", output.stderr);
    output.says("UNRESOLVED_COLUMN").says("DIVIDE_BY_ZERO").says("KeyError: 'key'").says("PATH_NOT_FOUND");
}

#[test]
fn what_spark_lacks_is_said_in_bounded_time() {
    let pipeline = |spark: &str| format!("spark: {{{spark}}}\nstages: {{s: {{engine: spark, sql: SELECT 1}}}}");
    let bare = Project::new(&pipeline(""));
    bare.shell("python3 -m venv --without-pip .venv");
    bare.ckb(&["build"]).exits(2).says("pyspark is not installed").says("-m pip install 'pyspark'");
    let no_java = Project::new(&pipeline("")).with_packages().with_env("JAVA_HOME", "/nowhere");
    no_java.ckb(&["build"]).exits(1).says("Spark needs Java");

    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let mut builds = Vec::new();
    for port in [free_port(), silent.local_addr().unwrap().port()] {
        for spark in
            [format!("master: 'spark://127.0.0.1:{port}'"), format!("remote: 'sc://127.0.0.1:{port}/;user_id=hunter2'")]
        {
            let project = Project::new(&pipeline(&spark)).with_packages();
            builds.push((project.spawn(&["build"]), project));
        }
    }
    for (build, _project) in builds {
        Output::of(build).exits(1).says("does not answer").never_says("\tat ").never_says("hunter2");
    }
    Project::new(&pipeline("master: nonsense"))
        .with_packages()
        .ckb(&["build"])
        .exits(1)
        .says("Spark did not start")
        .never_says("\tat ");
}

#[test]
fn a_folder_that_spark_is_still_writing_is_refused() {
    for source in ["events", "events/*.parquet"] {
        let project =
            Project::new(&format!("sources: {{events: '{source}'}}\nstages: {{s: {{sql: SELECT * FROM events}}}}"));
        project.write("events/part-0.parquet", "");
        project.write("events/_temporary/0/part-1.parquet", "");
        project.ckb(&["build"]).exits(2).says("Spark is still writing events");
    }
}

/// A stage whose tasks each report their process and then wait for the file `go`.
const WAITING: &str = "
    import os, time
    from pyspark.sql import functions as F
    def wait(x, outside):
        print(os.getpid(), file=open(outside + '/runs', 'a'), flush=True)
        while not os.path.exists(outside + '/go'):
            time.sleep(0.05)
        return x * x
    def squares(spark):
        outside = os.environ['OUTSIDE']
        return spark.range(0, 2, 1, 2).select(F.udf(lambda x: wait(x + 2, outside), 'long')('id').alias('x'))";

fn waiting_tasks(project: &Project, count: usize) -> Vec<String> {
    let (mut pids, started) = (Vec::new(), Instant::now());
    while pids.len() < count {
        assert!(started.elapsed() < Duration::from_secs(300), "the tasks never started");
        std::thread::sleep(Duration::from_millis(50));
        pids.extend(project.ran());
    }
    pids
}

fn interrupt_and_await_the_tasks_end(project: &Project) {
    let build = project.spawn(&["build", "squares"]);
    let pids = waiting_tasks(project, 2);
    kill_process(Pid::from_child(&build), Signal::INT).unwrap();
    Output::of(build).exits(130);
    wait_until("its tasks are gone", || !pids.iter().any(|pid| is_running(pid)));
}

fn example_with_waiting_stage() -> Project {
    let project = Project::example("spark-stages").with("job.py", WAITING);
    project.edit(
        "ckb.yaml",
        "stages:\n",
        "stages:\n  squares: {python: 'job.py:squares'}\n  sorted: {sql: SELECT * FROM squares ORDER BY x}\n",
    );
    project
}

#[test]
fn ctrl_c_ends_the_jobs_of_a_local_jvm() {
    let project = example_with_waiting_stage();
    project.edit("ckb.yaml", "local[*]", "local[2]");
    interrupt_and_await_the_tasks_end(&project);
}

#[test]
fn a_standalone_cluster_gives_the_answer_even_when_a_worker_is_killed_in_mid_stage() {
    let project = example_with_waiting_stage();
    let mut cluster = Cluster::start(&project);
    project.edit(
        "ckb.yaml",
        "master: local[*]",
        &format!("conf: {{spark.executor.memory: 512m}}\n  master: {}", cluster.url),
    );
    let build = project.spawn(&["build", "-j1"]);
    let pids = waiting_tasks(&project, 2);
    drop(cluster.workers.pop());
    wait_until("one task has died with its worker", || pids.iter().filter(|pid| is_running(pid)).count() < 2);
    project.write("../go", "");
    Output::of(build).ok();
    assert_eq!(project.ran().len(), 1, "the lost task runs again, and only that");
    assert_eq!(project.csv("sorted", &[]), "x\n4\n9\n");
    assert_cheapest_shops(&project, "cheapest_shops");
}

#[test]
fn spark_connect_gives_the_answer_and_ctrl_c_cancels_its_jobs() {
    let project = example_with_waiting_stage();
    let (_server, url) = connect_server(&project);
    project.edit("ckb.yaml", "master: local[*]", &format!("remote: {url}"));
    interrupt_and_await_the_tasks_end(&project);
    project.write("../go", "");
    let project = counting_jvms(project);
    assert!(!project.build(&[]).contains(&"java".to_owned()));
    assert_eq!(project.csv("sorted", &[]), "x\n4\n9\n");
    assert_cheapest_shops(&project, "cheapest_shops");

    let script = format!(
        "
        from pyspark.sql import SparkSession, functions as F
        spark = SparkSession.builder.remote('{url}').getOrCreate()
        for rows in ([1], [1], [2]):
            frame = spark.createDataFrame([(x,) for x in rows], 'x long').where(F.col('x') > 0)
            first = ckb.checkpoint(lambda: RAN(first) and frame)
            print(ckb.checkpoint(lambda: RAN(second) and first.select(first.x + 1)).first()[0])"
    );
    assert_eq!(project.python_with_ckb(&script), "2\n2\n3\n");
    assert_eq!(project.ran(), ["first", "first", "second", "second"]);
}
