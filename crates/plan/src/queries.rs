//! Gives a query's tables and params their meaning in the pipeline.

use std::collections::BTreeSet;

use ckb_analysis::sql::Dialect;
use ckb_analysis::{spark_sql, sql};
use ckb_model::{Digest, suffix_of, value_at};

use crate::yaml::read_text;
use crate::{
    Action, Binding, Error, FileInput, FileSet, Input, Pipeline, Result, Role, Stage, TableName, WrittenQuery, paths,
};

impl Pipeline {
    pub(crate) fn analyze_sql(&self, code: &str, dialect: Dialect, stage: &mut Stage) -> Result<()> {
        let path = paths::from_text(code.trim());
        // A query may end in a comment that names a file, or in a table called `sql`.
        let is_file = suffix_of(&path) == ".sql"
            && (self.root.join(&path).exists()
                || !code.trim().contains(char::is_whitespace)
                || (!stage.inferred.uses_spark && sql::analyze(code, dialect).is_err()));
        if !is_file {
            return self.analyze_query(WrittenQuery { text: code.to_owned(), file: None }, dialect, stage);
        }
        if !self.root.join(&path).is_file() {
            return Err(Error::new(format!("the query file `{}` does not exist", path.display())));
        }
        let (text, digest) = read_text(&self.root, &path)?;
        stage.inferred.files.push(FileInput { files: FileSet::Path(path.clone()), role: Role::Code(digest) });
        self.analyze_query(WrittenQuery { text, file: Some(path.clone()) }, dialect, stage)
            .map_err(|error| Error { file: Some(path), ..error })
    }

    /// A query that is in no file, as a stage.
    pub fn lone_query(&self, text: &str, dialect: Option<Dialect>) -> Result<Stage> {
        let mut stage = Stage::default();
        let analyzed = self.analyze_query(
            WrittenQuery { text: text.to_owned(), file: None },
            dialect.unwrap_or(self.dialect),
            &mut stage,
        );
        analyzed.map(|()| stage).map_err(|error| Error { cause: error.cause.replace(" in stage ``", ""), ..error })
    }

    pub(crate) fn analyze_query(&self, query: WrittenQuery, dialect: Dialect, stage: &mut Stage) -> Result<()> {
        let text = &query.text;
        let (analysis, on_spark) = match stage.inferred.uses_spark {
            true => spark_sql::analyze(text).map(|(analysis, segments)| (analysis, Some(segments)))?,
            false => (sql::analyze(text, dialect)?, None),
        };
        let mut tables = Vec::new();
        for table in analysis.tables {
            let table = self.take_table(stage, &table).map_err(|error| Error { line: Some(table.line), ..error })?;
            if !tables.contains(&table) {
                tables.push(table);
            }
        }
        for (path, line) in analysis.params {
            self.take_param(stage, &path).map_err(|error| Error { line: Some(line), ..error })?;
        }
        stage.inferred.axis_columns = axis_columns(stage, &analysis.canonical);
        stage.inferred.clock = analysis.clock.map(|call| format!("the query uses {call}"));
        stage.inferred.corrections = analysis.corrections;
        stage.inferred.may_turn_on_types = analysis.may_turn_on_types;
        stage.inferred.code.push(("query".to_owned(), Digest::of(&analysis.canonical)));
        stage.action = Action::Sql { query: analysis.canonical, dialect, written: query, tables, on_spark };
        Ok(())
    }

