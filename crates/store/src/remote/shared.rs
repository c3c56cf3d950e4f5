//! A cache that a team shares. Under `v1/` it holds `files/` and `folders/` by digest, `records/` by
//! key, `reads/` by base and `checkpoints/` by name. Bytes go up before the records that name them, and every name
//! stands for fixed content or for a record that may be replaced, so writers need no lock.

use std::collections::HashSet;
use std::os::unix::fs::PermissionsExt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use ckb_model::{Digest, Interrupt, Key, Object, Recipe, Shape, StageResult};
use fs_err as fs;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::ObjectStoreExt;
use object_store::path::Path;
use serde::{Deserialize, Serialize};

use super::manifest::Manifest;
use super::{PATIENCE, Place, wait_for};
use crate::{Admitted, Error, Presence, Record, Result, Store};

const AT_ONCE: usize = 8;

/// Told the bytes that have been moved, and the bytes to move.
pub type Progress<'a> = &'a (dyn Fn(u64, u64) + Sync);

/// How much a push or a pull has moved.
#[derive(Default)]
pub struct Transferred {
    pub files: usize,
    pub bytes: u64,
    pub records: usize,
}

#[derive(Serialize, Deserialize)]
struct SharedRecord {
    result: StageResult,
    seconds: f64,
    recipe: Recipe,
}

/// A cache that a team shares, in a folder or at a URL.
pub struct Remote<'a> {
    url: String,
    store: &'a Store,
    interrupt: &'a Interrupt,
    /// The first thing that went wrong. After it, nothing more is asked.
    failure: OnceLock<String>,
}

fn name(kind: &str, digest: Digest) -> String {
    let hex = digest.to_string();
    format!("v1/{kind}/{}/{hex}", &hex[..2])
}

fn counter(total: u64, progress: Progress) -> impl Fn(u64) + Sync {
    let done = AtomicU64::new(0);
    move |more| progress(done.fetch_add(more, Ordering::Relaxed) + more, total)
}

impl<'a> Remote<'a> {
    pub fn new(url: String, store: &'a Store, interrupt: &'a Interrupt) -> Self {
        Self { url, store, interrupt, failure: OnceLock::new() }
    }

    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    /// A push makes the remote's own folder and none above it, since those may be a share that is not mounted.
    fn place(&self) -> Result<Place> {
        match std::path::Path::new(&self.url).parent().filter(|above| above.is_absolute() && !above.is_dir()) {
            Some(above) => {
                Err(Error::Remote { url: self.url.clone(), cause: format!("there is no folder {}", above.display()) })
            }
            None => self.store.place_of(&self.url),
        }
    }

    fn request<T>(&self, work: impl AsyncFnOnce(&Place) -> Result<T>) -> Result<T> {
        if let Some(failure) = self.failure() {
            return Err(std::io::Error::other(failure).into());
        }
        let outcome = self.place().and_then(|place| wait_for(self.interrupt, work(&place)));
        outcome.inspect_err(|error| drop(self.failure.set(error.to_string())))
    }

    /// Also keeps it here, so that it is asked for once.
    pub fn record(&self, key: Key) -> Result<Option<Record>> {
        let bytes = self.request(async |place| place.read(&place.below(&name("records", key))?).await)?;
        let shared = bytes.and_then(|bytes| serde_json::from_slice::<SharedRecord>(&bytes).ok());
        let is_sound = |shared: &SharedRecord| shared.recipe.key() == key;
        let Some(SharedRecord { result, seconds, recipe }) = shared.filter(is_sound) else { return Ok(None) };
        self.store.import(&recipe, &result, seconds)
    }

    /// The lists of reads of the records that have this base. A record with no reads has no list.
    pub fn read_lists(&self, base: Key) -> Result<Vec<Vec<String>>> {
        self.request(async |place| place.read_all(&name("reads", base)).await)
    }

    /// Says which results each checkpoint's name stands for, so that they can be pulled with no script.
    pub fn name_checkpoints(&self, checkpoints: &[(String, Vec<Key>)]) -> Result<()> {
        let entries =
            checkpoints.iter().map(|entry| Ok((name("checkpoints", Digest::of(&entry.0)), to_json(entry)?, true)));
        let entries = entries.collect::<Result<_>>()?;
        self.request(async |place| put_all(place, entries).await.map(drop))
    }

