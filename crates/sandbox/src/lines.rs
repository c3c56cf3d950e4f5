//! Reads a child's output without blocking on it.

use std::io::{self, PipeReader, Read};
use std::os::fd::AsFd;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

const LONGEST_LINE: usize = 16 << 10;

pub fn is_readable(source: impl AsFd, patience: Duration) -> io::Result<bool> {
    let patience = Timespec::try_from(patience).map_err(io::Error::other)?;
    match poll(&mut [PollFd::new(&source, PollFlags::IN)], Some(&patience)) {
        Err(rustix::io::Errno::INTR) => Ok(false),
        ready => Ok(ready? > 0),
    }
}

/// Cuts what a stage prints into lines.
pub struct Lines<'a> {
    print: &'a dyn Fn(&str),
    partial: Vec<u8>,
}

impl<'a> Lines<'a> {
    pub fn new(print: &'a dyn Fn(&str)) -> Self {
        Self { print, partial: Vec::new() }
    }

    /// Passes on what comes within `patience`, and says whether there may be more.
    pub fn read_from(&mut self, mut output: &PipeReader, patience: Duration) -> io::Result<bool> {
        if !is_readable(output, patience)? {
            return Ok(true);
        }
        let mut buffer = [0; LONGEST_LINE];
        let length = output.read(&mut buffer)?;
        self.add(&buffer[..length]);
        Ok(length > 0)
    }

    fn add(&mut self, bytes: &[u8]) {
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.partial.extend(piece);
            if piece.ends_with(b"\n") || self.partial.len() >= LONGEST_LINE {
                self.finish();
            }
        }
    }

    pub fn finish(&mut self) {
        if !self.partial.is_empty() {
            // Of a progress bar that redraws its line, the last state is enough.
            let line = String::from_utf8_lossy(&self.partial);
            (self.print)(line.trim_end_matches(['\n', '\r']).rsplit('\r').next().unwrap_or_default());
            self.partial.clear();
        }
    }
}
