//! How two tables differ.

use arrow::datatypes::{DataType, Field};
use ckb_model::{Interrupt, nearest};

use crate::content::quoted;
use crate::print::type_name;
use crate::{Error, NamedTable, Result, Table, Workspace, portable};

/// A column that has come, gone or changed its type.
pub struct ColumnChange {
    pub name: String,
    /// Its type, if the table has it.
    pub before: Option<String>,
    pub after: Option<String>,
}

/// A row for each cell that changed, and the number of rows that those are in.
pub type ChangedCells = (Table, u64);

/// Rows are compared in the columns that both tables have.
pub struct Difference {
    pub columns: Vec<ColumnChange>,
    pub added: Table,
    pub removed: Table,
    /// Only with a key.
    pub changed: Option<ChangedCells>,
    /// Whether the rows are the same, and only their order is not.
    pub is_reordered: bool,
}

/// Two tables that are to be compared.
pub struct Comparison<'a> {
    pub before: &'a Table,
    pub after: &'a Table,
    /// The columns that name a row, if any do.
    pub key: &'a [String],
    /// Its folder holds the tables of the difference.
    pub workspace: Workspace<'a>,
    pub interrupt: &'a Interrupt,
}

/// A column that both tables have.
struct Shared {
    name: String,
    /// An expression that can be compared between them.
    value: String,
    is_sortable: bool,
}

fn as_text(value: &str, is_nested: bool) -> String {
    if is_nested { format!("to_json({value})") } else { format!("CAST({value} AS VARCHAR)") }
}

fn listed(items: impl IntoIterator<Item = String>, separator: &str) -> String {
    Vec::from_iter(items).join(separator)
}

