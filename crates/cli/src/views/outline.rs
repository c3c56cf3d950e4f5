//! The pipeline as a graph of names and states, for drawing.

use std::collections::HashMap;

use ckb_engine::StageStatus;
use ckb_plan::{Input, Pipeline};
use serde::Serialize;

#[derive(Serialize)]
pub struct Node<'a> {
    pub name: &'a str,
    /// `source`, `sql`, `python` or `run`.
    pub kind: &'static str,
    /// `None` for a source.
    pub status: Option<&'static str>,
    pub reasons: &'a [String],
    pub inputs: Vec<&'a str>,
}

impl Node<'_> {
    pub fn class(&self) -> &'static str {
        self.status.unwrap_or("source")
    }
}

/// The fill and the line of each class.
pub const COLOURS: [(&str, &str, &str); 4] = [
    ("fresh", "#d9f2e0", "#2e7d4f"),
    ("stale", "#fde0dc", "#c0392b"),
    ("pending", "#fff2cc", "#a87900"),
    ("source", "#eef1f5", "#66717f"),
];

/// Each node after its inputs, and each source just before its first use.
pub fn nodes<'a>(pipeline: &'a Pipeline, statuses: &'a [StageStatus]) -> Vec<Node<'a>> {
    let (mut nodes, mut sources) = (Vec::new(), HashMap::new());
    for StageStatus { stage, freshness, reasons, .. } in statuses {
        let stage = &pipeline[*stage];
        for input in stage.inferred.inputs.iter().filter(|input| matches!(input, Input::Source(_))) {
            sources.entry(*input).or_insert_with(|| {
                nodes.push(Node {
                    name: pipeline.name_of(*input),
                    kind: "source",
                    status: None,
                    reasons: &[],
                    inputs: Vec::new(),
                })
            });
        }
        let mut inputs = Vec::from_iter(
            stage.inferred.inputs.iter().map(|input| pipeline.name_of(input.stage().map_or(*input, Input::Stage))),
        );
        inputs.dedup();
        nodes.push(Node {
            name: &stage.name,
            kind: stage.action.kind(),
            status: Some(freshness.as_str()),
            reasons,
            inputs,
        });
    }
    nodes
}
