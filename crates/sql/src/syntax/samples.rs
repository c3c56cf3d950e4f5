//! `TABLESAMPLE`, as a subquery that draws a random number for each row.

use ckb_analysis::sql::Dialect;
use datafusion::sql::sqlparser::ast::{
    Expr, LimitClause, SelectItem, TableFactor, TableSample, TableSampleKind, TableSampleQuantity, TableSampleUnit,
};

use crate::functions::template;
use crate::parse::{call, derived, quoted, table_alias};
use crate::{Error, Result};

pub fn spell_out(table: &mut TableFactor, dialect: Dialect) -> Result<()> {
    let (sample, alias) = match table {
        TableFactor::Table { sample: sample @ Some(_), alias, name, .. } => {
            let own = name.0.last().and_then(|part| part.as_ident()).map(|name| table_alias(name.clone(), Vec::new()));
            (sample.take(), alias.take().or(own))
        }
        TableFactor::Derived { sample: sample @ Some(_), alias, .. } => (sample.take(), alias.take()),
        _ => return Ok(()),
    };
    let Some(TableSampleKind::BeforeTableAlias(sample) | TableSampleKind::AfterTableAlias(sample)) = sample else {
        return Ok(());
    };
    let TableSample {
        quantity: Some(TableSampleQuantity { value: size, unit: Some(unit), .. }),
        seed,
        bucket: None,
        offset: None,
        ..
    } = *sample
    else {
        let hint = "write `TABLESAMPLE (10 PERCENT)` or `TABLESAMPLE (100 ROWS)`, and `REPEATABLE (7)` for a seed";
        return Err(Error::refusal("this form of `TABLESAMPLE` is not supported", hint));
    };
    let (source, draw) = (table.clone(), call("random", seed.map(|seed| Expr::Value(seed.value))));
    *table = match (unit, dialect) {
        (TableSampleUnit::Percent, _) => {
            if size.to_string().parse().is_ok_and(|share: f64| !(0.0..=100.0).contains(&share)) {
                return Err(Error::refusal(format!("a sample cannot have {size} percent of the rows"), ""));
            }
            let is_drawn = template("draw * 100 < share", &[("draw", &draw), ("share", &size)])?;
            derived("SELECT *", source, alias, |select| select.selection = Some(is_drawn))?
        }
        // Spark takes the first rows.
        (TableSampleUnit::Rows, Dialect::Spark) => limited(derived("SELECT *", source, alias, |_| {})?, size),
        (TableSampleUnit::Rows, Dialect::Default) => {
            let item = SelectItem::ExprWithAlias { expr: draw, alias: quoted("__draw") };
            let with_draws = derived("SELECT *", source, None, |select| select.projection.push(item))?;
            limited(derived("SELECT * EXCLUDE (__draw) ORDER BY __draw", with_draws, alias, |_| {})?, size)
        }
    };
    Ok(())
}

fn limited(mut table: TableFactor, rows: Expr) -> TableFactor {
    if let TableFactor::Derived { subquery, .. } = &mut table {
        subquery.limit_clause =
            Some(LimitClause::LimitOffset { limit: Some(rows), offset: None, limit_by: Vec::new() });
    }
    table
}
