//! The warm Python parents that stages are forked from.

use std::collections::{BTreeSet, HashMap};
use std::io::{self, IoSlice, PipeReader, PipeWriter};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ckb_engine::{Failure, Host, Job};
use ckb_plan::PythonCall;
use ckb_sandbox::{Lines, Reaper, TICK};
use ckb_store::Scratch;
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::{Value, json};

use super::channel::{Channel, Message, is_hang_up};
use super::{launch, request};

/// These do not survive a fork once they are imported, and macOS cannot show their threads.
const NEVER_PRELOADED: [&str; 5] = ["duckdb", "grpc", "jax", "ray", "tensorflow"];
/// Deaths of a parent, with no import of this stage to blame, before the stage gives up.
const MAX_UNEXPLAINED_DEATHS: usize = 8;

#[derive(Default)]
pub struct Servers(Mutex<State>);

#[derive(Default)]
struct State {
    /// A parent for each locale, and one that imports nothing.
    running: HashMap<(BTreeSet<String>, bool), Arc<Server>>,
    /// Packages that each stage imports for itself, because a parent died of them.
    unforkable: BTreeSet<String>,
    /// For each stage, what its first run imported on demand. Its next runs in a sweep find that ready.
    on_demand: HashMap<String, Vec<String>>,
    /// Kept until the end, since children that outlived them still use their files.
    dead: Vec<Arc<Server>>,
}

struct Server {
    control: UnixStream,
    process: Child,
    _files: Scratch,
}

/// A child that waits to be told to go.
pub struct Started {
    pub leader: Pid,
    pub channel: Channel,
    pub output: PipeReader,
}

impl Servers {
    pub fn start(
        &self,
        job: &Job,
        host: &dyn Host,
        call: &PythonCall,
        mut request: Value,
        reaper: &Reaper,
    ) -> Result<Started, Failure> {
        // Code that sets variables expects its packages to be imported after that.
        let kind = (job.own_locale.clone(), call.sets_environment);
        let imports = request::imports(job, host, call);
        let mut deaths = 0;
        while deaths < MAX_UNEXPLAINED_DEATHS {
            let server = {
                let mut state = self.state();
                let is_forkable = |module: &str| {
                    let package = package_of(module);
                    // Such a module is imported only to change another, which a later stage must not find changed.
                    let is_a_switch = module.split('.').any(|name| name == "experimental");
                    !is_a_switch
                        && !call.sets_environment
                        && !NEVER_PRELOADED.contains(&package)
                        && !state.unforkable.contains(package)
                };
                let on_demand = state.on_demand.get(&job.stage).into_iter().flatten();
                request["preload"] = json!(Vec::from_iter(imports.iter().filter(|(module, _)| is_forkable(module))));
                request["preload_if_possible"] = json!(Vec::from_iter(on_demand.filter(|module| is_forkable(module))));
                match state.running.get(&kind) {
                    Some(server) => server.clone(),
                    None => {
                        state.running.entry(kind.clone()).or_insert(Arc::new(Server::spawn(job, host, reaper)?)).clone()
                    }
                }
            };
            let culprit = match server.fork(host, &request)? {
                Ok(started) => return Ok(started),
                Err(culprit) => culprit,
            };
            let mut state = self.state();
            deaths += usize::from(culprit.is_none());
            state.unforkable.extend(culprit.as_deref().map(|module| package_of(module).to_owned()));
            state.running.retain(|_, other| !Arc::ptr_eq(other, &server));
            state.dead.push(server);
        }
        Err(Failure::new("the Python interpreter keeps ending before the stage can start"))
    }

    pub fn learn(&self, job: &Job, modules: Vec<String>) {
        self.state().on_demand.entry(job.stage.clone()).or_insert(modules);
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn package_of(module: &str) -> &str {
    module.split('.').next().unwrap_or(module)
}

impl Server {
    fn spawn(job: &Job, host: &dyn Host, reaper: &Reaper) -> Result<Self, Failure> {
        let (mut command, files) = launch::worker(job, host, "server")?;
        let (control, other_end) = UnixStream::pair()?;
        command.stdin(OwnedFd::from(other_end)).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
        let process = command.spawn().map_err(|cause| Failure::new(format!("cannot start Python: {cause}")))?;
        reaper.watch(Pid::from_child(&process))?;
        Ok(Self { control, process, _files: files })
    }

    /// If the parent dies first, gives the module that it was importing for this stage.
    fn fork(&self, host: &dyn Host, request: &Value) -> Result<Result<Started, Option<String>>, Failure> {
        let (own_end, other_end) = UnixStream::pair()?;
        let (output, writer) = io::pipe()?;
        match self.hand_over(other_end, writer, request["debug"] == true) {
            Err(error) if is_hang_up(&error) => return Ok(Err(None)),
            sent => sent?,
        }
        let (mut channel, mut importing) = (Channel::new(own_end), None);
        let print = |line: &str| host.print(line);
        let mut lines = Lines::new(&print);
        channel.send(request)?;
        while !host.interrupt().is_requested() {
            match channel.receive(TICK)? {
                Some(Message::Importing(module)) => importing = Some(module),
                Some(Message::Started(pid)) => {
                    lines.finish();
                    return Ok(Pid::from_raw(pid).map(|leader| Started { leader, channel, output }).ok_or(None));
                }
                Some(_) => return Ok(Err(importing)),
                // An import that prints a lot must not fill the pipe.
                None => drop(lines.read_from(&output, std::time::Duration::ZERO)?),
            }
        }
        Err(Failure::interrupted())
    }

    fn hand_over(&self, channel: UnixStream, output: PipeWriter, with_terminal: bool) -> io::Result<()> {
        let (stdin, stdout, stderr) = (io::stdin(), io::stdout(), io::stderr());
        let descriptors = [channel.as_fd(), output.as_fd(), stdin.as_fd(), stdout.as_fd(), stderr.as_fd()];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(5))];
        let mut extra = SendAncillaryBuffer::new(&mut space);
        extra.push(SendAncillaryMessage::ScmRights(&descriptors[..if with_terminal { 5 } else { 2 }]));
        sendmsg(&self.control, &[IoSlice::new(b"!")], &mut extra, SendFlags::empty())?;
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.process), Signal::KILL);
        let _ = self.process.wait();
    }
}
