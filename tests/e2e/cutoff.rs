//! A stage is spared when its tables change only in what it does not read.

use crate::project::{NOTHING, Project};
use crate::remotes::Remote;

/// The stages that a build runs, by its own account. Those that select `random()` also prove it.
fn runs(project: &Project, arguments: &[&str]) -> String {
    let stages = project.ckb(&[&["build", "--json"], arguments].concat()).ok().stages();
    let mut names = Vec::from_iter(stages.iter().filter_map(|line| Some(line.split_once(" ran")?.0)));
    names.sort_unstable();
    names.join(" ")
}

const WRITER: &str = "
    import pyarrow as pa, pyarrow.parquet as pq, pyarrow.dataset, pandas as pd, polars as pl
    from pathlib import Path
    def write(out):
        table = pa.table({'a': [1, 2, 3, 4], 'b': ['w', 'x', 'y', 'z']})
        pq.write_table(table, out, compression='snappy', row_group_size=4)
    def frame(wide):
        RAN(frame)
        return int(wide.a.iloc[0])
    def lazy(wide: pl.LazyFrame):
        RAN(lazy)
        return wide.collect().height
    def path(wide: Path):
        RAN(path)
        return wide.stat().st_size
    def named(wide):
        RAN(named)
        return Path('wide.parquet').stat().st_size
    def some(wide):
        RAN(some)
        return list(wide.columns)
    ";

#[test]
fn the_same_rows_in_other_bytes_spare_all_but_those_that_get_a_path() {
    let project = Project::new(
        "
        stages:
          wide: {python: 'f.py:write', out: wide.parquet}
          frame: {python: 'f.py:frame'}
          lazy: {python: 'f.py:lazy'}
          path: {python: 'f.py:path'}
          named: {python: 'f.py:named'}
          some: {python: 'f.py:some', columns: {wide: [b]}}
          shell: {run: 'ran shell; cp $wide $out'}
          query: {sql: 'SELECT *, random() AS r FROM wide'}
        ",
    )
    .with_packages()
    .with("f.py", WRITER);
    project.build(&[]);
    let first = project.csv("query", &[]);
    assert_eq!(project.value("some"), serde_json::json!(["b"]));
    project.edit("f.py", "'snappy', row_group_size=4", "'zstd', row_group_size=1");
    let stages = project.ckb(&["build", "--json"]).ok().stages();
    assert!(stages.contains(&"frame cached input wide changed, but holds the same rows".to_owned()), "{stages:?}");
    assert_eq!(
        (project.ran(), project.csv("query", &[])),
        (vec!["named".into(), "path".into(), "shell".into()], first)
    );

    for (before, after, ran) in [
        ("[1, 2, 3, 4]", "[2, 1, 3, 4]", &["frame", "lazy"][..]),
        (
            "    pq.write_table(table,",
            "    pq.write_table(pa.Table.from_pandas(table.to_pandas().set_axis(range(5, 9))),",
            &["frame", "lazy", "some"],
        ),
        ("'w', 'x'", "'x', 'w'", &["frame", "lazy", "some"]),
    ] {
        project.edit("f.py", before, after);
        assert_eq!(project.build(&["frame", "lazy", "some"]), ran, "{after}");
    }
    project.edit("ckb.yaml", "[b]", "[bb]");
    project.ckb(&["build", "some"]).exits(1).says("in the `columns` of `wide`: there is no column `bb`");
    project.edit("ckb.yaml", "{wide: [", "{wid: [");
    project.ckb(&["build"]).exits(2).says("did you mean `wide`?");
}

