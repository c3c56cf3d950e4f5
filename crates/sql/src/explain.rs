//! The engine's errors in the user's words.

use datafusion::common::{DataFusionError, SchemaError};

use crate::Error;
use crate::names::Names;

const NEAREST: usize = 5;

pub fn explain(error: DataFusionError, names: &Names) -> Error {
    // Of several, the first is the cause of the rest as often as not.
    let first = error.iter().next().unwrap_or(&error);
    let at = first.diagnostic().and_then(|diagnostic| diagnostic.span).map(|span| (span.start.line, span.start.column));
    let (cause, hint) = match first.find_root() {
        DataFusionError::SchemaError(cause, _) => match &**cause {
            SchemaError::FieldNotFound { field, valid_fields } => {
                let wrong = field.name.to_lowercase();
                let is_qualified = field.relation.is_some();
                let mut known: Vec<(u32, String)> = valid_fields
                    .iter()
                    .map(|column| {
                        let distance = 1.0 - strsim::jaro_winkler(&wrong, &column.name.to_lowercase());
                        let table = column.relation.as_ref().filter(|_| is_qualified).map(|table| format!("{table}."));
                        (
                            (distance * 1e3) as u32,
                            format!("`{}{}`", table.unwrap_or_default(), names.shown(&column.name)),
                        )
                    })
                    .collect();
                known.sort();
                known.dedup();
                let nearest = Vec::from_iter(known.into_iter().take(NEAREST).map(|(_, name)| name));
                let hint = (!nearest.is_empty()).then(|| format!("the nearest columns are {}", nearest.join(", ")));
                (format!("there is no column `{}`", field.flat_name()), hint)
            }
            SchemaError::AmbiguousReference { field } if field.relation.is_none() => {
                let name = names.shown(&field.name);
                (
                    format!("more than one table has a column `{name}`"),
                    Some(format!("name its table, as in `t.{name}`")),
                )
            }
            other => (other.to_string(), None),
        },
        DataFusionError::Plan(cause)
            if let Some((name, _)) =
                cause.strip_prefix("Invalid function '").and_then(|rest| rest.split_once("'."))
                && let Error::Query { cause, hint, .. } = crate::functions::unknown_function(name, "") =>
        {
            (cause, hint)
        }
        other => (other.strip_backtrace().trim_start_matches("Error during planning: ").to_owned(), None),
    };
    Error::Query { cause, hint, at }
}
