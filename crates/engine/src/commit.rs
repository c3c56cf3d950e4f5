//! The thread that syncs and records finished stages, as many at a time as nobody is waiting for.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender};
use std::time::{Duration, Instant};

use ckb_model::{Key, StageResult};
use ckb_store::{Lock, NewRecord, Run};

use crate::admit::Produced;
use crate::task::Task;
use crate::{Failure, Project};

/// A sync costs more than a short stage, so results gather for this long while there is other work.
const GATHERING: Duration = Duration::from_millis(100);
const PAUSE: Duration = Duration::from_millis(4);

/// The size of a batch. Each result holds its lock, an open file, until it is recorded, and running stages need the rest.
pub fn most_gathered(open_files: usize) -> usize {
    (open_files / 16).clamp(1, 32)
}

pub struct Ended {
    pub task: Task,
    pub outcome: std::result::Result<Produced, Failure>,
    pub output: String,
    pub seconds: f64,
    pub _lock: Lock,
}

pub enum Message {
    Freed { slots: usize, has_failed: bool },
    Committed { task: Box<Task>, outcome: Box<std::result::Result<(Key, StageResult), Failure>>, seconds: f64 },
}

pub fn commit(
    project: &Project,
    most_gathered: usize,
    has_other_work: &AtomicBool,
    endings: &Receiver<Ended>,
    to_scheduler: &Sender<Message>,
) {
    while let Ok(first) = endings.recv() {
        let (mut batch, started) = (vec![first], Instant::now());
        // A result that was long in the making is worth a sync of its own.
        let may_wait = |ended: &Ended| ended.outcome.is_ok() && ended.seconds < GATHERING.as_secs_f64();
        loop {
            batch.extend(endings.try_iter());
            let has_room = batch.len() < most_gathered && started.elapsed() < GATHERING;
            if !has_room || !has_other_work.load(Ordering::Relaxed) || !batch.iter().all(may_wait) {
                break;
            }
            std::thread::sleep(PAUSE);
        }
        let stored = store_batch(project, &batch)
            .map_err(|cause| Failure::new(format!("its result could not be stored: {cause}")));
        for Ended { task, outcome, output, seconds, .. } in batch {
            if outcome.is_ok() && stored.is_ok() && project.pipeline[task.node.stage].declared.state.is_some() {
                project.cache.store.drop_state(task.key);
            }
            let outcome = outcome
                .and_then(|produced| stored.clone().map(|()| (produced.recipe.key(), produced.result)))
                .map_err(|failure| Failure { output, ..failure });
            let _ = to_scheduler.send(Message::Committed { task: Box::new(task), outcome: Box::new(outcome), seconds });
        }
    }
}

/// Writes a record for each success, and a line of history for each run.
fn store_batch(project: &Project, batch: &[Ended]) -> ckb_store::Result<()> {
    let (mut records, mut runs) = (Vec::new(), Vec::new());
    let names = Vec::from_iter(batch.iter().map(|ended| ended.task.keyed.occasion.name(project.pipeline)));
    for (Ended { task, outcome, output, seconds, .. }, name) in batch.iter().zip(&names) {
        let recipe = outcome.as_ref().map_or(&task.keyed.recipe, |produced| &produced.recipe);
        if let Ok(Produced { result, bytes, is_shareable, .. }) = outcome {
            records.push(NewRecord {
                recipe,
                bytes,
                result: result.clone(),
                seconds: *seconds,
                is_shareable: *is_shareable,
            });
        }
        let (traceback, logs) = match outcome {
            Ok(produced) => ("", &produced.logs[..]),
            Err(failure) => (&failure.traceback[..], failure.remains.as_ref().map_or(&[][..], |remains| &remains.logs)),
        };
        let logs = String::from_iter(logs.iter().map(|log| format!("==> {} <==\n{}\n", log.path.display(), log.end)));
        runs.push(Run {
            stage: name,
            recipe,
            result: outcome.as_ref().ok().map(|produced| &produced.result),
            seconds: *seconds,
            reasons: &task.reasons,
            output: format!("{output}{traceback}{logs}"),
        });
    }
    project.cache.store.commit(&records, &runs)
}
