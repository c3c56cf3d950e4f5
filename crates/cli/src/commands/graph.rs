use std::collections::HashMap;
use std::io::{self, Write};
use std::path::Path;

use renderdag::{Ancestor, GraphRowRenderer, Renderer};
use serde_json::json;

use crate::Result;
use crate::output::text::{print_json, some_of};
use crate::project::{Overrides, with_session};
use crate::views::outline::{self, COLOURS, Node};

/// Draw the pipeline, with the state of each stage
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  ckb graph
  ckb graph model --format mermaid
  ckb graph --format dot | dot -Tsvg > pipeline.svg")]
pub struct Graph {
    /// Stages, with all that they are made from [default: all]
    #[arg(value_name = "TARGET")]
    targets: Vec<String>,
    #[command(flatten)]
    overrides: Overrides,
    #[arg(long, value_enum, default_value_t = Format::Text)]
    format: Format,
    /// Print one JSON document
    #[arg(long, conflicts_with = "format")]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Mermaid,
    Dot,
}

impl Graph {
    pub fn run(self, folder: Option<&Path>) -> Result<()> {
        with_session(folder, |session| {
            let statuses = ckb_engine::status(&session.project, &session.request(&self.targets, &self.overrides)?)?;
            let nodes = outline::nodes(session.pipeline(), &statuses);
            let text = match self.format {
                _ if self.json => return Ok(print_json(&json!({"nodes": nodes}))?),
                Format::Text => text(&nodes),
                Format::Mermaid => mermaid(&nodes),
                Format::Dot => dot(&nodes),
            };
            Ok(io::stdout().write_all(text.as_bytes())?)
        })
    }
}

fn edges<'a>(nodes: &'a [Node]) -> impl Iterator<Item = (&'a str, &'a str)> {
    nodes.iter().flat_map(|node| node.inputs.iter().map(|input| (*input, node.name)))
}

/// Data flows down, as commits do in a log.
fn text(nodes: &[Node]) -> String {
    let mut consumers: HashMap<&str, Vec<Ancestor<&str>>> = HashMap::new();
    edges(nodes).for_each(|(from, to)| consumers.entry(from).or_default().push(Ancestor::Parent(to)));
    let mut renderer = GraphRowRenderer::new().output().with_min_row_height(1).build_box_drawing();
    let row = |node: &Node<'_>| {
        let label = format!("{}  {}  {}", node.name, super::status::coloured(node.class()), some_of(node.reasons, 2));
        (if node.status.is_some() { "●" } else { "○" }.to_owned(), label.trim_end().to_owned())
    };
    let draw = |node| {
        let ((mark, label), Node { name, .. }) = (row(node), node);
        renderer.next_row(*name, consumers.remove(name).unwrap_or_default(), mark, label)
    };
    nodes.iter().map(draw).collect()
}

/// Names hold only letters, digits and `_`. The prefix keeps them apart from keywords such as `end`.
fn mermaid(nodes: &[Node]) -> String {
    let shapes = nodes.iter().map(|node @ Node { name, .. }| match node.status {
        Some(status) => format!("  n_{name}[\"{name}\"]:::{status}\n"),
        None => format!("  n_{name}[(\"{name}\")]:::{}\n", node.class()),
    });
    let arrows = edges(nodes).map(|(from, to)| format!("  n_{from} --> n_{to}\n"));
    let classes =
        COLOURS.iter().map(|(class, fill, line)| format!("  classDef {class} fill:{fill},stroke:{line},color:#000\n"));
    format!("flowchart LR\n{}", String::from_iter(shapes.chain(arrows).chain(classes)))
}

fn dot(nodes: &[Node]) -> String {
    let shapes = nodes.iter().flat_map(|node| {
        let shape = if node.status.is_some() { "box" } else { "cylinder" };
        COLOURS.iter().filter(|(class, ..)| *class == node.class()).map(move |(class, fill, line)| {
            format!("  \"{}\" [shape={shape}, class={class}, fillcolor=\"{fill}\", color=\"{line}\"];\n", node.name)
        })
    });
    let arrows = edges(nodes).map(|(from, to)| format!("  \"{from}\" -> \"{to}\";\n"));
    format!("digraph ckb {{\n  rankdir=LR;\n  node [style=filled];\n{}}}\n", String::from_iter(shapes.chain(arrows)))
}
