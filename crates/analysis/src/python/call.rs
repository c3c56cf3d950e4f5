//! A `python` stage: which function it is, and what its arguments name.

use std::path::{Path, PathBuf};

use ckb_model::{RESERVED_NAMES, is_name};
use serde::{Deserialize, Serialize};

use super::module::{Parameter, UnitKind};
use super::reach::{Loaded, Reach};
use super::summary::CodeKey;
use super::{Analyzer, Context, flow, narrow, summary};
use crate::mention::{Findings, Mention, Piece, Usage};
use crate::{Error, Loader, Result, paths};

/// The packages behind a table argument that has no annotation, and behind pandas' Parquet.
const DEFAULT_TABLE_MODULES: [&str; 2] = ["pandas", "pyarrow"];

/// A function that is a stage, with all that a worker needs to import and call it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PythonCall {
    /// `file.py:function` or `module:function`.
    pub entry: String,
    pub module: String,
    pub function: String,
    pub arguments: Vec<Argument>,
    /// The folders that lead `sys.path`.
    pub folders: Vec<PathBuf>,
    /// The top-level modules that count as the stage's code.
    pub own_modules: Vec<String>,
    /// Its imports of installed packages, in order: a module, and the name taken from it.
    pub imports: Vec<(String, Option<String>)>,
    pub sets_environment: bool,
    /// It imports pandas, or has another package make a pandas table.
    pub uses_pandas: bool,
    /// Where each of its own modules is, by its path in an archive of them.
    pub module_files: Vec<(String, PathBuf)>,
}

/// An argument that names a param, an input or `out`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Argument {
    pub name: String,
    pub meaning: Meaning,
    pub annotation: Option<String>,
    pub is_positional_only: bool,
}

/// What a name stands for in the pipeline.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Meaning {
    /// A source or a stage.
    Input,
    Param {
        is_map: bool,
    },
    /// `out` or `spark`.
    Reserved,
}

/// The names that a function's arguments may have.
pub trait Names {
    fn meaning_of(&self, name: &str) -> Option<Meaning>;

    /// For a hint, when an argument has none of them.
    fn all(&self) -> Vec<&str>;
}

