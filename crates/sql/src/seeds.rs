//! `random(seed)`: the same numbers on every run, one for each row in its order.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::array::Float64Array;
use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, ScalarValue, exec_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, LogicalPlan, LogicalPlanBuilder, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility,
};

const NAME: &str = "seeded_random";

pub fn random(seed: Expr) -> Expr {
    let signature = Signature::exact(vec![DataType::Int64], Volatility::Volatile);
    ScalarUDF::from(Seeded { drawn: AtomicU64::new(0), signature }).call(vec![seed])
}

/// Such a step runs on one core.
pub fn draws(node: &LogicalPlan) -> bool {
    let is_seeded = |part: &Expr| Ok(matches!(part, Expr::ScalarFunction(call) if call.name() == NAME));
    node.expressions().iter().any(|expr| expr.exists(is_seeded).unwrap_or(false))
}

/// A filter that the optimizer moved below the draw would change which row gets which number. It moves none past a limit.
pub fn before_later_filters(plan: LogicalPlan) -> Result<LogicalPlan> {
    const NO_LIMIT: usize = 1 << 62;
    plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) if draws(&node) && node.all_out_ref_exprs().is_empty() => {
            LogicalPlanBuilder::from(node).limit(0, Some(NO_LIMIT))?.build().map(Transformed::yes)
        }
        other => Ok(Transformed::no(other)),
    })
    .data()
}

/// Each call counts its own rows, and from the start in each run of a plan.
pub fn restarted(plan: LogicalPlan) -> Result<LogicalPlan> {
    let anew = |part| match part {
        Expr::ScalarFunction(mut call) if call.name() == NAME => Ok(Transformed::yes(random(call.args.remove(0)))),
        other => Ok(Transformed::no(other)),
    };
    plan.transform_up_with_subqueries(|node| node.map_expressions(|whole| whole.transform_up(anew))).data()
}

#[derive(Debug)]
struct Seeded {
    drawn: AtomicU64,
    signature: Signature,
}

impl PartialEq for Seeded {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Seeded {}

impl Hash for Seeded {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl ScalarUDFImpl for Seeded {
    fn name(&self) -> &str {
        NAME
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Float64)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [ColumnarValue::Scalar(ScalarValue::Int64(Some(seed)))] = call.args[..] else {
            return exec_err!("the seed of `random` is one integer, and no column");
        };
        let first = self.drawn.fetch_add(call.number_rows as u64, Ordering::Relaxed);
        // BLAKE3 in place of a generator of numbers, whose sequence a new version of its crate might change.
        let mut stream = blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof();
        let mut bytes = vec![0; call.number_rows * 8];
        stream.set_position(first * 8);
        stream.fill(&mut bytes);
        let fraction = |bytes: &[u8; 8]| (u64::from_le_bytes(*bytes) >> 11) as f64 / (1_u64 << 53) as f64;
        Ok(ColumnarValue::Array(Arc::new(Float64Array::from_iter_values(bytes.as_chunks().0.iter().map(fraction)))))
    }
}
