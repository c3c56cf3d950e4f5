//! `sql` stages.

use crate::project::Project;

fn with_offers(pipeline: &str) -> Project {
    Project::new(&format!("sources: {{offers: offers.csv}}\n{pipeline}"))
        .with("offers.csv", "k,v\na,2\na,1\na,2\na,\nb,\n")
}

#[track_caller]
fn answer(params: &str, query: &str) -> String {
    let project = with_offers(&format!("params: {params}\nstages:\n  q:\n    sql: {}", serde_json::json!(query)));
    project.build(&[]);
    project.csv("q", &[])
}

#[test]
fn comments_layout_keyword_case_a_file_and_a_new_name_run_nothing() {
    let project = with_offers("stages:\n  q:\n    sql: SELECT max(v) AS m, random() AS r FROM offers\n");
    project.build(&[]);
    let first = project.csv("q", &[]);
    project.write("q.sql", "-- The largest.\r\nselect MAX( v ) as m, /* cached */ Random() AS r\r\n  from offers;\r\n");
    project.write("ckb.yaml", "sources: {offers: offers.csv}\nstages: {renamed: {sql: q.sql}}");
    project.shell("touch offers.csv; chmod +x offers.csv");
    project.build(&[]);
    assert_eq!(project.csv("renamed", &[]), first);
    assert!(project.exists("out/renamed.parquet"));
    project.edit("q.sql", "as m", "as n");
    assert_eq!(project.status(&[]), ["renamed stale query changed"]);
    project.build(&[]);
    assert_ne!(project.csv("renamed", &[]).lines().nth(1), first.lines().nth(1));
}

#[test]
fn a_query_that_gives_the_same_table_spares_what_follows() {
    let project = with_offers(
        "params: {most: 5}\nstages:\n  a: {sql: 'SELECT k, sum(v) FROM offers WHERE v < $most GROUP BY k'}\n  b: {sql: 'SELECT *, random() FROM a'}",
    );
    project.build(&[]);
    let first = project.csv("b", &[]);
    project.build(&["-p", "most=6"]);
    assert_eq!(project.csv("b", &["-p", "most=6"]), first);
    project.build(&["-p", "most=2"]);
    assert_ne!(project.csv("b", &["-p", "most=2"]), first);
}

#[test]
fn a_cte_that_shadows_a_stage_is_no_dependency() {
    let project =
        with_offers("stages:\n  a: {run: 'ran a; false'}\n  b: {sql: 'WITH a AS (SELECT 1 AS x) SELECT * FROM a'}");
    assert_eq!((project.build(&["b"]), project.csv("b", &[])), (vec![], "x\n1\n".into()));
}

#[test]
fn a_query_that_asks_the_time_runs_every_time_and_says_why() {
    let project =
        with_offers("stages:\n  a: {sql: 'SELECT now()'}\n  b: {sql: 'SELECT current_date > DATE ''2000-01-01'''}");
    project.build(&[]);
    let first = project.csv("a", &[]);
    let output = project.ckb(&["build", "--json"]).ok();
    assert_eq!(output.stages(), ["a ran always: the query uses now()", "b ran always: the query uses current_date"]);
    assert_ne!(project.csv("a", &[]), first);
}

#[test]
fn collect_set_and_collect_list_skip_nulls_and_never_give_one() {
    let query = "SELECT k, collect_set(v), COLLECT_LIST(v ORDER BY v DESC) AS l, count(*) AS n FROM offers GROUP BY k ORDER BY k";
    assert_eq!(answer("{}", query), "k,collect_set(v),l,n\na,\"[1,2]\",\"[2,2,1]\",4\nb,[],[],1\n");
    assert_eq!(answer("{}", "SELECT collect_set(k) AS s FROM offers WHERE false"), "s\n[]\n");
    let window = "SELECT DISTINCT k, collect_set(v) OVER (PARTITION BY k) AS s FROM offers ORDER BY k";
    assert_eq!(answer("{}", window), "k,s\na,\"[1,2]\"\nb,[]\n");
}

#[test]
fn params_of_every_type_are_bound_as_values() {
    let params = "{i: -3, f: 1.0, t: month, b: true, z: null, l: [1, 5], e: [], m: {depth: 2}, n: 1}";
    let query = "SELECT 1-$i AS a, $f / 2 AS b, date_part($t, DATE '2024-02-03' + INTERVAL $n MONTH) AS c, NOT $b AS d, \
                 coalesce($z, 7) AS e, $l AS f, $m.depth AS g, v NOT IN ($e) AS h FROM offers WHERE v IN ($l) LIMIT $n";
    assert_eq!(answer(params, query), "a,b,c,d,e,f,g,h\n4,0.5,3,false,7,\"[1,5]\",2,true\n");
}

