//! Queries that DataFusion by itself answers wrongly.

use crate::project::Project;

/// `f` has zeros and NaNs of both signs, and `big` is large enough to be read on several cores.
fn tables() -> Project {
    let project = Project::new("sources: {t: t.csv, f: f.parquet, big: big.parquet}\nstages: {}").with_packages().with(
        "t.csv",
        "id,k,day,at,qty\n1,a,2024-01-31,2024-01-31 09:30:00,1\n2,a,2024-01-31,2024-01-31 10:00:00,3\n3,b,2024-03-03,2024-03-04 00:00:01,2\n",
    );
    project.python(
        "
        import math, numpy as np, pyarrow as pa, pyarrow.parquet as pq
        pq.write_table(pa.table({'i': range(6), 'x': [-0.0, 0.0, math.nan, -math.nan, 1.0, -1.0]}), 'f.parquet')
        chance, n = np.random.default_rng(1), 100_000
        columns = {'i': np.arange(n), 'k': chance.integers(0, 50, n), 'tie': chance.integers(0, 3, n), 'x': chance.random(n)}
        pq.write_table(pa.table(columns), 'big.parquet', row_group_size=5000)",
    );
    project
}

/// The rows, with `;` between them.
#[track_caller]
fn rows(project: &Project, query: &str) -> String {
    Vec::from_iter(project.ckb(&["sql", query, "--format", "csv"]).ok().stdout.lines().skip(1)).join(";")
}

