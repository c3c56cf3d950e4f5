//! Has the engine tell the columns of each table in a `FROM`.

use std::sync::{Arc, Mutex, PoisonError};

use datafusion::common::{Column, Result, internal_err};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::planner::{RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::sql::parser;
use datafusion::sql::sqlparser::ast::{
    Ident, Join, JoinConstraint, JoinOperator, Statement, TableAlias, TableFactor, TableWithJoins,
};

use crate::joins::laterals::Laterals;
use crate::parse::table_alias;

/// No name in a query has this quote.
const PROBE: char = '?';

/// The number of a probe, and the columns of each of its tables.
pub type Finding = (usize, Vec<Vec<Column>>);

/// What to put in the place of a `FROM`.
pub fn of(tables: &[TableFactor], number: usize) -> Option<TableWithJoins> {
    let name = Ident { quote_style: Some(PROBE), ..Ident::new(number.to_string()) };
    crossed(tables, Some(table_alias(name, Vec::new()))).map(|relation| TableWithJoins { relation, joins: Vec::new() })
}

pub async fn first_met(statement: Statement, state: &SessionState) -> Result<Option<Finding>> {
    let probe = Arc::new(Probe::default());
    let probing = SessionStateBuilder::new_from_existing(state.clone())
        .with_relation_planners(vec![probe.clone(), Arc::new(Laterals)]);
    let planned = probing.build().statement_to_plan(parser::Statement::Statement(Box::new(statement))).await;
    let finding = probe.0.lock().unwrap_or_else(PoisonError::into_inner).take();
    if finding.is_some() { Ok(finding) } else { planned.map(|_| None) }
}

fn crossed(tables: &[TableFactor], alias: Option<TableAlias>) -> Option<TableFactor> {
    let (first, later) = tables.split_first()?;
    let join_operator = JoinOperator::CrossJoin(JoinConstraint::None);
    let joins =
        later.iter().map(|table| Join { relation: table.clone(), global: false, join_operator: join_operator.clone() });
    let table_with_joins = Box::new(TableWithJoins { relation: first.clone(), joins: joins.collect() });
    Some(TableFactor::NestedJoin { table_with_joins, alias })
}

#[derive(Debug, Default)]
struct Probe(Mutex<Option<Finding>>);

impl RelationPlanner for Probe {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let (from, number) = match relation {
            TableFactor::NestedJoin { table_with_joins, alias: Some(alias) }
                if alias.name.quote_style == Some(PROBE) =>
            {
                (table_with_joins, alias.name.value.parse().unwrap_or(0))
            }
            other => return Ok(RelationPlanning::Original(Box::new(other))),
        };
        let tables =
            Vec::from_iter([from.relation].into_iter().chain(from.joins.into_iter().map(|join| join.relation)));
        let found = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let mut columns: Vec<Vec<Column>> = Vec::new();
        for (index, table) in tables.iter().enumerate() {
            let own = match (context.plan(table.clone()), crossed(&tables[..=index], None)) {
                // A lateral one needs those before it.
                (Err(_), Some(with_earlier)) if index > 0 && found().is_none() => {
                    context.plan(with_earlier)?.schema().columns().split_off(columns.iter().map(Vec::len).sum())
                }
                (alone, _) => alone?.schema().columns(),
            };
            columns.push(own);
        }
        *found() = Some((number, columns));
        internal_err!("the probe has its answer")
    }
}
