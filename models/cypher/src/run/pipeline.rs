//! Drives the steps of a program.
//!
//! A batch runs through the steps until one of them multiplies rows. That step goes on a stack with
//! its input, and is asked for batch after batch until it has no more. The steps that must see all
//! rows cut the program into stretches, each of which runs to its end before the next begins.

use std::rc::Rc;

use plait_core::Result;
use plait_cypher_syntax::{Class, Reason};
use plait_property::Value;

use super::batch::Output;
use super::eval::Row;
use super::{Batch, Context, Lease, Meter, apply, expand, find, gather, shortest, trails};
use crate::expr::Expr;
use crate::plan::{Method, Op, Program, Step};
use crate::query::Action;

/// The size of the first batch where a few rows may be enough. Each is twice the one before.
const FIRST_BATCH_ROWS: usize = 64;

/// A step that makes any number of rows of each row.
pub(super) trait Operator {
    /// Begins on new input, having finished with the last.
    fn start(&mut self, context: &mut Context, input: &mut Batch) -> Result<()>;
    /// Adds rows while `output` has room, in the order of the input. False once there are no more.
    fn fill(&mut self, context: &mut Context, input: &Batch, output: &mut Output) -> Result<bool>;
}

enum State<'p> {
    Unused,
    Operator(Box<dyn Operator + 'p>),
    Distinct(gather::Groups),
    Page(Page),
}

#[derive(Clone, Copy)]
pub(super) struct Page {
    pub skip: usize,
    pub limit: usize,
}

pub(super) struct Pipeline<'p> {
    steps: &'p [Step<'p>],
    states: Vec<State<'p>>,
    /// The present stretch: its first step, and the step that ends it or the number of steps.
    stretch: (usize, usize),
    /// The batches that are yet to enter the stretch, last first, and the charge for them.
    waiting: (Vec<Batch>, Lease),
    /// The operators that have more to give, each by its step and with its input.
    stack: Vec<(usize, Batch, Lease)>,
    /// The one outer row, whose variables outlast an aggregation.
    outer: Batch,
    batch_rows: usize,
}

impl<'p> Pipeline<'p> {
    pub fn new(program: &'p Program<'p>, input: Batch, meter: &Rc<Meter>) -> Self {
        let steps = &program.steps[..];
        let has_limit = steps.iter().any(|it| matches!(it.op, Op::Action(Action::Page { .. })));
        Self {
            steps,
            states: steps.iter().map(|_| State::Unused).collect(),
            stretch: (0, stretch_end(steps, 0)),
            outer: if program.origin.is_none() { input.clone() } else { Batch::default() },
            waiting: (vec![input], meter.lease()),
            stack: Vec::new(),
            batch_rows: if has_limit { FIRST_BATCH_ROWS } else { usize::MAX },
        }
    }

    /// For a reader that may stop after the first rows.
    pub fn starting_small(self) -> Self {
        Self { batch_rows: FIRST_BATCH_ROWS, ..self }
    }

    /// The next batch of the result, which is not empty.
    pub fn next(&mut self, context: &mut Context) -> Result<Option<Batch>> {
        while let Some(step) = self.steps.get(self.stretch.1) {
            let (mut batches, lease) = self.gather(context)?;
            for batch in &mut batches {
                if let Op::Action(Action::Aggregate { .. }) = step.op {
                    batch.fill_from(&self.outer);
                }
                batch.remove(&step.dead);
            }
            batches.reverse();
            self.waiting = (batches, lease);
            self.stretch = (self.stretch.1 + 1, stretch_end(self.steps, self.stretch.1 + 1));
        }
        self.pull(context)
    }

    /// Runs the stretch into the step that ends it.
    fn gather(&mut self, context: &mut Context) -> Result<(Vec<Batch>, Lease)> {
        let (steps, end) = (self.steps, self.stretch.1);
        let mut wanted = usize::MAX;
        if let (Op::Action(Action::Sort(_)), Some(Op::Action(Action::Page { skip, limit }))) =
            (&steps[end].op, steps.get(end + 1).map(|next| &next.op))
        {
            let page = context.page(skip.as_ref(), limit.as_ref())?;
            wanted = page.skip.saturating_add(page.limit);
            self.states[end + 1] = State::Page(page);
        }
        let mut input = |context: &mut Context| self.pull(context);
        match steps[end].op {
            Op::Action(Action::Sort(keys)) => gather::sort(context, &mut input, keys, wanted),
            Op::Action(Action::Aggregate { keys, aggregates }) => {
                gather::aggregate(context, &mut input, keys, aggregates)
            }
            _ => {
                let all = gather::all(context, &mut input)?;
                context.records.settle().map(|()| all)
            }
        }
    }

    /// The next batch to come out of the stretch.
    fn pull(&mut self, context: &mut Context) -> Result<Option<Batch>> {
        loop {
            context.meter.check_clock()?;
            let (first_step, batch) = if let Some((index, input, _)) = self.stack.last() {
                let (index, Step { op, dead }) = (*index, &self.steps[*index]);
                let State::Operator(operator) = &mut self.states[index] else {
                    unreachable!("only operators are on the stack");
                };
                let wanted = op.defines().into_iter().filter(|it| dead.binary_search(it).is_err());
                let mut output =
                    Output::new(wanted, self.batch_rows.min(context.meter.batch_rows()));
                let has_more = operator.fill(context, input, &mut output)?;
                let batch = output.into_batch(input, dead);
                match has_more {
                    true => self.batch_rows = self.batch_rows.saturating_mul(2),
                    false => drop(self.stack.pop()),
                }
                (index + 1, batch)
            } else if let Some(batch) = self.waiting.0.pop() {
                if self.waiting.0.is_empty() {
                    self.waiting.1.release();
                }
                (self.stretch.0, batch)
            } else {
                // A `LIMIT` may have left cursors open, and none may be across a write.
                self.states[self.stretch.0..self.stretch.1].fill_with(|| State::Unused);
                return Ok(None);
            };
            if let Some(batch) = self.push(context, first_step, batch)? {
                return Ok(Some(batch));
            }
        }
    }

