//! Freeing space, and checking every byte.
//!
//! A collection takes the bytes of results and leaves the records that are still of use, so that
//! what follows from an evicted result stays fresh.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use ckb_model::{Digest, Key, StageResult, stage_of};
use fs_err as fs;
use rusqlite::params;

use crate::content::{list, read_whole};
use crate::records::{decode, now};
use crate::{Lock, Result, Scan, Store};

/// What `gc` may take.
pub struct Policy<'a> {
    pub older_than: Duration,
    pub max_size: Option<u64>,
    pub drops_intermediates: bool,
    pub is_dry_run: bool,
    /// The stages that this project has now, and whether each is final.
    pub stages: &'a HashMap<&'a str, bool>,
    /// Its current results, which it may never have placed.
    pub current: &'a [(Key, bool)],
}

/// What `gc` has taken and kept, or would in a dry run.
#[derive(Default)]
pub struct Collected {
    /// What made each freed object, if that is known, and its size.
    pub freed: Vec<(Option<String>, u64)>,
    /// Where those are now that had been written to.
    pub damaged: Vec<PathBuf>,
    pub leftover_bytes: u64,
    pub kept: usize,
    pub kept_bytes: u64,
}

/// In rising order of protection.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Standing {
    #[default]
    Past,
    Current,
    /// A placed target, or pinned by a live process.
    Untouchable,
}

#[derive(Default)]
struct Candidate {
    size: u64,
    used: i64,
    seconds: f64,
    standing: Standing,
    stage: Option<String>,
    is_intermediate: bool,
    is_final: bool,
}

impl Store {
    /// Waits until no build is running, and keeps any from starting. `on_wait` is called if it has to.
    pub fn exclude_builds(&self, on_wait: impl FnOnce()) -> Result<Lock> {
        self.let_gc_run();
        Ok(Lock::sole(&self.root.join("gc.lock"), on_wait)?)
    }

    /// `alone` is from `exclude_builds`.
    pub fn collect(&self, policy: &Policy, _alone: &Lock) -> Result<Collected> {
        let cutoff = now().saturating_sub(policy.older_than.as_millis().try_into().unwrap_or(i64::MAX));
        let (keys, links) = self.standings(policy)?;
        let mut objects: Vec<_> = self.candidates(policy, &keys)?.into_iter().collect();
        // What has lain idle longest for each second that it took to make goes first.
        let ease = |object: &Candidate| (now() - object.used + 1000) as f64 / (object.seconds + 0.1);
        objects.sort_by_cached_key(|(path, object)| {
            (object.standing, std::cmp::Reverse(ease(object) as u64), path.clone())
        });
        let is_due = |object: &Candidate| match object.standing {
            Standing::Untouchable => false,
            Standing::Past if object.used <= cutoff => true,
            _ => policy.drops_intermediates && object.is_intermediate && !object.is_final,
        };
        let kept = objects.iter().filter(|(_, object)| !is_due(object));
        let mut collected = Collected {
            leftover_bytes: self.clear_abandoned(policy.is_dry_run)
                + self.clear_remains(policy.older_than, policy.is_dry_run),
            kept_bytes: kept.map(|(_, object)| object.size).sum(),
            ..Collected::default()
        };

        for (path, object) in objects {
            let is_over = policy.max_size.is_some_and(|most| collected.kept_bytes > most)
                && object.standing < Standing::Untouchable;
            if !is_due(&object) && !is_over {
                collected.kept += 1;
                continue;
            }
            collected.kept_bytes -= if is_due(&object) { 0 } else { object.size };
            // Someone may have saved their work in it, through a link.
            if !self.scan(&path, Scan::Exactly).is_ok_and(|found| Some(found.digest()) == digest_in_name(&path)) {
                if !policy.is_dry_run {
                    collected.damaged.push(self.move_aside(&path)?);
                }
                continue;
            } else if !policy.is_dry_run {
                // Moved away first, since half a folder would look damaged.
                fs::rename(&path, self.scratch()?.path().join("freed"))?;
            }
            collected.freed.push((object.stage, object.size));
        }
        if !policy.is_dry_run {
            links.iter().filter(|link| Self::is_link_or_draft(link) && !link.exists()).try_for_each(fs::remove_file)?;
            self.forget_before(cutoff, &keys)?;
            self.clear_member_folders(policy.older_than);
            // Version 0.1 kept the output of commands here. Nothing reads it, so a failure costs only space.
            let _ = fs::remove_dir_all(self.root.join("ckb-replies"));
        }
        Ok(collected)
    }

    /// The standing of each key that is current in some project, and where links to them may be.
    fn standings(&self, policy: &Policy) -> Result<(HashMap<Key, Standing>, Vec<PathBuf>)> {
        let standing = |is_target| if is_target { Standing::Untouchable } else { Standing::Current };
        let mut all: Vec<(Key, Standing)> =
            policy.current.iter().map(|(key, is_final)| (*key, standing(*is_final))).collect();
        let (connection, mut links) = (self.database.read(), Vec::new());
        let mut query = connection.prepare("SELECT project, stage, key, is_target, out FROM current")?;
        let mut rows = query.query([])?;
        while let Some(row) = rows.next()? {
            let (project, stage): (String, String) = (row.get(0)?, row.get(1)?);
            let (root, is_checkpoint) = (self.root.join(&project), !ckb_model::is_name(stage_of(&stage)));
            let out = root.join(row.get::<_, String>(4)?);
            let is_dropped = project == self.project && !is_checkpoint && !policy.stages.contains_key(stage_of(&stage));
            if root.exists() && (!is_dropped || out.is_symlink()) {
                all.push((Digest(row.get(2)?), standing(row.get(3)?)));
                links.push(out);
            }
        }
        all.sort_by_key(|(_, standing)| *standing);
        Ok((all.into_iter().collect(), links))
    }

