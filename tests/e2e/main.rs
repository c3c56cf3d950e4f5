//! The `ckb` binary, used as a user would use it. Tests are filed by behaviour.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod checkpoints;
mod checkpoints_on_spark;
mod checkpoints_unwatched;
mod cluster;
mod commands;
mod concurrency;
mod crashes;
mod cutoff;
mod errors;
mod examples;
mod failures;
mod formats;
mod gc;
mod hardship;
mod inference;
mod model;
mod placement;
mod project;
mod public_files;
mod python_api;
mod python_edits;
mod python_packages;
mod python_values;
mod python_worker;
mod remote_data;
mod remotes;
mod replies;
mod reruns;
mod seeing;
mod shared_cache;
mod spark_stages;
mod sql;
mod sweep;
mod tables;
mod text_safety;
