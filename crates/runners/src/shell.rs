//! `run` stages, and the shell that `ckb shell` opens in a stage's place.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use ckb_engine::{Failure, GatherKind, Host, Job, JobInput, Named, Output};
use ckb_model::{Shape, is_name};
use ckb_sandbox::{Exit, Group, Reaper, TIME_TO_LINGER, Watch, session_leader};

use crate::stage_folder::StageFolder;
use crate::{children, ending, environment};

/// The shell reports to the reaper itself, through the pipe that it gets as stdin. Were ckb to
/// do it, a kill just after the spawn would leave the stage running.
const REPORT: &str = r#"echo "+$$" >&0; exec </dev/null; "#;
/// Keeps the import hook for a command that sets `PYTHONPATH` by itself.
const KEEP_HOOK: &str = concat!(
    r#"_ckb_python() { PYTHONPATH=$CKB_IMPORT_HOOK${PYTHONPATH:+:$PYTHONPATH} command "$@"; }; "#,
    r#"python() { _ckb_python python "$@"; }; python3() { _ckb_python python3 "$@"; }; "#,
);
const RUN: &str = r#"shopt -s globstar 2>/dev/null || :; eval "set --; $1""#;

pub fn run(job: &Job, host: &dyn Host, script: &str, reaper: &Reaper, scratch: &Path) -> Result<Output, Failure> {
    let folder = StageFolder::create(job, host, scratch)?;
    let mut command = Command::new(bash(job)?);
    let report = if job.terminal.is_none() { REPORT } else { "" };
    let keep_hook = if job.is_watched && script.contains("PYTHONPATH") { KEEP_HOOK } else { "" };
    command.args(["--norc", "-e", "-o", "pipefail", "-c", &format!("{report}{keep_hook}{RUN}"), "bash", script]);
    set_variables(&mut command, job, host, &folder)?;

    let (watch, exit) = if job.terminal.is_some() {
        on_terminal(command, &folder)?
    } else {
        let ((output, writer), started) = (io::pipe()?, Instant::now());
        let to_reaper = reaper.pipe()?;
        let (watch, leader) = start(&folder, || session_leader(command, to_reaper.into(), writer.into()))?;
        // Bash does not wait for `>(...)`, which may still be writing the result.
        let linger = if script.contains(">(") { Duration::MAX } else { TIME_TO_LINGER };
        (watch, children::wait_for(host, Group { leader, started, output, reaper, linger }, || Exit::of_child(leader))?)
    };
    let outcome = match exit {
        Exit::Code(0) => Ok(Output { parts: folder.written_outs(), ..Output::default() }),
        _ => Err(explain(job, host, script, children::failure(exit, "the command"))),
    };
    ending::conclude(job, host, &folder, watch, outcome)
}

/// Opens the user's shell where the stage would run, whatever its kind.
pub fn open(job: &Job, host: &dyn Host, scratch: &Path) -> Result<Output, Failure> {
    let folder = StageFolder::create(job, host, scratch)?;
    let own_shell = std::env::var_os("SHELL").filter(|shell| Path::new(shell).is_file());
    let mut command = Command::new(own_shell.map_or_else(|| bash(job).map(OsString::from), Ok)?);
    set_variables(&mut command, job, host, &folder)?;
    let (watch, _) = on_terminal(command, &folder)?;
    watch.map(Watch::finish).transpose()?;
    Ok(Output::default())
}

fn bash(job: &Job) -> Result<&Path, Failure> {
    job.site.bash.as_deref().ok_or_else(|| Failure::new("cannot start bash: it is not on PATH"))
}

fn start<T: Send>(
    folder: &StageFolder,
    spawn: impl FnOnce() -> io::Result<T> + Send,
) -> Result<(Option<Watch>, T), Failure> {
    let started = match folder.view() {
        Some(view) => Watch::start(view, spawn).map(|(watch, child)| (Some(watch), child)),
        None => spawn().map(|child| (None, child)),
    };
    started.map_err(|cause| Failure::new(format!("cannot start bash: {cause}")))
}

/// The child stays in ckb's session, so that the terminal is its own too.
fn on_terminal(mut command: Command, folder: &StageFolder) -> Result<(Option<Watch>, Exit), Failure> {
    let (watch, mut child) = start(folder, || command.spawn())?;
    let status = child.wait()?;
    Ok((watch, status.signal().map_or(Exit::Code(status.code().unwrap_or(1)), Exit::Signal)))
}

fn set_variables(command: &mut Command, job: &Job, host: &dyn Host, folder: &StageFolder) -> Result<(), Failure> {
    let working_folder = folder.working_folder();
    environment::prepare(command, job);
    command.envs(environment::fresh_bytecode(job));
    command.current_dir(working_folder).env("PWD", working_folder);
    let own_folders = job.paths.installed_folders.iter().map(|inner| working_folder.join(inner));
    command.envs(environment::for_children(job, working_folder, own_folders.collect::<Vec<PathBuf>>())?);
    // A member has no variable of its own, since its name has a dot.
    for input in job.inputs.iter().filter(|input| is_name(&input.name)) {
        command.env(&input.name, value_of(job, folder, &input.name, input));
    }
    for (name, named) in &job.names {
        let value = match named {
            Named::Input(input, None) => value_of(job, folder, name, job.input(input)?),
            Named::Input(input, Some(entry)) => folder.path_of(job.input(input)?, &host.entry(input, entry)?).into(),
            Named::Members(_) => folder.path_of_members(name).into(),
        };
        command.env(name, value);
    }
    command.envs(job.params.iter().map(|(name, value)| (name, value.for_shell()))).env_remove("out");
    command.envs(job.params_as_in_files.iter().map(|(name, json)| (name, json.replace(ckb_plan::TYPED_KEY, ""))));
    for out in &job.outs {
        match &out.member {
            None => command.env("out", folder.path_of_out(out)),
            Some(member) if job.has_out_variables => command.env(format!("out_{member}"), folder.path_of_out(out)),
            Some(_) => continue,
        };
    }
    Ok(())
}

fn value_of(job: &Job, folder: &StageFolder, variable: &str, input: &JobInput) -> OsString {
    if let Some(gather) = &input.gather {
        let path = folder.path_of_gather(input);
        return if gather.kind == GatherKind::Table { path } else { path.join("") }.into();
    }
    let mut path = folder.path_of(input, &input.path).into_os_string();
    let is_folder =
        matches!(&input.found[..], [only] if only.content.shape() == Shape::Folder && only.at == input.path);
    if is_folder {
        path.push("/");
    }
    let is_glob = input.path != input.base;
    if is_glob && job.paths.unquoted_variables.contains(variable) {
        // Bash would cut the pattern at a blank before it expands it.
        return path.to_string_lossy().replace([' ', '\t'], "[[:blank:]]").into();
    }
    path
}

fn explain(job: &Job, host: &dyn Host, script: &str, failure: Failure) -> Failure {
    let Some(out) = job.only_out() else {
        let has_plain_out = script.split("$out").skip(1).any(|rest| !rest.starts_with('_'));
        let hint = "with several outs there is no $out; write at their paths, which a map also gives as $out_NAME";
        return if has_plain_out { failure.hint(hint) } else { failure };
    };
    let takes_out_for_a_file =
        |line: &str| line.contains("Is a directory") && line.contains(&*out.path.to_string_lossy());
    if !out.is_declared && host.printed().lines().any(takes_out_for_a_file) {
        return failure.hint(format!(
            "without an `out` key, $out is a folder; write to \"$out/FILE\", or add `out: out/{}.txt`",
            job.stage
        ));
    }
    failure
}
