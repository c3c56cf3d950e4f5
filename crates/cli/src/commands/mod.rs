//! A file for each command: its arguments, its help and its work.

pub mod accept;
pub mod build;
pub mod completions;
pub mod diff;
pub mod export;
pub mod gc;
pub mod graph;
pub mod import;
pub mod init;
pub mod log;
pub mod path;
pub mod pull;
pub mod push;
pub mod report;
pub mod shell;
pub mod show;
pub mod sql;
pub mod status;
pub mod sweep;
pub mod verify;
pub mod why;
