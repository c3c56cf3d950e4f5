//! Records (a key and the result that it gave) and the history that explains the next run.

use std::time::{SystemTime, UNIX_EPOCH};

use ckb_model::{Digest, Key, Recipe, StageResult};
use rusqlite::types::ValueRef;
use rusqlite::{Connection, OptionalExtension, params};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Admitted, Result, Store, read_lists, stat_cache};

/// A record that has been pushed or pulled is no news, and so replaces none on a remote.
#[derive(Clone, Copy)]
enum Sharing {
    Never = 0,
    News = 1,
    Shared = 2,
}

/// The setting that marks the recipe of a result which the user has accepted.
pub const ACCEPTED: &str = "accepted in";

const DAY: i64 = 24 * 3600 * 1000;

/// What the cache knows for a key: the result, and how long it took to make.
#[derive(Clone, Debug)]
pub struct Record {
    pub result: StageResult,
    pub seconds: f64,
}

/// A record that is to be written, with the bytes that must be durable first.
pub struct NewRecord<'a> {
    pub recipe: &'a Recipe,
    /// Empty if the cache has had them before.
    pub bytes: &'a [Admitted],
    pub result: StageResult,
    pub seconds: f64,
    /// False for a result that holds only for this cache and this moment.
    pub is_shareable: bool,
}

/// One execution, as history keeps it.
pub struct Run<'a> {
    pub stage: &'a str,
    pub recipe: &'a Recipe,
    /// `None` if it failed.
    pub result: Option<&'a StageResult>,
    pub seconds: f64,
    pub reasons: &'a [String],
    pub output: String,
}

impl Store {
    pub fn record(&self, key: Key) -> Result<Option<Record>> {
        let connection = self.database.read();
        let mut query = connection.prepare_cached("SELECT result, seconds FROM records WHERE key = ?")?;
        let row = query.query_row([key.0], |row| Ok((decode(row.get_ref(0)?), row.get(1)?))).optional()?;
        Ok(row.and_then(|(result, seconds)| Some(Record { result: result?, seconds })))
    }

    /// Makes the bytes durable, then writes their records and `runs` in one transaction.
    /// The last record written for a key wins.
    pub fn commit(&self, records: &[NewRecord], runs: &[Run]) -> Result<()> {
        let bytes: Vec<_> = records.iter().flat_map(|record| record.bytes).collect();
        let hashed = self.add_objects(&bytes)?;
        self.database.write(|transaction| {
            stat_cache::remember(transaction, &hashed)?;
            for NewRecord { recipe, result, seconds, is_shareable, .. } in records {
                insert_record(
                    transaction,
                    "REPLACE",
                    recipe,
                    result,
                    *seconds,
                    if *is_shareable { Sharing::News } else { Sharing::Never },
                )?;
            }
            runs.iter().try_for_each(|run| self.insert_run(transaction, run))
        })
    }

    /// Keeps a record from a remote, unless another process has made its own meanwhile.
    pub(crate) fn import(&self, recipe: &Recipe, result: &StageResult, seconds: f64) -> Result<Option<Record>> {
        self.database
            .write(|transaction| insert_record(transaction, "IGNORE", recipe, result, seconds, Sharing::Shared))?;
        self.record(recipe.key())
    }

    /// Also says whether it is news.
    pub(crate) fn shareable(&self, key: Key) -> Result<Option<(Record, Recipe, bool)>> {
        let query = "SELECT parts, sharing = ? FROM recipes JOIN records USING (key) WHERE key = ? AND sharing";
        let read = |row: &rusqlite::Row| Ok(decode(row.get_ref(0)?).zip(Some(row.get(1)?)));
        let found = self.database.read().query_row(query, params![Sharing::News as u8, key.0], read).optional()?;
        Ok(self.record(key)?.zip(found.flatten()).map(|(record, (recipe, is_news))| (record, recipe, is_news)))
    }

