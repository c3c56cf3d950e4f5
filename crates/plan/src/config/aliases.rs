//! Which values of a YAML file are one and the same.
//!
//! A loader gives one object for an anchor and its aliases, so code that changes one changes all. And an edit at
//! the anchor reaches each alias.

use std::ops::Deref;

use super::Tree;
use crate::overlap;

/// A place that holds what is written at another. A key that `<<` merges is one too.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Alias {
    pub at: Vec<String>,
    pub of: Vec<String>,
}

/// The values of a config file, with its aliases in the order of the file.
#[derive(Clone, Debug)]
pub struct Config {
    pub tree: Tree,
    pub aliases: Vec<Alias>,
}

impl Deref for Config {
    type Target = Tree;

    fn deref(&self) -> &Tree {
        &self.tree
    }
}

impl Config {
    /// The aliases of lists and maps. Nothing can tell an alias of a scalar from a copy.
    pub(super) fn shared(&self) -> impl Iterator<Item = &Alias> {
        self.aliases.iter().filter(|alias| {
            let tree = self.at(&alias.at);
            matches!(tree, Some(Tree::List(_) | Tree::Map(_))) && tree == self.at(&alias.of)
        })
    }

    /// Text that says which other places hold the objects on the way to `keys`, or below them. Empty if none does.
    pub fn sharing_at(&self, keys: &[String]) -> String {
        let is_near = |alias: &Alias| overlap(&alias.at, keys) || overlap(&alias.of, keys);
        if !self.shared().any(is_near) {
            return String::new();
        }
        // One alias may lead on to another.
        self.shared()
            .map(|Alias { at, of }| format!(", with `{}` an alias of `{}`", at.join("."), of.join(".")))
            .collect()
    }

    /// The other places that change with an edit at `keys`.
    pub fn places_that_follow(&self, keys: &[String]) -> Vec<Vec<String>> {
        let mut places = vec![keys.to_vec()];
        for Alias { at, of } in &self.aliases {
            let below = places.iter().filter_map(|place| place.strip_prefix(&of[..]));
            places.extend(Vec::from_iter(below.map(|rest| [at, rest].concat())));
        }
        places.split_off(1)
    }
}
