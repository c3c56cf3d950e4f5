//! Finds the record that serves for a stage.
//!
//! A `run` or `python` stage has two recipes: that of a watched run, and that of one which was not watched. The
//! first outranks the second. Once a watched run has shown what the stage reads, a record that knows nothing of
//! those reads is no longer trusted.

use ckb_model::{Key, Read, Recipe, Topic};
use ckb_store::Record;

use crate::acceptance_mark::marked;
use crate::reads::Answers;
use crate::recipe::{Keyed, Occasion, Recipes, WATCHED, will_watch};
use crate::{Failure, Project, Result, upgrade};

/// Each list of a shared cache that is tried costs a request.
const MOST_SHARED_LISTS: usize = 64;

/// A record that serves.
pub struct Hit {
    /// What it is under, which takes in its reads, or the mark of an accepted result.
    pub key: Key,
    pub record: Record,
    pub is_watched: bool,
}

/// What the records of watched runs have to say.
enum Watched {
    Serves(Box<Hit>),
    /// There are some, and a read of each has changed.
    Outdated,
    Nothing,
}

/// Makes recipes and looks them up, for one invocation.
pub struct Lookup<'a> {
    project: &'a Project<'a>,
    pub recipes: Recipes,
    pub answers: Answers<'a>,
}

impl<'a> Lookup<'a> {
    /// `takes_unsettled` is for commands that show a result, and do not ask whether a build would keep it.
    pub fn new(project: &'a Project<'a>, takes_unsettled: bool) -> Self {
        Self { project, recipes: Recipes::default(), answers: Answers::new(project, takes_unsettled) }
    }

    /// The recipe that a run on this machine would have.
    pub fn keyed(&self, occasion: Occasion) -> std::result::Result<Keyed, Failure> {
        let is_watched = will_watch(&self.project.pipeline[occasion.stage]);
        self.recipes.of(self.project, occasion, is_watched)
    }

    /// The stage's other recipe, if it has two and that one can be made.
    pub fn other_form(&self, keyed: &Keyed) -> Option<Keyed> {
        if !self.project.pipeline[keyed.occasion.stage].sees_paths() {
            return None;
        }
        self.recipes.of(self.project, keyed.occasion.clone(), !keyed.is_watched).ok()
    }

    /// The stage as it is now, in the terms of an earlier recipe: watched or not as that was, and with its reads.
    pub fn comparable_to(&self, keyed: &Keyed, earlier: &Recipe) -> Keyed {
        let is_other_form = earlier.has(Topic::Setting, WATCHED) != keyed.is_watched;
        let mut now = is_other_form.then(|| self.other_form(keyed)).flatten().unwrap_or_else(|| keyed.clone());
        if now.is_watched {
            now.recipe = self.completed(&now, &now.recipe, earlier.subjects());
        }
        now
    }

    /// Asks the shared cache only if this one has nothing.
    pub fn find(&self, keyed: &Keyed) -> Result<Option<Hit>> {
        let other = std::cell::LazyCell::new(|| self.other_form(keyed));
        let form = |is_watched: bool| if is_watched == keyed.is_watched { Some(keyed) } else { other.as_ref() };
        let mut is_outranked = false;
        for is_shared in [false, true].into_iter().filter(|is_shared| !is_shared || self.project.cache.remote.is_some())
        {
            match form(true).map(|watched| self.watched(watched, is_shared)).transpose()? {
                Some(Watched::Serves(hit)) => return Ok(Some(*hit)),
                // Where a run would not be watched, it could never replace the records that outrank its own.
                Some(Watched::Outdated) => is_outranked = keyed.is_watched,
                Some(Watched::Nothing) | None => {}
            }
            if !is_outranked
                && let Some(unwatched) = form(false)
                && let Some((key, record)) = self.unwatched(unwatched, is_shared)?
            {
                return Ok(Some(Hit { key, record, is_watched: false }));
            }
        }
        Ok(None)
    }

    /// A record in this cache that another process has made since the stage was keyed.
    pub fn made_meanwhile(&self, keyed: &Keyed) -> Result<Option<Hit>> {
        if !keyed.is_watched {
            let key = keyed.recipe.key();
            return Ok(self.project.cache.store.record(key)?.map(|record| Hit { key, record, is_watched: false }));
        }
        self.answers.forget();
        Ok(match self.watched(keyed, false)? {
            Watched::Serves(hit) => Some(*hit),
            Watched::Outdated | Watched::Nothing => None,
        })
    }

