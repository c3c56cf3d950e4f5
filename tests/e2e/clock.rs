//! Stages that ask for the date.

use crate::project::{NOTHING, Project};

#[test]
fn sparks_clock_makes_a_stage_always() {
    let head = "from pyspark.sql import functions as F\nfrom pyspark.sql.functions import current_timestamp as stamp\n";
    for (body, call) in [
        ("spark.range(1).select(F.current_date())", Some("current_date()")),
        ("spark.range(1).select(stamp())", Some("current_timestamp()")),
        ("spark.range(1).select(F.unix_timestamp())", Some("unix_timestamp()")),
        ("spark.range(1).where(f'{1} < year(NOW())')", Some("now()")),
        ("spark.sql('select CURRENT_DATE')", Some("current_date")),
        ("spark.sql(open('daily.sql').read())", Some("date 'today'")),
        ("[spark.sql(open(f'sql/{name}.sql').read()) for name in ['daily']]", Some("date 'today'")),
        ("spark.range(1).select(common.sparks.current_date())", Some("current_date()")),
        ("spark.range(1).select(F.lit('today').cast('date'))", Some("lit(\"today\")")),
        ("spark.range(1).select(F.to_date(F.lit('Yesterday')))", Some("lit(\"yesterday\")")),
        ("spark.range(1).select(F.lit('today').alias('label'))", None),
        ("spark.range(1).select(F.unix_timestamp('id'))", None),
        ("spark.sql('select 1 as now, 2 as current_dates')", None),
    ] {
        let project = Project::new("stages: {s: {python: 'job.py:s'}}")
            .with("job.py", &format!("{head}def s(spark):\n    'Not current_date.'\n    return {body}"))
            .with("daily.sql", "SELECT DATE 'today'")
            .with("sql/daily.sql", "SELECT DATE 'today'")
            .with_packages();
        let reason = call.map_or("never built".to_owned(), |call| format!("always: the code uses {call}"));
        assert_eq!(project.status(&[]), [format!("s stale {reason}")], "{body}");
    }
    let project = Project::new("params: {test: day < current_date}\nstages: {s: {python: 'job.py:s'}}")
        .with("job.py", "def s(spark, test):\n    return spark.table('days').where(test)")
        .with_packages();
    assert_eq!(project.status(&[]), ["s stale always: the code uses current_date"]);
    assert_eq!(project.status(&["-p", "test=day < 5"]), ["s stale never built"]);
    project.edit("ckb.yaml", "current_date", "5");
    assert_eq!(project.status(&["-p", "test=day < now()"]), ["s stale always: the code uses now()"]);
    let project = Project::new("stages: {q: {engine: spark, sql: 'SELECT current_date()'}}").with_packages();
    assert_eq!(project.status(&[]), ["q stale always: the query uses current_date"]);
}

#[test]
fn a_spark_stage_that_asks_for_the_time_runs_in_every_build() {
    let code = "def s(spark):\n    RAN(s)\n    return str(spark.sql('select now()').first()[0])";
    let project = Project::new("stages: {s: {python: 'job.py:s'}}").with("job.py", code).with_packages();
    assert_ne!(project.value("s"), project.value("s"));
    assert_eq!(project.ran(), ["s", "s"]);
}

#[test]
fn pythons_clock_gets_a_warning_unless_the_code_only_times_itself() {
    let head = "import datetime as dt, logging, time\nfrom datetime import date, datetime\n";
    for (body, call) in [
        ("return str(date.today())", Some("date.today()")),
        ("return str(dt.datetime.now(dt.UTC) - dt.timedelta(1))", Some("dt.datetime.now()")),
        ("now = datetime.now(); return (now - datetime(2020, 1, 1)).days", Some("datetime.now()")),
        ("start = datetime.now(); print(datetime.now() - start); return start.year", Some("datetime.now()")),
        ("return time.strftime('%F')", Some("time.strftime()")),
        ("return str(date.fromtimestamp(time.time()))", Some("date.fromtimestamp()")),
        ("import pandas as pd; return str(pd.Timestamp('now'))", Some("pd.Timestamp(\"now\")")),
        ("import duckdb; return str(duckdb.sql('select current_date'))", Some("current_date")),
        ("start = time.time(); return time.time() - start + time.perf_counter()", None),
        ("start = datetime.now(); return (datetime.now() - start).seconds", None),
        ("print(datetime.now()); logging.info('at %s', time.ctime())", None),
        ("return time.strftime('%F', time.gmtime(0))", None),
    ] {
        let project = Project::new("stages: {s: {python: 'job.py:s'}}")
            .with("job.py", &format!("{head}def s():\n    RAN(s)\n    {body}\ndef other():\n    return date.today()"))
            .with_packages();
        let output = project.ckb(&["build"]).ok();
        match call {
            Some(call) => output.says(&format!("`s` reads the clock with {call}, and will not run again")),
            None => output.never_says("clock"),
        };
        assert_eq!(project.ran(), ["s"]);
        assert_eq!(project.build(&[]), NOTHING);
    }
}

#[test]
fn a_commands_script_gets_the_warning_unless_it_is_always() {
    let project = Project::new("stages: {s: {run: 'python3 day.py > \"$out\"', out: day.txt}}")
        .with("day.py", "import datetime\nprint(datetime.date.today())");
    project.ckb(&["build"]).ok().says("pass the date as a param, or set `always: true`");
    project.edit("ckb.yaml", "out: day.txt", "out: day.txt, always: true");
    project.ckb(&["build"]).ok().never_says("clock");
}
