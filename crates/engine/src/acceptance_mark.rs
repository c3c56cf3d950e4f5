//! The part that sets the recipe of an accepted result apart.
//!
//! It names the project, so that no other project and no remote ever gets the record. A real record
//! of the plain key goes before it.

use ckb_model::{Recipe, Topic};
use ckb_store::{ACCEPTED, Store};

pub fn marked(recipe: &Recipe, store: &Store) -> Recipe {
    let mut marked = recipe.clone();
    marked.add(Topic::Setting, ACCEPTED, store.project_name());
    marked
}

pub fn unmarked(recipe: &Recipe) -> Recipe {
    recipe.only(|topic, name| (topic, name) != (Topic::Setting, ACCEPTED))
}