#[test]
fn a_param_is_a_value_in_a_window_frame_and_no_position_in_an_order() {
    let query = "SELECT sum(value) OVER (ORDER BY value ROWS $n PRECEDING) AS s FROM range(4) ORDER BY $n, s DESC";
    assert_eq!(answer("{n: 1}", query), "s\n5\n3\n1\n0\n");
}

#[test]
fn results_of_shell_stages_and_their_members_are_tables() {
    let project = with_offers(
        r#"stages:
  one: {run: 'printf "x\n1\n" > $out', out: one.csv}
  Split: {run: 'printf "x\n2\n" > $out/train.csv; printf "x\n4\n" > $out/test.csv'}
  q: {sql: 'SELECT one.x + train.x + t.x AS x FROM one, split.train, "Split".test t'}"#,
    );
    project.build(&[]);
    assert_eq!((project.csv("q", &[]), project.csv("split.test", &[])), ("x\n7\n".into(), "x\n4\n".into()));
    project.edit("ckb.yaml", "split.train", "split.trian");
    project.ckb(&["build"]).exits(1).says("`Split` has no member `trian`").says("its members are test, train");
}

#[test]
fn a_large_table_keeps_its_order_through_all_cores_and_reads_in_other_tools() {
    let project = Project::new(
        r#"
        stages:
          numbers: {sql: 'SELECT value AS n, CAST(value AS VARCHAR) AS s FROM range(1200000)'}
          odd: {sql: 'SELECT n, s FROM numbers WHERE n % 2 = 1'}
        "#,
    );
    project.build(&[]);
    let check = "
        import duckdb, pyarrow.parquet as pq
        table = pq.read_table('out/odd.parquet')
        print(table['n'].to_pylist() == list(range(1, 1200000, 2)), table.schema.field('s').type)
        print(duckdb.sql(\"SELECT count(*) FROM 'out/odd.parquet' WHERE n::VARCHAR = s\").fetchall()[0][0])";
    assert_eq!(project.python(check), "True string\n600000\n");
}

#[test]
fn a_query_that_fails_says_why() {
    for (query, cause) in [
        ("SELECT w FROM offers", "there is no column `w`"),
        ("SELECT * FROM offers a JOIN offers b ON a.k = b.k", "two columns named `k`"),
        ("SELECT INTERVAL 1 DAY AS i", "`i` is an interval"),
        ("SELECT * FROM text", "`text` is not a table"),
    ] {
        let project =
            with_offers(&format!("stages:\n  text: {{run: 'echo > $out', out: a.txt}}\n  q: {{sql: {query}}}"));
        project.ckb(&["build", "q"]).exits(1).says(cause).says(query);
    }
}

#[test]
fn integer_arithmetic_is_right_or_fails() {
    let project = Project::new("").with("t.csv", "k,x\n1,9223372036854775807\n1,1\n2,3\n2,4\n");
    let build = |query: &str| {
        project.write("ckb.yaml", &format!("sources: {{t: t.csv}}\nstages: {{q: {{sql: '{query}'}}}}"));
        project.ckb(&["build"])
    };
    for query in [
        "x + 1 FROM t",
        "-2 - x FROM t",
        "x * 2 FROM t",
        "-(-x - 1) FROM t",
        "abs(-x - 1) FROM t",
        "sum(x) FROM t",
        "sum(x) OVER (PARTITION BY k) FROM t",
        "(SELECT sum(x) FROM t)",
    ] {
        build(&format!("SELECT {query}")).exits(1).says(if query.contains("sum") {
            "out of range"
        } else {
            "overflow"
        });
    }
    for (query, rows) in [
        ("SELECT 7 / 2 AS a, 7 // 2, 7 % 2 AS b, 2147483647::int + 1::int AS c", "3.5,3,1,2147483648\n"),
        ("SELECT -k, -sum(x) FROM t WHERE -k < -1 GROUP BY -k", "-2,-7\n"),
        (
            "SELECT k + 1, sum(x), sum(DISTINCT k), sum(x) / count(*) FROM t WHERE k = 2 GROUP BY k + 1 HAVING sum(x) > 1",
            "3,7,2,3.5\n",
        ),
        (
            "SELECT sum(x) OVER (ORDER BY x ROWS 1 PRECEDING), row_number() OVER (ORDER BY x) - 2 FROM t WHERE x < 9 ORDER BY x LIMIT 1 + 1",
            "1,-1\n4,0\n",
        ),
        ("SELECT k, sum(k) AS s, grouping(k) AS g FROM t GROUP BY ROLLUP (k) ORDER BY s", "1,2,0\n2,4,0\n,6,1\n"),
        ("SELECT (SELECT sum(u.k) FROM t u WHERE u.k = t.k + 1) AS s FROM t WHERE x = 1", "4\n"),
        ("WITH RECURSIVE r AS (SELECT 1 AS n UNION ALL SELECT n + 1 FROM r WHERE n < 3) SELECT sum(n) FROM r", "6\n"),
        ("SELECT count(*) FROM generate_series(1, 2 * 2)", "4\n"),
    ] {
        build(query).ok();
        assert_eq!(project.csv("q", &[]).split_once('\n').unwrap().1, rows, "{query}");
    }
}

#[test]
fn names_match_ignoring_case_and_keep_their_spelling() {
    let project = Project::new("")
        .with("Users.csv", "UserId,Name,Größe,売上１,商品・名\n1,a,2,3,x\n")
        .with("orders.csv", "USERID,Price\n1,5\n1,6\n")
        .with("both.csv", "a,A\n1,2\n")
        .with("nested.jsonl", r#"{"Name": 1, "Who": {"Name": "x", "Age": 3}}"#);
    for (query, expected) in [
        ("SELECT UserId, userid + 1 AS NextId, NAME FROM users", "UserId,NextId,Name\n1,2,a\n"),
        (
            r#"SELECT "UserId", GRÖßE, 売上１, 商品・名 FROM "Users" WHERE 売上１>1"#,
            "UserId,Größe,売上１,商品・名\n1,2,3,x\n",
        ),
        ("SELECT * EXCLUDE (größe, 売上１, 商品・名) FROM users", "UserId,Name\n1,a\n"),
        (
            "SELECT name, sum(price) AS Total FROM users JOIN orders USING (userId) GROUP BY NAME ORDER BY total",
            "Name,Total\na,11\n",
        ),
        (
            "SELECT O.userid, max(price) FROM users u JOIN orders o ON U.USERID = o.userid GROUP BY 1",
            "USERID,max(o.Price)\n1,6\n",
        ),
        ("WITH Big AS (SELECT price AS Cost FROM orders) SELECT * FROM BIG WHERE COST > 5", "Cost\n6\n"),
        ("SELECT (SELECT count(*) FROM users WHERE USERID = 2) AS n FROM orders WHERE price = 5", "n\n0\n"),
        ("SELECT price AS PRICE FROM orders UNION ALL SELECT userid FROM users ORDER BY Price", "PRICE\n1\n5\n6\n"),
        (r#"SELECT *, "Price" * 2 AS "price" FROM orders LIMIT 1"#, "USERID,Price,price\n1,5,10\n"),
        (r#"SELECT a, A, "A" + "a" AS s FROM both"#, "a,A,s\n1,2,3\n"),
        (r#"SELECT name, who.name AS w, n."Who"."Age" AS y, who['Age'] AS z FROM nested n"#, "Name,w,y,z\n1,x,3,3\n"),
    ] {
        let sources = "{Users: Users.csv, orders: orders.csv, both: both.csv, nested: nested.jsonl}";
        project.write("ckb.yaml", &format!("sources: {sources}\nstages: {{q: {{sql: {}}}}}", serde_json::json!(query)));
        project.build(&["q"]);
        assert_eq!(project.csv("q", &[]), expected, "{query}");
    }
}

#[test]
fn an_error_points_at_its_line_and_lists_the_nearest_columns() {
    let query = "-- price\nSELECT Price,\n  max(Price)\nFROM t\nWHERE WRONG > 1\nGROUP BY Price";
    let project = Project::new("").with("t.csv", "Name,Price\nx,1\n");
    for (wrong, cause) in [
        ("prize", "there is no column `prize`"),
        ("t.prize", "the nearest columns are `t.Price`, `t.Name`"),
        ("lenght(Name)", "there is no function `lenght`"),
        ("sqrt(Price, Price)", "sqrt"),
    ] {
        let query = query.replace("WRONG", wrong);
        let block = query.replace('\n', "\n      ");
        project.write("q.sql", &query);
        project.write(
            "ckb.yaml",
            &format!("sources: {{t: t.csv}}\nstages:\n  a: {{sql: q.sql}}\n  b:\n    sql: |\n      {block}"),
        );
        project.ckb(&["build", "a"]).exits(1).says("q.sql:5: ").says(cause);
        project.ckb(&["build", "b"]).exits(1).says("ckb.yaml:10: ").says(cause);
    }
}

#[test]
fn an_order_survives_into_the_next_stage() {
    let project = Project::new(
        "
        stages:
          sorted: {sql: 'SELECT value AS n, md5(CAST(value AS VARCHAR)) AS pad FROM range(700000) ORDER BY n DESC'}
          top: {sql: 'SELECT n FROM sorted WHERE n % 300000 < 2 LIMIT 3 OFFSET 1'}
          ranked: {sql: 'SELECT count(*) AS n FROM (SELECT n, row_number() OVER () AS r FROM sorted) WHERE n + r <> 700000'}
          listed: {sql: 'SELECT collect_list(n) AS n FROM sorted WHERE n % 300000 = 0'}
          inner: {sql: 'SELECT n + 1 AS n FROM (SELECT n FROM sorted WHERE n % 300000 = 0 ORDER BY n) WHERE n < 700000'}
        ",
    );
    project.build(&[]);
    let expected = ["n\n600000\n300001\n300000\n", "n\n0\n", "n\n\"[600000,300000,0]\"\n", "n\n1\n300001\n600001\n"];
    assert_eq!(["top", "ranked", "listed", "inner"].map(|stage| project.csv(stage, &[])), expected);
}

#[test]
fn sorts_groupings_and_joins_larger_than_memory_spill() {
    let project = Project::new(
        "
        stages:
          big: {sql: 'SELECT value AS n, repeat(CAST(value * 7919 % 400000 AS VARCHAR), 20) AS k FROM range(400000)'}
          sorted: {sql: SELECT k FROM big ORDER BY k}
          grouped: {sql: 'SELECT count(*) AS n FROM (SELECT k, max(n) FROM big GROUP BY k)'}
          joined: {sql: 'SELECT count(*) AS n, sum(a.n - b.n) AS d FROM big a JOIN big b ON a.k = b.k'}
          gathered: {sql: 'SELECT array_agg(k) AS every FROM big'}
        ",
    );
    project.build(&["sorted", "grouped", "joined", "--memory", "24M"]);
    let check =
        "import pandas as pd; k = pd.read_parquet('out/sorted.parquet').k; print(len(k), k.is_monotonic_increasing)";
    assert_eq!(project.python(check), "400000 True\n");
    assert_eq!([project.csv("grouped", &[]), project.csv("joined", &[])], ["n\n400000\n", "n,d\n400000,0\n"]);
    project.ckb(&["build", "gathered", "--memory", "24M"]).exits(1).says("cannot spill").says("`engine: spark`");
}

#[test]
fn a_result_reads_alike_in_other_tools_or_is_an_error() {
    let query = "SELECT TIMESTAMP '2024-01-31 09:30:00.123456' AS t, row_number() OVER () AS r, upper(k) AS k, \
                 arrow_cast(k, 'Utf8View') AS v, 1.25::DECIMAL(5, 2) AS d, [k] AS l FROM offers LIMIT 1";
    let project = with_offers(&format!(
        "stages:\n  q:\n    sql: {query}\n  fine:\n    sql: SELECT TIMESTAMP '2024-01-31 09:30:00.123456789' AS t"
    ));
    project.build(&["q"]);
    let check = "
        import duckdb, pandas as pd, polars as pl, pyarrow.parquet as pq
        path = 'out/q.parquet'
        print(*pq.read_schema(path).types[:5], pq.read_schema(path).types[5].value_type)
        rows = [pq.read_table(path).to_pylist()[0].values(), pd.read_parquet(path).iloc[0], pl.read_parquet(path).row(0), duckdb.read_parquet(path).fetchall()[0]]
        print(*{' '.join(map(str, row)) for row in rows})";
    let expected =
        "timestamp[us] int64 string string decimal128(5, 2) string\n2024-01-31 09:30:00.123456 1 A a 1.25 ['a']\n";
    assert_eq!(project.python(check), expected);
    project.ckb(&["build", "fine"]).exits(1).says("`t` has nanoseconds");
}

#[test]
fn queries_that_the_engine_alone_gets_wrong_agree_with_duckdb() {
    let queries = [
        "SELECT * FROM nan",
        "SELECT max(x) FROM nan",
        "SELECT k FROM nan WHERE x > 100",
        "SELECT * FROM a FULL JOIN b USING (k)",
        "SELECT k, a.k AS l, b.k AS r FROM a RIGHT JOIN b USING (k) WHERE k > 1",
        "SELECT k, count(*) FROM a NATURAL FULL JOIN b WHERE a.k IS NULL OR b.k IS NULL GROUP BY k",
        "SELECT k, x FROM a FULL JOIN b USING (k) FULL JOIN nan USING (k) ORDER BY k",
        "SELECT * FROM b LEFT JOIN a USING (k)",
        "SELECT k, x FROM (SELECT * FROM nan NATURAL LEFT JOIN b)",
        "SELECT a.* FROM b LEFT JOIN a USING (k)",
        "SELECT b.*, x FROM b FULL JOIN nan USING (k)",
        "SELECT k, b.k AS own, x FROM nan LEFT JOIN b USING (k) LEFT JOIN a USING (k) WHERE k > 1",
        "SELECT k, count(*) FROM a JOIN b USING (k) JOIN a c USING (k) LEFT JOIN nan USING (k) GROUP BY k",
        "SELECT * FROM b LEFT JOIN nan USING (k) FULL JOIN a USING (k) RIGHT JOIN b c USING (k)",
        "SELECT count(k) AS n, count(a.k) AS m FROM a FULL JOIN b USING (k)",
        "SELECT * FROM (SELECT a.* FROM a) a FULL JOIN (SELECT b.* FROM b) b USING (k)",
        "SELECT * FROM nan NATURAL LEFT JOIN b WHERE k > 1 UNION ALL SELECT 7, 0.5",
        "SELECT * EXCLUDE (x) REPLACE (k + 1 AS k) FROM b FULL JOIN (nan FULL JOIN a USING (k)) USING (k)",
        "SELECT k, count(*) FROM b NATURAL RIGHT JOIN a NATURAL FULL JOIN nan GROUP BY ROLLUP (k)",
        "SELECT k, x FROM a LEFT JOIN b USING (k) LEFT JOIN nan ON nan.k = a.k + 1",
        &format!("SELECT {} AS total, 2 * (k - 1) * 3 - k // 2 AS mixed FROM b", ["k"; 300].join(" + ")),
        "SELECT t.k FROM (a FULL JOIN b USING (k)) t ANTI JOIN nan ON nan.k = t.k + 1",
        "SELECT k, sum(k) OVER (PARTITION BY k) FROM b FULL JOIN a USING (k)",
        "SELECT k / 4, (k + 1) / 2 FROM a JOIN b USING (k) WHERE k > 1",
        "SELECT k FROM a LEFT JOIN (SELECT * FROM b) c USING (k) WHERE k < 2 AND EXISTS (SELECT 1 FROM nan WHERE k = 4)",
        "SELECT k FROM a FULL JOIN b USING (k) WHERE k <> 2",
        "SELECT k, sum(k) AS s FROM a GROUP BY k HAVING s / 4 > 1 ORDER BY s / 2",
        "SELECT k FROM a EXCEPT ALL SELECT k FROM b",
        "SELECT k FROM a INTERSECT ALL SELECT k FROM b",
        "SELECT k FROM a EXCEPT SELECT k FROM b",
        "SELECT year(DATE '2024-02-03'), month(DATE '2024-02-03') + k, user FROM (SELECT k, 1 AS \"User\" FROM b)",
        "SELECT item.sku, items[1].Sku AS first FROM (SELECT items, unnest(items) AS item FROM nested)",
    ];
    let stages = serde_json::Map::from_iter(
        queries.iter().enumerate().map(|(n, query)| (format!("q{n}"), serde_json::json!({"sql": query}))),
    );
    let sources = serde_json::json!({"a": "a.csv", "b": "b.csv", "nan": "nan.csv", "nested": "nested.jsonl"});
    let project = Project::new(&serde_json::json!({"sources": sources, "stages": stages}).to_string())
        .with("a.csv", "k\n1\n2\n2\n2\n")
        .with("b.csv", "k\n2\n2\n3\n")
        .with("nan.csv", "k,x\n3,1.5\n4,NaN\n")
        .with("nested.jsonl", r#"{"Items": [{"Sku": "s"}]}"#);
    project.build(&[]);
    let check = "
        import duckdb, json
        pipeline = json.load(open('ckb.yaml'))
        for name, path in pipeline['sources'].items():
            duckdb.sql(f\"CREATE VIEW {name} AS FROM '{path}'\")
        for name, stage in pipeline['stages'].items():
            own, right = (sorted(map(repr, duckdb.sql(text).fetchall())) for text in (f\"FROM 'out/{name}.parquet'\", stage['sql']))
            assert own == right, (stage, own, right)";
    project.python(check);
}
