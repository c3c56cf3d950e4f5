//! Spark stages: the one JVM that they share, and what the worker is told about it.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use ckb_engine::{Failure, Host, Job};
use ckb_model::{Value, value_at};
use ckb_plan::{Action, PythonCall, Segment, TableName};
use ckb_sandbox::{Reaper, TICK, is_readable};
use ckb_store::Scratch;
use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::json;

use super::{launch, request};

/// For the JVM to take leave of its cluster, before it is killed.
const TIME_TO_STOP: Duration = Duration::from_secs(3);

/// A failure to start is kept too, so that a sweep meets it once.
#[derive(Default)]
pub struct Jvm(Mutex<Option<Result<Driver, Failure>>>);

/// The Python process that started the JVM, and leads its process group.
struct Driver {
    process: Child,
    gateway: serde_json::Value,
    _files: Scratch,
}

impl Jvm {
    pub fn describe(
        &self,
        job: &Job,
        host: &dyn Host,
        call: &PythonCall,
        reaper: &Reaper,
    ) -> Result<serde_json::Value, Failure> {
        let site = &job.site;
        let gateway = match site.spark.remote {
            Some(_) => serde_json::Value::Null,
            None => {
                let mut driver = self.0.lock().unwrap_or_else(PoisonError::into_inner);
                driver
                    .get_or_insert_with(|| Driver::start(job, host, reaper))
                    .as_ref()
                    .map_err(Failure::clone)?
                    .gateway
                    .clone()
            }
        };
        let modules = request::with_code_of_pickles(job, call)
            .into_iter()
            .flat_map(|call| &call.module_files)
            .map(|(name, file)| (name, site.root.join(file).to_string_lossy().into_owned()));
        let query = match &job.action {
            Action::Sql { on_spark: Some(segments), tables, .. } => Some(bound_query(job, segments, tables)?),
            _ => None,
        };
        // A stage that names its `out` wants its result in the project.
        let store = site.spark.store.as_ref().filter(|_| job.only_out().is_some_and(|out| !out.is_declared));
        Ok(json!({
            "remote": site.spark.remote,
            "gateway": gateway,
            "store": store.map(|store| format!("{store}/{}", job.stage)),
            "conf": site.spark.conf,
            "modules": modules.collect::<BTreeMap<_, _>>(),
            "query": query,
        }))
    }
}

impl Driver {
    fn start(job: &Job, host: &dyn Host, reaper: &Reaper) -> Result<Self, Failure> {
        let (mut command, files) = launch::worker(job, host, "spark_host")?;
        let (spark, log) = (&job.site.spark, files.path().join("spark.log"));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(fs_err::File::create(&log)?.into_file());
        let process = command.env("TMPDIR", files.path()).process_group(0).spawn()?;
        let mut driver = Self { process, gateway: serde_json::Value::Null, _files: files };
        reaper.watch(Pid::from_child(&driver.process))?;
        let (Some(questions), Some(answers)) = (driver.process.stdin.as_mut(), driver.process.stdout.take()) else {
            return Err(Failure::new("cannot talk to Spark's process"));
        };
        let master = spark.master.as_deref().unwrap_or("local[*]");
        writeln!(questions, "{}", json!({"master": master, "conf": spark.conf, "log": log.to_string_lossy()}))?;
        while !is_readable(&answers, TICK)? {
            if host.interrupt().is_requested() {
                let _ = kill_process_group(Pid::from_child(&driver.process), Signal::KILL);
                return Err(Failure::interrupted());
            }
        }
        let mut line = String::new();
        BufReader::new(answers).read_line(&mut line)?;
        driver.gateway = serde_json::from_str(&line).map_err(|_| {
            let said = fs_err::read_to_string(&log).unwrap_or_default();
            Failure::new(format!("Spark did not start: {}", said.lines().last().unwrap_or("it gave no reason")))
        })?;
        match (driver.gateway["error"].as_str(), driver.gateway["hint"].as_str()) {
            (Some(cause), hint) => Err(Failure::new(cause).hint(hint.unwrap_or_default())),
            (None, _) => Ok(driver),
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        drop(self.process.stdin.take());
        let asked = Instant::now();
        while matches!(self.process.try_wait(), Ok(None)) && asked.elapsed() < TIME_TO_STOP {
            std::thread::sleep(TICK);
        }
        let _ = kill_process_group(Pid::from_child(&self.process), Signal::KILL);
        let _ = self.process.wait();
    }
}

/// The text with a named marker for each scalar, and the values that Spark binds to those.
fn bound_query(job: &Job, segments: &[Segment], tables: &[TableName]) -> Result<serde_json::Value, Failure> {
    let (mut text, mut values) = (String::new(), BTreeMap::new());
    for segment in segments {
        match segment {
            Segment::Text(piece) => text += piece,
            Segment::Param { path, is_in_list } => {
                let value = value_at(&job.params, path);
                text += &match value.ok_or_else(|| Failure::new(format!("there is no param ${}", path.join("."))))? {
                    Value::List(items) if *is_in_list && items.is_empty() => "select null where false".to_owned(),
                    Value::List(items) if *is_in_list => markers(items.iter(), &mut values),
                    other => markers([other].into_iter(), &mut values),
                };
            }
        }
    }
    let mut views = Vec::new();
    for TableName { name, member, input, entry } in tables {
        let view = member.as_ref().map_or_else(|| name.clone(), |member| format!("{name}.{member}"));
        views.push(json!([view, input, entry]));
    }
    Ok(json!({"text": text, "values": Value::Map(values).to_string(), "tables": views}))
}

fn markers<'a>(items: impl Iterator<Item = &'a Value>, values: &mut BTreeMap<String, Value>) -> String {
    let marker = |item: &Value| match item {
        Value::List(items) => format!(" array({})", markers(items.iter(), values)),
        Value::Map(entries) => {
            let pairs: Vec<Value> =
                entries.iter().flat_map(|(key, value)| [Value::Text(key.clone()), value.clone()]).collect();
            format!(" named_struct({})", markers(pairs.iter(), values))
        }
        scalar => {
            let name = format!("p{}", values.len());
            values.insert(name.clone(), scalar.clone());
            format!(" :{name} ")
        }
    };
    items.map(marker).collect::<Vec<_>>().join(",")
}
