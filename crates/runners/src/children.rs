//! What the end of a stage's processes means for the stage.

use std::io;

use ckb_engine::{Failure, Host, Notice};
use ckb_sandbox::{Ending, Exit, Group};
use rustix::process::Signal;

/// Passes on what they print until they have ended. `leader_exit` says, without waiting, whether the leader has.
pub fn wait_for(
    host: &dyn Host,
    group: Group,
    leader_exit: impl FnMut() -> io::Result<Option<Exit>>,
) -> Result<Exit, Failure> {
    match group.watch(host.interrupt(), &|line| host.print(line), leader_exit)? {
        Ending::Exited(exit) => Ok(exit),
        Ending::LeftOthers(exit) => {
            host.notify(Notice::BackgroundProcesses);
            Ok(exit)
        }
        Ending::Interrupted => Err(Failure::interrupted()),
    }
}

/// `what` names the process, as in "the command".
pub fn failure(exit: Exit, what: &str) -> Failure {
    const KILL: i32 = Signal::KILL.as_raw();
    const OUT_OF_MEMORY: &str =
        "the system does that when memory runs out; fewer jobs (-j) or a larger `cpus` leave each stage more";
    match exit {
        Exit::Code(code) if code == 128 + KILL => {
            Failure::new(format!("{what} exited with code {code}: something was killed")).hint(OUT_OF_MEMORY)
        }
        Exit::Code(code) if code == 128 + Signal::PIPE.as_raw() => {
            Failure::new(format!("{what} exited with code {code}: a pipe closed early"))
                .hint("with pipefail, `a | head` fails when `a` has more to say; use `a | sed -n 1,10p`")
        }
        Exit::Code(code) => Failure::new(format!("{what} exited with code {code}")),
        Exit::Signal(KILL) => Failure::new(format!("{what} was killed (SIGKILL)")).hint(OUT_OF_MEMORY),
        Exit::Signal(signal) => {
            let name =
                signal_hook::low_level::signal_name(signal).map_or_else(|| format!("signal {signal}"), str::to_owned);
            Failure::new(format!("{what} crashed or was killed ({name})"))
        }
    }
}