const QUERIES: &str = "
    sources: {t: t.csv, u: u.csv}
    stages:
      a: {sql: 'SELECT a, random() AS r FROM t'}
      all: {sql: 'SELECT * FROM t'}
      but: {sql: 'SELECT * EXCLUDE (c) FROM t'}
      count: {sql: 'SELECT count(*) FROM t'}
      distinct: {sql: 'SELECT count(*) FROM (SELECT DISTINCT * FROM t)'}
      filter: {sql: 'SELECT a FROM t WHERE b > 10'}
      inner: {sql: 'WITH s AS (SELECT * FROM t) SELECT a FROM s'}
      natural: {sql: 'SELECT z FROM t NATURAL JOIN u'}
      scope: {sql: 'SELECT k FROM u WHERE EXISTS (SELECT 1 FROM t WHERE a = z)'}
    ";

#[test]
fn a_query_depends_only_on_the_columns_that_it_reads() {
    let project = Project::new(QUERIES).with("u.csv", "a2,k,z\n1,1,1\n");
    let plain = "a,b,c\n1,10,x\n2,20,y\n";
    for (text, ran) in [
        ("a,b,c\n1,10,x\n2,20,Y\n", "all distinct"),
        ("a,b,c,d\n1,10,x,0\n2,20,y,0\n", "all but distinct"),
        ("c,b,a\nx,10,1\ny,20,2\n", "all but distinct filter"),
        ("a,b,c\n1,20,x\n2,10,y\n", "all but distinct filter"),
        ("a,b,c,k\n1,10,x,0\n2,20,y,1\n", "all but distinct natural"),
        ("a,b,c,Z\n1,10,x,0\n2,20,y,1\n", "all but distinct natural scope"),
        ("a,b,c\n1.0,10,x\n2.0,20,y\n", "a all but distinct filter inner scope"),
        ("a,b,c\n1,10,x\n2,20,y\n2,20,y\n", "a all but count distinct filter inner natural scope"),
        ("a;b;c\r\n1;10;x\r\n2;20;y\r\n", ""),
    ] {
        project.write("t.csv", plain);
        project.build(&[]);
        let first = project.csv("a", &[]);
        project.write("t.csv", text);
        let foretold = project.status(&[]);
        let stale = Vec::from_iter(foretold.iter().filter_map(|line| Some(line.split_once(" stale")?.0)));
        assert_eq!((runs(&project, &[]), stale.join(" ")), (ran.into(), ran.into()), "{text}");
        if !ran.starts_with("a ") {
            assert_eq!(project.csv("a", &[]), first);
            assert_eq!(foretold[0], "a fresh source t changed, but not in the columns that it reads");
        }
    }
}

#[test]
fn a_parquet_source_that_is_overwritten_is_compared_at_any_size() {
    for rows in [10, 700_000] {
        let project =
            Project::new("sources: {t: t}\nstages: {q: {sql: 'SELECT max(a) AS a, random() AS r FROM t WHERE k = 1'}}");
        let write = |folder: &str, columns: &str| {
            project.shell("rm -rf t");
            project.python(&format!(
                "import os, numpy as np, pandas as pd; a = np.random.default_rng(0).random({rows}); os.makedirs('t/{folder}')\n\
                 pd.DataFrame(dict({columns})).to_parquet('t/{folder}/0.parquet')"
            ));
            runs(&project, &[])
        };
        assert_eq!(write("k=1", "a=a, b=1"), "q");
        assert_eq!([write("k=1", "c=2, a=a, b=3"), write("k=1", "a=a, b=4")], ["", ""]);
        assert_eq!([write("k=2", "a=a, b=1"), write("k=1", "a=a[::-1], b=1")], ["q", "q"]);
    }
}

