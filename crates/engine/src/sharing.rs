//! The shared cache as a build sees it: one more place to look, which may fail at any time.

use ckb_model::{Key, Object, StageResult};
use ckb_store::{Presence, Record, Remote, Transferred};

use crate::acceptance_mark::marked;
use crate::recipe::Keyed;
use crate::{Event, Notice, Project, Result};

impl Project<'_> {
    /// Here, or else on the remote.
    pub fn record(&self, key: Key) -> Result<Option<Record>> {
        Ok(self.store.record(key)?.or_else(|| self.on_remote(|remote| remote.record(key)).flatten()))
    }

    /// The record that serves for a recipe, and the key that it is under.
    pub(crate) fn record_for(&self, key: Key, keyed: &Keyed) -> Result<Option<(Key, Record)>> {
        if let Some(record) = self.store.record(key)? {
            return Ok(Some((key, record)));
        }
        let accepted = marked(&keyed.recipe, self.store).key();
        if let Some(record) = self.store.record(accepted)? {
            return Ok(Some((accepted, record)));
        }
        if let Some(found) = self.upgraded_record(keyed)? {
            return Ok(Some(found));
        }
        match self.on_remote(|remote| remote.record(key)).flatten() {
            Some(record) => Ok(Some((key, record))),
            None => self.upgraded_shared_record(keyed),
        }
    }

    /// Downloads those of the results that are not here, as far as the remote has them.
    pub fn fetch(&self, results: &[&StageResult]) -> Result<Transferred> {
        let mut lacking: Vec<&Object> = Vec::new();
        for StageResult { object, .. } in
            results.iter().filter(|result| self.remote.is_some() && result.on_cluster.is_none())
        {
            if !matches!(self.store.check(object)?, Presence::Whole(_)) && !lacking.contains(&object) {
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
}