#[test]
fn each_has_its_right_rows() {
    let project = tables();
    let cases = [
        ("SELECT id, (SELECT count(*) FROM t e WHERE CAST(e.at AS DATE) = o.day) FROM t o ORDER BY id", "1,2;2,2;3,0"),
        ("SELECT id, (SELECT sum(qty) FROM t e WHERE upper(o.k) = upper(e.k)) FROM t o ORDER BY id", "1,4;2,4;3,2"),
        ("SELECT (SELECT count(*) FROM (VALUES ('1'), ('01')) v(s) WHERE s = id) FROM t ORDER BY id", "2;0;0"),
        (
            "SELECT id, n FROM t o, LATERAL (SELECT count(*) AS n FROM t e WHERE e.at::date = o.day) ORDER BY id",
            "1,2;2,2;3,0",
        ),
        (
            "SELECT avg(a / b) OVER (ORDER BY i ROWS 1 PRECEDING) FROM (VALUES (1, 1.0, 0), (2, 1, 1), (3, 2, 1)) v(i, a, b)",
            "inf;inf;1.5",
        ),
        (
            "SELECT sum(x) OVER (ORDER BY i ROWS 1 PRECEDING) < 4 FROM (VALUES (1, 1e17), (2, 1.0), (3, 2.0), (4, 3.0)) v(i, x)",
            "false;false;true;false",
        ),
        ("SELECT v FROM (SELECT i, var_samp(x) OVER (ORDER BY i ROWS 1 PRECEDING) AS v FROM f) WHERE i = 5", "2.0"),
        ("SELECT 0.0 / 0 < 0, -('NaN'::double) > 9, (qty - 1) / (qty - 1) > 9 FROM t WHERE id = 1", "false,true,true"),
        ("SELECT min((qty - 1) / (qty - 1)), max((qty - 1) / (qty - 1)) FROM t", "1.0,NaN"),
        ("SELECT x, count(*) FROM f GROUP BY x ORDER BY x", "-1.0,1;0.0,2;1.0,1;NaN,2"),
        ("SELECT i FROM f ORDER BY x, i DESC", "5;1;0;4;3;2"),
        ("SELECT i FROM f WHERE x > 5", "2;3"),
        ("SELECT to_char(at - at, 'ISO8601') FROM t LIMIT 1", "P0D"),
        ("SELECT string_agg(id::text, '' ORDER BY (qty - 1) / (qty - 1), id), count(DISTINCT qty / 2) FROM t", "231,3"),
        (
            "SELECT qty / 2, sum(id / 2) FROM t GROUP BY ROLLUP (qty / 2) HAVING sum(id / 2) > 1 ORDER BY qty / 2",
            "1.0,1.5;,3.0",
        ),
        ("SELECT DISTINCT ON (qty / 9) id FROM t ORDER BY qty / 9 DESC, id", "2;3;1"),
        ("SELECT id FROM t o WHERE qty / 2 >= (SELECT avg(qty / 2) FROM t e WHERE e.k = o.k) ORDER BY id", "2;3"),
        ("SELECT unnest([qty / 2, 0.0]) FROM t WHERE id = 1", "0.5;0.0"),
        (
            "WITH RECURSIVE r(x) AS (SELECT 8.0 UNION ALL SELECT x / 2 FROM r WHERE x > 2) SELECT * FROM r",
            "8.0;4.0;2.0",
        ),
        (
            "WITH r AS (SELECT id, random() AS z FROM t) SELECT a.id FROM r a JOIN r b USING (z) ORDER BY a.id DESC",
            "3;2;1",
        ),
        (
            "SELECT rank() OVER (ORDER BY x), row_number() OVER (PARTITION BY x ORDER BY i) FROM f ORDER BY i",
            "2,1;2,2;5,1;5,2;4,1;1,1",
        ),
        ("SELECT sum(x) > 0 FROM (VALUES ('inf'::double), ('-inf'::double)) v(x)", "true"),
        (
            "SELECT day + INTERVAL 2 HOUR, day - INTERVAL '1' SECOND, day + INTERVAL '1 month' FROM t LIMIT 1",
            "2024-01-31T02:00:00,2024-01-30T23:59:59,2024-02-29",
        ),
        (
            "SELECT '90 minutes'::interval + day, day + (at - day::timestamp), day + '1 hour'::interval FROM t LIMIT 1",
            "2024-01-31T01:30:00,2024-01-31T09:30:00,2024-01-31T01:00:00",
        ),
        (
            "SELECT date_format(day, 'yyyy-MM'), to_char(at, 'd MMM HH:mm'), to_char(day, '%Y'), to_date('31/01/2024', 'dd/MM/yyyy') FROM t LIMIT 1",
            "2024-01,31 Jan 09:30,2024,2024-01-31",
        ),
        ("SELECT concat_ws('-', collect_list(k), [1, NULL], array_remove([1], 1), 'z') FROM t", "a-a-b-1-z"),
        ("SELECT k, count(*) FROM t GROUP BY k WITH ROLLUP ORDER BY k", "a,2;b,1;,3"),
        (
            "WITH r AS (SELECT i, random() AS z FROM big) SELECT count(*) FROM (SELECT i FROM r WHERE z < 0.8 UNION SELECT i FROM r WHERE z >= 0.8)",
            "100000",
        ),
        ("SELECT string_agg(id::text, '') FROM (SELECT * FROM t ORDER BY qty DESC)", "231"),
        (
            "SELECT k, string_agg(id::text, '') FROM (SELECT * FROM t ORDER BY qty DESC) GROUP BY k ORDER BY k",
            "a,21;b,3",
        ),
        ("SELECT * FROM (SELECT DISTINCT ON (k) k, id FROM (SELECT * FROM t ORDER BY qty DESC)) ORDER BY k", "a,2;b,3"),
        ("SELECT row_number() OVER () FROM (SELECT * FROM t ORDER BY qty DESC) ORDER BY id", "3;1;2"),
        ("SELECT row_number() OVER () AS n, rank() OVER (ORDER BY qty DESC) FROM t ORDER BY id", "1,3;2,1;3,2"),
        ("SELECT count(*) FROM (SELECT i, lag(i) OVER (PARTITION BY k) AS before FROM big) WHERE before > i", "0"),
        (
            "SELECT u.v AS k FROM (VALUES (1, 10)) u(k, v) JOIN (VALUES (1)) w(k) USING (k) GROUP BY u.v HAVING max(k) > 5",
            "",
        ),
        ("SELECT DISTINCT ON (id) g FROM (VALUES (1, 7), (2, 7)) v(id, g) EXCEPT ALL SELECT 7", "7"),
    ];
    let answer = |query| {
        let output = project.ckb(&["sql", query, "--format", "csv"]);
        Vec::from_iter(output.stdout.lines().skip(1)).join(";") + &output.stderr
    };
    let wrong =
        cases.iter().map(|(query, right)| (query, right, answer(query))).filter(|(_, right, got)| got != *right);
    assert_eq!(String::from_iter(wrong.map(|(query, right, got)| format!("{query}: {got}, not {right}\n"))), "");
}

