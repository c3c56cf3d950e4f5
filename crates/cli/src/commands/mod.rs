pub mod build;
pub mod completions;
pub mod init;
pub mod path;
pub mod show;
pub mod status;
pub mod sweep;
