//! What goes wrong in one stage, and does not stop the command.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

const INTERRUPTED: &str = "interrupted";

/// Why a stage has no result, in words for the user.
#[derive(Clone, Debug, Default)]
pub struct Failure {
    pub cause: String,
    pub hint: Option<String>,
    /// The end of what the stage printed.
    pub output: String,
    pub traceback: String,
    pub remains: Option<Box<Remains>>,
    /// Present if checks have failed, and not the code: a few rows that break them.
    pub violations: Option<Box<[String]>>,
}

/// What a failed run has left.
#[derive(Clone, Debug)]
pub struct Remains {
    /// Its private folder.
    pub folder: Option<PathBuf>,
    pub logs: Vec<Log>,
}

/// A log file that a run has written.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Log {
    /// From the private folder.
    pub path: PathBuf,
    pub end: String,
}

impl Failure {
    pub fn new(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), ..Self::default() }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    pub fn interrupted() -> Self {
        Self::new(INTERRUPTED)
    }

    pub fn is_interruption(&self) -> bool {
        self.cause == INTERRUPTED
    }
}

impl<E: std::error::Error + 'static> From<E> for Failure {
    fn from(error: E) -> Self {
        let any: &dyn std::any::Any = &error;
        let hint = match (any.downcast_ref(), any.downcast_ref(), any.downcast_ref()) {
            (Some(ckb_table::Error::Usage { hint, .. }), ..)
            | (_, Some(ckb_plan::Error { hint, .. }), _)
            | (.., Some(crate::Error::Plan(ckb_plan::Error { hint, .. }))) => hint.clone(),
            _ => None,
        };
        Self { hint, ..Self::new(error.to_string()) }
    }
}
