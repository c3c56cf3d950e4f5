//! A folder as a remote holds it: a tree of names, with each file by its digest.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};

use ckb_model::Digest;
use fs_err as fs;
use serde::{Deserialize, Serialize};

use crate::Content;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Manifest {
    File {
        digest: Digest,
        size: u64,
        is_program: bool,
        /// In nanoseconds, so that the files keep their order. Version 0.1 neither writes nor minds it.
        #[serde(default)]
        mtime: i64,
    },
    Folder(Vec<(Name, Manifest)>),
    Link(Name),
}

/// As text where it is that.
#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Name {
    Text(String),
    Bytes(Vec<u8>),
}

impl Name {
    fn of(name: impl Into<OsString>) -> Self {
        name.into().into_string().map_or_else(|name| Self::Bytes(name.into_vec()), Self::Text)
    }

    fn path(&self) -> PathBuf {
        match self {
            Self::Text(text) => text.into(),
            Self::Bytes(bytes) => OsString::from_vec(bytes.clone()).into(),
        }
    }
}

pub struct File {
    pub path: PathBuf,
    pub digest: Digest,
    pub size: u64,
    pub is_program: bool,
    pub mtime: i64,
}

impl Manifest {
    pub fn of(content: &Content) -> Self {
        match content {
            Content::File { digest, is_program, stamp } => {
                Self::File { digest: *digest, size: content.size(), is_program: *is_program, mtime: stamp.mtime }
            }
            Content::Link(target) => Self::Link(Name::of(target)),
            Content::Folder { entries, .. } => {
                Self::Folder(entries.iter().map(|(name, entry)| (Name::of(name), Self::of(entry))).collect())
            }
        }
    }

    /// Whether laying it out would touch nothing outside its folder: each name is one plain name,
    /// none comes twice, and no link climbs higher than it is deep.
    pub fn stays_inside(&self, depth: usize) -> bool {
        match self {
            Self::File { .. } => true,
            Self::Link(target) => {
                let target = target.path();
                let climbs = target.components().take_while(|part| !matches!(part, Component::Normal(_)));
                let climbs = climbs.filter(|part| *part == Component::ParentDir).count();
                // After a name, which may be a link itself, `..` could lead anywhere.
                target.is_relative()
                    && climbs < depth
                    && climbs == target.components().filter(|part| *part == Component::ParentDir).count()
            }
            Self::Folder(entries) => {
                let names: Vec<OsString> = entries.iter().map(|(name, _)| name.path().into()).collect();
                let is_plain = |name: &OsString| {
                    Path::new(name).file_name() == Some(name) && !name.as_encoded_bytes().contains(&0)
                };
                names.iter().all(is_plain)
                    && names.is_sorted_by(|a, b| a < b)
                    && entries.iter().all(|(_, entry)| entry.stays_inside(depth + 1))
            }
        }
    }

    pub fn files(&self, path: &Path) -> Vec<File> {
        match *self {
            Self::File { digest, size, is_program, mtime } => {
                vec![File { path: path.to_owned(), digest, size, is_program, mtime }]
            }
            Self::Folder(ref entries) => {
                entries.iter().flat_map(|(name, entry)| entry.files(&path.join(name.path()))).collect()
            }
            Self::Link(_) => Vec::new(),
        }
    }

    /// Makes its folders and links. Nothing is made through anything that exists.
    pub fn lay_out(&self, path: &Path) -> io::Result<()> {
        match self {
            Self::File { .. } => Ok(()),
            Self::Link(target) => fs::os::unix::fs::symlink(target.path(), path),
            Self::Folder(entries) => {
                fs::create_dir(path)?;
                entries.iter().try_for_each(|(name, entry)| entry.lay_out(&path.join(name.path())))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn any_tree() -> impl Strategy<Value = serde_json::Value> {
        let name = || "[ab./]{0,5}";
        let leaf =
            prop_oneof![name().prop_map(|to| serde_json::json!({"link": to})), Just(serde_json::json!({"folder": []}))];
        leaf.prop_recursive(3, 12, 3, move |inner| {
            prop::collection::btree_map(prop_oneof![4 => "[ab]", 1 => name()], inner, 0..3)
                .prop_map(|entries| serde_json::json!({"folder": Vec::from_iter(entries)}))
        })
    }

    proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(9), failure_persistence: None, ..ProptestConfig::default() })]

            #[test]
            fn no_link_of_a_tree_that_is_taken_leads_outside_it(tree in any_tree()) {
                let manifest: Manifest = serde_json::from_value(tree).unwrap();
                let (_folder, root, store) = crate::testing::project();
                let path = root.join("tree");
                if manifest.stays_inside(0) && manifest.lay_out(&path).is_ok() {
                    for link in store.scan(&path, crate::Scan::Exactly).unwrap().files(&path) {
                        prop_assert!(link.canonicalize().ok().is_none_or(|real| real.starts_with(&path)), "{link:?}");
                    }
                }
            }
        }

    #[test]
    fn a_tree_that_would_reach_outside_its_folder_is_refused() {
        let inside = |entries: &str| {
            serde_json::from_str::<Manifest>(&format!(r#"{{"folder": [{entries}]}}"#)).unwrap().stays_inside(0)
        };
        assert!(inside(r#"["a", {"folder": [["up", {"link": "../b"}]]}], ["b", {"link": "./a"}]"#));
        for name in ["..", ".", "", "a/b", "/etc", "a/"] {
            assert!(!inside(&format!(r#"["{name}", {{"folder": []}}]"#)), "{name}");
        }
        for target in ["/etc", "..", "../x", "b/../x"] {
            assert!(!inside(&format!(r#"["a", {{"link": "{target}"}}]"#)), "{target}");
        }
        assert!(!inside(r#"["a", {"link": "b"}], ["a", {"folder": []}]"#));
    }
}
