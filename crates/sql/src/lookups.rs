//! Correlated subqueries that give one value, in the shapes that the engine cannot plan.
//!
//! It plans one only if it is an aggregate that is tied to the outer query by equalities. So a plain look-up and `ORDER BY ... LIMIT 1`
//! become aggregates. An aggregate that is tied in another way is computed for each distinct value of the outer columns, and joined back.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeIterator, TreeNodeRecursion};
use datafusion::common::{Column, NullEquality, Result, exec_err};
use datafusion::functions_aggregate::expr_fn::{array_agg, first_value};
use datafusion::functions_nested::expr_fn::array_distinct;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    Aggregate, Distinct, Expr, ExprSchemable, FetchType, Filter, JoinType, LogicalPlan, LogicalPlanBuilder, Operator,
    Projection, SkipType, SortExpr, Subquery, lit,
};

use crate::functions::kernels;

pub fn as_joins(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut count = 0;
    plan.transform_up_with_subqueries(|node| {
        let preserver = NamePreserver::new(&node);
        let node = node.map_expressions(|whole| {
            let name = preserver.save(&whole);
            Ok(whole.transform_up(as_aggregate)?.update_data(|whole| name.restore(whole)))
        })?;
        node.transform_data(|node| with_joined_aggregates(node, &mut count))
    })
    .data()
}

fn is_aggregate(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(Projection { input, .. }) | LogicalPlan::Filter(Filter { input, .. }) => {
            is_aggregate(input)
        }
        other => matches!(other, LogicalPlan::Aggregate(_)),
    }
}

/// An expression over the projection's input, for one over its columns.
fn below(projection: &Projection, value: Expr) -> Result<Expr> {
    value
        .transform_up(|part| match &part {
            Expr::Column(column) => {
                Ok(Transformed::yes(projection.expr[projection.schema.index_of_column(column)?].clone().unalias()))
            }
            _ => Ok(Transformed::no(part)),
        })
        .data()
}

fn as_aggregate(expr: Expr) -> Result<Transformed<Expr>> {
    let subquery = match &expr {
        Expr::ScalarSubquery(subquery)
            if !subquery.outer_ref_columns.is_empty() && !is_aggregate(&subquery.subquery) =>
        {
            subquery
        }
        _ => return Ok(Transformed::no(expr)),
    };
    let (mut rows, mut value) =
        (&subquery.subquery, Expr::Column(Column::from(subquery.subquery.schema().qualified_field(0))));
    let (mut order, mut is_first, mut is_distinct) = (Vec::<SortExpr>::new(), false, false);
    if let LogicalPlan::Limit(limit) = &**rows
        && let (SkipType::Literal(0), FetchType::Literal(Some(1))) = (limit.get_skip_type()?, limit.get_fetch_type()?)
    {
        (rows, is_first) = (&limit.input, true);
    }
    loop {
        match &**rows {
            LogicalPlan::Projection(projection) => {
                value = below(projection, value)?;
                for key in &mut order {
                    key.expr = below(projection, key.expr.clone())?;
                }
                rows = &projection.input;
            }
            LogicalPlan::Sort(sort) if order.is_empty() => (order, rows) = (sort.expr.clone(), &sort.input),
            LogicalPlan::Distinct(Distinct::All(input)) => (is_distinct, rows) = (true, input),
            LogicalPlan::Filter(_) if !value.is_volatile() => break,
            _ => return Ok(Transformed::no(expr)),
        }
    }
    let kind = value.get_type(rows.schema())?;
    let aggregate = if is_first { first_value(value, order) } else { array_agg(value) };
    let plan = LogicalPlanBuilder::from(rows.clone()).aggregate(Vec::<Expr>::new(), [aggregate])?.build()?;
    let found = Expr::ScalarSubquery(Subquery { subquery: Arc::new(plan), ..subquery.clone() });
    if is_first {
        return Ok(Transformed::yes(found));
    }
    // The values are counted outside, so that a key which no outer row asks for may have several.
    let values = if is_distinct { array_distinct(found) } else { found };
    Ok(Transformed::yes(kernels::function("only_value", kind, only_value).call(vec![values])))
}

fn only_value(columns: &[ArrayRef], _: &DataType) -> Result<ArrayRef> {
    let lists = columns[0].as_list::<i32>();
    let position = |row| match if lists.is_valid(row) { lists.value_length(row) } else { 0 } {
        0 => Ok(None),
        1 => Ok(Some(lists.value_offsets()[row].unsigned_abs())),
        several => exec_err!(
            "a subquery that stands for one value has found {several} rows; aggregate them, or add ORDER BY and LIMIT 1"
        ),
    };
    Ok(arrow::compute::take(lists.values(), &(0..lists.len()).map(position).collect::<Result<UInt32Array>>()?, None)?)
}

/// `SELECT value FROM rows WHERE condition`, where the value is made of aggregates.
struct Tied<'a> {
    value: Expr,
    aggregate: &'a Aggregate,
    filter: &'a Filter,
}

