//! What Python, shell and SQL text means: its canonical form, and the names and paths in it.
//!
//! Nobody lists a stage's dependencies, so they are read from its code. Analysis may err towards too
//! many, which costs a run, but what it leaves out of a key must not be able to change a result.

mod error;
mod loader;
pub mod mention;
pub mod notebook;
pub mod paths;
pub mod python;
pub mod shell;
pub mod spark_sql;
pub mod sql;

pub use error::{Error, Result};
pub use loader::Loader;
