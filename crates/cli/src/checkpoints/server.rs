//! Answers a script's questions from the store and the remote.

use std::collections::{HashMap, HashSet};
use std::io::{self, BufRead, Write};
use std::path::{Path, PathBuf};

use ckb_engine::{Failure, Notice};
use ckb_model::{Digest, Encoder, Form, Interrupt, Key, Part, Recipe, StageResult};
use ckb_plan::FileSet;
use ckb_store::{Current, Lock, NewRecord, Placed, Placement, Presence, Record, Remote, Run, Scan, Scratch, Store};
use serde_json::{Value, json};

use super::protocol::{Finished, Question};
use crate::Result;
use crate::error::warning_line;
use crate::output::notices;
use crate::output::text::{duration, some_of};
use crate::project::{CHECKPOINT_PREFIX, mend_database, open_store, remote_of};

struct Service<'a> {
    root: PathBuf,
    store: &'a Store,
    remote: Option<Remote<'a>>,
    /// By the path at which each result is being written. The scratch folder goes with the commit.
    held: HashMap<PathBuf, (Option<Lock>, Option<Scratch>)>,
    names: HashSet<String>,
}

pub fn serve() -> Result<()> {
    let here = fs_err::canonicalize(".")?;
    let root =
        here.ancestors().find(|folder| ckb_plan::find_pipeline_file(folder).is_some()).unwrap_or(&here).to_owned();
    let (store, interrupt) = (open_store(&root)?, Interrupt::default());
    let in_pipeline = ckb_plan::find_pipeline_file(&root).and_then(|file| ckb_plan::remote_in(&file));
    let remote = remote_of(&root, in_pipeline.as_deref())?.map(|url| Remote::new(url, &store, &interrupt));
    let mut service = Service { store: &store, remote, root, held: HashMap::new(), names: HashSet::new() };
    // A notebook may live for weeks, so it pins its results and holds up `gc` only while it asks.
    store.let_gc_run();
    for line in io::stdin().lock().lines() {
        store.keep_gc_waiting();
        let mut answer =
            match serde_json::from_str(&line?).map_err(Failure::from).and_then(|question| service.answer(question)) {
                Ok(value) => json!({"ok": value}),
                Err(failure) => json!({"error": failure.cause}),
            };
        if let Some(cause) = service.remote.as_ref().and_then(Remote::failure).map(str::to_owned) {
            answer["warning"] = json!(warning_line(&notices::describe("", &Notice::RemoteFailed(cause)).1));
            service.remote = None;
        }
        store.let_gc_run();
        // The script's next checkpoint starts another service, with a new database.
        let is_mended = mend_database(&service.root)?;
        writeln!(io::stdout(), "{answer}")?;
        if is_mended {
            break;
        }
    }
    Ok(())
}

