//! A read of one value in a YAML, JSON or TOML file.

use std::fmt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::Escaped;

/// What a run took from a config file.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ValueRead {
    pub file: PathBuf,
    pub keys: Vec<String>,
    pub extent: Extent,
    /// Whether the file is a params file. The values of any other may be secrets, and are stored as digests.
    pub is_param: bool,
}

/// How much of a map counts. Any other value counts whole. Stores hold these words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Extent {
    Whole,
    /// Its keys, in order.
    Keys,
    /// Only that it is a map.
    Kind,
}

/// A line for people, and then one of JSON.
impl fmt::Display for ValueRead {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (file, keys) = (Escaped(&self.file), self.keys.join(".").replace(char::is_control, " "));
        match self.extent {
            Extent::Whole => {}
            Extent::Keys => f.write_str("keys of ")?,
            Extent::Kind => f.write_str("kind of ")?,
        }
        match (&self.keys[..], self.is_param) {
            ([], _) => write!(f, "the values in {file}")?,
            (_, true) => write!(f, "param {keys}")?,
            (_, false) => write!(f, "value {keys} in {file}")?,
        }
        write!(f, "\n{}", serde_json::to_string(self).map_err(|_| fmt::Error)?)
    }
}

impl ValueRead {
    pub(crate) fn from_subject(subject: &str) -> Option<Self> {
        serde_json::from_str(subject.split_once('\n')?.1).ok()
    }
}
