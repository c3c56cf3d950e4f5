use std::path::Path;

use ckb_engine::{BuildOptions, Failure, Request, Terminal};

use crate::project::{Overrides, Session, with_session};
use crate::{Error, Result};

/// Open a shell where a stage would run, with its inputs and its variables
#[derive(clap::Args)]
#[command(after_help = "\
The stage's inputs are built first. The folder is removed when the shell ends, and nothing is recorded.

Examples:
  ckb shell train
  echo 'ls -l \"$features\"' | ckb shell train -p alpha=0.5")]
pub struct Shell {
    /// A run or python stage, by its name or out path
    stage: String,
    #[command(flatten)]
    overrides: Overrides,
}

impl Shell {
    pub fn run(self, folder: Option<&Path>) -> Result<()> {
        let jobs = std::thread::available_parallelism().map_or(1, usize::from);
        with_session(folder, |session| attend(session, &self.stage, &self.overrides, jobs, Terminal::Shell))
    }
}

/// Builds the inputs of a stage, and then gives it the terminal.
pub fn attend(session: &Session, target: &str, overrides: &Overrides, jobs: usize, terminal: Terminal) -> Result<()> {
    let pipeline = session.pipeline();
    let (target, params) = (pipeline.target_or_pieces(target, &session.folder)?, overrides.params(pipeline)?);
    let (id, name) = (target.stage, pipeline.name_of_target(&target));
    if !pipeline[id].sees_paths() {
        return Err(Error::usage(
            format!("`{name}` is a query, which has no folder or terminal"),
            "try it out with `ckb sql`",
        ));
    }
    let request = Request {
        targets: pipeline[id].stage_inputs().map(Into::into).collect(),
        points: vec![params.clone()],
        force: Vec::new(),
    };
    let options = BuildOptions { jobs, keep_going: false, place: overrides.is_empty(), overwrite: false };
    let report = ckb_engine::build(&session.project, &request, &options)?;
    if !report.is_whole() {
        return Err(Error::Reported);
    }
    session.progress.conclude(&match terminal {
        Terminal::Shell => format!("this shell is in the folder of `{name}`; `exit` ends it, and nothing is kept\n"),
        Terminal::Debug => String::new(),
    });
    ckb_engine::attend(&session.project, target, params, terminal)
        .map_err(|failure| Failure { cause: format!("stage `{name}` failed: {}", failure.cause), ..failure })?;
    if terminal == Terminal::Debug {
        session.progress.conclude(&format!("`{name}` ended well; nothing was recorded\n"));
    }
    Ok(())
}
