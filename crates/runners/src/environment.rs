//! The environment of a stage's process: the user's, less what would make results differ by machine.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use ckb_engine::{Failure, Job, Terminal};
use ckb_plan::is_locale_variable;
use fs_err as fs;

use crate::watching;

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
    // Bash looks at this folder as it starts, which would be a read.
    command.env_remove("OLDPWD");
    command.env("PATH", &job.site.path_variable);
    // pyenv picks a version by the working folder, which may be far from the project.
    command.env("PYENV_DIR", &job.site.root);
    // From a private folder, git would find the project's repository above the cache, and that is in no key.
    command.env("GIT_CEILING_DIRECTORIES", &job.site.cache);
}

/// The variables for the programs that a stage starts. `python_folders` come first on `PYTHONPATH`.
pub fn for_children(
    job: &Job,
    working_folder: &Path,
    mut python_folders: Vec<PathBuf>,
) -> Result<Vec<(&'static str, OsString)>, Failure> {
    let (site, mut variables) = (&job.site, Vec::new());
    let is_debugged = job.terminal == Some(Terminal::Debug);
    // A folder with a colon in its name cannot be on the path, and a cache may be read-only. Imports then count as listings.
    if (job.is_watched || is_debugged)
        && let Ok(hook) = watching::hook_folder(&site.cache)
        && env::join_paths([&hook]).is_ok()
    {
        variables.push(("CKB_IMPORT_HOOK", hook.clone().into()));
        python_folders.insert(0, hook);
    }
    if !python_folders.is_empty() {
        let inherited = env::var_os("PYTHONPATH").filter(|path| !path.is_empty());
        python_folders.extend(inherited.iter().flat_map(env::split_paths));
        variables.push(("PYTHONPATH", env::join_paths(python_folders)?));
    }
    if is_debugged {
        variables.push(("CKB_DEBUG", "1".into()));
    }
    if job.is_watched {
        variables.push(("CKB_PROJECT", site.root.clone().into()));
        variables.push(("CKB_FOLDER", working_folder.into()));
        // uv would take the private folder for the project, and install that into the project's virtualenv.
        if env::var_os("UV_PROJECT").is_none() && !job.paths.changes_folder && site.root.join("pyproject.toml").exists()
        {
            variables.push(("UV_PROJECT", site.root.clone().into()));
        }
    }
    Ok(variables)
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