    /// The key to hold during a run. Runs that differ only in their params files wait for each other, unless earlier
    /// runs show that they will read different values. So what the points of a sweep share still runs once.
    pub fn lock_key(&self, keyed: &Keyed) -> Result<Key> {
        let (pipeline, store) = (self.project.pipeline, self.project.cache.store);
        let may_share = keyed.is_watched && pipeline[keyed.occasion.stage].declared.state.is_none();
        if pipeline.params_files.is_empty() || !may_share {
            return Ok(keyed.run_key());
        }
        let mut subjects = match store.read_lists(keyed.recipe.key())?.into_iter().next() {
            Some(subjects) => subjects,
            None => self.earlier_recipe(keyed)?.map(|earlier| earlier.subjects()).unwrap_or_default(),
        };
        subjects.retain(|subject| {
            subject.parse().is_ok_and(|read: Read| read.path().is_some_and(|path| pipeline.is_params_file(path)))
        });
        Ok(self.completed(keyed, &keyed.recipe, subjects).key())
    }

    fn completed(&self, keyed: &Keyed, base: &Recipe, subjects: Vec<String>) -> Recipe {
        self.answers.completed(keyed, base, subjects)
    }

    fn watched(&self, keyed: &Keyed, is_shared: bool) -> Result<Watched> {
        let (cache, mut outcome) = (self.project.cache, Watched::Nothing);
        for is_accepted in [false, true].into_iter().filter(|is_accepted| !(*is_accepted && is_shared)) {
            let accepted = is_accepted.then(|| marked(&keyed.recipe, cache.store));
            let base = accepted.as_ref().unwrap_or(&keyed.recipe);
            let mut lists = if is_shared {
                cache.on_remote(|remote| remote.read_lists(base.key())).unwrap_or_default()
            } else {
                cache.store.read_lists(base.key())?
            };
            if !lists.is_empty() {
                outcome = Watched::Outdated;
            }
            lists.truncate(MOST_SHARED_LISTS);
            for subjects in lists.into_iter().chain([Vec::new()]) {
                let key = self.completed(keyed, base, subjects).key();
                let record = if is_shared {
                    cache.on_remote(|remote| remote.record(key)).flatten()
                } else {
                    cache.store.record(key)?
                };
                if let Some(record) = record {
                    return Ok(Watched::Serves(Box::new(Hit { key, record, is_watched: true })));
                }
            }
        }
        Ok(outcome)
    }

    fn unwatched(&self, keyed: &Keyed, is_shared: bool) -> Result<Option<(Key, Record)>> {
        let (project, key) = (self.project, keyed.recipe.key());
        if is_shared {
            return match project.cache.on_remote(|remote| remote.record(key)).flatten() {
                Some(record) => Ok(Some((key, record))),
                None => upgrade::upgraded_shared_record(project, keyed),
            };
        }
        if let Some(record) = project.cache.store.record(key)? {
            return Ok(Some((key, record)));
        }
        let accepted = marked(&keyed.recipe, project.cache.store).key();
        match project.cache.store.record(accepted)? {
            Some(record) => Ok(Some((accepted, record))),
            None => upgrade::upgraded_record(project, keyed),
        }
    }

    /// The stage's newest recipe with these params as either release records them, else its newest.
    pub fn earlier_recipe(&self, keyed: &Keyed) -> Result<Option<Recipe>> {
        let (store, stage) = (self.project.cache.store, &self.project.pipeline[keyed.occasion.stage]);
        let params = keyed.recipe.params();
        let earlier = store.earlier_recipe(&keyed.occasion.name(self.project.pipeline), &params)?;
        if stage.has_pieces()
            || !stage.inferred.narrows_params()
            || earlier.as_ref().is_none_or(|earlier| earlier.params() == params)
        {
            return Ok(earlier);
        }
        let whole_params = crate::released_recipe::whole_params(stage, &keyed.occasion.params);
        Ok(store.earlier_recipe(&stage.name, &whole_params.params())?)
    }
}
