//! Semi-joins that let a subquery drop rows sooner than the engine's optimizer does. Both rules take an optimized plan.

mod lookups;
mod members;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, NullEquality, Result, TableReference};
use datafusion::logical_expr::LogicalPlan;

/// The bytes in each table.
pub struct Sizes(pub Vec<(TableReference, u64)>);

impl Sizes {
    pub fn total(&self) -> u64 {
        self.0.iter().map(|(_, size)| size).sum()
    }

    fn largest_in(&self, plan: &LogicalPlan) -> u64 {
        match plan {
            LogicalPlan::TableScan(scan) => {
                self.0.iter().find(|(table, _)| table.resolved_eq(&scan.table_name)).map_or(0, |(_, size)| *size)
            }
            _ => plan.inputs().into_iter().map(|input| self.largest_in(input)).max().unwrap_or(0),
        }
    }
}

pub fn sooner(plan: LogicalPlan, sizes: &Sizes) -> Result<LogicalPlan> {
    plan.transform_up(|node| {
        let better = match &node {
            LogicalPlan::Join(join) if join.null_equality == NullEquality::NullEqualsNothing => {
                match lookups::narrowed(join, sizes)? {
                    None => members::before_joins(join, sizes)?,
                    narrowed => narrowed,
                }
            }
            _ => None,
        };
        Ok(better.map_or(Transformed::no(node), Transformed::yes))
    })
    .data()
}

/// The input from which a step copies this column, and the column's name there.
fn copied_from<'a>(step: &'a LogicalPlan, column: &Column) -> Option<(&'a LogicalPlan, Column)> {
    let index = step.schema().maybe_index_of_column(column)?;
    match step {
        LogicalPlan::Projection(projection) => {
            Some((&projection.input, projection.expr.get(index)?.clone().unalias().try_as_col()?.clone()))
        }
        LogicalPlan::SubqueryAlias(named) => Some((&named.input, named.input.schema().columns().get(index)?.clone())),
        LogicalPlan::Filter(_) | LogicalPlan::Join(_) => {
            let sides = Vec::from_iter(step.inputs().into_iter().filter(|side| side.schema().has_column(column)));
            let [side] = sides[..] else { return None };
            Some((side, column.clone()))
        }
        _ => None,
    }
}

/// `new` must have the columns of `old`.
fn with_input(step: &LogicalPlan, old: &LogicalPlan, new: LogicalPlan) -> Result<LogicalPlan> {
    let mut is_old = Vec::from_iter(step.inputs().into_iter().map(|input| std::ptr::eq(input, old))).into_iter();
    let swap = |input| Ok(Transformed::yes(if is_old.next() == Some(true) { new.clone() } else { input }));
    step.clone().map_children(swap).data()
}

#[cfg(test)]
mod tests;
