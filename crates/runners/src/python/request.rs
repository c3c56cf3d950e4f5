//! What the worker is told about a stage.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use ckb_engine::{Failure, GatherKind, Gathered, Host, InputKind, Job, JobInput, Layout, Named};
use ckb_model::{Form, Shape, suffix_of};
use ckb_plan::{Argument, PythonCall};
use serde_json::{Value, json};

use crate::environment;
use crate::stage_folder::StageFolder;

/// A returned result is written in `scratch`. The caller adds what the parent should import.
pub fn describe(
    job: &Job,
    host: &dyn Host,
    call: &PythonCall,
    folder: &StageFolder,
    scratch: &Path,
) -> Result<Value, Failure> {
    let arguments = call.arguments.iter().map(|argument| describe_argument(job, host, argument, folder));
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
    let mut variables = BTreeMap::from_iter(std::env::var_os("PYTHONPATH").map(|path| ("PYTHONPATH", path)));
    variables.extend(environment::fresh_bytecode(job).map(|(name, folder)| (name, folder.into())));
    // Spark hands `PYTHONPATH` on to its executors, which are not watched.
    if !job.uses_spark {
        variables.extend(environment::for_children(job, folder.working_folder(), Vec::new())?);
    }
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    Ok(json!({
        "folder": folder.working_folder().to_string_lossy(),
        "environment": BTreeMap::from_iter(variables.iter().map(|(name, value)| (name, value.to_string_lossy()))),
        "project": job.site.root.to_string_lossy(),
        "cache": job.site.cache.to_string_lossy(),
        "watch": ckb_sandbox::installation().filter(|_| job.is_watched),
        "debug": job.terminal.is_some(),
        "threads": job.threads.min(cores),
        "folders": folders,
        "own_modules": own_modules,
        "module": call.module,
        "function": call.function,
        "arguments": arguments.collect::<Result<Vec<_>, _>>()?,
        "positional": positional.collect::<Vec<_>>(),
        "scratch": scratch.to_string_lossy(),
        "takes_out": job.writes_outs,
        "outs": Vec::from_iter(job.outs.iter().map(|out| json!({"member": out.member, "as_pickle": out.wants_pickle}))),
        "spark": null,
    }))
}

/// The modules to import ahead: the stage's own, and those that loading its inputs takes.
pub fn imports(job: &Job, host: &dyn Host, call: &PythonCall) -> Vec<(String, Option<String>)> {
    let mut imports = call.imports.clone();
    imports.extend(job.picklers.iter().flat_map(|pickler| pickler.call.imports.clone()));
    let mut plain = call.arguments.iter().filter(|argument| argument.annotation.is_none());
    let has_default_table = plain.any(|argument| {
        let Some(Named::Input(input, entry)) = job.names.get(&argument.name) else { return false };
        job.input(input).is_ok_and(|input| ["table", "members"].contains(&form_of(host, input, entry.as_deref())))
    });
    if job.uses_spark {
        imports.push(("pyspark.sql".to_owned(), None));
    }
    if (has_default_table && !job.uses_spark) || imports.iter().any(|(module, _)| module == "pandas") {
        imports.extend(["pandas", "pyarrow.parquet", "pyarrow.pandas_compat"].map(|module| (module.to_owned(), None)));
    }
    imports
}

/// The stage's call, and those whose classes and functions its pickled inputs may name.
pub fn with_code_of_pickles<'a>(job: &'a Job, call: &'a PythonCall) -> Vec<&'a PythonCall> {
    let named = job.picklers.iter().filter(|pickler| pickler.is_named);
    [call].into_iter().chain(named.map(|pickler| &pickler.call)).collect()
}

fn form_of(host: &dyn Host, input: &JobInput, entry: Option<&str>) -> &'static str {
    let by_files = || match host.table(&input.name, entry, Layout::Unchanged) {
        Ok(table) if table.format.is_plainly_a_table() && !table.is_packed() => "table",
        Ok(_) if matches!(input.kind, InputKind::Source { has_read_options: true, .. }) => "table",
        Ok(_) => "table or files",
        Err(_) => "files",
    };
    match (input.gather.as_ref().map(|gather| gather.kind), entry) {
        (Some(GatherKind::Table), _) | (Some(_), Some(_)) => return "table",
        (Some(GatherKind::Values), _) => return "values",
        (Some(GatherKind::Files), _) => return by_files(),
        (None, _) => {}
    }
    match input.kind {
        _ if entry.is_some() => by_files(),
        InputKind::Result { form: Form::Table, .. } => "table",
        InputKind::Result { form: Form::Json, .. } => "json",
        InputKind::Result { form: Form::Pickle | Form::ProjectPickle, .. } => "pickle",
        InputKind::Result { form: Form::Members, .. } => "members",
        InputKind::Result { form: Form::Files, shape: Shape::Folder, .. } => "files",
        _ => by_files(),
    }
}