    pub(crate) fn note_shared(&self, keys: &[Key]) -> Result<()> {
        self.database.write(|transaction| {
            let mut update = transaction.prepare("UPDATE records SET sharing = ? WHERE key = ? AND sharing")?;
            keys.iter().try_for_each(|key| update.execute(params![Sharing::Shared as u8, key.0]).map(drop))
        })
    }

    /// Notes that each stage, with those params, was served from that key. Writes nothing if
    /// that is no news, so that a build with nothing to do only reads.
    pub fn note_uses(&self, uses: &[(&str, &str, Key)]) -> Result<()> {
        let mut news = Vec::new();
        {
            let connection = self.database.read();
            let mut is_recent = connection.prepare("SELECT 1 FROM records WHERE key = ? AND used > ?")?;
            for used @ (stage, _, key) in uses {
                if self.newest_key(&connection, stage)? != Some(*key)
                    || !is_recent.exists(params![key.0, now() - DAY])?
                {
                    news.push(used);
                }
            }
        }
        if news.is_empty() {
            return Ok(());
        }
        self.database.write(|transaction| {
            news.iter().try_for_each(|(stage, params, key)| self.set_latest(transaction, stage, params, *key))
        })
    }

    /// The stage's newest key with these params, else its newest.
    pub fn earlier_key(&self, stage: &str, params: &str) -> Result<Option<Key>> {
        let connection = self.database.read();
        let same_params = connection
            .prepare_cached("SELECT key FROM latest WHERE project = ? AND stage = ? AND params = ?")?
            .query_row([&self.project, stage, params], |row| row.get(0).map(Digest))
            .optional()?;
        Ok(same_params.or(self.newest_key(&connection, stage)?))
    }

    pub fn earlier_recipe(&self, stage: &str, params: &str) -> Result<Option<Recipe>> {
        self.earlier_key(stage, params)?.map_or(Ok(None), |key| self.recipe(key))
    }

    pub fn recipe(&self, key: Key) -> Result<Option<Recipe>> {
        let connection = self.database.read();
        let mut query = connection.prepare_cached("SELECT parts FROM recipes WHERE key = ?")?;
        Ok(query.query_row([key.0], |row| Ok(decode(row.get_ref(0)?))).optional()?.flatten())
    }

    /// The newest recorded recipes that have the outline of `recipe`.
    pub fn recipes_like(&self, recipe: &Recipe, most: usize) -> Result<Vec<Recipe>> {
        let connection = self.database.read();
        let mut query = connection.prepare_cached(
            "SELECT parts FROM recipes JOIN records USING (key) WHERE outline = ? ORDER BY used DESC LIMIT ?",
        )?;
        let most = i64::try_from(most).unwrap_or(i64::MAX);
        let recipes = query.query_map(params![recipe.outline().0, most], |row| Ok(decode(row.get_ref(0)?)))?;
        Ok(recipes.filter_map(rusqlite::Result::transpose).collect::<rusqlite::Result<_>>()?)
    }

    pub fn is_shareable(&self, key: Key) -> Result<bool> {
        Ok(self.shareable(key)?.is_some())
    }

    pub fn forget(&self, key: Key) -> Result<()> {
        self.database.write(|transaction| transaction.execute("DELETE FROM records WHERE key = ?", [key.0]).map(drop))
    }

    pub fn note(&self, topic: &str) -> Result<Option<String>> {
        let query = "SELECT text FROM notes WHERE topic = ?";
        Ok(self.database.read().query_row(query, [topic], |row| row.get(0)).optional()?)
    }

    pub fn set_note(&self, topic: &str, text: &str) -> Result<()> {
        let insert = "INSERT OR REPLACE INTO notes VALUES (?, ?)";
        self.database.write(|transaction| transaction.execute(insert, [topic, text]).map(drop))
    }