impl Analyzer {
    /// `entry` is `file.py:function` or `package.module:function`. `broken_interpreter` says why the context's
    /// environment is empty, if it is, and is the better error for a module that is not found.
    pub fn analyze_call(
        &mut self,
        context: Context,
        names: &dyn Names,
        entry: &str,
        broken_interpreter: Option<&Error>,
        findings: &mut Findings,
    ) -> Result<PythonCall> {
        let (place, function) =
            entry.trim().rsplit_once(':').filter(|(place, name)| !place.is_empty() && !name.is_empty()).ok_or_else(
                || {
                    Error::new(format!("`{}` does not name a function", entry.trim()))
                        .hint("write `python: file.py:function`; for a whole script, use `run: python3 file.py`")
                },
            )?;
        let file = place.ends_with(".py").then(|| paths::from_text(place));
        let (module, mut folders) = match &file {
            Some(file) => self.importable(context.loader, file)?,
            None => (place.to_owned(), Vec::new()),
        };
        if !folders.contains(&PathBuf::new()) {
            folders.push(PathBuf::new());
        }
        folders.extend_from_slice(context.folders);

        let mut reach = Reach::new(context, &mut self.modules, folders.clone());
        let index = reach.load(&module)?.filter(|index| file.is_none() || reach.loaded[*index].location.file == file);
        let index = index.ok_or_else(|| match (broken_interpreter, &file) {
            (_, Some(file)) => Error::new(format!("{} cannot be imported as the module `{module}`", file.display())).hint("give the file another name"),
            (Some(problem), None) => problem.clone(),
            (None, None) => Error::new(format!("the module `{module}` is neither in the project nor an editable install"))
                .hint("for a file, write `file.py:function`; for a function of an installed package, call it from one of your own"),
        })?;
        let (owner, position, parameters) = definition(&reach, index, function, place)?;
        let arguments =
            bind(names, &parameters, function).map_err(|error| match &reach.loaded[owner].location.file {
                Some(file) => Error { file: Some(file.clone()), ..error },
                None => error,
            })?;
        reach.call(
            index,
            function,
            (owner, position),
            arguments.iter().map(|argument| argument.name.clone()).collect(),
        );
        reach.settle()?;
        let is_spark_frame = |annotation: &String| {
            annotation
                .split(|c: char| !c.is_alphanumeric() && c != '_')
                .any(|word| is_from_pyspark(&reach, owner, word, 0))
        };
        findings.uses_spark = arguments.iter().any(|argument| {
            argument.name == "spark"
                || (argument.meaning == Meaning::Input && argument.annotation.iter().any(is_spark_frame))
        });
        if arguments
            .iter()
            .any(|argument| argument.meaning == Meaning::Input && argument.annotation.is_none() && !findings.uses_spark)
            || reach.packages.contains("pandas")
        {
            reach.packages.extend(DEFAULT_TABLE_MODULES.map(str::to_owned));
        }
        summary::summarize(&reach, findings);
        let params = arguments.iter().filter(|argument| matches!(argument.meaning, Meaning::Param { .. }));
        findings
            .mentions
            .extend(params.map(|argument| Mention::new(vec![Piece::Variable(argument.name.clone())], Usage::Literal)));
        let call = PythonCall {
            entry: format!("{}:{function}", file.as_deref().map_or(module.as_str().into(), Path::to_string_lossy)),
            function: function.to_owned(),
            own_modules: reach
                .loaded
                .iter()
                .filter(|loaded| !loaded.name.contains('.'))
                .map(|loaded| loaded.name.clone())
                .collect(),
            imports: reach.imports_ahead.clone(),
            sets_environment: reach.sight.sets_environment,
            uses_pandas: findings.runtime.iter().any(|(name, _)| name == "package pandas")
                || reach.code().any(|(.., facts)| facts.converts_to_pandas),
            module_files: reach.loaded.iter().filter_map(archived).collect(),
            module,
            folders,
            arguments,
        };
        let maps = call.arguments.iter().filter(|argument| argument.meaning == Meaning::Param { is_map: true });
        let maps = Vec::from_iter(maps.map(|argument| argument.name.clone()));
        let (whole, mut narrowed) = (CodeKey::of(&reach), None);
        if narrow::may_leave_out(&reach) || !maps.is_empty() || flow::loads::are_in(&reach) {
            reach = Reach::new(context, &mut self.modules, call.folders.clone()).narrowed();
            if let Some(index) = reach.load(&call.module)? {
                let (owner, position, _) = definition(&reach, index, function, place)?;
                reach.call(index, function, (owner, position), Vec::new());
                reach.follow_params(maps);
            }
            reach.settle()?;
            if reach.can_narrow() {
                findings.param_entries = reach.param_entries();
                reach.add_loads(findings);
                narrowed = Some(CodeKey::of(&reach));
            }
        }
        whole.add_to(narrowed, findings);
        Ok(call)
    }

    /// The name under which a file is imported, and the folder that it is imported from.
    fn importable(&mut self, loader: &dyn Loader, file: &Path) -> Result<(String, Vec<PathBuf>)> {
        if !loader.is_file(file) {
            return Err(Error::new(format!("the file `{}` does not exist", file.display()))
                .hint("paths are relative to ckb.yaml"));
        }
        let units = &self.modules.get(loader, file)?.units;
        let mut levels =
            units.iter().flat_map(|unit| &unit.facts.imports).map(|import| import.level).max().unwrap_or(0);
        let mut folder = file.parent().unwrap_or(file);
        while (levels > 0 || loader.is_file(&folder.join("__init__.py")))
            && folder.file_name().and_then(|name| name.to_str()).is_some_and(is_name)
        {
            folder = folder.parent().unwrap_or(folder);
            levels = levels.saturating_sub(1);
        }
        let inner = file.strip_prefix(folder).unwrap_or(file).with_extension("");
        let names: Vec<_> = inner.iter().map(|name| name.to_string_lossy()).filter(|name| name != "__init__").collect();
        Ok((names.join("."), vec![folder.to_owned()]))
    }
}