    /// Takes a batch through the steps. `None` if nothing is left of it, or an operator has it.
    fn push(
        &mut self,
        context: &mut Context,
        first_step: usize,
        mut batch: Batch,
    ) -> Result<Option<Batch>> {
        for index in first_step..self.stretch.1 {
            let Step { op, dead } = &self.steps[index];
            if batch.is_empty() {
                return Ok(None);
            }
            context.meter.tick()?;
            if let State::Unused = self.states[index] {
                self.states[index] = context.state(op)?;
            }
            let kept = match &mut self.states[index] {
                State::Operator(operator) => {
                    operator.start(context, &mut batch)?;
                    let mut lease = context.meter.lease();
                    lease.add(batch.shallow_bytes())?;
                    self.stack.push((index, batch, lease));
                    return Ok(None);
                }
                State::Distinct(seen) => Some(seen.first_rows(&batch)?),
                State::Page(page) => {
                    let kept = page.take(batch.len());
                    if page.limit == 0 {
                        // All that is on the stack comes before this step.
                        self.stack.clear();
                        self.waiting.0.clear();
                    }
                    Some(kept)
                }
                State::Unused => context.transform(op, &mut batch)?,
            };
            match kept.filter(|kept| kept.len() < batch.len()) {
                Some(kept) => batch = batch.select(&kept, dead),
                None => batch.remove(dead),
            }
        }
        Ok((!batch.is_empty()).then_some(batch))
    }
}

fn stretch_end(steps: &[Step], start: usize) -> usize {
    let waits = |step: &Step| {
        matches!(step.op, Op::Eager | Op::Action(Action::Sort(_) | Action::Aggregate { .. }))
    };
    steps[start..].iter().position(waits).map_or(steps.len(), |offset| start + offset)
}

impl Page {
    fn take(&mut self, rows: usize) -> Vec<usize> {
        let skipped = self.skip.min(rows);
        let taken = self.limit.min(rows - skipped);
        (self.skip, self.limit) = (self.skip - skipped, self.limit - taken);
        (skipped..skipped + taken).collect()
    }
}

impl Context<'_> {
    fn state<'p>(&mut self, op: &'p Op<'p>) -> Result<State<'p>> {
        let meter = &self.meter;
        Ok(State::Operator(match op {
            Op::Action(Action::Distinct(keys)) => {
                return Ok(State::Distinct(gather::Groups::new(keys, meter)));
            }
            Op::Action(Action::Page { skip, limit }) => {
                return self.page(skip.as_ref(), limit.as_ref()).map(State::Page);
            }
            Op::Action(Action::Unwind(slot, list)) => apply::unwind(*slot, list),
            Op::Action(Action::Procedure(procedure, outputs)) => apply::call(procedure, outputs),
            Op::Apply { programs, join, .. } => apply::apply(programs, *join),
            Op::Find(slot, source) => find::operator(*slot, source, meter),
            Op::Traverse(method, traversal) => match method {
                Method::Endpoints { from_is_bound } => expand::endpoints(traversal, *from_is_bound),
                Method::Expand => expand::operator(traversal, meter),
                Method::Trails => trails::trails(traversal, meter),
                Method::Reach => trails::reach(traversal, meter),
                Method::Shortest { path, conditions } => {
                    shortest::operator(traversal, *path, conditions, meter)
                }
            },
            _ => return Ok(State::Unused),
        }))
    }

    /// Runs a step that keeps nothing between batches. If it drops rows, it returns the others.
    fn transform(&mut self, op: &Op, batch: &mut Batch) -> Result<Option<Vec<usize>>> {
        match op {
            Op::Filter(condition) => return self.passing(condition, batch).map(Some),
            Op::Let(slot, expr) => {
                self.column(expr, batch).map(|values| batch.set(*slot, values))?
            }
            Op::Merge(merge, search) => *batch = self.merge(merge, search, batch)?,
            Op::Action(Action::Create(creation)) => self.create(creation, batch)?,
            Op::Action(Action::Change(changes)) => self.set(changes, batch)?,
            Op::Action(Action::Delete { targets, detach }) => {
                self.delete(targets, *detach, batch)?
            }
            _ => unreachable!("every other step has a state or ends a stretch"),
        }
        Ok(None)
    }

    fn page(&mut self, skip: Option<&Expr>, limit: Option<&Expr>) -> Result<Page> {
        let mut count = |expr: &Expr| {
            let row = Row { batch: &Batch::with_rows(1), index: 0 };
            let reason = match self.retrying(|context| context.eval(expr, row))? {
                Value::Integer(count @ 0..) => return Ok(count as usize),
                Value::Integer(_) => Reason::NegativeIntegerArgument,
                _ => Reason::InvalidArgumentType,
            };
            Err(Class::SyntaxError.failure(reason, "SKIP and LIMIT take an integer from 0 up"))
        };
        Ok(Page {
            skip: skip.map_or(Ok(0), &mut count)?,
            limit: limit.map_or(Ok(usize::MAX), count)?,
        })
    }

    /// Refuses a bad `SKIP` or `LIMIT` before anything runs, also if no row would reach it.
    pub(super) fn check_pages(&mut self, program: &Program) -> Result<()> {
        for step in &program.steps {
            if let Op::Action(Action::Page { skip, limit }) = &step.op {
                self.page(skip.as_ref(), limit.as_ref())?;
            }
        }
        Ok(())
    }
}
