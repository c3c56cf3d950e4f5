//! Sources and results that stay on S3 or HDFS, and local copies for what cannot read them there.

use std::path::{Path, PathBuf};

use ckb_model::{ClusterFolder, Form, Key, Recipe, StageResult, Topic};
use ckb_plan::FileSet;
use ckb_store::Presence;

use crate::{Failure, InputFile, JobInput, Project};

impl JobInput {
    /// Whether its files are known by URLs.
    pub fn is_remote(&self) -> bool {
        self.found.first().is_some_and(|found| found.real.is_relative())
    }
}

impl Project<'_> {
    /// Nothing, if nothing is there.
    pub(crate) fn scan_url(&self, url: &str, files: &FileSet) -> ckb_store::Result<Vec<InputFile>> {
        let real = PathBuf::from(url);
        let FileSet::Glob(glob) = files else {
            let listed = self.store.list_remote(url, &|inner| !inner.ends_with(".DS_Store"))?;
            return Ok(Vec::from_iter(listed.map(|content| InputFile {
                at: files.written().to_owned(),
                real,
                content,
            })));
        };
        let is_wanted = |inner: &Path| glob.covers(&glob.base().join(inner)) && !inner.as_os_str().is_empty();
        let listed = self.store.list_remote(url, &is_wanted)?;
        let files = listed.iter().flat_map(|listed| listed.leaves(Path::new("")));
        Ok(files
            .map(|(inner, file)| InputFile {
                at: glob.base().join(&inner),
                real: real.join(inner),
                content: file.clone(),
            })
            .collect())
    }

    /// A path in the cache, or a URL.
    pub fn location(&self, result: &StageResult) -> PathBuf {
        result
            .on_cluster
            .as_ref()
            .map_or_else(|| self.store.object_path(&result.object), |kept| kept.url.clone().into())
    }

    /// Whether a result's bytes are whole, wherever they are kept.
    pub fn presence(&self, result: &StageResult) -> ckb_store::Result<Presence> {
        let Some(ClusterFolder { url, listing, .. }) = result.on_cluster.as_deref() else {
            return self.store.check(&result.object);
        };
        let listed = self.store.list_remote(url, &|_| true)?;
        Ok(listed.filter(|listed| listed.digest() == *listing).map_or(Presence::Absent, Presence::Whole))
    }

    /// The result that this cache has recorded for a key, if its bytes are whole.
    pub(crate) fn whole_result(&self, key: Key) -> ckb_store::Result<Option<StageResult>> {
        let Some(record) = self.store.record(key)? else { return Ok(None) };
        Ok(matches!(self.presence(&record.result)?, Presence::Whole(_)).then_some(record.result))
    }

    /// The same input with its bytes on this machine. A copy is kept in the cache.
    pub fn localized(&self, input: &JobInput) -> Result<JobInput, Failure> {
        if !input.is_remote() {
            return Ok(input.clone());
        }
        let (store, base, mut recipe) = (self.store, input.what.base(self.pipeline), Recipe::default());
        let inside =
            |copy: &Path, at: &Path| -> PathBuf { copy.iter().chain(at.strip_prefix(&base).unwrap_or(at)).collect() };
        recipe.add(Topic::Setting, "kind", "download");
        recipe.add(Topic::Setting, "name", base.file_name().unwrap_or_default().to_string_lossy().into_owned());
        recipe.add(
            Topic::Source,
            "files",
            input.what.identify(self.pipeline, &input.found).map(|(digest, _)| digest).unwrap_or_default(),
        );
        let copy = self.made_once(&recipe, Form::Files, input, &base, |copy| {
            let mut files = Vec::new();
            for InputFile { at, real, content } in &input.found {
                let places = content.leaves(real).into_iter().zip(content.files(at));
                files.extend(places.map(|((url, file), at)| (url, file.size(), inside(copy, &at))));
            }
            store.download_remote(&files, self.interrupt)?;
            Ok(None)
        })?;
        let copy = self.location(&copy);
        let found = input.found.iter().map(|found| InputFile { real: inside(&copy, &found.at), ..found.clone() });
        Ok(JobInput { what: input.what.clone(), found: found.collect() })
    }
}
