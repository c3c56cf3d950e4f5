//! Past runs, for people to look at.

use ckb_model::{Key, StageResult};
use rusqlite::params;

use crate::records::decode;
use crate::{Result, Store};

pub struct PastRun {
    pub stage: String,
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
    /// This project's runs of one stage or of all, the newest first.
    pub fn history(&self, stage: Option<&str>, limit: u32) -> Result<Vec<PastRun>> {
        let connection = self.database.read();
        let mut query = connection.prepare(
            "SELECT stage, params, result, ended, seconds, reasons, output FROM history
             WHERE project = ?1 AND (?2 IS NULL OR stage = ?2) ORDER BY id DESC LIMIT ?3",
        )?;
        let runs = query.query_map(params![self.project, stage, limit], |row| {
            let params = ckb_model::parse_json(row.get_ref(1)?.as_str()?).and_then(serde_json::from_value);
            Ok(PastRun {
                stage: row.get(0)?,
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
