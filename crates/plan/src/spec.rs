//! `ckb.yaml` as written: every key known and of the right type, and no code read yet.

mod check;
mod source;
mod values;

use std::collections::{BTreeMap, BTreeSet};

use ckb_analysis::sql::Dialect;
use ckb_model::{Params, Value};
use serde::{Deserialize, Serialize};

pub use check::CheckSpec;
pub use source::SourceSpec;
use source::source;
pub use values::check_name;
use values::{choice, count, each_entry, flag, text, texts, unknown_key};

use crate::yaml::{Document, Node};
use crate::{Error, Result, Window};

const TOP_KEYS: [&str; 9] =
    ["params", "include", "sources", "stages", "python", "spark", "remote", "ignore", "dialect"];
const STAGE_KEYS: [&str; 22] = [
    "sql", "python", "run", "engine", "out", "columns", "uses", "env", "tools", "always", "cpus", "isolate", "ignore",
    "watch", "state", "with", "returns", "params", "each", "window", "dialect", "checks",
];

const DIALECTS: [(&str, Dialect); 2] = [("default", Dialect::Default), ("spark", Dialect::Spark)];

#[derive(Default)]
pub struct Spec {
    pub params: Vec<ParamsSpec>,
    pub include: Vec<String>,
    pub sources: Vec<SourceSpec>,
    pub stages: Vec<StageSpec>,
    pub python: Option<String>,
    pub remote: Option<String>,
    pub spark: SparkSettings,
    pub dialect: Dialect,
    pub ignore: Vec<String>,
}

/// An entry of `params`.
pub enum ParamsSpec {
    File(String),
    Map(Params),
}

/// The `spark` section of `ckb.yaml`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SparkSettings {
    pub master: Option<String>,
    /// The URL of a Spark Connect server.
    pub remote: Option<String>,
    /// Where the tables that Spark returns are kept, if not in the cache.
    pub store: Option<String>,
    pub conf: BTreeMap<String, String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    Sql,
    Python,
    #[default]
    Run,
}

impl Kind {
    pub fn key(self) -> &'static str {
        match self {
            Self::Sql => "sql",
            Self::Python => "python",
            Self::Run => "run",
        }
    }
}

#[derive(Default)]
pub enum OutSpec {
    #[default]
    Default,
    One(String),
    List(Vec<String>),
    Map(Vec<(String, String)>),
}

#[derive(Default)]
pub struct StageSpec {
    pub name: String,
    pub kind: Kind,
    pub code: String,
    pub out: OutSpec,
    pub returns: Vec<String>,
    pub with: Vec<(String, String)>,
    /// Each axis, with where its values come from if that is said.
    pub each: Vec<(String, Option<String>)>,
    pub windows: Vec<(String, Window)>,
    pub uses: Vec<String>,
    pub params: Option<Vec<String>>,
    pub columns: BTreeMap<String, Vec<String>>,
    pub env: Vec<String>,
    pub tools: Vec<String>,
    pub always: bool,
    pub cpus: Option<usize>,
    pub in_project: bool,
    pub on_spark: bool,
    pub dialect: Option<Dialect>,
    pub checks: Vec<CheckSpec>,
    pub ignore: Vec<String>,
    pub is_unwatched: bool,
    pub state: Option<String>,
}

pub fn read(document: &Document) -> Result<Spec> {
    read_keys(document, &TOP_KEYS)
}

pub fn read_included(document: &Document) -> Result<Spec> {
    read_keys(document, &["params", "include", "sources", "stages"])
}

fn read_keys(document: &Document, allowed: &[&str]) -> Result<Spec> {
    let mut spec = Spec::default();
    each_entry(document, &[], document.parse()?, |key, node| {
        match key {
            _ if TOP_KEYS.contains(&key) && !allowed.contains(&key) => {
                return Err(Error::new(format!("an included file cannot have `{key}`")).hint("move it to ckb.yaml"));
            }
            "params" => {
                for entry in if let Node::List(entries) = node { entries } else { vec![node] } {
                    spec.params.push(params(document, entry)?);
                }
            }
            "sources" => each_entry(document, &[key], node, |name, node| {
                spec.sources.push(source(document, name, node)?);
                Ok(())
            })?,
            "stages" => each_entry(document, &[key], node, |name, node| {
                spec.stages.push(stage(document, name, node)?);
                Ok(())
            })?,
            "include" => spec.include = texts(key, node)?,
            "spark" => spec.spark = spark(document, node)?,
            "dialect" => spec.dialect = choice(key, node, &DIALECTS)?,
            "python" => spec.python = Some(text(key, node)?),
            "ignore" => spec.ignore = texts(key, node)?,
            "remote" => spec.remote = Some(text(key, node)?),
            _ => return Err(unknown_key(key, "", allowed)),
        }
        Ok(())
    })?;
    Ok(spec)
}

