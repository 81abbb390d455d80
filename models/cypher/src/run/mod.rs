//! Runs a plan, on one thread, a batch of rows at a time.
//!
//! - Rows travel in [`Batch`]es of columns. Nodes and edges in them are references, and their
//!   records are read only when an expression asks for them, for a whole batch at once (`records`).
//! - A step that multiplies rows gives them out in batches as it reads, and keeps the order of its
//!   input. Only sorting, grouping and writing wait for all rows (`pipeline`).
//! - Whatever is kept is charged to the [`Meter`], which also watches the clock.
//! - Nothing recurses over the length of a statement or of a path, only over its nesting.

mod apply;
mod batch;
mod eval;
mod expand;
mod find;
mod gather;
mod merge;
mod meter;
mod neighbours;
mod operators;
mod pipeline;
mod records;
mod rounds;
mod shortest;
mod trails;
mod write;

use std::rc::Rc;

use batch::Batch;
pub(crate) use eval::{Evaluated, Stop};
pub(crate) use meter::{Lease, Meter};
pub(crate) use operators::arithmetic;
use pipeline::Pipeline;
use plait_core::Result;
use plait_property::{Store, Value, temporal};

use crate::expr::Slot;
use crate::plan::Plan;
use crate::query::Checked;
use crate::{Counters, Outcome};

/// All that one run of a statement shares.
pub(crate) struct Context<'r> {
    pub records: records::Records<'r>,
    pub meter: Rc<Meter>,
    pub clock: temporal::Clock,
    pub random: fastrand::Rng,
    checked: &'r Checked,
    plan: &'r Plan<'r>,
    parameters: &'r [Value],
    counters: Counters,
    /// The variables of the comprehensions being evaluated, innermost last.
    locals: Vec<(Slot, Value)>,
    /// How many evaluations are under way, one inside another. Each may have asked for records.
    evaluations: usize,
    tests: operators::Tests,
}

pub(crate) fn run<'r>(
    checked: &'r Checked,
    plan: &'r Plan<'r>,
    store: &'r mut dyn Store,
    parameters: &'r [Value],
    meter: Rc<Meter>,
) -> Result<Outcome> {
    let mut lease = meter.lease();
    let mut context = Context {
        records: records::Records::new(store, checked, &meter),
        tests: operators::Tests::new(&meter),
        meter,
        clock: temporal::Clock::now(),
        random: fastrand::Rng::new(),
        checked,
        plan,
        parameters,
        counters: Counters::default(),
        locals: Vec::new(),
        evaluations: 0,
    };
    context.check_pages(&plan.main)?;
    let outputs = &plan.main.outputs;
    let mut pipeline = Pipeline::new(&plan.main, Batch::with_rows(1), &context.meter);
    let mut rows: Vec<Vec<Value>> = Vec::new();
    while let Some(batch) = pipeline.next(&mut context)? {
        for index in (0..batch.len()).filter(|_| !outputs.is_empty()) {
            let row: Vec<Value> =
                outputs.iter().map(|&slot| batch.get(slot, index).clone()).collect();
            lease.add(size_of_val(&row))?;
            row.iter().try_for_each(|value| lease.hold(value))?;
            rows.push(row);
        }
    }
    drop(pipeline);
    context.records.finish_writes()?;
    let (nodes, edges) = context.records.into_shown(rows.iter().flatten())?;
    Ok(Outcome { rows, counters: context.counters, nodes, edges, ..Outcome::default() })
}
