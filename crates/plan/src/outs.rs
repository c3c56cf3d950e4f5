//! Which result a path belongs to, and which paths a stage may declare.

use std::collections::{BTreeMap, HashSet};
use std::ops::Bound;
use std::path::{Path, PathBuf};

use ckb_model::{AxisValue, Pattern, PieceFilter, is_name, suffix_of};

use crate::spec::{Kind, OutSpec, StageSpec};
use crate::{Error, FileSet, Glob, Input, Member, Pipeline, Result, StageId, paths};

#[derive(Debug, Default)]
pub struct Outs {
    paths: BTreeMap<PathBuf, Input>,
    /// Those of stages with `each`, the most specific first. A path outranks them all.
    pub patterns: Vec<(Pattern, Input)>,
}

impl Outs {
    pub fn exactly(&self, path: &Path) -> Option<Input> {
        let by_pattern = || self.patterns.iter().find(|(pattern, _)| pattern.matches(path)).map(|(_, input)| *input);
        self.paths.get(path).copied().or_else(by_pattern)
    }

    /// The pieces that a path is the `out` of.
    pub fn piece_at(&self, path: &Path) -> Option<(Input, PieceFilter)> {
        let owner = self.owner(path)?;
        let named = |axis: &str, text: &str| format!("{axis}={}", AxisValue::of_folder(text));
        let values: Vec<String> = match self.patterns.iter().find(|(_, input)| *input == owner) {
            Some((pattern, _)) => {
                let (piece, texts) = pattern.fits(path).into_iter().next()?;
                piece.0.iter().zip(texts).map(|((axis, _), text)| named(axis, &text)).collect()
            }
            None => {
                let below = path.strip_prefix(path.ancestors().find(|above| self.paths.contains_key(*above))?).ok()?;
                below
                    .iter()
                    .filter_map(|name| name.to_str()?.split_once('='))
                    .map(|(axis, text)| named(axis, text))
                    .collect()
            }
        };
        (!values.is_empty()).then(|| (owner, PieceFilter(values.join(","))))
    }

    pub fn paths(&self) -> impl Iterator<Item = (&Path, Input)> {
        self.paths.iter().map(|(path, input)| (path.as_path(), *input))
    }

    /// The result whose `out` is `path` or holds it.
    pub fn owner(&self, path: &Path) -> Option<Input> {
        path.ancestors().find_map(|above| self.exactly(above))
    }

    /// The `out`s that are `folder` or lie in it. A pattern goes by its base.
    pub fn under<'a>(&'a self, folder: &'a Path) -> impl Iterator<Item = (&'a Path, Input)> {
        let from = self.paths.range::<Path, _>((Bound::Included(folder), Bound::Unbounded));
        let paths =
            from.take_while(move |(path, _)| path.starts_with(folder)).map(|(path, input)| (path.as_path(), *input));
        let patterns = self.patterns.iter().filter(move |(pattern, _)| pattern.base().starts_with(folder));
        paths.chain(patterns.map(|(pattern, input)| (pattern.base(), *input)))
    }

    pub fn matching(&self, glob: &Glob) -> Vec<Input> {
        // An `out` with an extension is taken for a file, which nothing can lie in.
        let matches = |path: &Path| glob.covers(path) || (path.extension().is_none() && glob.enters(path));
        let inner = self.under(glob.base()).filter(|(path, _)| self.paths.contains_key(*path) && matches(path));
        let patterns = self.patterns.iter().filter(|(pattern, _)| glob.covers(&example_of(pattern)));
        let inputs = inner.map(|(_, input)| input).chain(patterns.map(|(_, input)| *input));
        self.owner(glob.base()).into_iter().chain(inputs).collect()
    }
}

fn example_of(pattern: &Pattern) -> PathBuf {
    pattern.spelled(|_| Some("x".to_owned()))
}

impl Pipeline {
    /// The stage whose `out` is this project path, or holds it.
    pub fn stage_at(&self, path: &Path) -> Option<StageId> {
        self.outs.owner(path)?.stage()
    }

