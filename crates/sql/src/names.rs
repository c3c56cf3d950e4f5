//! Names that match ignoring case and keep their spelling.
//!
//! The engine compares names exactly, in scopes that only it knows. So it is given every name in
//! lower case, in the tables and in the query, and the result's columns get their spelling back.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::ControlFlow;

use arrow::datatypes::{DataType, Fields};
use ckb_analysis::sql::walk::{walk, walk_mut};
use datafusion::common::Column;
use datafusion::logical_expr::{Expr as Planned, LogicalPlan};
use datafusion::sql::sqlparser::ast::{
    AccessExpr, Expr, Ident, OrderBy, OrderByKind, Query, RenameSelectItem, Select, SelectItem, Statement, TableAlias,
    TableFactor, Value, Visitor, VisitorMut,
};

#[derive(Default)]
pub struct Names {
    /// Every spelling of a column or an alias, by its lower case.
    spellings: HashMap<String, BTreeSet<String>>,
    /// The outermost spelling of each alias.
    aliases: HashMap<String, String>,
    /// Two spellings of these name two things, so they are left as they are.
    contested: HashSet<String>,
    /// The fields of structs, which only their own spelling reaches, by the name of the struct.
    fields: HashMap<String, BTreeSet<String>>,
    tables: HashSet<String>,
    /// As in `price AS Price`, which the engine takes for no alias.
    recased: HashSet<String>,
}

impl Names {
    pub fn of<'a>(tables: impl Iterator<Item = (&'a str, &'a Fields)>, statement: &Statement) -> Self {
        let mut names = Self::default();
        for (table, columns) in tables {
            names.tables.extend(table.split('.').map(str::to_lowercase));
            names.define(columns.iter().map(|column| column.name().as_str()));
            names.add_fields(columns);
        }
        let _ = walk(statement, &mut names);
        names
    }

    /// For names that stand side by side.
    fn define<'a>(&mut self, names: impl Iterator<Item = &'a str>) {
        let mut seen = HashMap::new();
        for name in names {
            let lower = name.to_lowercase();
            self.contested
                .extend(seen.insert(lower.clone(), name).filter(|other| *other != name).map(|_| lower.clone()));
            self.spellings.entry(lower).or_default().insert(name.to_owned());
        }
    }

    fn define_aliases(&mut self, aliases: &[&Ident]) {
        self.define(aliases.iter().map(|alias| alias.value.as_str()));
        for alias in aliases {
            self.aliases.entry(alias.value.to_lowercase()).or_insert_with(|| alias.value.clone());
        }
    }

    fn define_table(&mut self, alias: &TableAlias) {
        self.tables.insert(alias.name.value.to_lowercase());
        self.define_aliases(&Vec::from_iter(alias.columns.iter().map(|column| &column.name)));
    }

    fn add_fields(&mut self, columns: &Fields) {
        for column in columns {
            let mut kind = column.data_type();
            while let DataType::List(item) | DataType::LargeList(item) = kind {
                kind = item.data_type();
            }
            if let DataType::Struct(inner) = kind {
                let known = self.fields.entry(column.name().to_lowercase()).or_default();
                known.extend(inner.iter().map(|field| field.name().clone()));
                self.add_fields(inner);
            }
        }
    }

    /// What the engine calls a table's column.
    pub fn inner(&self, column: &str) -> String {
        let lower = column.to_lowercase();
        if self.contested.contains(&lower) { column.to_owned() } else { lower }
    }

    pub fn fold(&self, statement: &mut Statement) {
        let _ = walk_mut(statement, &mut Folder(self));
    }

    /// The name of each column of the plan, as its table or its alias spells it.
    pub fn spelled(&self, plan: &LogicalPlan) -> Vec<String> {
        plan.schema().columns().iter().map(|column| self.spelling_of(column, plan)).collect()
    }

    fn spelling_of(&self, column: &Column, plan: &LogicalPlan) -> String {
        let name = &column.name;
        if self.recased.contains(name) {
            return self.respelled(name);
        }
        let (made, is_scan) = match plan {
            LogicalPlan::Projection(projection) => (
                projection.schema.maybe_index_of_column(column).map(|index| &projection.expr[index]),
                matches!(*projection.input, LogicalPlan::TableScan(_)),
            ),
            LogicalPlan::TableScan(_) => return name.clone(),
            _ => (None, false),
        };
        match made {
            Some(Planned::Alias(alias)) => match &*alias.expr {
                Planned::Column(inner) if is_scan && self.inner(&inner.name) == *name => {
                    return inner.name.clone();
                }
                Planned::Column(inner) if inner.name == *name && !self.aliases.contains_key(name) => {}
                // The key of a full join.
                _ if self.spellings.contains_key(name) && !self.aliases.contains_key(name) => return self.shown(name),
                _ => return self.respelled(name),
            },
            None | Some(Planned::Column(_)) => {}
            Some(_) => return self.respelled(name),
        }
        let below = |is_exact: bool| {
            plan.inputs().into_iter().find_map(|input| {
                let matches = |other: &Column| other.name == *name && (!is_exact || other.relation == column.relation);
                Some(self.spelling_of(&input.schema().columns().into_iter().find(matches)?, input))
            })
        };
        below(true).or_else(|| below(false)).unwrap_or_else(|| self.respelled(name))
    }

    /// For an alias, or a name that the engine made up, such as `sum(t.price)`.
    fn respelled(&self, name: &str) -> String {
        if let Some(alias) = self.aliases.get(name).filter(|_| !self.contested.contains(name)) {
            return alias.clone();
        }
        let spell = |(index, piece): (usize, &str)| {
            let (word, rest) =
                piece.split_at(piece.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(piece.len()));
            let known = self.spellings.get(word).filter(|_| index > 0 && !self.contested.contains(word));
            format!("{}{rest}", known.and_then(BTreeSet::first).map_or(word, String::as_str))
        };
        name.split('.').enumerate().map(spell).collect::<Vec<_>>().join(".")
    }

    /// For a message.
    pub fn shown(&self, column: &str) -> String {
        let known = self.spellings.get(column).filter(|_| !self.contested.contains(column));
        known.and_then(BTreeSet::first).map_or(column, String::as_str).to_owned()
    }
}

