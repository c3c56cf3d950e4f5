//! Turns `USING` and natural joins into joins with `ON`, given the columns of the tables. The rules are DuckDB's.
//!
//! The engine takes the key of such a join from the table whose name sorts first, where an outer join may have left it null, and loses
//! track of it in a chain of joins.

use ckb_analysis::sql::AsofKind;
use datafusion::common::{Column, Result, plan_datafusion_err, plan_err};
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, ExcludeSelectItem, Expr, Join, JoinConstraint, JoinOperator, OrderBy, Select, SelectItem,
    TableFactor, TableWithJoins, VisitMut, WildcardAdditionalOptions,
};

use crate::parse::{call, plain, quoted};
use crate::scopes::bare_names::visit_names;

/// Whose value a key has, and whose columns the join gives.
#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Left,
    Right,
    Either,
    LeftAlone,
    RightAlone,
}

pub fn constraint_of(join: &mut Join) -> Option<(Side, &mut JoinConstraint)> {
    use JoinOperator::*;
    Some(match &mut join.join_operator {
        Join(by) | Inner(by) | Left(by) | LeftOuter(by) => (Side::Left, by),
        AsOf { match_condition, constraint } if AsofKind::of(match_condition).is_some() => (Side::Left, constraint),
        Right(by) | RightOuter(by) => (Side::Right, by),
        FullOuter(by) => (Side::Either, by),
        Semi(by) | LeftSemi(by) | Anti(by) | LeftAnti(by) => (Side::LeftAlone, by),
        RightSemi(by) | RightAnti(by) => (Side::RightAlone, by),
        _ => return None,
    })
}

struct Visible {
    column: Column,
    value: Expr,
    is_key: bool,
}

/// What `*` stands for.
#[derive(Default)]
pub struct Scope(Vec<Visible>);

fn has_alias(select: &Select, name: &str) -> bool {
    select.projection.iter().any(|item| matches!(item, SelectItem::ExprWithAlias { alias, .. } if plain(alias) == name))
}

pub fn reference_to(column: &Column) -> Expr {
    let table = column.relation.iter().flat_map(|table| table.to_vec());
    let mut parts = Vec::from_iter(table.chain([column.name.clone()]).map(quoted));
    if parts.len() == 1 { Expr::Identifier(parts.remove(0)) } else { Expr::CompoundIdentifier(parts) }
}

impl Scope {
    pub fn spell_out(select: &mut Select, tables: Vec<Vec<Column>>) -> Result<Self> {
        let (mut from, mut tables, mut scope) = (std::mem::take(&mut select.from), tables.into_iter(), Self::default());
        for part in &mut from {
            scope.0.extend(Self::of_joins(part, &mut tables)?.0);
        }
        // These two may name a result's column, which then hides a key.
        let mut late = (select.having.take(), select.qualify.take());
        for condition in [&mut late.0, &mut late.1] {
            scope.write_keys(condition, &|name| has_alias(select, name));
        }
        for item in &mut select.projection {
            if let SelectItem::UnnamedExpr(Expr::Identifier(name)) = item
                && let Some(key) = scope.key(&plain(name))
            {
                *item = key.item();
            }
        }
        scope.write_keys(select, &|_| false);
        for item in std::mem::take(&mut select.projection) {
            match item {
                SelectItem::Wildcard(options) if options.opt_ilike.is_none() && options.opt_rename.is_none() => {
                    select.projection.extend(scope.star(options)?);
                }
                other => select.projection.push(other),
            }
        }
        (select.from, (select.having, select.qualify)) = (from, late);
        Ok(scope)
    }

    /// The result's columns come first here.
    pub fn spell_out_order(&self, select: &Select, order: &mut Option<OrderBy>) {
        let is_selected = |name: &str| {
            select.projection.iter().any(|item| {
                matches!(item, SelectItem::UnnamedExpr(Expr::CompoundIdentifier(parts)) if parts.last().map(plain).as_deref() == Some(name))
            })
        };
        self.write_keys(order, &|name| has_alias(select, name) || is_selected(name));
    }

    fn of_joins(from: &mut TableWithJoins, tables: &mut impl Iterator<Item = Vec<Column>>) -> Result<Self> {
        let mut left = Self::of_table(&mut from.relation, tables)?;
        for join in &mut from.joins {
            let mut right = Self::of_table(&mut join.relation, tables)?;
            let is_asof = matches!(join.join_operator, JoinOperator::AsOf { .. });
            let Some((side, constraint)) = constraint_of(join) else {
                left.0.extend(right.0);
                continue;
            };
            let names = match constraint {
                JoinConstraint::Using(names) => {
                    Some(Vec::from_iter(names.iter().filter_map(|name| Some(plain(name.0.last()?.as_ident()?)))))
                }
                JoinConstraint::Natural => {
                    let names = right.0.iter().map(|one| one.column.name.clone());
                    Some(names.filter(|name| left.0.iter().any(|one| one.column.name == *name)).collect())
                }
                _ => None,
            };
            match names {
                Some(names) => *constraint = JoinConstraint::On(left.merge(&mut right, &names, side, is_asof)?),
                None => [&left, &right].iter().for_each(|scope| scope.write_keys(constraint, &|_| false)),
            }
            match side {
                Side::LeftAlone => {}
                Side::RightAlone => left = right,
                _ => left.0.extend(right.0),
            }
        }
        Ok(left)
    }

