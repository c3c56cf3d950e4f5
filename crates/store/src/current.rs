//! What each project has in use, for `gc` to keep, and where it has placed that.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use ckb_model::{Digest, Key, is_name, stage_of};
use rusqlite::params;

use crate::{Result, Store};

/// The key that a project's last build gave a stage, which `gc` goes by.
pub struct Current<'a> {
    pub stage: &'a str,
    pub key: Key,
    pub is_target: bool,
    /// Empty if the result was not placed.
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

    /// Whether the result that was last placed at a project path has this digest.
    pub(crate) fn was_last_placed(&self, at: &Path, digest: Digest) -> Result<bool> {
        let connection = self.database.read();
        let mut query = connection.prepare(
            "SELECT 1 FROM current JOIN records USING (key) WHERE project = ? AND out = ? AND instr(result, ?)",
        )?;
        Ok(query.exists(params![self.project, at.to_string_lossy(), digest.to_string()])?)
    }

    /// Each path at which a stage's result has been placed, with the stage's name. It may be gone by now.
    pub fn placed_outs(&self) -> Result<Vec<(String, PathBuf)>> {
        let connection = self.database.read();
        let mut query = connection.prepare("SELECT stage, out FROM current WHERE project = ? AND out != ''")?;
        let rows = query.query_map([&self.project], |row| Ok((row.get(0)?, row.get::<_, String>(1)?.into())))?;
        let mut outs: Vec<(String, PathBuf)> = rows.collect::<rusqlite::Result<_>>()?;
        // The others are checkpoints.
        outs.retain(|(stage, _)| is_name(stage_of(stage)));
        Ok(outs)
    }

    pub fn forget_placed(&self, stage: &str, out: &Path) -> Result<()> {
        let delete = "DELETE FROM current WHERE (project, stage, out) = (?, ?, ?)";
        let row = params![self.project, stage, out.to_string_lossy()];
        self.database.write(|transaction| transaction.execute(delete, row).map(drop))
    }

    /// Notes that a stage has only the pieces with these names.
    pub fn forget_other_pieces(&self, stage: &str, names: &HashSet<String>) -> Result<()> {
        let mut others: Vec<String> = {
            let connection = self.database.read();
            // `A` is the character after `@`.
            let mut query = connection
                .prepare("SELECT stage FROM current WHERE project = ?1 AND stage >= ?2 || '@' AND stage < ?2 || 'A'")?;
            query.query_map([&self.project, stage], |row| row.get(0))?.collect::<rusqlite::Result<_>>()?
        };
        others.retain(|name| !names.contains(name));
        if others.is_empty() {
            return Ok(());
        }
        self.database.write(|transaction| {
            let mut delete = transaction.prepare("DELETE FROM current WHERE project = ? AND stage = ?")?;
            others.iter().try_for_each(|name| delete.execute([&self.project, name]).map(drop))
        })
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
        let in_use: HashSet<(&str, &Path)> = results.iter().map(|result| (result.stage, &*result.out)).collect();
        self.database.write(|transaction| {
            let mut insert = transaction.prepare("INSERT OR REPLACE INTO current VALUES (?, ?, ?, ?, ?)")?;
            let mut outs = transaction.prepare("SELECT out FROM current WHERE project = ? AND stage = ?")?;
            for Current { stage, key, is_target, out } in news {
                let note = self.replaced_note(stage);
                let before = "INSERT OR REPLACE INTO notes SELECT ?1, lower(hex(?4) || ' ' || hex(key)) FROM current
                              WHERE project = ?2 AND stage = ?3 AND key != ?4";
                transaction.prepare_cached(before)?.execute(params![note, self.project, stage, key.0])?;
                let earlier = outs.query_map(params![self.project, stage], |row| row.get::<_, String>(0))?;
                // A link at an earlier `out` still needs what it leads to. If this result was not placed, what
                // is there stays the last that was.
                let is_unplaced = is_name(stage_of(stage)) && in_use.contains(&(stage, Path::new("")));
                for out in earlier.collect::<rusqlite::Result<Vec<_>>>()? {
                    let path = self.project_root.join(&out);
                    let is_there = path.is_symlink() || (is_unplaced && path.exists());
                    if !is_there && !in_use.contains(&(stage, out.as_ref())) {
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
