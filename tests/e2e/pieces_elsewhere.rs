//! Pieces on S3, in a shared cache, and on Spark.

use crate::pieces::{built, days};
use crate::project::NOTHING;
use crate::remotes::Remote;

#[test]
fn a_new_day_on_s3_downloads_only_that_day() {
    let remote = Remote::s3();
    let pipeline = r#"
        sources: {logs: 'URL/logs/{day:date}.csv', parts: URL/parts}
        stages:
          daily: {each: day, sql: 'SELECT sum(x) AS x FROM logs'}
          copied: {each: day, run: 'cat "$logs" > $out', out: 'copies/{day}.txt'}
          all: {run: 'cat "$logs"/* > $out', out: all.txt}
          by_k: {each: k, sql: 'SELECT sum(x) AS x FROM parts'}
        "#;
    let project = remote.client(&pipeline.replace("URL", &remote.url));
    for path in ["logs/2026-01-01.csv", "logs/2026-01-02.csv", "parts/k=1/a.csv", "parts/k=1/b.csv", "parts/k=2/a.csv"]
    {
        remote.set(path, Some(format!("x\n{}\n", path.len() + path.matches('2').count()).as_bytes()));
    }
    project.build(&[]);
    assert_eq!(project.csv("by_k", &[]), "k,x\n1,30\n2,16\n");
    remote.set("logs/2026-01-03.csv", Some(b"x\n5\n"));
    let requests = remote.requests_during(|| assert_eq!(built(&project, &[]), ["all", "copied@03", "daily@03"]));
    assert!(
        !requests.iter().any(|request| request.contains("GET") && request.contains("logs/2026-01-01")),
        "{requests:?}"
    );
    assert_eq!(project.read("all.txt"), "x\n21\nx\n22\nx\n5\n");
}

#[test]
fn a_colleague_gets_pieces_from_the_shared_cache_and_a_new_day_pushes_only_itself() {
    let project = days(3);
    let shared = project.outside.join("shared").display().to_string();
    let project = project.with_env("CKB_REMOTE", &shared);
    project.ckb(&["build", "daily", "--push"]).ok().says("pushed 3 files");
    project.write("logs/2026-01-04.csv", "shop,amount\na,1\n");
    project.build(&["daily"]);
    project.ckb(&["push", "daily"]).ok().says("pushed 1 file ");
    project.shell("rm -rf .ckb out");
    assert_eq!(built(&project, &["history"]), ["history"]);
    project.shell("rm -rf .ckb out");
    project.ckb(&["pull", "daily"]).ok().says("pulled 4 results");
    assert_eq!(built(&project, &["daily"]), NOTHING);
}

#[test]
fn spark_runs_pieces_takes_gathers_and_reads_what_is_placed() {
    let project = crate::spark_stages::project(
        "
        sources: {logs: 'logs/{day:date}.csv'}
        stages:
          daily: {each: day, engine: spark, sql: 'SELECT shop, sum(amount) AS total FROM logs GROUP BY shop'}
          by_shop: {each: {shop: daily}, python: 'job.py:by_shop'}
          all: {python: 'job.py:all'}
        ",
        "
        from pyspark.sql import DataFrame
        def by_shop(daily: DataFrame, shop):
            RAN({shop})
            return daily.groupBy().sum('total').toDF('total')
        def all(by_shop: DataFrame):
            return [list(row) for row in by_shop.collect()]
        ",
    )
    .with("logs/2026-01-01.csv", "shop,amount\na,1\nb,2\n")
    .with("logs/2026-01-02.csv", "shop,amount\na,4\n");
    assert_eq!(project.value("all"), serde_json::json!([["a", 5], ["b", 2]]));
    project.ran();
    project.write("logs/2026-01-03.csv", "shop,amount\nb,8\n");
    assert_eq!(project.build(&[]), ["b", "java"]);
    let by_hand = "from pyspark.sql import SparkSession\nrows = SparkSession.builder.master('local[1]').getOrCreate().read.parquet('out/daily')\nprint(rows.count(), dict(rows.dtypes)['day'])";
    assert_eq!(project.python(by_hand).trim(), "4 date");
}
