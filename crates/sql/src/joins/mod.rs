//! Turns `USING` and natural joins into joins with `ON`, before the engine plans them.
//!
//! The engine takes the key of such a join from the table whose name sorts first, where an outer
//! join may have left it null, and loses track of it in a chain of joins. To write the keys out,
//! the columns of each table are needed, which only the engine knows: so it is given a copy of the
//! statement in which each such `FROM` is a probe, and is stopped at the first that it meets.

mod keys;

use std::ops::ControlFlow;
use std::sync::{Arc, Mutex, PoisonError};

use datafusion::common::{Column, Result, internal_err};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::planner::{RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::sql::parser;
use datafusion::sql::sqlparser::ast::{
    Ident, Join, JoinConstraint, JoinOperator, Query, Select, SetExpr, Statement, TableAlias, TableFactor,
    TableWithJoins, VisitMut, VisitorMut,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;

use keys::{Scope, constraint_of};

/// No name in a query has this quote.
const PROBE: char = '?';

/// The number of a `SELECT` among those that have such joins, and the columns of each of its tables.
type Finding = (usize, Vec<Vec<Column>>);

pub async fn spell_out(statement: &mut Statement, state: &SessionState) -> Result<()> {
    let _ = statement.visit(&mut Spellings);
    loop {
        let (mut probed, mut pass) = (statement.clone(), Pass::default());
        let _ = probed.visit(&mut pass);
        if pass.met == 0 {
            return Ok(());
        }
        let probe = Arc::new(Probe::default());
        let probing = SessionStateBuilder::new_from_existing(state.clone()).with_relation_planners(vec![probe.clone()]);
        let planned = probing.build().statement_to_plan(parser::Statement::Statement(Box::new(probed))).await;
        let finding = probe.0.lock().unwrap_or_else(PoisonError::into_inner).take();
        if finding.is_none() {
            return planned.map(drop);
        } else if let ControlFlow::Break(error) = statement.visit(&mut Pass { finding, ..Pass::default() }) {
            return Err(error);
        }
    }
}

/// Writes joins in the ways that the rest of this module and the engine know.
struct Spellings;

impl VisitorMut for Spellings {
    type Break = ();

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        for operator in select.from.iter_mut().flat_map(|from| &mut from.joins).map(|join| &mut join.join_operator) {
            match operator {
                JoinOperator::Semi(by) => *operator = JoinOperator::LeftSemi(by.clone()),
                JoinOperator::Anti(by) => *operator = JoinOperator::LeftAnti(by.clone()),
                _ => {}
            }
        }
        ControlFlow::Continue(())
    }

    /// `(a JOIN b USING (k)) t` becomes a subquery.
    fn post_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<()> {
        if let TableFactor::NestedJoin { table_with_joins, alias: alias @ Some(_) } = factor
            && gather(table_with_joins, &mut Vec::new())
            && let Ok(mut subquery) =
                Parser::new(&GenericDialect).try_with_sql("SELECT *").and_then(|mut star| star.parse_query())
            && let SetExpr::Select(select) = &mut *subquery.body
        {
            select.from = vec![(**table_with_joins).clone()];
            *factor = TableFactor::Derived { lateral: false, subquery, alias: alias.take(), sample: None };
        }
        ControlFlow::Continue(())
    }
}

/// With a finding, it spells out that `SELECT`. Without, it makes probes of all.
#[derive(Default)]
struct Pass {
    finding: Option<Finding>,
    met: usize,
    /// Of the `SELECT` that was spelled out, with its address, for the `ORDER BY` of its query.
    scope: Option<(Scope, usize)>,
}

impl VisitorMut for Pass {
    type Break = datafusion::error::DataFusionError;

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<Self::Break> {
        let mut tables = Vec::new();
        if select.from.iter_mut().filter_map(|from| gather(from, &mut tables).then_some(())).count() == 0 {
            return ControlFlow::Continue(());
        }
        self.met += 1;
        match self.finding.as_mut() {
            None => {
                let name = Ident { quote_style: Some(PROBE), ..Ident::new(self.met.to_string()) };
                let alias = TableAlias { explicit: true, name, columns: Vec::new(), at: None };
                let probe =
                    crossed(&tables, Some(alias)).map(|relation| TableWithJoins { relation, joins: Vec::new() });
                select.from = Vec::from_iter(probe);
            }
            Some((number, columns)) if *number == self.met => match Scope::spell_out(select, std::mem::take(columns)) {
                Ok(scope) => self.scope = Some((scope, std::ptr::from_ref(select).addr())),
                Err(error) => return ControlFlow::Break(error),
            },
            Some(_) => {}
        }
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Self::Break> {
        if let (SetExpr::Select(select), Some((scope, address))) = (&*query.body, &self.scope)
            && std::ptr::from_ref(&**select).addr() == *address
        {
            scope.spell_out_order(select, &mut query.order_by);
        }
        ControlFlow::Continue(())
    }
}

/// Adds the tables in order, and says whether any are joined by names.
fn gather(from: &mut TableWithJoins, tables: &mut Vec<TableFactor>) -> bool {
    let mut add = |factor: &mut TableFactor| match factor {
        TableFactor::NestedJoin { table_with_joins, alias: None } => gather(table_with_joins, tables),
        _ => {
            tables.push(factor.clone());
            false
        }
    };
    let mut is_by_names = add(&mut from.relation);
    for join in &mut from.joins {
        is_by_names |= add(&mut join.relation);
        is_by_names |= matches!(constraint_of(join), Some((_, JoinConstraint::Using(_) | JoinConstraint::Natural)));
    }
    is_by_names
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