impl Visitor for Names {
    type Break = ();

    fn post_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
        query.with.iter().flat_map(|with| &with.cte_tables).for_each(|cte| self.define_table(&cte.alias));
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<()> {
        let (mut aliases, mut beside) = (Vec::new(), Vec::new());
        let mut has_wildcard = false;
        for item in &select.projection {
            match item {
                SelectItem::ExprWithAlias { alias, expr } => {
                    let lower = alias.value.to_lowercase();
                    if column_in(expr).as_ref() == Some(&lower) {
                        self.recased.insert(lower);
                    }
                    aliases.push(alias);
                }
                SelectItem::UnnamedExpr(expr) => beside.extend(column_in(expr)),
                SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options) => {
                    has_wildcard |= options.opt_exclude.is_none() && options.opt_except.is_none();
                    let replaced = options.opt_replace.iter().flat_map(|replace| &replace.items);
                    for lower in replaced.map(|item| item.column_name.value.to_lowercase()) {
                        self.aliases.insert(lower.clone(), self.shown(&lower));
                    }
                    match &options.opt_rename {
                        Some(RenameSelectItem::Single(one)) => aliases.push(&one.alias),
                        Some(RenameSelectItem::Multiple(all)) => aliases.extend(all.iter().map(|one| &one.alias)),
                        None => {}
                    }
                }
                _ => {}
            }
        }
        // `SELECT *, price * 2 AS "Price"` asks for a second column.
        for alias in aliases.iter().filter(|alias| alias.quote_style.is_some()) {
            let lower = alias.value.to_lowercase();
            let has_other = self.spellings.get(&lower).is_some_and(|known| !known.contains(&alias.value));
            if has_other && (has_wildcard || beside.contains(&lower)) {
                self.contested.insert(lower);
            }
        }
        self.define_aliases(&aliases);
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &TableFactor) -> ControlFlow<()> {
        if let TableFactor::Table { alias: Some(alias), .. }
        | TableFactor::Derived { alias: Some(alias), .. }
        | TableFactor::UNNEST { alias: Some(alias), .. }
        | TableFactor::NestedJoin { alias: Some(alias), .. }
        | TableFactor::Function { alias: Some(alias), .. } = factor
        {
            self.define_table(alias);
        }
        ControlFlow::Continue(())
    }
}