    pub(crate) fn newest_key(&self, connection: &Connection, stage: &str) -> rusqlite::Result<Option<Key>> {
        connection
            .prepare_cached("SELECT key FROM latest WHERE project = ? AND stage = ? ORDER BY used DESC LIMIT 1")?
            .query_row([&self.project, stage], |row| row.get(0).map(Digest))
            .optional()
    }

    fn set_latest(&self, connection: &Connection, stage: &str, params: &str, key: Key) -> rusqlite::Result<()> {
        connection.prepare_cached("UPDATE records SET used = ? WHERE key = ?")?.execute(params![now(), key.0])?;
        // The time never goes back, even if the clock does.
        let mut insert = connection.prepare_cached(
            "INSERT OR REPLACE INTO latest SELECT ?1, ?2, ?3, ?4, max(?5, coalesce(max(used) + 1, 0))
             FROM latest WHERE project = ?1 AND stage = ?2",
        )?;
        insert.execute(params![self.project, stage, params, key.0, now()]).map(drop)
    }

    fn insert_run(&self, connection: &Connection, run: &Run) -> rusqlite::Result<()> {
        let Run { stage, recipe, result, seconds, reasons, output } = run;
        let (key, params) = (recipe.key(), recipe.params());
        let result = result.map(encode).transpose()?;
        connection.prepare_cached("INSERT INTO history VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?.execute(params![
            self.project,
            stage,
            params,
            key.0,
            result,
            now(),
            seconds,
            encode(reasons)?,
            output
        ])?;
        if result.is_some() {
            self.set_latest(connection, stage, &params, key)?;
        }
        Ok(())
    }
}

fn insert_record(
    connection: &Connection,
    on_conflict: &str,
    recipe: &Recipe,
    result: &StageResult,
    seconds: f64,
    sharing: Sharing,
) -> rusqlite::Result<()> {
    let key = recipe.key();
    let mut insert =
        connection.prepare_cached(&format!("INSERT OR {on_conflict} INTO records VALUES (?, ?, ?, ?, ?)"))?;
    insert.execute(params![key.0, encode(result)?, seconds, now(), sharing as u8])?;
    connection.prepare_cached("INSERT OR IGNORE INTO recipes VALUES (?, ?, ?)")?.execute(params![
        key.0,
        recipe.outline().0,
        encode(recipe)?
    ])?;
    read_lists::insert(connection, key, recipe)
}

pub(crate) fn encode(value: &(impl Serialize + ?Sized)) -> rusqlite::Result<String> {
    serde_json::to_string(value).map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))
}

/// A row that cannot be read is a miss.
pub(crate) fn decode<T: DeserializeOwned>(value: ValueRef) -> Option<T> {
    serde_json::from_str(value.as_str().ok()?).ok()
}

pub(crate) fn now() -> i64 {
    let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    i64::try_from(since.as_millis()).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(9), failure_persistence: None, ..ProptestConfig::default() })]

            #[test]
            fn a_mangled_record_is_a_miss_or_names_a_path_in_the_cache(at in 0..140usize, cut in 0..9usize, patch in r#"[./"{}\[\]:,0-9a-z\\é]{0,9}"#) {
                let (_folder, _, store) = crate::testing::project();
                let mut text = format!(r#"{{"form":"table","suffix":".parquet","shape":"file","size":1,"digest":"{}"}}"#, Digest::of("")).into_bytes();
                text.splice(at.min(text.len())..(at + cut).min(text.len()), patch.bytes());
                let insert = "INSERT INTO records VALUES (?, ?, 0, 0, 0)";
                store.database.read().execute(insert, params![Digest::default().0, String::from_utf8_lossy(&text)]).unwrap();
                if let Some(record) = store.record(Digest::default()).unwrap() {
                    prop_assert!(!record.result.object.suffix.contains(['/', '\0']));
                    prop_assert!(matches!(store.check(&record.result.object), Ok(crate::Presence::Absent)));
                }
            }
        }
}
