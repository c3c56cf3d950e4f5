//! A stage that promises no order, and gives the same rows again, keeps the result that it had.

use ckb_engine::{Failure, Job, Produced};
use ckb_model::{Form, Object};
use ckb_sql::workspace;
use ckb_table::Table;

use crate::tables::{files_of, stored_table};

/// `None` also if they cannot be compared.
pub fn earlier_with_same_rows(job: &Job, Produced { bytes, form, on_cluster, .. }: &Produced) -> Option<Object> {
    let compare = || {
        let Some(earlier) = job.earlier_result()? else { return Ok(None) };
        let is_comparable = (*form, earlier.form) == (Form::Table, Form::Table)
            && on_cluster.is_none()
            && earlier.on_cluster.is_none()
            && earlier.object.shape == bytes.object.shape
            && earlier.object != bytes.object;
        let Some(old) = is_comparable.then(|| stored_table(job.project, &earlier)).transpose()?.flatten() else {
            return Ok(None);
        };
        let new =
            Table::of(files_of(job.project.cache.store, &bytes.content, &bytes.path, &bytes.path, &bytes.path)?, None)?;
        let scratch = job.project.cache.store.scratch()?;
        let (workspace, interrupt) = (workspace(scratch.path()), job.project.cache.interrupt);
        let is_same = old.row_count(workspace)? == new.row_count(workspace)?
            && old.dress_digest(None, workspace)? == new.dress_digest(None, workspace)?
            && old.unordered_digest(workspace, interrupt)? == new.unordered_digest(workspace, interrupt)?;
        Ok::<_, Failure>(is_same.then_some(earlier.object))
    };
    compare().ok().flatten()
}
