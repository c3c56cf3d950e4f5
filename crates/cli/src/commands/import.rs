use std::io::{self, Write};
use std::path::Path;

use fs_err as fs;

use crate::output::text::{count, printable, some_of};
use crate::{Error, Result};

/// Write a ckb.yaml from another tool's pipeline, and change nothing else
#[derive(clap::Args)]
#[command(after_help = "\
It reads every dvc.yaml in this folder and below, and lists what it could not carry over.

Examples:
  ckb import dvc && ckb build")]
pub struct Import {
    #[arg(value_enum)]
    tool: Tool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Tool {
    Dvc,
}

impl Import {
    pub fn run(self, folder: Option<&Path>) -> Result<()> {
        let root = fs::canonicalize(folder.unwrap_or(Path::new("."))).map_err(ckb_plan::Error::from)?;
        let file = root.join("ckb.yaml");
        if let Some(path) = ckb_plan::find_pipeline_file(&root).or(file.is_symlink().then(|| file.clone())) {
            return Err(Error::usage(format!("{} already exists", path.display()), "move it away to import again"));
        }
        let imported = match self.tool {
            Tool::Dvc => ckb_plan::dvc::import(&root)?,
        };
        fs::File::create_new(file)?.write_all(imported.text.as_bytes())?;
        let files = Vec::from_iter(imported.files.iter().map(|file| file.display().to_string()));
        let mut text =
            format!("Made ckb.yaml, with {} from {}.\n", count(imported.stages, "stage"), some_of(&files, 8));
        if !imported.notes.is_empty() {
            text += "Not carried over:\n";
            text.extend(imported.notes.iter().map(|note| format!("  {}\n", printable(note))));
        }
        Ok(writeln!(
            io::stderr(),
            "{text}Next, run `ckb build`. With `--overwrite` it also replaces outputs of DVC that differ, and keeps those in its cache."
        )?)
    }
}
