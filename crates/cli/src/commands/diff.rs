use std::io::{self, Write};
use std::path::Path;

use ckb_engine::Failure;
use ckb_model::{Key, Recipe, StageResult, Topic};
use ckb_store::{ACCEPTED, Presence};
use serde_json::json;

use super::build::Memory;
use crate::output::text::{print_json, printable};
use crate::project::{Built, Overrides, Session, with_session};
use crate::views::changes::Changes;
use crate::{Error, Result};

const MOST_RUNS_SEARCHED: u32 = 1000;

/// Compare a stage's result with the one before it, or with that of other params
#[derive(clap::Args)]
#[command(after_help = "\
It gives what changed in the recipe, and then in the columns and rows, the metrics, or the files.

Examples:
  ckb diff cheapest
  ckb diff cheapest --key prod_id,shop_id
  ckb diff model --against alpha=0.5")]
pub struct Diff {
    stage: String,
    #[command(flatten)]
    overrides: Overrides,
    /// Compare with the result for this value of a param, which must be built
    #[arg(long, value_name = "NAME=VALUE")]
    against: Vec<String>,
    /// The columns that name a row, so that changed rows can be told from added and removed ones
    #[arg(long, value_name = "COLUMN", value_delimiter = ',')]
    key: Vec<String>,
    /// Show at most this many rows of each kind
    #[arg(long, value_name = "N", default_value_t = 10)]
    limit: usize,
    #[command(flatten)]
    memory: Memory,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

impl Diff {
    pub fn run(self, folder: Option<&Path>) -> Result<()> {
        self.memory.apply();
        with_session(folder, |session| {
            let (pipeline, store) = (session.pipeline(), session.project.cache.store);
            let (target, params) =
                (pipeline.target_or_pieces(&self.stage, &session.folder)?, self.overrides.params(pipeline)?);
            let (stage, Built { key, result: after, piece }) =
                (target.stage, session.built(target.clone(), params.clone())?);
            let name = piece.name_in(&pipeline[stage].name);
            let (earlier_key, before) = match (&self.against[..], key) {
                ([], Some(key)) => previous(session, &name, key, &after).map(|(key, result)| (Some(key), result))?,
                ([], None) => {
                    let last = store.history(Some(&name), 1)?.pop().map_or(format!("{name}@VALUE"), |run| run.stage);
                    let hint = format!("name one, as in `ckb diff {last}`, or compare all with --against");
                    return Err(Error::usage(format!("`{name}` has pieces, each with a past of its own"), hint));
                }
                (against, _) => {
                    let other = params.with(&pipeline.point_from_assignments(against)?)?;
                    session.built(target, other).map(|built| (built.key, (*built.result).clone()))?
                }
            };
            let recipe_of = |key: Option<Key>| key.map(|key| store.recipe(key)).transpose().map(Option::flatten);
            let plain = |recipe: Recipe| recipe.only(|topic, name| (topic, name) != (Topic::Setting, ACCEPTED));
            let recipes = recipe_of(key)?.map(plain).zip(recipe_of(earlier_key)?.map(plain));
            let reasons = recipes.map(|(now, earlier)| now.reasons_since(&earlier)).unwrap_or_default();
            let changes = Changes::between(session, stage, &piece, [&before, &after], &self.key, self.limit)?;
            if self.json {
                let mut document = json!({"stage": pipeline[stage].name, "recipe": reasons, "same": changes.is_same});
                if !piece.0.is_empty() {
                    document["piece"] = piece.to_json();
                }
                for (name, part) in changes.json {
                    document[name] = part;
                }
                return Ok(print_json(&document)?);
            }
            let recipe = String::from_iter(reasons.iter().map(|reason| format!("recipe: {}\n", printable(reason))));
            let ending = if changes.is_same { "the results are the same\n" } else { "" };
            Ok(io::stdout().write_all(format!("{recipe}{}{ending}", changes.text).as_bytes())?)
        })
    }
}

/// What the project had before this, or else what the stage last made besides it.
fn previous(session: &Session, name: &str, key: Key, current: &StageResult) -> Result<(Key, StageResult)> {
    let store = session.project.cache.store;
    let runs = store.history(Some(name), MOST_RUNS_SEARCHED)?;
    let mut others = runs
        .into_iter()
        .filter_map(|run| Some((run.key, run.result?)))
        .filter(|(other, result)| *other != key || result.object != current.object)
        .peekable();
    let replaced = store
        .replaced_by(name, key)?
        .map(|key| Ok::<_, ckb_store::Error>(store.record(key)?.map(|record| (key, record.result))));
    // A forced run, or one of an `always` stage, replaces a result under its own key.
    let found =
        others.next_if(|(other, _)| *other == key).or(replaced.transpose()?.flatten()).or_else(|| others.next());
    let none = || {
        Failure::new(format!("`{name}` has no earlier result"))
            .hint("compare it with other params: --against NAME=VALUE")
    };
    let (key, result) = found.ok_or_else(none)?;
    session.project.cache.fetch(&[&result])?;
    match session.project.cache.presence(&result)? {
        Presence::Whole(_) => Ok((key, result)),
        _ => Err(Failure::new(format!("the earlier result of `{name}` is no longer in the cache")).into()),
    }
}
