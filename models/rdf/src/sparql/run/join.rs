//! Joins rows with the solutions of steps that ran without them.

use std::cell::RefCell;
use std::rc::Rc;

use plait_core::Result;

use super::{Demand, Runner, Sink, extend, renumber};
use crate::sparql::HashMap;
use crate::sparql::grouped::Grouped;
use crate::sparql::meter::{self, Charge};
use crate::sparql::plan::HashJoin;
use crate::sparql::row::{Flow, Row, Slot, Term, finished};
use crate::sparql::source::Want;

type Key = Vec<Option<Term>>;

pub(in crate::sparql) struct Table {
    rows: Vec<Row>,
    /// The shared slots that every row binds.
    key_slots: Vec<Slot>,
    /// By those of them that a joined row binds too.
    indexes: RefCell<HashMap<Vec<Slot>, Rc<Index>>>,
}

struct Index {
    rows: Grouped<Key>,
    _charge: Charge,
}

impl Table {
    fn new(rows: Vec<Row>, shared: &[Slot]) -> Self {
        let is_key = |slot: &Slot| rows.iter().all(|row| row[*slot].is_some());
        Self {
            key_slots: shared.iter().copied().filter(is_key).collect(),
            rows,
            indexes: RefCell::default(),
        }
    }

    fn index(&self, slots: &[Slot]) -> Result<Rc<Index>> {
        if let Some(index) = self.indexes.borrow().get(slots) {
            return Ok(index.clone());
        }
        let (mut rows, mut charge) = (Grouped::new(), Charge::default());
        for row in &self.rows {
            charge.add(Grouped::<Key>::MEMBER_BYTES + slots.len() * size_of::<Term>())?;
            rows.push(row.terms_at(slots));
        }
        let index = Rc::new(Index { rows, _charge: charge });
        self.indexes.borrow_mut().insert(slots.to_vec(), index.clone());
        Ok(index)
    }

    fn join(&self, join: &HashJoin, row: &Row, want: Want, sink: Sink<'_>) -> Flow {
        let slots =
            Vec::from_iter(self.key_slots.iter().copied().filter(|&slot| row[slot].is_some()));
        let (index, key) = (self.index(&slots)?, row.terms_at(&slots));
        let mut is_matched = false;
        for other in index.rows.get(&key).map(|member| &self.rows[member]) {
            meter::step()?;
            let is_shared = |&slot: &Slot| row[slot].is_some() && other[slot].is_some();
            if !join.must_share || join.shared.iter().any(is_shared) {
                extend(row, join.bound.iter().map(|&slot| (slot, &other[slot])), &mut |joined| {
                    is_matched = true;
                    sink(joined)
                })?;
            }
            if is_matched && want == Want::Any {
                break;
            }
        }
        Ok(())
    }
}

impl Runner<'_> {
    pub(super) fn hash_join(
        &self,
        join: &HashJoin,
        rows: Vec<Row>,
        demand: Demand<'_>,
        sink: Sink<'_>,
    ) -> Flow {
        let by_parameters =
            Grouped::from_iter(rows.iter().map(|row| row.terms_at(&join.parameters)));
        if join.tables.borrow().len() > self.batch_rows {
            join.tables.borrow_mut().clear();
        }
        let is_new = |key: &&Key| !join.tables.borrow().contains_key(*key);
        let new: Vec<&Key> = by_parameters.keys().iter().filter(is_new).collect();
        let mut seeds = vec![Row::empty(self.width); new.len()];
        for (seed, key) in seeds.iter_mut().zip(&new) {
            join.parameters.iter().zip(*key).for_each(|(&slot, term)| seed[slot].clone_from(term));
        }
        renumber(&mut seeds);
        let mut solutions = vec![Vec::new(); new.len()];
        finished(self.steps(&join.inner, seeds, Demand::ALL, &mut |row| {
            solutions[row.origin].push(row);
            Ok(())
        }))?;
        for (key, rows) in new.into_iter().zip(solutions) {
            join.tables.borrow_mut().insert(key.clone(), Table::new(rows, &join.shared).into());
        }
        for (group, key) in by_parameters.keys().iter().enumerate() {
            let table = join.tables.borrow()[key].clone();
            let mut members = by_parameters.members(group);
            members.try_for_each(|member| table.join(join, &rows[member], demand.want, sink))?;
        }
        Ok(())
    }
}
