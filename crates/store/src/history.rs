//! Past runs, for people to look at.

use ckb_model::{Digest, Key, Recipe, StageResult, Topic};
use rusqlite::{OptionalExtension, params};

use crate::records::decode;
use crate::{ACCEPTED, Result, Store};

/// An entry of the history that `ckb log` shows.
pub struct PastRun {
    pub stage: String,
    pub key: Key,
    pub is_accepted: bool,
    pub params: serde_json::Map<String, serde_json::Value>,
    /// `None` if it failed.
    pub result: Option<StageResult>,
    /// Unix milliseconds.
    pub ended: i64,
    pub seconds: f64,
    pub reasons: Vec<String>,
    pub output: String,
}

impl Store {
    /// This project's runs of one stage with its pieces, of one piece, or of all, the newest first.
    pub fn history(&self, stage: Option<&str>, limit: u32) -> Result<Vec<PastRun>> {
        self.runs(
            "project = ?1 AND (?2 IS NULL OR stage = ?2 OR (NOT instr(?2, '@') AND stage >= ?2 || '@' AND stage < ?2 || 'A')) ORDER BY id DESC LIMIT ?3",
            params![self.project, stage, limit],
        )
    }

    /// The run that made the result of a key, in any project. One that early cutoff kept has that of the same bytes.
    pub fn run_of(&self, key: Key) -> Result<Option<PastRun>> {
        let digest = self.record(key)?.map(|record| record.result.object.digest.to_string());
        let same_bytes = "json_extract(result, '$.digest') = ?2 ORDER BY key = ?1 DESC, id DESC LIMIT 1";
        Ok(self.runs(same_bytes, params![key.0, digest])?.pop())
    }

    /// What the result that a stage last gave took to make.
    pub fn last_seconds(&self, stage: &str) -> Result<Option<f64>> {
        let connection = self.database.read();
        let mut query = connection.prepare_cached("SELECT seconds FROM records WHERE key = ?")?;
        let seconds = |key: Key| query.query_row([key.0], |row| row.get(0)).optional();
        Ok(self.newest_key(&connection, stage)?.map(seconds).transpose()?.flatten())
    }

    fn runs(&self, condition: &str, values: impl rusqlite::Params) -> Result<Vec<PastRun>> {
        let connection = self.database.read();
        let mut query = connection.prepare(&format!(
            "SELECT stage, params, result, ended, seconds, reasons, output, key, parts
             FROM history LEFT JOIN recipes USING (key) WHERE {condition}"
        ))?;
        let runs = query.query_map(values, |row| {
            let params = ckb_model::parse_json(row.get_ref(1)?.as_str()?).and_then(serde_json::from_value);
            Ok(PastRun {
                stage: row.get(0)?,
                key: Digest(row.get(7)?),
                is_accepted: decode::<Recipe>(row.get_ref(8)?)
                    .is_some_and(|recipe| recipe.has(Topic::Setting, ACCEPTED)),
                params: params.unwrap_or_default(),
                result: decode(row.get_ref(2)?),
                ended: row.get(3)?,
                seconds: row.get(4)?,
                reasons: decode(row.get_ref(5)?).unwrap_or_default(),
                output: row.get(6)?,
            })
        })?;
        Ok(runs.collect::<rusqlite::Result<_>>()?)
    }

    /// Every name under which this project has used a result.
    pub fn used_names(&self) -> Result<Vec<String>> {
        let connection = self.database.read();
        let mut query = connection.prepare("SELECT DISTINCT stage FROM latest WHERE project = ?")?;
        Ok(query.query_map([&self.project], |row| row.get(0))?.collect::<rusqlite::Result<_>>()?)
    }

    pub fn last_key(&self, stage: &str) -> Result<Option<Key>> {
        Ok(self.newest_key(&self.database.read(), stage)?)
    }

    /// The result that was last made or served under a name.
    pub fn last_used(&self, stage: &str) -> Result<Option<StageResult>> {
        let key = self.last_key(stage)?;
        Ok(key.map(|key| self.record(key)).transpose()?.flatten().map(|record| record.result))
    }
}
