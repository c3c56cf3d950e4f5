//! Takes what a run has left as a result, and tells whether that is a table, a value or just files.

use std::io;
use std::path::Path;
use std::sync::Arc;

use ckb_model::{Form, Reads, Recipe, Shape, StageResult};
use ckb_store::{Admitted, Scratch};
use ckb_table::Table;

use crate::host::LocalHost;
use crate::recipe::Keyed;
use crate::tables::{self, files_of, unordered};
use crate::{Failure, Host, Log, Notice, Output, private_paths, reads};

/// A larger JSON file is data, which nobody wants loaded for them or printed.
const LARGEST_VALUE: u64 = 16 << 20;

/// What a successful run has made, before it is recorded.
pub(crate) struct Produced {
    pub result: StageResult,
    /// For each out. Empty if an earlier result stands for what the run wrote.
    pub bytes: Vec<Admitted>,
    /// With its reads.
    pub recipe: Recipe,
    pub is_shareable: bool,
    pub logs: Vec<Log>,
}

pub(crate) fn admit(host: &LocalHost, keyed: &Keyed, output: Output, scratch: Scratch) -> Result<Produced, Failure> {
    let store = host.project.cache.store;
    let (scratch, mut bytes, mut parts) = (Arc::new(scratch), Vec::new(), Vec::new());
    for (out, made) in host.stage.outs().zip(output.parts) {
        // Tidying what lies behind a link could change the user's files.
        if fs_err::canonicalize(&made.path).is_ok_and(|real| real.starts_with(scratch.path())) {
            ckb_table::tidy_spark_parts(&made.path)?;
        }
        let admitted = store.admit(&made.path, scratch.clone())?;
        let form = made.form.unwrap_or_else(|| form_of(host, &admitted));
        let part = StageResult {
            code_digest: keyed.code_digest(form),
            details: made.details,
            ..StageResult::new(form, admitted.object.clone())
        };
        if host.stage.sees_paths()
            && let Some(file) = private_paths::file_that_holds_one(&admitted)
        {
            host.notify(Notice::PrivatePath(
                out.of_piece(&keyed.occasion.piece).path_of(&part).iter().chain(&file).collect(),
            ));
        }
        parts.push((out.member.map(|member| member.name.clone()).unwrap_or_default(), part));
        bytes.push(admitted);
    }
    let mut result = match parts.pop_if(|_| host.stage.declared.members.is_empty()) {
        Some((_, only)) => only,
        None => StageResult::of_members(parts),
    };
    if let Some(url) = output.kept_at {
        result.on_cluster = Some(Box::new(store.written_at(url)?));
    }
    result.is_unordered = output.is_unordered && result.form == Form::Table;
    // If what it read of its tables cannot be told, that costs only a later run.
    let used = output.tables.map(|used| tables::reads::compared(host, used)).filter(|used| !used.tables.is_empty());
    let mut of_inputs =
        used.and_then(|used| tables::reads::note(host, &used, keyed.always.is_none()).ok()).unwrap_or_default();
    let (recipe, is_settled) = match output.seen {
        Some(seen) => reads::record(host, keyed, seen, &mut of_inputs)?,
        None => (keyed.recipe.clone(), true),
    };
    if of_inputs != Reads::default() {
        result.reads = Some(Box::new(of_inputs));
    }
    if output.is_unordered
        && result.form == Form::Table
        && result.on_cluster.is_none()
        && let Ok(Some(earlier)) = earlier_result(host, keyed)
        && bytes
            .first()
            .is_some_and(|bytes| unordered::has_rows_of(host.project.cache, bytes, &earlier).unwrap_or(false))
    {
        result.object = earlier.object;
        bytes.clear();
    }
    Ok(Produced { result, bytes, recipe, is_shareable: is_settled && keyed.always.is_none(), logs: output.logs })
}

/// What the stage last gave with these params, or else with any.
fn earlier_result(host: &LocalHost, keyed: &Keyed) -> ckb_store::Result<Option<StageResult>> {
    let store = host.project.cache.store;
    let Some(key) = store.earlier_key(&keyed.occasion.name(host.project.pipeline), &keyed.recipe.params())? else {
        return Ok(None);
    };
    Ok(store.record(key)?.map(|record| record.result))
}

fn form_of(host: &LocalHost, Admitted { object, content, path, .. }: &Admitted) -> Form {
    let is_in_parts = || {
        files_of(host.project.cache.store, content, path, path, path)
            .is_ok_and(|files| Table::of(files, None).is_ok_and(|table| table.is_in_parts()))
    };
    match object.suffix.as_str() {
        ".parquet" => Form::Table,
        ".json" if object.size <= LARGEST_VALUE && read_json(path).is_ok() => Form::Json,
        _ if object.shape == Shape::Folder && is_in_parts() => Form::Table,
        _ => Form::Files,
    }
}

/// Reads JSON as Python writes it, with null for its NaN and Infinity.
pub fn read_json(path: &Path) -> io::Result<serde_json::Value> {
    let parsed = ckb_model::parse_json(&fs_err::read_to_string(path)?);
    parsed.map_err(|cause| io::Error::other(format!("{} is not JSON: {cause}", path.display())))
}
