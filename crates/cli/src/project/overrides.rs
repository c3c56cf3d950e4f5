//! The params that a command line overrides.

use std::io::Read;
use std::path::{Path, PathBuf};

use ckb_plan::{ParamSet, Pipeline};

use crate::Result;

#[derive(clap::Args)]
pub struct Overrides {
    /// Override a param; the text is read by the type of its default
    #[arg(short = 'p', long = "param", value_name = "NAME=VALUE")]
    assignments: Vec<String>,
    /// Override params with the typed values of a JSON object in this file; - is stdin
    #[arg(long = "params", value_name = "FILE")]
    params_file: Option<PathBuf>,
}

impl Overrides {
    pub fn is_empty(&self) -> bool {
        self.assignments.is_empty() && self.params_file.is_none()
    }

    pub fn params(&self, pipeline: &Pipeline) -> Result<ParamSet> {
        let mut point = match &self.params_file {
            Some(file) => pipeline.point_from_json(&read_input(file)?)?,
            None => Vec::new(),
        };
        point.extend(pipeline.point_from_assignments(&self.assignments)?);
        Ok(pipeline.defaults().with(&point)?)
    }
}

/// The text of a file that the command line names, or of stdin for `-`.
pub fn read_input(file: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let read = match file.to_str() {
        Some("-") => std::io::stdin().read_to_end(&mut bytes),
        _ => fs_err::File::open(file).and_then(|mut file| file.read_to_end(&mut bytes)),
    };
    read.map_err(ckb_plan::Error::from)?;
    Ok(ckb_plan::decode_text(&bytes).map_err(|error| ckb_plan::Error { file: Some(file.to_owned()), ..error })?)
}
