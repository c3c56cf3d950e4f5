//! What goes wrong in one stage, and does not stop the command.

const INTERRUPTED: &str = "interrupted";

/// Why a stage has no result, in words for the user.
#[derive(Clone, Debug, Default)]
pub struct Failure {
    pub cause: String,
    pub hint: Option<String>,
    /// The end of what the stage printed.
    pub output: String,
    pub traceback: String,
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

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::new(error.to_string())
    }
}
