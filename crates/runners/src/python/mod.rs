//! `python` stages. The other end of the conversation is in `python/ckb/_worker`.

mod channel;
mod probe;
mod request;
mod server;

use ckb_engine::{Failure, Job, Produced};
use ckb_plan::PythonCall;
use ckb_store::Scratch;
use serde_json::json;

use channel::{Message, Raised};
pub use probe::probe;
pub use server::Servers;

use crate::private_folder::PrivateFolder;
use crate::process::{Exit, Group, TIME_TO_LINGER};
use crate::reaper::Reaper;
use crate::{Tables, form};

/// Modules whose package goes by another name.
const PACKAGE_NAMES: [(&str, &str); 6] = [
    ("sklearn", "scikit-learn"),
    ("skimage", "scikit-image"),
    ("PIL", "pillow"),
    ("cv2", "opencv-python"),
    ("yaml", "pyyaml"),
    ("bs4", "beautifulsoup4"),
];

pub fn run(
    job: &Job,
    call: &PythonCall,
    servers: &Servers,
    reaper: &Reaper,
    scratch: Scratch,
) -> Result<Produced, Failure> {
    let folder = PrivateFolder::create(job, scratch.path())?;
    let request = request::describe(job, call, &folder, scratch.path())?;
    let server::Started { leader, mut channel, output } = servers.start(job, call, request, reaper)?;
    let group = Group { leader, output, reaper, linger: TIME_TO_LINGER };
    reaper.watch(leader)?;
    channel.send(&json!("go"))?;

    let mut ending = None;
    let exit = group.watch(job, || {
        while let Some(message) = channel.receive(std::time::Duration::ZERO)? {
            match message {
                Message::Table(name) => channel.send(&answer_for_table(job, call, &name))?,
                Message::Imported(modules) => servers.learn(job, modules),
                Message::Done(form) => ending = Some(Ok(form)),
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

    match ending {
        None if exit == Exit::Code(0) => Err(Failure::new("Python ended before the function returned")),
        None => Err(exit.failure("Python")),
        Some(Err(raised)) => Err(explain(&folder, raised)),
        Some(Ok(None)) => {
            folder.check_out()?;
            form::admit(job, &folder.out(), scratch)
        }
        Some(Ok(Some(form))) => {
            folder.report_strays();
            let path = scratch.path().join(format!("result{}", form.suffix()));
            Ok(Produced { bytes: job.project.store.admit(&path, scratch)?, form })
        }
    }
}

fn answer_for_table(job: &Job, call: &PythonCall, name: &str) -> serde_json::Value {
    let input = call.arguments.iter().find(|argument| argument.name == name).and_then(|argument| argument.input);
    let input =
        input.ok_or_else(|| Failure::new(format!("`{name}` is not an input"))).and_then(|input| job.input(input));
    let table = input.and_then(|input| Tables { project: job.project, label: job.label }.as_one_file(input));
    match table {
        Ok(path) => json!({"path": path.to_string_lossy()}),
        Err(failure) => json!({"error": failure.cause}),
    }
}

fn explain(folder: &PrivateFolder, Raised { cause, traceback, missing, python }: Raised) -> Failure {
    let failure = folder.explain(Failure { traceback, ..Failure::new(cause) });
    match missing.as_deref().and_then(|module| module.split('.').next()) {
        Some(module) if failure.hint.is_none() => {
            let package = PACKAGE_NAMES.iter().find(|(name, _)| *name == module).map_or(module, |(_, package)| package);
            failure.hint(format!("install it: {python} -m pip install {package}"))
        }
        _ => failure,
    }
}
