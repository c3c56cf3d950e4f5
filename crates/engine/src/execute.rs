//! One run of one stage, between two scans of its inputs.
//!
//! A record says "these inputs give this result". The scan before shows that the inputs are the
//! ones in the key, and the scan after that nothing wrote to them in between.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use ckb_model::Params;
use ckb_plan::{Action, FileInput, Role};

use crate::recipe::{Identity, Keyed};
use crate::{Dependency, Failure, InputFile, Job, JobInput, Produced, Project};

pub struct Execution<'a> {
    pub stage: &'a ckb_plan::Stage,
    pub label: &'a str,
    pub point: &'a Params,
    pub keyed: &'a Keyed,
    pub threads: usize,
}

impl Execution<'_> {
    /// Also returns the end of what the stage printed.
    pub fn run(&self, project: &Project) -> (Result<Produced, Failure>, String) {
        self.with_job(project, |job| project.runner.run(job, project.store.scratch()?))
    }

    pub fn with_job<T>(
        &self,
        project: &Project,
        work: impl FnOnce(&Job) -> Result<T, Failure>,
    ) -> (Result<T, Failure>, String) {
        let inputs: Result<Vec<_>, _> = self
            .keyed
            .dependencies
            .iter()
            .map(|(what, keyed)| {
                let input = as_keyed(project, what, *keyed)?;
                let reads_urls = self.stage.inferred.uses_spark || matches!(self.stage.action, Action::Sql { .. });
                if input.is_remote() && !reads_urls { project.localized(&input) } else { Ok(input) }
            })
            .collect();
        let inputs = match inputs {
            Ok(inputs) => inputs,
            Err(failure) => return (Err(failure), String::new()),
        };
        let used = self.point.iter().filter(|(name, _)| self.stage.inferred.params.contains(*name));
        let params = used.map(|(name, value)| (name.clone(), value.clone())).collect();
        let Self { stage, label, threads, .. } = *self;
        let job = Job {
            project,
            stage,
            label,
            params: &params,
            inputs: &inputs,
            threads,
            keyed: self.keyed,
            output: Default::default(),
        };
        let outcome = catch_unwind(AssertUnwindSafe(|| work(&job)))
            .unwrap_or_else(|_| Err(Failure::new("ckb met an internal error while running it")));
        let outcome = match inputs.iter().try_for_each(|input| project.confirm_unmoved(input)) {
            _ if project.interrupt.is_requested() && outcome.is_err() => Err(Failure::interrupted()),
            Ok(()) => outcome,
            Err(moved) => Err(moved),
        };
        (outcome, job.output())
    }
}

fn as_keyed(project: &Project, what: &Dependency, keyed: Identity) -> Result<JobInput, Failure> {
    let found = project.scan(what);
    let identity = found.as_ref().ok().and_then(|found| what.identify(project.pipeline, found));
    let is_same = match what {
        Dependency::Files(FileInput { role: Role::Code(digest), .. }) => {
            identity.is_some_and(|(now, _)| now == *digest)
        }
        _ => identity == keyed,
    };
    let path = what.path(project.pipeline);
    match what {
        _ if is_same => Ok(JobInput { what: what.clone(), found: found? }),
        Dependency::Placed(id, _) => {
            let name = &project.pipeline[*id].name;
            Err(Failure::new(format!(
                "it reads {} in the project itself, and that is not this build's result of `{name}`",
                path.display()
            ))
            .hint(format!(
                "have it read \"${name}\" instead; nothing is placed when a param is overridden or a file is in the way"
            )))
        }
        _ => Err(found.err().map_or_else(|| changed(&path, "after the build began"), Failure::from)),
    }
}

impl Project<'_> {
    /// Fails if anything has written to an input since it was scanned.
    pub fn confirm_unmoved(&self, input: &JobInput) -> Result<(), Failure> {
        let during = |path: &Path| changed(path, "while the stage ran");
        let now = self.scan(&input.what).map_err(|_| during(&input.path(self)))?;
        if !now.iter().map(|found| &found.at).eq(input.found.iter().map(|found| &found.at)) {
            return Err(during(&input.path(self)));
        }
        // Other folders are copied, and may rightly change as results are placed in them.
        let watch_folders = matches!(input.what, Dependency::Source(_) | Dependency::Result(..));
        let moved =
            |(now, before): (&InputFile, &InputFile)| now.content.moved_since(&before.content, &now.at, watch_folders);
        now.iter().zip(&input.found).find_map(moved).map_or(Ok(()), |path| Err(during(&path)))
    }
}

fn changed(path: &Path, when: &str) -> Failure {
    Failure::new(format!("its input {} changed {when}", path.display()))
        .hint("nothing was recorded: build again. If it was the stage that wrote there, it has changed the original; have it write only to its `out`")
}
