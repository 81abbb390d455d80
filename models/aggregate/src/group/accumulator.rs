//! The accumulators of `$group`.
//!
//! Every state can be encoded and merged into another, and the result is the same however the
//! documents were divided among states. Those that depend on order go by each document's place.

use std::borrow::Cow;
use std::collections::BTreeMap;

use plait_core::{Error, Result};
use plait_query::{Context, Expression, Fields, Sort, key};
use plait_value::{Object, Value};

use super::exact::{Spread, Total};
use super::picks::{Picks, break_tie};
use crate::codec::{Decoder, Encoder};
use crate::operand::Options;
use crate::rows::Row;

pub struct Accumulator {
    operation: Operation,
    input: Expression,
}

enum Operation {
    Sum,
    Average,
    Deviation { is_sample: bool },
    Extreme { is_greatest: bool },
    MergeObjects,
    Pick(Pick),
}

/// Keeps the values at one end of an order.
struct Pick {
    order: Order,
    is_from_end: bool,
    /// `None` gives one value, and not an array.
    count: Option<usize>,
}

enum Order {
    /// A missing value counts as null.
    Place,
    /// Missing values are left out.
    PlaceOfPresent,
    /// Missing values are left out, and equal ones count once.
    DistinctValue,
    /// Missing values and nulls are left out.
    Value,
    Sort(Sort),
}

pub enum State {
    Total(Total),
    Spread(Box<Spread>),
    /// Null until there is a value.
    Extreme(Value),
    Merged(Merged),
    Picks(Picks),
}

impl Accumulator {
    /// `specification` is like `{"$sum": "$price"}`.
    pub fn parse(specification: Value, context: &Context) -> Result<Self> {
        let (name, operand) = crate::operand::single(specification, "an accumulator")?;
        let pick = |order, is_from_end, count| Operation::Pick(Pick { order, is_from_end, count });
        let operation = match name.as_str() {
            "$sum" => Operation::Sum,
            "$avg" => Operation::Average,
            "$stdDevPop" | "$stdDevSamp" => {
                Operation::Deviation { is_sample: name == "$stdDevSamp" }
            }
            "$min" | "$max" => Operation::Extreme { is_greatest: name == "$max" },
            "$mergeObjects" => Operation::MergeObjects,
            "$first" | "$last" => pick(Order::Place, name == "$last", None),
            "$push" => pick(Order::PlaceOfPresent, false, Some(usize::MAX)),
            "$addToSet" => pick(Order::DistinctValue, false, Some(usize::MAX)),
            "$count" if operand == Value::Object(Object::new()) => {
                let input = Expression::parse(Value::Integer(1), context)?;
                return Ok(Self { operation: Operation::Sum, input });
            }
            "$count" => return Err(Error::bad_request("the accumulator $count takes {}")),
            "$firstN" | "$lastN" | "$minN" | "$maxN" | "$top" | "$bottom" | "$topN"
            | "$bottomN" => {
                return Self::parse_pick(&name, operand, context).map_err(|error| error.at(&name));
            }
            _ => {
                return Err(Error::unsupported(format!("the accumulator {name} is not supported")));
            }
        };
        if matches!(operand, Value::Array(_)) {
            return Err(Error::bad_request(format!(
                "the accumulator {name} takes one expression, not an array"
            )));
        }
        Ok(Self { operation, input: Expression::parse(operand, context)? })
    }

    fn parse_pick(name: &str, operand: Value, context: &Context) -> Result<Self> {
        let mut options = Options::of(operand)?;
        let (order, input) = match name {
            "$firstN" | "$lastN" => (Order::Place, "input"),
            "$minN" | "$maxN" => (Order::Value, "input"),
            _ => {
                let sort = options.required("sortBy", crate::operand::object)?;
                (Order::Sort(Sort::parse(sort, context)?), "output")
            }
        };
        let read_count = |count| match count {
            Value::Object(_) | Value::String(_) => {
                Err(Error::unsupported("an expression is not supported here: give a number"))
            }
            count => crate::operand::whole_number(count, 1),
        };
        let count = name.ends_with('N').then(|| options.required("n", read_count)).transpose()?;
        let input = options.required(input, |input| Expression::parse(input, context))?;
        options.finish()?;
        let is_from_end = matches!(name, "$lastN" | "$maxN" | "$bottom" | "$bottomN");
        Ok(Self { operation: Operation::Pick(Pick { order, is_from_end, count }), input })
    }

