//! MLlib models as the results and inputs of Spark stages.

use serde_json::json;

use crate::cluster::connect_server;
use crate::project::NOTHING;
use crate::spark_stages::project;

/// Each model learns y = slope * x, and `at_ten` asks it for x = 10.
const FITTING: &str = "
    from pyspark.ml import Pipeline
    from pyspark.ml.feature import VectorAssembler
    from pyspark.ml.regression import LinearRegression

    def fit(spark, slope, first=()):
        rows = spark.createDataFrame([(float(x), float(slope * x)) for x in range(4)], 'x double, label double')
        stages = [*first, VectorAssembler(inputCols=['x'], outputCol='features'), LinearRegression()]
        return Pipeline(stages=stages).fit(rows.coalesce(1))

    def at_ten(spark, model):
        return round(model.transform(spark.sql('SELECT 10D AS x')).first().prediction)";

const PIPELINE: &str = "
    params: {slope: 2}
    stages:
      saved: {python: 'job.py:saved'}
      returned: {python: 'job.py:returned'}
      last_step: {python: 'job.py:last_step'}
      saved_step: {python: 'job.py:saved_step'}
      scored: {python: 'job.py:scored'}
      by_value: {python: 'job.py:by_value'}
      by_path: {python: 'job.py:by_path'}";

const CODE: &str = "
    from pathlib import Path
    from pyspark.ml import PipelineModel
    from pyspark.ml.regression import LinearRegressionModel
    from fitting import at_ten, fit

    def saved(spark, slope, out):
        RAN(saved)
        model = fit(spark, slope)
        model.save(str(out))
        model.write().overwrite().save(out)
    def returned(spark, slope):
        RAN(returned)
        return fit(spark, slope)
    def last_step(spark, returned):
        RAN(last_step)
        return returned.stages[-1]
    def saved_step(spark, last_step, out):
        RAN(saved_step)
        last_step.save(str(out))
    def scored(spark, returned):
        RAN(scored)
        return {'model': returned, 'score': 0.5}
    def by_value(spark, saved: PipelineModel, returned, last_step, scored):
        RAN(by_value)
        return [at_ten(spark, model) for model in (saved, returned, scored['model'])] + [round(last_step.coefficients[0])]
    def by_path(spark, saved, returned: Path, saved_step):
        RAN(by_path)
        assert LinearRegressionModel.load(str(saved_step)).numFeatures == 1
        return [at_ten(spark, PipelineModel.load(str(path))) for path in (saved, returned)]";

#[test]
fn a_model_that_is_saved_or_returned_reaches_its_consumers() {
    let project = project(PIPELINE, CODE).with("fitting.py", FITTING);
    assert_eq!(
        project.build(&[]),
        ["by_path", "by_value", "java", "last_step", "returned", "saved", "saved_step", "scored"]
    );
    assert_eq!([project.value("by_value"), project.value("by_path")], [json!([20, 20, 20, 2]), json!([20, 20])]);
    assert_eq!(project.build(&[]), NOTHING);
    assert!(project.exists("out/saved/metadata") && project.exists("out/returned/metadata"));

    // Another JVM loads the stored models.
    project.edit("job.py", "coefficients[0]", "coefficients[0] + 1");
    assert_eq!(project.value("by_value"), json!([20, 20, 20, 3]));
    assert_eq!(project.ran(), ["by_value", "java"]);
}

#[test]
fn models_pass_between_stages_on_spark_connect() {
    let project = project(PIPELINE, CODE).with("fitting.py", FITTING);
    let (_server, url) = connect_server(&project);
    project.edit("ckb.yaml", "params", &format!("spark: {{remote: '{url}'}}\nparams"));
    project.build(&[]);
    assert_eq!([project.value("by_value"), project.value("by_path")], [json!([20, 20, 20, 2]), json!([20, 20])]);
}

#[test]
fn a_pipeline_with_a_transformer_of_the_project_brings_its_code() {
    let project = project(
        "stages: {model: {python: 'job.py:model'}, used: {python: 'use.py:used'}, plain: {python: 'use.py:plain'}}",
        "
        from pyspark.ml import Transformer
        from pyspark.sql import functions as F
        from fitting import fit
        def shrink(x):
            return x / 2
        class Shrinker(Transformer):
            def _transform(self, rows):
                return rows.withColumn('x', F.udf(shrink, 'double')('x'))
        def model(spark):
            RAN(model)
            return fit(spark, 2, [Shrinker()])",
    )
    .with("fitting.py", FITTING)
    .with(
        "use.py",
        "
        from fitting import at_ten
        def used(spark, model):
            RAN(used)
            return [at_ten(spark, model), round(model.stages[-1].coefficients[0])]
        def plain(model):
            return 1",
    );
    project.ckb(&["build", "-k"]).exits(1).says("1 failed").says("only Spark can load; add an argument `spark`");
    assert_eq!(project.value("used"), json!([20, 4]));
    assert_eq!(project.ran(), ["java", "model", "used"]);
    let loaded = project.python_with_ckb("print(round(ckb.build('model').stages[-1].coefficients[0]))");
    assert_eq!(loaded, "4\n");
}

#[test]
fn relative_paths_are_the_stages_own_for_every_kind_of_model_and_for_rdds() {
    let project = project(
        "stages: {saved: {python: 'job.py:saved', uses: [data]}, loaded: {python: 'job.py:loaded'}}",
        "
        from pyspark.ml import Transformer
        from pyspark.ml.util import DefaultParamsReadable, DefaultParamsWritable
        class Mine(Transformer, DefaultParamsReadable, DefaultParamsWritable):
            def _transform(self, rows):
                return rows
        def saved(spark, out):
            from pyspark.mllib.clustering import KMeansModel
            Mine().save(f'{out}/mine')
            Mine().write().overwrite().save(f'{out}/mine')
            KMeansModel([[1.0], [5.0]]).save(spark.sparkContext, f'{out}/old')
            spark.sparkContext.textFile('data/a.txt,data/b.txt').coalesce(1).saveAsTextFile(f'{out}/lines')
        def loaded(spark, saved):
            from pyspark.mllib.clustering import KMeansModel
            return [
                type(Mine.load(f'{saved}/mine')).__name__,
                KMeansModel.load(spark.sparkContext, path=f'{saved}/old').k,
                sorted(spark.sparkContext.textFile(name=f'{saved}/lines').collect()),
            ]",
    )
    .with("data/a.txt", "a")
    .with("data/b.txt", "b");
    assert_eq!(project.value("loaded"), json!(["Mine", 2, ["a", "b"]]));
}

#[test]
fn a_change_to_a_columns_metadata_alone_reaches_the_stages_after_it() {
    let project = project(
        "
        params: {unit: kg}
        stages:
          weights: {python: 'job.py:weights'}
          passed: {engine: spark, sql: SELECT id FROM weights}
          label: {python: 'job.py:label'}",
        "
        def weights(spark, unit):
            return spark.range(2).groupBy('id').count().withMetadata('id', {'unit': unit})
        def label(spark, passed):
            return passed.schema['id'].metadata['unit']",
    );
    assert_eq!(project.value("label"), "kg");
    project.edit("ckb.yaml", "kg", "lb");
    assert_eq!(project.value("label"), "lb");
}
