//! The environment of a stage's process: the user's, less what would make results differ by machine.

use std::path::PathBuf;
use std::process::Command;

use ckb_engine::Job;
use ckb_plan::is_locale_variable;
use fs_err as fs;

#[cfg(not(target_os = "macos"))]
const FIXED_LOCALE: [(&str, &str); 1] = [("LANG", "C.UTF-8")];
#[cfg(target_os = "macos")]
const FIXED_LOCALE: [(&str, &str); 2] = [("LANG", "C"), ("LC_CTYPE", "UTF-8")];

pub fn prepare(command: &mut Command, job: &Job) {
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    for name in names.filter(|name| is_locale_variable(name) && !job.own_locale.contains(name)) {
        command.env_remove(name);
    }
    command.envs(FIXED_LOCALE.into_iter().filter(|(name, _)| !job.own_locale.contains(*name)));
    command.env("PATH", &job.site.path_variable);
    // pyenv picks a version by the working folder, which may be far from the project.
    command.env("PYENV_DIR", &job.site.root);
    // From a private folder, git would find the project's repository above the cache, and that is in no key.
    command.env("GIT_CEILING_DIRECTORIES", &job.site.cache);
}

/// Python trusts bytecode by its source's size and whole seconds, so it can miss a quick edit.
/// Code that is imported in place therefore has its bytecode kept in the cache, and dropped here.
/// Returns the variable that says so.
pub fn fresh_bytecode(job: &Job) -> Option<(&'static str, PathBuf)> {
    if !job.paths.imports_in_place {
        return None;
    }
    let prefix = job.site.cache.join("bytecode");
    for file in job.inputs.iter().flat_map(|input| &input.found).map(|found| &found.real) {
        if let Some(folder) = file.parent().filter(|_| file.extension().is_some_and(|extension| extension == "py")) {
            let mirror = prefix.join(folder.strip_prefix("/").unwrap_or(folder));
            for entry in fs::read_dir(mirror).into_iter().flatten().flatten() {
                let _ = fs::remove_file(entry.path());
            }
        }
    }
    Some(("PYTHONPYCACHEPREFIX", prefix))
}