impl Service<'_> {
    fn answer(&mut self, question: Question) -> std::result::Result<Value, Failure> {
        let store = self.store;
        Ok(match question {
            Question::Places => json!({"root": self.root.to_string_lossy(), "cache": store.root().to_string_lossy()}),
            Question::Look { paths } => {
                paths.into_iter().map(|path| self.scan(path)).collect::<ckb_store::Result<_>>()?
            }
            Question::Unfinished { path } => {
                let finished = ckb_engine::require_finished(Path::new(""), &FileSet::new(&self.root, path));
                json!(finished.err().map(|error| error.cause))
            }
            Question::Scratch => self.hold(None)?,
            Question::Tidy { path } => json!(ckb_table::tidy_spark_parts(&path)?),
            Question::Runtime { python, modules, spark } => {
                let environment = ckb_engine::probe(store, &self.root, &python).map_err(Failure::new)?;
                let mut runtime = environment.versions(modules.iter().map(String::as_str));
                runtime.extend(spark.iter().filter_map(|(name, value)| ckb_model::spark_setting(name, value)));
                json!(runtime)
            }
            Question::Reads { parts } => {
                let base = recipe(parts).base_key();
                let mut lists = store.read_lists(base)?;
                if store.record(base)?.is_some() {
                    lists.push(Vec::new());
                }
                json!(lists)
            }
            Question::SharedReads { parts } => {
                let lists = self.remote.as_ref().map(|remote| remote.read_lists(recipe(parts).base_key()));
                match lists {
                    Some(Ok(lists)) => json!([vec![Vec::new()], lists].concat()),
                    _ => json!([]),
                }
            }
            Question::Find { name, parts } => {
                self.begin(&name)?;
                self.find(&name, &recipe(parts))?
            }
            Question::Key { parts } => json!(recipe(parts).key()),
            Question::Lock { parts } => match store.try_lock(recipe(parts).outline())? {
                None => Value::Null,
                Some(lock) => self.hold(Some(lock))?,
            },
            Question::Release { folder } => json!(self.held.remove(&folder).is_some()),
            Question::Commit(finished) => {
                self.begin(&finished.name)?;
                self.commit(finished)?
            }
            Question::Take { name, key, result, is_placed } => {
                let (stage, out) =
                    (format!("{CHECKPOINT_PREFIX}{name}"), PathBuf::from(if is_placed { &name } else { "" }));
                store.note_current(&[Current { stage: &stage, key, is_target: is_placed, out }])?;
                json!(is_placed.then(|| self.place(&result, name.as_ref())))
            }
        })
    }

    fn hold(&mut self, lock: Option<Lock>) -> ckb_store::Result<Value> {
        let scratch = self.store.scratch()?;
        let folder = scratch.path().join("result");
        self.held.insert(folder.clone(), (lock, Some(scratch)));
        Ok(json!(folder.to_string_lossy()))
    }

    fn begin(&mut self, name: &str) -> ckb_store::Result<()> {
        match self.names.insert(name.to_owned()) {
            true => self.store.begin_use(&format!("{CHECKPOINT_PREFIX}{name}")),
            false => Ok(()),
        }
    }

    /// The digest is null if nothing is there. The stamp changes with any write.
    fn scan(&self, path: PathBuf) -> ckb_store::Result<Value> {
        let skip =
            |path: &Path, _: bool| path == self.store.root() || path.ends_with(".git") || path.ends_with(".DS_Store");
        let (base, paths) = match FileSet::new(&self.root, path) {
            FileSet::Path(path) => (path.clone(), Vec::from_iter((path.is_file() || path.is_dir()).then_some(path))),
            FileSet::Glob(glob) => (glob.base().to_owned(), glob.expand(&self.root, &skip)?),
        };
        let (mut content, mut stamps) = (Encoder::new("ckb read 1"), Encoder::new("ckb stamps 1"));
        for (path, found) in paths.iter().zip(self.store.scan_all(&paths, Scan::Skipping(&skip))?) {
            content
                .field(path.strip_prefix(&base).unwrap_or(path).as_os_str().as_encoded_bytes())
                .field(found.digest().0);
            stamps.field(found.stamps().0);
        }
        let digest: Option<Digest> = (!paths.is_empty()).then(|| content.finish());
        Ok(json!({"digest": digest, "stamp": stamps.finish()}))
    }

    fn find(&self, name: &str, recipe: &Recipe) -> std::result::Result<Value, Failure> {
        let (key, stage, remote) = (recipe.key(), format!("{CHECKPOINT_PREFIX}{name}"), self.remote.as_ref());
        let Some(Record { result, .. }) = self.store.record(key)?.or_else(|| remote?.record(key).ok()?) else {
            return Ok(Value::Null);
        };
        let is_here = || self.store.check(&result.object).map(|presence| matches!(presence, Presence::Whole(_)));
        let fetch = |remote: &Remote| remote.fetch(&[&result.object], &|_, _| {}).is_ok_and(|moved| moved.files > 0);
        if !is_here()? && !remote.is_some_and(fetch) {
            return Ok(Value::Null);
        }
        // One name may stand for many results, as in a loop, so each is noted by itself.
        self.store.note_uses(&[(&stage, &key.to_string(), key)])?;
        self.found(key, &result, "cached")
    }

    fn commit(&mut self, finished: Finished) -> std::result::Result<Value, Failure> {
        let Finished { name, parts, folder, form, details, seconds, is_forced, is_sure } = finished;
        let recipe = &recipe(parts);
        let scratch = self.held.get_mut(&folder).and_then(|(_, scratch)| scratch.take());
        let path = match form {
            Form::Json | Form::Pickle => folder.with_file_name(format!("result{}", form.suffix())),
            _ => folder,
        };
        ckb_table::tidy_spark_parts(&path)?;
        let bytes = self.store.admit(&path, scratch.ok_or_else(|| Failure::new("the result was not begun here"))?)?;
        // The Python package checks such a result itself, also on a store that only Spark can reach. This is for `show`.
        let on_cluster =
            details["stored"]["url"].as_str().and_then(|url| self.store.written_at(url.to_owned()).ok()).map(Box::new);
        let result = StageResult { details: Some(details), on_cluster, ..StageResult::new(form, bytes.object.clone()) };
        let stage = format!("{CHECKPOINT_PREFIX}{name}");
        let reasons = match self.store.earlier_recipe(&stage, "any")?.map(|earlier| recipe.reasons_since(&earlier)) {
            _ if is_forced => vec!["forced".to_owned()],
            None => vec!["never built".to_owned()],
            Some(changes) if changes.is_empty() => vec!["result is no longer in the cache".to_owned()],
            Some(changes) => changes,
        };
        let record = NewRecord { recipe, bytes: &[bytes], result: result.clone(), seconds, is_shareable: is_sure };
        let run =
            Run { stage: &stage, recipe, result: Some(&result), seconds, reasons: &reasons, output: String::new() };
        self.store.commit(&[record], &[run])?;
        self.found(recipe.key(), &result, &format!("ran in {} ({})", duration(seconds), some_of(&reasons, 4)))
    }

    fn found(&self, key: Key, result: &StageResult, verdict: &str) -> std::result::Result<Value, Failure> {
        self.store.pin(&result.object)?;
        Ok(
            json!({"path": self.store.object_path(&result.object).to_string_lossy(), "key": key, "result": result, "verdict": verdict}),
        )
    }

    /// Returns a warning if the result could not be placed.
    fn place(&self, StageResult { object, .. }: &StageResult, at: &Path) -> Option<String> {
        let placed = self.store.check(object).and_then(|presence| match presence {
            Presence::Whole(content) => self.store.place(object, &content, at, Placement::for_target(object)),
            Presence::Absent | Presence::Damaged => Err(ckb_store::Error::Unsettled(self.store.object_path(object))),
        });
        let notice = match placed {
            Ok(Placed::Done) => return None,
            Ok(Placed::InTheWay(obstacle)) => Notice::InTheWay { obstacle, result: self.store.object_path(object) },
            Err(cause) => Notice::NotPlaced { out: at.to_owned(), cause: cause.to_string() },
        };
        Some(warning_line(&notices::describe("checkpoint", &notice).1))
    }
}

fn recipe(parts: Vec<Part>) -> Recipe {
    let mut recipe = Recipe::default();
    parts.into_iter().for_each(|Part(topic, name, fact)| recipe.add(topic, name, fact));
    recipe
}
