//! Explains the failure of a run that was not watched, and so had only the files that analysis found.

use std::path::Path;

use ckb_engine::{Failure, Host, Job};

/// Adds a hint if the output names something that the project has and `folder` lacks.
pub fn explain(job: &Job, host: &dyn Host, folder: &Path, failure: Failure) -> Failure {
    let (site, output) = (&job.site, host.printed() + &failure.traceback);
    if job.in_project || failure.hint.is_some() {
        return failure;
    }
    let here = format!("{}/", folder.display());
    let is_about_a_path = |line: &&str| {
        let line = line.to_lowercase();
        [
            "no such",
            "not found",
            "notfound",
            "cannot",
            "can't",
            "couldn't",
            "could not",
            "not exist",
            "no module",
            "no files",
            "unable",
        ]
        .iter()
        .any(|sign| line.contains(sign))
    };
    for line in output.lines().rev().filter(is_about_a_path).take(20).map(|line| line.replace(&here, "")) {
        let module = line
            .split_once("No module named '")
            .and_then(|(_, name)| name.split('\'').next())
            .map(|name| name.replace('.', "/"));
        let modules = module.iter().flat_map(|path| [format!("{path}.py"), path.clone()]).collect::<Vec<_>>();
        let quoted = line.split(['\'', '"', '‘', '’', '`']).skip(1).step_by(2);
        let words = line
            .split_whitespace()
            .map(|word| word.trim_end_matches([':', ',', '.']))
            .filter(|word| word.contains(['.', '/']));
        for text in modules.iter().map(String::as_str).chain(quoted).chain(line.split(": ").skip(1)).chain(words) {
            let path = Path::new(text.trim_start_matches("./"));
            if path.is_absolute()
                || text.is_empty()
                || folder.join(path).exists()
                || job.outs.iter().any(|out| path.starts_with(&out.path))
            {
                continue;
            }
            let (shown, name) = (path.display(), &job.stage);
            if let Some(other) = site.stage_at(path) {
                return failure.hint(format!(
                    "{shown} comes from stage `{other}`, which is not an input of `{name}`; add `uses: [{other}]`"
                ));
            } else if site.root.join(path).exists() {
                return failure.hint(format!(
                    "{shown} is in the project, but is not an input of `{name}`; add `uses: [{shown}]`"
                ));
            }
        }
    }
    failure
}