#[test]
fn a_grouping_that_gives_the_same_rows_keeps_its_earlier_result() {
    let project = Project::new(
        "
        sources: {t: t.csv}
        stages:
          grouped: {sql: 'SELECT k, count(*) AS n FROM t GROUP BY k'}
          kept: {sql: 'SELECT k FROM t'}
          a: {run: 'ran a; cp $grouped $out'}
          b: {run: 'ran b; cp $kept $out'}
        ",
    )
    .with("t.csv", "k\nx\ny\nz\n");
    project.build(&[]);
    let first = project.cached_path("grouped");
    project.write("t.csv", "k\nz\ny\nx\n");
    assert_eq!(
        (runs(&project, &[]), project.ran(), project.cached_path("grouped")),
        ("b grouped kept".into(), vec!["b".into()], first)
    );
    project.edit("ckb.yaml", "GROUP BY k", "GROUP BY k ORDER BY k DESC");
    assert_eq!((project.build(&[]), project.csv("grouped", &[])), (vec!["a".into()], "k,n\nz,1\ny,1\nx,1\n".into()));
}

#[test]
fn spark_stages_are_spared_and_keep_unsorted_results() {
    let project = Project::new(
        "
        params: {parts: 2, extra: 0}
        stages:
          shuffled: {python: 'f.py:shuffled'}
          counted: {python: 'f.py:counted'}
          wide: {python: 'f.py:wide'}
          whole: {python: 'f.py:whole'}
          some: {python: 'f.py:some', columns: {wide: [id]}}
          query: {engine: spark, sql: 'SELECT max(id) AS m, count(*) AS n, rand() AS r FROM wide'}
        ",
    )
    .with_packages()
    .with(
        "f.py",
        "
        from pyspark.sql import functions as F
        def shuffled(spark, parts):
            return spark.range(20).repartition(parts)
        def counted(shuffled):
            RAN(counted)
            return len(shuffled)
        def wide(spark, parts, extra):
            return spark.range(0, 20, 1, parts).withColumn('x', F.lit(extra))
        def whole(spark, wide):
            RAN(whole)
            return wide.count()
        def some(spark, wide):
            RAN(some)
            return wide.columns
        ",
    );
    project.build(&[]);
    let first = project.csv("query", &[]);
    assert_eq!(project.value("some"), serde_json::json!(["id"]));
    assert_eq!(project.build(&["-p", "parts=3"]), NOTHING);
    assert_eq!(project.build(&["-p", "extra=1"]), ["whole"]);
    assert_eq!(
        [project.csv("query", &["-p", "parts=3"]), project.csv("query", &["-p", "extra=1"])],
        [first.clone(), first]
    );
}

#[test]
fn a_column_added_to_the_flights_runs_no_query() {
    let project = Project::example("flights");
    project.build(&[]);
    let add = "python3 -c \"import sys, pandas as pd; f = pd.read_csv(sys.argv[1], dtype=str, keep_default_na=False); \
               f.assign(gate='B').to_csv(sys.argv[1], index=False)\" \"$out/flights.csv\"";
    project.edit(
        "ckb.yaml",
        "run: python3 fetch.py \"$out\"",
        &format!("run: |\n      python3 fetch.py \"$out\"\n      {add}"),
    );
    assert_eq!(runs(&project, &[]), "nyc");
    assert!(project.csv("nyc.flights", &["--limit", "1"]).contains(",gate\n"));
    project.edit("ckb.yaml", "SELECT carrier, origin,", "SELECT carrier, gate, origin,");
    assert_eq!(runs(&project, &[]), "arrivals");
}

#[test]
fn cutoff_always_equals_a_clean_build() {
    let report = Project::new("").with_packages().python(include_str!("cutoff_trial.py"));
    assert!(report.ends_with("all equal\n"), "{report}");
}

const ACCEPTABLE: &str = r#"
    params: {n: 1}
    stages:
      a: {run: 'ran a; echo $n > "$out"; true 1', out: a.txt}
      b: {run: 'ran b; cat "$a" > "$out"', out: b.txt}
    "#;