    pub fn checkpoints(&self) -> Result<Vec<(String, Vec<Key>)>> {
        self.request(async |place| place.read_all("v1/checkpoints").await)
    }

    /// Whether it seems to be there. Only a download can tell that it is whole.
    pub fn has(&self, object: &Object) -> Result<bool> {
        self.request(async |place| {
            let Some(manifest) = manifest_of(place, object).await? else { return Ok(false) };
            let checks = manifest.files("".as_ref()).into_iter().map(async |file| {
                let size = place.size_of(&place.below(&name("files", file.digest))?).await?;
                Ok::<_, Error>(size == Some(file.size) && !self.is_known_damaged(file.digest)?)
            });
            stream::iter(checks).buffer_unordered(AT_ONCE).try_all(async |is_there| is_there).await
        })
    }

    /// Brings in those of the objects that are there and whole, and returns what it moved.
    pub fn fetch(&self, objects: &[&Object], progress: Progress) -> Result<Transferred> {
        let advance = counter(objects.iter().map(|object| object.size).sum(), progress);
        let mut moved = Transferred::default();
        self.request(async |place| {
            let mut downloads =
                stream::iter(objects).map(|object| self.download(place, object, &advance)).buffer_unordered(AT_ONCE);
            while let Some(download) = downloads.try_next().await? {
                if let Some(admitted) = download {
                    self.store.add(&admitted)?;
                    moved.files += 1;
                    moved.bytes += admitted.object.size;
                }
            }
            Ok(())
        })?;
        Ok(moved)
    }

    async fn download(
        &self,
        place: &Place,
        object: &Object,
        advance: &(dyn Fn(u64) + Sync),
    ) -> Result<Option<Admitted>> {
        let Some(manifest) = manifest_of(place, object).await? else { return Ok(None) };
        let scratch = self.store.scratch()?;
        let path = scratch.path().join(format!("object{}", object.suffix));
        manifest.lay_out(&path)?;
        let files = manifest.files(&path);
        let downloads = files.iter().map(async |file| {
            let is_there =
                place.download(&place.below(&name("files", file.digest))?, file.size, &file.path, advance).await?;
            if is_there && file.mtime > 0 {
                fs::File::open(&file.path)?
                    .set_modified(UNIX_EPOCH + Duration::from_nanos(file.mtime.cast_unsigned()))?;
            }
            if is_there && file.is_program {
                fs::set_permissions(&file.path, PermissionsExt::from_mode(0o755))?;
            }
            Ok::<_, Error>(is_there)
        });
        if !stream::iter(downloads).buffer_unordered(AT_ONCE).try_all(async |is_there| is_there).await? {
            return Ok(None);
        }
        let admitted = tokio::task::block_in_place(|| self.store.admit(&path, scratch))?;
        if admitted.object == *object {
            return Ok(Some(admitted));
        }
        // Its size looks right, so a push would pass over it.
        let found: HashSet<Digest> =
            Manifest::of(&admitted.content).files(&path).iter().map(|file| file.digest).collect();
        for file in files.iter().filter(|file| !found.contains(&file.digest)) {
            self.store.set_note(&self.damage_note(file.digest), "damaged")?;
            // This tells other caches too. A reader may lack the right to.
            let _ = place.ask(place.store.put(&place.below(&name("damaged", file.digest))?, "".into())).await;
        }
        Ok(None)
    }

    fn is_known_damaged(&self, digest: Digest) -> Result<bool> {
        Ok(self.store.note(&self.damage_note(digest))?.is_some_and(|note| !note.is_empty()))
    }

    fn damage_note(&self, digest: Digest) -> String {
        format!("file {digest} on {}", Digest::of(&self.url))
    }

