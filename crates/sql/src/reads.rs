//! What a query takes from its tables.

use std::collections::BTreeSet;

use ckb_model::{Digest, Encoder};
use ckb_table::NamedTable;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::LogicalPlan;

use crate::session::Planned;
use crate::tables::reference;
use crate::{Result, order};

/// Two sets of tables for which these are equal, and which agree in these columns, give one result.
#[derive(Clone)]
pub struct Reads {
    /// `None` if the query can tell which file a row is in.
    pub plan: Option<Digest>,
    /// For each table.
    pub columns: Vec<Vec<String>>,
    /// Whether any order of the result's rows is as right as another.
    pub is_unordered: bool,
}

pub fn of(planned: &Planned, tables: &[NamedTable]) -> Result<Reads> {
    let mut columns = vec![BTreeSet::new(); tables.len()];
    planned.optimized.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node {
            let projected = scan.projected_schema.fields().iter().map(|field| field.name().clone());
            // A filter that the scan does by itself, as on a partition, leaves its column out of the projection.
            let filtered =
                scan.filters.iter().flat_map(|filter| filter.column_refs()).map(|column| column.name.clone());
            let read: Vec<String> = projected.chain(filtered).collect();
            for (_, names) in
                tables.iter().zip(&mut columns).filter(|(named, _)| reference(named).resolved_eq(&scan.table_name))
            {
                names.extend(read.iter().cloned());
            }
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    let mut encoder = Encoder::new("ckb plan 1");
    let text = planned.optimized.display_indent_schema().to_string();
    let sees_files = ["input_file_name(", "file_row_index("].iter().any(|call| text.contains(call));
    encoder.field(text);
    for name in &planned.columns {
        encoder.field(name);
    }
    let is_unordered = order::promise(&planned.logical) == order::Promise::Nothing;
    Ok(Reads {
        plan: (!sees_files).then(|| encoder.finish()),
        columns: columns.into_iter().map(Vec::from_iter).collect(),
        is_unordered,
    })
}