    pub fn fields(&self) -> Fields {
        match &self.operation {
            Operation::Pick(Pick { order: Order::Sort(sort), .. }) => {
                self.input.fields().union(sort.fields())
            }
            _ => self.input.fields().clone(),
        }
    }

    pub fn heeds_order(&self) -> bool {
        matches!(self.operation, Operation::Pick(_) | Operation::MergeObjects)
    }

    /// The terms of a `$sum` or an `$avg`, which can also be taken out again.
    pub fn terms(&self) -> Option<&Expression> {
        matches!(self.operation, Operation::Sum | Operation::Average).then_some(&self.input)
    }

    pub fn start(&self) -> State {
        match self.operation {
            Operation::Sum | Operation::Average => State::Total(Total::default()),
            Operation::Deviation { .. } => State::Spread(Box::default()),
            Operation::Extreme { .. } => State::Extreme(Value::Null),
            Operation::MergeObjects => State::Merged(Merged::default()),
            Operation::Pick(_) => State::Picks(Picks::default()),
        }
    }

    pub fn add(&self, state: &mut State, row: &Row, context: &Context) -> Result<()> {
        match (&self.operation, state, self.input.evaluate(&row.fields, context)?) {
            (Operation::Pick(pick), State::Picks(picks), value) => {
                pick.add(picks, value, row, context)?;
            }
            (_, State::Total(total), Some(value)) => total.add(&value),
            (_, State::Spread(spread), Some(value)) => spread.add(&value),
            (_, State::Extreme(kept), Some(value)) => self.keep_extreme(kept, value),
            (_, State::Merged(merged), Some(value)) => {
                merged.add(value.into_owned(), &row.place)?
            }
            _ => {}
        }
        Ok(())
    }

    fn keep_extreme(&self, kept: &mut Value, value: Cow<Value>) {
        let order = match self.operation {
            Operation::Extreme { is_greatest: true } => kept.compare(&value),
            _ => value.compare(kept),
        };
        let is_better = || order.then_with(|| break_tie(&value, kept)).is_lt();
        if !matches!(*value, Value::Null) && (matches!(kept, Value::Null) || is_better()) {
            *kept = value.into_owned();
        }
    }

    fn most(&self) -> usize {
        if let Operation::Pick(pick) = &self.operation { pick.most() } else { 1 }
    }

    pub fn encode(&self, state: State, out: &mut Encoder) {
        match state {
            State::Total(total) => total.encode(out),
            State::Spread(spread) => spread.encode(out),
            State::Extreme(kept) => out.value(&kept),
            State::Merged(merged) => merged.encode(out),
            State::Picks(picks) => picks.encode(self.most(), out),
        }
    }

    pub fn merge_encoded(&self, state: &mut State, input: &mut Decoder) -> Result<()> {
        match state {
            State::Total(total) => total.merge_encoded(input),
            State::Spread(spread) => spread.merge_encoded(input),
            State::Extreme(kept) => {
                input.value().map(|value| self.keep_extreme(kept, Cow::Owned(value)))
            }
            State::Merged(merged) => merged.merge_encoded(input),
            State::Picks(picks) => picks.merge_encoded(input, self.most()),
        }
    }

    pub fn finish(&self, state: State) -> Value {
        match (&self.operation, state) {
            (Operation::Average, State::Total(total)) => total.average(),
            (_, State::Total(total)) => total.sum(),
            (operation, State::Spread(spread)) => {
                spread.deviation(matches!(operation, Operation::Deviation { is_sample: true }))
            }
            (_, State::Extreme(kept)) => kept,
            (_, State::Merged(merged)) => Value::Object(merged.finish()),
            (Operation::Pick(pick), State::Picks(picks)) => pick.finish(picks),
            (_, State::Picks(_)) => unreachable!("only a pick starts with picks"),
        }
    }
}

impl State {
    /// What it holds beyond its own size.
    pub fn held_bytes(&self) -> usize {
        match self {
            Self::Total(_) => 0,
            Self::Spread(_) => 2 * size_of::<Spread>(),
            Self::Extreme(Value::String(text)) => text.len(),
            Self::Extreme(kept @ (Value::Array(_) | Value::Object(_) | Value::Binary(_))) => {
                kept.memory_bytes()
            }
            Self::Extreme(_) => 0,
            Self::Merged(merged) => merged.size_bytes,
            Self::Picks(picks) => picks.size_bytes(),
        }
    }
}

