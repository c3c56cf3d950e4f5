//! pandas-on-Spark frames as the results and inputs of Spark stages.

use std::io::Write;

use serde_json::json;

use crate::project::NOTHING;
use crate::spark_stages::project;

#[test]
fn pandas_on_spark_frames_are_tables_and_keep_their_index() {
    let project = project(
        "
        spark: {conf: {spark.sql.shuffle.partitions: 1}}
        sources: {sales: sales.csv}
        stages:
          rows: {python: 'job.py:rows'}
          totals: {python: 'job.py:totals'}
          odd: {python: 'job.py:odd'}
          by_sql: {sql: SELECT * FROM totals ORDER BY shop}
          passed_on: {python: 'job.py:passed_on'}
          seen: {python: 'job.py:seen'}",
        "
        import pandas as pd
        import pyspark.pandas as ps
        def rows(sales: ps.DataFrame):
            RAN(rows)
            return sales[sales.units > 1].sort_values('units', ascending=False)
        def totals(rows: ps.DataFrame):
            RAN(totals)
            return rows.groupby('shop').units.sum()
        def odd(spark):
            RAN(odd)
            sales = ps.read_csv('sales.csv')
            return {
                'unnamed': ps.DataFrame({'a.b': [1, 2]}, index=['p', 'q']),
                'twice': sales.set_index('shop', drop=False).head(1),
                'levels': sales.set_index(['shop', 'units']).rename_axis(['shop', 'n.units']).assign(one=1).head(1),
                'kinds': ps.from_pandas(pd.DataFrame({'kind': pd.Categorical(['y', None, 'x'])})),
            }
        def passed_on(spark, totals):
            RAN(passed_on)
            return totals
        def seen(totals: ps.Series, odd: dict[str, ps.DataFrame], passed_on: ps.DataFrame):
            RAN(seen)
            tables = {**odd, 'totals': totals.sort_index(), 'passed_on': passed_on.sort_values('shop')}
            return {name: table.to_pandas().to_csv(index=name != 'passed_on') for name, table in tables.items()}",
    )
    .with("sales.csv", "shop,units\na,1\na,2\nb,3\nb,4\n");
    let probe = "try:\n    import pyspark.pandas\nexcept ImportError as error:\n    print(error)";
    if let Some(why) = project.python(probe).lines().next() {
        return writeln!(std::io::stderr(), "NOT RUN: the test of pandas-on-Spark needs an older pandas: {why}")
            .unwrap();
    }
    assert_eq!(project.build(&[]), ["java", "odd", "passed_on", "rows", "seen", "totals"]);
    assert_eq!(project.csv("rows", &[]), "shop,units\nb,4\nb,3\na,2\n");
    assert_eq!(project.csv("by_sql", &[]), "shop,units\na,2\nb,7\n");
    let seen = json!({
        "kinds": ",kind\n0,y\n1,\n2,x\n",
        "levels": "shop,n.units,one\na,1,1\n",
        "passed_on": "shop,units\na,2\nb,7\n",
        "totals": "shop,units\na,2\nb,7\n",
        "twice": "shop,shop,units\na,a,1\n",
        "unnamed": ",a.b\np,1\nq,2\n",
    });
    assert_eq!(project.value("seen"), seen);
    assert_eq!(project.build(&[]), NOTHING);

    // The same columns and rows, of which none is now the index. Only the columns' metadata says so.
    project.edit("job.py", ".units.sum()", ".units.sum().reset_index()");
    assert!(project.value("seen")["totals"].as_str().unwrap().starts_with(",shop\n0,"));
    assert_eq!(project.ran(), ["java", "passed_on", "seen", "totals"]);
}
