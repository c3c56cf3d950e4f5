//! A project in a temporary folder, and the means to count what really ran in it.
//!
//! A stage counts itself by appending a line to the file `$RUNS`, which lies outside the project.
//! `ran NAME` in shell and `RAN(NAME)` in Python are short for that. A SQL stage cannot, so it selects `random()`.

use std::cell::Cell;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::rc::Rc;
use std::time::{Duration, Instant};

use fs_err as fs;
use serde_json::Value;

pub const NOTHING: [&str; 0] = [];

pub struct Project {
    pub root: PathBuf,
    /// The folder around the project.
    pub outside: PathBuf,
    pub env: Vec<(String, String)>,
    runs: PathBuf,
    runs_seen: Rc<Cell<usize>>,
    _folder: tempfile::TempDir,
}

#[derive(Debug)]
pub struct Output {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The virtualenv with the pinned packages, or the one that `CKB_TEST_VENV` names, for another Python or PySpark.
pub fn virtualenv() -> PathBuf {
    let folder = repository().join(std::env::var("CKB_TEST_VENV").as_deref().unwrap_or(".venv"));
    assert!(folder.join("bin/python").exists(), "run the tests with tests/run, which makes .venv");
    folder
}

pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_so() {
        assert!(started.elapsed() < Duration::from_secs(180), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

impl Project {
    pub fn new(pipeline: &str) -> Self {
        Self::named("project", pipeline)
    }

    pub fn named(name: &str, pipeline: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let outside = fs::canonicalize(folder.path()).unwrap();
        let project = Self {
            root: outside.join(name),
            runs: outside.join("runs"),
            outside,
            env: Vec::new(),
            runs_seen: Rc::default(),
            _folder: folder,
        };
        project.write("ckb.yaml", pipeline);
        project
    }

    /// A copy of an example, with nothing built.
    pub fn example(name: &str) -> Self {
        let project = Self::new("").with_packages();
        let from = repository().join("examples").join(name).join(".");
        assert!(Command::new("cp").arg("-RL").arg(from).arg(&project.root).status().unwrap().success());
        for built in [".ckb", "out"] {
            let _ = fs::remove_dir_all(project.root.join(built));
        }
        project
    }

    /// Another project with the same variables and the same count of runs, and so the same keys.
    pub fn colleague(&self, pipeline: &str) -> Self {
        Self {
            env: self.env.clone(),
            runs: self.runs.clone(),
            runs_seen: self.runs_seen.clone(),
            ..Self::new(pipeline)
        }
    }

    pub fn with_packages(self) -> Self {
        self.with_env("VIRTUAL_ENV", virtualenv().to_str().unwrap())
    }

    pub fn with_env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.into(), value.into()));
        self
    }

    pub fn with(self, path: &str, text: &str) -> Self {
        self.write(path, text);
        self
    }

    /// Text that starts with a line break loses that and its common indentation.
    pub fn write(&self, path: &str, text: &str) {
        let mut text = text.to_owned();
        if let Some(block) = text.strip_prefix('\n') {
            let margin = block.len() - block.trim_start_matches(' ').len();
            text =
                block.trim_end().lines().map(|line| format!("{}\n", line.get(margin..).unwrap_or_default())).collect();
        }
        self.write_bytes(path, expand_counters(&text).as_bytes());
    }

    pub fn write_bytes(&self, path: &str, bytes: &[u8]) {
        let path = self.root.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }

    pub fn write_program(&self, path: &str, text: &str) {
        self.write(path, text);
        fs::set_permissions(self.root.join(path), PermissionsExt::from_mode(0o755)).unwrap();
    }

    pub fn read(&self, path: &str) -> String {
        fs::read_to_string(self.root.join(path)).unwrap()
    }

    #[track_caller]
    pub fn edit(&self, path: &str, old: &str, new: &str) {
        let text = self.read(path);
        assert!(text.contains(old), "{path} has no {old:?}");
        self.write_bytes(path, text.replacen(old, &expand_counters(new), 1).as_bytes());
    }

    pub fn exists(&self, path: &str) -> bool {
        self.root.join(path).symlink_metadata().is_ok()
    }

    pub fn program(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        for name in ["CKB_CACHE_DIR", "CKB_REMOTE", "VIRTUAL_ENV", "PYTHONPATH", "TZ", "CLICOLOR_FORCE", "NO_COLOR"] {
            command.env_remove(name);
        }
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("AWS_") || name.starts_with("HADOOP_")) {
            command.env_remove(name);
        }
        let binary_folder = Path::new(env!("CARGO_BIN_EXE_ckb")).parent().unwrap().display();
        command.env("PATH", format!("{binary_folder}:{}", std::env::var("PATH").unwrap()));
        // pip must not reach for an index, whatever a stage asks of it.
        command.env("RUNS", &self.runs).env("OUTSIDE", &self.outside).env("PIP_NO_INDEX", "1");
        command.env("SPARK_LOCAL_IP", "127.0.0.1").env("SPARK_LOCAL_HOSTNAME", "localhost");
        // These JVMs end before the optimizing compiler or a parallel collector could pay for the cores that they take.
        for name in ["SPARK_SUBMIT_OPTS", "SPARK_DAEMON_JAVA_OPTS", "SPARK_LAUNCHER_OPTS"] {
            command.env(name, "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC");
        }
        command.envs(self.env.iter().cloned()).current_dir(&self.root);
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn spawn(&self, arguments: &[&str]) -> Child {
        self.program(env!("CARGO_BIN_EXE_ckb")).args(arguments).spawn().unwrap()
    }

