//! Tells the paths whose reads count from those of the system, of installed software and of caches.

use std::collections::HashMap;
use std::env;
use std::ffi::OsStr;
use std::path::{Component, Path, PathBuf};
use std::sync::LazyLock;

const SYSTEM_FOLDERS: [&str; 24] = [
    "/usr",
    "/lib",
    "/etc",
    "/proc",
    "/sys",
    "/dev",
    "/bin",
    "/sbin",
    "/lib32",
    "/lib64",
    "/libx32",
    "/run",
    "/boot",
    "/snap",
    "/nix",
    "/gnu",
    "/selinux",
    "/var/cache",
    "/var/db",
    "/var/lock",
    "/var/run",
    "/var/lib/dpkg",
    "/var/lib/snapd",
    "/var/lib/sss",
];
/// Within those, these hold users' files.
const DATA_FOLDERS: [&str; 2] = ["/dev/shm", "/run/media"];
/// Each names caches, or installed software.
const FOLDER_VARIABLES: [&str; 22] = [
    "CARGO_HOME",
    "CUDA_HOME",
    "GOCACHE",
    "GOROOT",
    "HF_HOME",
    "IPYTHONDIR",
    "JAVA_HOME",
    "JUPYTER_RUNTIME_DIR",
    "LD_LIBRARY_PATH",
    "MPLCONFIGDIR",
    "NUMBA_CACHE_DIR",
    "PIP_CACHE_DIR",
    "PYENV_ROOT",
    "PYTHONPYCACHEPREFIX",
    "RUSTUP_HOME",
    "R_HOME",
    "TORCH_HOME",
    "UV_CACHE_DIR",
    "XDG_CACHE_HOME",
    "XDG_CONFIG_HOME",
    "XDG_DATA_HOME",
    "XDG_RUNTIME_DIR",
];
/// A folder that has a `bin` and one of these is an installation of Python, conda, Java, R, Rust, Spark or Homebrew.
const MARKS_OF_SOFTWARE: [&str; 8] = [
    "pyvenv.cfg",
    "conda-meta",
    "lib/pkgconfig/python3.pc",
    "lib/jvm.cfg",
    "lib/R/bin",
    "lib/rustlib",
    "bin/spark-class",
    "Cellar",
];

pub static HOME: LazyLock<Option<PathBuf>> =
    LazyLock::new(|| env::home_dir().and_then(|home| home.canonicalize().ok()).filter(|home| home.parent().is_some()));

/// Decides by the text of a path alone, since most of the calls of any program are about these.
pub struct Zones {
    root: PathBuf,
    /// Without those that hold the project, or are the project.
    named_by_variables: Vec<PathBuf>,
    software: HashMap<PathBuf, bool>,
}

impl Zones {
    pub fn new(root: &Path) -> Self {
        static NAMED: LazyLock<Vec<PathBuf>> = LazyLock::new(|| {
            let values = FOLDER_VARIABLES.iter().filter_map(env::var_os);
            values
                .flat_map(|value| Vec::from_iter(env::split_paths(&value)))
                .filter(|path| path.is_absolute())
                .collect()
        });
        let named_by_variables = NAMED.iter().filter(|folder| !root.starts_with(folder)).cloned().collect();
        Self { root: root.to_owned(), named_by_variables, software: HashMap::new() }
    }

    /// Whether it belongs to the machine, so that reading it is no part of a result. `path` has no `..`.
    pub fn is_system(&self, path: &Path) -> bool {
        if self.named_by_variables.iter().any(|folder| is_within(path, folder)) {
            return true;
        }
        if is_within(path, &self.root) {
            return false;
        }
        let is_in = |folders: &[&str]| folders.iter().any(|folder| is_within(path, Path::new(folder)));
        (is_in(&SYSTEM_FOLDERS) && !is_in(&DATA_FOLDERS)) || self.is_dot_file(path) || is_of_a_jvm(path)
    }

    fn is_dot_file(&self, path: &Path) -> bool {
        let Some(home) = HOME.as_deref() else { return false };
        let first = path.strip_prefix(home).ok().and_then(|inner| inner.iter().next());
        // A project that lies in such a folder may have its data beside it.
        first.is_some_and(|name| name.as_encoded_bytes().starts_with(b".") && !self.root.starts_with(home.join(name)))
    }

    /// Whether a folder that exists is a virtualenv or another installation.
    pub fn is_software(&mut self, folder: &Path) -> bool {
        if let Some(known) = self.software.get(folder) {
            return *known;
        }
        let has_users_files = self.root.starts_with(folder) || HOME.as_deref() == Some(folder);
        let is_software = !has_users_files
            && folder.join("bin").is_dir()
            && MARKS_OF_SOFTWARE.iter().any(|mark| folder.join(mark).exists());
        self.software.insert(folder.to_owned(), is_software);
        is_software
    }
}

/// Every JVM looks at what the others have left in the temporary folder.
fn is_of_a_jvm(path: &Path) -> bool {
    path.iter().nth(2).is_some_and(|name| name.as_encoded_bytes().starts_with(b"hsperfdata_"))
}

/// `Path::starts_with` for paths in normal form, at a fraction of its cost.
pub fn is_within(path: &Path, folder: &Path) -> bool {
    let rest = path.as_os_str().as_encoded_bytes().strip_prefix(folder.as_os_str().as_encoded_bytes());
    matches!(rest, Some([] | [b'/', ..]))
}

/// The folder of Python packages that a path lies in, and the rest of the path.
pub fn in_site_packages(path: &Path) -> Option<(&Path, &Path)> {
    let is_site = |name: &OsStr| name == "site-packages" || name == "dist-packages";
    let folder = path.ancestors().filter(|above| above.file_name().is_some_and(is_site)).last()?;
    Some((folder, path.strip_prefix(folder).ok()?))
}

/// Resolves `.` and `..` by the text alone.
pub fn normalized(path: &Path) -> PathBuf {
    let mut normal = PathBuf::with_capacity(path.as_os_str().len());
    for part in path.components() {
        if part == Component::ParentDir {
            normal.pop();
        } else {
            normal.push(part);
        }
    }
    normal
}