impl<'a> Tied<'a> {
    /// `None` for any other shape, and for one that the engine can plan.
    fn of(plan: &'a LogicalPlan) -> Option<Self> {
        let (value, below) = match plan {
            LogicalPlan::Projection(projection) => (projection.expr.first()?.clone().unalias(), &*projection.input),
            other => (Expr::Column(other.schema().columns().pop()?), other),
        };
        let LogicalPlan::Aggregate(aggregate) = below else { return None };
        let LogicalPlan::Filter(filter) = &*aggregate.input else { return None };
        let is_apart = |inner: &Expr, outer: &Expr| !inner.contains_outer() && !outer.any_column_refs();
        let suits_engine = |part: &&Expr| match part {
            Expr::BinaryExpr(test)
                if test.op == Operator::Eq
                    && (is_apart(&test.left, &test.right) || is_apart(&test.right, &test.left)) =>
            {
                true
            }
            other => !other.contains_outer(),
        };
        let is_for_engine = split_conjunction(&filter.predicate).iter().all(suits_engine)
            && !aggregate.aggr_expr.iter().any(Expr::contains_outer);
        let is_simple = aggregate.group_expr.is_empty() && filter.input.all_out_ref_exprs().is_empty();
        (is_simple && !is_for_engine).then_some(Self { value, aggregate, filter })
    }

    /// Adds the value to each row of `outer`, as the column `name`.
    fn joined(&self, outer: LogicalPlan, columns: &[Column], name: &str) -> Result<LogicalPlan> {
        let keys =
            Vec::from_iter((0..columns.len()).map(|position| Column::from_name(format!("{name}_key_{position}"))));
        let with_keys = |expr: &Expr| {
            let replace = |part| match &part {
                Expr::OuterReferenceColumn(_, column)
                    if let Some(position) = columns.iter().position(|known| known == column) =>
                {
                    Ok(Transformed::yes(Expr::Column(keys[position].clone())))
                }
                _ => Ok(Transformed::no(part)),
            };
            expr.clone().transform_up(replace).data()
        };
        let key_columns = || keys.iter().cloned().map(Expr::Column);
        // A key with no rows gets one of nulls from the join, which no aggregate may count.
        let is_a_row = Column::from_name(format!("{name}_row"));
        let inner =
            self.filter.input.schema().columns().into_iter().map(Expr::Column).chain([lit(true).alias(&is_a_row.name)]);
        let inner = LogicalPlanBuilder::from(self.filter.input.clone()).project(inner)?.build()?;
        let mut aggregates = Vec::new();
        for (call, field) in self.aggregate.aggr_expr.iter().zip(self.aggregate.schema.fields()) {
            let mut call = with_keys(call)?.unalias_nested().data;
            if let Expr::AggregateFunction(call) = &mut call {
                let own = call.params.filter.take();
                call.params.filter =
                    Some(Box::new(own.into_iter().fold(Expr::Column(is_a_row.clone()), |all, own| all.and(*own))));
            }
            aggregates.push(call.alias(field.name()));
        }
        let values = LogicalPlanBuilder::from(outer.clone())
            .project(columns.iter().zip(&keys).map(|(column, key)| Expr::Column(column.clone()).alias(&key.name)))?
            .distinct()?
            .join_on(inner, JoinType::Left, [with_keys(&self.filter.predicate)?])?
            .aggregate(key_columns(), aggregates)?
            .project(key_columns().chain([with_keys(&self.value)?.alias(name)]))?
            .build()?;
        LogicalPlanBuilder::from(outer)
            .join_detailed(
                values,
                JoinType::Left,
                (columns.to_vec(), keys.clone()),
                None,
                NullEquality::NullEqualsNull,
            )?
            .build()
    }
}

fn with_joined_aggregates(node: LogicalPlan, count: &mut usize) -> Result<Transformed<LogicalPlan>> {
    let (LogicalPlan::Projection(Projection { input, .. }) | LogicalPlan::Filter(Filter { input, .. })) = &node else {
        return Ok(Transformed::no(node));
    };
    let (mut outer, preserver) = ((**input).clone(), NamePreserver::new(&node));
    let changed = node.expressions().into_iter().map_until_stop_and_collect(|whole| {
        let name = preserver.save(&whole);
        let replaced = whole.transform_up(|part| {
            let Expr::ScalarSubquery(subquery) = &part else { return Ok(Transformed::no(part)) };
            let own = |reference: &Expr| match reference {
                Expr::OuterReferenceColumn(_, column) if outer.schema().has_column(column) => Some(column.clone()),
                _ => None,
            };
            let columns = subquery.outer_ref_columns.iter().map(own).collect::<Option<Vec<_>>>();
            let Some((tied, columns)) =
                Tied::of(&subquery.subquery).zip(columns).filter(|_| gives_same_rows_twice(&outer))
            else {
                return Ok(Transformed::no(part));
            };
            *count += 1;
            let column = format!("__lookup_{count}");
            outer = tied.joined(outer.clone(), &columns, &column)?;
            Ok(Transformed::yes(Expr::Column(Column::from_name(column))))
        });
        Ok(replaced?.update_data(|whole| name.restore(whole)))
    })?;
    if !changed.transformed {
        return Ok(Transformed::no(node));
    }
    let columns = node.schema().columns().into_iter().map(Expr::Column);
    LogicalPlanBuilder::from(node.with_new_exprs(changed.data, vec![outer])?)
        .project(columns)?
        .build()
        .map(Transformed::yes)
}

fn gives_same_rows_twice(plan: &LogicalPlan) -> bool {
    let stop_if_random = |node: &LogicalPlan| {
        Ok(if node.expressions().iter().any(Expr::is_volatile) {
            TreeNodeRecursion::Stop
        } else {
            TreeNodeRecursion::Continue
        })
    };
    plan.apply_with_subqueries(stop_if_random).is_ok_and(|visit| visit != TreeNodeRecursion::Stop)
}
