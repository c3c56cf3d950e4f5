//! An imported pipeline, and its text.

use std::collections::BTreeSet;
use std::path::PathBuf;

use ckb_model::{Params, Value};

use crate::config::{Format, Tree};
use crate::yaml::Node;

/// A longer list has a line for each item.
const WIDTH: usize = 100;

#[derive(Clone, Default)]
pub struct Draft {
    pub params_files: Vec<PathBuf>,
    pub params: Params,
    pub sources: Vec<(String, String)>,
    pub stages: Vec<DraftStage>,
    pub notes: Vec<String>,
}

#[derive(Clone, Default)]
pub struct DraftStage {
    pub name: String,
    pub description: String,
    /// Each axis with its list param.
    pub each: Vec<(String, String)>,
    pub run: String,
    pub with: Vec<(String, String)>,
    pub outs: Vec<String>,
    pub uses: BTreeSet<String>,
    pub params: Vec<String>,
    pub always: bool,
    /// What `dvc.yaml` lists, of which only some is written.
    pub listed_deps: Vec<PathBuf>,
    /// Each file with its entries, as in `train.lr`.
    pub listed_params: Vec<(PathBuf, Vec<String>)>,
}

impl Draft {
    pub fn text(&self) -> String {
        let mut text = String::new();
        let mut params = Vec::from_iter(self.params_files.iter().map(|file| in_list(&file.to_string_lossy())));
        if !self.params.is_empty() {
            params.push(in_flow(&Value::Map(self.params.clone())));
        }
        if !params.is_empty() {
            text += &format!("params:{}\n\n", one_or_list(&params, ""));
        }
        if !self.sources.is_empty() {
            let sources = self.sources.iter().map(|(name, url)| format!("  {name}: {}\n", scalar(url)));
            text += &format!("sources:\n{}\n", String::from_iter(sources));
        }
        text + "stages:\n" + &Vec::from_iter(self.stages.iter().map(DraftStage::text)).join("\n")
    }
}

impl DraftStage {
    fn text(&self) -> String {
        let mut text = String::from_iter(
            self.description.lines().map(|line| format!("  # {}\n", line.replace(char::is_control, " ").trim_end())),
        );
        text += &format!("  {}:\n", self.name);
        if !self.each.is_empty() {
            let axes = Vec::from_iter(self.each.iter().map(|(axis, param)| format!("{axis}: {}", in_list(param))));
            text += &format!("    each: {{{}}}\n", axes.join(", "));
        }
        let is_printable = !self.run.contains(|c: char| c.is_control() && !"\n\t".contains(c));
        if scalar(&self.run) == self.run || !is_printable {
            text += &format!("    run: {}\n", scalar(&self.run));
        } else {
            text += "    run: |\n";
            text.extend(self.run.lines().map(|line| format!("      {line}\n")));
        }
        let with = Vec::from_iter(self.with.iter().map(|(name, param)| format!("{name}: {}", in_list(param))));
        if with.join(", ").len() > WIDTH {
            text += &format!("    with:\n{}", String::from_iter(with.iter().map(|entry| format!("      {entry}\n"))));
        } else if !with.is_empty() {
            text += &format!("    with: {{{}}}\n", with.join(", "));
        }
        for (key, items) in [("params", Vec::from_iter(&self.params)), ("uses", Vec::from_iter(&self.uses))] {
            if !items.is_empty() {
                text += &format!(
                    "    {key}:{}\n",
                    list(&Vec::from_iter(items.into_iter().map(|item| in_list(item))), "    ")
                );
            }
        }
        if !self.outs.is_empty() {
            text += &format!(
                "    out:{}\n",
                one_or_list(&Vec::from_iter(self.outs.iter().map(|out| in_list(out))), "    ")
            );
        }
        if self.always {
            text += "    always: true\n";
        }
        text
    }
}

/// What follows a key's colon.
fn one_or_list(items: &[String], indent: &str) -> String {
    if let [only] = items { format!(" {only}") } else { list(items, indent) }
}

fn list(items: &[String], indent: &str) -> String {
    match items.join(", ") {
        line if line.len() <= WIDTH => format!(" [{line}]"),
        _ => items.iter().map(|item| format!("\n{indent}  - {item}")).collect(),
    }
}

/// Without quotes, if it reads back the same.
fn scalar(text: &str) -> String {
    let entry = ("key".to_owned(), Node::Scalar(Value::Text(text.to_owned())));
    let is_plain =
        !text.contains('\n') && Node::parse(&format!("key: {text}")).is_ok_and(|node| node == Node::Map(vec![entry]));
    if is_plain { text.to_owned() } else { Tree::of(&Value::Text(text.to_owned()), Format::Json).canonical() }
}

fn in_list(text: &str) -> String {
    if text.contains([',', ':', '[', ']', '{', '}', '?']) {
        Tree::of(&Value::Text(text.to_owned()), Format::Json).canonical()
    } else {
        scalar(text)
    }
}

fn in_flow(value: &Value) -> String {
    match value {
        Value::Text(text) => in_list(text),
        Value::List(items) => format!("[{}]", Vec::from_iter(items.iter().map(in_flow)).join(", ")),
        Value::Map(entries) => {
            format!(
                "{{{}}}",
                Vec::from_iter(entries.iter().map(|(key, entry)| format!("{}: {}", in_list(key), in_flow(entry))))
                    .join(", ")
            )
        }
        other => Tree::of(other, Format::Yaml).canonical(),
    }
}
