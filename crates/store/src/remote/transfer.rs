//! One file to or from a remote, streamed.

use std::io::Read;
use std::time::Duration;

use ckb_model::Digest;
use fs_err::os::unix::fs::FileExt;
use futures::stream::FuturesUnordered;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{GetOptions, ObjectStoreExt};

use super::{PATIENCE, Place};
use crate::{Error, Result};

const SMALLEST_PART: u64 = 8 << 20;
/// S3's limit for one object.
const MOST_PARTS: u64 = 10_000;
const PARTS_AT_ONCE: usize = 3;
/// Below this many bytes a second, an upload is taken to have stalled.
const SLOWEST_UPLOAD: u64 = 32 << 10;

fn part_size(size: u64) -> u64 {
    size.div_ceil(MOST_PARTS).max(SMALLEST_PART)
}

impl Place {
    /// Fails, and leaves nothing at `to`, unless the bytes that were sent have `digest`.
    pub(super) async fn upload(
        &self,
        from: &std::path::Path,
        digest: Digest,
        to: &Path,
        advance: &(dyn Fn(u64) + Sync),
    ) -> Result<()> {
        crate::failpoints::failpoint();
        let mut file = fs_err::File::open(from)?;
        let (size, mut hasher) = (file.metadata()?.len(), blake3::Hasher::new());
        let patience = PATIENCE + Duration::from_secs(part_size(size).min(size) / SLOWEST_UPLOAD);
        let mut next_part = |hasher: &mut blake3::Hasher| {
            let mut part = Vec::new();
            file.by_ref().take(part_size(size)).read_to_end(&mut part)?;
            hasher.update(&part);
            Ok::<_, Error>(part)
        };
        let is_whole = |hasher: &blake3::Hasher| match Digest::from(hasher.finalize()) == digest {
            true => Ok(()),
            false => Err(Error::Unsettled(from.to_owned())),
        };
        if size <= SMALLEST_PART {
            let bytes = next_part(&mut hasher)?;
            is_whole(&hasher)?;
            self.must(patience, self.store.put(to, bytes.into())).await?;
            advance(size);
            return Ok(());
        }
        let mut upload = self.must(PATIENCE, self.store.put_multipart(to)).await?;
        let sent = async {
            let mut parts = FuturesUnordered::new();
            for _ in 0..size.div_ceil(part_size(size)) {
                if parts.len() == PARTS_AT_ONCE {
                    parts.try_next().await?;
                }
                let part = next_part(&mut hasher)?;
                let (length, request) = (part.len() as u64, upload.put_part(part.into()));
                parts.push(async move { self.must(patience, request).await.map(|()| advance(length)) });
            }
            parts.try_collect::<()>().await?;
            is_whole(&hasher)?;
            self.must(patience, upload.complete()).await.map(drop)
        };
        let sent = sent.await;
        if sent.is_err() {
            let _ = self.within(Duration::from_secs(1), upload.abort()).await;
        }
        sent
    }

    pub(super) async fn must<T>(
        &self,
        patience: Duration,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T> {
        let answer = self.within(patience, request).await?;
        answer.ok_or_else(|| Error::Remote { url: self.url.clone(), cause: "it does not exist".into() })
    }

    /// Says whether it was there and of the size expected.
    pub(super) async fn download(
        &self,
        from: &Path,
        size: u64,
        to: &std::path::Path,
        advance: &(dyn Fn(u64) + Sync),
    ) -> Result<bool> {
        let found = self.ask(self.store.get_opts(from, GetOptions::default())).await?;
        let Some(found) = found.filter(|found| found.meta.size == size) else { return Ok(false) };
        let (file, mut chunks, mut written) = (fs_err::File::create_new(to)?, found.into_stream(), 0);
        while written < size
            && let Some(chunk) = self.ask(async { chunks.next().await.transpose() }).await?.flatten()
        {
            file.write_all_at(&chunk, written)?;
            written += chunk.len() as u64;
            advance(chunk.len() as u64);
        }
        Ok(written == size)
    }

    /// For a record or a manifest.
    pub(super) async fn read(&self, path: &Path) -> Result<Option<Vec<u8>>> {
        self.ask(async { Ok(self.store.get(path).await?.bytes().await?.into()) }).await
    }

    pub(super) async fn paths_below(&self, folder: &str) -> Result<Vec<Path>> {
        let listing = self.store.list(Some(&self.below(folder)?)).map_ok(|entry| entry.location);
        Ok(self.ask(listing.try_collect()).await?.unwrap_or_default())
    }

    /// Those of the documents in a folder that can be parsed.
    pub(super) async fn read_all<T: serde::de::DeserializeOwned>(&self, folder: &str) -> Result<Vec<T>> {
        let mut documents = Vec::new();
        for path in self.paths_below(folder).await? {
            documents.extend(self.read(&path).await?.and_then(|bytes| serde_json::from_slice(&bytes).ok()));
        }
        Ok(documents)
    }

    pub(super) async fn size_of(&self, path: &Path) -> Result<Option<u64>> {
        Ok(self.ask(self.store.head(path)).await?.map(|found| found.size))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_fit_s3s_limits_for_its_largest_object() {
        for size in [SMALLEST_PART + 1, 100 << 30, 5 << 40] {
            assert!(size.div_ceil(part_size(size)) <= MOST_PARTS && (5 << 20..=5 << 30).contains(&part_size(size)));
        }
    }
}