fn params(document: &Document, node: Node) -> Result<ParamsSpec> {
    if let Node::Scalar(Value::Text(path)) = node {
        return Ok(ParamsSpec::File(path));
    }
    let mut params = Params::new();
    each_entry(document, &["params"], node, |name, node| {
        params.insert(name.to_owned(), node.into_value());
        Ok(())
    })?;
    Ok(ParamsSpec::Map(params))
}

fn stage(document: &Document, name: &str, node: Node) -> Result<StageSpec> {
    let mut stage = StageSpec { name: name.to_owned(), ..StageSpec::default() };
    let no_code =
        || Error::new(format!("stage `{name}` has no code")).hint("give it one of `sql:`, `python:` and `run:`");
    if !matches!(node, Node::Map(_)) {
        return Err(no_code());
    }
    let mut kinds = Vec::new();
    each_entry(document, &["stages", name], node, |key, node| {
        match key {
            "sql" | "python" | "run" => {
                stage.kind = [Kind::Sql, Kind::Python].into_iter().find(|kind| kind.key() == key).unwrap_or_default();
                stage.code = text(key, node)?;
                kinds.push(stage.kind.key());
            }
            "engine" => stage.on_spark = choice(key, node, &[("datafusion", false), ("spark", true)])?,
            "dialect" => stage.dialect = Some(choice(key, node, &DIALECTS)?),
            "checks" => stage.checks = check::checks(node)?,
            "out" => stage.out = out(document, name, node)?,
            "returns" => {
                stage.returns = texts(key, node)?;
                stage.returns.iter().try_for_each(|item| check_name(item, "an item"))?;
            }
            "with" => each_entry(document, &["stages", name, key], node, |argument, node| {
                check_name(argument, "an argument")?;
                let hint = "it names a source, a stage, a member or a param; put a value under `params`, and name that";
                stage.with.push((argument.to_owned(), text(argument, node).map_err(|error| error.hint(hint))?));
                Ok(())
            })?,
            "columns" => each_entry(document, &["stages", name, key], node, |input, node| {
                let (listed, mut seen) = (texts(input, node)?, BTreeSet::new());
                if listed.is_empty() || !listed.iter().all(|column| seen.insert(column)) {
                    return Err(Error::new(format!("list each column of `{input}` once, and at least one")));
                }
                stage.columns.insert(input.to_owned(), listed);
                Ok(())
            })?,
            "params" => stage.params = Some(texts(key, node)?),
            "each" if matches!(node, Node::Map(_)) => {
                each_entry(document, &["stages", name, key], node, |axis, node| {
                    let hint = "name a source, a stage or a list param; put a list under `params`, and name that";
                    let from = (node != Node::Scalar(Value::Null)).then(|| text(axis, node)).transpose();
                    stage.each.push((axis.to_owned(), from.map_err(|error| error.hint(hint))?));
                    Ok(())
                })?
            }
            "each" => stage.each = texts(key, node)?.into_iter().map(|axis| (axis, None)).collect(),
            "window" => each_entry(document, &["stages", name, key], node, |input, node| {
                stage.windows.push((input.to_owned(), Window::parse(&text(input, node)?)?));
                Ok(())
            })?,
            "uses" => stage.uses = texts(key, node)?,
            "env" => stage.env = variable_names(node)?,
            "tools" => stage.tools = texts(key, node)?,
            "always" => stage.always = flag(key, &node)?,
            "cpus" => stage.cpus = Some(count(key, &node, 1)?),
            "isolate" => stage.in_project = !flag(key, &node)?,
            "ignore" => stage.ignore = texts(key, node)?,
            "watch" => stage.is_unwatched = !flag(key, &node)?,
            "state" => stage.state = Some(text(key, node)?),
            "deps" | "needs" | "inputs" | "depends_on" => {
                return Err(unknown_key(key, &format!(" in stage `{name}`"), &[])
                    .hint("ckb reads dependencies from the code; list any that it does not show under `uses`"));
            }
            _ => return Err(unknown_key(key, &format!(" in stage `{name}`"), &STAGE_KEYS)),
        }
        Ok(())
    })?;
    match kinds[..] {
        [first, second, ..] => {
            Err(Error::new(format!("stage `{name}` has both `{first}` and `{second}`")).hint("make it two stages"))
        }
        _ if stage.code.trim().is_empty() => Err(no_code()),
        _ if stage.on_spark && stage.kind != Kind::Sql => {
            Err(Error::new(format!("`engine` is for sql stages, and `{name}` is not one"))
                .hint("a Python function runs on Spark if it takes an argument `spark`"))
        }
        _ if stage.dialect.is_some() && stage.kind != Kind::Sql => {
            Err(Error::new(format!("`dialect` is for sql stages, and `{name}` is not one")))
        }
        _ if stage.on_spark && stage.dialect == Some(Dialect::Default) => {
            Err(Error::new(format!("stage `{name}` has `engine: spark`, which runs only Spark's dialect"))
                .hint("remove `dialect`"))
        }
        _ if !stage.columns.is_empty() && stage.kind != Kind::Python => {
            Err(Error::new(format!("`columns` is for python stages, and `{name}` is not one"))
                .hint("a query depends only on the columns that it reads, and a command gets whole files"))
        }
        _ if !stage.windows.is_empty() && stage.each.is_empty() => {
            Err(Error::new(format!("stage `{name}` has `window`, and no `each`"))
                .hint("add the axis, as in `each: day`"))
        }
        _ if !stage.returns.is_empty() && stage.kind != Kind::Python => {
            Err(Error::new(format!("`returns` is for python stages, and `{name}` is not one"))
                .hint("list the files that a command writes under `out`"))
        }
        _ if matches!(stage.out, OutSpec::List(_) | OutSpec::Map(_)) && stage.kind == Kind::Sql => {
            Err(Error::new(format!("`{name}` is a query, which has one out")).hint("make it a stage for each table"))
        }
        _ if stage.state.is_some() && stage.kind == Kind::Sql => {
            Err(Error::new(format!("`state` is for run and python stages, and `{name}` is a query")))
        }
        _ if stage.state.is_some() && stage.in_project => {
            Err(Error::new(format!("stage `{name}` has both `state` and `isolate: false`"))
                .hint("in the project itself, a folder outlives a failed run anyway; list it under `ignore`"))
        }
        _ => Ok(stage),
    }
}