impl Comparison<'_> {
    pub fn run(&self) -> Result<Difference> {
        let (old, new) = (self.before.schema(self.workspace)?, self.after.schema(self.workspace)?);
        let (mut columns, mut shared) = (Vec::new(), Vec::new());
        let kind = |field: Option<&Field>| field.map(|field| portable::data_type(field.data_type()));
        let gone = old.fields().iter().filter(|field| new.field_with_name(field.name()).is_err());
        for name in new.fields().iter().chain(gone).map(|field| field.name()) {
            let [before, after] = [&old, &new].map(|schema| kind(schema.field_with_name(name).ok()));
            if let Some((before, after)) = before.as_ref().zip(after.as_ref()) {
                let has_map = portable::contains(after, &|inner| matches!(inner, DataType::Map(..)));
                let is_comparable = (before == after && !has_map) || (before.is_numeric() && after.is_numeric());
                let is_nested = before.is_nested() || after.is_nested();
                let value = if is_comparable { quoted(name) } else { as_text(&quoted(name), is_nested) };
                shared.push(Shared { name: name.clone(), value, is_sortable: !is_nested || !is_comparable });
            }
            if before != after {
                let [before, after] = [before, after].map(|kind| kind.as_ref().map(type_name));
                columns.push(ColumnChange { name: name.clone(), before, after });
            }
        }
        let (added, removed, changed) = match (self.key, &shared[..]) {
            ([], []) => (self.after.clone(), self.before.clone(), None),
            ([], _) => (self.surplus(&shared, "after", "before")?, self.surplus(&shared, "before", "after")?, None),
            _ => self.by_key(&shared)?,
        };
        let names = Vec::from_iter(shared.iter().map(|column| column.name.clone()));
        let digest = |table: &Table| table.values_digest(Some(&names), self.workspace, self.interrupt).ok();
        let is_reordered = added.row_count(self.workspace)? + removed.row_count(self.workspace)? == 0
            && changed.as_ref().is_none_or(|(_, rows)| *rows == 0)
            && columns.iter().all(|column| column.before.is_none() || column.after.is_none())
            && digest(self.before) != digest(self.after);
        Ok(Difference { columns, added, removed, changed, is_reordered })
    }

    fn write(&self, text: &str) -> Result<Table> {
        let tables = [("before", self.before), ("after", self.after)].map(|(name, table)| NamedTable {
            name,
            member: None,
            table: table.clone(),
        });
        let scratch = tempfile::tempdir_in(self.workspace.folder)?.keep();
        let path = scratch.join("rows.parquet");
        self.workspace.engine.write(text, &tables, &scratch, &path, self.interrupt)?;
        Ok(Table::parquet_file(path.clone(), path))
    }

    /// The columns under names that cannot clash.
    fn numbered(shared: &[Shared], table: &str) -> String {
        let columns = shared.iter().enumerate().map(|(n, column)| format!("{} AS ckb_{n}", column.value));
        format!("(SELECT {} FROM \"{table}\")", listed(columns, ", "))
    }

    fn ordering(shared: &[Shared], among: impl Iterator<Item = usize>, table: &str) -> String {
        let keys = listed(among.filter(|n| shared[*n].is_sortable).map(|n| format!("{table}ckb_{n}")), ", ");
        if keys.is_empty() { keys } else { format!("ORDER BY {keys}") }
    }

    /// Each row as often as `more` has it beyond `less`. The engine's `EXCEPT ALL` does not count copies.
    fn surplus(&self, shared: &[Shared], more: &str, less: &str) -> Result<Table> {
        let all = listed((0..shared.len()).map(|n| format!("ckb_{n}")), ", ");
        let named =
            listed(shared.iter().enumerate().map(|(n, column)| format!("ckb_{n} AS {}", quoted(&column.name))), ", ");
        let [more, less] = [more, less].map(|table| Self::numbered(shared, table));
        self.write(&format!(
            "SELECT {named} FROM (
               SELECT {all}, unnest(range(sum(side))) FROM (SELECT *, 1 AS side FROM {more} UNION ALL SELECT *, -1 FROM {less})
               GROUP BY {all} HAVING sum(side) > 0) {}",
            Self::ordering(shared, 0..shared.len(), "")
        ))
    }

    fn by_key(&self, shared: &[Shared]) -> Result<(Table, Table, Option<ChangedCells>)> {
        let position = |wanted: &String| {
            let names = || shared.iter().map(|column| column.name.as_str());
            let found = names()
                .position(|name| name == wanted)
                .or_else(|| names().position(|name| name.to_lowercase() == wanted.to_lowercase()));
            found.ok_or_else(|| Error::Usage {
                cause: format!("the key `{wanted}` is not a column of both results"),
                hint: nearest(wanted, names()).map(|near| format!("did you mean `{near}`?")),
            })
        };
        let keys: Vec<usize> = self.key.iter().map(position).collect::<Result<_>>()?;
        let key_values = listed(keys.iter().map(|n| shared[*n].value.clone()), ", ");
        for (table, when) in [(self.before, "earlier"), (self.after, "current")] {
            let repeats = format!("SELECT count(*) FROM (SELECT 1 FROM t GROUP BY {key_values} HAVING count(*) > 1)");
            if let [count @ (1..)] = table.numbers(&repeats, self.workspace)?[..] {
                let cause = format!("the key is not unique in the {when} result: {count} of its values repeat");
                return Err(Error::Usage { cause, hint: Some("add a column to --key, or leave it out".into()) });
            }
        }
        let [old, new] = ["before", "after"].map(|table| Self::numbered(shared, table));
        let joined = listed(keys.iter().map(|n| format!("(a.ckb_{n} IS NOT DISTINCT FROM b.ckb_{n})")), " AND ");
        let only_in = |table: &str, other: &str| {
            let (matched, order) = (
                listed(keys.iter().map(|n| format!("({} IS NOT DISTINCT FROM b.ckb_{n})", shared[*n].value)), " AND "),
                &key_values,
            );
            self.write(&format!("SELECT * FROM \"{table}\" LEFT ANTI JOIN {other} b ON {matched} ORDER BY {order}"))
        };
        let others: Vec<usize> = (0..shared.len()).filter(|n| !keys.contains(n)).collect();
        let differs = |n: &usize| format!("(a.ckb_{n} IS DISTINCT FROM b.ckb_{n})");
        let pairs = self.write(&format!(
            "SELECT {} FROM {new} a JOIN {old} b ON {joined} WHERE {} {}",
            listed((0..shared.len()).map(|n| format!("a.ckb_{n} AS new_{n}, b.ckb_{n} AS old_{n}")), ", "),
            listed(others.iter().map(differs).chain(["false".into()]), " OR "),
            Self::ordering(shared, keys.iter().copied(), "a."),
        ))?;
        Ok((
            only_in("after", &old)?,
            only_in("before", &new)?,
            Some((self.cells(&pairs, shared, &keys, &others)?, pairs.row_count(self.workspace)?)),
        ))
    }

    fn cells(&self, pairs: &Table, shared: &[Shared], keys: &[usize], others: &[usize]) -> Result<Table> {
        let free = |name: &str| {
            let is_taken = keys.iter().any(|n| shared[*n].name.eq_ignore_ascii_case(name));
            quoted(&format!("{}{name}", if is_taken { "changed_" } else { "" }))
        };
        let each = |text: &dyn Fn(usize) -> String| {
            format!("unnest([{}])", listed(others.iter().map(|n| text(*n)).chain(["NULL".into()]), ", "))
        };
        let text = format!(
            "SELECT {}, name AS {}, old AS {}, new AS {} FROM (SELECT *, {} AS name, {} AS old, {} AS new, {} AS differs FROM \"after\") WHERE differs",
            listed(keys.iter().map(|n| format!("new_{n} AS {}", quoted(&shared[*n].name))), ", "),
            free("column"),
            free("before"),
            free("after"),
            each(&|n| format!("'{}'", shared[n].name.replace('\'', "''"))),
            each(&|n| as_text(&format!("old_{n}"), !shared[n].is_sortable)),
            each(&|n| as_text(&format!("new_{n}"), !shared[n].is_sortable)),
            each(&|n| format!("(old_{n} IS DISTINCT FROM new_{n})")),
        );
        if others.is_empty() {
            Ok(pairs.clone())
        } else {
            Comparison { before: pairs, after: pairs, ..*self }.write(&text)
        }
    }
}
