//! A node is a stage with its params. Points that agree on every param above a stage share its
//! node, so many points make one graph.

use std::collections::{BTreeSet, HashMap};

use ckb_model::{Params, Value};
use ckb_plan::{Input, StageId};

use crate::{Event, Notice, Project, Result, require};

pub type NodeId = usize;

/// What a command asks for: its targets at each of its points.
pub struct Request {
    pub targets: Vec<StageId>,
    /// Each has every param.
    pub points: Vec<Params>,
    /// Stages to run even if they have a record.
    pub force: Vec<StageId>,
}

pub struct Node {
    pub stage: StageId,
    /// The first point that needs it.
    pub point: usize,
    pub label: String,
    /// In the order of the stage's inputs.
    pub inputs: Vec<NodeId>,
    pub consumers: Vec<NodeId>,
    pub is_target: bool,
}

pub struct Graph {
    /// Each after its inputs.
    pub nodes: Vec<Node>,
    /// For each point, the node of each target.
    pub targets: Vec<Vec<NodeId>>,
}

impl Graph {
    pub fn new(project: &Project, request: &Request) -> Result<Self> {
        let pipeline = project.pipeline;
        let order = pipeline.in_order(request.targets.iter().chain(&request.force).copied())?;
        check_needs(project, &order)?;
        let varying = varying_params(project, &order, &request.points);
        let mut graph = Self { nodes: Vec::with_capacity(order.len()), targets: Vec::new() };
        let mut known: HashMap<(StageId, String), NodeId> = HashMap::new();
        let mut node_of = vec![0; pipeline.stages.len()];
        for (point, params) in request.points.iter().enumerate() {
            for id in &order {
                let values =
                    varying[id.0].iter().map(|name| format!("{name}={}", params.get(*name).unwrap_or(&Value::Null)));
                node_of[id.0] =
                    *known.entry((*id, Vec::from_iter(values).join(" "))).or_insert_with_key(|(_, values)| {
                        let (name, node) = (&pipeline[*id].name, graph.nodes.len());
                        let label = if values.is_empty() { name.clone() } else { format!("{name}[{values}]") };
                        let inputs: Vec<NodeId> = pipeline[*id].stage_inputs().map(|input| node_of[input.0]).collect();
                        inputs.iter().for_each(|input| graph.nodes[*input].consumers.push(node));
                        graph.nodes.push(Node {
                            stage: *id,
                            point,
                            label,
                            inputs,
                            consumers: Vec::new(),
                            is_target: false,
                        });
                        node
                    });
            }
            let targets: Vec<NodeId> = request.targets.iter().map(|target| node_of[target.0]).collect();
            targets.iter().for_each(|node| graph.nodes[*node].is_target = true);
            graph.targets.push(targets);
        }
        graph.warn(project, request);
        Ok(graph)
    }

    fn warn(&self, project: &Project, request: &Request) {
        let mut given = BTreeSet::new();
        for Node { stage: id, point, .. } in &self.nodes {
            let (stage, by_params) =
                (&project.pipeline[*id], project.pipeline.named_by_params(*id, &request.points[*point]));
            for warning in stage.inferred.warnings.iter().cloned().chain(by_params.warnings) {
                if given.insert((*id, warning.clone())) {
                    (project.cache.observer)(Event::Notice { label: &stage.name, notice: Notice::Code(warning) });
                }
            }
        }
    }
}

fn check_needs(project: &Project, order: &[StageId]) -> Result<()> {
    let mut sources = BTreeSet::new();
    for id in order {
        let stage = &project.pipeline[*id];
        let new_sources =
            stage.inferred.inputs.iter().filter(|input| matches!(input, Input::Source(_)) && sources.insert(**input));
        new_sources.copied().chain([Input::Stage(*id)]).try_for_each(|input| require(project.inputs(), input))?;
    }
    Ok(())
}

/// For each stage, the params that it or a stage above it uses and that differ among the points.
fn varying_params<'a>(project: &Project<'a>, order: &[StageId], points: &[Params]) -> Vec<BTreeSet<&'a str>> {
    let pipeline = project.pipeline;
    // As text, because 0.0 equals -0.0 and NaN equals nothing.
    let text = |point: &Params, name: &str| point.get(name).map(Value::to_string);
    let varies = |name: &&String| points.iter().skip(1).any(|point| text(point, name) != text(&points[0], name));
    let differing: BTreeSet<&String> = pipeline.params.keys().filter(varies).collect();
    let mut varying = vec![BTreeSet::new(); pipeline.stages.len()];
    for id in order {
        let own = pipeline[*id].inferred.params.iter().filter(|name| differing.contains(name)).map(String::as_str);
        varying[id.0] =
            pipeline[*id].stage_inputs().flat_map(|input| varying[input.0].iter().copied()).chain(own).collect();
    }
    varying
}
