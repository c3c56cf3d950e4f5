//! Where results go, and which stage a path belongs to.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::{Path, PathBuf};

use ckb_model::{Form, StageResult, suffix_of};

use crate::spec::{Kind, StageSpec};
use crate::{Action, Error, FileSet, Glob, Pipeline, Result, Stage, StageId, paths};

#[derive(Debug, Default)]
pub struct Outs(BTreeMap<PathBuf, StageId>);

impl Outs {
    pub fn exactly(&self, path: &Path) -> Option<StageId> {
        self.0.get(path).copied()
    }

    /// The stage whose `out` is `path` or holds it.
    pub fn owner(&self, path: &Path) -> Option<StageId> {
        path.ancestors().find_map(|above| self.exactly(above))
    }

    /// The `out`s that are `folder` or lie in it.
    pub fn under<'a>(&'a self, folder: &'a Path) -> impl Iterator<Item = (&'a Path, StageId)> {
        let from = self.0.range::<Path, _>((Bound::Included(folder), Bound::Unbounded));
        from.take_while(move |(path, _)| path.starts_with(folder)).map(|(path, id)| (path.as_path(), *id))
    }

    pub fn matching(&self, glob: &Glob) -> Vec<StageId> {
        // An `out` with an extension is taken for a file, which nothing can lie in.
        let matches = |path: &Path| glob.covers(path) || (path.extension().is_none() && glob.enters(path));
        let inner = self.under(glob.base()).filter(|(path, _)| matches(path)).map(|(_, id)| id);
        self.owner(glob.base()).into_iter().chain(inner).collect()
    }
}

/// How the `out` of a returned result can end.
const RETURNED_SUFFIXES: [&str; 4] = [".parquet", ".json", ".pkl", ""];

impl Stage {
    /// The result's path in the project, less the extension if that is known only from the result.
    pub fn out(&self) -> PathBuf {
        self.out_ending(if matches!(self.action, Action::Sql { .. }) { ".parquet" } else { "" })
    }

    pub fn out_of(&self, result: &StageResult) -> PathBuf {
        self.out_ending(if self.sees_out() { "" } else { result.form.suffix() })
    }

    /// Every path that a result of this stage can have.
    pub fn possible_outs(&self) -> Vec<PathBuf> {
        match (&self.action, &self.declared.out) {
            (Action::Python(_), None) => RETURNED_SUFFIXES.map(|suffix| self.out_ending(suffix)).into(),
            _ => vec![self.out()],
        }
    }

    fn out_ending(&self, suffix: &str) -> PathBuf {
        self.declared.out.clone().unwrap_or_else(|| format!("out/{}{suffix}", self.name).into())
    }

    /// Whether its `out` asks for a pickle, whatever the function returns.
    pub fn wants_pickle(&self) -> bool {
        !self.sees_out() && self.declared.out.as_deref().is_some_and(|out| suffix_of(out) == ".pkl")
    }

    pub(crate) fn check_returned_out(&self) -> Result<()> {
        if self.sees_out() || RETURNED_SUFFIXES.contains(&suffix_of(&self.out()).as_str()) {
            return Ok(());
        }
        Err(Error::new(format!(
            "the out of stage `{}` must end in .parquet, .json or .pkl, since the function returns its result",
            self.name
        ))
        .hint("to write another format, give the function an argument `out`, and write there"))
    }

