//! Faults on request, for the tests that show that ckb survives a crash and that a wrong key would be noticed.
//! A release build has none of this.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

/// Stands before and after each write to the store. `CKB_TEST_CRASH_AT=N` kills the process at the Nth.
pub(crate) fn failpoint() {
    static PASSED: AtomicUsize = AtomicUsize::new(0);
    static FATAL: LazyLock<Option<usize>> = LazyLock::new(|| std::env::var("CKB_TEST_CRASH_AT").ok()?.parse().ok());
    if cfg!(debug_assertions) && *FATAL == Some(PASSED.fetch_add(1, Ordering::SeqCst) + 1) {
        let _ = rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::KILL);
    }
}

pub(crate) fn between_failpoints<T>(write: impl FnOnce() -> T) -> T {
    failpoint();
    let outcome = write();
    failpoint();
    outcome
}

/// The topic that `CKB_TEST_DROP_PART` has left out of every recipe.
pub fn dropped_topic() -> Option<&'static str> {
    static TOPIC: LazyLock<Option<String>> = LazyLock::new(|| std::env::var("CKB_TEST_DROP_PART").ok());
    if cfg!(debug_assertions) { TOPIC.as_deref() } else { None }
}
