//! A summary of each column.

use serde::Serialize;
use serde_json::Value;

use crate::content::quoted;
use crate::print::type_name;
use crate::{Result, Table, Workspace};

/// What `ckb show --stats` says of a column.
#[derive(Serialize)]
pub struct ColumnStats {
    pub name: String,
    #[serde(rename = "type")]
    pub type_name: String,
    pub nulls: Value,
    /// Null for a list or a struct, as are the next two.
    pub min: Value,
    pub max: Value,
    /// Exact, and without the nulls.
    pub distinct: Value,
}

/// A query for each column, so that the distinct values of only one are held at a time, and can spill.
pub fn column_stats(table: &Table, workspace: Workspace) -> Result<Vec<ColumnStats>> {
    let mut all = Vec::new();
    for field in table.schema(workspace)?.fields() {
        let (column, kind) = (quoted(field.name()), field.data_type());
        let text = match kind.is_nested() || kind.is_null() {
            true => format!("SELECT count(*) - count({column}) AS nulls FROM t"),
            false => format!(
                "SELECT coalesce(sum(n) FILTER (WHERE v IS NULL), 0) AS nulls, min(v) AS min, max(v) AS max, count(v) AS \"distinct\"
                 FROM (SELECT v, count(*) AS n FROM (SELECT {column} AS v FROM t) GROUP BY v)"
            ),
        };
        let mut texts = Vec::new();
        table.query(&text, workspace, |batch| {
            texts.extend(crate::print::cells(batch, false)?.into_iter().flatten());
            Ok(true)
        })?;
        // NaN and decimals stay text, since JSON's numbers would lose them.
        let is_plain = kind.is_integer() || kind.is_floating() || *kind == arrow::datatypes::DataType::Boolean;
        let value = |(index, is_plain): (usize, bool)| match texts.get(index).cloned().flatten() {
            Some(text) => is_plain.then(|| text.parse().ok()).flatten().unwrap_or(Value::String(text)),
            None => Value::Null,
        };
        let [nulls, min, max, distinct] = [(0, true), (1, is_plain), (2, is_plain), (3, true)].map(value);
        all.push(ColumnStats { name: field.name().clone(), type_name: type_name(kind), nulls, min, max, distinct });
    }
    Ok(all)
}
