use std::io::{self, Write};

use clap::CommandFactory;

use crate::{Arguments, Result};

/// Print a completion script for a shell
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  source <(ckb completions bash)
  ckb completions fish > ~/.config/fish/completions/ckb.fish")]
pub struct Completions {
    shell: clap_complete::Shell,
}

impl Completions {
    pub fn run(self) -> Result<()> {
        // The generator panics on a closed pipe, so it is given none.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Arguments::command(), "ckb", &mut script);
        Ok(io::stdout().write_all(&script)?)
    }
}
