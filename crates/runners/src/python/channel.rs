//! One stage's line to the worker: a JSON message a line.

use std::io::{self, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use ckb_model::Form;
use ckb_sandbox::is_readable;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    /// From the parent, before it imports a module.
    Importing(String),
    /// From the child, with its process id, and with its listener if it is watched. It waits for an answer.
    Started(i32),
    /// The child wants this input, or a member of it, as one Parquet file.
    Table(String, Option<String>),
    /// The child wants this input, or a member of it, as a folder for Spark.
    Parts(String, Option<String>),
    /// The child wants the path of a copy of this input, which is on S3 or HDFS.
    Local(String),
    /// The result is a folder at this URL, and the file that stands for it holds its digest.
    Kept(String),
    /// This input has arrived as a table, and the function knows nothing of its files.
    AsTable(String),
    /// Spark gives the result's rows in no order that it promises.
    IsUnordered(bool),
    /// The modules that packages imported while the stage ran.
    Imported(Vec<String>),
    /// A warning about how the result was stored.
    Note(String),
    /// What was stored for each out: its form, and the scalars of a dict that was pickled. Empty if the function
    /// wrote its own result.
    Done(Vec<(Form, Option<serde_json::Value>)>),
    Failed(Raised),
    /// From the parent. A negative code is a signal.
    Exited(i32),
    /// Parent and child have both gone.
    #[serde(skip)]
    Closed,
}

#[derive(Deserialize)]
pub struct Raised {
    pub cause: String,
    pub traceback: String,
    /// The module that could not be imported, if that was the cause.
    pub missing: Option<String>,
    pub python: String,
}

pub struct Channel {
    socket: UnixStream,
    unread: Vec<u8>,
    descriptor: Option<OwnedFd>,
}

impl Channel {
    pub fn new(socket: UnixStream) -> Self {
        Self { socket, unread: Vec::new(), descriptor: None }
    }

    /// If the other end has gone, the next `receive` says so.
    pub fn send(&mut self, message: &serde_json::Value) -> io::Result<()> {
        match self.socket.write_all(format!("{message}\n").as_bytes()) {
            Err(error) if is_hang_up(&error) => Ok(()),
            sent => sent,
        }
    }

    /// `None` if nothing came within `patience`.
    pub fn receive(&mut self, patience: Duration) -> io::Result<Option<Message>> {
        loop {
            if let Some(end) = self.unread.iter().position(|byte| *byte == b'\n') {
                let line: Vec<u8> = self.unread.drain(..=end).collect();
                return Ok(Some(serde_json::from_slice(&line)?));
            }
            if !is_readable(&self.socket, patience)? {
                return Ok(None);
            }
            let mut buffer = [0; 4096];
            match self.read(&mut buffer) {
                Ok(0) => return Ok(Some(Message::Closed)),
                Err(error) if is_hang_up(&error) => return Ok(Some(Message::Closed)),
                length => self.unread.extend(&buffer[..length?]),
            }
        }
    }

    /// The listener that came with `Started`.
    pub fn take_descriptor(&mut self) -> io::Result<OwnedFd> {
        self.descriptor.take().ok_or_else(|| io::Error::other("the kernel refused its filter"))
    }

    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut extra = RecvAncillaryBuffer::new(&mut space);
        #[cfg(target_os = "linux")]
        let flags = RecvFlags::CMSG_CLOEXEC;
        #[cfg(not(target_os = "linux"))]
        let flags = RecvFlags::empty();
        let received = recvmsg(&self.socket, &mut [IoSliceMut::new(buffer)], &mut extra, flags)?;
        if let Some(RecvAncillaryMessage::ScmRights(mut descriptors)) = extra.drain().next() {
            self.descriptor = descriptors.next();
        }
        Ok(received.bytes)
    }
}

pub fn is_hang_up(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset)
}
