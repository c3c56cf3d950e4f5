//! Sources and results that stay on S3 or HDFS.

use crate::checkpoints::run;
use crate::checkpoints_on_spark::on_spark;
use crate::cluster::{Cluster, connect_server};
use crate::examples::assert_cheapest_shops;
use crate::project::{NOTHING, Project};
use crate::remotes::Remote;

const READERS: &str = r#"
    sources:
      notes: URL/notes.txt
      parts: URL/parts
      days: URL/day-*.csv
    stages:
      shell: {run: 'ran shell; cat "$notes" $days > "$out"', out: shell.txt}
      query: {sql: 'SELECT k, sum(x) AS x FROM parts GROUP BY k UNION ALL SELECT 0, sum(x) FROM days ORDER BY k'}
      function: {python: 'f.py:total'}
    "#;

/// Puts a table with a folder for each `k` at `parts`.
fn upload_parts(remote: &Remote) {
    remote.home.python("import pandas as pd; pd.DataFrame({'x': [1, 2]}).to_parquet('part')");
    if remote.url.starts_with("hdfs") {
        remote.hdfs_shell(&["-mkdir", "-p", "/shared/parts/k=1", "/shared/parts/k=2"]).ok();
    }
    let part = fs_err::read(remote.home.root.join("part")).unwrap();
    ["parts/k=1/a b.parquet", "parts/k=2/a.parquet"].iter().for_each(|path| remote.set(path, Some(&part)));
}

fn sources_are_read_and_watched(mut remote: Remote) {
    let project = remote.client(&READERS.replace("URL", &remote.url));
    project.write("f.py", "def total(parts, days):\n    RAN(function)\n    return int(parts.x.sum() + days.x.sum())\n");
    upload_parts(&remote);
    project.ckb(&["build"]).exits(2).says("source `notes` is missing");
    remote.set("notes.txt", Some(b"one\n"));
    remote.set("day-1.csv", Some(b"x\n10\n"));
    assert_eq!(project.build(&[]), ["function", "shell"]);
    assert_eq!(project.csv("query", &[]), "k,x\n0,10\n1,3\n2,3\n");
    assert!(project.ckb(&["show", "parts"]).ok().stdout.contains("4 rows"));
    assert_eq!(project.build(&[]), NOTHING);

    remote.set("notes.txt", Some(b"two\n"));
    assert_eq!(project.build(&[]), ["shell"]);
    remote.set("day-2.csv", Some(b"x\n20\n"));
    assert_eq!(project.build(&[]), ["function", "shell"]);
    assert_eq!(project.read("shell.txt"), "two\nx\n10\nx\n20\n");
    assert_eq!((project.value("function"), project.csv("query", &[])), (36.into(), "k,x\n0,30\n1,3\n2,3\n".into()));

    remote.stop();
    project.ckb(&["build"]).exits(2).says("cannot be used");
}

#[test]
fn sources_on_s3() {
    sources_are_read_and_watched(Remote::s3());
}

#[test]
fn sources_on_hdfs() {
    sources_are_read_and_watched(Remote::hdfs());
}

#[test]
fn status_only_lists_and_sql_reads_by_ranges() {
    let remote = Remote::s3();
    remote.home.python(
        "
        import boto3, pandas as pd
        s3 = boto3.client('s3')
        for n in range(1100):
            s3.put_object(Bucket='team', Key=f'many/{n}.csv', Body=f'x\\n{n}\\n')
        pd.DataFrame({'x': range(300_000)}).to_parquet('big')
        s3.upload_file('big', 'team', 'big.parquet')
        ",
    );
    let project = remote.client(
        "
        sources: {many: 's3://team/many/', big: 's3://team/big.parquet'}
        stages:
          a: {sql: 'SELECT count(*) AS n, sum(x) AS x FROM many'}
          b: {sql: 'SELECT sum(x) AS x FROM big'}
        ",
    );
    let requests = remote.requests_during(|| drop(project.status(&[])));
    assert!(requests.iter().all(|line| line.contains("list-type") || line.contains("HEAD ")), "{requests:?}");
    let mut reads = remote.requests_during(|| drop(project.build(&[])));
    reads.retain(|line| line.contains("GET /team/big.parquet"));
    assert!(!reads.is_empty() && reads.iter().all(|line| line.contains(" 206 ")), "{reads:?}");
    assert_eq!([project.csv("a", &[]), project.csv("b", &[])], ["n,x\n1100,604450\n", "x\n44999850000\n"]);
}

#[test]
fn a_cluster_keeps_its_source_and_its_results_on_hdfs() {
    let (remote, project) = (Remote::hdfs(), Project::example("spark-stages"));
    let cluster = Cluster::start(&project);
    project.python("import pandas as pd; pd.read_csv('data/offers.csv').to_parquet('offers.parquet')");
    remote.hdfs_shell(&["-mkdir", "/shared"]).ok();
    remote.set("offers.parquet", Some(&fs_err::read(project.root.join("offers.parquet")).unwrap()));
    let settings =
        format!("conf: {{spark.executor.memory: 512m}}\n  store: {}/store\n  master: {}", remote.url, cluster.url);
    project.edit("ckb.yaml", "master: local[*]", &settings);
    project.edit("ckb.yaml", "data/offers.csv", &format!("{}/offers.parquet", remote.url));
    project.edit("offers.py", "    affordable =", "    RAN(offers)\n    affordable =");
    project.edit(
        "ckb.yaml",
        "stages:\n",
        "stages:\n  local: {run: 'ran local; cp -r \"$cheapest_shops\"* \"$out\"'}\n",
    );

    assert_eq!(project.build(&["cheapest_shops"]), ["offers"]);
    assert_cheapest_shops(&project, "cheapest_shops");
    let local_tables = || project.shell("grep -rl PAR1 .ckb/objects | wc -l");
    assert_eq!(local_tables().trim(), "0");
    assert_eq!(project.build(&[]), ["local"]);
    assert_eq!(project.python("import pandas as pd; print(len(pd.read_parquet('out/local')))"), "2\n");
    assert_eq!(project.python_with_ckb("print(list(ckb.build('cheapest_shops').min_price))"), "[100, 200]\n");
    assert_eq!(project.build(&[]), NOTHING);

    let kept = project.cached_path("cheapest_offers").to_str().unwrap().to_owned();
    remote.set(kept.strip_prefix(&format!("{}/", remote.url)).unwrap(), None);
    assert_eq!(project.status(&["cheapest_offers"]), ["cheapest_offers stale result is no longer in the cache"]);
    assert_eq!(project.build(&["cheapest_offers"]), ["offers"]);
}

