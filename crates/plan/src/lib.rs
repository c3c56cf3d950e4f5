//! Reads `ckb.yaml` and the SQL, shell and Python that it names, and gives a checked graph.
//!
//! Nobody lists dependencies, so most of this crate is analysis. It may err towards too many
//! inputs, which costs a run, but what it leaves out of a key must not be able to change a result.

mod error;
mod glob;
mod graph;
mod infer;
mod infer_paths;
mod infer_scripts;
mod load;
mod mention;
mod outs;
mod params;
mod paths;
mod pipeline;
mod programs;
mod python;
mod resolve;
mod shell;
mod spark_defaults;
mod spark_sql;
mod spec;
mod sql;
mod sweep;
mod yaml;

pub use error::{Error, Result};
pub use glob::Glob;
pub use load::{find_pipeline_file, load, remote_in, remote_url, without_stages};
pub use params::{Point, overridden};
pub use pipeline::{
    Action, Argument, FileInput, FileSet, Input, Pipeline, PythonCall, Role, Source, SourceId, Stage, StageId,
    TableName, Warning, WrittenQuery,
};
pub use programs::{Programs, is_locale_variable};
pub use python::{Probe, PythonEnvironment};
pub use resolve::ParamInputs;
pub use spark_sql::{Segment, names_columns};
pub use spec::SparkSettings;
pub use yaml::decode_text;