fn column_in(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Identifier(name) => Some(name.value.to_lowercase()),
        Expr::CompoundIdentifier(parts) => parts.last().map(|name| name.value.to_lowercase()),
        _ => None,
    }
}

struct Folder<'a>(&'a Names);

/// Marks a name that is to stay as it is. No name in a query has this quote.
const KEPT: char = '\'';

fn keep_as_field<'a>(name: &mut Ident, fields: impl Iterator<Item = &'a String>) {
    let lower = name.value.to_lowercase();
    let alike = fields.filter(|field| field.to_lowercase() == lower);
    if let Some(field) = alike.max_by_key(|field| (**field == name.value, *field)) {
        name.value = field.clone();
        name.quote_style = Some(KEPT);
    }
}

impl VisitorMut for Folder<'_> {
    type Break = ();

    /// `ALL` is no column here, unless there is one of that name.
    fn pre_visit_order_by(&mut self, order: &mut OrderBy) -> ControlFlow<()> {
        if let OrderByKind::Expressions(keys) = &order.kind
            && let [key] = &keys[..]
            && matches!(&key.expr, Expr::Identifier(name) if name.to_string().eq_ignore_ascii_case("all"))
            && !self.0.spellings.contains_key("all")
        {
            order.kind = OrderByKind::All(key.options.clone());
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        let path: Vec<&mut Ident> = match expr {
            Expr::CompoundIdentifier(parts) => parts.iter_mut().collect(),
            Expr::Dictionary(fields) => {
                fields.iter_mut().for_each(|field| field.key.quote_style = Some(KEPT));
                Vec::new()
            }
            Expr::CompoundFieldAccess { access_chain, .. } => {
                let mut is_after_subscript = false;
                for access in access_chain {
                    if let AccessExpr::Dot(Expr::Identifier(name)) = access {
                        keep_as_field(name, self.0.fields.values().flatten());
                        // After a subscript, the engine takes a field's name only as a string.
                        if is_after_subscript {
                            *access = AccessExpr::Dot(Expr::value(Value::SingleQuotedString(name.value.clone())));
                        }
                    } else {
                        is_after_subscript = true;
                    }
                }
                Vec::new()
            }
            _ => Vec::new(),
        };
        let mut owner: Option<String> = None;
        for name in path {
            match owner.replace(name.value.to_lowercase()) {
                Some(owner) if let Some(fields) = self.0.fields.get(&owner) => keep_as_field(name, fields.iter()),
                // Under an alias, it may be any of the structs.
                Some(owner) if !self.0.tables.contains(&owner) => keep_as_field(name, self.0.fields.values().flatten()),
                _ => {}
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_ident(&mut self, name: &mut Ident) -> ControlFlow<()> {
        let (Names { spellings, contested, tables, .. }, lower) = (self.0, name.value.to_lowercase());
        let known = spellings.get(&lower);
        if contested.contains(&lower) {
            let is_exact = known.is_some_and(|known| known.contains(&name.value));
            name.quote_style = name.quote_style.or(is_exact.then_some('"'));
        } else if name.quote_style != Some(KEPT) && (known.is_some() || tables.contains(&lower)) {
            name.value = lower;
        }
        ControlFlow::Continue(())
    }
}
