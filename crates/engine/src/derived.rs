//! What ckb itself makes of an input, such as a parsed table or a download.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use ckb_model::{Form, Recipe, StageResult};
use ckb_store::{NewRecord, Presence};

use crate::{Failure, JobInput, Project};

impl Project<'_> {
    /// The path in the cache of what `write` makes of an input, named as `like` is. It is called only
    /// if the cache lacks that, and by one process at a time.
    pub fn made_once(
        &self,
        recipe: &Recipe,
        form: Form,
        input: &JobInput,
        like: &Path,
        write: impl FnOnce(&Path) -> Result<(), Failure>,
    ) -> Result<PathBuf, Failure> {
        let store = self.store;
        let _lock = loop {
            let lock = store.try_lock(recipe.key());
            if let Some(record) = store.record(recipe.key())?
                && matches!(store.check(&record.result.object)?, Presence::Whole(_))
            {
                return Ok(store.object_path(&record.result.object));
            }
            match lock? {
                Some(lock) => break lock,
                None if self.interrupt.is_requested() => return Err(Failure::interrupted()),
                None => std::thread::sleep(Duration::from_millis(10)),
            }
        };
        let (started, scratch) = (Instant::now(), store.scratch()?);
        let path = scratch.path().join(like.file_name().unwrap_or("copy".as_ref()));
        write(&path)?;
        self.confirm_unmoved(input)?;
        let bytes = store.admit(&path, scratch)?;
        let (result, seconds) = (StageResult::new(form, bytes.object.clone()), started.elapsed().as_secs_f64());
        store.commit(&[NewRecord { recipe, bytes: &bytes, result, seconds, is_shareable: false }], &[])?;
        Ok(store.object_path(&bytes.object))
    }
}
