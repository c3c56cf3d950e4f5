//! One run of one stage, between two scans of its inputs.
//!
//! A record says "these inputs give this result". The scan before shows that the inputs are the
//! ones in the key, and the scan after that nothing wrote to them in between.

use std::panic::{AssertUnwindSafe, catch_unwind};

use ckb_plan::{Action, FileInput, Role};

use crate::admit::{Produced, admit};
use crate::host::LocalHost;
use crate::inputs::changed;
use crate::nodes::Node;
use crate::recipe::{Identity, Keyed};
use crate::{Dependency, Failure, Host, Job, Project, Scanned};

pub struct Execution<'a> {
    pub node: &'a Node,
    pub keyed: &'a Keyed,
    pub threads: usize,
}

impl Execution<'_> {
    /// Also returns the end of what the stage printed.
    pub fn run(&self, project: &Project) -> (Result<Produced, Failure>, String) {
        self.with_job(project, |job, host| {
            let scratch = host.scratch()?;
            let output = project.runner.run(job, host, scratch.path())?;
            admit(host, self.keyed, output, scratch)
        })
    }

    pub fn with_job<T>(
        &self,
        project: &Project,
        work: impl FnOnce(&Job, &LocalHost) -> Result<T, Failure>,
    ) -> (Result<T, Failure>, String) {
        let inputs = match self.scan_inputs(project) {
            Ok(inputs) => inputs,
            Err(failure) => return (Err(failure), String::new()),
        };
        let job = Job::new(project.pipeline, self.node, self.keyed, &inputs, self.threads);
        let stage = &project.pipeline[self.node.stage];
        let host = LocalHost { project, stage, label: &self.node.label, inputs: &inputs, printed: Default::default() };
        let outcome = catch_unwind(AssertUnwindSafe(|| work(&job, &host)))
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
            let input = as_keyed(project, what, *identity)?;
            inputs.push(if input.is_remote() && !reads_urls { project.inputs().localized(&input)? } else { input });
        }
        Ok(inputs)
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
