//! Where and how other programs run: in a private folder, watched, and in a session of processes that cannot outlive ckb.
//!
//! Watching uses `std::fs` and not `fs_err`, because a stage must get the very error number that the system gave.

mod lines;
mod private_folder;
mod process;
#[allow(clippy::disallowed_methods)]
mod project_files;
mod reaper;
mod session;
mod spawn;
#[allow(clippy::disallowed_methods)]
mod view;
#[cfg_attr(not(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64"))), path = "unwatched.rs")]
#[allow(clippy::disallowed_methods)]
mod watch;

pub use lines::{Lines, is_readable};
pub use private_folder::PrivateFolder;
pub use process::{Ending, Exit, Group, TICK, TIME_TO_LINGER};
pub use project_files::{ABSENT, EntryKind, IsIgnored, Listing, ProjectFiles, listing_fact, sought_by};
pub use reaper::Reaper;
pub use spawn::session_leader;
pub use view::{Journal, Likely, LoadCall, Opening, OutFolder, Seen, Setting, Shell, View};
pub use watch::{Watch, installation, keep, refusal};

/// The argument with which this program must call [`keep`].
pub const KEEPER_COMMAND: &str = "keep-daemons";

/// How a process installs the filter of a watch by itself.
#[derive(serde::Serialize)]
pub struct Installation {
    /// The number of `seccomp`.
    system_call: i64,
    /// To be tried in turn.
    flags: Vec<u64>,
    program: Vec<(u16, u8, u8, u32)>,
}
