//! Asks an interpreter what it has installed, and remembers the answer while the files that it
//! came from are unchanged, so that a build with nothing to do starts no Python.

use std::env;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ckb_model::{Digest, Encoder};
use ckb_plan::{PythonEnvironment, absolute_python_path};
use ckb_store::Store;
use fs_err as fs;
use serde::Deserialize;

const SCRIPT: &str = include_str!("../../../python/ckb/_probe.py");
const MARK: &str = "ckb-probe:";
/// These change which interpreter a name leads to, or what it can import.
const VARIABLES: [&str; 7] = [
    "PYTHONHOME",
    "PYTHONNOUSERSITE",
    "PYTHONUSERBASE",
    "HOME",
    "PYENV_VERSION",
    "ASDF_PYTHON_VERSION",
    "MISE_PYTHON_VERSION",
];
const VERSION_FILES: [&str; 3] = [".python-version", ".tool-versions", "mise.toml"];
const CLOCK_GRAIN: Duration = Duration::from_millis(20);

#[derive(Deserialize)]
struct Answer {
    watched_files: Vec<PathBuf>,
    watched_folders: Vec<PathBuf>,
    environment: PythonEnvironment,
}

/// What an interpreter has installed, or why it cannot say.
pub fn probe(store: &Store, root: &Path, interpreter: &Path) -> Result<PythonEnvironment, String> {
    let mut question = Encoder::new("ckb probe 1");
    question
        .field(SCRIPT)
        .field(interpreter.as_os_str().as_encoded_bytes())
        .field(absolute_python_path().as_encoded_bytes());
    for name in VARIABLES {
        question.field(env::var_os(name).unwrap_or_default().as_encoded_bytes());
    }
    let topic = format!("python {}", question.finish());
    if let Ok(Some(note)) = store.note(&topic)
        && let Some((noted, text)) = note.split_once(' ')
        && let Ok(answer) = serde_json::from_str::<Answer>(text)
        && fingerprint(&answer, root, interpreter).0.to_string() == noted
    {
        return Ok(answer.environment);
    }
    let started = SystemTime::now() - CLOCK_GRAIN;
    let text = ask(root, interpreter)?;
    let answer: Answer = serde_json::from_str(&text).map_err(|cause| cause.to_string())?;
    let (digest, last_change) = fingerprint(&answer, root, interpreter);
    // An install that overlapped the question may be missing from the answer.
    if last_change < started {
        let _ = store.set_note(&topic, &format!("{digest} {text}"));
    }
    Ok(answer.environment)
}

fn ask(root: &Path, interpreter: &Path) -> Result<String, String> {
    let mut command = Command::new(interpreter);
    command.args(["-c", SCRIPT]).env("PYTHONPATH", absolute_python_path()).current_dir(root).stdin(Stdio::null());
    let output = command.output().map_err(|cause| cause.to_string())?;
    let (stdout, stderr) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    let answer = stdout.lines().find_map(|line| line.strip_prefix(MARK)).map(str::to_owned);
    answer.ok_or_else(|| {
        stderr.lines().last().map_or_else(|| format!("it gave no answer ({})", output.status), str::to_owned)
    })
}

/// A digest of the state of every file that the answer rests on, and when the last one changed.
fn fingerprint(answer: &Answer, root: &Path, interpreter: &Path) -> (Digest, SystemTime) {
    let mut paths = answer.watched_files.clone();
    paths.push(interpreter.to_owned());
    // A version manager's shim is a script that picks the interpreter by such files.
    if let Some(manager) = interpreter.parent().filter(|folder| folder.ends_with("shims")).and_then(Path::parent) {
        let folders = root.ancestors().map(Path::to_owned).chain(env::home_dir());
        paths.extend(folders.flat_map(|folder| VERSION_FILES.map(|name| folder.join(name))));
        paths.push(manager.join("version"));
    }
    for entry in answer.watched_folders.iter().flat_map(fs::read_dir).flatten().flatten() {
        let path = entry.path();
        match path.extension().and_then(|extension| extension.to_str()) {
            Some("dist-info") => paths.push(path.join("METADATA")),
            Some("egg-info") if path.is_dir() => paths.push(path.join("PKG-INFO")),
            Some("egg-info" | "pth" | "egg-link") => paths.push(path),
            _ => {}
        }
    }
    paths.sort();
    let (mut encoder, mut last_change) = (Encoder::new("ckb python files 1"), UNIX_EPOCH);
    for (path, found) in paths.iter().filter_map(|path| Some((path, fs::metadata(path).ok()?))) {
        let changed = Duration::new(found.ctime().unsigned_abs(), found.ctime_nsec().try_into().unwrap_or(0));
        encoder
            .field(path.as_os_str().as_encoded_bytes())
            .field(found.ino().to_le_bytes())
            .field(changed.as_nanos().to_le_bytes());
        last_change = last_change.max(UNIX_EPOCH + changed);
    }
    (encoder.finish(), last_change)
}
