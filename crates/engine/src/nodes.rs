//! A node is a stage with its params. Points that agree on every param above a stage share its
//! node, so many points make one graph. A stage with `each` gets a further node for each piece, once those are known.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use ckb_model::{Piece, PieceFilter, Value, value_at};
use ckb_plan::{Input, ParamSet, StageId, Target, Warning};

use crate::pieces::PiecePlan;
use crate::recipe::will_watch;
use crate::{Notice, Project, Result, require};

pub type NodeId = usize;

/// What a command asks for: its targets at each of its points.
pub struct Request {
    pub targets: Vec<Target>,
    /// Each has every param.
    pub points: Vec<ParamSet>,
    /// What to run even if it has a record.
    pub force: Vec<Target>,
}

impl Request {
    pub fn of(target: impl Into<Target>, params: ParamSet) -> Self {
        Self { targets: vec![target.into()], points: vec![params], force: Vec::new() }
    }

    pub fn stages(&self) -> impl Iterator<Item = StageId> {
        self.targets.iter().map(|target| target.stage)
    }
}

/// What a node stands for.
#[derive(Clone)]
pub enum Role {
    /// The run of a stage without `each`.
    Whole,
    /// All pieces of a stage. It runs nothing, and its result is their gather.
    AllPieces,
    /// Those that a command has named. Its one input is the node of all.
    SomePieces(PieceFilter),
    /// The run of one piece, with the node of all.
    Piece(NodeId, Arc<PiecePlan>),
}

#[derive(Clone)]
pub struct Node {
    pub stage: StageId,
    /// Every param, as the first point that needs the node has it.
    pub params: Arc<ParamSet>,
    pub label: String,
    /// In the order of the stage's inputs, unless it is a piece.
    pub inputs: Vec<NodeId>,
    /// The nodes of the other stages that its checks read.
    pub checked_against: Vec<NodeId>,
    pub role: Role,
    /// Whether it is a target, or is forced.
    pub is_asked_for: bool,
    pub is_target: bool,
    /// Whether it is placed as a real copy, if it is small.
    pub is_copied: bool,
}

impl Node {
    /// Nobody has asked for it yet.
    pub fn new(stage: StageId, params: Arc<ParamSet>, label: String, inputs: Vec<NodeId>, role: Role) -> Self {
        Self {
            stage,
            params,
            label,
            inputs,
            checked_against: Vec::new(),
            role,
            is_asked_for: false,
            is_target: false,
            is_copied: false,
        }
    }

    pub fn is_run(&self) -> bool {
        matches!(self.role, Role::Whole | Role::Piece(..))
    }

    /// It has no values unless the node is a piece.
    pub fn piece(&self) -> &Piece {
        static WHOLE: Piece = Piece(Vec::new());
        if let Role::Piece(_, plan) = &self.role { &plan.piece } else { &WHOLE }
    }
}

/// Each node comes after its inputs. Pieces may be added at any time.
#[derive(Default)]
pub struct Graph {
    pub nodes: Vec<Node>,
    /// For each node, those that take its result.
    pub consumers: Vec<Vec<NodeId>>,
}

impl Graph {
    pub fn add(&mut self, node: Node) -> NodeId {
        let id = self.nodes.len();
        for input in node.inputs.iter().chain(&node.checked_against) {
            self.consumers[*input].push(id);
        }
        self.nodes.push(node);
        self.consumers.push(Vec::new());
        id
    }
}

/// The nodes that a request is known to need before anything runs.
pub struct Needed {
    /// Each after its inputs.
    pub nodes: Vec<Node>,
    /// For each point, the node of each target.
    pub targets: Vec<Vec<NodeId>>,
}

