//! Rows, held by column.

use std::rc::Rc;

use plait_core::Result;
use plait_property::{NodeId, Value, type_error};

use super::Lease;
use crate::expr::Slot;

static NULL: Value = Value::Null;

/// A slot without a column is null in every row.
#[derive(Clone, Default)]
pub(super) struct Batch {
    len: usize,
    /// Sorted by slot.
    columns: Vec<(Slot, Vec<Value>)>,
    /// For large computed values, which the batches made from this one share.
    leases: Vec<Rc<Lease>>,
}

impl Batch {
    pub fn with_rows(len: usize) -> Self {
        Self { len, ..Self::default() }
    }

    pub fn of_column(slot: Slot, values: Vec<Value>) -> Self {
        Self { len: values.len(), columns: vec![(slot, values)], leases: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    fn place(&self, slot: Slot) -> Result<usize, usize> {
        self.columns.binary_search_by_key(&slot, |(slot, _)| *slot)
    }

    pub fn column(&self, slot: Slot) -> Option<&[Value]> {
        self.place(slot).ok().map(|place| &self.columns[place].1[..])
    }

    #[inline]
    pub fn get(&self, slot: Slot, row: usize) -> &Value {
        self.column(slot).map_or(&NULL, |column| &column[row])
    }

    /// `None` for null.
    pub fn node(&self, slot: Slot, row: usize) -> Result<Option<NodeId>> {
        match self.get(slot, row) {
            Value::Node(id) => Ok(Some(*id)),
            Value::Null => Ok(None),
            other => Err(type_error(format!("expected a Node, but found {}", other.type_name()))),
        }
    }

    pub fn set(&mut self, slot: Slot, values: Vec<Value>) {
        assert_eq!(values.len(), self.len, "a column has a value for each row");
        match self.place(slot) {
            Ok(place) => self.columns[place].1 = values,
            Err(place) => self.columns.insert(place, (slot, values)),
        }
    }

    /// Adds columns that it does not have, in time that is linear however many they are.
    pub fn add_all(&mut self, columns: impl Iterator<Item = (Slot, Vec<Value>)>) {
        self.columns.extend(columns);
        self.columns.sort_by_key(|(slot, _)| *slot);
    }

    pub fn keep_alive(&mut self, lease: Lease) {
        self.leases.push(Rc::new(lease));
    }

    pub fn has_large_values(&self) -> bool {
        !self.leases.is_empty()
    }

    /// `slots` is sorted.
    pub fn remove(&mut self, slots: &[Slot]) {
        if !slots.is_empty() {
            self.columns.retain(|(slot, _)| slots.binary_search(slot).is_err());
        }
    }

    /// These rows, in this order, without the `dead` columns.
    pub fn select(&self, rows: &[usize], dead: &[Slot]) -> Self {
        let live = self.columns.iter().filter(|(slot, _)| dead.binary_search(slot).is_err());
        let pick = |column: &[Value]| rows.iter().map(|&row| column[row].clone()).collect();
        let columns = live.map(|(slot, column)| (*slot, pick(column))).collect();
        Self { len: rows.len(), columns, leases: self.leases.clone() }
    }

    /// These columns, which are sorted, of these rows.
    pub fn project(&self, slots: &[Slot], rows: &[usize]) -> Self {
        let pick = |slot| rows.iter().map(|&row| self.get(slot, row).clone()).collect();
        let columns = slots.iter().map(|&slot| (slot, pick(slot))).collect();
        Self { len: rows.len(), columns, leases: Vec::new() }
    }

    /// Takes the rows of `other`, but not its leases.
    pub fn append(&mut self, other: Self) {
        let (before, after) = (self.len, self.len + other.len);
        for (slot, mut values) in other.columns {
            let place = self.place(slot).unwrap_or_else(|place| {
                self.columns.insert(place, (slot, vec![Value::Null; before]));
                place
            });
            self.columns[place].1.append(&mut values);
        }
        self.columns.iter_mut().for_each(|(_, column)| column.resize(after, Value::Null));
        self.len = after;
    }

    /// Gives every row the values of the one row of `other`, where it has none of its own.
    pub fn fill_from(&mut self, other: &Self) {
        for (slot, column) in &other.columns {
            if self.place(*slot).is_err() {
                self.set(*slot, vec![column[0].clone(); self.len]);
            }
        }
    }

    /// Moves the charge for all of its values to `lease`.
    pub fn charge_to(&mut self, lease: &mut Lease) -> Result<()> {
        self.leases.clear();
        // Rows without columns take no memory, but there must be an end to them too.
        lease.add(self.len * size_of::<usize>())?;
        self.columns.iter().flat_map(|(_, column)| column).try_for_each(|value| lease.hold(value))
    }

    /// Without what the values point to.
    pub fn shallow_bytes(&self) -> usize {
        self.columns.len() * (size_of::<(Slot, Vec<Value>)>() + self.len * size_of::<Value>())
    }
}

/// The rows that a step makes of its input: which input row each is, and its new columns.
pub(super) struct Output {
    rows: Vec<usize>,
    columns: Vec<(Slot, Vec<Value>)>,
    capacity: usize,
}

impl Output {
    pub fn new(slots: impl Iterator<Item = Slot>, capacity: usize) -> Self {
        Self { rows: Vec::new(), columns: slots.map(|slot| (slot, Vec::new())).collect(), capacity }
    }

    #[inline]
    pub fn room(&self) -> usize {
        self.capacity.saturating_sub(self.rows.len())
    }

    /// Adds a row, whose new values follow.
    #[inline]
    pub fn push(&mut self, input_row: usize) -> &mut Self {
        self.rows.push(input_row);
        self
    }

    /// Makes the value only if the column is wanted.
    #[inline]
    pub fn put(&mut self, slot: Slot, value: impl FnOnce() -> Value) -> &mut Self {
        if let Some((_, column)) = self.columns.iter_mut().find(|(own, _)| *own == slot) {
            column.push(value());
        }
        self
    }

    /// Adds a row for each item, a column at a time.
    #[inline]
    pub fn extend<'i, T: 'i>(
        &mut self,
        input_row: usize,
        items: impl Iterator<Item = &'i T> + Clone,
        first: (Slot, impl Fn(&T) -> Value),
        second: (Slot, impl Fn(&T) -> Value),
    ) {
        self.rows.extend(items.clone().map(|_| input_row));
        for (slot, column) in &mut self.columns {
            if *slot == first.0 {
                column.extend(items.clone().map(&first.1));
            } else if *slot == second.0 {
                column.extend(items.clone().map(&second.1));
            }
        }
    }

    /// A value for each wanted column, in order.
    pub fn put_all(&mut self, values: impl Iterator<Item = Value>) {
        self.columns.iter_mut().zip(values).for_each(|((_, column), value)| column.push(value));
    }

    pub fn wants(&self, slot: Slot) -> bool {
        self.columns.iter().any(|(own, _)| *own == slot)
    }

    /// Ends this batch early, since its values are large.
    pub fn close(&mut self) {
        self.capacity = 0;
    }

    pub fn into_batch(self, input: &Batch, dead: &[Slot]) -> Batch {
        let mut batch = input.select(&self.rows, dead);
        self.columns.into_iter().for_each(|(slot, values)| batch.set(slot, values));
        batch
    }
}
