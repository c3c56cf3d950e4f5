//! The numbers that a result reports.

use ckb_model::{Form, Shape, StageResult};
use ckb_plan::Input;
use serde_json::{Map, Value};

use crate::project::Session;

/// A larger table has more than one row, and is not worth parsing to find that out.
const LARGEST_TABLE: u64 = 1 << 20;
/// A nested object with more scalars is data, such as a vocabulary.
const MOST_NESTED: usize = 200;

pub type Metrics = Map<String, Value>;

/// The scalars of a JSON object, of a one-row table, or of `metrics.json` in a folder. One in a nested object goes
/// by its keys, as in `auc.test`, and a value that is one scalar by its stage's name.
pub fn of(session: &Session, stage: &str, result: &StageResult) -> Metrics {
    if result.gather.is_some() {
        return Metrics::new();
    } else if !result.members.is_empty() {
        return of_members(session, stage, result);
    }
    let path = session.project.cache.store.object_path(&result.object);
    let size = result.on_cluster.as_ref().map_or(result.object.size, |kept| kept.size);
    let found = match (result.form, result.object.shape) {
        (Form::Json, _) => ckb_engine::read_json(&path).ok(),
        (Form::Pickle | Form::ProjectPickle, _) => result.details.clone(),
        (Form::Files, Shape::Folder) => ckb_engine::read_json(&path.join("metrics.json")).ok(),
        (Form::Table | Form::Files, _) if size <= LARGEST_TABLE => only_row(session, stage, result),
        _ => None,
    };
    match found {
        Some(Value::Object(entries)) => scalars_in(entries),
        Some(other) => scalars_in(Metrics::from_iter([(stage.to_owned(), other)])),
        None => Metrics::new(),
    }
}

/// Those of the members that are no tables. A member's name goes in front, unless it is `metrics` or no other has any.
fn of_members(session: &Session, stage: &str, result: &StageResult) -> Metrics {
    let may_report = |member: &StageResult| {
        member.form != Form::Table && (member.form != Form::Files || member.object.shape == Shape::Folder)
    };
    let members = result.members.iter().filter(|(_, member)| may_report(member));
    let mut reports = Vec::from_iter(members.map(|(name, member)| (name, of(session, stage, member))));
    reports.retain(|(_, metrics)| !metrics.is_empty());
    let (is_alone, mut all) = (reports.len() == 1, Metrics::new());
    for (member, metrics) in reports {
        for (name, value) in metrics {
            let name = match name {
                _ if name == stage => member.clone(),
                _ if is_alone || member == "metrics" => name,
                _ => format!("{member}.{name}"),
            };
            all.entry(name).or_insert(value);
        }
    }
    all
}

fn scalars_in(entries: Metrics) -> Metrics {
    let mut scalars = Metrics::new();
    for (name, value) in entries {
        match value {
            Value::Array(_) => {}
            Value::Object(inner) => {
                let inner = scalars_in(inner);
                if scalars.len() + inner.len() <= MOST_NESTED {
                    for (leaf, value) in inner {
                        scalars.entry(format!("{name}.{leaf}")).or_insert(value);
                    }
                }
            }
            scalar => drop(scalars.insert(name, scalar)),
        }
    }
    scalars
}

/// Each value of nested objects by its keys, as in `train.depth`.
pub fn leaves(entries: &Metrics) -> Metrics {
    let leaves_of = |(name, value): (&String, &Value)| match value {
        Value::Object(inner) if !inner.is_empty() => {
            leaves(inner).into_iter().map(|(leaf, value)| (format!("{name}.{leaf}"), value)).collect()
        }
        _ => vec![(name.clone(), value.clone())],
    };
    entries.iter().flat_map(leaves_of).collect()
}

/// A metric in few digits.
pub fn short(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Number(number) if number.is_f64() => {
            let number = number.as_f64().unwrap_or_default();
            format!(
                "{:?}",
                if number.abs() >= 1e6 { number.round() } else { format!("{number:.5e}").parse().unwrap_or(number) }
            )
        }
        other => other.to_string(),
    }
}

fn only_row(session: &Session, stage: &str, result: &StageResult) -> Option<Value> {
    let table = match result.form {
        Form::Table => ckb_engine::stored_table(session.project.cache, result).ok()??,
        _ => session.table_of(Input::Stage(session.pipeline().target(stage, &session.folder).ok()?), result).ok()?,
    };
    let [row] = serde_json::from_value(crate::output::rows::as_json(session, &table, 2).ok()?).ok()?;
    Some(row)
}
