use std::io::{self, Write};
use std::path::Path;

use serde_json::json;

use crate::output::text::{count, print_json};
use crate::project::with_cache;
use crate::{Error, Result};

/// Hash every result in the cache again, and set the damaged ones aside
#[derive(clap::Args)]
#[command(after_help = "\
Exits with 1 if any was damaged, or the database of records was. Their stages run again when they
are next needed.

Examples:
  ckb verify || ckb build")]
pub struct Verify {
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

impl Verify {
    pub fn run(self, folder: Option<&Path>) -> Result<()> {
        with_cache(folder, |session| {
            let (checked, damaged) = session.project.cache.store.verify()?;
            let paths: Vec<_> = damaged.iter().map(|path| path.to_string_lossy()).collect();
            let printed = if self.json {
                print_json(&json!({"checked": checked, "damaged": paths}))
            } else {
                let lines: String = paths.iter().map(|path| format!("damaged, and moved to {path}\n")).collect();
                writeln!(io::stdout(), "{lines}checked {}; {} damaged", count(checked, "result"), paths.len())
            };
            if damaged.is_empty() && session.project.cache.store.require_sound().is_ok() {
                Ok(printed?)
            } else {
                Err(Error::Reported)
            }
        })
    }
}
