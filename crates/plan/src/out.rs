//! Where a stage's result, or each member of it, belongs in the project.

use std::path::{Path, PathBuf};

use ckb_model::{Form, StageResult, suffix_of};

use crate::{Action, Error, Input, Pipeline, Result, Stage, StageId};

/// How the `out` of a returned result can end.
const RETURNED_SUFFIXES: [&str; 4] = [".parquet", ".json", ".pkl", ""];

/// One of a stage's several outs.
#[derive(Clone, Debug)]
pub struct Member {
    pub name: String,
    /// As in `train.model`.
    pub full_name: String,
    /// `None` for an item that a function returns and that has no path of its own.
    pub(crate) out: Option<PathBuf>,
}

/// A stage's only out, or one of several.
#[derive(Clone, Copy)]
pub struct Out<'a> {
    stage: &'a Stage,
    pub member: Option<&'a Member>,
}

impl<'a> Out<'a> {
    fn declared(&self) -> Option<&'a Path> {
        self.member.map_or(&self.stage.declared.out, |member| &member.out).as_deref()
    }

    /// Without that, the code finds an empty folder there.
    pub fn is_declared(&self) -> bool {
        self.declared().is_some()
    }

    /// Less the extension, if that is known only from the result.
    pub fn path(&self) -> PathBuf {
        self.ending(if matches!(self.stage.action, Action::Sql { .. }) { ".parquet" } else { "" })
    }

    pub fn path_of(&self, result: &StageResult) -> PathBuf {
        self.ending(if self.stage.sees_out() { "" } else { result.form.suffix() })
    }

    /// Every path that a result can have here.
    pub fn possible_paths(&self) -> Vec<PathBuf> {
        match (&self.stage.action, self.declared()) {
            (Action::Python(_), None) => RETURNED_SUFFIXES.map(|suffix| self.ending(suffix)).into(),
            _ => vec![self.path()],
        }
    }

    fn ending(&self, suffix: &str) -> PathBuf {
        let (stage, folder) = (&self.stage.name, &self.stage.declared.out);
        match (self.declared(), self.member, folder) {
            (Some(path), ..) => path.to_owned(),
            (None, Some(member), Some(folder)) => folder.join(format!("{}{suffix}", member.name)),
            (None, Some(member), None) => format!("out/{stage}/{}{suffix}", member.name).into(),
            (None, None, _) => format!("out/{stage}{suffix}").into(),
        }
    }

    /// What the stage's result has for this out.
    pub fn part_of<'b>(&self, result: &'b StageResult) -> Option<&'b StageResult> {
        self.member.map_or(Some(result), |member| result.member(&member.name))
    }

    /// Whether it asks for a pickle, whatever the function returns.
    pub fn wants_pickle(&self) -> bool {
        !self.stage.sees_out() && self.declared().is_some_and(|out| suffix_of(out) == ".pkl")
    }

    pub(crate) fn check_returned(&self) -> Result<()> {
        if self.stage.sees_out() || RETURNED_SUFFIXES.contains(&suffix_of(&self.path()).as_str()) {
            return Ok(());
        }
        let name = self.member.map_or(&self.stage.name, |member| &member.full_name);
        Err(Error::new(format!(
            "the out of stage `{name}` must end in .parquet, .json or .pkl, since the function returns its result"
        ))
        .hint("to write another format, give the function an argument `out`, and write there"))
    }

    fn check_fit(&self, result: &StageResult) -> Result<()> {
        let out = self.path_of(result);
        if self.stage.sees_out() || suffix_of(&out) == result.form.suffix() {
            return Ok(());
        }
        let (what, ending) = match result.form {
            Form::Table => ("a table", "end in .parquet"),
            Form::Json => ("a JSON value", "end in .json"),
            Form::Pickle | Form::ProjectPickle => ("an object that is no table or JSON value", "end in .pkl"),
            Form::Members => ("a dict of tables", "be a folder, with no extension"),
            Form::Files => ("a Spark model", "be a folder, with no extension"),
        };
        Err(Error::new(format!("it returned {what}, so its out, {}, must {ending}", out.display())))
    }
}

impl Stage {
    pub fn outs(&self) -> impl Iterator<Item = Out<'_>> {
        let only = self.declared.members.is_empty().then_some(None);
        self.declared.members.iter().map(Some).chain(only).map(|member| Out { stage: self, member })
    }

    /// Each out with what `result` has for it.
    pub fn parts_of<'a>(&'a self, result: &'a StageResult) -> impl Iterator<Item = (Out<'a>, &'a StageResult)> {
        self.outs().filter_map(|out| Some((out, out.part_of(result)?)))
    }

    /// The `out` of a returned result is not in the key, so it is checked against what was returned.
    pub fn check_fit(&self, result: &StageResult) -> Result<()> {
        self.outs().try_for_each(|out| match out.part_of(result) {
            Some(part) => out.check_fit(part),
            None => Err(Error::new("its record lacks one of its outs")),
        })
    }
}

impl Pipeline {
    /// `None` for a source.
    pub fn out(&self, input: Input) -> Option<Out<'_>> {
        let stage = &self[input.stage()?];
        let member = if let Input::Member(_, position) = input { stage.declared.members.get(position) } else { None };
        Some(Out { stage, member })
    }

    /// What a stage offers to others: its members, or else its result.
    pub fn inputs_made_by(&self, id: StageId) -> Vec<Input> {
        match self[id].declared.members.len() {
            0 => vec![Input::Stage(id)],
            count => (0..count).map(|position| Input::Member(id, position)).collect(),
        }
    }
}
