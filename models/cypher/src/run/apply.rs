//! Steps that join each row with the rows of something else: a list, a procedure or a subquery.

use plait_core::Result;
use plait_property::Value;

use super::batch::Output;
use super::meter::ListBuilder;
use super::operators::as_list;
use super::pipeline::{Operator, Pipeline};
use super::{Batch, Context};
use crate::expr::{Expr, Slot};
use crate::functions::{Range, count};
use crate::plan::Program;
use crate::procedures::Procedure;
use crate::query::{Join, Summary};

/// `EXISTS` gives up on a batch once it has seen this many rows that told it nothing new.
const NEEDLESS_ROWS: usize = 8192;

/// The rows of a program for some rows of a batch, which `outer` lists.
pub(super) struct Inner<'p> {
    program: &'p Program<'p>,
    pipeline: Pipeline<'p>,
    first_outer: usize,
}

impl<'p> Inner<'p> {
    /// There is one outer row, unless the program has an origin.
    pub fn new(
        context: &Context,
        program: &'p Program<'p>,
        batch: &Batch,
        outer: &[usize],
    ) -> Self {
        let mut input = batch.project(&program.imports, outer);
        if let Some(origin) = program.origin {
            input.set(origin, outer.iter().map(|&row| count(row)).collect());
        }
        Self {
            program,
            pipeline: Pipeline::new(program, input, &context.meter),
            first_outer: outer[0],
        }
    }

    pub fn next(&mut self, context: &mut Context) -> Result<Option<Batch>> {
        self.pipeline.next(context)
    }

    /// The outer row that an inner one comes from.
    pub fn origin(&self, batch: &Batch, row: usize) -> usize {
        match self.program.origin.map(|origin| batch.get(origin, row)) {
            Some(Value::Integer(outer)) => *outer as usize,
            _ => self.first_outer,
        }
    }
}

impl Context<'_> {
    /// The value of a subquery in an expression, for each row.
    pub(super) fn subquery(&mut self, index: usize, batch: &Batch) -> Result<Vec<Value>> {
        self.records.flush()?;
        let (program, summary) =
            (&self.plan.subqueries[index], self.checked.subqueries[index].result);
        let rows: Vec<usize> = (0..batch.len()).collect();
        let together = if program.origin.is_some() { rows.len() } else { 1 };
        if summary == Summary::Exists {
            return self.exists(program, batch, rows.chunks(together).map(<[_]>::to_vec).collect());
        }
        let (mut counts, mut lease) = (vec![0; rows.len()], self.meter.lease());
        let mut lists: Vec<ListBuilder> = rows.iter().map(|_| ListBuilder::default()).collect();
        for outer in rows.chunks(together) {
            let mut inner = Inner::new(self, program, batch, outer);
            while let Some(found) = inner.next(self)? {
                for row in 0..found.len() {
                    let origin = inner.origin(&found, row);
                    counts[origin] += 1;
                    if let Some(value) = program.outputs.first().map(|&slot| found.get(slot, row)) {
                        lease.hold(value)?;
                        lists[origin].push(value.clone(), &self.meter)?;
                    }
                }
            }
        }
        let lists = lists.into_iter().map(|list| list.finish(&self.meter));
        match summary {
            Summary::Count => Ok(counts.into_iter().map(count).collect()),
            Summary::First => {
                lists.map(|it| Ok(as_list(&it?).first().cloned().unwrap_or_default())).collect()
            }
            _ => lists.collect(),
        }
    }

    /// A run of many rows cannot stop for one of them. So when answered rows keep yielding, the
    /// others start again in two halves, which repeats no row's work more than a dozen times.
    fn exists(
        &mut self,
        program: &Program,
        batch: &Batch,
        mut runs: Vec<Vec<usize>>,
    ) -> Result<Vec<Value>> {
        let mut exists = vec![false; batch.len()];
        while let Some(outer) = runs.pop() {
            let mut inner = Inner::new(self, program, batch, &outer);
            if outer.len() < 16 {
                inner.pipeline = inner.pipeline.starting_small();
            }
            let (mut unanswered, mut needless) = (outer.len(), 0);
            while let Some(found) = inner.next(self)? {
                let mut latest = 0;
                for row in 0..found.len() {
                    latest = inner.origin(&found, row);
                    match std::mem::replace(&mut exists[latest], true) {
                        true => needless += 1,
                        false => unanswered -= 1,
                    }
                }
                if unanswered == 0 || needless > NEEDLESS_ROWS {
                    // Rows come in order, so those before the latest are decided.
                    let rest = &outer[outer.partition_point(|&row| row <= latest)..];
                    runs.extend(rest.chunks(rest.len().div_ceil(2).max(1)).map(<[_]>::to_vec));
                    break;
                }
            }
        }
        Ok(exists.into_iter().map(Value::Bool).collect())
    }
}

pub(super) fn apply<'p>(programs: &'p [Program<'p>], join: Join) -> Box<dyn Operator + 'p> {
    Box::new(Apply {
        programs,
        join,
        run: 0,
        inner: None,
        found: (Batch::default(), 0),
        next_unmatched: 0,
    })
}

struct Apply<'p> {
    programs: &'p [Program<'p>],
    join: Join,
    /// How many runs have been started on this input.
    run: usize,
    inner: Option<Inner<'p>>,
    /// A batch of the present run, and its next row.
    found: (Batch, usize),
    /// The outer rows before this one have been given out.
    next_unmatched: usize,
}