    fn candidates(&self, policy: &Policy, keys: &HashMap<Key, Standing>) -> Result<HashMap<PathBuf, Candidate>> {
        let (mut objects, pins) = (HashMap::new(), self.live_pins());
        for path in self.object_paths()? {
            let size = list(&path, Scan::Exactly, &[]).map_or(0, |content| content.size());
            let standing = if pins.contains(path.file_name().unwrap_or_default()) {
                Standing::Untouchable
            } else {
                Standing::Past
            };
            objects.insert(path, Candidate { size, standing, ..Candidate::default() });
        }
        let connection = self.database.read();
        let mut query = connection.prepare(
            "SELECT records.key, records.result, records.seconds, records.used, makers.project, makers.stage, current.is_target
             FROM records LEFT JOIN (SELECT key, project, stage FROM history UNION SELECT key, project, stage FROM latest) makers USING (key)
             LEFT JOIN current ON (current.project, current.stage) = (makers.project, makers.stage)",
        )?;
        let mut rows = query.query([])?;
        while let Some(row) = rows.next()? {
            let Some(result) = decode::<StageResult>(row.get_ref(1)?) else { continue };
            let (project, stage): (Option<String>, Option<String>) = (row.get(4)?, row.get(5)?);
            let own = stage
                .as_deref()
                .filter(|_| project.as_ref() == Some(&self.project))
                .and_then(|stage| policy.stages.get(stage_of(stage)));
            let is_final = own.copied().or(row.get(6)?);
            for part in result.parts() {
                let Some(object) = objects.get_mut(&self.object_path(&part.object)) else { continue };
                object.standing = object.standing.max(keys.get(&Digest(row.get(0)?)).copied().unwrap_or_default());
                object.seconds = object.seconds.max(row.get(2)?);
                object.used = object.used.max(row.get(3)?);
                object.is_final |= is_final == Some(true);
                object.is_intermediate |= is_final == Some(false);
                object.stage = object.stage.take().or_else(|| {
                    // A checkpoint's path may have an `@` too.
                    let of_pieces = stage.as_deref().map(stage_of).filter(|name| ckb_model::is_name(name));
                    of_pieces.map(str::to_owned).or_else(|| stage.clone())
                });
            }
        }
        Ok(objects)
    }

    fn forget_before(&self, cutoff: i64, current: &HashMap<Key, Standing>) -> Result<()> {
        let present: HashSet<PathBuf> = self.object_paths()?.into_iter().collect();
        self.database.write(|transaction| {
            let mut old = transaction.prepare("SELECT key, result FROM records WHERE used <= ?")?;
            let old =
                old.query_map([cutoff], |row| Ok((Digest(row.get(0)?), decode::<StageResult>(row.get_ref(1)?))))?;
            for (key, result) in old.collect::<rusqlite::Result<Vec<_>>>()? {
                // The record of a result on a cluster is all that leads to it.
                let has_bytes = result.is_some_and(|result| {
                    result.on_cluster.is_some()
                        || result.parts().any(|part| present.contains(&self.object_path(&part.object)))
                });
                if !has_bytes && !current.contains_key(&key) {
                    transaction.execute("DELETE FROM records WHERE key = ?", params![key.0])?;
                }
            }
            transaction.execute_batch(
                "DELETE FROM latest WHERE key NOT IN (SELECT key FROM records);
                 DELETE FROM reads WHERE key NOT IN (SELECT key FROM records);
                 DELETE FROM recipes WHERE key NOT IN (SELECT key FROM records UNION SELECT key FROM history);
                 DELETE FROM notes WHERE topic LIKE 'values %' OR topic LIKE 'pages %';",
            )?;
            transaction
                .execute("DELETE FROM history WHERE ended <= ? AND key NOT IN (SELECT key FROM records)", [cutoff])
                .map(drop)
        })
    }

    /// Reads every object. Returns how many there were, and where the damaged ones are now.
    pub fn verify(&self) -> Result<(usize, Vec<PathBuf>)> {
        let (paths, mut damaged) = (self.object_paths()?, Vec::new());
        for path in &paths {
            let Some(digest) = digest_in_name(path) else { continue };
            let is_whole = || read_whole(path).is_ok_and(|content| content.digest() == digest);
            if !is_whole() {
                let _mending = self.lock_object(digest)?;
                if path.exists() && !is_whole() {
                    damaged.push(self.move_aside(path)?);
                }
            }
        }
        self.database.check();
        Ok((paths.len(), damaged))
    }

    /// Only what has an object's name, since the cache may be in a folder of the user's.
    fn object_paths(&self) -> Result<Vec<PathBuf>> {
        let mut paths = Vec::new();
        for fan in fs::read_dir(self.root.join("objects")).into_iter().flatten() {
            for entry in fs::read_dir(fan?.path()).into_iter().flatten() {
                paths.extend(Some(entry?.path()).filter(|path| digest_in_name(path).is_some()));
            }
        }
        Ok(paths)
    }
}

fn digest_in_name(path: &Path) -> Option<Digest> {
    path.file_name()?.to_str()?.get(..64)?.parse().ok()
}
