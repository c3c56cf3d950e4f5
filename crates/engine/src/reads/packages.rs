//! Installed Python and R packages, which are read by their names and versions.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ckb_model::{Fact, Read};
use ckb_plan::PythonEnvironment;
use ckb_sandbox::{ABSENT, ProjectFiles};
use fs_err as fs;

use crate::{Project, probe};

/// Every interpreter of an environment loads these as it starts, whatever it goes on to do.
const STARTUP_MODULES: [&str; 6] =
    ["_distutils_hack", "_virtualenv", "__editable__", "sitecustomize", "usercustomize", "__pycache__"];

fn environment(project: &Project) -> Arc<PythonEnvironment> {
    let pipeline = project.pipeline;
    pipeline.python_environment(&|python| probe(project.cache.store, &pipeline.root, python))
}

/// The reads that stand for opening these entries of a folder of packages.
pub fn reads_of(project: &Project, files: &ProjectFiles, folder: &Path, entries: &BTreeSet<String>) -> Vec<Read> {
    let is_of_startup =
        |entry: &str| entry.ends_with(".pth") || STARTUP_MODULES.iter().any(|name| entry.starts_with(name));
    let entries = Vec::from_iter(entries.iter().filter(|entry| !is_of_startup(entry) && folder.join(entry).exists()));
    let Some(folder) = fs::canonicalize(folder).ok().filter(|_| !entries.is_empty()) else { return Vec::new() };
    let environment = environment(project);
    let mut own_folders = environment.early_folders.iter().chain(&environment.late_folders);
    let is_own = own_folders.any(|own| fs::canonicalize(own).is_ok_and(|own| own == folder));
    let (installed, mut reads) = (distributions(&folder), Vec::new());
    for entry in entries {
        let module = entry.split('.').next().unwrap_or_default();
        let mut names = match name_and_version(entry) {
            Some((name, _)) => vec![name],
            None if is_own => environment.providers(module).map(|(name, _)| name.clone()).collect(),
            None => Vec::new(),
        };
        if names.is_empty() {
            names = providers(&installed, entry, module);
        }
        if names.is_empty() {
            reads.push(Read::Content(files.name_of(&folder.join(entry))));
        }
        for name in names {
            let place = (!is_own || !environment.packages.contains_key(&name)).then(|| files.name_of(&folder));
            reads.push(Read::Package(name, place));
        }
    }
    reads
}

fn providers(installed: &BTreeMap<String, (String, PathBuf)>, entry: &str, module: &str) -> Vec<String> {
    if installed.contains_key(&normalized(module)) {
        return vec![normalized(module)];
    }
    let lists_it = |metadata: &Path| {
        let listed =
            ["RECORD", "top_level.txt"].map(|name| fs::read_to_string(metadata.join(name)).unwrap_or_default());
        listed
            .iter()
            .flat_map(|text| text.lines())
            .any(|line| line.split(['/', ',']).next().is_some_and(|first| first == entry || first == module))
    };
    installed.iter().filter(|(_, (_, metadata))| lists_it(metadata)).map(|(name, _)| name.clone()).collect()
}

/// Of a package in a folder, or else of the one that the project's interpreter finds.
pub fn version(project: &Project, name: &str, folder: Option<PathBuf>) -> Fact {
    let version = match folder {
        Some(folder) => distributions(&folder).remove(name).map(|(version, _)| version),
        None => environment(project).packages.get(name).map(|package| package.version.clone()),
    };
    version.as_deref().unwrap_or(ABSENT).into()
}

pub fn r_version(package: &Path) -> Fact {
    let description = fs::read(package.join("DESCRIPTION")).unwrap_or_default();
    let text = String::from_utf8_lossy(&description);
    // One from a repository keeps its version from commit to commit.
    let fields = text.lines().filter_map(|line| line.strip_prefix("Version:").or(line.strip_prefix("RemoteSha:")));
    let fields = Vec::from_iter(fields.map(str::trim));
    if fields.is_empty() { ABSENT.into() } else { fields.join(" ").into() }
}

/// The version and the metadata folder of each package, by its name.
fn distributions(folder: &Path) -> BTreeMap<String, (String, PathBuf)> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let describe = |entry: fs::DirEntry| {
        let (name, version) = name_and_version(entry.file_name().to_str()?)?;
        Some((name, (version, entry.path())))
    };
    entries.filter_map(describe).collect()
}

/// From a name such as `scikit_learn-1.9.1.dist-info`.
fn name_and_version(entry: &str) -> Option<(String, String)> {
    let stem = entry.strip_suffix(".dist-info").or(entry.strip_suffix(".egg-info"))?;
    let (name, version) = stem.split_once('-').unwrap_or((stem, ""));
    Some((normalized(name), version.to_owned()))
}

fn normalized(name: &str) -> String {
    Vec::from_iter(name.split(['-', '_', '.', ' ']).filter(|word| !word.is_empty())).join("-").to_lowercase()
}
