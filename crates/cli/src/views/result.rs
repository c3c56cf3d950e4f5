//! A result as `--json` gives it.

use std::collections::BTreeSet;
use std::path::Path;

use ckb_engine::GatherKind;
use ckb_model::{Form, StageResult};
use ckb_plan::{Action, StageId};
use serde_json::json;

use crate::Result;
use crate::project::Session;

pub fn describe(session: &Session, stage: StageId, result: &StageResult, is_local: bool) -> Result<serde_json::Value> {
    let path = session.path_of(stage, result, is_local)?;
    let mut description =
        json!({"kind": result.form.kind(), "path": path.to_string_lossy(), "digest": result.object.digest});
    let pipeline = session.pipeline();
    if !result.members.is_empty() {
        let members =
            result.members.iter().map(|(name, member)| Ok((name.clone(), describe(session, stage, member, is_local)?)));
        description["outs"] = serde_json::Value::Object(members.collect::<Result<_>>()?);
    }
    if let Some(gather) = &result.gather {
        let kind = session.gather_kind(stage, result)?;
        description["kind"] = json!(match kind {
            Some(GatherKind::Table) => "table",
            Some(GatherKind::Values) => "value",
            _ => "files",
        });
        // A table or a folder is whole at its path, and a mapping is only its pieces.
        if kind == Some(GatherKind::Values) {
            let pieces = gather.pieces.iter().map(|(piece, own)| {
                let mut entry = describe(session, stage, own, is_local)?;
                entry["piece"] = piece.to_json();
                Ok(entry)
            });
            description["pieces"] = pieces.collect::<Result<_>>()?;
        }
        return Ok(description);
    }
    match result.form {
        Form::Json => description["value"] = ckb_engine::read_json(&path)?,
        Form::Members => {
            let stems =
                fs_err::read_dir(&path)?.flatten().map(|entry| Path::new(&entry.file_name()).with_extension(""));
            description["members"] = json!(stems.collect::<BTreeSet<_>>());
        }
        Form::ProjectPickle => {
            let folders = pipeline.python_lineage([stage]).into_iter().flat_map(|id| match &pipeline[id].action {
                Action::Python(call) => &call.folders[..],
                _ => &[],
            });
            let folders = folders.map(|folder| pipeline.root.join(folder).to_string_lossy().into_owned());
            description["python_path"] = json!(folders.collect::<BTreeSet<_>>());
        }
        Form::Table if pipeline[stage].returns_from_python() => description["returned"] = json!(true),
        Form::Table | Form::Pickle | Form::Files => {}
    }
    Ok(description)
}