    pub fn ckb(&self, arguments: &[&str]) -> Output {
        Output::of(self.spawn(arguments))
    }

    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        Output::of(self.program("bash").args(["-e", "-c", script]).spawn().unwrap()).ok().stdout
    }

    /// Commits all that git does not ignore, in a repository that is made if need be.
    pub fn commit(&self) {
        self.shell(
            "git init -q -b main; git add -A; git -c user.name=test -c user.email=test@example.invalid commit -qm edit",
        );
    }

    /// Runs Python with the pinned packages, and returns what it printed.
    #[track_caller]
    pub fn python(&self, code: &str) -> String {
        self.write("../script.py", code);
        let mut command = self.program(virtualenv().join("bin/python"));
        Output::of(command.arg(self.outside.join("script.py")).spawn().unwrap()).ok().stdout
    }

    /// The same, with the package `ckb` importable and imported.
    #[track_caller]
    pub fn python_with_ckb(&self, code: &str) -> String {
        self.write("../user.py", code);
        let package = repository().join("python");
        self.python(&format!("import sys; sys.path.append({package:?}); import ckb; exec(open('../user.py').read())"))
    }

    /// The JSON value of a stage, after building it.
    #[track_caller]
    pub fn value(&self, stage: &str) -> Value {
        self.ckb(&["build", stage, "--json"]).ok().json()["targets"][stage]["value"].clone()
    }

    /// Builds, and returns the stages that really ran.
    #[track_caller]
    pub fn build(&self, arguments: &[&str]) -> Vec<String> {
        self.ckb(&[&["build"], arguments].concat()).ok();
        self.ran()
    }

    /// The stages that have run since this was last asked, sorted.
    pub fn ran(&self) -> Vec<String> {
        let text = fs::read_to_string(&self.runs).unwrap_or_default();
        let mut lines: Vec<String> = text.lines().map(str::to_owned).collect();
        lines.drain(..self.runs_seen.replace(lines.len()));
        lines.sort();
        lines
    }

    #[track_caller]
    pub fn csv(&self, name: &str, arguments: &[&str]) -> String {
        self.ckb(&[&["show", name, "--format", "csv"], arguments].concat()).ok().stdout
    }

    #[track_caller]
    pub fn cached_path(&self, stage: &str) -> PathBuf {
        self.ckb(&["path", stage]).ok().stdout.trim_end().into()
    }

    /// A line for each stage: its name, its status and its reasons.
    #[track_caller]
    pub fn status(&self, arguments: &[&str]) -> Vec<String> {
        self.ckb(&[&["status", "--json"], arguments].concat()).ok().stages()
    }
}

fn expand_counters(text: &str) -> String {
    let mut text = text.to_owned();
    while let Some((before, rest)) = text.split_once("RAN(") {
        let (name, after) = rest.split_once(')').unwrap();
        text = format!("{before}open(__import__('os').environ['RUNS'], 'a').write(f'{name}\\n'){after}");
    }
    let mut parts = text.split("ran ");
    let mut expanded = parts.next().unwrap().to_owned();
    for part in parts {
        let (name, rest) = part.split_at(part.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(part.len()));
        expanded += &format!("echo {name} >> \"$RUNS\"{rest}");
    }
    expanded
}

impl Output {
    pub fn of(child: Child) -> Self {
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        self.exits(0)
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "stdout:\n{}\nstderr:\n{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.stderr.contains(text), "no {text:?} in:\n{}", self.stderr);
        self
    }

    #[track_caller]
    pub fn prints(self, text: &str) -> Self {
        assert!(self.stdout.contains(text), "no {text:?} in:\n{}", self.stdout);
        self
    }

    #[track_caller]
    pub fn never_says(self, text: &str) -> Self {
        assert!(!self.stderr.contains(text), "{text:?} in:\n{}", self.stderr);
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error} in:\n{}", self.stdout))
    }

    pub fn stages(&self) -> Vec<String> {
        let line = |stage: &Value| {
            let reasons: Vec<&str> =
                stage["reasons"].as_array().unwrap().iter().map(|reason| reason.as_str().unwrap()).collect();
            format!("{} {} {}", stage["name"].as_str().unwrap(), stage["status"].as_str().unwrap(), reasons.join("; "))
                .trim_end()
                .to_owned()
        };
        self.json()["stages"].as_array().unwrap().iter().map(line).collect()
    }
}
