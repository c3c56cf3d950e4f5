//! `spark-defaults.conf` is in the key of a Spark stage.

use crate::project::{NOTHING, Project};

#[test]
fn a_default_that_can_change_a_result_runs_the_stage() {
    let code = "def s(spark):\n    RAN(s)\n    return spark.conf.get('spark.sql.caseSensitive')";
    let project = Project::new("stages: {s: {python: 'job.py:s'}}").with("job.py", code).with_packages();
    let folder = project.outside.join("conf");
    let project = project.with_env("SPARK_CONF_DIR", folder.to_str().unwrap());
    let defaults = |text: &str| project.write("../conf/spark-defaults.conf", text);
    defaults("spark.sql.caseSensitive true\n");
    assert_eq!((project.value("s"), project.ran()), ("true".into(), vec!["s".into()]));
    defaults("# Ours.\nspark.executor.memory 2g\nother.name 1\nspark.sql.caseSensitive = true\n");
    assert_eq!(project.build(&[]), NOTHING);

    defaults("spark.sql.caseSensitive false\n");
    assert_eq!(project.status(&[]), ["s stale spark.sql.caseSensitive: true -> false"]);
    assert_eq!((project.value("s"), project.ran()), ("false".into(), vec!["s".into()]));
    // ckb.yaml goes before the file.
    project.edit("ckb.yaml", "stages:", "spark: {conf: {spark.sql.caseSensitive: true}}\nstages:");
    assert_eq!((project.value("s"), project.ran()), ("true".into(), vec![]));

    project.edit("ckb.yaml", "spark: {conf: {spark.sql.caseSensitive: true}}\n", "");
    project.write("../home/conf/spark-defaults.conf", "spark.sql.groupByOrdinal false\n");
    let home = project.outside.join("home");
    let project = project.with_env("SPARK_HOME", home.to_str().unwrap());
    assert_eq!(project.status(&[]), ["s fresh"]);
    let project = project.with_env("SPARK_CONF_DIR", "");
    assert_eq!(project.status(&[]), ["s stale spark.sql.caseSensitive removed; spark.sql.groupByOrdinal added"]);
    project.edit("ckb.yaml", "stages:", "spark: {remote: 'sc://127.0.0.1:1'}\nstages:");
    assert_eq!(project.status(&[]), ["s stale spark.sql.caseSensitive removed"]);
}
