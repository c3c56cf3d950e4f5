//! Stages share a JVM, but each can read only the files that it sent to Spark itself.

use serde_json::{Value, json};

use crate::cluster::Cluster;
use crate::project::{NOTHING, Project};
use crate::spark_stages::project;

const PIPELINE: &str = "
    spark:
      master: local[2]
      conf: {spark.executor.memory: 512m, spark.files: COMMON}
    stages:
      sender: {python: 'job.py:sender'}
      stranger: {python: 'job.py:stranger'}
      second_sender: {python: 'job.py:second_sender'}
      forgetful: {python: 'job.py:forgetful'}
      other_archive: {python: 'job.py:other_archive'}";

/// `seen` tries each way to reach a file, and lists those that work.
const CODE: &str = r#"
    import os, shutil, zipfile
    from pyspark import SparkFiles
    from pyspark.sql import functions as F

    def read(name):
        return open(SparkFiles.get(name)).read()

    def seen():
        ways = {
            'archive': lambda: read('packed/inner.txt'),
            'common': lambda: read('common.txt'),
            'file': lambda: read('word.txt'),
            'listing': lambda: os.listdir(SparkFiles.getRootDirectory()).index('word.txt'),
            'module': lambda: exec('import sent_module', {}),
            'statement': lambda: read('by_sql.txt'),
            'working folder': lambda: open('word.txt'),
            'zip': lambda: exec('import zipped_module', {}),
        }
        def works(way):
            try:
                ways[way]()
                return True
            except (FileNotFoundError, ModuleNotFoundError, ValueError):
                return False
        return ', '.join(filter(works, ways))

    def pack(path, name):
        with zipfile.ZipFile(path, 'w') as bundle:
            bundle.writestr(zipfile.ZipInfo(name), '')
        return path

    def send(spark):
        os.mkdir('made')
        for name in ('sent_module.py', 'by_sql.txt'):
            open('made/' + name, 'w').close()
        spark.sparkContext.addFile('data/word.txt')
        spark.sparkContext.addPyFile('made/sent_module.py')
        spark.sparkContext.addPyFile(pack('made/code.zip', 'zipped_module.py'))
        spark.sparkContext.addArchive(pack('made/data.zip', 'inner.txt') + '#packed')
        spark.sql('ADD FILE "made/by_sql.txt"')
        shutil.rmtree('made')

    def report(spark, prepare):
        pickled_before_sending = F.udf(lambda _: seen())('id')
        prepare(spark)
        by_udf, by_later_udf = spark.range(1, numPartitions=1).select(pickled_before_sending, F.udf(lambda _: seen())('id')).first()
        by_rdd = spark.sparkContext.parallelize([0], 1).map(lambda _: seen()).first()
        # Spark fixes the list of zipped modules when it pickles a function.
        assert by_udf.removesuffix(', zip') == by_later_udf.removesuffix(', zip') == by_rdd.removesuffix(', zip')
        is_listed = any(url.endswith('word.txt') for url in spark.sparkContext.listFiles)
        return {'driver': seen(), 'executor': by_rdd, 'is_listed': is_listed}

    def sender(spark):
        RAN(sender)
        return report(spark, send)
    def stranger(spark, sender):
        RAN(stranger)
        return report(spark, lambda spark: None)
    def second_sender(spark, stranger):
        RAN(second_sender)
        return report(spark, send)
    def forgetful(spark, sender):
        return spark.range(1).select(F.udf(lambda _: read('word.txt'))('id'))
    def other_archive(spark, sender):
        spark.sparkContext.addArchive(pack('other.zip', 'other.txt') + '#packed')"#;

fn senders_and_strangers() -> Project {
    let project = project(PIPELINE, CODE).with("data/word.txt", "ab").with("../common.txt", "all");
    project.edit("ckb.yaml", "COMMON", project.outside.join("common.txt").to_str().unwrap());
    project
}

fn assert_each_sees_its_own(project: &Project, on_executors: &str) {
    project
        .ckb(&["build", "-k", "-j1"])
        .exits(1)
        .says("2 failed")
        .says("No such file or directory: 'word.txt'; this stage has not sent Spark `word.txt`")
        .says("another stage has sent Spark a different file named `packed`");
    // A cluster's own JVMs are counted too.
    let stages = Vec::from_iter(project.ran().into_iter().filter(|name| name != "java"));
    assert_eq!(stages, ["second_sender", "sender", "stranger"]);
    let on_driver = "archive, common, file, listing, module, statement, zip";
    let all: Value = json!({"driver": on_driver, "executor": on_executors, "is_listed": true});
    assert_eq!(project.value("sender"), all);
    assert_eq!(project.value("stranger"), json!({"driver": "common", "executor": "common", "is_listed": false}));
    assert_eq!(project.value("second_sender"), all);
    assert_eq!(project.ran(), NOTHING);
}

#[test]
fn a_stage_cannot_read_what_only_another_sent() {
    assert_each_sees_its_own(&senders_and_strangers(), "archive, common, file, listing, module, statement, zip");
}

#[test]
fn on_a_cluster_the_working_folder_of_a_task_has_only_what_its_stage_sent() {
    let project = senders_and_strangers();
    let cluster = Cluster::start(&project);
    project.edit("ckb.yaml", "local[2]", &cluster.url);
    assert_each_sees_its_own(&project, "archive, common, file, listing, module, statement, working folder, zip");
}
