//! `python` stages. The other end of the conversation is in `python/ckb/_worker`.

mod channel;
mod launch;
mod probe;
mod readings;
mod request;
mod server;
mod spark;

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use ckb_engine::{Failure, InputFile, Job, Notice, Produced};
use ckb_plan::PythonCall;
use ckb_sandbox::{Exit, Group, Reaper, TIME_TO_LINGER};
use ckb_store::Scratch;
use ckb_table::Table;
use serde_json::json;

use channel::{Message, Raised};
pub use probe::probe;

use crate::stage_folder::StageFolder;
use crate::unordered::earlier_with_same_rows;
use crate::{Tables, children, footprint, form};

pub use readings::of as readings;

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
    pub fn run(&self, job: &Job, call: &PythonCall, reaper: &Reaper, scratch: Scratch) -> Result<Produced, Failure> {
        let servers = &self.servers;
        let folder = StageFolder::create(job, scratch.path())?;
        let mut request = request::describe(job, call, &folder, scratch.path())?;
        request["spark"] =
            json!(job.stage.inferred.uses_spark.then(|| self.jvm.describe(job, call, reaper)).transpose()?);
        let started = std::time::Instant::now();
        let server::Started { leader, mut channel, output } = servers.start(job, call, request, reaper)?;
        let group = Group { leader, started, output, reaper, linger: TIME_TO_LINGER };
        reaper.watch(leader)?;
        channel.send(&json!("go"))?;

        let (mut ending, mut details, mut kept) = (None, None, None);
        let (mut as_tables, mut is_unordered) = (Vec::new(), false);
        let exit = children::wait_for(job, group, || {
            while let Some(message) = channel.receive(std::time::Duration::ZERO)? {
                match message {
                    Message::Table(name) => channel.send(&answer(one_file(job, &name)))?,
                    Message::Parts(name, member) => {
                        channel.send(&answer(parts(job, &name, member.as_deref(), scratch.path())))?
                    }
                    Message::Local(name) => channel.send(&answer(local_copy(job, &name)))?,
                    Message::Kept(url) => kept = Some(url),
                    Message::AsTable(name) => as_tables.push(name),
                    Message::IsUnordered(is_so) => is_unordered = is_so,
                    Message::Note(text) => job.notify(Notice::Stored(text)),
                    Message::Metrics(metrics) => details = Some(metrics),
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

        let mut produced = match ending {
            None if exit == Exit::Code(0) => Err(Failure::new("Python ended before the function returned")),
            None => Err(children::failure(exit, "Python")),
            Some(Err(raised)) => Err(explain(&folder, raised)),
            Some(Ok(None)) => {
                folder.check_out()?;
                form::admit(job, &folder.out(), scratch)
            }
            Some(Ok(Some(form))) => {
                folder.report_strays();
                let path = scratch.path().join(format!("result{}", form.suffix()));
                crate::spark_parts::tidy(&path)?;
                let on_cluster = kept.map(|url| job.project.cache.store.written_at(url)).transpose()?;
                Ok(Produced {
                    details,
                    on_cluster,
                    ..Produced::new(job.project.cache.store.admit(&path, scratch)?, form)
                })
            }
        }?;
        produced.same_as = is_unordered.then(|| earlier_with_same_rows(job, &produced)).flatten();
        as_tables.dedup();
        // A table on a cluster is known by its listing, and opening it here would only cost time.
        as_tables.retain(|name| job.input_named(name).is_ok_and(|input| !input.is_remote()));
        produced.footprint =
            readings(job, &as_tables).ok().and_then(|read| footprint::of(job, Default::default(), &read));
        Ok(produced)
    }
}

fn answer(outcome: Result<serde_json::Value, Failure>) -> serde_json::Value {
    outcome.unwrap_or_else(|Failure { cause, hint, .. }| json!({"error": hint.map_or_else(|| cause.clone(), |hint| format!("{cause}; {hint}"))}))
}

fn one_file(job: &Job, name: &str) -> Result<serde_json::Value, Failure> {
    let table = match (Tables::of(job), job.input_named(name)?) {
        (tables, input) if let Some(columns) = job.stage.declared.columns.get(name) => {
            tables.projected(input, columns)?
        }
        (tables, input) => tables.in_one_file(input, None, |_| Ok(true))?,
    };
    Ok(json!({"path": table.only_file().map(Path::to_string_lossy)}))
}

fn local_copy(job: &Job, name: &str) -> Result<serde_json::Value, Failure> {
    let input = job.project.inputs().localized(job.input_named(name)?)?;
    let base = input.what.base(job.project.pipeline);
    let depth = |found: &InputFile| found.at.strip_prefix(&base).map_or(0, |inner| inner.components().count());
    let path = input.found.first().and_then(|found| found.real.ancestors().nth(depth(found)));
    Ok(json!({"path": path.map(Path::to_string_lossy)}))
}

/// A folder that Spark can read as the table. Files are rewritten only if Spark would misread their types.
fn parts(job: &Job, name: &str, member: Option<&str>, scratch: &Path) -> Result<serde_json::Value, Failure> {
    let (tables, input) = (Tables::of(job), job.input_named(name)?);
    let mut table = match job.stage.declared.columns.get(name) {
        Some(columns) => tables.projected(input, columns)?,
        None => tables.open(input, member)?,
    };
    let types = |columns: Vec<(String, bool)>| {
        BTreeMap::from_iter(
            columns.into_iter().map(|(name, is_integer)| (name, if is_integer { "bigint" } else { "string" })),
        )
    };
    if let Some(first) = input.found.first().filter(|_| table.is_remote()) {
        // Only a Spark that has been set up for S3 can read it.
        let is_set_up = job.project.pipeline.spark.store.as_ref().is_some_and(|store| store.starts_with("s3"));
        if is_set_up || !first.real.to_string_lossy().starts_with("s3") {
            let (mut urls, mut base) = (Vec::new(), None);
            let columns = table.lay_out(|file, _| {
                base = file.path.ancestors().nth(file.inner.components().count().max(1)).map(Path::to_owned);
                urls.push(file.path.clone());
                Ok(())
            })?;
            return Ok(json!({"path": base, "urls": urls, "partitions": types(columns)}));
        }
    }
    if table.is_remote() || !table.suits_spark()? {
        table = tables.in_one_file(input, member, Table::suits_spark)?;
    }
    let folder = tempfile::Builder::new()
        .prefix("table-")
        .permissions(PermissionsExt::from_mode(0o755))
        .tempdir_in(scratch)?
        .keep();
    Ok(json!({"partitions": types(table.link_into(&folder)?), "path": folder.to_string_lossy()}))
}

fn explain(folder: &StageFolder, Raised { cause, traceback, missing, python }: Raised) -> Failure {
    let failure = folder.explain(Failure { traceback, ..Failure::new(cause) });
    match missing.as_deref().and_then(|module| module.split('.').next()) {
        Some(module) if failure.hint.is_none() => {
            let package = PACKAGE_NAMES.iter().find(|(name, _)| *name == module).map_or(module, |(_, package)| package);
            failure.hint(format!("install it: {python} -m pip install {package}"))
        }
        _ => failure,
    }
}
