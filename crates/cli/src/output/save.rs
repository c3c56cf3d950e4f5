//! Writes a file that the user asked for. One that ckb did not write is replaced only on their word.

use std::path::Path;

use ckb_engine::Failure;
use ckb_store::Scan;
use fs_err as fs;

use crate::Result;
use crate::project::Session;

/// `write` gets a path beside `path`, so that nobody sees half a file.
pub fn save(session: &Session, path: &Path, is_forced: bool, write: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    let (store, path) = (session.project.cache.store, session.folder.join(path));
    let (topic, shown) = (format!("saved at {}", path.display()), path.display());
    let digest = |path: &Path| store.scan(path, Scan::Exactly).map(|found| found.digest().to_string());
    let folder = path.parent().unwrap_or(&path);
    let is_inside = |other: &Path| {
        folder.ancestors().find_map(|above| above.canonicalize().ok()).is_some_and(|real| real.starts_with(other))
    };
    if is_inside(store.root()) {
        return Err(Failure::new(format!("{shown} is in the cache")).hint("choose another place").into());
    } else if path.is_dir() && !path.is_symlink() {
        return Err(Failure::new(format!("{shown} is a folder")).hint("name a path that is not there yet").into());
    } else if path.symlink_metadata().is_ok()
        && !is_forced
        && (path.is_symlink() || store.note(&topic)? != Some(digest(&path)?))
    {
        let failure = Failure::new(format!("{shown} exists, and ckb did not write it there, or it has been edited"));
        return Err(failure.hint("choose another name, or replace it with --force").into());
    }
    fs::create_dir_all(folder)?;
    let holder = tempfile::Builder::new().prefix(".ckb-").tempdir_in(folder)?;
    let draft = holder.path().join(path.file_name().unwrap_or_default());
    write(&draft)?;
    store.set_note(&topic, &digest(&draft)?)?;
    Ok(fs::rename(draft, &path)?)
}