    fn of_table(table: &mut TableFactor, tables: &mut impl Iterator<Item = Vec<Column>>) -> Result<Self> {
        if let TableFactor::NestedJoin { table_with_joins, alias: None } = table {
            return Self::of_joins(table_with_joins, tables);
        }
        let visible = |column: Column| Visible { value: reference_to(&column), column, is_key: false };
        Ok(Self(tables.next().into_iter().flatten().map(visible).collect()))
    }

    /// Makes each named column of the two sides one, in the left one's place, and returns the join's condition.
    fn merge(&mut self, right: &mut Self, names: &[String], side: Side, is_asof: bool) -> Result<Expr> {
        let both = |left, op, right| Expr::BinaryOp { left: Box::new(left), op, right: Box::new(right) };
        let mut equalities = Vec::new();
        for name in names {
            let (own, other) = (self.position(name, "left")?, right.position(name, "right")?);
            let (key, value) = (&mut self.0[own], right.0[other].value.clone());
            // The last key of an as-of join is its time.
            let comparison =
                if is_asof && names.last() == Some(name) { BinaryOperator::GtEq } else { BinaryOperator::Eq };
            equalities.push(both(key.value.clone(), comparison, value.clone()));
            key.is_key = true;
            match side {
                Side::RightAlone => continue,
                Side::Right => key.value = value,
                Side::Either => key.value = call("coalesce", [key.value.clone(), value]),
                Side::Left | Side::LeftAlone => {}
            }
            right.0.remove(other);
        }
        let condition = equalities.into_iter().reduce(|all, next| both(all, BinaryOperator::And, next));
        Ok(condition.unwrap_or(Expr::value(ast::Value::Boolean(true))))
    }

    fn position(&self, name: &str, side: &str) -> Result<usize> {
        let named = Vec::from_iter((0..self.0.len()).filter(|index| self.0[*index].column.name == name));
        match (named.iter().find(|index| self.0[**index].is_key), &named[..]) {
            (Some(index), _) | (None, [index]) => Ok(*index),
            (None, []) => plan_err!("the {side} side of a join has no column `{name}`, which USING names"),
            (None, _) => plan_err!("the {side} side of a join has more than one column `{name}`; join it with ON"),
        }
    }

    /// Two separate joins may each have a key of one name. Then it names neither.
    fn key(&self, name: &str) -> Option<&Visible> {
        let mut keys = self.0.iter().filter(|one| one.is_key && one.column.name == name);
        keys.next().filter(|_| keys.next().is_none())
    }

    /// The arguments of an aggregate cannot name a result's column, so there no key is hidden.
    fn write_keys(&self, node: &mut impl VisitMut, is_hidden: &dyn Fn(&str) -> bool) {
        visit_names(node, |expr, name, is_aggregated| {
            if let Some(key) = self.key(&name).filter(|_| is_aggregated || !is_hidden(&name)) {
                *expr = key.value.clone();
            }
        });
    }

    fn star(&self, options: WildcardAdditionalOptions) -> Result<Vec<SelectItem>> {
        let excluded = match options.opt_exclude {
            Some(ExcludeSelectItem::Single(name)) => vec![name],
            Some(ExcludeSelectItem::Multiple(names)) => names,
            None => Vec::new(),
        };
        let excepted =
            options.opt_except.into_iter().flat_map(|all| [vec![all.first_element], all.additional_elements].concat());
        let mut items = Vec::from_iter(self.0.iter().map(|one| (&one.column, one.item())));
        let missing = |name: &dyn std::fmt::Display| plan_datafusion_err!("`*` has no column `{name}`");
        for name in excluded.into_iter().chain(excepted.map(Into::into)) {
            let (parts, count) =
                (Vec::from_iter(name.0.iter().filter_map(|part| part.as_ident()).map(plain)), items.len());
            items.retain(|(column, _)| {
                let table = column.relation.iter().flat_map(|table| table.to_vec());
                !Vec::from_iter(table.chain([column.name.clone()])).ends_with(&parts)
            });
            if items.len() == count {
                return Err(missing(&name));
            }
        }
        for new in options.opt_replace.into_iter().flat_map(|all| all.items) {
            let old = items.iter_mut().find(|(column, _)| column.name == plain(&new.column_name));
            let (_, old) = old.ok_or_else(|| missing(&new.column_name))?;
            *old = SelectItem::ExprWithAlias { expr: new.expr, alias: new.column_name };
        }
        Ok(items.into_iter().map(|(_, item)| item).collect())
    }
}

impl Visible {
    fn item(&self) -> SelectItem {
        match &self.value {
            Expr::Function(_) => {
                SelectItem::ExprWithAlias { expr: self.value.clone(), alias: quoted(&self.column.name) }
            }
            column => SelectItem::UnnamedExpr(column.clone()),
        }
    }
}
