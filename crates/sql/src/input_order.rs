//! Keeps the order of a subquery's or a table's rows for the calls that follow it, such as `array_agg(x)` and `row_number() OVER ()`.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, Result};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, WindowFrameUnits};
use datafusion::physical_expr::{Distribution, OrderingRequirements};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::output_requirements::OutputRequirementExec;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::sorts::sort::SortExec;

use crate::order;

const POSITION: &str = "__position";

/// The engine drops a sort that no operator above it asks for. It runs first, when each sort is still the query's own.
#[derive(Debug)]
pub struct KeepSorts;

impl PhysicalOptimizerRule for KeepSorts {
    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, _: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        plan.transform_up(|node| {
            let Some(sort) = node.downcast_ref::<SortExec>() else { return Ok(Transformed::no(node)) };
            let (order, fetch) = (OrderingRequirements::from(sort.expr().clone()), sort.fetch());
            let kept = OutputRequirementExec::new(node, Some(order), Distribution::SinglePartition, fetch);
            Ok(Transformed::yes(Arc::new(kept) as _))
        })
        .data()
    }

    fn name(&self) -> &str {
        "keep_sorts"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// A window with no `ORDER BY` would get its rows as sorted for its partitions, or for another window of its `SELECT`.
/// So the rows are numbered first, and it is sorted by those numbers.
pub fn in_windows(plan: LogicalPlan) -> Result<LogicalPlan> {
    plan.transform_down_with_subqueries(|node| {
        let (mut layers, mut input) = (Vec::new(), &node);
        while let LogicalPlan::Window(window) = input {
            layers.push(&window.window_expr);
            input = &window.input;
        }
        let calls = Vec::from_iter(layers.into_iter().rev().flatten());
        let is_sorted = calls
            .iter()
            .filter_map(|call| order::window_call(call))
            .any(|call| !call.params.partition_by.is_empty() || !call.params.order_by.is_empty());
        if !is_sorted || !calls.iter().any(|call| needs_positions(call)) {
            return Ok(Transformed::no(node));
        }
        // The projection keeps this window apart from the others, so that it is not met again as one of them.
        let numbered = LogicalPlanBuilder::from(input.clone()).window([row_number().alias(POSITION)])?;
        let columns = |plan: &LogicalPlan| Vec::from_iter(plan.schema().columns().into_iter().map(Expr::Column));
        let all = columns(numbered.plan());
        let mut windowed = numbered.project(all)?;
        let (unsorted, sorted): (Vec<&Expr>, Vec<_>) = calls.into_iter().partition(|call| needs_positions(call));
        for call in unsorted.into_iter().map(by_position).chain(sorted.into_iter().cloned()) {
            windowed = windowed.window([call])?;
        }
        Ok(Transformed::yes(windowed.project(columns(&node))?.build()?))
    })
    .data()
}

fn needs_positions(call: &Expr) -> bool {
    order::window_call(call).is_some_and(|call| {
        let params = &call.params;
        params.order_by.is_empty()
            && params.window_frame.units == WindowFrameUnits::Rows
            && order::tells_ties_apart(call)
    })
}

fn by_position(call: &Expr) -> Expr {
    let name = call.schema_name().to_string();
    let mut call = call.clone().unalias_nested().data;
    if let Expr::WindowFunction(call) = &mut call {
        call.params.order_by.push(Expr::Column(Column::from_name(POSITION)).sort(true, false));
    }
    call.alias(name)
}
