use std::path::{Path, PathBuf};

use crate::Result;
use crate::output::save::save;
use crate::output::text::print_path;
use crate::project::{Overrides, with_session};
use crate::views::page;

/// Write one HTML page with the graph, each stage, and the last sweep
#[derive(clap::Args)]
#[command(after_help = "\
It prints the page's path. The page needs no network, and holds the code and the first rows of each
stage.

Examples:
  ckb report
  ckb report model -o model.html")]
pub struct Report {
    /// Stages, with all that they are made from [default: all]
    #[arg(value_name = "TARGET")]
    targets: Vec<String>,
    #[command(flatten)]
    overrides: Overrides,
    #[arg(short, long, visible_alias = "out", value_name = "FILE", default_value = "ckb-report.html")]
    output: PathBuf,
    /// Replace the file even if ckb did not write it
    #[arg(long)]
    force: bool,
}

impl Report {
    pub fn run(self, folder: Option<&Path>) -> Result<()> {
        with_session(folder, |session| {
            let request = session.request(&self.targets, &self.overrides)?;
            let page = page::render(session, &request)?;
            save(session, &self.output, self.force, |to| Ok(fs_err::write(to, page)?))?;
            Ok(print_path(&session.folder.join(&self.output))?)
        })
    }
}