fn describe_argument(job: &Job, host: &dyn Host, argument: &Argument, folder: &StageFolder) -> Result<Value, Failure> {
    let Argument { name, annotation, .. } = argument;
    let path_of = |out| json!(folder.path_of_out(out).to_string_lossy());
    let mut described = match (job.params.get(name), job.names.get(name), job.only_out()) {
        (Some(value), ..) => {
            let text = job.params_as_in_files.get(name).cloned().unwrap_or_else(|| value.to_string());
            json!({"form": "param", "json": text})
        }
        (_, Some(Named::Input(input, entry)), _) => describe_input(host, job.input(input)?, entry.as_deref(), folder)?,
        (_, Some(Named::Members(members)), _) => {
            let mut described = serde_json::Map::new();
            for (member, input) in members {
                described.insert(member.clone(), describe_input(host, job.input(input)?, None, folder)?);
            }
            json!({"form": "several", "members": described, "path": folder.path_of_members(name).to_string_lossy()})
        }
        _ if name == "spark" => json!({"form": "spark"}),
        (.., Some(out)) => json!({"form": "out", "path": path_of(out)}),
        (.., None) => {
            let paths = job.outs.iter().map(|out| (out.member.clone().unwrap_or_default(), path_of(out)));
            json!({"form": "outs", "paths": Value::from_iter(paths)})
        }
    };
    described["name"] = json!(name);
    described["annotation"] = json!(annotation);
    Ok(described)
}

fn describe_input(
    host: &dyn Host,
    input: &JobInput,
    entry: Option<&str>,
    folder: &StageFolder,
) -> Result<Value, Failure> {
    let is_returned = matches!(input.kind, InputKind::Result { is_returned: true, .. });
    let mut described = json!({"input": input.name, "entry": entry, "is_returned": is_returned});
    let table = if let Some(gather) = input.gather.as_ref().filter(|_| input.columns.is_none()) {
        described["form"] = json!(form_of(host, input, entry));
        described["path"] = json!((gather.kind != GatherKind::Table).then(|| folder.path_of_gather(input)));
        described["axes"] =
            json!(gather.pieces.first().map(|piece| Vec::from_iter(piece.values.0.iter().map(|(axis, _)| axis))));
        described["pieces"] = describe_pieces(input, gather, folder);
        None
    } else if let Some(columns) = &input.columns {
        described["form"] = json!("table");
        described["columns"] = json!(columns);
        Some(host.table(&input.name, None, Layout::Parquet)?)
    } else {
        let at = entry.map(|entry| host.entry(&input.name, entry)).transpose()?;
        let is_value =
            matches!(input.kind, InputKind::Result { .. }) && at.as_deref().is_some_and(|at| suffix_of(at) == ".json");
        let path = folder.path_of(input, at.as_ref().unwrap_or(&input.base));
        described["form"] = json!(if is_value { "json" } else { form_of(host, input, entry) });
        described["path"] = json!((!input.is_remote()).then(|| path.to_string_lossy()));
        described["inner"] = json!(at.as_deref().and_then(Path::file_name).map(|name| name.to_string_lossy()));
        host.table(&input.name, entry, Layout::Unchanged).ok()
    };
    described["parquet"] = json!(table.as_ref().and_then(|table| table.only_file()).map(Path::to_string_lossy));
    Ok(described)
}

/// For each piece: its values as JSON, its path, and its form.
fn describe_pieces(input: &JobInput, gather: &Gathered, folder: &StageFolder) -> Value {
    let mut found = input.found.iter();
    let describe = |piece: &ckb_engine::GatheredPiece| {
        let values = ckb_model::Value::List(piece.values.0.iter().map(|(_, value)| value.as_param()).collect());
        // The pieces of a table are not brought to the private folder.
        let in_cache = found.next().filter(|_| gather.kind == GatherKind::Table).map(|found| found.real.clone());
        let path = in_cache.unwrap_or_else(|| folder.path_of(input, &piece.base));
        json!([values.to_string(), path.to_string_lossy(), piece.form])
    };
    gather.pieces.iter().map(describe).collect()
}
