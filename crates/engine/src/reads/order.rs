//! Whether a Python or R stage that asked for the times of files may have used them.
//!
//! Both ask whenever they test for a file, as in `path.is_file()`. If that counted, the stage would run again in
//! every fresh clone, where the files have another order.

use std::path::Path;

use ckb_model::suffix_of;
use ckb_plan::Action;
use fs_err as fs;

const CODE_SUFFIXES: [&str; 6] = [".py", ".r", ".rmd", ".qmd", ".ipynb", ".sh"];
const SIGNS: [&str; 10] =
    ["mtime", "ctime", "birthtime", "stat(", "file.info", "file_info", "dir_info", "modifi", "latest", "newest"];

/// `files` are those that the stage is made of, or has read.
pub fn may_use_times(action: &Action, files: impl Iterator<Item = impl AsRef<Path>>) -> bool {
    let has_sign = |text: &str| SIGNS.iter().any(|sign| text.contains(sign));
    let mut code = files.filter(|path| CODE_SUFFIXES.contains(&suffix_of(path.as_ref()).as_str()));
    matches!(action, Action::Run { command } if has_sign(command))
        || code.any(|path| fs::read(path.as_ref()).is_ok_and(|bytes| has_sign(&String::from_utf8_lossy(&bytes))))
}
