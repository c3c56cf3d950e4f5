//! Ctrl-C and its kin.

use std::time::Duration;

use ckb_model::Interrupt;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::error::INTERRUPTED;

const TIME_TO_STOP: Duration = Duration::from_secs(8);

pub fn catch_signals() -> std::io::Result<Interrupt> {
    let interrupt = Interrupt::default();
    // Under nohup the hang-up signal is ignored, and nohup takes all three streams off the terminal.
    let on_terminal = console::user_attended_stderr();
    for signal in [SIGINT, SIGTERM].into_iter().chain(on_terminal.then_some(SIGHUP)) {
        signal_hook::flag::register_conditional_shutdown(signal, INTERRUPTED.into(), interrupt.may_exit.clone())?;
        signal_hook::flag::register(signal, interrupt.requested.clone())?;
        signal_hook::flag::register(signal, interrupt.may_exit.clone())?;
    }
    Ok(interrupt)
}

/// Some work cannot be interrupted, such as the planning of a huge query. The store is safe at any moment.
pub fn end_soon_after(interrupt: Interrupt) {
    let _ = std::thread::Builder::new().spawn(move || {
        while !interrupt.is_requested() {
            std::thread::sleep(Duration::from_millis(200));
        }
        std::thread::sleep(TIME_TO_STOP);
        signal_hook::low_level::exit(INTERRUPTED.into());
    });
}
