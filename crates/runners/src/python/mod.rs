//! `python` stages. The other end of the conversation is in `python/ckb/_worker`.

mod channel;
mod launch;
mod request;
mod server;
mod spark;
mod tables;

use std::path::Path;

use ckb_engine::{Failure, Host, Job, Made, Notice, Output};
use ckb_plan::PythonCall;
use ckb_sandbox::{Exit, Group, Reaper, TIME_TO_LINGER, Watch};
use serde_json::json;

use channel::{Message, Raised};
pub use tables::tables_used;

use crate::children;
use crate::stage_folder::StageFolder;

/// Modules whose package goes by another name.
const PACKAGE_NAMES: [(&str, &str); 6] = [
    ("sklearn", "scikit-learn"),
    ("skimage", "scikit-image"),
    ("PIL", "pillow"),
    ("cv2", "opencv-python"),
    ("yaml", "pyyaml"),
    ("bs4", "beautifulsoup4"),
];

#[derive(Default)]
pub struct Python {
    servers: server::Servers,
    jvm: spark::Jvm,
}

impl Python {
    /// A query on Spark has an empty `call`.
    pub fn run(
        &self,
        job: &Job,
        host: &dyn Host,
        call: &PythonCall,
        reaper: &Reaper,
        scratch: &Path,
    ) -> Result<Output, Failure> {
        let servers = &self.servers;
        let folder = StageFolder::create(job, host, scratch)?;
        let mut request = request::describe(job, host, call, &folder, scratch)?;
        if job.uses_spark {
            request["spark"] = self.jvm.describe(job, host, call, reaper)?;
        }
        let started = std::time::Instant::now();
        let server::Started { leader, mut channel, output } = servers.start(job, host, call, request, reaper)?;
        let group = Group { leader, started, output, reaper, linger: TIME_TO_LINGER };
        reaper.watch(leader)?;
        let watch =
            folder.view().map(|view| Watch::over(channel.take_descriptor()?, view)).transpose().map_err(|cause| {
                Failure::new(format!("Python could not have itself watched: {cause}"))
                    .hint("set `watch: false` on this stage")
            })?;
        channel.send(&json!("go"))?;

        let mut output = Output::default();
        let mut ending = None;
        let mut as_tables = Vec::new();
        let exit = children::wait_for(host, group, || {
            while let Some(message) = channel.receive(std::time::Duration::ZERO)? {
                match message {
                    Message::Table(name, member) => {
                        channel.send(&answer(tables::one_file(host, &name, member.as_deref())))?
                    }
                    Message::Parts(name, member) => {
                        channel.send(&answer(tables::parts(job, host, &name, member.as_deref(), scratch)))?
                    }
                    Message::Local(name) => channel
                        .send(&answer(host.local_copy(&name).map(|path| json!({"path": path.to_string_lossy()}))))?,
                    Message::Kept(url) => output.kept_at = Some(url),
                    Message::AsTable(name) if as_tables.contains(&name) => {}
                    Message::AsTable(name) => as_tables.push(name),
                    Message::IsUnordered(is_so) => output.is_unordered = is_so,
                    Message::Note(text) => host.notify(Notice::Stored(text)),
                    Message::Imported(modules) => servers.learn(job, modules),
                    Message::Done(stored) => ending = Some(Ok(stored)),
                    Message::Failed(raised) => ending = Some(Err(raised)),
                    Message::Exited(code) if code < 0 => return Ok(Some(Exit::Signal(-code))),
                    Message::Exited(code) => return Ok(Some(Exit::Code(code))),
                    Message::Closed => return Ok(Some(Exit::Code(0))),
                    Message::Importing(_) | Message::Started(_) => {}
                }
                if let Some(ending) = &ending {
                    return Ok(Some(Exit::Code(i32::from(ending.is_err()))));
                }
            }
            Ok(None)
        })?;

        let outcome = match ending {
            None if exit == Exit::Code(0) => Err(Failure::new("Python ended before the function returned")),
            None => Err(children::failure(exit, "Python")),
            Some(Err(raised)) => {
                let install = install_hint(&raised);
                let failure = Failure { traceback: raised.traceback, ..Failure::new(raised.cause) };
                let outcome = crate::ending::conclude(job, host, &folder, watch, Err(failure));
                return outcome.map_err(|failure| Failure { hint: failure.hint.or(install), ..failure });
            }
            Some(Ok(stored)) => {
                // A table on a cluster is known by its listing, and opening it here would only cost time.
                as_tables.retain(|name| job.input(name).is_ok_and(|input| !input.is_remote()));
                let returned = stored.into_iter().enumerate().map(|(position, (form, details))| {
                    let path = scratch.join(format!("result-{position}{}", form.suffix()));
                    Made { path, form: Some(form), details }
                });
                let parts = if job.writes_outs { folder.written_outs() } else { returned.collect() };
                Ok(Output { parts, tables: tables_used(job, host, &as_tables).ok(), ..output })
            }
        };
        crate::ending::conclude(job, host, &folder, watch, outcome)
    }
}

fn answer(outcome: Result<serde_json::Value, Failure>) -> serde_json::Value {
    outcome.unwrap_or_else(|Failure { cause, hint, .. }| json!({"error": hint.map_or_else(|| cause.clone(), |hint| format!("{cause}; {hint}"))}))
}

fn install_hint(Raised { missing, python, .. }: &Raised) -> Option<String> {
    let module = missing.as_deref()?.split('.').next()?;
    let package = PACKAGE_NAMES.iter().find(|(name, _)| *name == module).map_or(module, |(_, package)| package);
    Some(format!("install it: {python} -m pip install {package}"))
}
