use std::io::{self, Write};
use std::path::{Path, PathBuf};

use fs_err as fs;

use crate::{Error, Result};

const FILES: [(&str, &str); 2] =
    [("data/sales.csv", include_str!("../template/sales.csv")), ("ckb.yaml", include_str!("../template/ckb.yaml"))];

/// Make a small working project
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  ckb init && ckb build
  ckb init demo")]
pub struct Init {
    /// Where to make it [default: here]
    #[arg(value_name = "DIR")]
    place: Option<PathBuf>,
}

impl Init {
    pub fn run(self, folder: Option<&Path>) -> Result<()> {
        let root: PathBuf = folder.into_iter().chain(self.place.as_deref()).collect();
        let taken = FILES.iter().map(|(name, _)| root.join(name)).find(|path| path.symlink_metadata().is_ok());
        if let Some(path) = ckb_plan::find_pipeline_file(&root).or(taken) {
            return Err(Error::usage(
                format!("{} already exists", path.display()),
                "`ckb init DIR` makes the project in a new folder",
            ));
        }
        fs::create_dir_all(root.join("data"))?;
        let ignore = (root.join(".gitignore").symlink_metadata().is_err()).then_some((".gitignore", "/out/\n"));
        for (name, text) in FILES.into_iter().chain(ignore) {
            fs::File::create_new(root.join(name))?.write_all(text.as_bytes())?;
        }
        let here = if root.as_os_str().is_empty() { String::new() } else { format!(" in {}", root.display()) };
        Ok(writeln!(io::stderr(), "Made ckb.yaml and data/sales.csv{here}. Next, run `ckb build`{here}.")?)
    }
}