    /// Uploads the records of `keys`, after those of their bytes that are here and not there.
    pub fn push(&self, keys: &[Key], progress: Progress) -> Result<Transferred> {
        let (mut records, mut files, mut folders, mut seen) = (Vec::new(), Vec::new(), Vec::new(), HashSet::new());
        for key in keys.iter().filter(|key| seen.insert(**key)) {
            let Some((Record { result, seconds }, recipe, is_news)) = self.store.shareable(*key)? else { continue };
            let mut has_bytes = true;
            for StageResult { object, .. } in result.parts() {
                let Presence::Whole(content) = self.store.check(object)? else {
                    has_bytes = false;
                    continue;
                };
                let manifest = Manifest::of(&content);
                files.extend(manifest.files(&self.store.object_path(object)));
                if object.shape == Shape::Folder {
                    folders.push((name("folders", object.digest), to_json(&manifest)?, true));
                }
            }
            if let reads @ [_, ..] = &recipe.subjects()[..] {
                let list = to_json(&reads)?;
                folders.push((format!("{}/{}", name("reads", recipe.base_key()), Digest::of(&list)), list, true));
            }
            // One without its bytes still gives keys to what follows, but the remote may have a better one.
            let may_replace = is_news && has_bytes;
            records.push((name("records", *key), to_json(&SharedRecord { result, seconds, recipe })?, may_replace));
        }
        files.retain(|file| seen.insert(file.digest));
        self.request(async |place| {
            let marks: HashSet<Path> = place.paths_below("v1/damaged").await?.into_iter().collect();
            let checks = files.iter().map(async |file| {
                let to = place.below(&name("files", file.digest))?;
                let is_marked = marks.contains(&place.below(&name("damaged", file.digest))?);
                let is_damaged = is_marked || self.is_known_damaged(file.digest)?;
                Ok::<_, Error>(
                    (is_damaged || place.size_of(&to).await? != Some(file.size)).then_some((file, to, is_damaged)),
                )
            });
            let missing: Vec<_> =
                stream::iter(checks).buffered(AT_ONCE).try_filter_map(async |found| Ok(found)).try_collect().await?;
            let bytes = missing.iter().map(|(file, ..)| file.size).sum();
            let advance = counter(bytes, progress);
            let uploads = missing.iter().map(async |(file, to, was_damaged)| {
                place.upload(&file.path, file.digest, to, &advance).await?;
                if *was_damaged {
                    let _ = place.ask(place.store.delete(&place.below(&name("damaged", file.digest))?)).await;
                    self.store.set_note(&self.damage_note(file.digest), "")?;
                }
                Ok::<_, Error>(())
            });
            stream::iter(uploads).buffer_unordered(AT_ONCE).try_collect::<()>().await?;
            put_all(place, folders).await?;
            let records = put_all(place, records).await?;
            self.store.note_shared(keys)?;
            Ok(Transferred { files: missing.len(), bytes, records })
        })
    }
}

fn to_json(value: &impl Serialize) -> Result<Vec<u8>> {
    Ok(serde_json::to_vec(value).map_err(std::io::Error::from)?)
}

async fn manifest_of(place: &Place, object: &Object) -> Result<Option<Manifest>> {
    if object.shape != Shape::Folder {
        return Ok(Some(Manifest::File {
            digest: object.digest,
            size: object.size,
            is_program: object.shape == Shape::Program,
            mtime: 0,
        }));
    }
    let bytes = place.read(&place.below(&name("folders", object.digest))?).await?;
    Ok(bytes
        .and_then(|bytes| serde_json::from_slice(&bytes).ok())
        .filter(|manifest: &Manifest| manifest.stays_inside(0)))
}

/// Writes each small object unless it is there, or a record is that it may not replace. Returns how many it wrote.
async fn put_all(place: &Place, objects: Vec<(String, Vec<u8>, bool)>) -> Result<usize> {
    let puts = objects.into_iter().map(async |(name, bytes, may_replace)| {
        let path: Path = place.below(&name)?;
        let stays =
            |there: Vec<u8>| there == bytes || (!may_replace && serde_json::from_slice::<SharedRecord>(&there).is_ok());
        if place.read(&path).await?.is_some_and(stays) {
            return Ok(0);
        }
        crate::failpoints::failpoint();
        place.must(4 * PATIENCE, place.store.put(&path, bytes.into())).await.map(|_| 1)
    });
    stream::iter(puts).buffer_unordered(AT_ONCE).try_fold(0, async |sum, written| Ok(sum + written)).await
}