impl Needed {
    pub fn by(project: &Project, request: &Request) -> Result<Self> {
        let pipeline = project.pipeline;
        let order = pipeline.in_order(request.targets.iter().chain(&request.force).map(|target| target.stage))?;
        check_needs(project, &order)?;
        let varying = varying_params(project, &order, &request.points);
        let (mut nodes, mut targets) = (Vec::with_capacity(order.len()), Vec::new());
        let mut known: HashMap<(StageId, String), NodeId> = HashMap::new();
        let mut node_of = vec![0; pipeline.stages.len()];
        for point in &request.points {
            let params = Arc::new(point.clone());
            for id in &order {
                let setting = |path: &&[String]| {
                    format!("{}={}", path.join("."), value_at(&params, path).unwrap_or(&Value::Null))
                };
                let values = Vec::from_iter(varying[id.0].iter().map(setting)).join(" ");
                let name = &pipeline[*id].name;
                let label = if values.is_empty() { name.clone() } else { format!("{name}[{values}]") };
                let node = *known.entry((*id, values)).or_insert(nodes.len());
                if node == nodes.len() {
                    let inputs = pipeline[*id].stage_inputs().map(|input| node_of[input.0]).collect();
                    let role = if pipeline[*id].has_pieces() { Role::AllPieces } else { Role::Whole };
                    let checked_against = pipeline[*id].checked_against().map(|other| node_of[other.0]).collect();
                    nodes.push(Node { checked_against, ..Node::new(*id, params.clone(), label, inputs, role) });
                }
                node_of[id.0] = node;
            }
            let mut ask_for = |target: &Target, is_target: bool| {
                let mut id = node_of[target.stage.0];
                if let Some(filter) = &target.pieces {
                    let (role, all) = (Role::SomePieces(filter.clone()), nodes[id].clone());
                    nodes.push(Node { inputs: vec![id], role, is_target: false, is_copied: false, ..all });
                    id = nodes.len() - 1;
                }
                let node = &mut nodes[id];
                node.is_asked_for = true;
                node.is_target |= is_target;
                node.is_copied |= is_target;
                id
            };
            request.force.iter().for_each(|target| _ = ask_for(target, false));
            let own_targets = request.targets.iter().map(|target| ask_for(target, true)).collect();
            targets.push(own_targets);
        }
        warn(project, &nodes);
        Ok(Self { nodes, targets })
    }
}

fn warn(project: &Project, nodes: &[Node]) {
    let mut given = BTreeSet::new();
    for node in nodes {
        let stage = &project.pipeline[node.stage];
        let by_params = project.pipeline.named_by_params(node.stage, &node.params);
        for warning in stage.inferred.warnings.iter().cloned().chain(by_params.warnings) {
            // A watch sees what these only suspect. It does not see what Spark's JVM reads.
            let is_seen = match warning {
                Warning::PartialListing(_) => will_watch(stage),
                Warning::OutsideFolder(_) => will_watch(stage) && !stage.inferred.uses_spark,
                _ => false,
            };
            if !is_seen && given.insert((node.stage, warning.clone())) {
                project.cache.notify(&stage.name, Notice::Code(warning));
            }
        }
    }
}

fn check_needs(project: &Project, order: &[StageId]) -> Result<()> {
    let mut sources = BTreeSet::new();
    for id in order {
        let stage = &project.pipeline[*id];
        let of_checks = stage.checks.iter().flat_map(|check| &check.query.inferred.inputs);
        let inputs = stage.inferred.inputs.iter().chain(of_checks);
        let new_sources = inputs.filter(|input| matches!(input, Input::Source(_)) && sources.insert(**input));
        new_sources.copied().chain([Input::Stage(*id)]).try_for_each(|input| require(project.inputs(), input))?;
    }
    Ok(())
}

/// For each stage, the params and leaves that differ among the points, and that it or a stage above it may use.
fn varying_params<'a>(project: &Project, order: &[StageId], points: &'a [ParamSet]) -> Vec<BTreeSet<&'a [String]>> {
    let pipeline = project.pipeline;
    let mut differing: BTreeSet<&[String]> =
        points.iter().flat_map(|point| &point.overridden).map(Vec::as_slice).collect();
    // As text, because 0.0 equals -0.0 and NaN equals nothing.
    let text = |point: &ParamSet, path: &[String]| value_at(point, path).map(Value::to_string);
    differing.retain(|path| points.iter().skip(1).any(|point| text(point, path) != text(&points[0], path)));
    let mut varying = vec![BTreeSet::new(); pipeline.stages.len()];
    for id in order {
        let stage = &pipeline[*id];
        let own = differing
            .iter()
            .copied()
            .filter(|path| stage.depends_on_param(path) || stage.has_axis_from(path) || pipeline.may_open(stage, path));
        varying[id.0] = stage
            .stage_inputs()
            .chain(stage.checked_against())
            .flat_map(|input| varying[input.0].iter().copied())
            .chain(own)
            .collect();
    }
    varying
}
