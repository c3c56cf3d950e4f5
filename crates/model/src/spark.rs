//! Which of Spark's settings can change a result. Stages and checkpoints go by the same list.

use crate::Encoder;

/// Outside `spark.sql`, only these do: they bring in code or reach it.
const OTHER_PREFIXES: [&str; 5] =
    ["spark.archives", "spark.jars", "spark.executorEnv.", "spark.submit.pyFiles", "spark.files"];
/// Within `spark.sql`, all do but these, which are about speed, places and display.
const INERT_PREFIXES: [&str; 18] = [
    "adaptive.",
    "artifact.",
    "autoBroadcastJoinThreshold",
    "broadcastTimeout",
    "cbo.",
    "codegen.",
    "debug.",
    "execution.arrow.maxRecordsPerBatch",
    "files.maxPartitionBytes",
    "files.openCostInBytes",
    "inMemoryColumnarStorage.",
    "parquet.compression.",
    "parquet.outputTimestampType",
    "pyspark.jvmStacktrace.",
    "repl.",
    "shuffle.",
    "ui.",
    "warehouse.dir",
];

/// A setting as a recipe holds it, if it belongs there.
pub fn spark_setting(name: &str, value: &str) -> Option<(String, String)> {
    let counts = match name.strip_prefix("spark.sql.") {
        Some(rest) => !INERT_PREFIXES.iter().any(|prefix| rest.starts_with(prefix)),
        None => !name.starts_with("spark.") || OTHER_PREFIXES.iter().any(|prefix| name.starts_with(prefix)),
    };
    // Any other value may be a password.
    let is_harmless = ["true", "false"].contains(&value) || name.ends_with(".timeZone") || name.ends_with(".version");
    let shown = || {
        if is_harmless {
            value.to_owned()
        } else {
            format!("#{:.32}", Encoder::new("ckb setting 1").field(value).finish().to_string())
        }
    };
    counts.then(|| (name.to_owned(), shown()))
}
