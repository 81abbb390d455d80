//! `$group`, as a hash table of states that merge.
//!
//! A shard fills a [`Table`] and sends it encoded. The coordinator merges those, or adds rows
//! itself, in a [`Grouping`]. When that table outgrows its memory it is emptied into an external
//! sort by group key, and the pieces of each group are merged as they are read back.
//!
//! Groups come out in the order of their `_id`, spilled or not.

mod accumulator;
mod exact;
mod ledger;
mod picks;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use indexmap::IndexMap;
use plait_core::{Error, Result};
use plait_query::{Context, Expression, Fields, ID_FIELD, key};
use plait_spill::{Scratch, Sorted, Sorter};
use plait_value::{Object, Value};

use self::accumulator::{Accumulator, State};
pub use self::ledger::Ledger;
use self::picks::break_tie;
use crate::codec::{Decoder, Encoder, encode};
use crate::operand::check_output_name;
use crate::rows::{Row, Rows, check_growth, numbered};

/// What a group costs beside its key and its states: the table's slots, and allocations.
const OVERHEAD_BYTES: usize = 192;

pub struct Group {
    id: Expression,
    outputs: Vec<(String, Accumulator)>,
    specification: Object,
}

/// What is known of one group so far.
struct Partial {
    id: Value,
    states: Vec<State>,
}

impl Partial {
    fn held_bytes(&self) -> usize {
        self.states.iter().map(State::held_bytes).sum()
    }

    fn offer_id(&mut self, id: Cow<Value>) {
        if break_tie(&id, &self.id).is_lt() {
            self.id = id.into_owned();
        }
    }
}

impl Group {
    pub fn parse(specification: Object, context: &Context) -> Result<Self> {
        let (mut id, mut outputs) = (None, Vec::new());
        for (name, value) in specification.clone() {
            if name == ID_FIELD {
                id = Some(Expression::parse(value, context).map_err(|error| error.at(&name))?);
                continue;
            }
            check_output_name(&name)?;
            let accumulator =
                Accumulator::parse(value, context).map_err(|error| error.at(&name))?;
            outputs.push((name, accumulator));
        }
        let id = id.ok_or_else(|| {
            Error::bad_request(r#""_id" is missing: null makes one group of all documents"#)
        })?;
        Ok(Self { id, outputs, specification })
    }

    pub fn specification(&self) -> &Object {
        &self.specification
    }

    pub fn fields(&self) -> Fields {
        let accumulators = self.accumulators();
        accumulators.fold(self.id.fields().clone(), |fields, next| fields.union(&next.fields()))
    }

    /// Whether it looks at the places of its rows.
    pub fn heeds_order(&self) -> bool {
        self.accumulators().any(Accumulator::heeds_order)
    }

    fn accumulators(&self) -> impl Iterator<Item = &Accumulator> {
        self.outputs.iter().map(|(_, accumulator)| accumulator)
    }

    fn start(&self, id: Value) -> Partial {
        Partial { id, states: self.accumulators().map(Accumulator::start).collect() }
    }

    fn encode(&self, partial: Partial, out: &mut Encoder) {
        out.value(&partial.id);
        let states = self.accumulators().zip(partial.states);
        states.for_each(|(accumulator, state)| accumulator.encode(state, out));
    }

    fn merge_states(&self, partial: &mut Partial, input: &mut Decoder) -> Result<()> {
        let mut states = self.accumulators().zip(&mut partial.states);
        states.try_for_each(|(accumulator, state)| accumulator.merge_encoded(state, input))
    }

    fn finish(&self, partial: Partial, context: &Context) -> Result<Object> {
        let states = self.outputs.iter().zip(partial.states);
        let outputs =
            states.map(|((name, accumulator), state)| (name.clone(), accumulator.finish(state)));
        let fields = [(ID_FIELD.to_owned(), partial.id)].into_iter().chain(outputs).collect();
        check_growth(&fields, context.limits())?;
        Ok(fields)
    }
}

#[derive(Default)]
pub struct Table {
    groups: IndexMap<Vec<u8>, Partial, foldhash::fast::RandomState>,
    /// Reused, so that a row of a known group allocates nothing.
    key: Vec<u8>,
    size_bytes: usize,
}

impl Table {
    pub fn add(&mut self, group: &Group, row: &Row, context: &Context) -> Result<()> {
        let id = group.id.evaluate(&row.fields, context)?.unwrap_or_default();
        self.change(group, id, |partial| {
            let mut states = group.accumulators().zip(&mut partial.states);
            states.try_for_each(|(accumulator, state)| accumulator.add(state, row, context))
        })
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    pub fn encode(self, group: &Group) -> Vec<u8> {
        encode(|out| self.groups.into_values().for_each(|partial| group.encode(partial, out)))
    }

    fn change(
        &mut self,
        group: &Group,
        id: Cow<Value>,
        change: impl FnOnce(&mut Partial) -> Result<()>,
    ) -> Result<()> {
        self.key.clear();
        key::push(&mut self.key, &id);
        let partial = match self.groups.get_index_of(&self.key) {
            Some(index) => {
                self.groups[index].offer_id(id);
                &mut self.groups[index]
            }
            None => {
                let partial = group.start(id.into_owned());
                self.size_bytes += OVERHEAD_BYTES + self.key.len() + partial.id.memory_bytes();
                self.size_bytes += size_of_val(&*partial.states) + partial.held_bytes();
                self.groups.entry(self.key.clone()).or_insert(partial)
            }
        };
        let before_bytes = partial.held_bytes();
        change(partial)?;
        self.size_bytes = self.size_bytes + partial.held_bytes() - before_bytes;
        Ok(())
    }
}

pub struct Grouping<'a> {
    group: &'a Group,
    context: Context,
    table: Table,
    table_bytes: usize,
    spilled: Sorter,
    has_spilled: bool,
}

impl<'a> Grouping<'a> {
    pub fn new(group: &'a Group, context: &Context, scratch: Scratch, memory_bytes: usize) -> Self {
        Self {
            group,
            context: context.clone(),
            table: Table::default(),
            table_bytes: memory_bytes / 2,
            spilled: Sorter::new(scratch, memory_bytes / 2),
            has_spilled: false,
        }
    }

