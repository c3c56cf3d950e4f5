//! What a stage makes, as records name it.

use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Digest, Encoder, Gather, Reads};

/// What an object is on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Shape {
    File,
    Program,
    Folder,
}

impl Shape {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::File => "file",
            Self::Program => "program",
            Self::Folder => "folder",
        }
    }
}

/// Immutable bytes in the cache.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Object {
    pub digest: Digest,
    pub shape: Shape,
    /// Such as `.csv.gz`. The cache keeps it, since tools tell formats by name.
    #[serde(deserialize_with = "plain_suffix")]
    pub suffix: String,
    pub size: u64,
}

/// It becomes part of a path, and a record may be damaged or come from a remote.
fn plain_suffix<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let suffix = String::deserialize(deserializer)?;
    if suffix_of(format!("x{suffix}").as_ref()) == suffix {
        Ok(suffix)
    } else {
        Err(serde::de::Error::custom("no suffix"))
    }
}

/// What a result's bytes mean, and so how a consumer gets them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Form {
    /// One Parquet file, or a folder of parts.
    Table,
    Json,
    Pickle,
    /// A pickle that names classes or functions of the project.
    ProjectPickle,
    /// A folder with a Parquet file for each table of a dict.
    Members,
    Files,
}

impl Form {
    /// The word that users see.
    pub fn kind(self) -> &'static str {
        match self {
            Self::Table => "table",
            Self::Json | Self::Pickle | Self::ProjectPickle => "value",
            Self::Members | Self::Files => "files",
        }
    }

    /// How the path of a returned result of this form ends.
    pub fn suffix(self) -> &'static str {
        match self {
            Self::Table => ".parquet",
            Self::Json => ".json",
            Self::Pickle | Self::ProjectPickle => ".pkl",
            Self::Members | Self::Files => "",
        }
    }

    pub fn is_pickle(self) -> bool {
        matches!(self, Self::Pickle | Self::ProjectPickle)
    }
}

/// What a record says that a stage gave. The bytes may no longer be there.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StageResult {
    pub form: Form,
    #[serde(flatten)]
    pub object: Object,
    /// For a pickle: the code and packages that give its bytes their behaviour. They can change
    /// while the bytes stay the same, so consumers are keyed by both.
    #[serde(rename = "behaviour", default, skip_serializing_if = "Option::is_none")]
    pub code_digest: Option<Digest>,
    /// For a checkpoint: what the Python package needs to give the table back as the type it was.
    /// For a pickled dict: its metrics.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub details: Option<serde_json::Value>,
    /// For a table that is kept on a cluster. The object is then only a digest of its content.
    #[serde(rename = "elsewhere", default, skip_serializing_if = "Option::is_none")]
    pub on_cluster: Option<Box<ClusterFolder>>,
    #[serde(rename = "footprint", default, skip_serializing_if = "Option::is_none")]
    pub reads: Option<Box<Reads>>,
    /// For a stage with several outs, the result at each, by its name. The object is then only a digest of those.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub members: Vec<(String, StageResult)>,
    /// For a table whose rows come in no promised order.
    #[serde(rename = "unordered", default, skip_serializing_if = "std::ops::Not::not")]
    pub is_unordered: bool,
    /// For pieces that are taken together. The object is then only a digest of those.
    #[serde(skip)]
    pub gather: Option<Arc<Gather>>,
}

/// Where a table is kept on a cluster's own file system.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterFolder {
    pub url: String,
    /// Of the folder as it was written. With any other, the result is lost.
    pub listing: Digest,
    pub size: u64,
}

impl StageResult {
    /// The object in the cache that holds all its bytes, if one does.
    pub fn only_object(&self) -> Option<&Object> {
        (self.members.is_empty() && self.gather.is_none() && self.on_cluster.is_none()).then_some(&self.object)
    }

    pub fn new(form: Form, object: Object) -> Self {
        Self {
            form,
            object,
            code_digest: None,
            details: None,
            on_cluster: None,
            reads: None,
            members: Vec::new(),
            is_unordered: false,
            gather: None,
        }
    }

    pub fn of_members(members: Vec<(String, Self)>) -> Self {
        let mut encoder = Encoder::new("ckb members 1");
        for (name, Self { object, .. }) in &members {
            encoder.field(name).field(object.digest.0).field(object.shape.as_str()).field(&object.suffix);
        }
        let size = members.iter().map(|(_, member)| member.object.size).sum();
        let object = Object { digest: encoder.finish(), shape: Shape::Folder, suffix: String::new(), size };
        Self { members, ..Self::new(Form::Files, object) }
    }

    pub fn member(&self, name: &str) -> Option<&Self> {
        self.members.iter().find(|(other, _)| other == name).map(|(_, member)| member)
    }

    /// What has bytes: its members or its pieces if it has any, and else the result itself.
    pub fn parts(&self) -> impl Iterator<Item = &Self> {
        let mut parts = Vec::new();
        self.add_parts(&mut parts);
        parts.into_iter()
    }

    fn add_parts<'a>(&'a self, parts: &mut Vec<&'a Self>) {
        match &self.gather {
            Some(gather) => gather.pieces.iter().for_each(|(_, piece)| piece.add_parts(parts)),
            None if self.members.is_empty() => parts.push(self),
            None => self.members.iter().for_each(|(_, member)| member.add_parts(parts)),
        }
    }
}

/// The extension of a file name in lower case, with the one before it if it is compressed.
pub fn suffix_of(path: &Path) -> String {
    let extension = |path: &Path| {
        let text = path.extension()?.to_str()?;
        let is_plain = text.len() <= 12 && text.chars().all(|c| c.is_ascii_alphanumeric());
        (is_plain && !text.is_empty()).then(|| format!(".{}", text.to_ascii_lowercase()))
    };
    let last = extension(path).unwrap_or_default();
    if [".gz", ".zst", ".bz2", ".xz", ".zip"].contains(&last.as_str()) {
        extension(&path.with_extension("")).unwrap_or_default() + &last
    } else {
        last
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_suffix_tells_the_format_and_nothing_else() {
        let names = ["a/b.CSV", "v1.2.csv.gz", "plain", ".hidden", "a.b c"];
        assert_eq!(names.map(|name| suffix_of(Path::new(name))), [".csv", ".csv.gz", "", "", ""]);
    }
}
