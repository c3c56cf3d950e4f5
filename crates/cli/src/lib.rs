//! The `ckb` command. All printing, all advice and every exit code is decided in this crate.

mod checkpoints;
mod commands;
mod error;
mod output;
mod project;
mod views;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use error::{Error, Result};

/// Analysis recurses as deep as the user's code nests. The memory is reserved, not used.
const STACK_SIZE: usize = 256 << 20;

/// Builds data pipelines, and runs again only what a change affects.
#[derive(Parser)]
#[command(
    name = "ckb",
    version,
    max_term_width = 100,
    after_help = "\
Examples:
  ckb init demo                 Make a small working project
  ckb -C demo build             Build it
  ckb status                    See what is stale, and why
  ckb build report -p year=2024 Build one stage with another value of a param

Exit codes: 0 done; 1 a stage or check failed, or a result is not built; 2 a mistake in the command
or the pipeline; 130 interrupted."
)]
struct Arguments {
    /// The project's folder [default: the nearest one upward that has a ckb.yaml]
    #[arg(short = 'C', value_name = "DIR", global = true, value_hint = clap::ValueHint::DirPath)]
    folder: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Build(commands::build::Build),
    Status(commands::status::Status),
    Why(commands::why::Why),
    Sweep(commands::sweep::Sweep),
    Show(commands::show::Show),
    Path(commands::path::Path),
    Sql(commands::sql::Sql),
    Export(commands::export::Export),
    Diff(commands::diff::Diff),
    Log(commands::log::Log),
    Graph(commands::graph::Graph),
    Report(commands::report::Report),
    Shell(commands::shell::Shell),
    Accept(commands::accept::Accept),
    Push(commands::push::Push),
    Pull(commands::pull::Pull),
    Gc(commands::gc::Gc),
    Verify(commands::verify::Verify),
    Init(commands::init::Init),
    Import(commands::import::Import),
    Completions(commands::completions::Completions),
    /// Serves `ckb.checkpoint()`
    #[command(hide = true)]
    Checkpoints,
    /// Answers the calls of the daemons that a watched stage has left
    #[command(hide = true, name = ckb_sandbox::KEEPER_COMMAND)]
    Keeper,
}

pub fn main() -> ExitCode {
    let Arguments { folder, command } = Arguments::try_parse().unwrap_or_else(|mistake| {
        if mistake.use_stderr() {
            let text = mistake.render().to_string();
            let cause = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
            error::print_document(&ckb_plan::Error::new(cause));
        }
        mistake.exit()
    });
    let run = move || {
        let folder = folder.as_deref();
        let outcome = match command {
            Command::Build(command) => command.run(folder),
            Command::Status(command) => command.run(folder),
            Command::Sweep(command) => command.run(folder),
            Command::Show(command) => command.run(folder),
            Command::Path(command) => command.run(folder),
            Command::Sql(command) => command.run(folder),
            Command::Export(command) => command.run(folder),
            Command::Diff(command) => command.run(folder),
            Command::Log(command) => command.run(folder),
            Command::Graph(command) => command.run(folder),
            Command::Report(command) => command.run(folder),
            Command::Accept(command) => command.run(folder),
            Command::Push(command) => command.run(folder),
            Command::Pull(command) => command.run(folder),
            Command::Gc(command) => command.run(folder),
            Command::Verify(command) => command.run(folder),
            Command::Why(command) => command.run(folder),
            Command::Shell(command) => command.run(folder),
            Command::Keeper => ckb_sandbox::keep().map_err(Error::from),
            Command::Checkpoints => checkpoints::serve(),
            Command::Init(command) => command.run(folder),
            Command::Import(command) => command.run(folder),
            Command::Completions(command) => command.run(),
        };
        outcome.map_or_else(Error::report, |()| ExitCode::SUCCESS)
    };
    match std::thread::Builder::new().stack_size(STACK_SIZE).spawn(run) {
        Ok(thread) => thread.join().unwrap_or(ExitCode::FAILURE),
        Err(cause) => Error::from(cause).report(),
    }
}
