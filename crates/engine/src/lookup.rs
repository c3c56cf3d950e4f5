//! Finds the record that serves for a recipe.

use ckb_model::Key;
use ckb_store::Record;

use crate::acceptance_mark::marked;
use crate::recipe::Keyed;
use crate::upgrade;
use crate::{Project, Result};

/// The record that serves for a recipe, and the key that it is under.
pub(crate) fn record_for(project: &Project, key: Key, keyed: &Keyed) -> Result<Option<(Key, Record)>> {
    if let Some(record) = project.cache.store.record(key)? {
        return Ok(Some((key, record)));
    }
    let accepted = marked(&keyed.recipe, project.cache.store).key();
    if let Some(record) = project.cache.store.record(accepted)? {
        return Ok(Some((accepted, record)));
    }
    if let Some(found) = upgrade::upgraded_record(project, keyed)? {
        return Ok(Some(found));
    }
    match project.cache.on_remote(|remote| remote.record(key)).flatten() {
        Some(record) => Ok(Some((key, record))),
        None => upgrade::upgraded_shared_record(project, keyed),
    }
}