    /// The same, with the member if that stage has several outs.
    pub fn result_at(&self, path: &Path) -> Option<Input> {
        self.outs.owner(path)
    }

    /// Whether placing results would make this project folder.
    pub fn holds_an_out(&self, folder: &Path) -> bool {
        self.outs.under(folder).next().is_some()
    }

    /// A stage's only out, or with `returns` the folder of its members; and those members.
    pub(crate) fn declared_outs(&self, spec: &StageSpec) -> Result<(Option<PathBuf>, Vec<Member>)> {
        let mut only = None;
        let mut named: Vec<(String, Option<&String>)> = spec.returns.iter().map(|name| (name.clone(), None)).collect();
        match &spec.out {
            OutSpec::Default => {}
            OutSpec::One(text) => only = Some(self.declared_path(spec, text)?),
            OutSpec::List(texts) if named.is_empty() => {
                named = names_for(texts).into_iter().zip(texts.iter().map(Some)).collect()
            }
            OutSpec::List(texts) if texts.len() == named.len() => {
                named.iter_mut().zip(texts).for_each(|(item, text)| item.1 = Some(text))
            }
            OutSpec::List(texts) => {
                return Err(Error::new(format!(
                    "stage `{}` returns {} items, and has {} outs",
                    spec.name,
                    named.len(),
                    texts.len()
                ))
                .hint("give each item a path, or some of them in a map"));
            }
            OutSpec::Map(entries) if named.is_empty() => {
                named = entries.iter().map(|(name, text)| (name.clone(), Some(text))).collect()
            }
            OutSpec::Map(entries) => {
                for (name, text) in entries {
                    let unknown = || Error::new(format!("stage `{}` does not return `{name}`", spec.name));
                    let item = named.iter_mut().find(|(item, _)| item == name);
                    item.ok_or_else(|| unknown().suggest(name, "items", spec.returns.iter().map(String::as_str)))?.1 =
                        Some(text);
                }
            }
        }
        let (mut members, mut taken) = (Vec::new(), HashSet::new());
        for (name, text) in named {
            if !taken.insert(name.to_ascii_lowercase()) {
                return Err(Error::new(format!("stage `{}` has two outs named `{name}`", spec.name))
                    .hint("name them in a map, as in `out: {model: models/a.pkl, backup: old/a.pkl}`"));
            }
            let out = text.map(|text| self.declared_path(spec, text)).transpose()?;
            members.push(Member { full_name: format!("{}.{name}", spec.name), name, out });
        }
        Ok((only, members))
    }

