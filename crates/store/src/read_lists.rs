//! The lists of reads that runs of one recipe have had. A key can be worked out only from such a list.

use ckb_model::{Key, Recipe};
use rusqlite::{Connection, params};

use crate::records::{decode, encode};
use crate::{Result, Store};

/// Each list that is tried costs a look at its files.
const MOST_LISTS: u32 = 64;

/// Version 0.1 lacks this table and does not mind it, so the format is the same with or without it.
pub(crate) fn add_table(connection: &Connection) -> rusqlite::Result<()> {
    let create = |kind: &str| {
        connection.execute_batch(&format!(
            "CREATE {kind} IF NOT EXISTS reads (
                base BLOB NOT NULL,         -- the key of the recipe without its reads
                key BLOB NOT NULL,
                subjects TEXT NOT NULL,     -- JSON
                PRIMARY KEY (base, key)
            )"
        ))
    };
    // A cache that cannot be written gets an empty one for as long as it is open.
    create("TABLE").or_else(|_| create("TEMP TABLE"))
}

pub(crate) fn insert(connection: &Connection, key: Key, recipe: &Recipe) -> rusqlite::Result<()> {
    let subjects = recipe.subjects();
    if !subjects.is_empty() {
        let mut insert = connection.prepare_cached("INSERT OR IGNORE INTO reads VALUES (?, ?, ?)")?;
        insert.execute(params![recipe.base_key().0, key.0, encode(&subjects)?])?;
    }
    Ok(())
}

impl Store {
    /// The different lists of the records that have this base, the last used first. A record with no reads is
    /// under the base itself, and has no list.
    pub fn read_lists(&self, base: Key) -> Result<Vec<Vec<String>>> {
        let connection = self.database.read();
        let mut query = connection.prepare_cached(
            "SELECT subjects FROM reads JOIN records USING (key) WHERE base = ?
             GROUP BY subjects ORDER BY max(used) DESC LIMIT ?",
        )?;
        let lists = query.query_map(params![base.0, MOST_LISTS], |row| Ok(decode(row.get_ref(0)?)))?;
        Ok(lists.filter_map(rusqlite::Result::transpose).collect::<rusqlite::Result<_>>()?)
    }
}