#[test]
fn an_accepted_result_holds_for_its_project_alone() {
    let remote = Remote::folder();
    let cache = remote.home.root.join("cache");
    let project = remote
        .client(ACCEPTABLE)
        .with_env("CKB_REMOTE", &remote.url)
        .with_env("CKB_CACHE_DIR", cache.to_str().unwrap());
    project.ckb(&["accept", "a"]).exits(1).says("it has never been built");
    project.build(&[]);
    project.edit("ckb.yaml", "true 1", "true 2");
    project.ckb(&["accept", "b"]).exits(1).says("its input `a` is not built");
    project.ckb(&["accept", "a", "-p", "n=2"]).exits(1).says("more than its code has changed (param n: 1 -> 2)");
    project.ckb(&["accept", "a"]).ok().says("accepted a: command changed");
    assert_eq!((project.status(&[]), project.build(&["--push"])), (vec!["a fresh".into(), "b fresh".into()], vec![]));
    assert_eq!(project.ckb(&["log", "a", "--json"]).ok().json()["runs"][0]["status"], "accepted");
    project.ckb(&["gc", "--older-than", "0s"]).ok();
    project.ckb(&["push"]).ok();
    assert_eq!(project.build(&[]), NOTHING);

    let edited = project.read("ckb.yaml");
    let (neighbour, stranger) =
        (project.colleague(&edited), remote.client(&edited).with_env("CKB_REMOTE", &remote.url));
    for other in [neighbour, stranger] {
        assert!(other.status(&["a"])[0].starts_with("a stale"));
    }
    assert_eq!(project.build(&["--force", "a"]), ["a"]);
    assert_eq!(project.ckb(&["log", "a", "--json"]).ok().json()["runs"][0]["status"], "ran");
    project.edit("ckb.yaml", "true 2", "true 3");
    assert_eq!(project.status(&["a"]), ["a stale command changed"]);
}

#[test]
fn chosen_columns_keep_their_types_and_hide_the_rest() {
    let project = Project::new(
        "
        params: {notes: notes.txt}
        stages:
          wide: {python: 'f.py:wide'}
          some: {python: 'f.py:some', columns: {wide: [n, level, id]}}
          file: {python: 'f.py:file', columns: {wide: [n]}}
        ",
    )
    .with_packages()
    .with("notes.txt", "")
    .with(
        "f.py",
        "
        import os, pathlib, pandas as pd
        def wide():
            level = pd.Categorical(['low', 'high'], ['low', 'high'], ordered=True)
            return pd.DataFrame({'id': [7, 8], 'level': level, 'n': pd.array([1, None], 'Int64'), 'other': 0}).set_index('id')
        def some(wide, notes):
            RAN(some)
            return [*wide, wide.level.max(), str(wide.n.dtype), open(notes).read(), 'wide.parquet' in os.listdir('out')]
        def file(wide: pathlib.Path):
            RAN(file)
            return [*pd.read_parquet(wide)]
        ",
    );
    assert_eq!(project.build(&[]), ["file", "some"]);
    assert_eq!(project.value("some"), serde_json::json!(["n", "level", "id", "high", "Int64", "", false]));
    assert_eq!(project.value("file"), serde_json::json!(["n"]));
    project.edit("f.py", "'other': 0", "'other': 1, 'more': 2");
    assert_eq!(project.build(&[]), NOTHING);
    project.edit("f.py", "['low', 'high'], ordered", "['high', 'low'], ordered");
    assert_eq!((project.build(&[]), project.value("some")[3].clone()), (vec!["some".into()], "low".into()));
}

#[test]
fn a_query_that_sees_its_files_goes_by_their_bytes() {
    let project = Project::new("sources: {t: t}\nstages: {q: {sql: 'SELECT file_row_index() AS r FROM t'}}");
    for (parts, rows) in [("[[1, 2], [3]]", "r\n0\n1\n0\n"), ("[[1], [2, 3]]", "r\n0\n0\n1\n")] {
        project.shell("mkdir -p t");
        project.python(&format!("import pandas as pd\nfor n, a in enumerate({parts}): pd.DataFrame(dict(a=a)).to_parquet(f't/{{n}}.parquet')"));
        project.build(&[]);
        assert_eq!(project.csv("q", &[]), rows);
    }
}
