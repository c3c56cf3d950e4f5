//! Turns what a stage left behind into something that can stand alone and never change.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use ckb_model::{Object, Shape, suffix_of};
use fs_err as fs;
use fs_err::os::unix::fs::symlink;

use crate::content::{list, read_whole};
use crate::{Content, Error, Modes, Result, Scan, Scratch, Store, copy_content, publish, stat_cache};

/// Bytes that are hashed and read-only, and enter the cache with their record.
pub struct Admitted {
    pub object: Object,
    pub content: Content,
    pub path: PathBuf,
    _holder: Arc<Scratch>,
}

impl Store {
    /// Takes over `path`, which lies in `holder`.
    pub fn admit(&self, path: &Path, holder: impl Into<Arc<Scratch>>) -> Result<Admitted> {
        let holder = holder.into();
        let mut path = path.to_owned();
        let name = path.file_name().unwrap_or_default().to_owned();
        // The stage may have made the result's parent a link to a folder that is not ours.
        if !fs::canonicalize(path.parent().unwrap_or(&path))?.starts_with(holder.path()) {
            let own = tempfile::tempdir_in(holder.path())?.keep();
            symlink(&path, own.join(&name))?;
            path = own.join(name);
        }
        let mut files = Vec::new();
        detach(&path, &path, holder.path(), &mut files)?;
        stat_cache::backdate(&files)?;
        let content = read_whole(&path)?;
        let shape = content.shape();
        let suffix = if shape == Shape::Folder { String::new() } else { suffix_of(&path) };
        let object = Object { digest: content.digest(), shape, suffix, size: content.size() };
        Ok(Admitted { object, content, path, _holder: holder })
    }
}

/// Cuts every tie from `path` to files outside `result`, makes its files read-only, and adds them to `files`.
/// Folders stay writable, so that `rm -r .ckb` works.
fn detach(path: &Path, result: &Path, spare_room: &Path, files: &mut Vec<PathBuf>) -> Result<()> {
    let mut found = fs::symlink_metadata(path)?;
    if found.is_symlink() && path != result && keep_inner_link(path, result)? {
        return Ok(());
    }
    // A second hard link may be the user's own file, whose mode and time are not ours to set.
    if found.is_symlink() || (found.is_file() && found.nlink() > 1) {
        if !path.exists() {
            return Err(Error::BrokenLink(path.to_owned(), fs::read_link(path)?));
        }
        let copy = spare_room.join("detached");
        copy_content(&list(path, Scan::Skipping(&|_, _| false), &[])?, path, &copy, Modes::Plain, &|_| false)?;
        publish::remove(path)?;
        fs::rename(&copy, path)?;
        found = fs::symlink_metadata(path)?;
    }
    if found.is_dir() {
        if found.mode() & 0o700 != 0o700 {
            fs::set_permissions(path, PermissionsExt::from_mode(found.mode() | 0o700))?;
        }
        let entries: Vec<_> = fs::read_dir(path)?.collect::<std::io::Result<_>>()?;
        entries.iter().try_for_each(|entry| detach(&entry.path(), result, spare_room, files))
    } else if found.is_file() {
        fs::set_permissions(path, PermissionsExt::from_mode(found.mode() & 0o555 | 0o400))?;
        files.push(path.to_owned());
        Ok(())
    } else {
        Err(Error::SpecialFile(path.to_owned()))
    }
}

/// Says whether the link leads to a place in `result`, and makes sure that it still will once
/// the result has moved.
fn keep_inner_link(link: &Path, result: &Path) -> Result<bool> {
    let written = fs::read_link(link)?;
    let folder = link.parent().unwrap_or(result);
    let Ok(target) = fs::canonicalize(link) else {
        return Ok(written.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir)));
    };
    if !target.starts_with(fs::canonicalize(result)?) {
        return Ok(false);
    }
    let depth = folder.strip_prefix(result).map_or(0, |inner| inner.components().count());
    let climbs = written.components().filter(|part| *part == Component::ParentDir).count();
    if written.is_absolute() || climbs > depth {
        let relative = pathdiff::diff_paths(&target, fs::canonicalize(folder)?).unwrap_or(target);
        fs::remove_file(link)?;
        symlink(Path::new(".").join(relative), link)?;
    }
    Ok(true)
}
