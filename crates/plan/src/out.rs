//! Where a stage's result, or each member of it, belongs in the project.

use std::path::{Path, PathBuf};

use ckb_model::{AxisValue, Form, Pattern, Piece, Shape, StageResult, suffix_of};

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
    /// In the paths of a stage with `each`, an axis that this lacks is `*`.
    piece: Option<&'a Piece>,
}

impl<'a> Out<'a> {
    pub fn of_piece(self, piece: &'a Piece) -> Self {
        Self { piece: Some(piece), ..self }
    }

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
        if result.gather.is_some() {
            return if self.is_written_by_user() { self.path() } else { self.written("") };
        }
        let path = self.ending(if self.stage.sees_out() { "" } else { result.form.suffix() });
        // Spark and DuckDB expect the files of a table right in the folder of its value.
        let is_table_folder =
            result.form == Form::Table && result.object.shape == Shape::Folder && !self.stage.sees_out();
        match path.parent().filter(|_| is_table_folder && self.has_value_folders()) {
            Some(folder) => folder.to_owned(),
            None => path,
        }
    }

    /// Whether each piece is placed in `name=value` folders that ckb makes.
    pub fn has_value_folders(&self) -> bool {
        self.stage.has_pieces() && !self.is_written_by_user()
    }

    /// Every path that a result can have here.
    pub fn possible_paths(&self) -> Vec<PathBuf> {
        match (&self.stage.action, self.declared()) {
            (Action::Python(_), None) if self.stage.declared.each.is_empty() || !self.stage.sees_out() => {
                RETURNED_SUFFIXES.map(|suffix| self.ending(suffix)).into()
            }
            _ => vec![self.path()],
        }
    }

    /// What belongs to it in the project, unless that is a pattern.
    pub(crate) fn claimed_paths(&self) -> Vec<PathBuf> {
        if self.stage.declared.each.is_empty() { self.possible_paths() } else { vec![self.written("")] }
    }

    /// With `each`, a path that the user has written must have every axis.
    pub(crate) fn pattern(&self) -> Result<Option<Pattern>> {
        let (axes, written) = (self.stage.axes(), self.written(""));
        if axes.is_empty() || !self.is_written_by_user() {
            return Ok(None);
        }
        let refuse =
            |why: String| Error::new(format!("the out of stage `{}`, `{}`, {why}", self.stage.name, written.display()));
        let pattern = Pattern::parse(&written.to_string_lossy(), false).map_err(&refuse)?;
        let has = pattern.as_ref().map(Pattern::axes).unwrap_or_default();
        if let Some(other) = has.iter().find(|name| !axes.contains(name)) {
            return Err(refuse(format!("has `{{{other}}}`, which is not in its `each`")).suggest(
                other,
                "axes",
                axes.iter().copied(),
            ));
        }
        match axes.iter().find(|axis| !has.contains(axis)) {
            Some(axis) => Err(refuse(format!("lacks the axis `{axis}`"))
                .hint(format!("put `{{{axis}}}` in it, so that each piece has a path of its own"))),
            None if self.is_declared() => Ok(pattern),
            // What a function returns has an extension that only its result tells.
            None => Pattern::parse(&format!("{}*", written.display()), true).map_err(refuse),
        }
    }

    fn is_written_by_user(&self) -> bool {
        self.is_declared() || self.stage.declared.out.is_some()
    }

    /// With any axes in braces, and without the folders that ckb makes for them.
    fn written(&self, suffix: &str) -> PathBuf {
        let (stage, folder) = (&self.stage.name, &self.stage.declared.out);
        match (self.declared(), self.member, folder) {
            (Some(path), ..) => path.to_owned(),
            (None, Some(member), Some(folder)) => folder.join(format!("{}{suffix}", member.name)),
            (None, Some(member), None) => format!("out/{stage}/{}{suffix}", member.name).into(),
            (None, None, _) => format!("out/{stage}{suffix}").into(),
        }
    }

    /// The folder that holds all pieces of a stage with `each`.
    pub fn base(&self) -> PathBuf {
        self.pattern().ok().flatten().map_or_else(|| self.written(""), |pattern| pattern.base().to_owned())
    }

    fn ending(&self, suffix: &str) -> PathBuf {
        let text_of = |axis: &str| self.piece?.get(axis).map(AxisValue::in_path);
        if self.stage.declared.each.is_empty() {
            return self.written(suffix);
        } else if self.is_written_by_user() {
            let pattern = Pattern::parse(&self.written(suffix).to_string_lossy(), false).ok().flatten();
            // Empty text would leave a name out of the path.
            let text_of = |axis: &str| text_of(axis).map(|text| if text.is_empty() { "%".to_owned() } else { text });
            return pattern.map(|pattern| pattern.spelled(text_of)).unwrap_or_default();
        }
        let mut path = self.written("");
        path.extend(
            self.stage.axes().into_iter().map(|axis| format!("{axis}={}", text_of(axis).as_deref().unwrap_or("*"))),
        );
        if self.stage.sees_out() { path } else { path.join(format!("part{suffix}")) }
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
        if self.stage.sees_out() || RETURNED_SUFFIXES.contains(&suffix_of(&self.written("")).as_str()) {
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
        if self.stage.sees_out() || self.has_value_folders() || suffix_of(&out) == result.form.suffix() {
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
        self.declared.members.iter().map(Some).chain(only).map(|member| Out { stage: self, member, piece: None })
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
        Some(Out { stage, member, piece: None })
    }

    /// What a stage offers to others: its members, or else its result.
    pub fn inputs_made_by(&self, id: StageId) -> Vec<Input> {
        match self[id].declared.members.len() {
            0 => vec![Input::Stage(id)],
            count => (0..count).map(|position| Input::Member(id, position)).collect(),
        }
    }
}
