//! A stage that promises no order, and gives the same rows again, keeps the result that it had.

use ckb_model::{Form, StageResult};
use ckb_sql::workspace;
use ckb_store::Admitted;
use ckb_table::Table;

use super::{files_of, stored_table};
use crate::{Cache, Failure};

/// Whether the table `new` has other bytes than an earlier result, and yet the same rows.
pub fn has_rows_of(cache: Cache, new: &Admitted, earlier: &StageResult) -> Result<bool, Failure> {
    let is_comparable = earlier.form == Form::Table
        && earlier.on_cluster.is_none()
        && earlier.object.shape == new.object.shape
        && earlier.object != new.object;
    if !is_comparable {
        return Ok(false);
    }
    let Some(old) = stored_table(cache, earlier)? else { return Ok(false) };
    let new = Table::of(files_of(cache.store, &new.content, &new.path, &new.path, &new.path)?, None)?;
    let scratch = cache.store.scratch()?;
    let workspace = workspace(scratch.path());
    Ok(old.row_count(workspace)? == new.row_count(workspace)?
        && old.metadata_digest(None, workspace)? == new.metadata_digest(None, workspace)?
        && old.unordered_digest(workspace, cache.interrupt)? == new.unordered_digest(workspace, cache.interrupt)?)
}