#[test]
fn spark_reads_remote_partitions_and_keeps_results_in_a_shared_folder() {
    let remote = Remote::hdfs();
    upload_parts(&remote);
    let pipeline = "
        spark: {store: '../on the side'}
        sources: {parts: URL/parts}
        stages:
          sums: {engine: spark, sql: 'SELECT k, sum(x) AS x FROM parts GROUP BY k ORDER BY k'}
          both: {python: 'f.py:both'}
        ";
    let project = remote.client(&pipeline.replace("URL", &remote.url)).with(
        "f.py",
        "
        from pathlib import Path
        def both(spark, sums, parts: Path):
            return [sums.count(), sums.dtypes[0][1], sorted(path.name for path in parts.iterdir())]
        ",
    );
    assert_eq!(project.value("both"), serde_json::json!([2, "bigint", ["k=1", "k=2"]]));
    assert_eq!(project.csv("sums", &[]), "k,x\n1,3\n2,3\n");
    assert!(project.exists("../on the side/sums") && !project.exists("out/sums.parquet"));
}

const CHECKPOINTS: &str = "
    def put(*values):
        spark.createDataFrame([(x,) for x in values], 'x long').coalesce(1).write.mode('overwrite').parquet('URL/raw')
    def total():
        raw = spark.read.parquet('URL/raw')
        first = checkpoint(lambda: RAN(first) and raw.where('x < 10'), 'URL/kept/first')
        second = checkpoint(lambda: RAN(second) and first.agg(F.sum('x').alias('x')), 'URL/kept/second')
        own = checkpoint(lambda: RAN(own) and spark.read.parquet('URL/' + 'r*w').agg(F.sum('x')), 'URL/kept/own')
        print(second.first()[0], own.first()[0], end=';')
        return second.inputFiles()[0].rpartition('/')[0]
    put(1, 2)
    total()
    total()
    put(1, 2, 30)
    folder = total()
    assert __import__('re').fullmatch('.*/kept/second/[0-9a-f]{64}', folder), folder
    spark.range(1).write.mode('overwrite').parquet(folder)
    assert total().startswith(folder + '-')
    ";

fn keeps_checkpoints(project: &Project) {
    assert_eq!(run(project).stdout, "3 3;3 3;3 33;3 33;");
    assert_eq!(project.ran(), ["first", "first", "own", "own", "second", "second"]);
    assert_eq!(project.shell("grep -rl PAR1 .ckb/objects | wc -l").trim(), "0");
}

#[test]
fn a_checkpoint_reads_and_keeps_tables_on_hdfs_also_through_spark_connect() {
    let remote = Remote::hdfs();
    let project = on_spark(&CHECKPOINTS.replace("URL", &remote.url));
    keeps_checkpoints(&project);
    assert_eq!(project.csv(&format!("{}/kept/second", remote.url), &[]), "x\n3\n");

    let project = on_spark(&CHECKPOINTS.replace("URL", &format!("{}/connect", remote.url)));
    let (_server, url) = connect_server(&project);
    project.edit("job.py", "master('local[2]').config('spark.ui.enabled', 'false')", &format!("remote('{url}')"));
    keeps_checkpoints(&project);
}

#[test]
fn a_checkpoint_is_kept_at_a_url_that_only_spark_can_reach() {
    let project = on_spark(&CHECKPOINTS.replace("URL", "viewfs://team/data"));
    project.write("../mounted/keep", "");
    let mount =
        format!("'spark.hadoop.fs.viewfs.mounttable.team.link./data', 'file://{}/mounted'", project.outside.display());
    project.edit("job.py", ".getOrCreate()", &format!(".config({mount}).getOrCreate()"));
    keeps_checkpoints(&project);
}

#[test]
fn folder_markers_are_no_files_and_no_object_is_dropped() {
    let remote = Remote::s3();
    remote.home.python(
        "
        import boto3
        for key, body in {'t/': '', 't/empty/': '', 't/1.csv': 'x\\n1', 'f.csv': 'x\\n7', 'f.csv/old.csv': 'x\\n9'}.items():
            boto3.client('s3').put_object(Bucket='team', Key=key, Body=body)
        ",
    );
    let project = remote.client("sources: {t: 's3://team/t', f: 's3://team/f.csv', g: 's3://other/f.csv'}");
    assert_eq!(project.csv("t", &[]), "x\n1\n");
    project.ckb(&["show", "f"]).exits(2).says("is both an object and a folder");
    project.ckb(&["show", "g"]).exits(2).says("the bucket does not exist");
}
