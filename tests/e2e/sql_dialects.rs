//! What ckb's own SQL does where no other engine can be its oracle: `dialect` in a pipeline, seeds, params and hints.

use crate::project::Project;

const NUMBERS: &str = "id,n\n1,5\n2,\n3,7\n";

fn answer(project: &Project, arguments: &[&str]) -> String {
    Vec::from_iter(project.ckb(&[&["sql", "--format", "csv"], arguments].concat()).ok().stdout.lines()).join(";")
}

#[test]
fn a_dialect_at_the_top_holds_for_each_query_that_names_none_and_is_in_its_key() {
    let query = "SELECT id FROM t ORDER BY n LIMIT 1";
    let pipeline =
        format!("sources: {{t: t.csv}}\nstages: {{a: {{sql: {query}}}, b: {{sql: {query}, dialect: default}}}}");
    let project = Project::new(&pipeline).with("t.csv", NUMBERS);
    project.build(&[]);
    project.edit("ckb.yaml", "sources:", "dialect: spark\nsources:");
    let status = project.status(&[]);
    assert!(status[0].starts_with("a stale") && status[0].contains("dialect") && status[1] == "b fresh", "{status:?}");
    project.build(&[]);
    assert_eq!([project.csv("a", &[]), project.csv("b", &[])], ["id\n2\n", "id\n1\n"]);
    assert_eq!([answer(&project, &[query]), answer(&project, &[query, "--dialect", "default"])], ["id;2", "id;1"]);
    project.edit("ckb.yaml", "dialect: default", "dialect: default, engine: spark");
    project.ckb(&["status"]).exits(2).says("runs only Spark's dialect");
}

#[test]
fn a_query_in_sparks_dialect_gives_the_same_table_on_spark() {
    let query = r#"SELECT id, n * $rate AS scaled, n / 2.0 AS half, $label || "\t" AS label, count(*) OVER () AS total, upper('a'), id + 1 FROM t WHERE id IN ($ids) ORDER BY n"#;
    let project = Project::new(
        "params: {rate: 0.1, label: 'a\\d', ids: [1, 2]}\nsources: {t: t.csv}\nstages: {here: {sql: q.sql, dialect: spark}, there: {sql: q.sql, engine: spark}}",
    );
    let project = project.with_packages().with("t.csv", NUMBERS).with("q.sql", query);
    project.build(&[]);
    assert_eq!(project.csv("here", &[]), project.csv("there", &[]));
}

#[test]
fn a_seed_gives_the_same_rows_in_every_run_and_under_any_later_filter() {
    let project = Project::new("sources: {t: t.parquet}\nstages: {}").with_packages();
    project.python("import pyarrow as pa, pyarrow.parquet as pq; pq.write_table(pa.table({'id': range(200_000)}), 't.parquet', row_group_size=9000)");
    let of_sample = |size: &str, seed, filter: &str| {
        let late = "count(*) FILTER (WHERE id > 150000) AS n, sum(id) FILTER (WHERE id > 150000) AS total";
        answer(&project, &[&format!("SELECT {late} FROM t TABLESAMPLE ({size}) REPEATABLE ({seed}) {filter}")])
    };
    for size in ["10 PERCENT", "20000 ROWS"] {
        let first = of_sample(size, 7, "");
        assert_eq!(first, of_sample(size, 7, "WHERE id > 100000"));
        assert_ne!(first, of_sample(size, 8, ""));
        let count: i32 = first.split([';', ',']).nth(2).unwrap().parse().unwrap();
        assert!((4700..5300).contains(&count), "{first}");
    }
}

#[test]
fn a_pivot_follows_its_values_and_each_piece_has_its_own() {
    let project =
        Project::new("sources: {t: 'd/{day}.csv'}\nstages: {wide: {each: day, sql: PIVOT t ON kind USING sum(n)}}");
    let project = project.with("d/1.csv", "kind,n\na,1\n").with("d/2.csv", "kind,n\nb,2\n");
    project.build(&[]);
    assert_eq!([project.csv("wide@1", &[]), project.csv("wide@2", &[])], ["a\n1\n", "b\n2\n"]);
    project.write("d/2.csv", "kind,n\nc,2\n");
    project.build(&[]);
    assert_eq!(project.csv("wide@2", &[]), "c\n2\n");
}

#[test]
fn a_hint_names_the_function_that_does_the_job_or_none() {
    let project = Project::new("stages: {}");
    project
        .ckb(&["sql", "SELECT iif(true, 1, 2)"])
        .exits(1)
        .says("there is no function `iif`")
        .says("`if` does its job");
    project.ckb(&["sql", "SELECT coalsce(1)"]).exits(1).says("did you mean `coalesce`?");
    project.ckb(&["sql", "SELECT kernel.spark_mean(1, 2, 3)"]).exits(1).says("there is no function");
    project.ckb(&["sql", "SELECT log3(1)"]).exits(1).never_says("hint");
    project
        .ckb(&["sql", "SELECT strftime(1)", "--dialect", "spark"])
        .exits(1)
        .says("`dialect: spark` has no function `strftime`");
    project.ckb(&["sql", "SELECT size(1)"]).exits(1).says("`size` does not take (integer)");
}
