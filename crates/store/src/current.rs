//! What each project has in use, for `gc` to keep.

use std::path::PathBuf;

use ckb_model::Key;
use rusqlite::params;

use crate::{Result, Store};

/// The key that a project's last build gave a stage, which `gc` goes by.
pub struct Current<'a> {
    pub stage: &'a str,
    pub key: Key,
    pub is_target: bool,
    pub out: PathBuf,
}

impl Store {
    /// The key that a stage had in the project before it had this one.
    pub fn replaced_by(&self, stage: &str, key: Key) -> Result<Option<Key>> {
        let note = self.note(&self.replaced_note(stage))?.unwrap_or_default();
        Ok(note.strip_prefix(&format!("{key} ")).and_then(|before| before.parse().ok()))
    }

    fn replaced_note(&self, stage: &str) -> String {
        format!("replaced for {stage} in {}", self.project)
    }

    /// Writes nothing if it is no news, so that a build with nothing to do only reads.
    pub fn note_current(&self, results: &[Current]) -> Result<()> {
        let mut news = Vec::new();
        {
            let connection = self.database.read();
            let mut query = connection
                .prepare("SELECT 1 FROM current WHERE (project, stage, key, is_target, out) = (?, ?, ?, ?, ?)")?;
            for result @ Current { stage, key, is_target, out } in results {
                if !query.exists(params![self.project, stage, key.0, is_target, out.to_string_lossy()])? {
                    news.push(result);
                }
            }
        }
        if news.is_empty() {
            return Ok(());
        }
        self.database.write(|transaction| {
            let mut insert = transaction.prepare("INSERT OR REPLACE INTO current VALUES (?, ?, ?, ?, ?)")?;
            let mut outs = transaction.prepare("SELECT out FROM current WHERE project = ? AND stage = ?")?;
            for Current { stage, key, is_target, out } in news {
                let note = self.replaced_note(stage);
                let before = "INSERT OR REPLACE INTO notes SELECT ?1, lower(hex(?4) || ' ' || hex(key)) FROM current
                              WHERE project = ?2 AND stage = ?3 AND key != ?4";
                transaction.prepare_cached(before)?.execute(params![note, self.project, stage, key.0])?;
                let earlier = outs.query_map(params![self.project, stage], |row| row.get::<_, String>(0))?;
                // A link at an earlier `out` still needs what it leads to.
                for out in earlier.collect::<rusqlite::Result<Vec<_>>>()? {
                    if !self.project_root.join(&out).is_symlink() {
                        let delete = "DELETE FROM current WHERE (project, stage, out) = (?, ?, ?)";
                        transaction.execute(delete, params![self.project, stage, out])?;
                    }
                }
                insert.execute(params![self.project, stage, key.0, is_target, out.to_string_lossy()])?;
            }
            Ok(())
        })
    }
}
