//! Joins that the engine plans wrongly.

use std::collections::HashSet;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, NullEquality, Result};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprFunctionExt, Join, JoinConstraint, JoinType, LogicalPlan, LogicalPlanBuilder,
};
use datafusion::sql::sqlparser::ast::{
    self, Ident, SelectItem, SelectItemQualifiedWildcardKind, Spanned, Statement, TableFactor, VisitMut, Visitor,
    VisitorMut,
};

use super::join_chains::{using, without_extra_pairs};

/// Where the query names a column together with its table.
#[derive(Default)]
pub struct Qualified {
    places: HashSet<(u64, u64)>,
    /// The tables that it has as `t.*`.
    starred: HashSet<String>,
}

impl Visitor for Qualified {
    type Break = ();

    fn pre_visit_expr(&mut self, expr: &ast::Expr) -> ControlFlow<()> {
        if let ast::Expr::CompoundIdentifier(_) = expr {
            self.places.insert((expr.span().start.line, expr.span().start.column));
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &ast::Select) -> ControlFlow<()> {
        self.starred.extend(select.projection.iter().filter_map(|item| match item {
            SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(name), _) => {
                Some(name.0.last()?.as_ident()?.value.to_lowercase())
            }
            _ => None,
        }));
        ControlFlow::Continue(())
    }
}

impl Qualified {
    pub fn of(statement: &Statement) -> Self {
        let mut found = Self::default();
        let _ = ast::Visit::visit(statement, &mut found);
        found
    }

    fn has(&self, column: &Column) -> bool {
        column.spans().iter().any(|span| self.places.contains(&(span.start.line, span.start.column)))
    }

    /// Whether the columns that stars have brought, which have no place in the text, all came by `t.*`.
    fn has_stars_of(&self, node: &LogicalPlan) -> bool {
        let LogicalPlan::Projection(projection) = node else { return false };
        let brought = projection.expr.iter().filter_map(Expr::try_as_col).filter(|column| column.spans().0.is_empty());
        let mut tables = brought.filter_map(|column| column.relation.as_ref()).peekable();
        tables.peek().is_some() && tables.all(|table| self.starred.contains(&table.table().to_lowercase()))
    }
}

/// In `WHERE`, the engine takes the key of a join with `USING` for ambiguous. So it is given a table there.
pub fn qualify_keys(statement: &mut Statement, may_have: &dyn Fn(&str, &str) -> bool) {
    let _ = VisitMut::visit(statement, &mut KeysInWhere { may_have, scopes: Vec::new() });
}

struct KeysInWhere<'a> {
    /// Of a table and a column.
    may_have: &'a dyn Fn(&str, &str) -> bool,
    /// The keys of the clause that is being visited, and an empty entry for each subquery in it.
    scopes: Vec<Vec<(String, Ident)>>,
}

/// What the query calls it, and the name of its table if it is one.
fn names_of(factor: &TableFactor) -> Option<(Ident, String)> {
    match factor {
        TableFactor::Table { name, alias, .. } => {
            let own = name.0.last()?.as_ident()?;
            Some((alias.as_ref().map_or(own, |alias| &alias.name).clone(), own.value.clone()))
        }
        TableFactor::Derived { alias: Some(alias), .. } => Some((alias.name.clone(), String::new())),
        _ => None,
    }
}

/// What `*` stands for. Left to itself, the engine keeps the key of the table whose name sorts first.
fn star_of_each_table(from: &[ast::TableWithJoins]) -> Option<Vec<SelectItem>> {
    use ast::JoinConstraint::On;
    use ast::JoinOperator::{Inner, Join, Left, LeftOuter};
    let [from] = from else { return None };
    let star = |factor, keys: Vec<&Ident>| {
        let keys = Vec::from_iter(keys.into_iter().map(|key| key.clone().into()));
        let opt_exclude = (!keys.is_empty()).then_some(ast::ExcludeSelectItem::Multiple(keys));
        let table = SelectItemQualifiedWildcardKind::ObjectName(names_of(factor)?.0.into());
        Some(SelectItem::QualifiedWildcard(table, ast::WildcardAdditionalOptions { opt_exclude, ..Default::default() }))
    };
    let later = from.joins.iter().map(|join| match &join.join_operator {
        Join(On(_)) | Inner(On(_)) | Left(On(_)) | LeftOuter(On(_)) => star(&join.relation, Vec::new()),
        _ => star(&join.relation, using(join)?.1),
    });
    from.joins.iter().find_map(using)?;
    [star(&from.relation, Vec::new())].into_iter().chain(later).collect()
}

