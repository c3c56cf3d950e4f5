//! The recipe that ckb 0.1 gave a stage.
//!
//! That release keyed Python code and map params whole, and had none of the runner's corrections.
//! Where its key left out something that matters, today's recipe has that part in both forms, so no
//! record of that release can match.

use ckb_model::{Params, Part, Recipe, Topic};
use ckb_plan::Stage;

/// `None` if it is `recipe` itself.
pub(crate) fn released_recipe(stage: &Stage, params: &Params, recipe: &Recipe, corrections: &[&str]) -> Option<Recipe> {
    if stage.inferred.whole_code.is_none() && !stage.inferred.narrows_params() && corrections.is_empty() {
        return None;
    }
    let mut released = recipe.only(|topic, name| match topic {
        Topic::Code | Topic::Param => false,
        Topic::Runtime => !corrections.contains(&name),
        _ => true,
    });
    for (name, digest) in stage.inferred.whole_code.as_ref().unwrap_or(&stage.inferred.code) {
        released.add(Topic::Code, name, *digest);
    }
    for Part(topic, name, fact) in whole_params(stage, params).parts() {
        released.add(*topic, name, fact.clone());
    }
    (released != *recipe).then_some(released)
}

/// Just the params of that recipe.
pub(crate) fn whole_params(stage: &Stage, params: &Params) -> Recipe {
    let mut recipe = Recipe::default();
    for (name, value) in stage.inferred.params.keys().filter_map(|name| params.get_key_value(name)) {
        recipe.add(Topic::Param, name, value.to_string());
    }
    recipe
}
