//! The `ckb` binary, used as a user would use it. Tests are filed by behaviour.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod commands;
mod concurrency;
mod errors;
mod examples;
mod failures;
mod inference;
mod placement;
mod project;
mod reruns;
mod sql;
mod tables;
mod text_safety;