    pub fn add(&mut self, row: &Row) -> Result<()> {
        self.table.add(self.group, row, &self.context)?;
        self.make_room()
    }

    /// Takes what [`Table::encode`] gave.
    pub fn merge(&mut self, encoded: &[u8]) -> Result<()> {
        let (group, mut input) = (self.group, Decoder(encoded));
        while !input.is_done() {
            let id = Cow::Owned(input.value()?);
            self.table.change(group, id, |partial| group.merge_states(partial, &mut input))?;
            self.make_room()?;
        }
        Ok(())
    }

    fn make_room(&mut self) -> Result<()> {
        if self.table.size_bytes > self.table_bytes { self.spill() } else { Ok(()) }
    }

    fn spill(&mut self) -> Result<()> {
        self.has_spilled = true;
        for (key, partial) in std::mem::take(&mut self.table).groups {
            self.spilled.push(&key, &encode(|out| self.group.encode(partial, out)))?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Rows<'a>> {
        if self.has_spilled {
            self.spill()?;
        }
        let Self { group, context, mut table, spilled, .. } = self;
        table.groups.sort_unstable_keys();
        let mut held = table.groups.into_values();
        let mut pieces = Pieces { sorted: spilled.finish()?, current: None };
        Ok(numbered(move || {
            let partial = match held.next() {
                None => pieces.next_group(group, &context)?,
                held => held,
            };
            partial.map(|partial| group.finish(partial, &context)).transpose()
        }))
    }
}

/// Spilled groups, whose pieces are neighbours.
struct Pieces {
    sorted: Sorted,
    current: Option<(Vec<u8>, Partial)>,
}

impl Pieces {
    fn next_group(&mut self, group: &Group, context: &Context) -> Result<Option<Partial>> {
        while let Some(piece) = self.sorted.read()? {
            let mut input = Decoder(piece.value);
            let id = input.value()?;
            let finished = self.current.take_if(|(key, _)| key != piece.key);
            let (_, partial) =
                self.current.get_or_insert_with(|| (piece.key.to_vec(), group.start(id.clone())));
            partial.offer_id(Cow::Owned(id));
            group.merge_states(partial, &mut input)?;
            context.limits().check_query_memory(partial.held_bytes())?;
            if let Some((_, finished)) = finished {
                return Ok(Some(finished));
            }
        }
        Ok(self.current.take().map(|(_, partial)| partial))
    }
}