    fn declared_path(&self, spec: &StageSpec, text: &str) -> Result<PathBuf> {
        let path = paths::from_text(text);
        let refuse = |why: &str| Error::new(format!("the out of stage `{}`, `{text}`, {why}", spec.name));
        if !paths::is_inside(&path) || paths::is_url(text) {
            return Err(refuse("leaves the project").hint("give a path relative to ckb.yaml"));
        }
        if path.as_os_str().is_empty() || self.documents.has_file(&path) || text.contains('\0') {
            return Err(refuse("cannot hold a result").hint("give a new path in the project"));
        }
        if self.params_files.iter().any(|file| file.path.starts_with(&path)) {
            return Err(refuse("is a params file, or holds one").hint("params must be known before any stage runs"));
        }
        if self.root.join(&path).starts_with(&self.cache) || path.iter().any(|name| name == ".ckb" || name == ".git") {
            return Err(refuse("lies in a folder that belongs to ckb or git"));
        }
        if spec.kind == Kind::Sql && suffix_of(&path) != ".parquet" {
            return Err(
                refuse("must end in .parquet").hint(format!("for CSV, use `ckb show {} --format csv`", spec.name))
            );
        }
        Ok(path)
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
            return Err(refuse(&format!("overlaps the out of `{}`", self.name_of(other))));
        }
        let overlaps = |files: &FileSet| files.covers(&path) || files.written().starts_with(&path);
        match self.sources.iter().find(|source| overlaps(&source.files)) {
            Some(source) => Err(refuse(&format!("overlaps source `{}`", source.name))),
            None => Ok(Some(path)),
        }
    }

    /// Enters a stage's `out`, which may overlap neither another nor a source.
    pub(crate) fn claim_out(&mut self, input: Input, path: PathBuf) -> Result<()> {
        let name = self.name_of(input);
        let shown = path.display();
        let owner = path.ancestors().find_map(|above| self.outs.paths.get(above)).copied();
        if let Some(other) = owner.or_else(|| self.outs.under(&path).map(|(_, id)| id).next()) {
            let overlaps = |other: &PathBuf| other.starts_with(&path) || path.starts_with(other);
            let other_paths = self.out(other).map(|out| out.possible_paths()).unwrap_or_default();
            let (other, other_path) = (self.name_of(other), other_paths.into_iter().find(overlaps).unwrap_or_default());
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
        self.outs.paths.insert(path, input);
        Ok(())
    }

    /// Like `claim_out`. Two patterns may overlap, as `{sample}.bam` and `{sample}.sorted.bam` do.
    pub(crate) fn claim_pattern(&mut self, input: Input, pattern: Pattern) -> Result<()> {
        let (name, glob, example) = (self.name_of(input), pattern.spelled(|_| None), example_of(&pattern));
        let same = self.outs.patterns.iter().find(|(other, _)| other.spelled(|_| None) == glob).map(|(_, other)| other);
        if let Some(other) = same.or(pattern.base().ancestors().find_map(|above| self.outs.paths.get(above))) {
            let cause =
                format!("the outs of stages `{}` and `{name}` overlap at `{}`", self.name_of(*other), glob.display());
            return Err(Error::new(cause).hint("give each stage a path of its own"));
        }
        for source in &self.sources {
            let (holds_out, own_example) = match &source.pattern {
                Some(own) => (example.ancestors().any(|above| !own.fits(above).is_empty()), example_of(own)),
                None => (source.files.covers(&example), source.files.written().to_owned()),
            };
            if holds_out || own_example.ancestors().any(|above| pattern.matches(above)) {
                let (source, written) = (&source.name, source.files.written().display());
                return Err(Error::new(format!(
                    "the out of stage `{name}`, `{}`, could be a file of source `{source}` ({written})",
                    glob.display()
                ))
                .hint(
                    "ckb never writes to a source: give the stage an `out` in another folder, or with another ending",
                ));
            }
        }
        let position = self.outs.patterns.partition_point(|(other, _)| other.plain_length() >= pattern.plain_length());
        self.outs.patterns.insert(position, (pattern, input));
        Ok(())
    }
}

/// The name of each out in a list: its stem. Where two have one stem, their file names serve, or else their whole paths.
pub(crate) fn names_for(texts: &[String]) -> Vec<String> {
    let candidates = Vec::from_iter(texts.iter().map(|text| {
        let path = paths::from_text(text);
        let file = path.file_name().unwrap_or_default().to_string_lossy();
        // An axis is no part of a name.
        let file =
            String::from_iter(file.split('{').map(|part| part.rsplit_once('}').map_or(part, |(_, after)| after)));
        let file = file.trim_start_matches(['_', '-']);
        let stem = file.split('.').find(|part| !part.is_empty()).unwrap_or_default();
        [
            stem.to_owned(),
            as_name(file),
            as_name(&path.with_extension("").to_string_lossy()),
            as_name(&path.to_string_lossy()),
        ]
    }));
    let name = |own: &[String; 4]| {
        let is_unique = |level: &usize| {
            candidates.iter().filter(|other| other[*level].eq_ignore_ascii_case(&own[*level])).count() == 1
        };
        own[(0..own.len()).find(is_unique).unwrap_or(0)].clone()
    };
    candidates.iter().map(name).collect()
}

/// With `_` for each run of what a name cannot hold.
pub(crate) fn as_name(text: &str) -> String {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').filter(|word| !word.is_empty());
    let name = Vec::from_iter(words).join("_");
    if is_name(&name) { name } else { format!("_{name}") }
}