fn out(document: &Document, stage: &str, node: Node) -> Result<OutSpec> {
    match node {
        Node::List(items) if items.is_empty() => Err(Error::new("`out` is empty")),
        Node::Map(entries) if entries.is_empty() => Err(Error::new("`out` is empty")),
        Node::List(_) => texts("out", node).map(OutSpec::List),
        Node::Map(_) => {
            let mut entries = Vec::new();
            each_entry(document, &["stages", stage, "out"], node, |name, node| {
                check_name(name, "an out")?;
                entries.push((name.to_owned(), text(name, node)?));
                Ok(())
            })?;
            Ok(OutSpec::Map(entries))
        }
        Node::Scalar(_) => text("out", node).map(OutSpec::One),
    }
}

fn spark(document: &Document, node: Node) -> Result<SparkSettings> {
    let mut spark = SparkSettings::default();
    each_entry(document, &["spark"], node, |key, node| {
        match key {
            "master" => spark.master = Some(text(key, node)?),
            "remote" => spark.remote = Some(text(key, node)?),
            "store" => spark.store = Some(text(key, node)?),
            "conf" => each_entry(document, &["spark", key], node, |name, node| match node {
                _ if ["spark.master", "spark.remote"].contains(&name) => {
                    Err(Error::new(format!("`{name}` does not belong in `conf`"))
                        .hint("put it beside `conf`, without `spark.`"))
                }
                Node::Scalar(value) if value != Value::Null => {
                    spark.conf.insert(name.to_owned(), value.for_shell());
                    Ok(())
                }
                _ => Err(Error::new(format!("the setting `{name}` needs one value"))
                    .hint("write names in full: `spark.sql.ansi.enabled: true`")),
            })?,
            _ => return Err(unknown_key(key, " in `spark`", &["master", "remote", "store", "conf"])),
        }
        Ok(())
    })?;
    match (&spark.master, &spark.remote) {
        (Some(_), Some(_)) => Err(Error::new("`spark` has both `master` and `remote`").hint("keep one of them")),
        (_, Some(url)) if !url.starts_with("sc://") => {
            Err(Error::new("`spark.remote` must start with sc://").hint("for any other cluster, use `master`"))
        }
        _ => Ok(spark),
    }
}

fn variable_names(node: Node) -> Result<Vec<String>> {
    let hint =
        "`env` lists the variables that belong in the key, as in `env: [REGION]`; to give a stage a value, use a param";
    let names = texts("env", node).map_err(|error| error.hint(hint))?;
    match names.iter().find(|name| name.is_empty() || name.contains(['=', '\0', '$'])) {
        Some(name) => Err(Error::new(format!("`{name}` is not the name of a variable")).hint(hint)),
        None => Ok(names),
    }
}
