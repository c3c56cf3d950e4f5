//! Which of a checkpoint's results are still in use. One name may stand for many, as in a loop.

use std::collections::HashSet;

use ckb_model::{Digest, Key, Recipe, Topic};
use rusqlite::params;

use crate::records::{decode, now};
use crate::{Result, Store};

impl Store {
    /// Notes that a script has begun to use this name.
    pub fn begin_use(&self, name: &str) -> Result<()> {
        self.set_note(&self.start_note(name), &now().to_string())
    }

    /// The keys that the last script to use the name got, and those of the same code with other values.
    pub fn keys_in_use(&self, name: &str) -> Result<Vec<Key>> {
        let began: i64 = self.note(&self.start_note(name))?.and_then(|time| time.parse().ok()).unwrap_or(i64::MAX);
        let (newest, connection) = (self.last_key(name)?, self.database.read());
        let mut query = connection.prepare(
            "SELECT key, used, parts FROM records JOIN recipes USING (key) WHERE key IN
             (SELECT key FROM history WHERE project = ?1 AND stage = ?2
              UNION SELECT key FROM latest WHERE project = ?1 AND stage = ?2)",
        )?;
        let rows = query.query_map(params![self.project, name], |row| {
            let key = Digest(row.get(0)?);
            let is_recent = row.get::<_, i64>(1)? >= began || Some(key) == newest;
            Ok((key, is_recent, decode(row.get_ref(2)?).as_ref().map(code_of)))
        })?;
        let rows = rows.collect::<rusqlite::Result<Vec<_>>>()?;
        let codes: HashSet<_> = rows.iter().filter(|(_, is_recent, _)| *is_recent).map(|(.., code)| code).collect();
        Ok(rows.iter().filter(|(.., code)| codes.contains(code)).map(|(key, ..)| *key).collect())
    }

    fn start_note(&self, name: &str) -> String {
        format!("round of {name} in {}", self.project)
    }
}

fn code_of(recipe: &Recipe) -> Key {
    recipe.only(|topic, name| topic == Topic::Code && !name.starts_with("variable ")).key()
}
