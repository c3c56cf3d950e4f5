//! The files of a table that the cache, or a cluster, already has as Parquet.

use std::path::{Path, PathBuf};

use ckb_model::{StageResult, TableFormat};
use ckb_store::{Content, Presence, Store};
use ckb_table::{RemoteFile, Table, TableFile};

use crate::{Cache, Failure};

/// The files of `content`, which is really at `real` and is known as `at`, in a table at `base`.
pub fn files_of(
    store: &Store,
    content: &Content,
    real: &Path,
    at: &Path,
    base: &Path,
) -> Result<Vec<TableFile>, Failure> {
    let file = |(path, content): (PathBuf, &Content)| {
        let shown: PathBuf = at.iter().chain(path.strip_prefix(real).unwrap_or(&path)).collect();
        let inner = shown.strip_prefix(base).unwrap_or(&shown).to_owned();
        let place = path.is_relative().then(|| store.place_of(&path.to_string_lossy())).transpose()?;
        let remote = place.map(|place| RemoteFile { store: place.store, path: place.path, size: content.size() });
        Ok(TableFile { inner, shown: if remote.is_some() { path.clone() } else { shown }, path, remote })
    };
    content.leaves(real).into_iter().map(file).collect()
}

/// A result that is a table, whatever made it. `None` if its bytes are gone.
pub fn stored_table(cache: Cache, result: &StageResult) -> Result<Option<Table>, Failure> {
    let Presence::Whole(content) = cache.presence(result)? else { return Ok(None) };
    let path = cache.location(result);
    Ok(Some(Table::of(files_of(cache.store, &content, &path, &path, &path)?, None)?))
}

/// The Parquet table at the path `inside` of a result. `None` if nothing is there, or the result's bytes are gone.
pub fn stored_member(cache: Cache, result: &StageResult, inside: &Path) -> Result<Option<Table>, Failure> {
    let Presence::Whole(content) = cache.presence(result)? else { return Ok(None) };
    let root = cache.location(result);
    // Joining an empty path would add a slash.
    let base: PathBuf = root.iter().chain(inside).collect();
    let mut files = files_of(cache.store, &content, &root, &root, &base)?;
    files.retain(|file| file.path.starts_with(&base));
    if files.is_empty() {
        return Ok(None);
    }
    Ok(Some(Table::of(files, Some(TableFormat::Parquet))?))
}
