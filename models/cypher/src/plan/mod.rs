//! Turns a checked query into steps.
//!
//! Clauses keep their order. Inside a pattern the planner is free: it starts where the fewest nodes
//! are (`start`), and then follows the edges (`pattern`). A last pass (`liveness`) finds the columns
//! that nothing reads, so that they are never made or copied.
//!
//! A clause sees all writes of the clauses before it and none of those after it, so every write
//! stands between two [`Op::Eager`]. That also keeps every cursor closed while the store is written.

mod explain;
mod liveness;
mod pattern;
mod start;
mod step;

pub(crate) use explain::explain;
use plait_core::Result;
use plait_property::{Index, Store, Value};
pub(crate) use step::{
    ElementTest, Method, Op, Program, Relation, Source, Step, Term, Traversal, seeks,
};

use crate::HashMap;
use crate::query::{Action, Block, Checked, Clause, Join, Summary};
use crate::run::Meter;

pub(crate) struct Plan<'q> {
    pub main: Program<'q>,
    /// In the order of [`Checked::subqueries`].
    pub subqueries: Vec<Program<'q>>,
}

pub(crate) fn plan<'q>(
    checked: &'q Checked,
    store: &mut dyn Store,
    parameters: &[Value],
    meter: &Meter,
) -> Result<Plan<'q>> {
    let mut indexes = store.indexes();
    indexes.retain(|index| index.is_ready);
    let mut planner =
        Planner { store, indexes, parameters, meter, label_sizes: HashMap::default(), depth: 1 };
    let mut subqueries = Vec::new();
    for subquery in &checked.subqueries {
        let mut program = planner.block(&subquery.block, Join::Inner)?;
        liveness::prune(&mut program, subquery.result != Summary::Exists);
        subqueries.push(program);
    }
    planner.depth = 0;
    let mut main = planner.block(&checked.main, Join::Inner)?;
    main.origin = None;
    liveness::prune(&mut main, true);
    Ok(Plan { main, subqueries })
}

struct Planner<'p> {
    store: &'p mut dyn Store,
    indexes: Vec<Index>,
    parameters: &'p [Value],
    meter: &'p Meter,
    label_sizes: HashMap<String, usize>,
    /// How many blocks are around the clause being planned.
    depth: usize,
}

impl Planner<'_> {
    fn block<'q>(&mut self, block: &'q Block, join: Join) -> Result<Program<'q>> {
        let mut ops = Vec::new();
        self.depth += 1;
        for clause in &block.clauses {
            self.meter.tick()?;
            let op = match clause {
                Clause::Match(pattern) => {
                    self.pattern(pattern, &mut ops)?;
                    continue;
                }
                Clause::Let(slot, expr) => Op::Let(*slot, expr),
                Clause::Filter(condition) => Op::Filter(condition),
                Clause::Action(action) => Op::Action(action),
                Clause::Merge(merge) => {
                    Op::Merge(merge, self.block(&merge.search, Join::Inner)?.into())
                }
                Clause::Apply { blocks, slots, join } => {
                    let programs = blocks.iter().map(|block| self.block(block, *join));
                    let programs = programs.collect::<Result<_>>()?;
                    Op::Apply { programs, slots: slots.clone(), join: *join }
                }
            };
            let writes = op.writes();
            if writes && !matches!(ops.last(), None | Some(Op::Eager)) {
                ops.push(Op::Eager);
            }
            ops.push(op);
            ops.extend(writes.then_some(Op::Eager));
        }
        self.depth -= 1;
        let origin = takes_batches(&ops, join).then_some(block.origin);
        let steps = ops.into_iter().map(|op| Step { op, dead: Vec::new() }).collect();
        Ok(Program { steps, imports: Vec::new(), outputs: block.outputs.clone(), origin })
    }
}

/// Whether running the steps on many outer rows is the same as running them on each in turn.
fn takes_batches(ops: &[Op], join: Join) -> bool {
    if let [before @ .., write, Op::Eager] = ops
        && join == Join::Effects
        && matches!(write, Op::Action(_) | Op::Merge(..))
    {
        // Nothing here can see the writes for an earlier row, but the write itself.
        let is_blind = |op: &Op| {
            matches!(op, Op::Eager | Op::Let(..) | Op::Action(Action::Unwind(..)))
                && !op.expressions().iter().any(|expr| expr.has_subquery())
        };
        return before.iter().all(is_blind);
    }
    ops.iter().all(|op| match op {
        Op::Action(action) => matches!(action, Action::Unwind(..) | Action::Procedure(..)),
        op => !matches!(op, Op::Eager),
    })
}
