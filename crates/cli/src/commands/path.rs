use ckb_engine::Tables;
use ckb_plan::Target;
use serde_json::json;

use crate::output::text::{print_json, print_path};
use crate::project::{Built, Overrides, with_session};
use crate::views::result::describe;
use crate::{Error, Result};

/// Print where a built result is in the cache; what is there never changes
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  ckb path features
  cp \"$(ckb path report -p year=2024)\" report-2024.html")]
pub struct Path {
    /// A stage, a piece, or a member of a result, as in split.train
    stage: String,
    #[command(flatten)]
    overrides: Overrides,
    /// Download a result that is kept in `spark.store`, or join gathered tables into one file, and give the path of the copy
    #[arg(long)]
    local: bool,
    /// Print the result's kind, path and digest as JSON
    #[arg(long)]
    json: bool,
}

impl Path {
    pub fn run(self, folder: Option<&std::path::Path>) -> Result<()> {
        with_session(folder, |session| {
            let project = &session.project;
            let (name, pieces) = project.pipeline.split_pieces(&self.stage, &session.folder)?;
            let (input, member) = project.pipeline.input_and_member(name, &session.folder)?;
            let Some(stage) = input.stage() else {
                return Err(Error::usage(
                    format!("`{}` is a source, not a stage", self.stage),
                    "only results are in the cache",
                ));
            };
            let Built { result: whole, piece, .. } =
                session.built(Target { stage, pieces }, self.overrides.params(project.pipeline)?)?;
            let result = project.pipeline.out(input).and_then(|out| out.part_of(&whole)).unwrap_or(&whole);
            let (path, description) = match member {
                None => (
                    session.path_of(stage, result, self.local)?,
                    self.json.then(|| describe(session, stage, result, self.local)).transpose()?,
                ),
                Some(member) => {
                    let (input, tables) =
                        (session.scan_result(input, &piece, result)?, Tables { project, label: &self.stage });
                    let found = tables.member(&input, member)?;
                    let is_table = tables.files(&input, Some(member)).is_ok_and(|table| table.is_parquet());
                    let kind = if is_table { ckb_model::Form::Table } else { ckb_model::Form::Files }.kind();
                    let description =
                        json!({"kind": kind, "path": found.real.to_string_lossy(), "digest": found.content.digest()});
                    (found.real, self.json.then_some(description))
                }
            };
            Ok(description.map_or_else(|| print_path(&path), |description| print_json(&description))?)
        })
    }
}
