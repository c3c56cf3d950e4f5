//! Folders, S3 and HDFS behind one interface, for a shared cache and for data that lives there.

mod listing;
mod manifest;
mod s3;
mod shared;
mod transfer;

use std::collections::HashMap;
use std::future::Future;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use ckb_model::Interrupt;
use hdfs_native_object_store::HdfsObjectStoreBuilder;
use object_store::ObjectStore;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use tokio::runtime::Runtime;

pub use shared::{Progress, Remote, Transferred};

use crate::{Error, Result, Store};

/// How long a server may say nothing, retries included. A remote that is down costs a build this.
const PATIENCE: Duration = Duration::from_secs(8);

/// A place in a store.
#[derive(Clone)]
pub struct Place {
    pub store: Arc<dyn ObjectStore>,
    pub path: Path,
    url: String,
    /// A server may repeat these in an error.
    secrets: Vec<String>,
}

/// One client for each bucket or cluster.
#[derive(Default)]
pub(crate) struct Clients(Mutex<HashMap<String, Place>>);

impl Store {
    /// `url` is `s3://`, `hdfs://`, `file://` or an absolute path. Nothing is sent yet.
    pub fn place_of(&self, url: &str) -> Result<Place> {
        let (scheme, rest) = url.split_once("://").unwrap_or(("file", url));
        let (host, path) = rest.split_once('/').unwrap_or((rest, ""));
        if host.contains('@') {
            let url = format!("{scheme}://{}", rest.rsplit('@').next().unwrap_or_default());
            return Err(Error::Remote { url, cause: "a URL may not hold credentials".into() });
        }
        let failed = |cause: String| Error::Remote { url: url.to_owned(), cause };
        let path = Path::parse(path).map_err(|cause| failed(cause.to_string()))?;
        let (mut clients, origin) =
            (self.clients.0.lock().unwrap_or_else(PoisonError::into_inner), format!("{scheme}://{host}"));
        if let Some(known) = clients.get(&origin) {
            return Ok(Place { path, url: url.to_owned(), ..known.clone() });
        }
        let _entered = runtime()?.enter();
        let (store, secrets): (Arc<dyn ObjectStore>, _) = match scheme {
            "file" => (Arc::new(LocalFileSystem::new()), Vec::new()),
            "s3" | "s3a" => s3::connect(host).map_err(failed)?,
            "hdfs" => {
                let builder = HdfsObjectStoreBuilder::new().with_io_runtime(runtime()?.handle().clone());
                let built = if host.is_empty() { builder } else { builder.with_url(&origin) }.build();
                (Arc::new(built.map_err(|cause| failed(cause.to_string()))?), Vec::new())
            }
            _ => return Err(failed("ckb knows s3://, hdfs:// and folders".into())),
        };
        Ok(clients.entry(origin).or_insert(Place { store, path, url: url.to_owned(), secrets }).clone())
    }
}

impl Place {
    fn below(&self, inner: &str) -> Result<Path> {
        Path::parse(format!("{}/{inner}", self.path)).map_err(|cause| self.error(&cause))
    }

    fn error(&self, error: &dyn std::error::Error) -> Error {
        let mut cause = error.to_string();
        // The outer errors of an HTTP client say only that a request failed.
        if let Some(root) =
            std::iter::successors(error.source(), |inner| inner.source()).last().map(ToString::to_string)
            && !cause.contains(&root)
        {
            cause = format!("{cause}: {root}");
        }
        if cause.contains("NoSuchBucket") {
            cause = "the bucket does not exist".to_owned();
        }
        let cause = self.secrets.iter().fold(cause, |text, secret| text.replace(secret, "[hidden]"));
        Error::Remote {
            url: self.url.clone(),
            cause: cause.lines().next().unwrap_or_default().chars().take(600).collect(),
        }
    }

    /// `None` if what was asked for is not there.
    async fn within<T>(
        &self,
        patience: Duration,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> Result<Option<T>> {
        match tokio::time::timeout(patience, request).await {
            Ok(Ok(answer)) => Ok(Some(answer)),
            Ok(Err(error @ object_store::Error::NotFound { .. })) if !error.to_string().contains("NoSuchBucket") => {
                Ok(None)
            }
            Ok(Err(error)) => Err(self.error(&error)),
            Err(_) => {
                Err(Error::Remote { url: self.url.clone(), cause: format!("no answer in {} s", patience.as_secs()) })
            }
        }
    }

    async fn ask<T>(&self, request: impl Future<Output = object_store::Result<T>>) -> Result<Option<T>> {
        self.within(PATIENCE, request).await
    }
}

/// Started by the first request, so a build that makes none has none.
fn runtime() -> Result<&'static Runtime> {
    static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
    let started = RUNTIME.get_or_init(|| tokio::runtime::Builder::new_multi_thread().enable_all().build());
    Ok(started.as_ref().map_err(|cause| std::io::Error::other(cause.to_string()))?)
}

fn wait_for<T>(interrupt: &Interrupt, work: impl Future<Output = Result<T>>) -> Result<T> {
    runtime()?.block_on(async {
        let mut work = std::pin::pin!(work);
        while !interrupt.is_requested() {
            if let Ok(outcome) = tokio::time::timeout(Duration::from_millis(50), &mut work).await {
                return outcome;
            }
        }
        Err(Error::Interrupted)
    })
}
