//! Whether a run finds a folder at its `out`, as the same command would by hand.
//!
//! A folder that is there only because a result was placed does not count. A command that worked on the first
//! build, such as `cp -r plots "$out"`, must do the same on the second.

use std::path::Path;

use ckb_sandbox::OutFolder;
use ckb_store::{Result, Store};
use fs_err as fs;

pub(crate) fn folder_at(store: &Store, root: &Path, out: &Path) -> Result<Option<OutFolder>> {
    if !root.join(out).is_dir() {
        return Ok(None);
    }
    // The user's folder makes way for the first result, so that it was theirs must be remembered.
    let topic = format!("folder {} in {}", out.display(), store.project_name());
    let noted = store.note(&topic)?.and_then(|text| serde_json::from_str(&text).ok());
    let is_empty = fs::read_dir(root.join(out))?.next().is_none();
    let found = if store.has_keepers(out)? || (is_empty && !store.is_ours(out)?) {
        OutFolder::Prepared
    } else if noted.is_some() || store.is_ours(out)? {
        return Ok(noted);
    } else {
        OutFolder::Used
    };
    if noted != Some(found) {
        store.set_note(&topic, &serde_json::json!(found).to_string())?;
    }
    Ok(Some(found))
}
