//! What each project has in use, for `gc` to keep.

use std::path::PathBuf;

use ckb_model::Key;
use rusqlite::params;

use crate::{Result, Store};

pub struct Current<'a> {
    pub stage: &'a str,
    pub key: Key,
    pub is_target: bool,
    pub out: PathBuf,
}

impl Store {
    /// Writes nothing if it is no news, so that a build with nothing to do only reads.
    pub fn note_current(&self, results: &[Current]) -> Result<()> {
        let apply = |statement: &mut rusqlite::Statement, Current { stage, key, is_target, out }: &Current| {
            let values = params![self.project, stage, key.0, is_target, out.to_string_lossy()];
            if statement.readonly() { statement.exists(values) } else { statement.execute(values).map(|_| true) }
        };
        let mut news = Vec::new();
        {
            let connection = self.database.read();
            let mut query = connection
                .prepare("SELECT 1 FROM current WHERE (project, stage, key, is_target, out) = (?, ?, ?, ?, ?)")?;
            for result in results {
                news.extend((!apply(&mut query, result)?).then_some(result));
            }
        }
        if news.is_empty() {
            return Ok(());
        }
        self.database.write(|transaction| {
            let mut insert = transaction.prepare("INSERT OR REPLACE INTO current VALUES (?, ?, ?, ?, ?)")?;
            let mut outs = transaction.prepare("SELECT out FROM current WHERE project = ? AND stage = ?")?;
            for result in news {
                let earlier = outs.query_map([&self.project, result.stage], |row| row.get::<_, String>(0))?;
                // A link at an earlier `out` still needs what it leads to.
                for out in earlier.collect::<rusqlite::Result<Vec<_>>>()? {
                    if !self.project_root.join(&out).is_symlink() {
                        let delete = "DELETE FROM current WHERE (project, stage, out) = (?, ?, ?)";
                        transaction.execute(delete, [&self.project, result.stage, &out])?;
                    }
                }
                apply(&mut insert, result)?;
            }
            Ok(())
        })
    }
}