impl Pick {
    fn most(&self) -> usize {
        self.count.unwrap_or(1)
    }

    fn add(
        &self,
        picks: &mut Picks,
        value: Option<Cow<Value>>,
        row: &Row,
        context: &Context,
    ) -> Result<()> {
        let mut rank = match (&self.order, value.as_deref()) {
            (Order::Place, _) | (Order::PlaceOfPresent, Some(_)) => Vec::new(),
            (Order::Sort(sort), _) => sort.key(&row.fields, context)?,
            (_, None) | (Order::Value, Some(Value::Null)) => return Ok(()),
            (Order::DistinctValue | Order::Value, Some(value)) => key::of(value),
        };
        if !matches!(self.order, Order::DistinctValue) {
            rank.extend_from_slice(&row.place);
        }
        if self.is_from_end {
            rank.iter_mut().for_each(|byte| *byte = !*byte);
        }
        if picks.wants(&rank, self.most()) {
            picks.add(rank, value.map(Cow::into_owned).unwrap_or_default(), self.most());
        }
        Ok(())
    }

    fn finish(&self, picks: Picks) -> Value {
        let items = picks.into_sorted(self.most()).into_iter();
        let mut values: Vec<_> = items.map(|(_, value)| value).collect();
        // `$maxN` alone lists the end first.
        if self.is_from_end && !matches!(self.order, Order::Value) {
            values.reverse();
        }
        if self.count.is_some() { Value::Array(values) } else { values.pop().unwrap_or_default() }
    }
}

/// For `$mergeObjects`: a field stands where it first came, with the value that came last.
#[derive(Default)]
pub struct Merged {
    fields: BTreeMap<String, MergedField>,
    size_bytes: usize,
}

struct MergedField {
    first_place: Vec<u8>,
    last_place: Vec<u8>,
    value: Value,
}

impl MergedField {
    fn size_bytes(&self, name: &str) -> usize {
        let places_bytes = self.first_place.len() + self.last_place.len();
        size_of::<(String, Self)>() + name.len() + places_bytes + self.value.memory_bytes()
    }
}

impl Merged {
    fn add(&mut self, value: Value, place: &[u8]) -> Result<()> {
        let object = match value {
            Value::Object(object) => object,
            Value::Null => return Ok(()),
            other => {
                let detail = format!("$mergeObjects takes objects, not {}", other.type_name());
                return Err(Error::query_failed(detail));
            }
        };
        for (index, (name, value)) in (0u32..).zip(object) {
            let first_place = [place, &index.to_be_bytes()].concat();
            self.put(name, MergedField { first_place, last_place: place.to_vec(), value });
        }
        Ok(())
    }

    fn put(&mut self, name: String, mut field: MergedField) {
        if let Some(other) = self.fields.remove(&name) {
            self.size_bytes -= other.size_bytes(&name);
            field.first_place = field.first_place.min(other.first_place);
            if other.last_place > field.last_place {
                (field.last_place, field.value) = (other.last_place, other.value);
            }
        }
        self.size_bytes += field.size_bytes(&name);
        self.fields.insert(name, field);
    }

    fn encode(self, out: &mut Encoder) {
        out.list(&Vec::from_iter(self.fields), |out, (name, field)| {
            out.bytes(name.as_bytes());
            out.bytes(&field.first_place);
            out.bytes(&field.last_place);
            out.value(&field.value);
        });
    }

    fn merge_encoded(&mut self, input: &mut Decoder) -> Result<()> {
        for _ in 0..input.count()? {
            let name = input.text()?;
            let (first_place, last_place) = (input.bytes()?.to_vec(), input.bytes()?.to_vec());
            self.put(name, MergedField { first_place, last_place, value: input.value()? });
        }
        Ok(())
    }

    fn finish(self) -> Object {
        let mut fields = Vec::from_iter(self.fields);
        fields.sort_by(|left, right| left.1.first_place.cmp(&right.1.first_place));
        fields.into_iter().map(|(name, field)| (name, field.value)).collect()
    }
}