    /// The `out` of a returned result is not in the key, so it is checked against what was returned.
    pub fn check_fit(&self, result: &StageResult) -> Result<()> {
        let out = self.out_of(result);
        if self.sees_out() || suffix_of(&out) == result.form.suffix() {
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

    /// Without one, the code finds an empty folder at its `out`.
    pub fn has_declared_out(&self) -> bool {
        self.declared.out.is_some()
    }
}

impl Pipeline {
    /// The stage whose `out` is this project path, or holds it.
    pub fn stage_at(&self, path: &Path) -> Option<StageId> {
        self.outs.owner(path)
    }

    /// Whether placing results would make this project folder.
    pub fn holds_an_out(&self, folder: &Path) -> bool {
        self.outs.under(folder).next().is_some()
    }

    pub(crate) fn declared_out(&self, spec: &StageSpec) -> Result<Option<PathBuf>> {
        let Some(text) = &spec.out else { return Ok(None) };
        let path = paths::from_text(text);
        let refuse = |why: &str| Error::new(format!("the out of stage `{}`, `{text}`, {why}", spec.name));
        if !paths::is_inside(&path) || paths::is_url(text) {
            return Err(refuse("leaves the project").hint("give a path relative to ckb.yaml"));
        }
        if path.as_os_str().is_empty() || path == self.document.name || text.contains('\0') {
            return Err(refuse("cannot hold a result").hint("give a new path in the project"));
        }
        if self.root.join(&path).starts_with(&self.cache) || path.iter().any(|name| name == ".ckb" || name == ".git") {
            return Err(refuse("lies in a folder that belongs to ckb or git"));
        }
        if spec.kind == Kind::Sql && suffix_of(&path) != ".parquet" {
            return Err(
                refuse("must end in .parquet").hint(format!("for CSV, use `ckb show {} --format csv`", spec.name))
            );
        }
        Ok(Some(path))
    }

    /// Every `out` and source must have been entered.
    pub(crate) fn declared_state(&self, spec: &StageSpec) -> Result<Option<PathBuf>> {
        let Some(text) = &spec.state else { return Ok(None) };
        let path = paths::from_text(text);
        let refuse = |why: &str| {
            Error::new(format!("the state of stage `{}`, `{text}`, {why}", spec.name))
                .hint("give it a folder of its own in the project")
        };
        if !paths::is_inside(&path) || path.as_os_str().is_empty() || text.contains('\0') {
            return Err(refuse("is no folder in the project"));
        }
        if let Some(other) = self.outs.owner(&path).or_else(|| self.outs.under(&path).map(|(_, id)| id).next()) {
            return Err(refuse(&format!("overlaps the out of `{}`", self[other].name)));
        }
        let overlaps = |files: &FileSet| files.covers(&path) || files.written().starts_with(&path);
        match self.sources.iter().find(|source| overlaps(&source.files)) {
            Some(source) => Err(refuse(&format!("overlaps source `{}`", source.name))),
            None => Ok(Some(path)),
        }
    }

    /// Enters a stage's `out`, which may overlap neither another nor a source.
    pub(crate) fn claim_out(&mut self, id: StageId, path: PathBuf) -> Result<()> {
        let name = &self[id].name;
        let shown = path.display();
        if let Some(other) = self.outs.owner(&path).or_else(|| self.outs.under(&path).map(|(_, id)| id).next()) {
            let overlaps = |other: &PathBuf| other.starts_with(&path) || path.starts_with(other);
            let (other, other_path) =
                (&self[other].name, self[other].possible_outs().into_iter().find(overlaps).unwrap_or_default());
            return Err(Error::new(match other_path == path {
                true => format!("stages `{other}` and `{name}` have the same out, `{shown}`"),
                false => format!(
                    "the outs of stages `{other}` and `{name}` overlap: `{}` and `{shown}`",
                    other_path.display()
                ),
            })
            .hint("give each stage a path of its own"));
        }
        for source in &self.sources {
            let holds_source = match &source.files {
                FileSet::Path(own) => own.starts_with(&path),
                FileSet::Glob(glob) => glob.base().starts_with(&path),
            };
            if holds_source || source.files.covers(&path) {
                let relation = if source.files.covers(&path) { "lies in" } else { "holds" };
                let (source, written) = (&source.name, source.files.written().display());
                return Err(Error::new(format!("the out of stage `{name}`, `{shown}`, {relation} source `{source}` ({written})"))
                    .hint("ckb never writes to a source: give the stage another `out`, and use its result by the stage's name"));
            }
        }
        self.outs.0.insert(path, id);
        Ok(())
    }
}
