//! How two results of a stage differ, as text and as JSON.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use ckb_engine::{GatherKind, Scanned};
use ckb_model::{Digest, Form, Piece, Shape, StageResult};
use ckb_plan::{Input, StageId};
use ckb_sql::workspace;
use ckb_table::{ColumnChange, Comparison, Table};
use console::{Term, style};
use serde_json::{Map, Value, json};

use crate::output::text::{count, printable};
use crate::output::{grid, rows};
use crate::project::Session;
use crate::views::metrics;
use crate::{Error, Result};

const LARGEST_TEXT: u64 = 1 << 20;

#[derive(Default)]
pub struct Changes {
    pub text: String,
    pub json: Map<String, Value>,
    pub is_same: bool,
}

impl Changes {
    pub fn between(
        session: &Session,
        stage: StageId,
        piece: &Piece,
        results: [&StageResult; 2],
        key: &[String],
        limit: usize,
    ) -> Result<Self> {
        let [before, after] = results.map(|result| session.scan_result(Input::Stage(stage), piece, result));
        let (inputs, name) = ([before?, after?], &session.pipeline()[stage].name);
        let is_table = |input: &Scanned| {
            let is_one = input
                .what
                .result()
                .is_some_and(|result| result.form == Form::Table || result.object.shape != Shape::Folder);
            let is_one = is_one || (input.what.is_gather() && session.tables().gather_kind(input) == GatherKind::Table);
            is_one && session.tables().files(input, None).is_ok()
        };
        let mut changes = Self { is_same: results[0].object == results[1].object, ..Self::default() };
        changes.metrics(results.map(|result| metrics::of(session, name, result)));
        if inputs.iter().all(is_table) {
            let [before, after] = [&inputs[0], &inputs[1]].map(|input| session.tables().open(input, None));
            changes.tables(session, [&before?, &after?], key, limit)?;
        } else if !key.is_empty() {
            return Err(Error::usage(format!("`{name}` is not a table, and so has no key"), "leave out --key"));
        } else if results.iter().any(|result| result.object.shape == Shape::Folder) {
            changes.files(&inputs);
        } else if !changes.is_same {
            changes.lines(
                results.map(|result| session.project.cache.location(result)),
                results.map(|result| result.object.size),
                limit,
            );
        }
        Ok(changes)
    }

    fn line(&mut self, text: &str) {
        self.text += &format!("{}\n", printable(text));
    }

    fn metrics(&mut self, [before, after]: [metrics::Metrics; 2]) {
        let mut changed = Map::new();
        for name in after.keys().chain(before.keys().filter(|name| !after.contains_key(*name))) {
            let (old, new) = (before.get(name), after.get(name));
            if old != new {
                let step = old.and_then(Value::as_f64).zip(new.and_then(Value::as_f64)).map(|(old, new)| new - old);
                let step = step
                    .map(|step| format!(" ({}{})", if step > 0.0 { "+" } else { "" }, metrics::short(&json!(step))));
                let [from, to] = [old, new].map(|value| value.map_or("none".to_owned(), metrics::short));
                self.line(&format!("metric {name}: {from} -> {to}{}", step.unwrap_or_default()));
                changed.insert(name.clone(), json!({"before": old, "after": new}));
            }
        }
        self.json.insert("metrics".into(), changed.into());
    }

