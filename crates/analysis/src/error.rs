//! The error for what a user has written.

use std::path::PathBuf;

use ckb_model::nearest;

/// A mistake in code, in the pipeline or in how that was asked for, with its place if that is known.
#[derive(Clone, Debug, Default, PartialEq, Eq, thiserror::Error)]
#[error("{}{cause}", self.place())]
pub struct Error {
    pub file: Option<PathBuf>,
    pub line: Option<usize>,
    pub cause: String,
    /// What to try.
    pub hint: Option<String>,
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub fn new(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), ..Self::default() }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    pub fn at(self, file: impl Into<PathBuf>, line: Option<usize>) -> Self {
        Self { file: Some(file.into()), line, ..self }
    }

    /// Offers the nearest of `known`, or else lists them as `plural`.
    pub fn suggest<'a>(self, wrong: &str, plural: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        const LISTED: usize = 20;
        let known: Vec<&str> = known.into_iter().collect();
        self.hint(match nearest(wrong, known.iter().copied()) {
            Some(name) => format!("did you mean `{name}`?"),
            None if known.is_empty() => format!("there are no {plural}"),
            None if known.len() > LISTED => format!("the {plural} are {}, …", known[..LISTED].join(", ")),
            None => format!("the {plural} are {}", known.join(", ")),
        })
    }

    fn place(&self) -> String {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => format!("{}:{line}: ", file.display()),
            (Some(file), None) => format!("{}: ", file.display()),
            (None, _) => String::new(),
        }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::new(error.to_string())
    }
}
