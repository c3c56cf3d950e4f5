//! Data that stays where it is. Its identity is its listing, so looking at it downloads nothing.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use ckb_model::{ClusterFolder, Encoder, Interrupt};
use fs_err as fs;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::{ObjectMeta, ObjectStoreExt};

use super::wait_for;
use crate::stat_cache::Stamp;
use crate::{Content, Error, Result, Store};

impl Store {
    /// The file at `url`, or those below it whose inner paths `keep` takes. `None` if there are none.
    /// Each has, for a digest, one of its URL, size, and ETag, version or time.
    pub fn list_remote(&self, url: &str, keep: &dyn Fn(&Path) -> bool) -> Result<Option<Content>> {
        let place = self.place_of(url.trim_end_matches('/'))?;
        let mut entries = Vec::new();
        wait_for(&Interrupt::default(), async {
            let mut listing = place.store.list(Some(&place.path));
            while let Some(entry) = place.ask(async { listing.next().await.transpose() }).await?.flatten() {
                entries.push(entry);
            }
            let is_s3 = url.starts_with("s3");
            if (entries.is_empty() || is_s3) && !place.path.as_ref().is_empty() {
                entries.extend(place.ask(place.store.head(&place.path)).await?);
            }
            // S3's tools mark a folder with an empty `name/`, which the client lists as `name`.
            let checks = entries.drain(..).map(async |entry| {
                let is_suspect = is_s3 && entry.size == 0 && entry.location.filename() != Some("_SUCCESS");
                Ok::<_, Error>((!is_suspect || place.size_of(&entry.location).await? == Some(0)).then_some(entry))
            });
            entries = stream::iter(checks).buffered(16).try_filter_map(async |entry| Ok(entry)).try_collect().await?;
            Ok(())
        })?;
        let inner = |entry: &ObjectMeta| {
            entry
                .location
                .prefix_match(&place.path)
                .map(|parts| parts.map(|part| OsString::from(part.as_ref())).collect())
        };
        let mut files: BTreeMap<Vec<OsString>, Content> =
            entries.iter().filter_map(|entry| Some((inner(entry)?, describe(url, entry)))).collect();
        let folders: std::collections::HashSet<Vec<OsString>> =
            files.keys().flat_map(|names| (0..names.len()).map(|end| names[..end].to_vec())).collect();
        files.retain(|names, file| keep(&PathBuf::from_iter(names)) && (file.size() > 0 || !folders.contains(names)));
        if let Some(names) = files.keys().find(|names| folders.contains(*names)) {
            let cause =
                format!("{} is both an object and a folder", Path::new(url).join(PathBuf::from_iter(names)).display());
            return Err(Error::Remote { url: url.to_owned(), cause });
        }
        Ok((!files.is_empty()).then(|| tree(&Vec::from_iter(files), 0)))
    }

    /// Whether the file at `url` is still what a listing of `listed_at` has found there.
    pub fn is_as_listed(&self, listed_at: &str, url: &str, listed: &Content) -> Result<bool> {
        let place = self.place_of(url)?;
        let Some(entry) = wait_for(&Interrupt::default(), place.ask(place.store.head(&place.path)))? else {
            return Ok(false);
        };
        // Some servers put an ETag in quotes in only one kind of answer.
        let bare = entry.e_tag.as_deref().map(|tag| tag.trim_matches('"').to_owned());
        let tags = [bare.as_ref().map(|tag| format!("\"{tag}\"")), bare];
        Ok(tags.into_iter().any(|e_tag| describe(listed_at, &ObjectMeta { e_tag, ..entry.clone() }) == *listed))
    }

    /// Describes a result that has just been written at `url`.
    pub fn written_at(&self, url: String) -> Result<ClusterFolder> {
        match self.list_remote(&url, &|_| true)? {
            Some(listed) => Ok(ClusterFolder { listing: listed.digest(), size: listed.size(), url }),
            None => Err(Error::Remote { url, cause: "ckb does not see what Spark wrote there".into() }),
        }
    }

    /// Downloads each file, given by its URL and size, to its path.
    pub fn download_remote(&self, files: &[(PathBuf, u64, PathBuf)], interrupt: &Interrupt) -> Result<()> {
        let downloads = files.iter().map(async |(url, size, to)| {
            let place = self.place_of(&url.to_string_lossy())?;
            fs::create_dir_all(to.parent().unwrap_or(to))?;
            place
                .download(&place.path, *size, to, &|_| {})
                .await?
                .then_some(())
                .ok_or_else(|| Error::Unsettled(url.clone()))
        });
        wait_for(interrupt, stream::iter(downloads).buffer_unordered(8).try_collect())
    }
}

fn describe(url: &str, entry: &ObjectMeta) -> Content {
    let mut encoder = Encoder::new("ckb listed 1");
    encoder.field(url).field(entry.size.to_le_bytes());
    // S3's ETag follows the content, so the same bytes uploaded again are no change. Elsewhere it
    // is made of inodes or ids, and the time is the steadier.
    match entry.e_tag.as_ref().or(entry.version.as_ref()).filter(|_| url.starts_with("s3")) {
        Some(tag) => encoder.field(tag),
        None => encoder.field(entry.last_modified.timestamp_micros().to_le_bytes()),
    };
    Content::File { digest: encoder.finish(), is_program: false, stamp: Stamp { size: entry.size, ..Stamp::default() } }
}

/// `files` are sorted, and agree on their first `depth` names.
fn tree(files: &[(Vec<OsString>, Content)], depth: usize) -> Content {
    match files {
        [(names, file)] if names.len() == depth => file.clone(),
        _ => {
            let groups = files.chunk_by(|a, b| a.0[depth] == b.0[depth]);
            Content::Folder {
                entries: groups.map(|group| (group[0].0[depth].clone(), tree(group, depth + 1))).collect(),
                stamp: Stamp::default(),
            }
        }
    }
}