impl VisitorMut for KeysInWhere<'_> {
    type Break = ();

    fn pre_visit_select(&mut self, select: &mut ast::Select) -> ControlFlow<()> {
        if let Some(stars) = star_of_each_table(&select.from) {
            let is_plain = |item: &SelectItem| item.to_string() == "*";
            let items =
                select.projection.drain(..).flat_map(|item| if is_plain(&item) { stars.clone() } else { vec![item] });
            select.projection = items.collect();
        }
        let mut keys = Vec::new();
        for (from, (index, join)) in
            select.from.iter().flat_map(|from| std::iter::repeat(from).zip(from.joins.iter().enumerate()))
        {
            let Some((kind, names)) = using(join) else { continue };
            let sides = match kind {
                JoinType::Left => {
                    [&from.relation].into_iter().chain(from.joins[..index].iter().map(|join| &join.relation)).collect()
                }
                _ => vec![&join.relation],
            };
            for key in names.into_iter().map(|name| name.value.clone()) {
                let table = sides.iter().copied().filter_map(names_of).find(|(_, table)| (self.may_have)(table, &key));
                keys.extend(table.map(|(name, _)| (key, name)));
            }
        }
        if let Some(condition) = select.selection.as_mut().filter(|_| !keys.is_empty()) {
            let _ = VisitMut::visit(condition, &mut KeysInWhere { scopes: vec![keys], ..*self });
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_query(&mut self, _: &mut ast::Query) -> ControlFlow<()> {
        self.scopes.push(Vec::new());
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut ast::Query) -> ControlFlow<()> {
        self.scopes.pop();
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<()> {
        if let ast::Expr::Identifier(name) = expr
            && let Some((_, table)) = self.scopes.last().into_iter().flatten().rfind(|(key, _)| *key == name.value)
        {
            *expr = ast::Expr::CompoundIdentifier(vec![Ident { span: name.span, ..table.clone() }, name.clone()]);
        }
        ControlFlow::Continue(())
    }
}

pub fn mended(plan: LogicalPlan, qualified: &Qualified) -> Result<LogicalPlan> {
    let plan = plan.transform_up_with_subqueries(without_extra_pairs).data()?;
    let plan = plan.transform_down_with_subqueries(|node| with_merged_keys(node, qualified)).data()?;
    plan.transform_up_with_subqueries(counting_copies).data()
}

/// The columns that `USING` has made one, where a row may have come from one side alone.
fn merged_keys(plan: &LogicalPlan) -> Vec<Vec<Column>> {
    let below = || Vec::from_iter(plan.inputs().into_iter().flat_map(merged_keys));
    let LogicalPlan::Join(join) = plan else {
        return if matches!(plan, LogicalPlan::Filter(_) | LogicalPlan::Window(_)) { below() } else { Vec::new() };
    };
    let mut groups = below();
    let in_filter = join.filter.iter().flat_map(split_conjunction).filter_map(|condition| match condition {
        Expr::BinaryExpr(BinaryExpr { left, right, .. }) => Some((&**left, &**right)),
        _ => None,
    });
    let pairs = join.on.iter().map(|(left, right)| (left, right)).chain(in_filter);
    for (left, right) in pairs.filter(|_| join.join_constraint == JoinConstraint::Using) {
        let Some((left, right)) = left.try_as_col().zip(right.try_as_col()) else { continue };
        match groups.iter_mut().find(|group| group.contains(left)) {
            Some(group) => group.push(right.clone()),
            None if matches!(join.join_type, JoinType::Left | JoinType::Right | JoinType::Full) => {
                groups.push(vec![left.clone(), right.clone()])
            }
            None => {}
        }
    }
    groups
}

/// The engine takes such a key from one side, where it may be null.
fn with_merged_keys(node: LogicalPlan, qualified: &Qualified) -> Result<Transformed<LogicalPlan>> {
    let groups = Vec::from_iter(node.inputs().into_iter().flat_map(merged_keys));
    if groups.is_empty() {
        return Ok(Transformed::no(node));
    }
    let (preserver, has_stars) = (NamePreserver::new(&node), qualified.has_stars_of(&node));
    let replaced = node.map_expressions(|whole| {
        let name = preserver.save(&whole);
        let merged = whole.transform_up(|part| {
            let is_bare =
                |column: &&Column| if column.spans().0.is_empty() { !has_stars } else { !qualified.has(column) };
            let column = part.try_as_col().filter(is_bare);
            Ok(match column.and_then(|column| groups.iter().find(|group| group.contains(column))) {
                Some(group) => Transformed::yes(coalesce(group.iter().cloned().map(Expr::Column).collect())),
                None => Transformed::no(part),
            })
        });
        Ok(merged?.update_data(|whole| name.restore(whole)))
    })?;
    replaced.map_data(LogicalPlan::recompute_schema)
}

/// `EXCEPT ALL` and `INTERSECT ALL` come as joins that take every copy of a row for one. With the copies numbered, they count.
fn counting_copies(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    const COPY: &str = "__copy";
    let LogicalPlan::Join(join @ Join { join_type: JoinType::LeftAnti | JoinType::LeftSemi, .. }) = &node else {
        return Ok(Transformed::no(node));
    };
    if join.null_equality != NullEquality::NullEqualsNull || matches!(*join.left, LogicalPlan::Distinct(_)) {
        return Ok(Transformed::no(node));
    }
    let columns = |plan: &LogicalPlan| Vec::from_iter(plan.schema().columns().into_iter().map(Expr::Column));
    let numbered = |side: &Arc<LogicalPlan>, name: &str| {
        let copy = row_number().partition_by(columns(side)).build()?.alias(name);
        LogicalPlanBuilder::from(side.clone()).window([copy])?.build().map(Arc::new)
    };
    let [left, right] = ["left", "right"].map(|side| format!("{COPY}_{side}"));
    let copies = (Expr::Column(Column::from_name(&left)), Expr::Column(Column::from_name(&right)));
    let on = join.on.iter().cloned().chain([copies]).collect();
    let (left, right) = (numbered(&join.left, &left)?, numbered(&join.right, &right)?);
    let counted = Join::try_new(
        left,
        right,
        on,
        join.filter.clone(),
        join.join_type,
        JoinConstraint::On,
        join.null_equality,
        false,
    )?;
    Ok(Transformed::yes(LogicalPlanBuilder::from(LogicalPlan::Join(counted)).project(columns(&node))?.build()?))
}
