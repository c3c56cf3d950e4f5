//! Writes to the terminal, and to the files that a user asks for.

pub mod grid;
pub mod notices;
pub mod progress;
pub mod rows;
pub mod save;
pub mod text;
