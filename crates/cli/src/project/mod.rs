//! Finds and opens the project that a command is about.

mod database;
mod locate;
mod named;
mod overrides;
mod session;
mod signals;
mod start;

pub use database::{mend_database, open_store};
pub use locate::remote_of;
pub use named::Named;
pub use overrides::{Overrides, read_input};
pub use session::{Built, CHECKPOINT_PREFIX, Session};
pub use start::{with_cache, with_remote, with_session};
