//! What stands in for `watch` where the system has no such means.

use std::io;
use std::os::fd::OwnedFd;

use crate::{Installation, View};

const REFUSAL: &str = "that needs Linux on x86-64 or ARM64";

/// Why no stage can be watched on this machine.
pub fn refusal() -> Option<&'static str> {
    Some(REFUSAL)
}

pub fn installation() -> Option<Installation> {
    None
}

pub fn keep() -> io::Result<()> {
    Err(io::Error::other(REFUSAL))
}

/// There can be none here.
pub enum Watch {}

impl Watch {
    pub fn start<T: Send>(_: View, _: impl FnOnce() -> io::Result<T> + Send) -> io::Result<(Self, T)> {
        Err(io::Error::other(REFUSAL))
    }

    pub fn over(_: OwnedFd, _: View) -> io::Result<Self> {
        Err(io::Error::other(REFUSAL))
    }

    pub fn finish(self) -> io::Result<View> {
        match self {}
    }
}
