//! Reads `ckb.yaml` and the SQL, shell and Python that it names, and gives a checked graph.

mod glob;
mod graph;
mod infer;
mod infer_paths;
mod infer_scripts;
mod load;
mod outs;
mod params;
mod paths;
mod pipeline;
mod programs;
mod python;
mod resolve;
mod site;
mod spark_defaults;
mod spec;
mod stage;
mod sweep;
mod yaml;

pub use ckb_analysis::python::{Argument, Meaning, PythonCall, PythonEnvironment};
pub use ckb_analysis::spark_sql::{Segment, names_columns};
pub use ckb_analysis::{Error, Result};
pub use glob::Glob;
pub use load::{find_pipeline_file, load, remote_in, remote_url, without_stages};
pub use params::{Point, overridden};
pub use pipeline::{FileInput, FileSet, Input, Pipeline, Role, Source, SourceId, StageId};
pub use programs::{Programs, absolute_python_path, is_locale_variable};
pub use python::Probe;
pub use resolve::ParamInputs;
pub use site::Site;
pub use spec::SparkSettings;
pub use stage::{Action, Declared, Inferred, PathNeeds, Stage, TableName, Warning, WrittenQuery};
pub use yaml::decode_text;
