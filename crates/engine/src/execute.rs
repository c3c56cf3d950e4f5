//! One run of one stage, between two scans of its inputs.
//!
//! A record says "these inputs give this result". The scan before shows that the inputs are the
//! ones in the key, and the scan after that nothing wrote to them in between.

use std::panic::{AssertUnwindSafe, catch_unwind};

use ckb_plan::Action;

use crate::admit::{Produced, admit};
use crate::host::LocalHost;
use crate::nodes::Node;
use crate::recipe::Keyed;
use crate::{Failure, Host, Job, Notice, Project, Scanned, State, Tables, Terminal, out_folders};

/// Of the end of a failed run's output.
const LINES_SEARCHED: usize = 5;

pub struct Execution<'a> {
    pub node: &'a Node,
    pub keyed: &'a Keyed,
    pub threads: usize,
}

impl Execution<'_> {
    /// Also returns the end of what the stage printed.
    pub fn run(&self, project: &Project) -> (Result<Produced, Failure>, String) {
        let (store, label) = (project.cache.store, &self.node.label);
        let stage = &project.pipeline[self.node.stage];
        if stage.sees_paths() {
            store.drop_failed(label);
            if !stage.declared.is_unwatched {
                say_once_if_refused(project);
            }
        }
        self.with_job(project, |job, host| {
            let job = with_out_folders(project, job)?;
            let scratch = host.scratch()?;
            let state = job.state.map(|state| State { folder: store.state_path(self.keyed.run_key()), ..state });
            match project.runner.run(&Job { state, ..job }, host, scratch.path()) {
                Ok(output) => admit(host, self.keyed, output, scratch),
                Err(mut failure) => {
                    if let Some(remains) = &mut failure.remains {
                        let folder = remains.folder.take().filter(|_| !project.cache.interrupt.is_requested());
                        remains.folder = folder.and_then(|folder| store.keep_failed(label, &folder));
                    }
                    let hint = failure
                        .hint
                        .take()
                        .or_else(|| hidden_key_hint(self.keyed, &(host.printed() + &failure.traceback)));
                    Err(Failure { hint, ..failure })
                }
            }
        })
    }

    /// Gives the run the terminal, and records nothing.
    pub fn attend(&self, project: &Project, terminal: Terminal) -> Result<(), Failure> {
        let run = |job: Job, host: &LocalHost| {
            let job = with_out_folders(project, job)?;
            let (scratch, for_state) = (host.scratch()?, host.scratch()?);
            let state = job.state.map(|state| State { folder: for_state.path().to_owned(), ..state });
            project.runner.run(&Job { state, terminal: Some(terminal), ..job }, host, scratch.path()).map(drop)
        };
        self.with_job(project, run).0
    }

    pub fn with_job<T>(
        &self,
        project: &Project,
        work: impl FnOnce(Job, &LocalHost) -> Result<T, Failure>,
    ) -> (Result<T, Failure>, String) {
        let inputs = match self.scan_inputs(project) {
            Ok(inputs) => inputs,
            Err(failure) => return (Err(failure), String::new()),
        };
        let job = Job::new(project.pipeline, self.keyed, &inputs, self.threads, &|input| {
            Tables { project, label: &self.node.label }.gather_kind(input)
        });
        let stage = &project.pipeline[self.node.stage];
        let host = LocalHost {
            project,
            stage,
            label: &self.node.label,
            inputs: &inputs,
            occasion: &self.keyed.occasion,
            opened: Default::default(),
            printed: Default::default(),
            served: Default::default(),
        };
        let outcome = catch_unwind(AssertUnwindSafe(|| work(job, &host)))
            .unwrap_or_else(|_| Err(Failure::new("ckb met an internal error while running it")));
        let outcome = match inputs.iter().try_for_each(|input| project.inputs().confirm_unmoved(input)) {
            _ if project.cache.interrupt.is_requested() && outcome.is_err() => Err(Failure::interrupted()),
            Ok(()) => outcome,
            Err(moved) => Err(moved),
        };
        (outcome, host.printed())
    }

    /// Those on S3 or HDFS are downloaded, unless the stage can read them there.
    fn scan_inputs(&self, project: &Project) -> Result<Vec<Scanned>, Failure> {
        let stage = &project.pipeline[self.node.stage];
        let reads_urls = stage.inferred.uses_spark || matches!(stage.action, Action::Sql { .. });
        let mut inputs = Vec::new();
        for (what, identity) in &self.keyed.dependencies {
            let input = project.inputs().as_keyed(what, *identity)?;
            // A function may ask for any piece of a gather by its path.
            let reads_urls = reads_urls && !(what.is_gather() && stage.sees_paths());
            inputs.push(if input.is_remote() && !reads_urls { project.inputs().localized(&input)? } else { input });
        }
        Ok(inputs)
    }
}

/// For output such as `KeyError: 'seed'`.
fn hidden_key_hint(keyed: &Keyed, output: &str) -> Option<String> {
    for line in output.lines().rev().take(LINES_SEARCHED) {
        let words = Vec::from_iter(line.split(|c: char| !c.is_alphanumeric() && !"_-".contains(c)));
        for file in &keyed.rewritten {
            if let Some(keys) =
                file.hidden.iter().find(|keys| keys.last().is_some_and(|key| words.contains(&key.as_str())))
            {
                let (name, file) = (keys.join("."), file.path.display());
                return Some(format!(
                    "the stage's `params` list hides `{name}` of {file}; if it needs that, add it to the list"
                ));
            }
        }
    }
    None
}

fn with_out_folders(project: &Project, mut job: Job) -> Result<Job, Failure> {
    // Spark refuses to write to a folder that exists.
    for out in job.outs.iter_mut().filter(|out| job.writes_outs && out.is_declared && !job.uses_spark) {
        out.folder = out_folders::folder_at(project.cache.store, &project.pipeline.root, &out.path)?;
    }
    Ok(job)
}

/// The first watch that the kernel refuses in a project is worth a word, and later ones are not.
fn say_once_if_refused(project: &Project) {
    let store = project.cache.store;
    let Some(cause) = ckb_sandbox::refusal() else { return };
    let topic = format!("watching refused in {}", store.project_name());
    if store.note(&topic).is_ok_and(|said| said.is_none()) {
        project.cache.notify("", Notice::NotWatched(cause));
        let _ = store.set_note(&topic, cause);
    }
}