    fn take_table(&self, stage: &mut Stage, sql::TableUse { parts, written, .. }: &sql::TableUse) -> Result<TableName> {
        let (name, member) = match &parts[..] {
            [name] => (name, None),
            [name, member] => (name, Some(member.as_str())),
            _ => return Err(self.unknown_table(stage, written)),
        };
        let alias = stage.declared.with.iter().find(|(alias, _)| alias.eq_ignore_ascii_case(name));
        let (whole, entry) = match alias {
            Some((alias, binding)) => {
                stage.inferred.names.insert(alias.clone(), binding.clone());
                match binding {
                    Binding::Input(input, entry) => (*input, entry.as_deref()),
                    Binding::Members(id) => (Input::Stage(*id), None),
                    Binding::Param(_) | Binding::Axis => return Err(self.unknown_table(stage, written)),
                }
            }
            None => (self.input_named(name).ok_or_else(|| self.unknown_table(stage, written))?, None),
        };
        let (input, entry) = match (whole, entry, member) {
            (_, Some(_), Some(_)) => return Err(self.unknown_table(stage, written)),
            (Input::Member(..), None, Some(member)) => (whole, Some(member)),
            (_, None, Some(member)) => self.reach_into(whole, member)?,
            (Input::Stage(id), ..) if let Some(first) = self[id].declared.members.first() => {
                return Err(Error::new(format!("`{written}` has several outs"))
                    .hint(format!("name one of them, as in `{written}.{}`", first.name)));
            }
            _ => (whole, entry),
        };
        stage.inferred.inputs.insert(input);
        let (member, entry) = (member.map(str::to_owned), entry.map(str::to_owned));
        Ok(TableName { name: name.clone(), member, input: self.name_of(input).to_owned(), entry })
    }

    fn unknown_table(&self, stage: &Stage, written: &str) -> Error {
        let error = Error::new(format!("unknown table `{written}` in stage `{}`", stage.name));
        match self.root.join(written).is_file() {
            true => error.hint("a query cannot read a path: declare the file under `sources`, and use its name"),
            false => error.suggest(written, "tables", self.input_names().filter(|name| *name != stage.name)),
        }
    }

    /// `path` is the name after a `$`, and the keys that follow it.
    fn take_param(&self, stage: &mut Stage, path: &[String]) -> Result<()> {
        let Some((name, keys)) = path.split_first() else { return Ok(()) };
        let start = match self.scope(stage).binding(name) {
            Some(Binding::Param(start)) => start,
            Some(Binding::Axis) => {
                self.take(&mut stage.inferred, name, Binding::Axis, None);
                return Ok(());
            }
            None if name == "params" && keys.first().is_some_and(|key| self.params.contains_key(key)) => Vec::new(),
            _ => {
                let error = Error::new(format!("unknown param `{name}` in stage `{}`", stage.name));
                return Err(match self.input_named(name) {
                    Some(_) if self.params.contains_key(name) => {
                        error.hint(format!("`{name}` is a table here: write `$params.{name}`"))
                    }
                    Some(_) => error.hint(format!("`{name}` is a table: write it without `$`")),
                    None => error.suggest(name, "params", self.params.keys().map(String::as_str)),
                });
            }
        };
        // The engine takes other keys for fields of a struct, whose case does not count.
        let has = |depth: &usize| value_at(&self.params, &[&start, &keys[..*depth]].concat()).is_some();
        let depth = (1..=keys.len()).take_while(has).last().unwrap_or(0);
        self.take(&mut stage.inferred, name, Binding::Param(start), Some(&BTreeSet::from([keys[..depth].to_vec()])));
        Ok(())
    }
}

/// A query that gives an axis's name to a column of its own, with `AS`, means that one.
fn axis_columns(stage: &Stage, query: &str) -> Vec<String> {
    let outside_strings = query.split('\'').step_by(2);
    let words = outside_strings.flat_map(|text| text.split(|c: char| !c.is_alphanumeric() && !"_$".contains(c)));
    let words = Vec::from_iter(words.filter(|word| !word.is_empty()));
    let is_named = |axis: &&str| {
        let before =
            Vec::from_iter(words.windows(2).filter(|pair| pair[1].eq_ignore_ascii_case(axis)).map(|pair| pair[0]));
        !before.iter().all(|word| word.eq_ignore_ascii_case("interval"))
            && !before.iter().any(|word| word.eq_ignore_ascii_case("as"))
    };
    stage.axes().into_iter().filter(is_named).map(str::to_owned).collect()
}
