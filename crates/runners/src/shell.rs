//! `run` stages.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use ckb_engine::{Failure, Host, Job, JobInput, Output};
use ckb_model::Shape;
use ckb_sandbox::{Exit, Group, Reaper, TIME_TO_LINGER, session_leader};

use crate::stage_folder::StageFolder;
use crate::{children, environment};

/// The shell reports to the reaper itself, through the pipe that it gets as stdin. Were ckb to
/// do it, a kill just after the spawn would leave the stage running.
const PROLOGUE: &str = r#"echo "+$$" >&0; exec </dev/null; shopt -s globstar 2>/dev/null || :; eval "set --; $1""#;

pub fn run(job: &Job, host: &dyn Host, script: &str, reaper: &Reaper, scratch: &Path) -> Result<Output, Failure> {
    let folder = StageFolder::create(job, host, scratch)?;
    let bash = job.site.bash.as_ref().ok_or_else(|| Failure::new("cannot start bash: it is not on PATH"))?;
    let mut command = Command::new(bash);
    command.args(["--norc", "-e", "-o", "pipefail", "-c", PROLOGUE, "bash", script]);
    environment::prepare(&mut command, job);
    command.envs(environment::fresh_bytecode(job));
    command.current_dir(folder.working_folder()).env("PWD", folder.working_folder()).env("out", folder.path_of_out());
    if !job.paths.installed_folders.is_empty() {
        let own = job.paths.installed_folders.iter().map(|inner| folder.working_folder().join(inner));
        let inherited = std::env::var_os("PYTHONPATH").filter(|path| !path.is_empty());
        command.env("PYTHONPATH", std::env::join_paths(own.chain(inherited.iter().flat_map(std::env::split_paths)))?);
    }
    command.envs(job.params.iter().map(|(name, value)| (name, value.for_shell())));
    for input in job.inputs.iter().filter(|input| !input.name.is_empty()) {
        let mut path = folder.path_of(input, &input.path).into_os_string();
        if is_one_folder(input) {
            path.push("/");
        }
        command.env(&input.name, path);
    }

    let ((output, writer), started) = (std::io::pipe()?, Instant::now());
    let leader = session_leader(command, reaper.pipe()?.into(), writer.into())
        .map_err(|cause| Failure::new(format!("cannot start bash: {cause}")))?;
    // Bash does not wait for `>(...)`, which may still be writing the result.
    let linger = if script.contains(">(") { Duration::MAX } else { TIME_TO_LINGER };
    let exit = children::wait_for(host, Group { leader, started, output, reaper, linger }, || Exit::of_child(leader))?;
    if exit != Exit::Code(0) {
        return Err(explain(job, host, &folder, children::failure(exit, "the command")));
    }
    folder.check_out()?;
    Ok(Output { path: folder.out(), ..Output::default() })
}

fn is_one_folder(input: &JobInput) -> bool {
    matches!(&input.found[..], [only] if only.content.shape() == Shape::Folder && only.at == input.path)
}

fn explain(job: &Job, host: &dyn Host, folder: &StageFolder, failure: Failure) -> Failure {
    let takes_out_for_a_file =
        |line: &str| line.contains("Is a directory") && line.contains(&*job.out.path.to_string_lossy());
    if !job.out.is_declared && host.printed().lines().any(takes_out_for_a_file) {
        return failure.hint(format!(
            "without an `out` key, $out is a folder; write to \"$out/FILE\", or add `out: out/{}.txt`",
            job.stage
        ));
    }
    folder.explain(failure)
}
