//! What ckb itself makes of an input, such as a parsed table or a download.

use std::path::Path;
use std::time::{Duration, Instant};

use ckb_model::{Form, Recipe, StageResult};
use ckb_store::NewRecord;

use crate::{Failure, JobInput, Project};

impl Project<'_> {
    /// What `write` makes of an input, named as `like` is, with the details that it returns. It is called only
    /// if the cache lacks that, and by one process at a time.
    pub fn made_once(
        &self,
        recipe: &Recipe,
        form: Form,
        input: &JobInput,
        like: &Path,
        write: impl FnOnce(&Path) -> Result<Option<serde_json::Value>, Failure>,
    ) -> Result<StageResult, Failure> {
        let store = self.store;
        let _lock = loop {
            let lock = store.try_lock(recipe.key());
            if let Some(result) = self.whole_result(recipe.key())? {
                return Ok(result);
            }
            match lock? {
                Some(lock) => break lock,
                None if self.interrupt.is_requested() => return Err(Failure::interrupted()),
                None => std::thread::sleep(Duration::from_millis(10)),
            }
        };
        let (started, scratch) = (Instant::now(), store.scratch()?);
        let path = scratch.path().join(like.file_name().unwrap_or("copy".as_ref()));
        let details = write(&path)?;
        self.confirm_unmoved(input)?;
        let bytes = store.admit(&path, scratch)?;
        let (result, seconds) =
            (StageResult { details, ..StageResult::new(form, bytes.object.clone()) }, started.elapsed().as_secs_f64());
        store.commit(
            &[NewRecord { recipe, bytes: Some(&bytes), result: result.clone(), seconds, is_shareable: false }],
            &[],
        )?;
        Ok(result)
    }
}
