//! GROUP BY and the aggregates.

use std::cmp::Ordering;

use plait_core::Result;

use super::{Demand, Runner, Sink};
use crate::sparql::expression::{Arithmetic, Number, Rank, Value};
use crate::sparql::meter::Charge;
use crate::sparql::plan::{Aggregate, AggregateFunction, Grouping};
use crate::sparql::row::{Flow, Row, Term, finished};
use crate::sparql::{HashSet, IndexSet};

/// One aggregate of one group, so far.
enum Partial {
    /// One of its values was an error, so the result is one.
    Failed,
    Empty,
    Count(i64),
    Sum(Number, i64),
    Chosen(Box<(Rank, Value)>),
    Joined(String),
}

#[derive(Default)]
struct Groups {
    /// With their origins.
    keys: IndexSet<(usize, Vec<Option<Term>>)>,
    /// Those of each group, one group after the other.
    partials: Vec<Partial>,
    /// For DISTINCT, what each partial has had.
    values: HashSet<(usize, Term)>,
    solutions: HashSet<(usize, Vec<Option<Term>>)>,
    charge: Charge,
}

impl Groups {
    /// Where the group's partials start.
    fn find(&mut self, grouping: &Grouping, row: &Row) -> Result<usize> {
        let count = grouping.aggregates.len();
        let (group, is_new) = self.keys.insert_full((row.origin, row.terms_at(&grouping.keys)));
        if is_new {
            self.charge
                .add(Row::size_bytes(grouping.keys.len()) + 2 * count * size_of::<Partial>())?;
            self.partials.resize_with((group + 1) * count, || Partial::Empty);
        }
        Ok(group * count)
    }
}

impl Runner<'_> {
    pub(super) fn group(&self, grouping: &Grouping, seeds: Vec<Row>, sink: Sink<'_>) -> Flow {
        let mut groups = Groups::default();
        let count = grouping.aggregates.len();
        if grouping.keys.is_empty() {
            // Without GROUP BY there is one group, even of no rows.
            seeds.iter().try_for_each(|seed| groups.find(grouping, seed).map(drop))?;
        }
        finished(self.steps(&grouping.inner, seeds.clone(), Demand::ALL, &mut |row| {
            let first = match grouping.keys.is_empty() {
                true => row.origin * count,
                false => groups.find(grouping, &row)?,
            };
            for (place, aggregate) in (first..).zip(&grouping.aggregates) {
                self.accumulate(&mut groups, place, aggregate, grouping, &row)?;
            }
            Ok(())
        }))?;
        let mut partials = groups.partials.into_iter();
        for (origin, keys) in groups.keys {
            let mut row = seeds[origin].clone();
            grouping.keys.iter().zip(keys).for_each(|(&slot, key)| row[slot] = key);
            for (aggregate, partial) in grouping.aggregates.iter().zip(&mut partials) {
                row[aggregate.slot] = partial.finish(&aggregate.function).map(Value::into_term);
            }
            sink(row)?;
        }
        Ok(())
    }

    fn accumulate(
        &self,
        groups: &mut Groups,
        place: usize,
        aggregate: &Aggregate,
        grouping: &Grouping,
        row: &Row,
    ) -> Result<()> {
        let value = match &aggregate.argument {
            Some(argument) => argument.evaluate(row, self.environment)?,
            None => Some(Value::Boolean(true)),
        };
        if let (true, Some(value)) = (aggregate.is_distinct, &value) {
            let (is_new, width) = match aggregate.argument {
                Some(_) => (groups.values.insert((place, value.clone().into_term())), 0),
                None => {
                    let solution = row.terms_at(&grouping.visible);
                    (groups.solutions.insert((place, solution)), grouping.visible.len())
                }
            };
            if !is_new {
                return Ok(());
            }
            groups.charge.add(Row::size_bytes(width))?;
        }
        let partial = std::mem::replace(&mut groups.partials[place], Partial::Failed);
        groups.partials[place] = partial.add(&aggregate.function, value, &mut groups.charge)?;
        Ok(())
    }
}

impl Partial {
    fn add(
        self,
        function: &AggregateFunction,
        value: Option<Value>,
        charge: &mut Charge,
    ) -> Result<Self> {
        use AggregateFunction::*;
        let Some(value) = value else {
            return Ok(if matches!(function, Count | Sample) { self } else { Self::Failed });
        };
        let next = match (self, function) {
            (Self::Failed, _) => None,
            (Self::Count(count), _) => Some(Self::Count(count + 1)),
            (Self::Empty, Count) => Some(Self::Count(1)),
            (Self::Empty, Sum | Average) => value.number().map(|number| Self::Sum(number, 1)),
            (Self::Sum(sum, count), _) => {
                let sum = value.number().and_then(|number| sum.apply(Arithmetic::Add, number));
                sum.map(|sum| Self::Sum(sum, count + 1))
            }
            (Self::Empty, Min | Max | Sample) => {
                charge.add(size_of::<(Rank, Value)>())?;
                Some(Self::Chosen((Rank::of(Some(value.clone())), value).into()))
            }
            (chosen @ Self::Chosen(_), Sample) => Some(chosen),
            (Self::Chosen(mut chosen), _) => {
                let rank = Rank::of(Some(value.clone()));
                let better =
                    if matches!(function, Min) { Ordering::Less } else { Ordering::Greater };
                if rank.cmp(&chosen.0) == better {
                    *chosen = (rank, value);
                }
                Some(Self::Chosen(chosen))
            }
            (partial, Concat { separator }) => {
                let spelling = value.spelling();
                let Some(text) = spelling.as_ref().and_then(Value::plain_text) else {
                    return Ok(Self::Failed);
                };
                charge.add(separator.len() + text.len())?;
                Some(Self::Joined(match partial {
                    Self::Joined(joined) => joined + separator + text,
                    _ => text.into(),
                }))
            }
            (Self::Joined(_), _) => unreachable!("only GROUP_CONCAT joins"),
        };
        Ok(next.unwrap_or(Self::Failed))
    }

    fn finish(self, function: &AggregateFunction) -> Option<Value> {
        use AggregateFunction::*;
        let integer = |number: i64| Number::Integer(number.into());
        match (self, function) {
            (Self::Failed, _) | (Self::Empty, Min | Max | Sample) => None,
            (Self::Empty, Count | Sum | Average) => Some(Value::Number(integer(0))),
            (Self::Empty, Concat { .. }) => Some(Value::string("", None)),
            (Self::Count(count), _) => Some(Value::Number(integer(count))),
            (Self::Sum(sum, count), Average) => {
                sum.apply(Arithmetic::Divide, integer(count)).map(Value::Number)
            }
            (Self::Sum(sum, _), _) => Some(Value::Number(sum)),
            (Self::Chosen(chosen), _) => Some(chosen.1),
            (Self::Joined(joined), _) => Some(Value::string(&joined, None)),
        }
    }
}
