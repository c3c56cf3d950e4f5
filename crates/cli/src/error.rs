//! How a command ends, when not well.

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use ckb_engine::Failure;
use console::style;
use serde_json::json;

use crate::output::text::{has_printed_json, print_json, printable};

pub const INTERRUPTED: u8 = 130;

pub enum Error {
    /// A mistake in the command or the pipeline.
    Usage(ckb_plan::Error),
    Failed(Failure),
    /// A failure that has been reported already.
    Reported,
    Interrupted,
    /// Whoever read the output has had enough.
    ClosedPipe,
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub fn usage(cause: impl Into<String>, hint: impl Into<String>) -> Self {
        Self::Usage(ckb_plan::Error::new(cause).hint(hint))
    }

    pub fn report(self) -> ExitCode {
        if let Self::Usage(error) = &self {
            print_document(error);
        }
        let (code, cause, hint) = match self {
            Self::Usage(error) => (2, error.to_string(), error.hint),
            Self::Failed(failure) => (1, failure.cause, failure.hint),
            Self::Reported => return ExitCode::FAILURE,
            Self::Interrupted => return INTERRUPTED.into(),
            Self::ClosedPipe => return ExitCode::SUCCESS,
        };
        let lines = [error_line(&cause)].into_iter().chain(hint.as_deref().map(hint_line));
        let _ = writeln!(io::stderr(), "{}", lines.collect::<Vec<_>>().join("\n"));
        code.into()
    }
}

/// With `--json`, a mistake is a document too, unless the command has printed its own.
pub fn print_document(error: &ckb_plan::Error) {
    let wants_json = std::env::args_os().take_while(|word| word != "--").any(|word| word == "--json");
    if wants_json && !has_printed_json() {
        let file = error.file.as_deref().map(Path::to_string_lossy);
        let _ = print_json(&json!({"error": error.cause, "hint": error.hint, "file": file, "line": error.line}));
    }
}

pub fn error_line(cause: &str) -> String {
    let lines: Vec<_> = cause.lines().map(printable).collect();
    format!("{} {}", style("error:").for_stderr().red().bold(), lines.join("\n  "))
}

pub fn warning_line(text: &str) -> String {
    format!("{} {}", style("warning:").for_stderr().yellow().bold(), printable(text))
}

pub fn hint_line(hint: &str) -> String {
    format!("{} {}", style("hint:").for_stderr().cyan().bold(), printable(hint))
}

impl From<ckb_plan::Error> for Error {
    fn from(error: ckb_plan::Error) -> Self {
        Self::Usage(error)
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::BrokenPipe { Self::ClosedPipe } else { Self::Failed(error.into()) }
    }
}

impl From<ckb_store::Error> for Error {
    fn from(error: ckb_store::Error) -> Self {
        match error {
            ckb_store::Error::NewerFormat { .. } => Self::Usage(ckb_plan::Error::new(error.to_string())),
            other => Self::Failed(other.into()),
        }
    }
}

impl From<ckb_engine::Error> for Error {
    fn from(error: ckb_engine::Error) -> Self {
        match error {
            ckb_engine::Error::Plan(error) => error.into(),
            ckb_engine::Error::Store(error) => error.into(),
        }
    }
}

impl From<ckb_table::Error> for Error {
    fn from(error: ckb_table::Error) -> Self {
        match error {
            ckb_table::Error::Io(error) => error.into(),
            ckb_table::Error::Usage { cause, hint } => Self::Failed(Failure { cause, hint, ..Failure::default() }),
            other => Self::Failed(other.into()),
        }
    }
}

impl From<ckb_sql::Error> for Error {
    fn from(error: ckb_sql::Error) -> Self {
        ckb_table::Error::from(error).into()
    }
}