#[test]
fn what_the_engine_would_pass_over_is_refused() {
    let project = tables();
    for (query, cause) in [
        ("SELECT * FROM t TABLESAMPLE (BUCKET 1 OUT OF 2)", "this form of `TABLESAMPLE`"),
        ("SELECT * FROM t PREWHERE id = 1", "`PREWHERE` is not supported"),
        ("SELECT k FROM t GROUP BY k WITH TOTALS", "this modifier of `GROUP BY`"),
        ("SELECT k FROM t GROUP BY 1 WITH ROLLUP", "a column's position"),
        ("SELECT * FROM t START WITH id = 1 CONNECT BY id = PRIOR qty", "`CONNECT BY`"),
        ("SELECT * FROM range(3) WITH ORDINALITY", "`WITH ORDINALITY`"),
        ("SELECT * FROM t SETTINGS join_use_nulls = 1", "`SETTINGS`"),
        ("SELECT approx_median(0.9)(qty) FROM t", "a second list of arguments"),
        ("SELECT array_agg(id ORDER BY qty) OVER () FROM t", "put it in OVER"),
        ("SELECT to_char(day, 'YYYY-MM-DD') FROM t", "`YYYY` is unknown"),
        ("SELECT concat([1], [2])", "`concat` is for text"),
        ("SELECT * FROM {{ ref('t') }}", "has Jinja in it"),
    ] {
        let output = project.ckb(&["sql", query]);
        assert!(
            output.stdout.is_empty() && output.stderr.contains(cause),
            "{query}: {}{}",
            output.stdout,
            output.stderr
        );
    }
}

#[test]
fn ties_come_out_the_same_on_every_run() {
    let project = tables();
    for query in [
        "SELECT sum(i * n) FROM (SELECT i, row_number() OVER (PARTITION BY k ORDER BY tie) AS n FROM big)",
        "SELECT sum(i) FROM (SELECT DISTINCT ON (k) i FROM big ORDER BY k, tie)",
    ] {
        assert_eq!(std::collections::BTreeSet::from([(); 4].map(|()| rows(&project, query))).len(), 1, "{query}");
    }
}

#[test]
fn moving_windows_agree_with_duckdb() {
    let project = tables();
    let frames = [
        "ROWS 6 PRECEDING",
        "ROWS BETWEEN 2 FOLLOWING AND 5 FOLLOWING",
        "RANGE BETWEEN 300 PRECEDING AND 40 PRECEDING",
        "ROWS BETWEEN 1 PRECEDING AND UNBOUNDED FOLLOWING",
    ];
    let calls = ["sum(y)", "avg(y) FILTER (WHERE tie > 0)", "var_pop(y)", "covar_pop(y, x)"];
    let columns =
        frames.iter().flat_map(|frame| calls.map(|call| format!("{call} OVER (PARTITION BY k ORDER BY i {frame})")));
    let columns =
        Vec::from_iter(columns.enumerate().map(|(number, column)| format!("{column} AS c{number}"))).join(", ");
    let query = format!(
        "SELECT {columns} FROM (SELECT *, CASE WHEN x > 0.1 THEN x END AS y FROM big WHERE i < 2000) ORDER BY i"
    );
    project.write("ours.csv", &project.ckb(&["sql", &query, "--format", "csv"]).ok().stdout);
    project.python(&format!(
        "import duckdb, pandas as pd\nbig = pd.read_parquet('big.parquet')\npd.testing.assert_frame_equal(pd.read_csv('ours.csv'), duckdb.sql('{query}').df(), atol=1e-9)"
    ));
}

#[test]
fn a_correction_is_in_the_key_of_a_query_that_it_could_change() {
    let project = tables();
    project.edit(
        "ckb.yaml",
        "stages: {}",
        "stages: {half: {sql: SELECT qty / 2 FROM t}, ratio: {sql: SELECT qty / id FROM t}}",
    );
    project.build(&[]);
    let has_it = |stage| project.ckb(&["why", stage]).ok().stdout.contains("correction to NaN");
    assert_eq!([has_it("half"), has_it("ratio")], [false, true]);
}
