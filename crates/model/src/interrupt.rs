//! How Ctrl-C reaches the code that does long work.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// Two flags, because a signal handler can do little more than read and set one.
#[derive(Clone, Debug)]
pub struct Interrupt {
    /// Set by the signal handler, and polled by whatever runs.
    pub requested: Arc<AtomicBool>,
    /// True while there is nothing to wind down, so that the handler may simply exit.
    pub may_exit: Arc<AtomicBool>,
}

impl Default for Interrupt {
    fn default() -> Self {
        Self { requested: Arc::default(), may_exit: Arc::new(AtomicBool::new(true)) }
    }
}

impl Interrupt {
    pub fn is_requested(&self) -> bool {
        self.requested.load(Ordering::Relaxed)
    }

    /// From now on the first signal asks for an orderly stop, and only a second one exits.
    pub fn expect_orderly_stop(&self) {
        self.may_exit.store(false, Ordering::SeqCst);
    }
}
