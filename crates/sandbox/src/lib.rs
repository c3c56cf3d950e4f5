//! Where and how other programs run: in a private folder, and in a session of processes that cannot outlive ckb.

mod lines;
mod private_folder;
mod process;
mod reaper;
mod session;
mod spawn;

pub use lines::{Lines, is_readable};
pub use private_folder::PrivateFolder;
pub use process::{Ending, Exit, Group, TICK, TIME_TO_LINGER};
pub use reaper::Reaper;
pub use spawn::session_leader;
