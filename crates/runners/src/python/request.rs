//! What the worker is told about a stage.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use ckb_engine::{Dependency, Failure, Job, Scanned};
use ckb_model::{Form, Shape};
use ckb_plan::{Action, Argument, Input, Meaning, PythonCall};
use serde_json::{Value, json};

use crate::stage_folder::StageFolder;
use crate::{Tables, environment};

/// A returned result is written in `scratch`. The caller adds what the parent should import.
pub fn describe(job: &Job, call: &PythonCall, folder: &StageFolder, scratch: &Path) -> Result<Value, Failure> {
    let arguments = call.arguments.iter().map(|argument| describe_argument(job, argument, folder));
    let positional =
        call.arguments.iter().filter(|argument| argument.is_positional_only).map(|argument| &argument.name);
    let calls = with_code_of_pickles(job, call);
    let mut files = BTreeMap::new();
    for (name, file) in calls.iter().flat_map(|call| &call.module_files) {
        if let Some(other) = files.insert(name, file).filter(|other| *other != file) {
            let cause = format!(
                "a pickled input needs the module {}, and this stage has another of that name, {}",
                file.display(),
                other.display()
            );
            return Err(Failure::new(cause).hint("rename one of them, or make their folders packages"));
        }
    }
    let own_modules: BTreeSet<&String> = calls.iter().flat_map(|call| &call.own_modules).collect();
    let folders: Vec<_> = calls.iter().flat_map(|call| &call.folders).map(|folder| folder.to_string_lossy()).collect();
    let python_path = std::env::var("PYTHONPATH").ok().map(|path| ("PYTHONPATH", path));
    let bytecode = environment::fresh_bytecode(job).map(|(name, folder)| (name, folder.to_string_lossy().into_owned()));
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    Ok(json!({
        "folder": folder.working_folder().to_string_lossy(),
        "environment": python_path.into_iter().chain(bytecode).collect::<BTreeMap<_, _>>(),
        "threads": job.threads.min(cores),
        "folders": folders,
        "own_modules": own_modules,
        "module": call.module,
        "function": call.function,
        "arguments": arguments.collect::<Result<Vec<_>, _>>()?,
        "positional": positional.collect::<Vec<_>>(),
        "scratch": scratch.to_string_lossy(),
        "takes_out": job.stage.sees_out(),
        "as_pickle": job.stage.wants_pickle(),
    }))
}

/// The modules to import ahead: the stage's own, and those that loading its inputs takes.
pub fn imports(job: &Job, call: &PythonCall) -> Vec<(String, Option<String>)> {
    let mut imports: Vec<_> =
        with_producers(job, call, Form::is_pickle).iter().flat_map(|call| call.imports.clone()).collect();
    let mut plain = call.arguments.iter().filter(|argument| argument.annotation.is_none());
    let has_default_table = plain.any(|argument| {
        let input = job.input_named(&argument.name).ok();
        input.is_some_and(|input| ["table", "members"].contains(&form_of(job, input)))
    });
    if job.stage.inferred.uses_spark {
        imports.push(("pyspark.sql".to_owned(), None));
    }
    if (has_default_table && !job.stage.inferred.uses_spark) || imports.iter().any(|(module, _)| module == "pandas") {
        imports.extend(["pandas", "pyarrow.parquet", "pyarrow.pandas_compat"].map(|module| (module.to_owned(), None)));
    }
    imports
}

/// The stage's call, and those whose classes and functions its pickled inputs may name.
pub fn with_code_of_pickles<'a>(job: &Job<'a>, call: &'a PythonCall) -> Vec<&'a PythonCall> {
    with_producers(job, call, |form| form == Form::ProjectPickle)
}

/// The stage's call, and those that may have put objects into its pickled inputs.
fn with_producers<'a>(job: &Job<'a>, call: &'a PythonCall, is_wanted: impl Fn(Form) -> bool) -> Vec<&'a PythonCall> {
    let pipeline = job.project.pipeline;
    let pickles = job.inputs.iter().filter_map(|input| match &input.what {
        Dependency::Result(id, result) if is_wanted(result.form) => Some(*id),
        _ => None,
    });
    let producers = pipeline.python_lineage(pickles).into_iter().filter_map(|id| match &pipeline[id].action {
        Action::Python(call) => Some(&**call),
        _ => None,
    });
    [call].into_iter().chain(producers).collect()
}

fn form_of(job: &Job, input: &Scanned) -> &'static str {
    match input.what.result().map(|result| (result.form, result.object.shape)) {
        Some((Form::Table, _)) => "table",
        Some((Form::Json, _)) => "json",
        Some((Form::Pickle | Form::ProjectPickle, _)) => "pickle",
        Some((Form::Members, _)) => "members",
        Some((Form::Files, Shape::Folder)) => "files",
        _ => {
            let tables = Tables::of(job);
            match tables.files(input, None) {
                Ok(table) if table.format.is_plainly_a_table() && !table.is_packed() => "table",
                Ok(_) if tables.options(input) != Default::default() => "table",
                Ok(_) => "table or files",
                Err(_) => "files",
            }
        }
    }
}

fn describe_argument(job: &Job, argument: &Argument, folder: &StageFolder) -> Result<Value, Failure> {
    let Argument { name, annotation, meaning, .. } = argument;
    if let Some(value) = job.params.get(name) {
        return Ok(json!({"name": name, "form": "param", "json": value.to_string()}));
    }
    let input = match meaning {
        Meaning::Input => Some(job.input_named(name)?),
        Meaning::Param { .. } | Meaning::Reserved => None,
    };
    let producer = input.and_then(|input| input.what.input());
    let is_returned = matches!(producer, Some(Input::Stage(id)) if job.project.pipeline[id].returns_from_python());
    let (form, path, parquet) = match input {
        None if name == "spark" => return Ok(json!({"name": name, "form": "spark"})),
        None => ("out", folder.path_of_out(), None),
        Some(input) if let Some(columns) = job.stage.declared.columns.get(name) => {
            let whole = Tables::of(job).with_columns(input, columns)?;
            let parquet = whole.only_file().map(Path::to_string_lossy);
            return Ok(json!({
                "name": name,
                "form": "table",
                "annotation": annotation,
                "parquet": parquet,
                "columns": columns,
                "is_returned": is_returned,
            }));
        }
        Some(input) => {
            let table = Tables::of(job).files(input, None).ok();
            let parquet = table.and_then(|table| Some(table.only_file()?.to_string_lossy().into_owned()));
            (form_of(job, input), folder.path_of(input, &input.what.base(job.project.pipeline)), parquet)
        }
    };
    let is_remote = input.is_some_and(Scanned::is_remote);
    Ok(json!({
        "name": name,
        "form": form,
        "annotation": annotation,
        "path": (!is_remote).then(|| path.to_string_lossy()),
        "parquet": parquet,
        "is_returned": is_returned,
    }))
}
