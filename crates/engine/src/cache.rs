//! Records and results, wherever they are: in the local cache, in the shared one, or on a cluster.
//!
//! The shared cache is one more place to look, which may fail at any time.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use ckb_model::{ClusterFolder, Form, Interrupt, Key, Object, Recipe, StageResult};
use ckb_store::{Content, NewRecord, Presence, Record, Remote, Result, Store, Transferred};

use crate::{Event, Failure, Notice};

/// The local cache with the shared one behind it, as one command uses them.
#[derive(Clone, Copy)]
pub struct Cache<'a> {
    pub store: &'a Store,
    pub remote: Option<&'a Remote<'a>>,
    /// Called from any thread.
    pub observer: &'a (dyn Fn(Event) + Sync),
    pub interrupt: &'a Interrupt,
}

impl Cache<'_> {
    /// Here, or else on the remote.
    pub fn record(&self, key: Key) -> Result<Option<Record>> {
        Ok(self.store.record(key)?.or_else(|| self.on_remote(|remote| remote.record(key)).flatten()))
    }

    /// A path in the cache, or a URL. For a result with members, see [`Store::member_folder`].
    pub fn location(&self, result: &StageResult) -> PathBuf {
        result
            .on_cluster
            .as_ref()
            .map_or_else(|| self.store.object_path(&result.object), |kept| kept.url.clone().into())
    }

    /// Whether a result's bytes are whole, wherever they are kept. One with members needs those of each.
    pub fn presence(&self, result: &StageResult) -> ckb_store::Result<Presence> {
        if !result.members.is_empty() || result.gather.is_some() {
            let mut entries = Vec::new();
            let pieces = result.gather.iter().flat_map(|gather| {
                gather.pieces.iter().map(|(piece, result)| (piece.only(&gather.axes).entry_name(), &**result))
            });
            for (name, member) in result.members.iter().map(|(name, member)| (name.clone(), member)).chain(pieces) {
                match self.presence(member)? {
                    Presence::Whole(content) => {
                        entries.push((format!("{name}{}", member.object.suffix).into(), content))
                    }
                    lacking => return Ok(lacking),
                }
            }
            entries.sort_by(|a: &(OsString, _), b| a.0.cmp(&b.0));
            return Ok(Presence::Whole(Content::Folder { entries, stamp: Default::default() }));
        }
        let Some(ClusterFolder { url, listing, .. }) = result.on_cluster.as_deref() else {
            return self.store.check(&result.object);
        };
        let listed = self.store.list_remote(url, &|_| true)?;
        Ok(listed.filter(|listed| listed.digest() == *listing).map_or(Presence::Absent, Presence::Whole))
    }

    /// A quick look at many results with one object each. If it says no, `presence` tells more.
    pub(crate) fn are_surely_whole(&self, results: &[&StageResult]) -> bool {
        let objects = results.iter().map(|result| result.only_object()).collect::<Option<Vec<_>>>();
        objects.is_some_and(|objects| self.store.check_all(&objects).iter().all(Option::is_some))
    }

    /// The result that this cache has recorded for a key, if its bytes are whole.
    pub(crate) fn whole_result(&self, key: Key) -> ckb_store::Result<Option<StageResult>> {
        let Some(record) = self.store.record(key)? else { return Ok(None) };
        Ok(matches!(self.presence(&record.result)?, Presence::Whole(_)).then_some(record.result))
    }

    /// What `write` makes of an input, such as a parsed table or a download, named as `like` is, with the details that it returns. It is called only
    /// if the cache lacks that, and by one process at a time.
    pub fn made_once(
        &self,
        recipe: &Recipe,
        form: Form,
        like: &Path,
        write: impl FnOnce(&Path) -> std::result::Result<Option<serde_json::Value>, Failure>,
    ) -> std::result::Result<StageResult, Failure> {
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
        let bytes = store.admit(&path, scratch)?;
        let (result, seconds) =
            (StageResult { details, ..StageResult::new(form, bytes.object.clone()) }, started.elapsed().as_secs_f64());
        store.commit(
            &[NewRecord { recipe, bytes: &[bytes], result: result.clone(), seconds, is_shareable: false }],
            &[],
        )?;
        Ok(result)
    }

    /// Downloads those of the results that are not here, as far as the remote has them.
    pub fn fetch(&self, results: &[&StageResult]) -> Result<Transferred> {
        let (mut lacking, mut seen) = (Vec::<&Object>::new(), std::collections::HashSet::new());
        for StageResult { object, .. } in results
            .iter()
            .flat_map(|result| result.parts())
            .filter(|result| self.remote.is_some() && result.on_cluster.is_none())
        {
            if seen.insert(object) && !matches!(self.store.check(object)?, Presence::Whole(_)) {
                lacking.push(object);
            }
        }
        if lacking.is_empty() {
            return Ok(Transferred::default());
        }
        let progress = |done, total| (self.observer)(Event::Transfer { verb: "downloading", done, total });
        Ok(self.on_remote(|remote| remote.fetch(&lacking, &progress)).unwrap_or_default())
    }

    /// `None` if there is no remote or it has failed, which is said once.
    pub fn on_remote<T>(&self, request: impl FnOnce(&Remote) -> ckb_store::Result<T>) -> Option<T> {
        let remote = self.remote.filter(|remote| remote.failure().is_none())?;
        let tell = |cause: &ckb_store::Error| {
            if !self.interrupt.is_requested() {
                (self.observer)(Event::Notice { label: "", notice: Notice::RemoteFailed(cause.to_string()) });
            }
        };
        request(remote).inspect_err(tell).ok()
    }

    pub fn notify(&self, label: &str, notice: Notice) {
        (self.observer)(Event::Notice { label, notice });
    }
}
