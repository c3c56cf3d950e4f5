//! Kernels over lists.

use std::collections::HashMap;

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::Expr;

pub fn most_common_of(list: Expr, kind: &DataType) -> Result<Expr> {
    let DataType::List(item) = kind else { return plan_err!("`most_common` takes a list") };
    Ok(super::function("most_common", item.data_type().clone(), most_common).call(vec![list]))
}

/// Of items that are as common as each other, the one that comes first. Nulls do not count.
fn most_common(columns: &[ArrayRef], kind: &DataType) -> Result<ArrayRef> {
    let lists = columns[0].as_list::<i32>();
    let keys =
        RowConverter::new(vec![SortField::new(kind.clone())])?.convert_columns(std::slice::from_ref(lists.values()))?;
    let nulls = lists.values().logical_nulls();
    let winners = lists.offsets().windows(2).enumerate().map(|(row, bounds)| {
        let mut seen = HashMap::new();
        for at in bounds[0].unsigned_abs()..bounds[1].unsigned_abs() {
            if lists.is_valid(row) && nulls.as_ref().is_none_or(|nulls| nulls.is_valid(at as usize)) {
                seen.entry(keys.row(at as usize)).or_insert((0_i64, at)).0 += 1;
            }
        }
        seen.into_values().min_by_key(|(count, first)| (-count, *first)).map(|(_, first)| first)
    });
    Ok(take(lists.values(), &UInt32Array::from_iter(winners), None)?)
}
