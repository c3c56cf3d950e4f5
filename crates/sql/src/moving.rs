//! Sums of floats over a moving window, with no subtraction.
//!
//! The engine takes a row that leaves the window away from the running sum. After an infinity, a NaN or a value so large that
//! it has swallowed the others, that sum is never right again. Here the rows are a queue made of two stacks: new rows are added
//! to one sum, and each older row has the sum from itself to the end of the older ones. A row costs the same in any size of window.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue, internal_err};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Expr, ExprSchemable, LogicalPlan, Signature, WindowFunctionDefinition,
};

/// How the names of the aggregates start that add floats up.
const SUMMING: [&str; 7] = ["sum", "avg", "var", "stddev", "covar", "corr", "regr_"];

/// For an optimized plan, in which the arguments have their final types.
pub fn without_subtraction(plan: LogicalPlan) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::Window(window) = &node else { return Ok(Transformed::no(node)) };
        let schema = window.input.schema().clone();
        node.map_expressions(|call| call.transform_up(|part| Ok(in_call(part, &schema))))
    })
    .data()
}

fn in_call(expr: Expr, schema: &DFSchema) -> Transformed<Expr> {
    let Expr::WindowFunction(mut call) = expr else { return Transformed::no(expr) };
    let has_floats = call.params.args.iter().any(|value| value.get_type(schema).is_ok_and(|kind| kind.is_floating()));
    let moves = !call.params.window_frame.start_bound.is_unbounded() && !call.params.distinct;
    match &call.fun {
        WindowFunctionDefinition::AggregateUDF(inner)
            if has_floats && moves && SUMMING.iter().any(|start| inner.name().starts_with(start)) =>
        {
            call.fun = WindowFunctionDefinition::AggregateUDF(Arc::new(AggregateUDF::from(Moving(inner.clone()))));
            Transformed::yes(Expr::WindowFunction(call))
        }
        _ => Transformed::no(Expr::WindowFunction(call)),
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Moving(Arc<AggregateUDF>);

impl AggregateUDFImpl for Moving {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.0.return_type(arguments)
    }

    fn return_field(&self, arguments: &[FieldRef]) -> Result<FieldRef> {
        self.0.return_field(arguments)
    }

    fn default_value(&self, kind: &DataType) -> Result<ScalarValue> {
        self.0.default_value(kind)
    }

    fn state_fields(&self, arguments: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        self.0.state_fields(arguments)
    }

    fn accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.0.accumulator(arguments)
    }

    fn create_sliding_accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let (function, return_field) = (self.0.clone(), arguments.return_field.clone());
        let (schema, name) = (arguments.schema.clone(), arguments.name.to_owned());
        let (exprs, fields) = (arguments.exprs.to_vec(), arguments.expr_fields.to_vec());
        let start = move || {
            function.accumulator(AccumulatorArgs {
                return_field: return_field.clone(),
                schema: &schema,
                ignore_nulls: false,
                order_bys: &[],
                is_reversed: false,
                name: &name,
                is_distinct: false,
                exprs: &exprs,
                expr_fields: &fields,
            })
        };
        Ok(Box::new(Queue { newer: start()?, newer_rows: Vec::new(), older: Vec::new(), start: Box::new(start) }))
    }
}

struct Queue {
    start: Box<dyn Fn() -> Result<Box<dyn Accumulator>> + Send + Sync>,
    newer: Box<dyn Accumulator>,
    /// In batches, each with an array for each argument.
    newer_rows: Vec<Vec<ArrayRef>>,
    /// A state for each row. The last is that of the oldest row, and so of all of them.
    older: Vec<Vec<ScalarValue>>,
}

impl std::fmt::Debug for Queue {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Queue")
    }
}

fn row_count(batch: &[ArrayRef]) -> usize {
    batch.first().map_or(0, |column| column.len())
}

impl Queue {
    fn make_all_older(&mut self) -> Result<()> {
        let mut so_far = (self.start)()?;
        for batch in self.newer_rows.drain(..).rev() {
            for row in (0..row_count(&batch)).rev() {
                so_far.update_batch(&Vec::from_iter(batch.iter().map(|column| column.slice(row, 1))))?;
                self.older.push(so_far.state()?);
            }
        }
        self.newer = (self.start)()?;
        Ok(())
    }
}

impl Accumulator for Queue {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.newer_rows.push(values.to_vec());
        self.newer.update_batch(values)
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for _ in 0..row_count(values) {
            if self.older.is_empty() {
                self.make_all_older()?;
            }
            self.older.pop();
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let (mut all, newer) = ((self.start)()?, self.newer.state()?);
        for state in self.older.last().into_iter().chain([&newer]) {
            all.merge_batch(&state.iter().map(ScalarValue::to_array).collect::<Result<Vec<_>>>()?)?;
        }
        all.evaluate()
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.older.iter().map(ScalarValue::size_of_vec).sum::<usize>()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        internal_err!("a moving window is never merged")
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        internal_err!("a moving window is never merged")
    }
}
