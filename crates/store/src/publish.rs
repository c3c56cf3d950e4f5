//! Making files visible and durable.

use std::io;
use std::path::{Path, PathBuf};

use fs_err as fs;
use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;

use crate::failpoints::{between_failpoints, failpoint};

/// From this many files on, one sync of the file system is cheaper than one for each.
#[cfg(target_os = "linux")]
const SYNC_ALL_FROM: usize = 16;

/// Renames unless `to` exists, and says whether it did.
pub fn rename_new(from: &Path, to: &Path) -> io::Result<bool> {
    match between_failpoints(|| renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE)) {
        Ok(()) => Ok(true),
        Err(Errno::EXIST | Errno::NOTEMPTY) => Ok(false),
        // Network file systems lack the flag. For any other error, this names the paths.
        Err(_) if to.symlink_metadata().is_ok() => Ok(false),
        Err(_) => fs::rename(from, to).map(|()| true),
    }
}

/// Puts `from` in the place of `to`, leaving what was there at `from` or nowhere.
pub fn swap(from: &Path, to: &Path) -> io::Result<()> {
    if between_failpoints(|| renameat_with(CWD, from, CWD, to, RenameFlags::EXCHANGE)).is_ok() {
        return Ok(());
    }
    let is_folder = |path: &Path| path.symlink_metadata().is_ok_and(|found| found.is_dir());
    if to.symlink_metadata().is_ok() && (is_folder(from) || is_folder(to)) {
        fs::rename(to, from.with_extension("old"))?;
    }
    fs::rename(from, to)
}

/// Waits until files or folders, all on one file system, are on the disk.
pub fn sync(paths: &[PathBuf]) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    if paths.len() >= SYNC_ALL_FROM {
        return Ok(rustix::fs::syncfs(fs::File::open(&paths[0])?)?);
    }
    paths.iter().try_for_each(|path| fs::File::open(path)?.sync_all())
}

/// Removes a file, a link or a whole folder, read-only folders included.
pub fn remove(path: &Path) -> io::Result<()> {
    failpoint();
    if !fs::symlink_metadata(path)?.is_dir() {
        return fs::remove_file(path);
    }
    fs::remove_dir_all(path).or_else(|_| {
        fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(0o700))?;
        for entry in fs::read_dir(path)? {
            remove(&entry?.path())?;
        }
        fs::remove_dir(path)
    })
}