impl Apply<'_> {
    /// Moves to the next inner row, and returns its outer row.
    fn peek(&mut self, context: &mut Context, input: &Batch) -> Result<Option<usize>> {
        loop {
            if let Some(inner) = &mut self.inner {
                if self.found.1 < self.found.0.len() && self.join != Join::Effects {
                    return Ok(Some(inner.origin(&self.found.0, self.found.1)));
                }
                if let Some(batch) = inner.next(context)? {
                    self.found = (batch, 0);
                    continue;
                }
            }
            let is_together = matches!(self.programs, [only] if only.origin.is_some());
            let (row, program) = (self.run / self.programs.len(), self.run % self.programs.len());
            if row == if is_together { 1 } else { input.len() } {
                self.inner = None;
                return Ok(None);
            }
            let outer: Vec<usize> =
                if is_together { (0..input.len()).collect() } else { vec![row] };
            self.inner = Some(Inner::new(context, &self.programs[program], input, &outer));
            self.run += 1;
        }
    }
}

impl Operator for Apply<'_> {
    fn start(&mut self, _: &mut Context, _: &mut Batch) -> Result<()> {
        (self.run, self.found, self.next_unmatched) = (0, (Batch::default(), 0), 0);
        Ok(())
    }

    fn fill(&mut self, context: &mut Context, input: &Batch, output: &mut Output) -> Result<bool> {
        while output.room() > 0 {
            let origin = self.peek(context, input)?;
            if self.join != Join::Inner && self.next_unmatched < origin.unwrap_or(input.len()) {
                output.push(self.next_unmatched).put_all(std::iter::repeat(Value::Null));
                self.next_unmatched += 1;
                continue;
            }
            let (Some(origin), Some(inner)) = (origin, &self.inner) else { return Ok(false) };
            let (batch, row) = &mut self.found;
            let values = inner.program.outputs.iter().map(|&slot| batch.get(slot, *row).clone());
            output.push(origin).put_all(values);
            (*row, self.next_unmatched) = (*row + 1, origin + 1);
            if *row == batch.len() && batch.has_large_values() {
                output.close();
            }
        }
        Ok(true)
    }
}

pub(super) fn unwind(slot: Slot, list: &Expr) -> Box<dyn Operator + '_> {
    Box::new(Unwind { slot, list, operands: Vec::new(), row: 0, items: None })
}

struct Unwind<'p> {
    slot: Slot,
    list: &'p Expr,
    /// The column of lists, or those of the arguments of `range()`.
    operands: Vec<Vec<Value>>,
    row: usize,
    items: Option<Box<dyn Iterator<Item = Value>>>,
}

impl<'p> Unwind<'p> {
    fn range_arguments(&self) -> Option<&'p [Expr]> {
        let Expr::Call(function, arguments) = self.list else { return None };
        (function.name == "range").then_some(arguments)
    }

    fn items_of_row(&self) -> Result<Box<dyn Iterator<Item = Value>>> {
        let mut operands: Vec<Value> =
            self.operands.iter().map(|it| it[self.row].clone()).collect();
        if operands.iter().any(Value::is_null) {
            return Ok(Box::new(std::iter::empty()));
        }
        if self.range_arguments().is_some() {
            return Ok(Box::new(Range::of(&operands)?));
        }
        let list = operands.remove(0);
        Ok(Box::new((0..as_list(&list).len()).map(move |index| as_list(&list)[index].clone())))
    }
}

impl Operator for Unwind<'_> {
    fn start(&mut self, context: &mut Context, input: &mut Batch) -> Result<()> {
        let operands = self.range_arguments().unwrap_or(std::slice::from_ref(self.list));
        self.operands =
            operands.iter().map(|it| context.column(it, input)).collect::<Result<_>>()?;
        self.row = 0;
        Ok(())
    }

    fn fill(&mut self, _: &mut Context, input: &Batch, output: &mut Output) -> Result<bool> {
        while self.row < input.len() {
            let mut items = self.items.take().map_or_else(|| self.items_of_row(), Ok)?;
            for item in items.by_ref().take(output.room()) {
                output.push(self.row).put(self.slot, || item);
            }
            if output.room() == 0 {
                self.items = Some(items);
                return Ok(true);
            }
            self.row += 1;
        }
        self.operands.clear();
        Ok(false)
    }
}

pub(super) fn call<'p>(
    procedure: &'p Procedure,
    outputs: &'p [(usize, Slot)],
) -> Box<dyn Operator + 'p> {
    Box::new(Call { procedure, outputs, rows: None, given: 0 })
}

struct Call<'p> {
    procedure: &'p Procedure,
    outputs: &'p [(usize, Slot)],
    /// They depend on no argument, so they are read once.
    rows: Option<Vec<Vec<Value>>>,
    given: usize,
}

impl Operator for Call<'_> {
    fn start(&mut self, context: &mut Context, _: &mut Batch) -> Result<()> {
        if self.rows.is_none() {
            self.rows = Some((self.procedure.rows)(context.records.store)?);
        }
        self.given = 0;
        Ok(())
    }

    fn fill(&mut self, _: &mut Context, input: &Batch, output: &mut Output) -> Result<bool> {
        let rows = self.rows.as_deref().unwrap_or_default();
        while self.given < input.len() * rows.len() && output.room() > 0 {
            output.push(self.given / rows.len());
            for &(column, slot) in self.outputs {
                output.put(slot, || rows[self.given % rows.len()][column].clone());
            }
            self.given += 1;
        }
        Ok(self.given < input.len() * rows.len())
    }
}
