//! Files on S3 or HDFS under plain, ordered names, as links do that for local ones.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use ckb_table::RemoteFile;
use datafusion::object_store::path::Path;
use datafusion::object_store::{
    self, CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult,
};
use futures::stream::{self, BoxStream, StreamExt};

/// For one range of one file.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Debug)]
pub struct Aliases(pub BTreeMap<Path, RemoteFile>);

impl fmt::Display for Aliases {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("remote files")
    }
}

fn unsupported<T>() -> object_store::Result<T> {
    Err(object_store::Error::NotSupported { source: "a query only reads its tables' files".into() })
}

#[async_trait::async_trait]
impl ObjectStore for Aliases {
    async fn get_opts(&self, alias: &Path, options: GetOptions) -> object_store::Result<GetResult> {
        let file = self
            .0
            .get(alias)
            .ok_or_else(|| object_store::Error::NotFound { path: alias.to_string(), source: "no such file".into() })?;
        let found = tokio::time::timeout(PATIENCE, file.store.get_opts(&file.path, options)).await;
        let mut found =
            found.map_err(|elapsed| object_store::Error::Generic { store: "remote", source: elapsed.into() })??;
        found.meta.location = alias.clone();
        Ok(found)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, object_store::Result<ObjectMeta>> {
        let files = self.0.iter().filter(|(alias, _)| prefix.is_none_or(|prefix| alias.prefix_matches(prefix)));
        let describe = |(alias, file): (&Path, &RemoteFile)| {
            Ok(ObjectMeta {
                location: alias.clone(),
                size: file.size,
                last_modified: Default::default(),
                e_tag: None,
                version: None,
            })
        };
        stream::iter(Vec::from_iter(files.map(describe))).boxed()
    }

    async fn list_with_delimiter(&self, _: Option<&Path>) -> object_store::Result<ListResult> {
        unsupported()
    }

    async fn put_opts(&self, _: &Path, _: PutPayload, _: PutOptions) -> object_store::Result<PutResult> {
        unsupported()
    }

    async fn put_multipart_opts(
        &self,
        _: &Path,
        _: PutMultipartOptions,
    ) -> object_store::Result<Box<dyn MultipartUpload>> {
        unsupported()
    }

    fn delete_stream(
        &self,
        _: BoxStream<'static, object_store::Result<Path>>,
    ) -> BoxStream<'static, object_store::Result<Path>> {
        stream::iter([unsupported()]).boxed()
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> object_store::Result<()> {
        unsupported()
    }
}
