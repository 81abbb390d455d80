//! Evaluates an expression on a batch, in rounds: all rows try, the records that they miss are read
//! together, and those rows try again.

use plait_core::{ErrorKind, Result};
use plait_cypher_syntax::ast::Labels;
use plait_property::Value;

use super::eval::Row;
use super::operators::truth;
use super::{Batch, Context, Stop};
use crate::expr::{Expr, Slot};

/// Spreads the seeds of neighbouring rows.
const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

impl Context<'_> {
    /// The value for each row. The batch answers for their memory.
    pub(super) fn column(&mut self, expr: &Expr, batch: &mut Batch) -> Result<Vec<Value>> {
        if let Some(column) = expr.as_variable().and_then(|slot| batch.column(slot)) {
            return Ok(column.to_vec());
        }
        let hoisted = self.hoist(expr, batch)?;
        let (mut values, mut lease) = (vec![Value::Null; batch.len()], self.meter.lease());
        self.for_each_row(batch, &mut |context, row| {
            let value = context.eval(expr, row)?;
            if matches!(value, Value::String(_) | Value::List(_) | Value::Map(_) | Value::Path(_)) {
                lease.hold(&value)?;
            }
            values[row.index] = value;
            Ok(())
        })?;
        batch.remove(&hoisted);
        if lease.bytes() > self.meter.cache_bytes() / 64 {
            batch.keep_alive(lease);
        }
        Ok(values)
    }

    /// The rows for which the condition is true.
    pub(super) fn passing(&mut self, condition: &Expr, batch: &mut Batch) -> Result<Vec<usize>> {
        if let Expr::HasLabels(base, Labels::Name(label)) = condition
            && let Some(slot) = base.as_variable()
            && !self.checked.variables[slot.0].has_properties_read
            && let Some(column) = batch.column(slot)
            && let Some(rows) = self.records.with_label(column, label, self.evaluations == 0)?
        {
            return Ok(rows);
        }
        let mut rows = Vec::new();
        for (row, value) in self.column(condition, batch)?.iter().enumerate() {
            rows.extend((truth(value)? == Some(true)).then_some(row));
        }
        Ok(rows)
    }

    /// Tries each row until it misses no record. The rows succeed in no particular order.
    pub(super) fn for_each_row(
        &mut self,
        batch: &Batch,
        attempt: &mut dyn FnMut(&mut Self, Row) -> Result<(), Stop>,
    ) -> Result<()> {
        if self.evaluations == 0 {
            self.records.trim();
        }
        let mut waiting: Vec<usize> = (0..batch.len()).collect();
        let seed = fastrand::u64(..);
        while !waiting.is_empty() {
            for index in std::mem::take(&mut waiting) {
                let seed = seed.wrapping_add(GOLDEN_RATIO.wrapping_mul(index as u64));
                match self.attempt(seed, |context| attempt(context, Row { batch, index })) {
                    Ok(()) => {}
                    Err(Stop::Missing) => waiting.push(index),
                    Err(Stop::Failed(error)) => return Err(*error),
                }
            }
            self.records.fetch()?;
        }
        Ok(())
    }

    /// Tries one thing until it misses no record.
    pub(super) fn retrying<T>(
        &mut self,
        mut attempt: impl FnMut(&mut Self) -> Result<T, Stop>,
    ) -> Result<T> {
        let seed = fastrand::u64(..);
        loop {
            match self.attempt(seed, &mut attempt) {
                Ok(result) => return Ok(result),
                Err(Stop::Missing) => self.records.fetch()?,
                Err(Stop::Failed(error)) => return Err(*error),
            }
        }
    }

    /// Each try of a row draws the same random numbers. Otherwise chance would favour the branches
    /// that need no record.
    fn attempt<T>(
        &mut self,
        seed: u64,
        attempt: impl FnOnce(&mut Self) -> Result<T, Stop>,
    ) -> Result<T, Stop> {
        self.random.seed(seed);
        self.evaluations += 1;
        let result = attempt(self);
        self.evaluations -= 1;
        result
    }

    /// Runs the subqueries of an expression for the whole batch, and returns the slots in which it
    /// leaves their results. One inside a comprehension depends on its variable, and runs later.
    pub(super) fn hoist(&mut self, expr: &Expr, batch: &mut Batch) -> Result<Vec<Slot>> {
        fn find(expr: &Expr, found: &mut Vec<usize>) {
            match expr {
                Expr::Subquery { index, .. } => found.push(*index),
                Expr::Iteration(iteration) => find(&iteration.list, found),
                Expr::Reduce(reduce) => find(&reduce.list, found),
                _ => expr.each_operand(&mut |operand| find(operand, found)),
            }
        }
        let (mut found, mut slots) = (Vec::new(), Vec::new());
        if batch.len() > 1 {
            find(expr, &mut found);
        }
        for index in found {
            let slot = self.checked.subqueries[index].slot;
            match self.subquery(index, batch) {
                Ok(values) => batch.set(slot, values),
                // A `CASE` or an `OR` may keep the failing rows from it, so let each row decide.
                Err(error) if error.kind == ErrorKind::QueryFailed => {}
                Err(error) => return Err(error),
            }
            slots.push(slot);
        }
        slots.sort_unstable();
        Ok(slots)
    }
}
