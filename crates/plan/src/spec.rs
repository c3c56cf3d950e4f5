//! `ckb.yaml` as written: every key known and of the right type, and no code read yet.

use std::collections::{BTreeMap, BTreeSet};

use ckb_model::{ColumnType, Params, ReadOptions, TableFormat, Value};
use serde::{Deserialize, Serialize};

use crate::yaml::{Document, Node};
use crate::{Error, Result};

const TOP_KEYS: [&str; 7] = ["params", "sources", "stages", "python", "spark", "remote", "ignore"];
const SOURCE_KEYS: [&str; 11] = [
    "path",
    "format",
    "encoding",
    "delimiter",
    "header",
    "skip",
    "nulls",
    "decimal",
    "date_format",
    "columns",
    "sheet",
];
const STAGE_KEYS: [&str; 15] = [
    "sql", "python", "run", "engine", "out", "columns", "uses", "env", "tools", "always", "cpus", "isolate", "ignore",
    "watch", "state",
];

#[derive(Default)]
pub struct Spec {
    pub params: Params,
    pub sources: Vec<SourceSpec>,
    pub stages: Vec<StageSpec>,
    pub python: Option<String>,
    pub remote: Option<String>,
    pub spark: SparkSettings,
    pub ignore: Vec<String>,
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

pub struct SourceSpec {
    pub name: String,
    pub path: String,
    pub options: ReadOptions,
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
pub struct StageSpec {
    pub name: String,
    pub kind: Kind,
    pub code: String,
    pub out: Option<String>,
    pub uses: Vec<String>,
    pub columns: BTreeMap<String, Vec<String>>,
    pub env: Vec<String>,
    pub tools: Vec<String>,
    pub always: bool,
    pub cpus: Option<usize>,
    pub in_project: bool,
    pub on_spark: bool,
    pub ignore: Vec<String>,
    pub is_unwatched: bool,
    pub state: Option<String>,
}

pub fn read(document: &Document) -> Result<Spec> {
    let mut spec = Spec::default();
    each_entry(document, &[], document.parse()?, |key, node| {
        match key {
            "params" => each_entry(document, &[key], node, |name, node| {
                spec.params.insert(name.to_owned(), node.into_value());
                Ok(())
            })?,
            "sources" => each_entry(document, &[key], node, |name, node| {
                spec.sources.push(source(document, name, node)?);
                Ok(())
            })?,
            "stages" => each_entry(document, &[key], node, |name, node| {
                spec.stages.push(stage(document, name, node)?);
                Ok(())
            })?,
            "spark" => spec.spark = spark(document, node)?,
            "python" => spec.python = Some(text(key, node)?),
            "ignore" => spec.ignore = texts(key, node)?,
            "remote" => spec.remote = Some(text(key, node)?),
            _ => return Err(unknown_key(key, "", &TOP_KEYS)),
        }
        Ok(())
    })?;
    Ok(spec)
}

/// Visits a map, and gives each error the line of the entry that caused it.
fn each_entry(
    document: &Document,
    place: &[&str],
    node: Node,
    mut visit: impl FnMut(&str, Node) -> Result<()>,
) -> Result<()> {
    let entries = match node {
        Node::Map(entries) => entries,
        Node::Scalar(Value::Null) => Vec::new(),
        _ => {
            let what = place.last().map_or("the file".to_owned(), |key| format!("`{key}`"));
            return Err(document.blame(place, Error::new(format!("{what} must be a map of `name: value` entries"))));
        }
    };
    entries.into_iter().try_for_each(|(key, node)| {
        visit(&key, node).map_err(|error| document.blame(&[place, &[&key]].concat(), error))
    })
}

fn source(document: &Document, name: &str, node: Node) -> Result<SourceSpec> {
    let (mut path, mut options) = (None, ReadOptions::default());
    match node {
        Node::Scalar(Value::Text(text)) => path = Some(text),
        Node::Map(_) => each_entry(document, &["sources", name], node, |key, node| {
            match key {
                "path" => path = Some(text(key, node)?),
                "format" => options.format = Some(choice(key, node, &TableFormat::NAMES)?),
                "encoding" => options.encoding = Some(encoding(&text(key, node)?)?),
                "delimiter" => options.delimiter = Some(delimiter(&text(key, node)?)?),
                "header" => options.header = Some(flag(key, &node)?),
                "skip" => options.skip = Some(count(key, &node, 0)?),
                "nulls" => options.nulls = Some(texts(key, node)?),
                "decimal" => options.decimal = Some(choice(key, node, &[(".", '.'), (",", ',')])?),
                "date_format" => options.date_format = Some(date_format(&text(key, node)?)?),
                "sheet" => options.sheet = Some(text(key, node)?),
                "columns" => options.columns = columns(document, name, node)?,
                _ => return Err(unknown_key(key, &format!(" in source `{name}`"), &SOURCE_KEYS)),
            }
            Ok(())
        })?,
        _ => {}
    }
    let path = path.filter(|path| !path.is_empty()).ok_or_else(|| {
        Error::new(format!("source `{name}` has no path")).hint(format!("write `{name}: data/{name}.csv`"))
    })?;
    Ok(SourceSpec { name: name.to_owned(), path, options })
}

fn columns(document: &Document, source: &str, node: Node) -> Result<BTreeMap<String, ColumnType>> {
    let mut columns = BTreeMap::new();
    each_entry(document, &["sources", source, "columns"], node, |column, node| {
        columns.insert(column.to_owned(), choice("type", node, &ColumnType::NAMES)?);
        Ok(())
    })?;
    Ok(columns)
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
            "out" => stage.out = Some(text(key, node)?),
            "columns" => each_entry(document, &["stages", name, key], node, |input, node| {
                let (listed, mut seen) = (texts(input, node)?, BTreeSet::new());
                if listed.is_empty() || !listed.iter().all(|column| seen.insert(column)) {
                    return Err(Error::new(format!("list each column of `{input}` once, and at least one")));
                }
                stage.columns.insert(input.to_owned(), listed);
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
            "deps" | "needs" | "inputs" | "params" | "depends_on" => {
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
        _ if !stage.columns.is_empty() && stage.kind != Kind::Python => {
            Err(Error::new(format!("`columns` is for python stages, and `{name}` is not one"))
                .hint("a query depends only on the columns that it reads, and a command gets whole files"))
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

fn unknown_key(key: &str, context: &str, known: &[&str]) -> Error {
    Error::new(format!("unknown key `{key}`{context}")).suggest(key, "keys here", known.iter().copied())
}

fn text(key: &str, node: Node) -> Result<String> {
    match node {
        Node::Scalar(Value::Text(text)) => Ok(text),
        Node::Scalar(Value::Null) => Err(Error::new(format!("`{key}` is empty"))),
        Node::Scalar(value @ (Value::Bool(_) | Value::Int(_))) => Ok(value.to_string()),
        _ => {
            Err(Error::new(format!("`{key}` must be text")).hint("put it in quotes, or write it as a block after `|`"))
        }
    }
}

/// One text or a list of them.
fn texts(key: &str, node: Node) -> Result<Vec<String>> {
    match node {
        Node::Scalar(Value::Null) => Ok(Vec::new()),
        Node::Map(_) => Err(Error::new(format!("`{key}` must be a list")).hint(format!("write `{key}: [a, b]`"))),
        Node::List(items) if items.contains(&Node::Scalar(Value::Null)) => {
            Err(Error::new(format!("`{key}` holds a null")).hint("if the word is meant, put it in quotes"))
        }
        Node::List(items) => items.into_iter().map(|item| text(key, item)).collect(),
        one => Ok(vec![text(key, one)?]),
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

fn flag(key: &str, node: &Node) -> Result<bool> {
    match node {
        Node::Scalar(Value::Bool(value)) => Ok(*value),
        _ => Err(Error::new(format!("`{key}` must be true or false"))),
    }
}

fn count(key: &str, node: &Node, least: usize) -> Result<usize> {
    let number = match node {
        Node::Scalar(Value::Int(number)) => usize::try_from(*number).ok().filter(|number| *number >= least),
        _ => None,
    };
    number.ok_or_else(|| Error::new(format!("`{key}` must be a whole number, at least {least}")))
}

fn choice<T: Copy>(key: &str, node: Node, choices: &[(&str, T)]) -> Result<T> {
    let given = text(key, node)?;
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&given));
    found.map(|(_, value)| *value).ok_or_else(|| {
        Error::new(format!("unknown {key} `{given}`")).suggest(&given, &format!("{key}s"), choices.iter().map(|c| c.0))
    })
}

/// The encoding's standard name, so that another spelling of it runs nothing.
fn encoding(given: &str) -> Result<String> {
    let dashed = given.to_ascii_lowercase().replace('_', "-");
    // Python's names, which the standard lacks.
    let label = match dashed.as_str() {
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "eucjp" => "euc-jp",
        "latin-1" => "latin1",
        "utf-8-sig" => "utf-8",
        "utf16" => "utf-16",
        other => other,
    };
    let found =
        [given, label].into_iter().find_map(|label| encoding_rs::Encoding::for_label_no_replacement(label.as_bytes()));
    found.map(|encoding| encoding.name().to_owned()).ok_or_else(|| {
        Error::new(format!("unknown encoding `{given}`")).hint("try utf-8, utf-16, windows-1252, shift_jis or euc-jp")
    })
}

fn delimiter(given: &str) -> Result<u8> {
    match given.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err(Error::new(format!("`{given}` cannot be a delimiter")).hint("give one ASCII character, or `tab`")),
    }
}

/// As for strftime. It may also be given as in a spreadsheet or Spark: `dd/MM/yyyy`.
fn date_format(given: &str) -> Result<String> {
    const WORDS: [(&str, &str); 12] = [
        ("yyyy", "%Y"),
        ("yy", "%y"),
        ("mmmm", "%B"),
        ("mmm", "%b"),
        ("hh:mm:ss", "%H:%M:%S"),
        ("hh:mm", "%H:%M"),
        ("h:mm:ss", "%H:%M:%S"),
        ("h:mm", "%H:%M"),
        ("mm", "%m"),
        ("m", "%m"),
        ("dd", "%d"),
        ("d", "%d"),
    ];
    // Python's `%f` is a fraction, and chrono's a count of nanoseconds.
    let mut format = given.replace(".%f", "%.f");
    if !given.contains('%') {
        let (lower, mut at) = (given.to_ascii_lowercase(), 0);
        format.clear();
        while let Some(next) = given[at..].chars().next() {
            let word = WORDS.iter().find(|(word, _)| lower[at..].starts_with(word));
            format += word.map_or(&given[at..at + next.len_utf8()], |(_, code)| code);
            at += word.map_or(next.len_utf8(), |(word, _)| word.len());
        }
    }
    let has_year = ["%Y", "%y", "%F", "%D"].iter().any(|code| format.contains(code));
    match has_year && chrono::format::StrftimeItems::new(&format).parse().is_ok() {
        true => Ok(format),
        false => {
            Err(Error::new(format!("`{given}` is no format of a date"))
                .hint("write it as \"%d/%m/%Y\" or as dd/mm/yyyy"))
        }
    }
}