fn archived(loaded: &Loaded) -> Option<(String, PathBuf)> {
    let ending = if loaded.location.folders.is_empty() { ".py" } else { "/__init__.py" };
    let file =
        loaded.location.file.clone().filter(|file| file.extension().is_some_and(|extension| extension == "py"))?;
    Some((loaded.name.replace('.', "/") + ending, file))
}

/// Whether a name in an annotation comes from pyspark, through any aliases and imports.
fn is_from_pyspark(reach: &Reach, index: usize, name: &str, depth: usize) -> bool {
    let module = &reach.loaded[index].module;
    let mut binders = module.binders.get(name).into_iter().flatten().map(|position| &module.units[*position]);
    depth < 8
        && binders.any(|unit| {
            let by_import = unit.facts.imports.iter().filter(|import| import.binds == name).any(|import| {
                let origin = reach.index_of(&reach.imported_name(index, import)).zip(import.member.as_deref());
                import.module.split('.').next() == Some("pyspark")
                    || origin.is_some_and(|(other, name)| is_from_pyspark(reach, other, name, depth + 1))
            });
            let mut references = unit.facts.references.iter().filter(|_| unit.kind == UnitKind::Constant);
            by_import || references.any(|(names, _)| is_from_pyspark(reach, index, &names[0], depth + 1))
        })
}

/// The `def` that a name in a module stands for, through imports: its module, its position there,
/// and its parameters.
fn definition(reach: &Reach, index: usize, name: &str, place: &str) -> Result<(usize, usize, Vec<Parameter>)> {
    let (mut index, mut name) = (index, name.to_owned());
    for _ in 0..reach.loaded.len() {
        let loaded = &reach.loaded[index];
        if let Some(error) = &loaded.module.error {
            return Err(Error { file: loaded.location.file.clone(), ..error.clone() });
        }
        let units = &loaded.module.units;
        let binders = loaded.module.binders.get(&name).into_iter().flatten().copied();
        let Some(position) = binders.rev().find(|position| units[*position].kind != UnitKind::MainBlock) else {
            let functions =
                units.iter().filter(|unit| matches!(unit.kind, UnitKind::Function(_))).flat_map(|unit| &unit.binds);
            return Err(Error::new(format!("{place} has no function `{name}`")).suggest(
                &name,
                "functions in it",
                functions.map(String::as_str),
            ));
        };
        match &units[position].kind {
            UnitKind::Function(parameters) => return Ok((index, position, parameters.clone())),
            UnitKind::Import(import) => {
                match reach.index_of(&reach.imported_name(index, import)).zip(import.member.clone()) {
                    Some(origin) => (index, name) = origin,
                    None => break,
                }
            }
            _ => break,
        }
    }
    Err(Error::new(format!(
        "`{name}` in {place} is not a function that the project defines at the top level with `def`"
    ))
    .hint("ckb reads a stage's inputs from its arguments; write a `def` that calls it"))
}

/// The parameters that name something. Any other must have a default.
fn bind(names: &dyn Names, parameters: &[Parameter], function: &str) -> Result<Vec<Argument>> {
    let (mut arguments, mut has_gap) = (Vec::new(), false);
    for Parameter { name, annotation, has_default, is_positional_only, line } in parameters {
        let reserved = RESERVED_NAMES.contains(&name.as_str()).then_some(Meaning::Reserved);
        let error = match (names.meaning_of(name).or(reserved), has_default) {
            (None, true) => {
                has_gap |= is_positional_only;
                continue;
            }
            (None, false) => Error::new(format!(
                "the argument `{name}` of `{function}` names no param, source or stage, and has no default"
            ))
            .suggest(name, "names", names.all()),
            (Some(_), _) if has_gap && *is_positional_only => {
                Error::new(format!("the argument `{name}` of `{function}` follows one that names nothing"))
                    .hint("move it ahead, or after the `/`")
            }
            (Some(meaning), _) => {
                arguments.push(Argument {
                    name: name.clone(),
                    annotation: annotation.clone(),
                    is_positional_only: *is_positional_only,
                    meaning,
                });
                continue;
            }
        };
        return Err(Error { line: Some(*line), ..error });
    }
    Ok(arguments)
}
