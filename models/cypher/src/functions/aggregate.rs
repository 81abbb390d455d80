//! The aggregating functions. All but `count(*)` pass over nulls.

use plait_core::Result;
use plait_cypher_syntax::ast::Arithmetic;
use plait_property::Value;

use super::{count, float, out_of_range, wrong};
use crate::run::{Lease, Meter, arithmetic};
use crate::types::Type;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Aggregator {
    CountRows,
    Count,
    Sum,
    Average,
    Min,
    Max,
    Collect,
    Deviation { of_sample: bool },
    Percentile { interpolates: bool },
}

impl Aggregator {
    pub fn named(lower_case: &str) -> Option<Self> {
        Some(match lower_case {
            "count(*)" => Self::CountRows,
            "count" => Self::Count,
            "sum" => Self::Sum,
            "avg" => Self::Average,
            "min" => Self::Min,
            "max" => Self::Max,
            "collect" => Self::Collect,
            "stdev" => Self::Deviation { of_sample: true },
            "stdevp" => Self::Deviation { of_sample: false },
            "percentilecont" => Self::Percentile { interpolates: true },
            "percentiledisc" => Self::Percentile { interpolates: false },
            _ => return None,
        })
    }

    pub fn arity(self) -> usize {
        match self {
            Self::CountRows => 0,
            Self::Percentile { .. } => 2,
            _ => 1,
        }
    }

    pub fn result(self, argument: Type) -> Type {
        match self {
            Self::CountRows | Self::Count => Type::INTEGER,
            Self::Sum | Self::Average => Type::NUMBER.or(Type::TEMPORAL),
            Self::Min | Self::Max => argument,
            Self::Collect => argument.list(),
            Self::Deviation { .. } | Self::Percentile { .. } => Type::NUMBER,
        }
    }

    pub fn counts_repeats(self) -> bool {
        !matches!(self, Self::Min | Self::Max)
    }
}

/// One aggregate of one group.
#[derive(Default)]
pub(crate) struct Accumulator {
    count: usize,
    /// The sum, the least or the greatest so far, or the percentile asked for.
    value: Value,
    items: Vec<Value>,
    /// Welford's running mean, and the sum of the squares of the distances from it.
    mean: f64,
    squares: f64,
}

impl Accumulator {
    pub fn count_rows(&mut self, rows: usize) {
        self.count += rows;
    }

    /// `value` is not null. `fraction` is a percentile's second argument.
    pub fn add(
        &mut self,
        aggregator: Aggregator,
        value: &Value,
        fraction: &Value,
        lease: &mut Lease,
    ) -> Result<()> {
        self.count += 1;
        match aggregator {
            Aggregator::CountRows | Aggregator::Count => {}
            Aggregator::Sum | Aggregator::Average => self.sum(aggregator, value)?,
            Aggregator::Min if self.count > 1 && *value >= self.value => {}
            Aggregator::Max if self.count > 1 && *value <= self.value => {}
            Aggregator::Min | Aggregator::Max => lease.replace(&mut self.value, value)?,
            Aggregator::Deviation { .. } => {
                let (number, old_mean) = (float(value)?, self.mean);
                self.mean += (number - old_mean) / self.count as f64;
                self.squares += (number - old_mean) * (number - self.mean);
            }
            Aggregator::Percentile { .. } if !(0.0..=1.0).contains(&float(fraction)?) => {
                return Err(out_of_range("a percentile lies between 0.0 and 1.0"));
            }
            Aggregator::Percentile { .. } | Aggregator::Collect => {
                if aggregator != Aggregator::Collect {
                    float(value)?;
                    self.value = fraction.clone();
                }
                lease.hold(value)?;
                self.items.push(value.clone());
            }
        }
        Ok(())
    }

    fn sum(&mut self, aggregator: Aggregator, value: &Value) -> Result<()> {
        let is_duration = |value: &Value| matches!(value, Value::Duration(_));
        let addend = match value {
            // An average is a float, so its sum need not overflow.
            Value::Integer(number) if aggregator == Aggregator::Average => (*number as f64).into(),
            Value::Integer(_) | Value::Float(_) | Value::Duration(_) => value.clone(),
            _ => return Err(wrong("numbers or durations to add up", value)),
        };
        if self.count > 1 && is_duration(value) != is_duration(&self.value) {
            return Err(wrong("only numbers or only durations to add up", value));
        }
        self.value = match self.count {
            1 => addend,
            _ => arithmetic(Arithmetic::Add, &self.value, &addend)?,
        };
        Ok(())
    }

    pub fn finish(mut self, aggregator: Aggregator, meter: &Meter) -> Result<Value> {
        match aggregator {
            Aggregator::CountRows | Aggregator::Count => Ok(count(self.count)),
            Aggregator::Sum if self.count == 0 => Ok(count(0)),
            Aggregator::Sum | Aggregator::Min | Aggregator::Max => Ok(self.value),
            Aggregator::Average => arithmetic(Arithmetic::Divide, &self.value, &count(self.count)),
            Aggregator::Collect => meter.built(self.items.into()),
            Aggregator::Deviation { .. } if self.count < 2 => Ok(Value::Float(0.0)),
            Aggregator::Deviation { of_sample } => {
                Ok((self.squares / (self.count - usize::from(of_sample)) as f64).sqrt().into())
            }
            Aggregator::Percentile { .. } if self.count == 0 => Ok(Value::Null),
            Aggregator::Percentile { interpolates } => {
                let fraction = float(&self.value)?;
                let mut nth = |rank: f64| self.items.select_nth_unstable(rank as usize).1.clone();
                if !interpolates {
                    return Ok(nth((fraction * self.count as f64).ceil() - 1.0));
                }
                let rank = fraction * (self.count - 1) as f64;
                let (below, above) = (float(&nth(rank.floor()))?, float(&nth(rank.ceil()))?);
                let step = if below == above { 0.0 } else { (above - below) * rank.fract() };
                Ok((below + step).into())
            }
        }
    }
}