    fn tables(&mut self, session: &Session, [before, after]: [&Table; 2], key: &[String], limit: usize) -> Result<()> {
        let holder = session.project.cache.store.scratch()?;
        let (workspace, interrupt) = (workspace(holder.path()), session.project.cache.interrupt);
        let difference = Comparison { before, after, key, workspace, interrupt }.run()?;
        for ColumnChange { name, before, after } in &difference.columns {
            self.line(&match (before, after) {
                (Some(before), Some(after)) => format!("column {name}: {before} -> {after}"),
                (None, Some(kind)) => format!("column {name} added ({kind})"),
                (_, None) => format!("column {name} removed"),
            });
        }
        let columns =
            difference.columns.iter().map(|one| json!({"column": one.name, "before": one.before, "after": one.after}));
        self.json.insert("schema".into(), columns.collect());
        let mut kinds = Vec::new();
        for (word, table) in [("added", &difference.added), ("removed", &difference.removed)] {
            kinds.push((word, table, table.row_count(workspace)?));
        }
        kinds.extend(difference.changed.as_ref().map(|(cells, rows)| ("changed", cells, *rows)));
        self.is_same =
            difference.columns.is_empty() && !difference.is_reordered && kinds.iter().all(|(.., rows)| *rows == 0);
        let [old_rows, new_rows] = [before.row_count(workspace)?, after.row_count(workspace)?];
        let mut counts = json!({"before": old_rows, "after": new_rows, "reordered": difference.is_reordered});
        let summary = Vec::from_iter(kinds.iter().map(|(word, _, rows)| format!("{rows} {word}"))).join(", ");
        if !self.is_same {
            self.line(&format!(
                "rows: {old_rows} -> {new_rows}; {}",
                if difference.is_reordered { "the same, in another order" } else { &summary }
            ));
        }
        let mut examples = Map::new();
        for (word, table, rows) in kinds {
            counts[word] = json!(rows);
            examples.insert(word.into(), rows::as_json(session, table, limit)?);
            if rows > 0 && limit > 0 {
                let shown = grid::table(&ckb_table::preview(table, limit, workspace)?, None, &Term::stdout());
                self.text += &format!("\n{}\n{shown}", style(format!("{word}:")).bold());
            }
        }
        self.json.extend([("rows".into(), counts), ("examples".into(), examples.into())]);
        Ok(())
    }

    fn files(&mut self, inputs: &[Scanned; 2]) {
        let [before, after]: [BTreeMap<PathBuf, Digest>; 2] = inputs.each_ref().map(|input| {
            // Several outs go by their paths in the project, and the files of one by theirs in it.
            let has_members = input.what.result().is_some_and(|result| !result.members.is_empty());
            let leaves = input
                .found
                .iter()
                .flat_map(|found| found.content.leaves(if has_members { &found.at } else { Path::new("") }));
            leaves.map(|(path, file)| (path, file.digest())).collect()
        });
        let mut files = Vec::new();
        for path in BTreeSet::from_iter(before.keys().chain(after.keys())) {
            let change = match (before.get(path), after.get(path)) {
                (old, new) if old == new => continue,
                (None, _) => "added",
                (_, None) => "removed",
                _ => "changed",
            };
            self.line(&format!("file {} {change}", path.display()));
            files.push(json!({"path": path.to_string_lossy(), "change": change}));
        }
        self.json.insert("files".into(), files.into());
    }

    fn lines(&mut self, paths: [PathBuf; 2], sizes: [u64; 2], limit: usize) {
        let texts = paths
            .map(|path| sizes.iter().all(|size| *size <= LARGEST_TEXT).then(|| fs_err::read_to_string(path).ok())?);
        self.json.insert("bytes".into(), json!({"before": sizes[0], "after": sizes[1]}));
        let [Some(before), Some(after)] = texts else {
            return self.line(&format!("the bytes differ: {} -> {}", sizes[0], sizes[1]));
        };
        let patch = similar::TextDiff::from_lines(&before, &after).unified_diff().context_radius(1).to_string();
        // An object of nothing but scalars has been told in full by its metrics.
        let is_flat = |text: &str| {
            ckb_model::parse_json(text).is_ok_and(|value| match value {
                Value::Object(entries) => entries.values().all(|value| !value.is_array() && !value.is_object()),
                other => !other.is_array(),
            })
        };
        if self.text.is_empty() || !is_flat(&before) || !is_flat(&after) {
            let most = limit.saturating_mul(4);
            patch.lines().take(most).for_each(|line| self.line(line));
            if let more @ 1.. = patch.lines().count().saturating_sub(most) {
                self.line(&format!("… and {}", count(more, "more line")));
            }
        }
        self.json.insert("patch".into(), patch.into());
    }
}
