//! Python interpreters.

mod probe;

pub use probe::probe;
