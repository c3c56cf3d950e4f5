//! Starts a module of the embedded worker package.

use std::process::Command;

use ckb_engine::{Failure, Host, Job};
use ckb_store::Scratch;
use fs_err as fs;

use crate::environment;

macro_rules! worker_files {
    ($($name:literal),*) => { &[$(($name, include_str!(concat!("../../../../python/ckb/_worker/", $name)))),*] };
}
const WORKER: &[(&str, &str)] = worker_files!(
    "__init__.py",
    "arguments.py",
    "channel.py",
    "column_names.py",
    "config_hook.py",
    "errors.py",
    "import_hook.py",
    "outs.py",
    "pandas_parquet.py",
    "pandas_supplement.py",
    "pandas_tables.py",
    "probes.py",
    "results.py",
    "server.py",
    "shelf.py",
    "spark.py",
    "spark_errors.py",
    "spark_files.py",
    "spark_host.py",
    "spark_models.py",
    "spark_pandas.py",
    "spark_paths.py",
    "spark_tables.py",
    "spark_view.py",
    "stage.py",
    "tables.py",
    "threads.py",
    "usage.py",
    "watch.py"
);
const LAUNCHER: &str = "import sys
sys.path[:] = [sys.argv[1], *filter(None, sys.path)]
module = __import__('_ckb_worker.' + sys.argv[2], fromlist=['main'])
del sys.path[0]
module.main()";

/// A command that calls `module.main()`, and the folder that it works in, which must outlive it.
pub fn worker(job: &Job, host: &dyn Host, module: &str) -> Result<(Command, Scratch), Failure> {
    let files = host.scratch()?;
    let package = files.path().join("_ckb_worker");
    fs::create_dir(&package)?;
    WORKER.iter().try_for_each(|(name, text)| fs::write(package.join(name), text))?;
    let python = job.site.python.as_ref().ok_or_else(|| Failure::new("no Python interpreter was found"))?;
    let mut command = Command::new(python);
    command.args(["-u", "-c", LAUNCHER]).arg(files.path()).arg(module).current_dir(files.path());
    environment::prepare(&mut command, job);
    command.env("PYTHONPATH", ckb_plan::absolute_python_path());
    Ok((command, files))
}
