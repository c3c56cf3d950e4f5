//! One run of one stage, between two scans of its inputs.
//!
//! A record says "these inputs give this result". The scan before shows that the inputs are the
//! ones in the key, and the scan after that nothing wrote to them in between.

use std::panic::{AssertUnwindSafe, catch_unwind};

use ckb_plan::{Action, FileInput, Role};

use crate::inputs::changed;
use crate::nodes::Node;
use crate::recipe::{Identity, Keyed};
use crate::{Dependency, Failure, Job, Produced, Project, Scanned};

pub struct Execution<'a> {
    pub node: &'a Node,
    pub keyed: &'a Keyed,
    pub threads: usize,
}

impl Execution<'_> {
    /// Also returns the end of what the stage printed.
    pub fn run(&self, project: &Project) -> (Result<Produced, Failure>, String) {
        self.with_job(project, |job| project.runner.run(job, project.cache.store.scratch()?))
    }

    pub fn with_job<T>(
        &self,
        project: &Project,
        work: impl FnOnce(&Job) -> Result<T, Failure>,
    ) -> (Result<T, Failure>, String) {
        let stage = &project.pipeline[self.node.stage];
        let inputs: Result<Vec<_>, _> = self
            .keyed
            .dependencies
            .iter()
            .map(|(what, keyed)| {
                let input = as_keyed(project, what, *keyed)?;
                let reads_urls = stage.inferred.uses_spark || matches!(stage.action, Action::Sql { .. });
                if input.is_remote() && !reads_urls { project.inputs().localized(&input) } else { Ok(input) }
            })
            .collect();
        let inputs = match inputs {
            Ok(inputs) => inputs,
            Err(failure) => return (Err(failure), String::new()),
        };
        let used = self.node.params.iter().filter(|(name, _)| stage.inferred.params.contains(*name));
        let params = used.map(|(name, value)| (name.clone(), value.clone())).collect();
        let (label, threads) = (&self.node.label, self.threads);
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
        let outcome = match inputs.iter().try_for_each(|input| project.inputs().confirm_unmoved(input)) {
            _ if project.cache.interrupt.is_requested() && outcome.is_err() => Err(Failure::interrupted()),
            Ok(()) => outcome,
            Err(moved) => Err(moved),
        };
        (outcome, job.output())
    }
}

fn as_keyed(project: &Project, what: &Dependency, keyed: Identity) -> Result<Scanned, Failure> {
    let scanned = project.inputs().scan(what);
    let identity = scanned.as_ref().ok().and_then(|scanned| what.identify(project.pipeline, &scanned.found));
    let is_same = match what {
        Dependency::Files(FileInput { role: Role::Code(digest), .. }) => {
            identity.is_some_and(|(now, _)| now == *digest)
        }
        _ => identity == keyed,
    };
    let path = what.path(project.pipeline);
    match what {
        _ if is_same => Ok(scanned?),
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
        _ => Err(scanned.err().map_or_else(|| changed(&path, "after the build began"), Failure::from)),
    }
}
